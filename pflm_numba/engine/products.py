"""The weighted cross-products of the least squares that stand for a loss near some point.

Their response is the working response, and their weights are the Hessian. Columns are named by
their place in the table, whose first is all ones. Each gives `n_eta` entries, side by side.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import BLOCK_CELLS, Array, block_diagonal
from ..common.caching import cached_property
from .columns import Block, Columns, Sparse, as_slice, cross_sums, pieces
from .derivatives import Derivatives, RanefGram
from .ranef_cholesky import unlinked

ONES = np.zeros(1, np.int64)  # the intercept's column, as an index


def stacked(columns: Array, n_eta: int) -> Array:
    """The entries of some columns."""
    return columns if n_eta == 1 else (columns[:, None] * n_eta + np.arange(n_eta)).ravel()


def for_each_class(matrix: Array, n_eta: int) -> Array:
    """From a matrix for columns to that for their entries."""
    return matrix if n_eta == 1 else np.kron(matrix, np.eye(n_eta))


def joined(blocks: Sequence[Block]) -> tuple[Array, Array]:
    """All their columns, and one matrix for them."""
    matrices = [np.eye(len(columns)) if by is None else by for columns, by in blocks]
    return np.concatenate([block.columns for block in blocks]), block_diagonal(matrices)


def combinations(blocks: Sequence[Block], values: Array) -> Array:
    """From (column, ...) to the same for a table that has just these blocks."""
    return np.concatenate([values[at] if by is None else by.T @ values[at] for at, by in blocks])


def on_columns(blocks: Sequence[Block], coefs: Array, width: int) -> Array:
    """From the blocks' coefficients to those of all `width` columns that give the same."""
    found, start = np.zeros((width, coefs.shape[1])), 0
    for block in blocks:
        own = coefs[start : (start := start + block.width)]
        found[block.columns] += own if block.matrix is None else block.matrix @ own
    return found


def taken(blocks: Sequence[Block], columns: Array) -> list[Block]:
    """The blocks that give just some of these blocks' columns, which are in ascending order."""
    ends = np.cumsum([0, *(block.width for block in blocks)])
    parts = np.split(columns, np.searchsorted(columns, ends[1:-1]))
    return [
        Block(at[part - start]) if by is None else Block(at, by[:, as_slice(part - start)])
        for (at, by), part, start in zip(blocks, parts, ends, strict=False)
        if len(part)
    ]


def _submatrix(matrix: Array, rows: Array, columns: Array) -> Array:
    """A copy. Runs are cut as slices, which spares one."""
    some, wanted = matrix[as_slice(rows)], as_slice(columns)
    return some[:, wanted].copy() if isinstance(wanted, slice) else some.take(wanted, axis=1)


class CrossProducts(ABC):
    n_eta: int
    ywy: float  # the response's with itself
    ranef_gram: RanefGram
    ranef_response: Array
    with_ones: Array  # (depth, entry), for all entries
    squares: Array  # of all entries

    @abstractmethod
    def gram(self, left: Array, right: Array | None = None) -> Array:
        """A new matrix of the products between some columns, or within them."""

    @abstractmethod
    def response(self, columns: Array) -> Array: ...

    @abstractmethod
    def by_ranef(self, columns: Array) -> Array:
        """(effect, entry): their products with the random effects' columns."""

    @abstractmethod
    def restricted(self, blocks: Sequence[Block]) -> "CrossProducts":
        """Those of a table that has just these blocks."""

    @abstractmethod
    def summed(self) -> "Summed":
        """All of them at once."""

    @abstractmethod
    def quadratic_form(self, coef: Array, effects: Array) -> float:
        """The Hessian's quadratic form."""

    @abstractmethod
    def residual_products(self, coef: Array, effects: Array) -> Array:
        """X'Wr for the working residuals r of a fit, shaped as `coef` is."""

    def entry_gram(self, entries: Array) -> Array:
        """`gram` for single entries, where most of their columns' others are not wanted."""
        columns, places = np.unique(entries // self.n_eta, return_inverse=True)
        places = places * self.n_eta + entries % self.n_eta
        return np.asarray(self.gram(columns)[np.ix_(places, places)])

    def orthogonal(self, columns: Array) -> Array:
        """Flag some among these that are known to be orthogonal to each other."""
        return np.zeros(len(columns), bool)


@dataclass(frozen=True, eq=False)
class Summed(CrossProducts):
    """Holds them all, the response's first. Nothing here grows with the number of rows."""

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

    def _places(self, columns: Array) -> Array:
        return 1 + stacked(columns, self.n_eta)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        return _submatrix(
            self.matrix, self._places(left), self._places(left if right is None else right)
        )

    def response(self, columns: Array) -> Array:
        return np.asarray(self.matrix[0, self._places(columns)])

    def by_ranef(self, columns: Array) -> Array:
        return self.with_ranef[:, self._places(columns)]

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
        """The products of some combinations of the columns of `matrix`, and of the effects."""
        found = coefs.T @ self.matrix @ coefs
        if len(effects):
            cross = effects.T @ (self.with_ranef @ coefs + self.ranef_gram.times(effects) / 2)
            found += cross + cross.T
        return np.asarray(found)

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
    level_grams: list[RanefGram]

    @classmethod
    def of(cls, sets: Sequence[Summed]) -> "SummedSets":
        matrices, ranef = [each.matrix for each in sets], [each.with_ranef for each in sets]
        grams = [each.ranef_gram for each in sets]
        return cls(sets[0].n_eta, np.array(matrices), np.array(ranef), grams)

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, k: int) -> Summed:
        return Summed(self.n_eta, self.matrices[k], self.with_ranef[k], self.level_grams[k])

    def __add__(self, other: "SummedSets") -> "SummedSets":
        grams = list(map(RanefGram.plus, self.level_grams, other.level_grams))
        ranef = self.with_ranef + other.with_ranef
        return SummedSets(self.n_eta, self.matrices + other.matrices, ranef, grams)

    def weighted(self, weights: Array) -> list[Summed]:
        """For each row of `weights`, that sum of the sets."""
        matrices, ranef = (
            np.tensordot(weights, each, 1) for each in (self.matrices, self.with_ranef)
        )
        grams = [self.level_grams[0]] * len(weights)
        if ranef.size:
            pairs = (
                [g.scaled(w) for g, w in zip(self.level_grams, row, strict=True)] for row in weights
            )
            grams = [reduce(RanefGram.plus, each) for each in pairs]
        return [Summed(self.n_eta, *each) for each in zip(matrices, ranef, grams, strict=True)]

    def by_fold(self, count: int) -> "FoldSums":
        """Where the sets share out the rows, and the first `count` of them are tested."""
        # Adding the other sets, rather than subtracting one, keeps an outlier in its own set.
        train = self.weighted(1 - np.eye(count + 1, len(self), -1))
        return FoldSums(train, [self[k] for k in range(count)])


class FoldSums(NamedTuple):
    train: list[Summed]  # of all rows, and then of each fold's training rows
    test: list[Summed]


class RowProducts(CrossProducts):
    """Computes them from the rows when they are asked for, and keeps the largest square block."""

    def __init__(
        self, X: Columns, Z: Columns, derivatives: Derivatives, linear: Array, residual: Array
    ) -> None:
        """`linear` is the point's linear predictor without the offset."""
        self.X, self.Z, self.derivatives, self.n_eta = X, Z, derivatives, derivatives.n_eta
        self.linear, self.residual = linear, residual
        self._kept = KeptBlock(len(X))

    @cached_property
    def _target(self) -> Array:
        """The Hessian times the working response."""
        return np.asarray(self.derivatives.times(self.linear) + self.residual)

    @cached_property
    def ywy(self) -> float:  # type: ignore[override]
        explained = np.vdot(self.linear, self._target + self.residual)
        return float(explained) + self.derivatives.pearson(self.residual)

    @cached_property
    def ranef_gram(self) -> RanefGram:  # type: ignore[override]
        return self.derivatives.ranef_gram(self.Z)

    @cached_property
    def ranef_response(self) -> Array:  # type: ignore[override]
        return self.Z.sums(self._target).T.ravel()

    @cached_property
    def with_ones(self) -> Array:  # type: ignore[override]
        return self.derivatives.gram(self.X.take(ONES), self.X)

    @cached_property
    def squares(self) -> Array:  # type: ignore[override]
        if (kept := self._kept).has(others := np.arange(1, len(self.X))):
            return np.append(
                self.with_ones.diagonal(), kept.values.diagonal()[kept.entries(others, self.n_eta)]
            )
        return self.derivatives.squares(self.X)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        kept = self._kept
        if kept.has(left) and (right is None or kept.has(right)):
            places = (
                kept.entries(each, self.n_eta) for each in (left, left if right is None else right)
            )
            return _submatrix(kept.values, *places)
        if right is not None:
            return self.derivatives.gram(self.X.take(left), self.X.take(right))
        found = self.derivatives.gram(self.X.take(left))
        self._kept = kept.or_larger(left, found)
        return found.copy()

    def entry_gram(self, entries: Array) -> Array:
        if len(entries) * self.linear.size > BLOCK_CELLS:
            return super().entry_gram(entries)
        columns, predictors = np.divmod(entries, self.n_eta)
        values = self.X.take(columns).dense()
        bent = values[:, None] * self.derivatives.hessians[predictors]
        found = (bent.reshape(-1, bent.shape[-1]) @ values.T).reshape(len(entries), self.n_eta, -1)
        return np.asarray(found[:, predictors, np.arange(len(entries))])

    def response(self, columns: Array) -> Array:
        return self.X.take(columns).sums(self._target).T.ravel()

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
                filled = abs(part.sparse())
                links = filled @ filled.T + sparse.eye_array(len(part), format="csr")
                out[:] = unlinked(links, np.inf)
        found = np.concatenate(flags)
        # Those of two parts may share rows.
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return np.asarray(found & (owners == np.argmax(list(map(np.sum, flags)))))

    def summed(self) -> Summed:
        if found := self.dense_sums([None]):
            return found[0]
        gram = self.derivatives.gram(self.X)
        matrix = np.empty((len(gram) + 1,) * 2)
        matrix[0] = matrix[:, 0] = np.append(self.ywy, self.X.sums(self._target).T)
        matrix[1:, 1:], ranef = gram, matrix[:0]
        if len(self.Z):
            everything = np.arange(len(self.X))
            ranef = np.column_stack([self.ranef_response, self.by_ranef(everything)])
        return Summed(self.n_eta, matrix, ranef, self.ranef_gram)

    def dense_sums(self, row_sets: Sequence[Array | None]) -> SummedSets | None:
        """Those of some sets of rows in one pass, if they are just those of dense columns."""
        arrays = self.X.arrays
        if not arrays or self.n_eta > 1 or self.derivatives.couples_rows or len(self.Z):
            return None
        weights = self.derivatives.hessians[0, 0]
        response = self.linear + self.residual / np.maximum(weights, 1e-300)
        if self.X.shared.keeps:
            matrices = _around_shared_sums(self.X, response[0], weights, row_sets)
        else:
            matrices = cross_sums([response, *arrays], weights, row_sets)
        return SummedSets(1, matrices, matrices[:, :0], [self.ranef_gram] * len(matrices))


def _around_shared_sums(
    X: Columns, response: Array, weights: Array, row_sets: Sequence[Array | None]
) -> Array:
    """`cross_sums` of a response and a dense table, whose own are worked out only once."""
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


class KeptBlock:
    """Values that were worked out for some of a table's columns."""

    def __init__(self, width: int) -> None:
        self.places, self.values, self.count = np.full(width, -1), np.zeros((0, 0)), 0

    def has(self, columns: Array) -> bool:
        return 0 < len(columns) <= self.count and bool(self.places[columns].min() >= 0)

    def entries(self, columns: Array, n_eta: int) -> Array:
        return stacked(self.places[columns], n_eta)

    def or_larger(self, columns: Array, values: Array) -> "KeptBlock":
        if len(columns) <= self.count:
            return self
        larger = KeptBlock(len(self.places))
        larger.places[columns] = np.arange(len(columns))
        larger.values, larger.count = values, len(columns)
        return larger
