"""Utilities for the whole package: array helpers, argument checks, schemas and caching."""
