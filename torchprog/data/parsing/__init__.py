"""From the bytes of a file to cells, and from cells to labels, numbers and dates."""
