"""Saved files and pickles. Both hold a fit as a document of plain values, which `schema` defines.

fit <- to_document, from_document -> document <- codec, archive -> file
"""
