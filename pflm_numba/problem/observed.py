"""The training data as a table of columns: what a fit keeps of it for inference."""

from dataclasses import dataclass

from ..arrays import Array
from .layout import Layout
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

    def linearised(self, layout: Layout, eta: Array, correction: Array | float = 0.0) -> RowMoments:
        """The moments of the least-squares problem that approximates the loss near `eta`.

        `correction` is added to each row's weighted residual.
        """
        residual = layout.family.residual(self.y, eta, self.weights)
        curvature = layout.family.curvature(self.y, eta, self.weights).clip(1e-8 * self.weights)
        table = self.table.copy()
        table[0] = eta - self.offset + (residual + correction) / curvature
        return RowMoments(table, curvature, layout.intercept)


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
