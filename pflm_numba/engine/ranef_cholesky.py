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

# Eliminating a level fills in all pairs of those that it is linked to. With more than this share
# of the rest, dense arithmetic is the faster.
MOST_LINKED = 0.1
# A round of elimination passes over all entries, each in the time of about this many dense
# operations. It must spare the dense factor at least as many.
SPARSE_COST = 1000
# With more products than this for each pair of the levels left, hardly any will stay unlinked.
FILLED = 1.0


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
            rest = by @ gram.matrix @ by.T + links
        else:
            by, links = (
                ranef.for_all_levels(ranef.root.T, n_eta),
                sparse.eye_array(count, format="csr"),
            )
            effects = np.arange(len(ranef.counts)).repeat(n_eta * np.array(ranef.counts))
            head, links, rest, logs = _eliminated(_spherical(gram.matrix, by), links, effects)
        tail = _inverse_root(rest)
        factor = cls(head, links, tail, nothing, logs - 2 * float(np.log(tail.diagonal()).sum()))
        return factor._less(by @ gram.coupling) if gram.coupling.size else factor

    def unscaled(self, ranef: RandomEffects) -> "RanefCholesky":
        """From the spherical effects' C to R C R', which is that of the effects themselves."""
        by = ranef.for_all_levels(ranef.root.T, self.extra.shape[1] // len(ranef))
        return replace(self, head=self.head @ by, links=self.links @ by, extra=self.extra @ by)

    def _less(self, coupling: Array) -> "RanefCholesky":
        """The factor with `coupling @ coupling.T` taken from A, by Woodbury's identity."""
        shares = self.forward(coupling)
        inner = _inverse_root(np.eye(shares.shape[1]) - shares.T @ shares)
        change = -2 * float(np.log(inner.diagonal()).sum())
        extra = inner @ self.backward(shares).T
        return replace(self, extra=extra, log_determinant=self.log_determinant + change)

    def sparse_shares(
        self, products: sparse.csr_array, coupling: Array, coupled: Array
    ) -> tuple[sparse.csr_array, Array]:
        """`forward` for sparse products of some columns, less `coupling @ coupled.T`, in two parts.

        What the columns' own `coupled` takes from their products is among the dense part.
        """
        head = sparse.csr_array(self.head @ products)
        rest = self.tail @ as_dense(self.links @ products)
        if not coupling.size:
            return head, rest
        shares = self.forward(coupling)[: -len(self.extra)]
        inner = _inverse_root(np.eye(shares.shape[1]) - shares.T @ shares)
        return head, np.vstack([rest, inner @ coupled.T - self.extra @ products])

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

    def backward(self, shares: Array) -> Array:
        (head, links), first = self._transposes, self.head.shape[0]
        last = first + len(self.tail)
        found = head @ shares[:first]
        if len(self.tail):
            found += links @ (self.tail.T @ shares[first:last])
        return np.asarray(found + self.extra.T @ shares[last:] if len(self.extra) else found)

    def solve(self, values: Array) -> Array:
        """C times the values."""
        return self.backward(self.forward(values))

    @cached_property
    def _tail_inverse(self) -> Array:
        return dense(row_products(self.tail.T))

    def trace(self, first: slice, second: slice) -> float:
        """That of a block of C."""
        found = np.vdot(self.extra[:, first], self.extra[:, second])
        if self.head.shape[0]:
            found += (self.head[:, first] * self.head[:, second]).sum()
        if len(self.tail):
            found += self._tail_forms(self.links[:, first], self.links[:, second]).sum()
        return float(found)

    def covariances(self, left: sparse.csc_array, right: sparse.csc_array) -> Array:
        """The diagonal of left' C right: of each column of one with that of the other."""
        head, links = sparse.csr_array(self.head), sparse.csr_array(self.links)
        whitened = head @ left
        found = dense((whitened * (whitened if left is right else head @ right)).sum(axis=0))
        if len(self.extra):
            found += np.vecdot(left.T @ self.extra.T, right.T @ self.extra.T)
        if len(self.tail):
            found += self._tail_forms(links @ left, links @ right)
        return found

    def _tail_forms(self, left: Matrix, right: Matrix) -> Array:
        """For each column, the product of the two's shares in the tail."""
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return np.asarray(np.vecdot(left.T @ self._tail_inverse, as_dense(right).T))
        found, given = np.zeros(left.shape[1]), (compressed(each.tocsc()) for each in (left, right))
        run_here(add_bilinear_forms, *given, self._tail_inverse, found)
        return found


def unlinked(matrix: sparse.csr_array, most: float, kinds: Array | None = None) -> Array:
    """Flag columns that have no entry in common, each with fewer links than all its neighbours.

    The matrix is symmetric, with a full diagonal. None is flagged that has over `most` links.
    Columns of one of some `kinds` count their mean number, so that a whole factor goes at once.
    """
    usual = degrees = np.diff(matrix.indptr)
    if kinds is not None:
        usual = np.bincount(kinds, degrees)[kinds] // np.bincount(kinds)[kinds]
    # Ties are broken in a scattered order, so that a chain loses a share of its links each time.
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
    rest: sparse.csr_array, links: sparse.csr_array, effects: Array
) -> tuple[Matrix, Matrix, Array, float]:
    """The rows of W for the levels that can be eliminated, what is left, and the log pivots."""
    heads, logs = [], 0.0
    while rest.nnz > rest.shape[0]:
        chosen = unlinked(rest, MOST_LINKED * rest.shape[0], effects)
        if 2 * float(chosen.sum()) * rest.shape[0] ** 2 < SPARSE_COST * rest.nnz:
            break
        first, others = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        pivots, kept = np.maximum(rest.diagonal()[first], 1.0), rest[others]
        shares = kept[:, first]
        shares.data /= np.sqrt(pivots)[shares.indices]
        heads.append(_over_roots(links[first], pivots))
        links, logs = links[others] - shares @ heads[-1], logs + np.log(pivots).sum()
        rest, effects = kept[:, others], effects[others]
        by_ranef = compressed(shares.tocsc())
        if np.square(np.diff(by_ranef.starts)).sum() > FILLED * len(others) ** 2:
            full = _as_checked_dense(rest)
            run_here(add_outer_products, by_ranef, by_ranef, np.full(len(first), -1.0), full)
            return _stacked(heads, links), links, full, float(logs)
        rest = rest - shares @ shares.T
    if rest.nnz <= rest.shape[0]:
        pivots = np.maximum(rest.diagonal(), 1.0)
        heads.append(_over_roots(links, pivots))
        rest = np.zeros((0, 0))
        links = np.zeros((0, links.shape[1]))
        logs = logs + np.log(pivots).sum()
    return _stacked(heads, links), links, _as_checked_dense(rest), float(logs)


def _stacked(heads: list[sparse.csr_array], links: sparse.csr_array) -> sparse.csr_array:
    return heads[0] if len(heads) == 1 else sparse.vstack(heads or [links[:0]], "csr")


def _as_checked_dense(rest: Matrix) -> Array:
    check_allocation((3, *rest.shape), "The factor of the crossed random effects", "Merge levels.")
    return dense(as_dense(rest))


def _over_roots(rows: sparse.csr_array, pivots: Array) -> sparse.csr_array:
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
