"""The axes of a smooth: the column's own, and one that is stretched where the rows are dense.

A stationary kernel has one length scale all along its axis. For a skewed column, such as an income
or a count, no length scale suits both the many small values and the few large ones. The stretched
axis is a monotone warping of the column, on which one does.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..curves.trapezoid import unit_points
from ..errors import InputError
from .kernels import Kernel, describe, evaluate
from .knots import EVEN_KNOTS, Knots
from .training import TrainingRows

# Up to this many distinct training values are knots themselves.
MOST_DISTINCT = 400
# A block of rows is summed up by about this many values, which places a quantile within 0.1%.
SUMMARY_SIZE = 1024
# The stretch follows the deciles. More quantiles would follow the chance gaps between rows.
QUANTILES = 10
# The candidate kernels' lengths are a factor of 3 apart, so a lesser stretch adds little to them.
LEAST_STRETCH = 3.0
ROUNDING = 1e-13  # of a value
# On a stretched circle, this fraction is spread evenly. It keeps the two ends of a short arc apart,
# so that a trend along the arc has room to turn back.
EVEN_PART = 1 / 3


@dataclass(frozen=True)
class Stretched:
    """A kernel of a smooth, or of one direction of a surface, on the stretched axis."""

    kernel: Kernel

    def __call__(self, s: Any, t: Any) -> Any:
        return evaluate(self.kernel, s, t)

    def __repr__(self) -> str:
        return f"stretched {describe(self.kernel)}"


class Stretch(NamedTuple):
    """The warping u(x) = sum_j arcsinh((x - c_j) / w_j), with c_j at quantiles of the column.

    Each term is linear near its centre and logarithmic far from it. Unlike the ranks, u is smooth,
    so a function that is smooth on one axis is smooth on the other.
    """

    centres: Array
    widths: Array

    @classmethod
    def of(cls, values: Array, totals: Array) -> "Stretch":
        """From ascending distinct values and their weights. Interpolated quantiles never tie."""
        apart = np.append(True, np.diff(values) > ROUNDING * np.abs(values[1:]))
        values, totals = values[apart], np.add.reduceat(totals, np.flatnonzero(apart))
        ranks = np.cumsum(totals) - totals / 2
        levels = (np.arange(QUANTILES) + np.array([[-0.5], [0.5], [1.5]])) / QUANTILES
        below, centres, above = np.interp(ranks[0] + levels * np.ptp(ranks), ranks, values)
        # The nearer side, since the other may reach out to a far value.
        widths = 2 * np.minimum(centres - below, above - centres)
        return cls(centres, np.maximum(widths, ROUNDING * np.abs(centres) + 1e-200))

    def points(self, places: Array) -> Array:
        """Ascending values on the axis, with the first at 0 and the last at 1."""
        return unit_points(np.arcsinh((places[:, None] - self.centres) / self.widths).sum(axis=1))

    def mesh(self, low: float, high: float) -> Array:
        """Values from `low` to `high`, so close that the warping is linear between them."""
        ends = np.arcsinh((np.array([[low], [high]]) - self.centres) / self.widths)
        steps = np.linspace(ends[0], ends[1], len(EVEN_KNOTS))[1:-1]
        return np.union1d(
            (self.centres + self.widths * np.sinh(steps)).clip(low, high), [low, high]
        )


class CyclicStretch(NamedTuple):
    """The distribution function of wrapped Cauchy densities at the quantiles, plus a uniform one.

    It maps the circle smoothly onto itself, so a cyclic kernel stays cyclic on it. A density of
    half-width w at c has the integral arctan(tan(a) / tanh(pi w / period)) / pi, where
    a = pi (x - c) / period.
    """

    centres: Array
    ratios: Array  # tanh(pi w / period)
    period: float

    @classmethod
    def of(cls, values: Array, totals: Array, period: float) -> "CyclicStretch":
        """The quantiles count from the end of the widest gap."""
        first = int(np.diff(values, prepend=values[-1] - period).argmax())
        unrolled = np.append(values[first:], values[:first] + period)
        centres, widths = Stretch.of(unrolled, np.roll(totals, -first))
        return cls(centres, np.tanh(np.pi * widths / period), period)

    def points(self, places: Array, even: float = EVEN_PART) -> Array:
        """For ascending values from zero to the period."""
        turns = (places[:, None] - self.centres) / self.period
        whole = np.round(turns)
        angles = np.pi * (turns - whole)
        within = np.arctan2(np.sin(angles), self.ratios * np.cos(angles)) / np.pi
        return (1 - even) * unit_points((whole + within).sum(axis=1)) + even * unit_points(places)

    def mesh(self, low: float, high: float) -> Array:
        angles = np.arctan(self.ratios * np.tan(np.pi * (EVEN_KNOTS[:, None] - 0.5)))
        places = (self.centres + self.period / np.pi * angles) % self.period
        return np.union1d(places, np.linspace(low, high, len(EVEN_KNOTS)))


class Spread(NamedTuple):
    """The distribution of a term's values over their range, or over one period."""

    values: Array  # the distinct values, or representative ones if there are many
    stretch: Stretch | CyclicStretch
    mesh: Array  # values over the range, so close that the warping is linear between them
    straight: Array  # the mesh on each axis
    stretched: Array
    crowded: bool  # whether the stretched axis is worth a try

    @classmethod
    def of(cls, summaries: list[Array], name: str, period: float | None) -> "Spread":
        """From the `distinct_values` of each block of rows."""
        block_values, weights = np.hstack(summaries)
        values, codes = np.unique(block_values, return_inverse=True)
        low, high = float(values[0]), float(values[-1])
        if high - low <= ROUNDING * max(abs(low), abs(high)):
            alike = f"all are {low:g}" + ", but for whole periods" * bool(period)
            raise InputError(f"{name} needs values that vary, but {alike}. Remove it.")
        totals = np.bincount(codes, weights)
        stretch = CyclicStretch.of(values, totals, period) if period else Stretch.of(values, totals)
        mesh = stretch.mesh(*((0.0, period) if period else (low, high)))
        straight, stretched = unit_points(mesh), stretch.points(mesh)
        steps = np.diff(np.interp(EVEN_KNOTS, stretched, straight))
        crowded = bool(LEAST_STRETCH * steps.min() < EVEN_KNOTS[1])
        return cls(values, stretch, mesh, straight, stretched, crowded)

    def knots(self, points: Array) -> Array:
        """The places of knots that are evenly spaced from 0 to 1.

        If the values crowd, half go to each axis. On a circle, the own axis is mostly empty then,
        and the stretched one has an even part already.
        """
        along = (self.straight + self.stretched) / 2 if self.crowded else self.straight
        if self.crowded and isinstance(self.stretch, CyclicStretch):
            along = self.stretch.points(self.mesh, EVEN_PART / 2)
        return np.asarray(np.interp(points, along, self.mesh))


class SmoothAxes(NamedTuple):
    """The knots of a smooth, on both axes."""

    places: Array
    straight: Array
    stretched: Array
    crowded: bool  # as in `Spread`
    knot_weights: Array  # the fraction of the training rows' weight at each knot

    @classmethod
    def of(cls, rows: TrainingRows, period: float | None) -> "SmoothAxes":
        spread = Spread.of(rows.gather(distinct_values), rows.name, period)
        values, stretch, mesh, _, _, crowded = spread
        places = (
            spread.knots(EVEN_KNOTS) if crowded else np.linspace(mesh[0], mesh[-1], len(EVEN_KNOTS))
        )
        places = np.union1d(places, values if len(values) <= MOST_DISTINCT else mesh[[0, -1]])
        totals = np.sum(rows.gather(partial(_knot_totals, Knots(places, places))), axis=0)
        knot_weights = totals / totals.sum()
        return cls(places, unit_points(places), stretch.points(places), crowded, knot_weights)

    def points(self, kernel: Kernel) -> Array:
        return self.stretched if isinstance(kernel, Stretched) else self.straight

    @property
    def bulk(self) -> float:
        """The fraction of the range that holds the middle 80% of the knots that have rows."""
        first, last = np.quantile(self.straight[self.knot_weights > 0], [0.1, 0.9])
        return float(last - first)

    @property
    def arc(self) -> float:
        """With a period: the fraction of the circle that lies outside the rows' widest gap."""
        points = self.straight[self.knot_weights > 0]
        return float(1 - np.diff(points, prepend=points[-1] - 1).max())


def unstretched(kernel: Kernel) -> Kernel:
    return kernel.kernel if isinstance(kernel, Stretched) else kernel


def distinct_values(values: Array, weights: Array) -> Array:
    """A block's distinct values and their weights. Too many are merged by equal weight."""
    if np.ptp(weights):
        distinct, codes = np.unique(values.ravel(), return_inverse=True)
        totals = np.bincount(codes, weights.repeat(values.shape[1]))
    else:  # A plain sort is several times as fast.
        distinct, counts = np.unique(values, return_counts=True)
        totals = counts * weights[0]
    if len(distinct) <= SUMMARY_SIZE:
        return np.array([distinct, totals])
    running = np.cumsum(totals)
    by_weight = np.searchsorted(running, np.linspace(0, running[-1], SUMMARY_SIZE)[1:-1])
    # These show that there are too many to be knots, however unequal the weights are.
    by_count = np.linspace(0, len(distinct) - 1, MOST_DISTINCT + 1).astype(np.int64)
    kept = np.union1d(by_weight, by_count)
    return np.array([distinct[kept], np.diff(running[kept], prepend=0)])


def _knot_totals(knots: Knots, values: Array, weights: Array) -> Array:
    return knots.totals(values[:, 0], weights)
