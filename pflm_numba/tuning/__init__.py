"""Choosing kernels, mu and lam."""
