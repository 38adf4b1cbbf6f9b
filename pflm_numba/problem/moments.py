"""Weighted second moments of a table's columns, from additive sums or straight from rows."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from ..arrays import Array, blocks
from ..compiled.threads import map_threads, sum_threads
from ..design import Split
from .levels import Absorber, Levels

# A variance below this share of the mean square about the shift is rounding.
CONSTANT = 1e-13


class Moments(Protocol):
    """Moments about the mean, or about zero without an intercept. Constant columns are zero."""

    @property
    def mean(self) -> Array:
        """Zero without an intercept."""

    @property
    def diagonal(self) -> Array: ...

    @property
    def deviations(self) -> Array:
        """Standard deviations, with or without an intercept."""

    @property
    def level_white(self) -> Array:
        """A `whitener` of the moments of the intercepts' columns of ones."""

    def block(self, left: Array, right: Array, mix: Array | None = None) -> Array:
        """The moments of the columns `left`, times `mix` if it is given, with those of `right`."""


def cross_sums(table: Array, weights: Array, row_sets: list[Array]) -> Array:
    """For each set of rows, the weighted cross-products of [1, columns]. They add over rows."""
    width, root = len(table) + 1, np.sqrt(weights)
    result = np.empty((len(row_sets), width, width))

    def summed(rows: Array, out: Array | None = None) -> Array:
        chunk = np.empty((width, len(rows)))
        chunk[0] = 1.0
        np.take(table, rows, axis=1, out=chunk[1:], mode="clip")
        chunk *= root[rows]
        return np.asarray(np.matmul(chunk, chunk.T, out=out))

    def chunks(rows: Array) -> list[Array]:
        return [rows[part] for part in blocks(len(rows), 4 * width, multiple=512)] or [rows]

    def fill(k: int) -> None:
        first, *rest = chunks(row_sets[k])
        summed(first, out=result[k])
        for rows in rest:
            result[k] += summed(rows)

    if len(row_sets) == 1:
        return sum_threads(summed, chunks(row_sets[0]))[None]
    if table.size < 2**16:
        return np.array([summed(rows) for rows in row_sets])
    map_threads(fill, range(len(row_sets)))
    return result


def training_sums(test: Array) -> Array:
    """From the sums of sets that share out the rows: those of all, then of all but each."""
    # Adding the other sets, rather than subtracting one, keeps an outlier in its own set.
    included = 1 - np.eye(len(test) + 1, len(test), -1)
    return np.tensordot(included, test, axes=1)


def fold_sums(table: Array, weights: Array, folds: list[Split]) -> tuple[Array, Array]:
    """The `cross_sums` of all rows and then of each fold's training rows; and of its test rows."""
    everything, tests = np.arange(len(weights)), [fold.test for fold in folds]
    tested = np.bincount(np.concatenate(tests), minlength=len(everything))
    if tested.max() <= 1 and all(fold.train is None for fold in folds):
        # The usual case, in which one pass over the rows gives all.
        untested = [] if tested.all() else [everything[tested == 0]]
        test = cross_sums(table, weights, tests + untested)
        return training_sums(test)[: 1 + len(folds)], test[: len(folds)]

    def counted_sums(counts: Array) -> Array:
        return np.asarray(cross_sums(table, weights * counts, [np.flatnonzero(counts)])[0])

    by_fold = np.array([list(map(counted_sums, fold.counts(len(weights)))) for fold in folds])
    return np.vstack([cross_sums(table, weights, [everything]), by_fold[:, 0]]), by_fold[:, 1]


def _spread(mean: Array, squares: Array) -> Array:
    variances = squares - mean**2
    return np.where(variances > CONSTANT * squares, variances, 0.0)


class SummedMoments:
    """Holds the whole matrix."""

    def __init__(self, mean: Array, matrix: Array, deviations: Array, total: float = 1.0) -> None:
        """`total` is that of the weights behind `matrix`."""
        self.mean, self.matrix, self.deviations = mean, matrix, deviations
        self.diagonal, self.level_white = matrix.diagonal().copy(), np.full((1, 1), total**-0.5)

    @classmethod
    def of(cls, sums: Array, intercept: bool, out: Array) -> "SummedMoments":
        """From one set of `cross_sums`. The matrix is written to `out`."""
        mean, matrix = sums[0, 1:] / sums[0, 0], np.multiply(sums[1:, 1:], 1 / sums[0, 0], out=out)
        deviations = np.sqrt(_spread(mean, matrix.diagonal()))
        if intercept:
            blas.dger(-1.0, mean, mean, a=matrix.T, overwrite_a=True)
            matrix[deviations == 0] = matrix[:, deviations == 0] = 0.0
        return cls(mean * intercept, matrix, deviations)

    def block(self, left: Array, right: Array, mix: Array | None = None) -> Array:
        moments = self.matrix[np.ix_(left, right)]
        return np.asarray(moments if mix is None else mix.T @ moments)


class RowMoments:
    """Computes blocks on demand, for tables too wide for the whole matrix.

    The weights are taken as they are: they sum to 1, unless a model's variances have scaled them.
    A `response` stands in for the table's first column.
    """

    def __init__(
        self,
        table: Array,
        weights: Array,
        intercept: bool,
        *,
        powers: Array | None = None,
        response: Array | None = None,
    ) -> None:
        self._table, self.weights, self._intercept = table, weights, intercept
        self._given_powers, self._response = powers, response

    @cached_property
    def _powers(self) -> Array:
        if self._given_powers is not None:
            return self._given_powers
        powers = first_powers(self._table, self.weights[None])[0]
        if self._response is not None:
            powers[:, :1] = first_powers(self._response[None], self.weights[None])[0]
        return np.asarray(powers)

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self._powers[0] * self._intercept)

    @cached_property
    def deviations(self) -> Array:
        return np.sqrt(_spread(*self._powers))

    @cached_property
    def _squares(self) -> Array:
        return np.asarray(_spread(*self._powers) if self._intercept else self._powers[1])

    @cached_property
    def _constant(self) -> Array:
        return np.asarray(self._squares == 0)

    @cached_property
    def diagonal(self) -> Array:
        return np.asarray(self._squares * self.weights.sum())

    def values(self, columns: Array) -> Array:
        """Some columns, as (column, row). It is only to be read."""
        if len(columns) and columns[0] and (np.diff(columns) == 1).all():
            values = self._table[columns[0] : columns[-1] + 1]
        else:
            values = self._table[columns]
            if self._response is not None:
                values[columns == 0] = self._response
        return np.asarray(values)

    def centred(self, columns: Array) -> Array:
        values = self.values(columns) - self.mean[columns, None]
        values[self._constant[columns]] = 0.0
        return np.asarray(values)

    @property
    def total(self) -> float:
        """The moment of a column of ones."""
        return float(self.weights.sum())

    @property
    def level_white(self) -> Array:
        return np.full((1, 1), self.total**-0.5)

    @property
    def ones(self) -> Array:
        """The intercept's column, `decorrelated`."""
        return self.decorrelated(np.ones((1, len(self.weights))))

    def weighted(self, values: Array) -> Array:
        return np.asarray(values * self.weights)

    def decorrelated(self, values: Array) -> Array:
        """Values whose moments under the rows' weights alone are those of the given ones."""
        return values

    def absorbing(self, levels: Levels | None) -> "RowMoments":
        """The moments of the same rows, with just this factor absorbed."""
        plain = RowMoments(
            self._table,
            self.weights,
            self._intercept,
            powers=self._given_powers,
            response=self._response,
        )
        return plain if levels is None else AbsorbedMoments(plain, levels.under(self.weights))

    def block(self, left: Array, right: Array, mix: Array | None = None) -> Array:
        weighted = self.weighted(self.centred(left) if mix is None else mix.T @ self.centred(left))
        parts = blocks(len(right), len(self.weights), multiple=64)
        products = map_threads(lambda part: weighted @ self.values(right[part]).T, parts)
        moments = np.hstack([np.empty((len(weighted), 0)), *products])
        # Centring one side is enough, but for its rounding.
        moments -= np.outer(weighted.sum(axis=1), self.mean[right])
        moments[:, self._constant[right]] = 0.0
        return moments


class AbsorbedMoments(RowMoments):
    """The moments of generalised least squares, under the weights M of `levels`."""

    def __init__(self, plain: RowMoments, absorber: Absorber) -> None:
        super().__init__(
            plain._table,
            plain.weights,
            plain._intercept,
            powers=plain._given_powers,
            response=plain._response,
        )
        self.absorber = absorber

    @cached_property
    def _ones(self) -> Array:
        return self.weighted(np.ones(len(self.weights)))

    @property
    def total(self) -> float:
        return float(self._ones.sum())

    @cached_property
    def mean(self) -> Array:
        sums = self._table @ self._ones
        if self._response is not None:
            sums[0] = self._response @ self._ones
        return np.asarray(sums / self.total * self._intercept)

    @cached_property
    def diagonal(self) -> Array:
        def squares(part: slice) -> Array:
            values = self.values(np.arange(part.start, part.stop)) - self.mean[part, None]
            return np.asarray(np.vecdot(self.weighted(values), values))

        parts = map_threads(squares, blocks(*self._table.shape))
        return np.asarray(np.concatenate(parts).clip(0) * ~self._constant)

    def weighted(self, values: Array) -> Array:
        residuals = self.absorber.residuals(values)
        return np.asarray(np.multiply(residuals, self.weights, out=residuals))

    def decorrelated(self, values: Array) -> Array:
        return self.absorber.decorrelated(values)


def first_powers(table: Array, weights: Array) -> Array:
    """The columns' means and mean squares under each row of `weights`.

    The shape is (weighting, 2, column), with the means first.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)

    def powers(part: slice) -> Array:
        return np.stack([shares @ table[part].T, shares @ np.square(table[part]).T], axis=1)

    return np.concatenate(map_threads(powers, blocks(len(table), 4 * table.shape[1])), axis=2)
