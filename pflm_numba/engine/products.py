"""The cross-products of IRLS: X'WX, X'Wz and z'Wz, and those with the random effects' Z.

W is the working weights (half the deviance's Hessian in eta), and z the working response. Column 0
of the design matrix X is all ones. Each column has `n_eta` adjacent entries, one per linear
predictor. Unlike in `moments`, entries count from the intercept's.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from ..common.arrays import BLOCK_CELLS, Array, block_diagonal
from ..common.caching import cached_property
from .columns import Block, Columns, Sparse, as_slice, cross_sums, pieces
from .dense import product
from .derivatives import Derivatives, RanefGram
from .ranef_cholesky import unlinked

ONES = np.zeros(1, np.int64)  # the intercept's column, as an index


def stacked(columns: Array, n_eta: int) -> Array:
    """The entries of some columns: `column * n_eta + k` for each linear predictor k."""
    return columns if n_eta == 1 else (columns[:, None] * n_eta + np.arange(n_eta)).ravel()


def for_each_class(matrix: Array, n_eta: int) -> Array:
    """Expand a matrix on columns to their entries, by a Kronecker product with the identity."""
    return matrix if n_eta == 1 else np.kron(matrix, np.eye(n_eta))


def joined(blocks: Sequence[Block]) -> tuple[Array, Array]:
    """The blocks' columns, concatenated, and the block diagonal of their matrices."""
    matrices = [np.eye(len(columns)) if by is None else by for columns, by in blocks]
    return np.concatenate([block.columns for block in blocks]), block_diagonal(matrices)


def combinations(blocks: Sequence[Block], values: Array) -> Array:
    """Map (column of X, ...) to (column of the blocks, ...), by their transposed matrices."""
    parts = ((values[as_slice(at)], by) for at, by in blocks)
    return np.concatenate([part if by is None else product(by.T, part) for part, by in parts])


def on_columns(blocks: Sequence[Block], coefs: Array, width: int) -> Array:
    """Map the blocks' coefficients to the equivalent ones on all `width` columns of X."""
    result, start = np.zeros((width, coefs.shape[1])), 0
    for block in blocks:
        part = coefs[start : (start := start + block.width)]
        result[block.columns] += part if block.matrix is None else block.matrix @ part
    return result


def taken(blocks: Sequence[Block], columns: Array) -> list[Block]:
    """The blocks restricted to some of their own `columns`, which are in ascending order."""
    ends = np.cumsum([0, *(block.width for block in blocks)])
    parts = np.split(columns, np.searchsorted(columns, ends[1:-1]))
    return [
        Block(at[part - start]) if by is None else Block(at, by[:, as_slice(part - start)])
        for (at, by), part, start in zip(blocks, parts, ends, strict=False)
        if len(part)
    ]


def _submatrix(matrix: Array, rows: Array, columns: Array) -> Array:
    """A copy of a submatrix. Consecutive indices are sliced, which saves an intermediate copy."""
    some, wanted = matrix[as_slice(rows)], as_slice(columns)
    return some[:, wanted].copy() if isinstance(wanted, slice) else some.take(wanted, axis=1)


class CrossProducts(ABC):
    n_eta: int
    ywy: float  # z'Wz
    ranef_gram: RanefGram
    ranef_response: Array
    with_ones: Array  # (n_eta, entry): the intercepts' rows of X'WX
    squares: Array  # the diagonal of X'WX

    @abstractmethod
    def gram(self, left: Array, right: Array | None = None) -> Array:
        """A new array with a block of X'WX. `right` defaults to `left`."""

    @abstractmethod
    def response(self, columns: Array) -> Array: ...

    @abstractmethod
    def by_ranef(self, columns: Array) -> Array:
        """Z'WX for these columns, as (random effect, entry)."""

    @abstractmethod
    def restricted(self, blocks: Sequence[Block]) -> "CrossProducts":
        """The cross-products of the design matrix that consists of these blocks."""

    @abstractmethod
    def summed(self) -> "Summed":
        """All the cross-products, formed explicitly."""

    @abstractmethod
    def quadratic_form(self, coef: Array, effects: Array) -> float:
        """eta'W eta, for eta = X coef + Z effects."""

    @abstractmethod
    def residual_products(self, coef: Array, effects: Array) -> Array:
        """X'Wr for the working residuals r of a fit, shaped as `coef` is."""

    def entry_gram(self, entries: Array) -> Array:
        """The Gram matrix of single entries, for when few of each column's are wanted."""
        columns, places = np.unique(entries // self.n_eta, return_inverse=True)
        places = places * self.n_eta + entries % self.n_eta
        return np.asarray(self.gram(columns)[np.ix_(places, places)])

    def orthogonal(self, columns: Array) -> Array:
        """Flag a subset of the columns that is known to be mutually W-orthogonal."""
        return np.zeros(len(columns), bool)


@dataclass(frozen=True, eq=False)
class Summed(CrossProducts):
    """Explicit cross-products: `matrix` is [z X]'W[z X]. Nothing grows with the number of rows."""

    n_eta: int
    matrix: Array
    with_ranef: Array  # (effect, column of `matrix`)
    ranef_gram: RanefGram

    @property
    def ywy(self) -> float:  # type: ignore[override]
        return float(self.matrix[0, 0])

    @property
    def ranef_response(self) -> Array:  # type: ignore[override]
        return self.with_ranef[:, 0]

    @property
    def with_ones(self) -> Array:  # type: ignore[override]
        return self.matrix[1 : 1 + self.n_eta, 1:]

    @property
    def squares(self) -> Array:  # type: ignore[override]
        return self.matrix.diagonal()[1:]

    def _indices(self, columns: Array) -> Array:
        return 1 + stacked(columns, self.n_eta)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        return _submatrix(
            self.matrix, self._indices(left), self._indices(left if right is None else right)
        )

    def response(self, columns: Array) -> Array:
        return np.asarray(self.matrix[0, self._indices(columns)])

    def by_ranef(self, columns: Array) -> Array:
        return self.with_ranef[:, self._indices(columns)]

    def summed(self) -> "Summed":
        return self

    def restricted(self, blocks: Sequence[Block]) -> "Summed":
        def by_rows(values: Array) -> Array:
            entries = values[1:].reshape(len(values[1:]) // self.n_eta, -1)
            parts = combinations(blocks, entries)
            return np.vstack([values[:1], parts.reshape(len(parts) * self.n_eta, values.shape[1])])

        matrix, ranef = by_rows(by_rows(self.matrix).T), self.with_ranef
        ranef = by_rows(ranef.T).T if len(ranef) else matrix[:0]
        return Summed(self.n_eta, matrix, ranef, self.ranef_gram)

    def scaled(self, factor: float) -> "Summed":
        gram = self.ranef_gram.scaled(factor)
        return Summed(self.n_eta, self.matrix * factor, self.with_ranef * factor, gram)

    def quadratic(self, coefs: Array, effects: Array) -> Array:
        """V'WV, for V = [z X] coefs + Z effects."""
        gram = coefs.T @ self.matrix @ coefs
        if len(effects):
            cross = effects.T @ (self.with_ranef @ coefs + self.ranef_gram.times(effects) / 2)
            gram += cross + cross.T
        return np.asarray(gram)

    def quadratic_form(self, coef: Array, effects: Array) -> float:
        return float(self.quadratic(np.append(0.0, coef)[:, None], effects.reshape(-1, 1))[0, 0])

    def residual_products(self, coef: Array, effects: Array) -> Array:
        scores = np.append(1.0, -coef) @ self.matrix - effects.ravel() @ self.with_ranef
        return np.asarray(scores[1:].reshape(coef.shape))


@dataclass(frozen=True, eq=False)
class SummedSets:
    """The `Summed` of several sets of rows. They add up, unless the loss couples the rows."""

    n_eta: int
    matrices: Array
    with_ranef: Array
    ranef_grams: list[RanefGram]

    @classmethod
    def of(cls, sets: Sequence[Summed]) -> "SummedSets":
        matrices, ranef = [each.matrix for each in sets], [each.with_ranef for each in sets]
        grams = [each.ranef_gram for each in sets]
        return cls(sets[0].n_eta, np.array(matrices), np.array(ranef), grams)

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, k: int) -> Summed:
        return Summed(self.n_eta, self.matrices[k], self.with_ranef[k], self.ranef_grams[k])

    def __add__(self, other: "SummedSets") -> "SummedSets":
        grams = list(map(RanefGram.plus, self.ranef_grams, other.ranef_grams))
        ranef = self.with_ranef + other.with_ranef
        return SummedSets(self.n_eta, self.matrices + other.matrices, ranef, grams)

    def restricted(self, blocks: Sequence[Block]) -> "SummedSets":
        return SummedSets.of([self[k].restricted(blocks) for k in range(len(self))])

    def weighted(self, weights: Array) -> list[Summed]:
        """For each row of `weights`, the sum of the sets with those weights."""
        matrices, ranef = (
            np.tensordot(weights, each, 1) for each in (self.matrices, self.with_ranef)
        )
        grams = [self.ranef_grams[0]] * len(weights)
        if ranef.size:
            pairs = (
                [g.scaled(w) for g, w in zip(self.ranef_grams, row, strict=True)] for row in weights
            )
            grams = [reduce(RanefGram.plus, each) for each in pairs]
        return [Summed(self.n_eta, *each) for each in zip(matrices, ranef, grams, strict=True)]

    def by_fold(self, count: int) -> "FoldSums":
        """The folds' sums, if the sets partition the rows and the first `count` are test sets."""
        # Adding the other sets, rather than subtracting one, avoids cancellation by an outlier.
        train = self.weighted(1 - np.eye(count + 1, len(self), -1))
        return FoldSums(train, [self[k] for k in range(count)], self)


@dataclass(frozen=True, eq=False)
class FoldSums:
    train: list[Summed]  # of all rows, and then of each fold's training rows
    test: list[Summed]
    partition: SummedSets | None = None  # the sets that all of these are sums of

    def restricted(self, blocks: Sequence[Block]) -> "FoldSums":
        if self.partition:  # There are half as many of these.
            return self.partition.restricted(blocks).by_fold(len(self.test))
        train = [each.restricted(blocks) for each in self.train]
        return FoldSums(train, [each.restricted(blocks) for each in self.test])


class RowProducts(CrossProducts):
    """Cross-products computed from the rows on demand. The largest Gram block is cached."""

    def __init__(
        self, X: Columns, Z: Columns, derivatives: Derivatives, linear: Array, residual: Array
    ) -> None:
        """`linear` is the point's linear predictor without the offset."""
        self.X, self.Z, self.derivatives, self.n_eta = X, Z, derivatives, derivatives.n_eta
        self.linear, self.residual = linear, residual
        self._cache = ColumnCache(len(X))

    @cached_property
    def _weighted_response(self) -> Array:
        """W z."""
        return np.asarray(self.derivatives.times(self.linear) + self.residual)

    @cached_property
    def ywy(self) -> float:  # type: ignore[override]
        explained = np.vdot(self.linear, self._weighted_response + self.residual)
        return float(explained) + self.derivatives.pearson(self.residual)

    @cached_property
    def ranef_gram(self) -> RanefGram:  # type: ignore[override]
        return self.derivatives.ranef_gram(self.Z)

    @cached_property
    def ranef_response(self) -> Array:  # type: ignore[override]
        return self.Z.sums(self._weighted_response).T.ravel()

    @cached_property
    def with_ones(self) -> Array:  # type: ignore[override]
        return self.derivatives.gram(self.X.take(ONES), self.X)

    @cached_property
    def squares(self) -> Array:  # type: ignore[override]
        if (cache := self._cache).has(others := np.arange(1, len(self.X))):
            return np.append(
                self.with_ones.diagonal(),
                cache.values.diagonal()[cache.entries(others, self.n_eta)],
            )
        return self.derivatives.squares(self.X)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        cache = self._cache
        if cache.has(left) and (right is None or cache.has(right)):
            places = (
                cache.entries(side, self.n_eta) for side in (left, left if right is None else right)
            )
            return _submatrix(cache.values, *places)
        if right is not None:
            return self.derivatives.gram(self.X.take(left), self.X.take(right))
        gram = self.derivatives.gram(self.X.take(left))
        self._cache = cache.or_larger(left, gram)
        return gram.copy()

    def entry_gram(self, entries: Array) -> Array:
        if len(entries) * self.linear.size > BLOCK_CELLS:
            return super().entry_gram(entries)
        columns, predictors = np.divmod(entries, self.n_eta)
        values = self.X.take(columns).dense()
        weighted = values[:, None] * self.derivatives.hessians[predictors]
        gram = (weighted.reshape(-1, weighted.shape[-1]) @ values.T).reshape(
            len(entries), self.n_eta, -1
        )
        return np.asarray(gram[:, predictors, np.arange(len(entries))])

    def response(self, columns: Array) -> Array:
        return self.X.take(columns).sums(self._weighted_response).T.ravel()

    def by_ranef(self, columns: Array) -> Array:
        if not len(self.Z):
            return np.zeros((0, len(columns) * self.n_eta))
        return self.derivatives.gram(self.Z, self.X.take(columns))

    def restricted(self, blocks: Sequence[Block]) -> "RowProducts":
        return self.on(self.X.restricted(blocks))

    def on(self, X: Columns) -> "RowProducts":
        return RowProducts(X, self.Z, self.derivatives, self.linear, self.residual)

    def residual_products(self, coef: Array, effects: Array) -> Array:
        step = self.X.times(coef.T) + self.Z.times(effects.T) - self.linear
        return self.X.sums(self.residual - self.derivatives.times(step)).T

    def quadratic_form(self, coef: Array, effects: Array) -> float:
        eta = self.X.times(coef.T) + self.Z.times(effects.T)
        return float(np.vdot(eta, self.derivatives.times(eta)))

    def orthogonal(self, columns: Array) -> Array:
        parts = pieces(self.X.take(columns))
        flags = [np.zeros(len(part), bool) for part in parts]
        for part, out in zip(parts, flags, strict=True):
            if isinstance(part, Sparse) and self.n_eta == 1 and not self.derivatives.couples_rows:
                pattern = abs(part.sparse())
                overlaps = pattern @ pattern.T + sparse.eye_array(len(part), format="csr")
                out[:] = unlinked(overlaps, np.inf)
        is_disjoint = np.concatenate(flags)
        # Columns of different parts may overlap, so keep only the part with the most.
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return np.asarray(is_disjoint & (owners == np.argmax(list(map(np.sum, flags)))))

    def summed(self) -> Summed:
        if sums := self.dense_sums([None]):
            return sums[0]
        gram = self.derivatives.gram(self.X)
        matrix = np.empty((len(gram) + 1,) * 2)
        matrix[0] = matrix[:, 0] = np.append(self.ywy, self.X.sums(self._weighted_response).T)
        matrix[1:, 1:], ranef = gram, matrix[:0]
        if len(self.Z):
            everything = np.arange(len(self.X))
            ranef = np.column_stack([self.ranef_response, self.by_ranef(everything)])
        return Summed(self.n_eta, matrix, ranef, self.ranef_gram)

    def dense_sums(self, row_sets: Sequence[Array | None]) -> SummedSets | None:
        """The sums of some row sets in one pass. None unless X is dense, W diagonal and Z empty."""
        arrays = self.X.arrays
        if not arrays or self.n_eta > 1 or self.derivatives.couples_rows or len(self.Z):
            return None
        weights = self.derivatives.hessians[0, 0]
        response = self.linear + self.residual / np.maximum(weights, 1e-300)
        if self.X.shared.keeps:
            matrices = _bordered_cross_sums(self.X, response[0], weights, row_sets)
        else:
            matrices = cross_sums([response, *arrays], weights, row_sets)
        return SummedSets(1, matrices, matrices[:, :0], [self.ranef_gram] * len(matrices))


def _bordered_cross_sums(
    X: Columns, response: Array, weights: Array, row_sets: Sequence[Array | None]
) -> Array:
    """`cross_sums` of a response and a dense X, whose X'WX is cached for other responses."""
    weighted = np.zeros((len(row_sets), len(weights)))
    for out, rows in zip(weighted, row_sets, strict=True):
        out[... if rows is None else rows] = weights[... if rows is None else rows]
    matrices = np.empty((len(row_sets), 1 + len(X), 1 + len(X)))
    matrices[:, 1:, 1:] = X.shared.once(
        (X, weighted.tobytes()), lambda: cross_sums(X.arrays or [], weights, row_sets)
    )
    weighted *= response
    matrices[:, 0] = matrices[:, :, 0] = np.column_stack([weighted @ response, X.sums(weighted)])
    return matrices


class ColumnCache:
    """A cache of values for a subset of the design matrix's columns."""

    def __init__(self, width: int) -> None:
        self.places, self.values, self.count = np.full(width, -1), np.zeros((0, 0)), 0

    def has(self, columns: Array) -> bool:
        return 0 < len(columns) <= self.count and bool(self.places[columns].min() >= 0)

    def entries(self, columns: Array, n_eta: int) -> Array:
        return stacked(self.places[columns], n_eta)

    def or_larger(self, columns: Array, values: Array) -> "ColumnCache":
        if len(columns) <= self.count:
            return self
        larger = ColumnCache(len(self.places))
        larger.places[columns] = np.arange(len(columns))
        larger.values, larger.count = values, len(columns)
        return larger
