"""stretch(X): linear registration of each curve's observed span to [0, 1]."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..frames.missing import Gaps
from .grids import Grid
from .transforms import Completion
from .trapezoid import unit_points
from .visits import Visits

MIN_POINTS = 51  # With fewer, the knots of a short curve would fall between grid points.


@dataclass(frozen=True)
class Stretch(Completion):
    """Interpolates linearly between a curve's observations, across gaps too."""

    kind, min_visits, has_own_domain = "stretch", 2, True

    def grid_for(self, measured: Grid) -> Grid:
        """An equispaced grid, which contains the points of `measured` if those are equispaced."""
        steps = len(measured) - 1
        return Grid(np.linspace(0, 1, 1 + steps * -(-(MIN_POINTS - 1) // steps)))

    def gaps(self, visits: Visits) -> Gaps:
        """Count as gaps only the missing values between a curve's first and last observation."""
        skipped = (np.diff(visits.slots) - 1) * (np.diff(visits.rows) == 0)
        counts = np.bincount(visits.rows[1:], skipped, visits.count)
        fractions = counts / (counts + visits.counts).clip(1)
        return Gaps(counts.astype(np.int64), fractions, visits.counts == 1)

    def complete(self, visits: Visits, grid: Array) -> Array:
        curves = np.full((visits.count, len(grid)), np.nan)
        for row in np.flatnonzero(visits.counts >= self.min_visits):
            entries = slice(*visits.starts[row : row + 2])
            curves[row] = np.interp(
                grid, unit_points(visits.times[entries]), visits.values[entries]
            )
        return curves
