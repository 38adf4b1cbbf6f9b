"""The finite problem: a table of columns, its moments by fold, and its solution paths."""
