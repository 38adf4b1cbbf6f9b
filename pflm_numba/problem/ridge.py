"""Partialling a ridge-penalised block out of second moments."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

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


class Whitening:
    """A `whitener` that will multiply only a few vectors, and so need not be formed."""

    def __init__(self, gram: Array, ridge: Array) -> None:
        self.factor, self.white = _sound_factor(gram + np.diag(ridge)), np.zeros(0)
        if self.factor is None:
            self.white = whitener(gram, ridge)

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        if self.factor is None:
            return np.asarray((self.white.T if transposed else self.white) @ values)
        if not values.size:
            return values
        upper, trans = self.factor.T, not transposed
        return np.asarray(solve_triangular(upper, values, int(trans), check_finite=False))


def _sound_factor(matrix: Array) -> Array | None:
    """The lower Cholesky factor, unless some column all but depends on those before it."""
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if (factor.diagonal() ** 2 > 1e-10 * matrix.diagonal()).all() else None
