"""Parsing model formulae into terms. Nothing here sees the data."""
