"""The training data as a table of columns: what a fit keeps of it for inference."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .layout import Layout
from .levels import Levels
from .moments import Moments, RowMoments
from .weighting import Weighting


@dataclass(frozen=True, eq=False)
class Rows:
    """The training rows, where they are in memory."""

    table: Array
    y: Array
    weights: Array  # sum to 1
    offset: Array
    groups: Array | None
    levels: Levels | None = None  # of a factor that is absorbed

    def moments(self, intercept: bool) -> RowMoments:
        return RowMoments(self.table, self.weights, intercept).absorbing(self.levels)

    def working(
        self, layout: Layout, eta: Array, correction: Array | float = 0.0, reach: float = np.inf
    ) -> tuple[Array, Array]:
        """The response and weights of the least squares that approximate the loss near `eta`.

        `correction` is added to each row's weighted residual. Weights are raised where that keeps
        the response within `reach` of `eta`, which leaves the gradient as it is.
        """
        residual = layout.family.residual(self.y, eta, self.weights) + correction
        least = np.maximum(1e-8 * self.weights, np.abs(residual) / reach)
        curvature = np.maximum(layout.family.curvature(self.y, eta, self.weights), least)
        return eta - self.offset + residual / curvature, curvature

    def linearised(self, layout: Layout, eta: Array, correction: Array | float = 0.0) -> RowMoments:
        """The moments of that `working` problem."""
        response, weights = self.working(layout, eta, correction)
        plain = RowMoments(self.table, weights, layout.intercept, response=response)
        return plain.absorbing(self.levels)


@dataclass(frozen=True, eq=False)
class Observed:
    """What inference needs of the data. A fit keeps this, and lets the solvers' arrays go."""

    layout: Layout
    nobs: int
    moments: Moments
    rows: Rows | None
    weighting: Weighting

    @property
    def observations(self) -> float:
        return self.weighting.observations(self.nobs)

    @property
    def mass(self) -> float:
        return self.weighting.mass(self.nobs, self.layout.family)
