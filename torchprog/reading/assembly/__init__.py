"""From tables to the arrays of a fleet."""
