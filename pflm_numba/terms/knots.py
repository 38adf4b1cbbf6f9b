"""Functions of one column, held at some knots and joined by straight lines."""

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
        """Without those that the axis cannot tell from the next."""
        kept = np.diff(points, append=np.inf) > 0
        return cls(places[kept], points[kept])

    def beside(self, values: Array) -> tuple[Array, Array]:
        """The knot at or before each value, and the share of the way to the next."""
        left, share = np.empty(len(values), np.int64), np.empty(len(values))
        run_here(locate, dense(self.places), dense(values), left, share)
        return left, share

    def totals(self, values: Array, amounts: Array) -> Array:
        """The sum at each knot, when each value shares its amount between the two beside it."""
        (left, share), count = self.beside(values), len(self.places)
        right = np.bincount(left + 1, amounts * share, count)
        return np.asarray(np.bincount(left, amounts * (1 - share), count) + right)

    def as_codes(self, table: Array, inputs: Inputs) -> Columns:
        """The functions in `table`, times `inputs.by`, for values that lie between the ends."""
        left, share = self.beside(inputs.block(slice(None))[:, 0])
        shares = np.column_stack([1 - share, share]) * inputs.multipliers[:, None]
        return Sparse.of_codes(
            np.column_stack([left, left + 1]), shares, len(self.places)
        ).combined(table.T)

    def within(self, table: Array, values: Array) -> Array:
        """From (function, knot) to (function, value). It is constant beyond the ends."""
        left, share = self.beside(values)
        return np.asarray(table[:, left] * (1 - share) + table[:, left + 1] * share)

    def at(self, table: Array, values: Array) -> Array:
        """The same, going straight on beyond the ends."""
        result, beyond = self.within(table, values), values - values.clip(*self.places[[0, -1]])
        if (outside := np.abs(beyond) > 0).any():
            # Over a whole step, since the last two knots may differ by little more than rounding.
            ends = np.interp(EVEN_KNOTS[[0, 1, -2, -1]], self.points, self.places)
            rises, runs = np.diff(self.within(table, ends))[:, ::2], np.diff(ends)[::2]
            slopes = rises / np.where(runs > 0, runs, np.inf)
            result[:, outside] += beyond[outside] * slopes[:, 1 * (beyond[outside] > 0)]
        return result


def derivative_products(table: Array, points: Array) -> Array:
    """The integrals of the products of first derivatives, for a table of (function, point)."""
    rises = np.diff(table) / np.sqrt(np.diff(points).clip(1e-9))
    return np.asarray(rises @ rises.T)


@dataclass(frozen=True, eq=False)
class AtKnots(Features):
    coded = True

    knots: Knots
    table: Array  # (function, knot)

    def __len__(self) -> int:
        return len(self.table)

    def evaluate(self, values: Array) -> Array:
        return self.knots.at(self.table, values[:, 0])

    def as_codes(self, inputs: Inputs) -> Columns:
        return self.knots.as_codes(self.table, inputs)
