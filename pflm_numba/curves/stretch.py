"""stretch(X): each curve's span, from its first value to its last, mapped to [0, 1]."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..frames.missing import Gaps
from .grids import Grid
from .transforms import Completion
from .trapezoid import unit_points
from .visits import Visits

LEAST_POINTS = 51  # With fewer, the corners of a short curve would fall between them.


@dataclass(frozen=True)
class Stretch(Completion):
    """Values are joined by straight lines, across a gap too."""

    kind, least, has_own_domain = "stretch", 2, True

    def grid_for(self, measured: Grid) -> Grid:
        """It is even, and holds the points of the longest curve if those are."""
        steps = len(measured) - 1
        return Grid(np.linspace(0, 1, 1 + steps * -(-(LEAST_POINTS - 1) // steps)))

    def gaps(self, visits: Visits) -> Gaps:
        """Only what is missing between a curve's first and last value is a gap."""
        skipped = (np.diff(visits.slots) - 1) * (np.diff(visits.rows) == 0)
        counts = np.bincount(visits.rows[1:], skipped, visits.count)
        shares = counts / (counts + visits.counts).clip(1)
        return Gaps(counts.astype(np.int64), shares, visits.counts == 1)

    def complete(self, visits: Visits, grid: Array) -> Array:
        curves = np.full((visits.count, len(grid)), np.nan)
        for row in np.flatnonzero(visits.counts >= self.least):
            own = slice(*visits.starts[row : row + 2])
            curves[row] = np.interp(grid, unit_points(visits.times[own]), visits.values[own])
        return curves
