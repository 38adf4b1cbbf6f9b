"""Fitting data in Dask. Nothing here is imported until such data is given."""
