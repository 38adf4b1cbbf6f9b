"""The smoothed check loss of quantile regression (Fasiolo et al., 2021).

The check loss of a residual u at the level t is u (t - [u < 0]) (Koenker and Bassett, 1978). Its
convolution with a logistic kernel of bandwidth h is

    t u + h log(1 + exp(-u / h)),

which tends to the check loss as h shrinks. It takes the deviance's place, so `value` is half of it.

Under heteroscedasticity, `y` has a second column with each row's scale, and a row's bandwidth is
`width` times its scale.
"""

import math
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from ..common.arrays import Array, dense
from ..compiled.row_loss import CompiledLoss, as_callback, row_function
from ..engine.loss import RowLoss, entropy

# For a residual beyond this many bandwidths, the score equals its limit to within rounding error.
SATURATION = 40.0
# The loss is asymptotically linear, so a Newton step is unbounded. A row's working residual is
# therefore capped at this multiple of its residual: a damped form of the majorisation of Hunter and
# Lange (2000). At 300, folds with noiseless rows did not converge in 200 steps.
MAX_RESIDUAL_RATIO = 30.0


def values_and_scales(y: Array) -> tuple[Array, Array]:
    return (y, np.ones(len(y))) if y.ndim == 1 else (y[:, 0], y[:, 1])


def calibration_weights(scales: Array) -> Array:
    """Downweight noiseless rows, such as structural zeros, in estimating the error distribution."""
    return np.asarray(np.minimum(scales, 1))


@row_function
def _value(residual: Any, level: Any, width: Any) -> Any:
    smoothing = width * np.log(1 + np.exp(-np.abs(residual) / width))
    return (residual * (level - (residual < 0)) + smoothing) / 2


@row_function
def _score(residual: Any, level: Any, width: Any) -> Any:
    odds = np.exp(-np.abs(residual) / width)
    return (level - np.maximum(odds, residual < 0) / (1 + odds)) / 2


@row_function
def _curvature(residual: Any, width: Any) -> Any:
    odds = np.exp(-np.abs(residual) / width)
    return odds / (1 + odds) ** 2 / (2 * width)


def _row_loop(
    count: int,
    shape: Any,
    y: Any,
    eta: Any,
    weights: Any,
    scores: Any,
    curvatures: Any,
    coupling: Any,
) -> float:
    """The row loop of a `CompiledLoss`. `y` holds the responses, followed by the scales."""
    total = 0.0
    for i in range(count):
        if weights[i] > 0:
            residual, width = y[i] - eta[i], shape[1] * y[count + i]
            total += weights[i] * _value(residual, shape[0], width)
            scores[i] = weights[i] * _score(residual, shape[0], width)
            damped = abs(scores[i]) / (MAX_RESIDUAL_RATIO * (abs(residual) + width))
            curvatures[i] = max(weights[i] * _curvature(residual, width), damped)
    return total


@dataclass(frozen=True)
class CheckLoss(RowLoss):
    quantile: float
    level: float  # t: the quantile, calibrated so that new rows are covered at the nominal rate
    width: float  # the bandwidth h; like `density` and `unit`, for a row whose scale is 1
    density: float  # the residuals' density at zero
    spread: float  # a robust standard deviation of the response
    unit: float  # the standard deviation of a normal that matches the residuals near zero

    has_minimum, starts_near_data, canonical, pools_curvature = True, False, False, True

    @property
    def shape(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.level, self.width

    @property
    def unsmoothed(self) -> Self:
        return replace(self, level=self.quantile, width=0.0)

    @property
    def unpooled(self) -> "CheckLoss":
        return _Unpooled(**asdict(self))

    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        values, scales = values_and_scales(y)
        if not shape[1]:
            return (values - eta) * (shape[0] - (values < eta)) / 2
        return _value(values - eta, shape[0], shape[1] * scales)

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        values, scales = values_and_scales(y)
        return _score(values - eta, shape[0], shape[1] * scales)

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        values, scales = values_and_scales(y)
        return _curvature(values - eta, shape[1] * scales)

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        (values, scales), below = values_and_scales(y), shape[0] - 2 * score
        return shape[1] * scales / 2 * (entropy(below) + entropy(1 - below)) - score * values

    def furthest(self, y: Array, eta: Array) -> Array:
        values, scales = values_and_scales(y)
        return np.asarray(MAX_RESIDUAL_RATIO * (np.abs(values - eta) + self.width * scales))

    def compiled(self, y: Array, weights: Array) -> CompiledLoss:
        shape_and_y = np.array(self.shape), dense(np.concatenate(values_and_scales(y)))
        return CompiledLoss(as_callback(_row_loop), *shape_and_y, weights @ self.least(y))

    @property
    def usual_curvature(self) -> float:  # type: ignore[override]
        return self.density / 2

    def information(self, y: Array, eta: Array) -> Array:
        """The pooled curvature, equal in all rows: the observed ones rest on few residuals."""
        return np.full(np.shape(eta), self.usual_curvature)

    def bias_correction(self, y: Array, eta: Array, weights: Array) -> Array:
        """Remove the O(h^2) smoothing bias from the score, by Richardson extrapolation from h / 2.

        Calibrating the level removes that bias on average, but not where the noise differs from its
        average.
        """
        score, halved = self.score(y, eta, self.shape), (self.level, self.width / 2)
        correction = 4 / 3 * (self.score(y, eta, halved) - score)
        # The correction also depends on the estimation error. The scores sum to zero, so removing
        # that component leaves the estimates unchanged, and makes the sandwich variance right.
        correction -= self._relative_extra_curvature(y, eta, weights) * score
        return np.asarray((correction - correction @ weights) * weights)

    def _relative_extra_curvature(self, y: Array, eta: Array, weights: Array) -> float:
        """The curvature that the extrapolation adds, as a fraction of the loss's curvature.

        Its estimate rests on few rows, so it is averaged with the value for normal errors.
        """
        scales = values_and_scales(y)[1]
        weights = weights * scales * calibration_weights(scales)
        halved, current = (
            float(np.vdot(self.curvature(y, eta, (self.level, width)), weights))
            for width in (self.width / 2, self.width)
        )
        z = NormalDist().inv_cdf(self.quantile)
        under_normality = (math.pi * self.width / self.unit) ** 2 / 6 * (1 - z**2)
        return (4 / 3 * (halved / current - 1) + under_normality) / 2 if current > 0 else 0.0

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def floor(self, y: Array) -> Array:
        return np.zeros(len(y))

    def mean_response(self, y: Array, weights: Array) -> Array:
        return super().mean_response(values_and_scales(y)[0], weights)

    def start(self, y: Array, mean: Array) -> Array:
        return super().start(values_and_scales(y)[0], mean)

    def deviance_scale(self, mean: Array) -> float:
        return self.unit

    @property
    def max_null_deviance(self) -> float:  # type: ignore[override]
        return self.spread

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        return self.unsmoothed.deviance(y, eta, test)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        from scipy.optimize import brentq

        values, scales = values_and_scales(y)
        residuals, margin = values - offset, SATURATION * self.width * scales.max()
        if not margin:
            intercept = np.quantile(
                residuals, self.quantile, method="inverted_cdf", weights=weights
            )
            return np.atleast_1d(intercept)
        widths, bracket = self.width * scales, (residuals.min() - margin, residuals.max() + margin)
        total_score = lambda b: _score(residuals - b, self.level, widths) @ weights  # noqa: E731
        return np.array([brentq(total_score, *bracket, xtol=1e-12 * self.width, maxiter=1000)])

    def initial_working_data(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        intercept, curvature = self.null_intercept(y, offset, weights), self.usual_curvature
        return intercept + self.score(
            y, intercept + offset, self.shape
        ) / curvature, curvature * weights


class _Unpooled(CheckLoss):
    def information(self, y: Array, eta: Array) -> Array:
        return np.asarray(self.curvature(y, eta, self.shape))
