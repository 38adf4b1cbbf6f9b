"""From tables to columns of numbers and levels, and the rows that lack a value."""
