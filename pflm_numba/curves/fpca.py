"""fpca(X): each curve's best linear prediction from its own noisy points.

A curve is m(t) + u'f(t), with standard normal scores u, and is measured with independent noise of
variance v. With F the factors f at its own times and y its values there, the prediction has

    u = (F'F + v I)^-1 F'(y - m).

`sparse_covariance.py` learns m, f and v, and `mean_curve.py` the detail of m.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.fields import Fields, Floats, Number
from ..errors import InputError, counted, warn
from .grids import Grid
from .mean_curve import robust_mean
from .sparse_covariance import Process, learned_process
from .transforms import Completion
from .visits import Visits

# It learns from at most so many curves. With more, the error of what it learns is far below that of
# a few visits.
MOST_CURVES = 10_000
LEAST_REPEATED = 5  # curves with several visits, which alone tell covariance from noise
LEAST_SHARE = 0.1  # of the noise's variance. Pure noise can pass for nearly so much smooth shape.
LEAST_BULK = 0.25  # of the domain. In less, the visits have only two or three of its functions.


@dataclass(frozen=True, eq=False)
class CurveSample:
    """Training curves, picked by their content so that neither order nor partitions matter."""

    visits: Visits
    copies: Array

    def thinned(self) -> "CurveSample":
        visits = self.visits
        if visits.count <= MOST_CURVES:
            return self
        keys = pd.util.hash_array(np.bincount(visits.rows, visits.values + visits.times))
        rows = np.sort(np.argsort(keys, kind="stable")[:MOST_CURVES])
        return CurveSample(visits.take(rows), self.copies[rows])

    def __add__(self, other: "CurveSample") -> "CurveSample":
        visits = self.visits.followed_by(other.visits)
        return CurveSample(visits, np.append(self.copies, other.copies)).thinned()


@dataclass(frozen=True, eq=False)
class Fpca(Completion):
    kind, least = "fpca", 1
    caveat = (
        "What fpca() cannot know of a curve counts as noise, the same in every row. Intervals take "
        "the mean and covariance that it learned as known."
    )
    saved: ClassVar[Fields] = {
        "mean": Floats("point", finite=True),
        "factors": Floats("factor", "point", finite=True),
        "noise": Number(1e-300, finite=True),
    }

    mean: Array | None = None  # until it is learned, as are the next
    factors: Array | None = None
    noise: float = 1.0

    @property
    def identity(self) -> str:
        return self.kind

    @property
    def waits(self) -> bool:
        return self.mean is None

    def totals(
        self, values: Array, visits: Visits | None, usable: Array, weights: Array, counts: Array
    ) -> CurveSample:
        assert visits
        return CurveSample(visits.take(np.flatnonzero(usable)), counts.astype(float)).thinned()

    def with_totals(self, totals: CurveSample, grid: Grid, text: str) -> "Fpca":
        visits, copies = totals.visits, totals.copies
        if (repeated := np.count_nonzero(visits.counts > 1)) < LEAST_REPEATED:
            raise InputError(
                f"{text} needs {LEAST_REPEATED} curves with two values or more, to tell their "
                f"shapes from noise, but there are {repeated}. Use the values as scalars."
            )
        weights = copies[visits.rows]
        mean, is_far = robust_mean(visits.times, visits.values, weights, grid.values)
        usual = visits.entries(~is_far)
        spread = np.ptp(usual.values - np.interp(usual.times, grid.values, mean))
        if spread <= 1e-12 * np.abs(usual.values).max():
            raise InputError(f"{text} needs values that vary between the curves. Remove it.")
        for doubt in _doubts(visits, is_far, grid, text):
            warn(doubt)
        process = learned_process(usual, copies, grid.values, mean)
        if np.square(process.factors).sum(axis=0).mean() < LEAST_SHARE * process.noise:
            warn(
                f"{text} finds hardly any smooth variation between the curves, and takes nearly "
                "all for noise. If they have sharp detail, drop fpca()."
            )
        return Fpca(*process)

    def complete(self, visits: Visits, grid: Array) -> Array:
        if self.mean is None or self.factors is None:
            return np.full((visits.count, len(grid)), np.nan)
        scores = Process(self.mean, self.factors, self.noise).scores(visits, grid)
        return np.where(visits.counts[:, None], self.mean + scores @ self.factors, np.nan)


def _doubts(visits: Visits, is_far: Array, grid: Grid, text: str) -> Iterator[str]:
    if is_far.any():
        worst = np.argmax(is_far * np.abs(visits.values - np.median(visits.values)))
        time = replace(grid, values=visits.times).name(int(worst))
        yield (
            f"{text} finds {counted(int(is_far.sum()), 'value')} far from the others, such as "
            f"{visits.values[worst]:.6g} at {time}. It does not learn from those, but they "
            "still shape their own curves, and so the fit. Correct them, set them to NaN, or "
            "transform skewed values, as in fpca(np.log(X))."
        )
    bulk = replace(grid, values=np.quantile(visits.times, [0.01, 0.99]))
    if np.ptp(bulk.values) < LEAST_BULK * np.ptp(grid.values):
        yield (
            f"{text} runs from {grid.domain()}, but nearly all visits lie from {bulk.domain()}, "
            "where it then sees little detail. Correct or drop the far times."
        )
