"""Partialling a ridge-penalised block out of second moments."""

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array
from ..common.caching import cached_property


def inverse_root(gram: Array, ridge: Array) -> Array:
    """A matrix W for which W'W is the inverse of gram + diag(ridge).

    A column that depends on others gets zeros. For another column a, W cov[block, a] is called its
    shares. With the block regressed out, the moment of a and b is cov[a, b] less the product of
    their shares.
    """
    if len(gram) == 1:  # as the intercept is
        size = gram[0, 0] + ridge[0]
        return np.array([[size**-0.5]]) if size > 0 else np.zeros((0, 1))
    matrix = gram + np.diag(ridge)
    scale = np.sqrt(matrix.diagonal().clip(0))
    if not scale.any():
        return np.zeros((0, len(scale)))
    scale[scale == 0] = np.inf
    factor, pivots, rank, _ = lapack.dpstrf(matrix / scale / scale[:, None], tol=1e-13, lower=True)
    kept, result = pivots[:rank] - 1, np.zeros((rank, len(scale)))
    result[:, kept] = np.tril(lapack.dtrtri(factor[:rank, :rank], lower=True)[0]) / scale[kept]
    return result


class Cholesky:
    """A `inverse_root` that is formed only if it must be."""

    # Columns that are orthogonal to each other each have a row to themselves, which holds just
    # a scale. Those rows come first, and `root` has the others.
    lone, scales = np.zeros(0, np.int64), np.zeros(0)

    def __init__(self, gram: Array, ridge: Array) -> None:
        self.factor = _sound_factor(gram, ridge)
        if self.factor is None:
            self.root = inverse_root(gram, ridge)

    @cached_property
    def root(self) -> Array:
        assert self.factor is not None
        return np.asarray(lapack.dtrtri(self.factor.T)[0].T if len(self.factor) else self.factor)

    def forward(self, values: Array) -> Array:
        if self.factor is None:
            return np.concatenate([(values[self.lone].T * self.scales).T, self.root @ values])
        return np.asarray(
            lapack.dtrtrs(self.factor.T, values, trans=1)[0] if values.size else values
        )

    def backward(self, values: Array) -> Array:
        if self.factor is None:
            result = self.root.T @ values[len(self.lone) :]
            result[self.lone] += (values[: len(self.lone)].T * self.scales).T
            return np.asarray(result)
        return np.asarray(lapack.dtrtrs(self.factor.T, values)[0] if values.size else values)

    def solve(self, values: Array) -> Array:
        return self.backward(self.forward(values))

    @cached_property
    def variances(self) -> Array:
        """The inverse's diagonal, which is zero for a column that depends on others."""
        variances = np.einsum("ij,ij->j", self.root, self.root)
        variances[self.lone] += self.scales**2
        return np.asarray(variances)

    @cached_property
    def kept(self) -> Array:
        """Flags the columns that depend on no others."""
        return self.variances > 0 if self.factor is None else np.ones(len(self.factor), bool)

    @cached_property
    def log_determinant(self) -> float:
        """Without the dependent columns."""
        if self.factor is None:
            return log_determinant(self.root)
        return float(2 * np.log(self.factor.diagonal()).sum())


class ArrowCholesky(Cholesky):
    """For a matrix that is diagonal but for a few rows and columns, less a low rank.

    So it is with the dummies of a large factor. The low rank is `shares.T @ shares`, and counts as
    a few more columns. Once the diagonal part is eliminated, all those leave a small matrix.
    """

    def __init__(
        self,
        lone: Array,
        others: Array,
        diagonal: Array,
        border: Array,
        shares: Array,
        ridge: Array,
    ) -> None:
        """`lone` flags the diagonal part, `border` has the `others`' rows, and the rest go."""
        count = len(shares)
        self.factor, self.lone, self.scales = None, np.flatnonzero(lone), diagonal**-0.5
        rows = np.vstack([shares, border])
        corner = np.hstack([np.vstack([np.eye(count), shares[:, others].T]), rows[:, others]])
        slopes = rows[:, lone] / diagonal
        left, ridge = corner - slopes @ rows[:, lone].T, np.append(np.zeros(count), ridge[others])
        spent = left.diagonal() + ridge <= 1e-11 * corner.diagonal()
        left[spent] = left[:, spent] = 0.0
        # The low rank goes first, since only a true column can be dropped as dependent.
        first = inverse_root(left[:count, :count], ridge[:count])
        taken, self.is_sound = first @ left[:count, count:], len(first) == count
        rest = left[count:, count:] - taken.T @ taken
        spent = rest.diagonal() + ridge[count:] <= 1e-11 * corner.diagonal()[count:]
        rest[spent] = rest[:, spent] = 0.0
        second = inverse_root(rest, ridge[count:])
        white = np.block(
            [[first, np.zeros((len(first), len(rest)))], [-second @ taken.T @ first, second]]
        )
        self.root = np.zeros((len(white), len(lone)))
        self.root[:, lone], self.root[:, others] = -white @ slopes, white[:, count:]
        self.log_determinant = log_determinant(white) + float(np.log(diagonal).sum())


def log_determinant(white: Array) -> float:
    """Of the matrix that has this `inverse_root`, without its dependent columns."""
    return float(-2 * np.linalg.slogdet(white[:, white.any(axis=0)])[1])


def _sound_factor(gram: Array, ridge: Array) -> Array | None:
    """The lower Cholesky factor, unless some column all but depends on those before it."""
    matrix, diagonal = gram.copy(), gram.diagonal() + ridge
    if not len(matrix):
        return matrix
    matrix.flat[:: len(matrix) + 1] = diagonal
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    return None if failed or not (upper.diagonal() ** 2 > 1e-10 * diagonal).all() else upper.T
