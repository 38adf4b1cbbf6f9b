"""fpca(X): each curve's best linear prediction from its own noisy points.

A curve is m(t) + u'f(t), with standard normal scores u, and is measured with independent noise of
variance v. With F the factors f at its own times and y its values there, the prediction has

    u = (F'F + v I)^-1 F'(y - m).

`sparse_covariance.py` learns m, f and v.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from ..common.arrays import Array, blocks
from ..common.fields import Fields, Floats, Number
from ..errors import InputError
from .gaps import regrid
from .grids import Grid
from .sparse_covariance import by_count, mean_and_covariance
from .visits import Completion, Visits

# It learns from at most so many curves. With more, the error of what it learns is far below that of
# a few visits.
MOST_CURVES = 10_000
LEAST_REPEATED = 5  # curves with several visits, which alone tell covariance from noise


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
    def waits(self) -> bool:
        return self.mean is None

    @staticmethod
    def totals(visits: Visits, copies: Array) -> CurveSample:
        return CurveSample(visits, copies.astype(float)).thinned()

    @classmethod
    def of(cls, sample: CurveSample, grid: Grid, text: str) -> "Fpca":
        visits = sample.visits
        if (repeated := np.count_nonzero(visits.counts > 1)) < LEAST_REPEATED:
            raise InputError(
                f"{text} needs {LEAST_REPEATED} curves with two values or more, to tell their "
                f"shapes from noise, but there are {repeated}. Use the values as scalars."
            )
        if not np.ptp(visits.values):
            raise InputError(f"{text} needs values that vary, but all are {visits.values[0]:g}.")
        return cls(*mean_and_covariance(visits, sample.copies, grid.values))

    def complete(self, visits: Visits, grid: Array) -> Array:
        curves = np.full((visits.count, len(grid)), np.nan)
        if self.mean is None or self.factors is None:
            return curves
        table, ridge = np.vstack([self.mean, self.factors]), self.noise * np.eye(len(self.factors))
        for rows, entries in by_count(visits):
            for part in blocks(len(rows), max(entries.shape[1], len(table)) * len(table)):
                own = entries[part]
                at_times = regrid(table, grid, visits.times[own].ravel()).T.reshape(*own.shape, -1)
                factors, rest = at_times[..., 1:], visits.values[own] - at_times[..., 0]
                scores = np.linalg.solve(factors.mT @ factors + ridge, factors.mT @ rest[..., None])
                curves[rows[part]] = self.mean + scores[..., 0] @ self.factors
        return curves
