"""The training data as a table of columns: what a fit keeps of it for inference."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .coupled_glm import CoupledGlm
from .coupled_moments import CoupledMoments
from .glm import Glm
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

    def glm(self, layout: Layout, columns: Array, ridge: Array, mass: float) -> Glm:
        """The family's own loss on some centred `columns`, as (column, row)."""
        return (CoupledGlm if layout.family.coupled else Glm)(
            family=layout.family,
            y=self.y,
            offset=self.offset,
            weights=self.weights,
            mass=mass,
            columns=columns,
            ridge=ridge,
            intercept=layout.intercept,
            levels=self.levels,
        )

    def linearised(
        self, layout: Layout, eta: Array, correction: Array | float = 0.0
    ) -> RowMoments | CoupledMoments:
        """The moments of that `working` problem, for the columns of a stacked layout."""
        if layout.family.coupled:
            own = self.moments(layout.intercept)
            return CoupledMoments(layout, own, self.y, eta, self.offset, correction)
        response, weights = self.working(layout, eta, correction)
        plain = RowMoments(self.table, weights, layout.intercept, response=response)
        return plain.absorbing(self.levels)


class Elsewhere(NamedTuple):
    """Rows of a loss other than least squares that are not in memory, and their fit."""

    coef: Array
    deviance: float
    # One pass: from coefficients to the deviance, and the `cross_sums` of the loss linearised.
    linearise: Callable[[Array], tuple[float, Array]]
    plain: Array  # the mean products of the coefficients' columns, under the rows' own weights


@dataclass(frozen=True, eq=False)
class Observed:
    """What inference needs of the data. A fit keeps this, and lets the solvers' arrays go."""

    layout: Layout
    nobs: int
    moments: Moments
    rows: Rows | None
    weighting: Weighting
    elsewhere: Elsewhere | None = None

    def stacked(self, eta: Array) -> "Observed":
        """A coupled family's data, with a column for each coefficient, and linearised at `eta`."""
        assert self.rows
        layout = self.layout.stacked()
        return replace(self, layout=layout, moments=self.rows.linearised(layout, eta))

    @property
    def observations(self) -> float:
        return self.weighting.observations(self.nobs) * self.layout.copies

    @property
    def rank(self) -> int:
        """The most columns that the rows can tell apart, however often each row is counted."""
        return self.nobs * self.layout.copies

    @property
    def mass(self) -> float:
        return self.weighting.mass(self.nobs, self.layout.family)
