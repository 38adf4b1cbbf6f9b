"""Piecewise linear functions of one column, stored as their values at some knots."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, dense
from ..compiled.sparse import locate
from ..compiled.threads import run_here
from ..engine.columns import Columns, Sparse
from .basis import Features
from .inputs import Inputs

EVEN_KNOTS = np.linspace(0, 1, 401)


class Knots(NamedTuple):
    places: Array  # in the column's own unit, ascending
    points: Array  # the same on the kernel's axis, from 0 to 1

    @classmethod
    def of(cls, places: Array, points: Array) -> "Knots":
        """Drop each knot whose point on the axis equals the next one's."""
        kept = np.diff(points, append=np.inf) > 0
        return cls(places[kept], points[kept])

    def beside(self, values: Array) -> tuple[Array, Array]:
        """The knot at or before each value, and the fraction of the way to the next knot."""
        left, fraction = np.empty(len(values), np.int64), np.empty(len(values))
        run_here(locate, dense(self.places), dense(values), left, fraction)
        return left, fraction

    def totals(self, values: Array, amounts: Array) -> Array:
        """Linear binning: each value's amount is split between the two knots beside it."""
        (left, fraction), count = self.beside(values), len(self.places)
        right = np.bincount(left + 1, amounts * fraction, count)
        return np.asarray(np.bincount(left, amounts * (1 - fraction), count) + right)

    def as_codes(self, table: Array, inputs: Inputs) -> Columns:
        """The functions in `table`, times `inputs.by`, for values that lie between the ends."""
        left, fraction = self.beside(inputs.block(slice(None))[:, 0])
        weights = np.column_stack([1 - fraction, fraction]) * inputs.multipliers[:, None]
        return Sparse.of_codes(
            np.column_stack([left, left + 1]), weights, len(self.places)
        ).combined(table.T)

    def within(self, table: Array, values: Array) -> Array:
        """Interpolate (function, knot) to (function, value), as a constant beyond the ends."""
        left, fraction = self.beside(values)
        return np.asarray(table[:, left] * (1 - fraction) + table[:, left + 1] * fraction)

    def at(self, table: Array, values: Array) -> Array:
        """Interpolate as `within` does, but extrapolate linearly beyond the ends."""
        result, beyond = self.within(table, values), values - values.clip(*self.places[[0, -1]])
        if (outside := np.abs(beyond) > 0).any():
            # Over a whole step, since the last two knots may differ by little more than rounding.
            ends = np.interp(EVEN_KNOTS[[0, 1, -2, -1]], self.points, self.places)
            rises, runs = np.diff(self.within(table, ends))[:, ::2], np.diff(ends)[::2]
            slopes = rises / np.where(runs > 0, runs, np.inf)
            result[:, outside] += beyond[outside] * slopes[:, 1 * (beyond[outside] > 0)]
        return result


@dataclass(frozen=True, eq=False)
class AtKnots(Features):
    """Features that are piecewise linear in one input."""

    coded = True

    knots: Knots
    table: Array  # (function, knot)

    def __len__(self) -> int:
        return len(self.table)

    def evaluate(self, values: Array) -> Array:
        return self.knots.at(self.table, values[:, 0])

    def as_codes(self, inputs: Inputs) -> Columns:
        return self.knots.as_codes(self.table, inputs)
