"""The basis of a smooth: functions held at some knots, and joined by straight lines.

A value of the scalar is then a curve with all its mass at the two knots beside it, and the smooth
is that curve's slope. So the basis is grown and certified as a slope's is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array
from ..curves.trapezoid import trapezoid_weights
from ..fields import Fields, Number
from .basis import Features, Profile
from .curve_basis import EPSILON, CurveBasis
from .exact_basis import FIRST_BLOCK, ROUGH_FROM
from .inputs import Inputs
from .kernels import Kernel, check_positive_semidefinite, evaluate, integrate, is_built_in
from .training import Budget

EVEN_KNOTS = np.linspace(0, 1, 401)
SHOWN_POINTS = 101


class Knots(NamedTuple):
    low: float
    high: float
    points: Array  # on [0, 1], which stands for the range from `low` to `high`

    def positions(self, values: Array) -> Array:
        return np.asarray((values - self.low) / (self.high - self.low))

    def beside(self, positions: Array) -> tuple[Array, Array]:
        """The knot at or before each position, and the share of the way to the next."""
        place = np.interp(positions, self.points, np.arange(len(self.points)))
        left = np.minimum(place.astype(np.int64), len(self.points) - 2)
        return left, place - left

    def masses(self, values: Array, amounts: Array) -> Array:
        """The sum at each knot, when each value shares its amount between the two beside it."""
        (left, share), count = self.beside(self.positions(values)), len(self.points)
        right = np.bincount(left + 1, amounts * share, count)
        return np.asarray(np.bincount(left, amounts * (1 - share), count) + right)

    def within(self, table: Array, positions: Array) -> Array:
        """From (function, knot) to (function, position). It is constant beyond the ends."""
        left, share = self.beside(positions)
        return np.asarray(table[:, left] * (1 - share) + table[:, left + 1] * share)

    def at(self, table: Array, values: Array) -> Array:
        """The same at some values of the scalar, going straight on beyond the ends."""
        positions = self.positions(values)
        result, outside = self.within(table, positions), np.abs(positions - 0.5) > 0.5
        if outside.any():
            # Over a whole step, since the last two knots may differ by little more than rounding.
            first, second, before, last = self.within(table, EVEN_KNOTS[[0, 1, -2, -1]]).T
            steps = (positions - positions.clip(0, 1))[outside] / EVEN_KNOTS[1]
            rises = np.where(steps < 0, (second - first)[:, None], (last - before)[:, None])
            result[:, outside] += steps * rises
        return result


@dataclass(frozen=True, eq=False)
class AtKnots(Features):
    knots: Knots
    table: Array  # (function, knot)

    def __len__(self) -> int:
        return len(self.table)

    def evaluate(self, values: Array) -> Array:
        return self.knots.at(self.table, values[:, 0])


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothBasis(CurveBasis):
    """`typical` is the density of the training values, or zero where nothing is centred."""

    saved: ClassVar[Fields] = {
        **CurveBasis.saved,
        "low": Number(finite=True),
        "high": Number(finite=True),
        "centred": bool,
    }

    low: float
    high: float
    # Whether the features average zero, as the profile does. A level's part keeps its constant.
    centred: bool

    @cached_property
    def knots(self) -> Knots:
        return Knots(self.low, self.high, self.points)

    @cached_property
    def _about_mean(self) -> Array:
        return np.asarray(self.values - (self.typical @ self.weighted)[:, None])

    @cached_property
    def _table(self) -> Array:
        return self._about_mean if self.centred else self.values

    def evaluate(self, values: Array) -> Array:
        return self.knots.at(self._table, values[:, 0])

    def combined(self, coef: Array) -> Features:
        return AtKnots(self.knots, (coef @ self._table)[None])

    def _unspanned(self, values: Array) -> Array:
        rest = evaluate(self.kernel, self.points, self.points) - np.square(self.values).sum(axis=0)
        return np.asarray(np.interp(self.knots.positions(values), self.points, rest.clip(0)))

    def profile(self, points: Array | None = None) -> Profile:
        points = np.linspace(self.low, self.high, SHOWN_POINTS) if points is None else points
        return Profile(
            points, self.knots.at(self._about_mean, points), None, self._unspanned(points)
        )

    def overlap(self) -> Array:
        """In the norm of values and first derivatives, which puts smooth functions first."""
        rises = np.diff(self.values) / np.sqrt(np.diff(self.points).clip(1e-9))
        return np.asarray(super().overlap() + rises @ rises.T)

    def unspanned_variance(self, inputs: Inputs) -> Array:
        return np.asarray(self._unspanned(inputs.block(slice(None))[:, 0]) * inputs.multipliers**2)

    def pull(self, inputs: Inputs, residuals: Array) -> Array:
        amounts = residuals if inputs.by is None else residuals * inputs.by
        masses = self.knots.masses(inputs.block(slice(None))[:, 0], amounts)
        return np.asarray(masses / trapezoid_weights(self.points))


def knot_factor(kernel: Kernel, points: Array) -> tuple[Array, Array]:
    """A pivoted Cholesky factor of the kernel at some points, as (feature, point); its pivots."""
    matrix = integrate(kernel, np.eye(len(points)), points, np.ones(len(points)))
    floor = 16 * EPSILON * np.abs(matrix.diagonal()).max()
    if not is_built_in(kernel):
        check_positive_semidefinite(matrix, 1e3 * floor)
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor, lower=True, overwrite_a=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)].T, pivots[:rank] - 1


def smooth_basis(
    kernel: Kernel, knots: Knots, shares: Array, budget: Budget, *, centred: bool
) -> SmoothBasis:
    """As few features as the budget allows. `shares` are the training rows', at each knot."""
    values, pivots = knot_factor(kernel, knots.points)
    # What each feature adds is the most that those before it leave out at any knot.
    left = np.square(values[np.arange(len(pivots)), pivots])
    rough = max(int(np.sum(left > budget.rough)), ROUGH_FROM)
    size = min(max(min(int(np.sum(left > budget.allowance)), rough), FIRST_BLOCK), len(pivots))
    weights, kept = trapezoid_weights(knots.points), pivots[:size]
    generators = np.zeros((size, len(weights)))
    if size:
        generators[:, kept] = lapack.dtrtri(values[:size, kept].T, lower=True)[0] / weights[kept]
    return SmoothBasis(
        knots.points,
        values[:size].copy(),
        kernel=kernel,
        generators=generators,
        typical=shares / weights,
        truncated=bool(size < len(pivots)),
        low=knots.low,
        high=knots.high,
        centred=centred,
    )
