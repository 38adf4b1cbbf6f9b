"""Numba-compiled loops, which take only arrays, numbers and named tuples of those."""
