"""The fit of a generalised linear mixed model, from the joint mode of coefficients and effects.

Smoothing selection and the folds work at the joint mode, as glmer's first stage does (nAGQ = 0).
Where levels are small, that shrinks the coefficients by several standard errors. This second stage
maximises Laplace's approximation to the marginal likelihood instead.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.laplace import HasThresholds, Laplace, LaplaceCorrection, LaplaceQuadratic, Marginal
from ..engine.loss import Loss
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.prior import Prior
from ..engine.proximal_step import Solver
from ..engine.rows import Point, Quadratic, Query, Rows
from ..engine.sparse_penalty import SparsePenalty
from .ml_variances import ml_variances


def needs_laplace(loss: Loss) -> bool:
    """Whether a model with this loss and random effects has the second stage.

    For least squares the joint mode is exact. A quantile's loss is no likelihood, and has no
    curvature to expand. A Cox model keeps the penalised partial likelihood, as R's coxme does
    (Ripatti and Palmgren, 2000).
    """
    return not (loss.quadratic or loss.pools_curvature) and (loss.has_level or loss.has_thresholds)


class MixedFit(NamedTuple):
    approx: Quadratic  # of the loss at the fit, with the correction that makes it stationary there
    marginal: Marginal
    laplace: LaplaceQuadratic
    objective: float
    gap: float  # Newton's estimate


class MixedModel:
    """Holds the coefficients and variances that the second stage has reached."""

    def __init__(self, rows: Rows, start: Point, prior: Prior, unit_variance: float) -> None:
        """`prior` is the fit's. `unit_variance` is the dispersion over the observations."""
        self.original, self.width, self.unit_variance = rows, len(start.coef), unit_variance
        self.rows, self.point, self.prior, self.expanded = rows, start, prior, None
        if rows.loss.has_thresholds:
            assert isinstance(rows, MemoryRows)
            profiled = rows.evaluate(Query(start)).derivatives
            assert isinstance(profiled, HasThresholds)
            self.expanded = expanded = profiled.explicit(rows, prior, start)
            self.rows, self.point, self.prior = expanded.rows, expanded.start, expanded.prior
        self.error_root, self.gap = np.zeros((*self.point.coef.shape, 0)), 0.0  # as in `Variances`

    def estimate_variances(self, free: list[list[int]], scalars: Array) -> None:
        """Of the `free` sets of effects. The lasso's `scalars` count as unpenalised for this."""
        columns, ridge, ranef = self.prior
        columns = np.append(columns, scalars)
        order, ridge = np.argsort(columns), np.append(ridge, np.zeros(len(scalars)))
        start = self.rows.evaluate(Query(self.point, exact=True))
        prior = Prior(columns[order], ridge[order], ranef)
        variances = ml_variances(start, prior, free, self.unit_variance)
        ranef, self.point, self.error_root, self.gap = variances
        self.prior = self.prior._replace(ranef=ranef)

    def fit(self, lasso: SparsePenalty, tolerance: float, solver: Solver) -> MixedFit:
        """At the variances as they are, until the Newton decrement is within `tolerance`."""
        laplace = Laplace(self.rows, self.prior.ranef, self.unit_variance, tolerance)
        self.point.coef[lasso.columns[np.isinf(lasso.thresholds)]] = 0.0
        found, gap = laplace.minimise(self.prior, lasso, laplace.evaluate(self.point), solver)
        (coef, effects), shift, at_modes = found.point, found.correction.shift, found.at_modes
        correction: LaplaceCorrection | Array = found.correction
        if isinstance(at_modes, MemoryQuadratic):
            correction = found.correction(at_modes.rows.X, at_modes.rows.Z, at_modes.derivatives)
            if self.expanded:
                correction = self.expanded.correction(at_modes, correction, shift)
        thresholds = coef[self.width :, 0].copy() if self.expanded else None
        marginal = Marginal(self.unit_variance, correction, shift, thresholds, self.error_root)
        query = Query(Point(coef[: self.width], effects), exact=True, correction=marginal)
        objective = found.deviance + self.prior.penalty(coef, effects) + lasso.penalty(coef)
        return MixedFit(self.original.evaluate(query), marginal, found, objective, gap + self.gap)
