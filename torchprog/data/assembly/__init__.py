"""From a readings table and an events table to the arrays of a `Fleet`."""
