"""From a column's cells to labels, numbers and dates."""
