"""Functional covariates: locating curves and images in a table, their grids, and preprocessing."""
