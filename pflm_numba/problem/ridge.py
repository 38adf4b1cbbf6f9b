"""Partialling a ridge-penalised block out of second moments."""

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array


def whitener(gram: Array, ridge: Array) -> Array:
    """A matrix W for which W'W is the inverse of gram + diag(ridge).

    A column that depends on others gets zeros. For another column a, W cov[block, a] is called its
    shares. With the block regressed out, the moment of a and b is cov[a, b] less the product of
    their shares.
    """
    matrix = gram + np.diag(ridge)
    scale = np.sqrt(matrix.diagonal().clip(0))
    if not scale.any():
        return np.zeros((0, len(scale)))
    scale[scale == 0] = np.inf
    factor, pivots, rank, _ = lapack.dpstrf(matrix / scale / scale[:, None], tol=1e-13, lower=True)
    kept, result = pivots[:rank] - 1, np.zeros((rank, len(scale)))
    result[:, kept] = np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0]) / scale[kept]
    return result
