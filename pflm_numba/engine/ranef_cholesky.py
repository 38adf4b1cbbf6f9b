"""The factor of the random effects' block, which is large but sparse.

With A their Hessian and R R' their prior covariance, it whitens C = R (R'A R + I)^-1 R', their
covariance given all else. This form holds where the prior is singular too (Bates et al., 2015).

Levels that share no row are eliminated together, the least linked first. That uses up a single
factor or nested ones. Of crossed factors it leaves the smaller's block, which is factored dense.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..common.arrays import Array, Matrix, as_dense, check_allocation, dense
from ..common.caching import cached_property
from ..compiled.sparse import add_bilinear_forms, add_outer_products
from ..compiled.threads import run_here
from .columns import compressed
from .dense import row_products
from .derivatives import RanefGram
from .prior import RandomEffects

# Eliminating a level fills in all pairs of those that it is linked to. With more than this fraction
# of the rest, dense arithmetic is the faster.
MAX_DEGREE = 0.1
# A round of elimination passes over all entries, each in the time of about this many dense
# operations. It must spare the dense factor at least as many.
SPARSE_COST = 1000
# With more products than this for each pair of the levels left, hardly any will stay unlinked.
FILL_LIMIT = 1.0


@dataclass(frozen=True, eq=False)
class RanefCholesky:
    """C = W'W, where W has the rows of `head`, of `tail @ links` and of `extra`."""

    head: Matrix
    links: Matrix
    tail: Array
    extra: Array
    log_determinant: float = np.nan  # of R'A R + I

    @classmethod
    def of(cls, gram: RanefGram, ranef: RandomEffects) -> "RanefCholesky":
        """That of the spherical effects, for which C is (R'A R + I)^-1."""
        count = gram.matrix.shape[0]
        nothing, n_eta = np.zeros((0, count)), count // len(ranef)
        if isinstance(gram.matrix, np.ndarray):
            head, logs, links = nothing, 0.0, np.eye(count)
            by = ranef.times(ranef.root.T, links)
            schur = by @ gram.matrix @ by.T + links
        else:
            by, links = (
                ranef.as_sparse(ranef.root.T, n_eta),
                sparse.eye_array(count, format="csr"),
            )
            effects = np.arange(len(ranef.counts)).repeat(n_eta * np.array(ranef.counts))
            head, links, schur, logs = _eliminated(_spherical(gram.matrix, by), links, effects)
        tail = _inverse_root(schur)
        factor = cls(head, links, tail, nothing, logs - 2 * float(np.log(tail.diagonal()).sum()))
        return factor._downdated(by @ gram.coupling) if gram.coupling.size else factor

    def unscaled(self, ranef: RandomEffects) -> "RanefCholesky":
        """From the spherical effects' C to R C R', which is that of the effects themselves."""
        by = ranef.as_sparse(ranef.root.T, self.extra.shape[1] // len(ranef))
        return replace(self, head=self.head @ by, links=self.links @ by, extra=self.extra @ by)

    def _downdated(self, coupling: Array) -> "RanefCholesky":
        """The factor with `coupling @ coupling.T` taken from A, by Woodbury's identity."""
        projections = self.forward(coupling)
        inner = _inverse_root(np.eye(projections.shape[1]) - projections.T @ projections)
        change = -2 * float(np.log(inner.diagonal()).sum())
        extra = inner @ self.backward(projections).T
        return replace(self, extra=extra, log_determinant=self.log_determinant + change)

    def sparse_forward(
        self, products: sparse.csr_array, coupling: Array, coupled: Array
    ) -> tuple[sparse.csr_array, Array]:
        """`forward` of `products - coupling @ coupled.T`, as a sparse part and a dense part.

        The dense part includes the low-rank term that `coupled` subtracts from the columns' Gram
        matrix.
        """
        head = sparse.csr_array(self.head @ products)
        tail = self.tail @ as_dense(self.links @ products)
        if not coupling.size:
            return head, tail
        projections = self.forward(coupling)[: -len(self.extra)]
        inner = _inverse_root(np.eye(projections.shape[1]) - projections.T @ projections)
        return head, np.vstack([tail, inner @ coupled.T - self.extra @ products])

    def scaled(self, variance: float) -> "RanefCholesky":
        root = variance**0.5
        return RanefCholesky(self.head * root, self.links, self.tail * root, self.extra * root)

    def forward(self, values: Array) -> Array:
        parts = [self.head @ values] if self.head.shape[0] else [values[:0]]
        parts += [self.tail @ (self.links @ values)] if len(self.tail) else []
        return (
            np.concatenate([*parts, self.extra @ values])
            if len(self.extra) or len(parts) > 1
            else parts[0]
        )

    @cached_property
    def _transposes(self) -> tuple[Matrix, Matrix]:
        return self.head.T, self.links.T

    def backward(self, projections: Array) -> Array:
        (head, links), first = self._transposes, self.head.shape[0]
        last = first + len(self.tail)
        result = head @ projections[:first]
        if len(self.tail):
            result += links @ (self.tail.T @ projections[first:last])
        return np.asarray(result + self.extra.T @ projections[last:] if len(self.extra) else result)

    def solve(self, values: Array) -> Array:
        """C times the values."""
        return self.backward(self.forward(values))

    @cached_property
    def _tail_inverse(self) -> Array:
        return dense(row_products(self.tail.T))

    def trace(self, first: slice, second: slice) -> float:
        """The trace of a block of C."""
        trace = np.vdot(self.extra[:, first], self.extra[:, second])
        if self.head.shape[0]:
            trace += (self.head[:, first] * self.head[:, second]).sum()
        if len(self.tail):
            trace += self._tail_bilinear_forms(self.links[:, first], self.links[:, second]).sum()
        return float(trace)

    def covariances(self, left: sparse.csc_array, right: sparse.csc_array) -> Array:
        """The diagonal of left' C right."""
        head, links = sparse.csr_array(self.head), sparse.csr_array(self.links)
        whitened = head @ left
        diagonal = dense((whitened * (whitened if left is right else head @ right)).sum(axis=0))
        if len(self.extra):
            diagonal += np.vecdot(left.T @ self.extra.T, right.T @ self.extra.T)
        if len(self.tail):
            diagonal += self._tail_bilinear_forms(links @ left, links @ right)
        return diagonal

    def _tail_bilinear_forms(self, left: Matrix, right: Matrix) -> Array:
        """The diagonal of left' tail' tail right."""
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return np.asarray(np.vecdot(left.T @ self._tail_inverse, as_dense(right).T))
        forms, operands = (
            np.zeros(left.shape[1]),
            (compressed(side.tocsc()) for side in (left, right)),
        )
        run_here(add_bilinear_forms, *operands, self._tail_inverse, forms)
        return forms


def unlinked(matrix: sparse.csr_array, most: float, kinds: Array | None = None) -> Array:
    """Flag an independent set of the matrix's graph: nodes of lower degree than all neighbours.

    The matrix is symmetric, with a full diagonal. No node of degree over `most` is flagged. Nodes
    of one of the `kinds` take their mean degree, so that a whole factor is eliminated at once.
    """
    usual = degrees = np.diff(matrix.indptr)
    if kinds is not None:
        usual = np.bincount(kinds, degrees)[kinds] // np.bincount(kinds)[kinds]
    # Ties are broken in a scattered order, so that a chain loses a fraction of its links per round.
    ranks = usual + np.arange(len(degrees)) * 0.6180339887498949 % 1
    lowest = np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1])
    return np.asarray((ranks == lowest) & (degrees <= max(most, 1)))


def _spherical(gram: sparse.csr_array, links: sparse.csr_array) -> sparse.csr_array:
    """R'A R + I, from R'. Without correlations R is diagonal, and only scales the entries."""
    rows = np.arange(gram.shape[0]).repeat(np.diff(gram.indptr))
    if np.array_equal(links.indptr[:-1], links.indices):
        values = gram.data * links.data[rows] * links.data[gram.indices]
        if np.count_nonzero(on_diagonal := rows == gram.indices) == gram.shape[0]:
            return sparse.csr_array((values + on_diagonal, gram.indices, gram.indptr), gram.shape)
    return links @ gram @ links.T + sparse.eye_array(gram.shape[0], format="csr")


def _eliminated(
    schur: sparse.csr_array, links: sparse.csr_array, effects: Array
) -> tuple[Matrix, Matrix, Array, float]:
    """Sparse elimination: W's `head`, the `links`, the dense Schur complement, the log pivots."""
    heads, logs = [], 0.0
    while schur.nnz > schur.shape[0]:
        chosen = unlinked(schur, MAX_DEGREE * schur.shape[0], effects)
        if 2 * float(chosen.sum()) * schur.shape[0] ** 2 < SPARSE_COST * schur.nnz:
            break
        first, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        pivots, kept = np.maximum(schur.diagonal()[first], 1.0), schur[others]
        projections = kept[:, first]
        projections.data /= np.sqrt(pivots)[projections.indices]
        heads.append(_divide_by_root_pivots(links[first], pivots))
        links, logs = links[others] - projections @ heads[-1], logs + np.log(pivots).sum()
        schur, effects = kept[:, others], effects[others]
        by_ranef = compressed(projections.tocsc())
        if np.square(np.diff(by_ranef.starts)).sum() > FILL_LIMIT * len(others) ** 2:
            full = _as_checked_dense(schur)
            run_here(add_outer_products, by_ranef, by_ranef, np.full(len(first), -1.0), full)
            return _stacked(heads, links), links, full, float(logs)
        schur = schur - projections @ projections.T
    if schur.nnz <= schur.shape[0]:
        pivots = np.maximum(schur.diagonal(), 1.0)
        heads.append(_divide_by_root_pivots(links, pivots))
        schur = np.zeros((0, 0))
        links = np.zeros((0, links.shape[1]))
        logs = logs + np.log(pivots).sum()
    return _stacked(heads, links), links, _as_checked_dense(schur), float(logs)


def _stacked(heads: list[sparse.csr_array], links: sparse.csr_array) -> sparse.csr_array:
    return heads[0] if len(heads) == 1 else sparse.vstack(heads or [links[:0]], "csr")


def _as_checked_dense(matrix: Matrix) -> Array:
    check_allocation(
        (3, *matrix.shape), "The factor of the crossed random effects", "Merge levels."
    )
    return dense(as_dense(matrix))


def _divide_by_root_pivots(rows: sparse.csr_array, pivots: Array) -> sparse.csr_array:
    rows.data = rows.data / np.sqrt(pivots).repeat(np.diff(rows.indptr))
    return rows


def _inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, of a matrix that is regular but for rounding."""
    if not len(matrix):
        return matrix
    diagonal = np.maximum(matrix.diagonal(), 1e-14)
    for slack in (0.0, 1e-12, 1e-8, 1.0):
        np.fill_diagonal(matrix, (1 + slack) * diagonal)
        factor, failed = lapack.dpotrf(matrix.T)
        if not failed:
            break
    return np.asarray(lapack.dtrtri(factor, overwrite_c=True)[0].T)
