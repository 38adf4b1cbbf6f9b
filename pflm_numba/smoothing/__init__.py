"""Smoothing selection: the kernels, mu, and the covariances of the random effects."""
