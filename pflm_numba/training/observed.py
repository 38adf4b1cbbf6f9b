"""What a fit keeps of the training data, and its solution there: all that inference starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.arrays import Array
from ..engine.laplace import Marginal
from ..engine.memory_rows import MemoryRows
from ..engine.moments import Moments
from ..engine.prior import RandomEffects
from ..engine.rows import Point, Quadratic, Query, Rows, Spread
from ..terms.basis import Basis
from .layout import Layout
from .shrinkage import Shrinkage
from .weighting import Weighting


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The design matrix with its response and weights, or their cross-products."""

    layout: Layout
    nobs: int
    spread: Spread
    rows: Rows | None  # None for least squares on a Dask frame, which needs only `moments`
    ranef: RandomEffects
    weighting: Weighting
    # What the solver may have left for reuse: the moments of least squares, or Dask's last pass.
    moments: Moments | None = None
    approx: Quadratic | None = None

    @property
    def in_memory(self) -> MemoryRows | None:
        return self.rows if isinstance(self.rows, MemoryRows) else None

    @property
    def observations(self) -> float:
        return self.weighting.observations(self.nobs) * self.layout.family.loss.n_eta

    @property
    def rank(self) -> int:
        """The largest possible rank of the stacked design matrix, whatever the weights."""
        return self.nobs * self.layout.family.loss.n_eta

    @property
    def dispersion_limits(self) -> tuple[float, float]:
        """The bounds on the dispersion in the likelihood."""
        y = None if self.in_memory is None else self.in_memory.y
        return self.layout.family.distribution.dispersion_limits(y, self.weighting.kind)

    @property
    def effective_size(self) -> float:
        return self.weighting.effective_size(self.nobs, self.layout.family)


@dataclass(frozen=True, eq=False)
class Solution:
    """The tuned optimum, with the data that it was found on."""

    data: TrainingData
    bases: list[Basis]  # for each term, as are the next two
    mus: tuple[float, ...]
    criteria: list[str]  # how each mu was settled
    lam: float
    coef: Array  # (*axes, column) on X, the intercept first
    effects: Array  # (*axes, level)
    eta: Array | None  # the training rows' linear predictor, where they are in memory
    shrinkage: Shrinkage | None = None
    marginal: Marginal | None = None  # if it maximises Laplace's approximation
    design_effect: float = 1.0  # of copies of rows, which smoothing selection allowed for

    @cached_property
    def approx(self) -> Quadratic | None:
        """The quadratic approximation of the loss at the solution."""
        if rows := self.data.in_memory:
            point = Point(np.atleast_2d(self.coef).T, np.atleast_2d(self.effects).T)
            return rows.evaluate(Query(point, exact=True, correction=self.marginal))
        return self.data.approx

    @property
    def moments(self) -> Moments:
        if self.data.moments:
            return self.data.moments
        assert self.approx
        return self.approx.moments(self.data.ranef)
