"""Weighted second moments of a table's columns, from additive sums or straight from rows."""

from typing import Protocol

import numpy as np

from ..arrays import Array, blocks
from ..compiled.threads import map_threads, sum_threads

# A variance below this share of the mean square about the shift is rounding.
CONSTANT = 1e-13


class Moments(Protocol):
    """Moments about the mean, or about zero without an intercept. Constant columns are zero."""

    mean: Array  # zero without an intercept
    diagonal: Array
    deviations: Array  # standard deviations, with or without an intercept

    def block(self, left: Array, right: Array) -> Array: ...


def cross_sums(table: Array, weights: Array, row_sets: list[Array]) -> Array:
    """For each set of rows, the weighted cross-products of [1, columns]. They add over rows."""
    width, root = len(table) + 1, np.sqrt(weights)

    def summed(rows: Array) -> Array:
        chunk = np.empty((width, len(rows)))
        chunk[0] = 1.0
        np.take(table, rows, axis=1, out=chunk[1:], mode="clip")
        chunk *= root[rows]
        return np.asarray(chunk @ chunk.T)

    def chunks(rows: Array) -> list[Array]:
        return [rows[part] for part in blocks(len(rows), 4 * width, multiple=512)] or [rows]

    if len(row_sets) == 1:
        return sum_threads(summed, chunks(row_sets[0]))[None]
    if table.size < 2**16:
        return np.array([summed(rows) for rows in row_sets])
    return np.array(map_threads(lambda rows: sum(map(summed, chunks(rows))), row_sets))


def _spread(mean: Array, squares: Array) -> Array:
    variances = squares - mean**2
    return np.where(variances > CONSTANT * squares, variances, 0.0)


class SummedMoments:
    """Holds the whole matrix."""

    def __init__(self, mean: Array, matrix: Array, deviations: Array) -> None:
        self.mean, self.matrix, self.deviations = mean, matrix, deviations
        self.diagonal = matrix.diagonal().copy()

    @classmethod
    def of(cls, sums: Array, intercept: bool) -> "SummedMoments":
        """From one set of `cross_sums`."""
        mean, raw = sums[0, 1:] / sums[0, 0], sums[1:, 1:] / sums[0, 0]
        deviations, centre = np.sqrt(_spread(mean, raw.diagonal())), mean * intercept
        matrix = raw - np.outer(centre, centre)
        if intercept:
            matrix[deviations == 0] = matrix[:, deviations == 0] = 0.0
        return cls(centre, matrix, deviations)

    def block(self, left: Array, right: Array) -> Array:
        return np.asarray(self.matrix[np.ix_(left, right)])


class RowMoments:
    """Computes blocks on demand, for tables too wide for the whole matrix.

    The weights are taken as they are: they sum to 1, unless a model's variances have scaled them.
    """

    def __init__(
        self, table: Array, weights: Array, intercept: bool, powers: Array | None = None
    ) -> None:
        self.table, self.weights = table, weights
        mean, squares = first_powers(table, weights[None])[0] if powers is None else powers
        variances = _spread(mean, squares)
        self.deviations = np.sqrt(variances)
        self.mean = mean * intercept
        self.diagonal = (variances if intercept else squares) * weights.sum()

    def centred(self, columns: Array) -> Array:
        values = self.table[columns]
        values -= self.mean[columns, None]
        values[self.diagonal[columns] == 0] = 0.0
        return np.asarray(values)

    def block(self, left: Array, right: Array) -> Array:
        weighted = self.centred(left) * self.weights
        parts = blocks(len(right), len(self.weights))
        products = map_threads(lambda part: weighted @ self.centred(right[part]).T, parts)
        return np.hstack([np.empty((len(left), 0)), *products])


def first_powers(table: Array, weights: Array) -> Array:
    """The columns' means and mean squares under each row of `weights`.

    The shape is (weighting, 2, column), with the means first.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)

    def powers(part: slice) -> Array:
        return np.stack([shares @ table[part].T, shares @ np.square(table[part]).T], axis=1)

    return np.concatenate(map_threads(powers, blocks(len(table), 4 * table.shape[1])), axis=2)
