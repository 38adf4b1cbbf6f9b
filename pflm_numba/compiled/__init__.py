"""Numba-compiled loops. They know arrays only."""
