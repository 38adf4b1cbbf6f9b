"""Laplace's approximation to the likelihood with the random effects integrated out.

Let D be the mean deviance, b = R u the random effects, and v the dispersion over the number of
observations. Given the coefficients beta, the conditional modes minimise D + u'u. As in lme4's
glmer (Bates et al., 2015), the coefficients then minimise their own penalties plus

    F(beta) = D + u'u + v log det(R'Z'WZR + I),

where W holds the working weights at the modes. Let g be half the gradient of the log determinant
in the linear predictor, and C = R (R'Z'WZR + I)^-1 R'. The modes move by -C Z'WX for a unit of
beta, so the score of F is

    X'r - v X'(g - WZ delta),    delta = C Z'g,

where r is the weighted residual. In `delta` and its product, W is the observed Hessian. `Newton`
takes that score with the Hessian of D + u'u alone, and so converges linearly, by about a digit a
step. F is not convex, and has no duality gap.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn, Protocol, runtime_checkable

import numpy as np

from ..common.arrays import Array
from .columns import Columns
from .derivatives import Derivatives
from .leverage import Leverage
from .loss import RowLoss
from .memory_rows import MemoryQuadratic, MemoryRows
from .moments import Moments
from .newton import Finish, Newton
from .prior import Prior, RandomEffects
from .products import ONES, CrossProducts, SummedSets
from .proximal_step import Solver
from .ranef_cholesky import RanefCholesky
from .rows import Point, Quadratic, Query, Rows
from .sparse_penalty import SparsePenalty

# The modes are found to this fraction of the coefficients' tolerance, so that their error neither
# passes for a Newton decrement nor misleads the line search.
MODES_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class LaplaceCorrection:
    """A `Correction` under which the IRLS step leaves the coefficients at the minimum of F.

    No residual can act on the coefficients alone, since X and Z may share directions. So that step
    also moves the random effects from their modes, by `shift`.
    """

    leverage: Leverage  # gives -v g
    shift: Array  # -v delta, as (level, n_eta)

    def __call__(self, X: Columns, Z: Columns, derivatives: Derivatives) -> Array:
        moved = Z.times(self.shift.T)
        excess = derivatives.with_observed_hessian.times(moved) - derivatives.times(moved)
        return np.asarray(self.leverage(X, Z, derivatives) - excess)


@dataclass(frozen=True, eq=False)
class Marginal:
    """What inference needs of a minimum of F. It is the `Correction` of the loss there, too."""

    unit_variance: float
    correction: LaplaceCorrection | Array  # its values, if the rows are in memory
    shift: Array  # of that correction
    thresholds: Array | None  # if the loss has any
    # (column or threshold, n_eta, k). Its outer products add up to what the errors of the variances
    # add to the coefficients' covariance.
    error_root: Array

    def __call__(self, X: Columns, Z: Columns, derivatives: Derivatives) -> Array:
        correction = self.correction
        return correction if isinstance(correction, np.ndarray) else correction(X, Z, derivatives)


class ExplicitThresholds(ABC):
    """A model whose loss profiles thresholds out, as a GLM whose last columns are those."""

    rows: MemoryRows
    prior: Prior
    start: Point

    @abstractmethod
    def correction(self, expanded: MemoryQuadratic, correction: Array, shift: Array) -> Array:
        """From a `LaplaceCorrection` of these rows to that of the original ones."""


@runtime_checkable
class HasThresholds(Protocol):
    """The `Derivatives` of such a loss."""

    def explicit(self, rows: MemoryRows, prior: Prior, start: Point) -> ExplicitThresholds: ...


class LaplaceQuadratic(Quadratic):
    """F less u'u, around some coefficients. `at_modes` is the loss there."""

    def __init__(
        self, at_modes: Quadratic, ranef: RandomEffects, unit_variance: float, tolerance: float
    ) -> None:
        """The modes' Newton decrement is within `tolerance`."""
        self.at_modes, self.rows, self.query = at_modes, at_modes.rows, at_modes.query
        (coef, effects), moments = at_modes.point, at_modes.moments(ranef)
        leverage = Leverage(-unit_variance, ranef=moments.factor)
        correction = leverage.score(at_modes)
        observed, factor = at_modes.products, moments.factor
        if isinstance(self.rows.loss, RowLoss) and not self.rows.loss.canonical:
            observed = _observed_products(self.rows, self.query)
            factor = RanefCholesky.of(observed.ranef_gram, ranef).unscaled(ranef)
        shift = factor.solve(correction.effects.ravel()).reshape(effects.shape)
        self.correction = LaplaceCorrection(leverage, shift)
        at_zero, at_shift = (observed.residual_products(0 * coef, k * shift) for k in (0, 1))
        score, by_ranef = at_modes.score
        self.score = Point(score + correction.coef + at_shift - at_zero, by_ranef)
        # The log determinant is not stationary at the modes, so their error counts to first order.
        modes_error = np.vdot(shift, by_ranef - ranef.times(ranef.precision, effects))
        self.log_determinant = moments.spherical.log_determinant - 2 * modes_error / unit_variance
        self.deviance = at_modes.deviance + unit_variance * self.log_determinant
        self.rounding, self.products = at_modes.rounding + 10 * tolerance, at_modes.products

    def moments(self, ranef: RandomEffects) -> Moments:
        return self.at_modes.moments(ranef)

    def fold_sums(self, *_: object) -> NoReturn:
        raise NotImplementedError("The folds are fitted at the joint mode.")


def _observed_products(rows: Rows, query: Query) -> CrossProducts:
    query = query._replace(exact=False)
    if isinstance(rows, MemoryRows):
        return rows.evaluate(query).products
    return rows.total(partial(_all_sums, query))[0]


def _all_sums(query: Query, rows: MemoryRows) -> SummedSets:
    return rows.evaluate(query).set_sums([None])


class Laplace:
    """F, for one covariance of the random effects."""

    def __init__(
        self, rows: Rows, ranef: RandomEffects, unit_variance: float, tolerance: float
    ) -> None:
        """`tolerance` is for the coefficients' Newton decrement."""
        self.rows, self.ranef, self.unit_variance = rows, ranef, unit_variance
        self.tolerance, self._newton = tolerance, Newton(Prior(ONES[:0], np.zeros(0), ranef))

    def evaluate(self, point: Point) -> LaplaceQuadratic:
        """At the coefficients of `point`. Its random effects are the start for their modes."""
        tolerance = MODES_TOLERANCE * self.tolerance
        held = replace(self.rows, intercept=False)  # type: ignore[type-var]
        if np.isfinite((start := held.evaluate(Query(point))).deviance):
            task = self._newton.minimise(start, SparsePenalty.none(), tolerance, Finish.UNCHECKED)
            point = held.run([task])[0].point
        at_modes = self.rows.evaluate(Query(point, exact=True))
        return LaplaceQuadratic(at_modes, self.ranef, self.unit_variance, tolerance)

    def minimise(
        self, prior: Prior, lasso: SparsePenalty, here: LaplaceQuadratic, solver: Solver
    ) -> tuple[LaplaceQuadratic, float]:
        """The minimum with these penalties, and Newton's estimate of the gap that is left."""
        task = Newton(prior, solver).minimise(here, lasso, self.tolerance, Finish.CHECKED)
        try:
            query = next(task)
            while True:
                query = task.send(self.evaluate(query.point))
        except StopIteration as end:
            return end.value.last, end.value.gap
