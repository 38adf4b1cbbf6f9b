"""Factorisations of a penalised Gram matrix H = G + diag(ridge).

Each applies a matrix W with W'W = H^-1, which for the dense Cholesky factor L is L^-1. So
`forward` is the forward substitution, `backward` the back substitution, and the Schur complement
of H in a larger matrix is A - (W B)'(W B). A column that is aliased with others is dropped, as in
R's `lm`: W has zeros there.
"""

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array
from ..common.caching import cached_property
from .dense import orthonormal_columns, product, row_products


def inverse_root(gram: Array, ridge: Array | None = None) -> Array:
    """W as a matrix of (rank, column), by the pivoted Cholesky decomposition."""
    ridge = np.zeros(len(gram)) if ridge is None else ridge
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


def log_determinant(root: Array) -> float:
    """log det H over the columns that are not aliased, from its `inverse_root`."""
    return float(-2 * np.linalg.slogdet(root[:, root.any(axis=0)])[1])


class Cholesky:
    """The dense factorisation. It pivots only if H is nearly singular."""

    # In `ArrowCholesky`, W starts with a diagonal block: its columns and its entries.
    lone, scales = np.zeros(0, np.int64), np.zeros(0)
    factor: Array | None = None  # L, if it was found without pivoting

    def __init__(self, gram: Array, ridge: Array) -> None:
        self.factor = unpivoted_factor(gram, ridge)
        if self.factor is None:
            self.root = inverse_root(gram, ridge)

    @cached_property
    def root(self) -> Array:
        """W as a matrix, without any diagonal block."""
        assert self.factor is not None
        return np.asarray(lapack.dtrtri(self.factor.T)[0].T if len(self.factor) else self.factor)

    @property
    def hat_root(self) -> Array:
        """A matrix V with X V'V X' = X H^-1 X', which is all that leverages need."""
        return self.forward(np.eye(self.root.shape[1])) if len(self.lone) else self.root

    def forward(self, values: Array) -> Array:
        """W times the values."""
        if self.factor is None:
            return np.concatenate([(values[self.lone].T * self.scales).T, self.root @ values])
        return np.asarray(
            lapack.dtrtrs(self.factor.T, values, trans=1)[0] if values.size else values
        )

    def backward(self, values: Array) -> Array:
        """W' times the values."""
        if self.factor is None:
            result = self.root.T @ values[len(self.lone) :]
            result[self.lone] += (values[: len(self.lone)].T * self.scales).T
            return np.asarray(result)
        return np.asarray(lapack.dtrtrs(self.factor.T, values)[0] if values.size else values)

    def solve(self, values: Array) -> Array:
        return self.backward(self.forward(values))

    @cached_property
    def variances(self) -> Array:
        """The diagonal of H^-1, which is zero for an aliased column."""
        variances = np.einsum("ij,ij->j", self.root, self.root)
        variances[self.lone] += self.scales**2
        return np.asarray(variances)

    @cached_property
    def kept(self) -> Array:
        """Flags the columns that are not aliased."""
        return self.variances > 0 if self.factor is None else np.ones(len(self.factor), bool)

    @cached_property
    def log_determinant(self) -> float:
        """Over the columns that are not aliased."""
        if self.factor is None:
            return log_determinant(self.root)
        return float(2 * np.log(self.factor.diagonal()).sum())


class DowndatedCholesky(Cholesky):
    """The factorisation of a principal submatrix, in O(p^2) for each column that is removed.

    With U an orthonormal basis of W's columns J, (I - U U') W is zero in those columns, and is the
    W of H without them. No difference of large numbers is formed, however weak their ridge.
    """

    def __init__(self, whole: Cholesky, stays: Array) -> None:
        self.whole, self.stays, self.kept = whole, stays, whole.kept[stays]
        removed = whole.root[:, ~stays]
        norms = np.linalg.norm(removed, axis=0)
        self.basis = orthonormal_columns(removed / norms)
        self._triangle = self.basis.T @ removed

    def _projected(self, values: Array) -> Array:
        return np.asarray(values - self.basis @ (self.basis.T @ values))

    @cached_property
    def root(self) -> Array:
        return self._projected(self.whole.root[:, self.stays])

    def forward(self, values: Array) -> Array:
        padded = np.zeros((len(self.stays), *values.shape[1:]))
        padded[self.stays] = values
        return self._projected(self.whole.forward(padded))

    def backward(self, values: Array) -> Array:
        return np.asarray(self.whole.backward(self._projected(values))[self.stays])

    @cached_property
    def log_determinant(self) -> float:
        return self.whole.log_determinant + 2 * float(np.linalg.slogdet(self._triangle)[1])


class RowSpanCholesky(Cholesky):
    """The n x n form, for far more penalised columns than rows.

    With D their ridge and Q an orthonormal basis of the rows of X D^-1/2, H is the identity outside
    the span of Q, once it is scaled by D^-1/2. `inner` factorises the rest: the unpenalised
    columns, and then the span.
    """

    def __init__(self, inner: Cholesky, basis: Array, ridge: Array) -> None:
        self.inner, self.basis, self.is_shrunk = inner, basis, ridge > 0
        self.ridge, self.free = ridge[self.is_shrunk], int(np.sum(ridge == 0))
        self.kept = self.is_shrunk.copy()
        self.kept[~self.is_shrunk] = inner.kept[: self.free]
        self.log_determinant = inner.log_determinant + float(np.log(self.ridge).sum())

    def _scaled(self, values: Array) -> Array:
        return np.asarray((values.T / np.sqrt(self.ridge)).T)

    def _from_span(self, inner: Array, outside: Array | float) -> Array:
        shape = inner.shape[1:]
        spanned = product(self.basis, inner[self.free :].reshape(self.basis.shape[1], -1)) + outside
        result = np.empty((len(self.is_shrunk), *shape))
        result[~self.is_shrunk] = inner[: self.free]
        result[self.is_shrunk] = self._scaled(spanned.reshape(len(self.ridge), *shape))
        return result

    def _split(self, scaled: Array) -> tuple[Array, Array]:
        """The coordinates in the span and the part outside it, with a row for each column of X."""
        scaled = scaled.reshape(len(self.basis), -1)
        spanned = product(self.basis.T, scaled)
        return spanned, scaled - product(self.basis, spanned)

    def forward(self, values: Array) -> Array:
        if not values.size:
            return np.zeros((len(self.hat_root) + len(self.ridge), 0))
        spanned, outside = (
            part.reshape(-1, *values.shape[1:])
            for part in self._split(self._scaled(values[self.is_shrunk]))
        )
        inner = self.inner.forward(np.concatenate([values[~self.is_shrunk], spanned]))
        return np.concatenate([inner, outside])

    def backward(self, values: Array) -> Array:
        if not values.size:
            return np.zeros((len(self.is_shrunk), 0))
        inner, outside = np.split(values, [len(values) - len(self.ridge)])
        return self._from_span(self.inner.backward(inner), self._split(outside)[1])

    @cached_property
    def root(self) -> Array:
        return self.forward(np.eye(len(self.is_shrunk)))

    @cached_property
    def hat_root(self) -> Array:
        return self._from_span(self.inner.hat_root.T, 0.0).T

    @cached_property
    def variances(self) -> Array:
        root, n_eta = self.inner.hat_root, len(self.ridge) // len(self.basis)
        scaled = np.empty((len(self.basis), n_eta))
        for k in range(n_eta):  # q'Cq for each row q of Q, where C is this predictor's covariance
            covariance = row_products(root[:, self.free + k :: n_eta].T.copy())
            scaled[:, k] = np.vecdot(product(self.basis, covariance), self.basis)
        scaled += (1 - np.vecdot(self.basis, self.basis)).clip(0)[:, None]
        variances = np.empty(len(self.is_shrunk))
        variances[~self.is_shrunk] = np.square(root[:, : self.free]).sum(axis=0)
        variances[self.is_shrunk] = scaled.ravel() / self.ridge
        return np.asarray(variances)


class ArrowCholesky(Cholesky):
    """For an arrowhead matrix less a low rank, as the dummies of a large factor give.

    The low rank is `projections.T @ projections`, and counts as a few more columns of the border.
    Eliminating the diagonal block leaves a small Schur complement on the border.
    """

    def __init__(
        self,
        lone: Array,
        others: Array,
        diagonal: Array,
        border: Array,
        projections: Array,
        ridge: Array,
    ) -> None:
        """`lone` flags the diagonal block and `others` the `border`. The rest are dropped."""
        count = len(projections)
        self.lone, self.scales = np.flatnonzero(lone), diagonal**-0.5
        rows = np.vstack([projections, border])
        corner = np.hstack([np.vstack([np.eye(count), projections[:, others].T]), rows[:, others]])
        slopes = rows[:, lone] / diagonal
        schur, ridge = corner - slopes @ rows[:, lone].T, np.append(np.zeros(count), ridge[others])
        aliased = schur.diagonal() + ridge <= 1e-11 * corner.diagonal()
        schur[aliased] = schur[:, aliased] = 0.0
        # The low rank goes first, since only a true column can be dropped as aliased.
        first = inverse_root(schur[:count, :count], ridge[:count])
        cross, self.is_regular = first @ schur[:count, count:], len(first) == count
        rest = schur[count:, count:] - cross.T @ cross
        aliased = rest.diagonal() + ridge[count:] <= 1e-11 * corner.diagonal()[count:]
        rest[aliased] = rest[:, aliased] = 0.0
        second = inverse_root(rest, ridge[count:])
        root = np.block(
            [[first, np.zeros((len(first), len(rest)))], [-second @ cross.T @ first, second]]
        )
        self.root = np.zeros((len(root), len(lone)))
        self.root[:, lone], self.root[:, others] = -root @ slopes, root[:, count:]
        self.log_determinant = log_determinant(root) + float(np.log(diagonal).sum())


def unpivoted_factor(gram: Array, ridge: Array) -> Array | None:
    """The lower Cholesky factor, unless some column is nearly aliased with those before it."""
    matrix, diagonal = gram.copy(), gram.diagonal() + ridge
    if not len(matrix):
        return matrix
    matrix.flat[:: len(matrix) + 1] = diagonal
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    return None if failed or not (upper.diagonal() ** 2 > 1e-10 * diagonal).all() else upper.T
