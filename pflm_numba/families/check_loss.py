"""The check loss of a quantile, smoothed by logistic noise (Fasiolo and others, 2021).

For the residual u, the level t and the bandwidth h, it is t u + h log(1 + exp(-u / h)). That tends
to the check loss as h shrinks. It stands for the deviance, so its `value` is half of it.

Where the spread differs between rows, `y` has a second column with each row's scale, and a row's
bandwidth is `width` times that.
"""

import math
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from ..common.arrays import Array, dense
from ..compiled.row_loss import CompiledLoss, by_address, row_function
from ..engine.loss import RowLoss, entropy

# Beyond this many widths from the fit, a row's score is its limit to within rounding.
REACH = 40.0
# Far from the fit the loss is straight, and Newton's step has no bound. So a row's working residual
# is held to this multiple of its residual: a damped form of Hunter and Lange's (2000) majorisation.
# At 300, folds with noiseless rows did not converge in 200 steps.
OVERSHOOT = 30.0


def values_and_scales(y: Array) -> tuple[Array, Array]:
    return (y, np.ones(len(y))) if y.ndim == 1 else (y[:, 0], y[:, 1])


def calibration_weights(scales: Array) -> Array:
    """Rows without noise, such as structural zeros, say nothing of the noise's shape."""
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


def _each_row(
    count: int, shape: Any, y: Any, eta: Any, weights: Any, scores: Any, curvatures: Any, pulls: Any
) -> float:
    """`y` has the values, and then the scales."""
    total = 0.0
    for i in range(count):
        if weights[i] > 0:
            residual, width = y[i] - eta[i], shape[1] * y[count + i]
            total += weights[i] * _value(residual, shape[0], width)
            scores[i] = weights[i] * _score(residual, shape[0], width)
            damped = abs(scores[i]) / (OVERSHOOT * (abs(residual) + width))
            curvatures[i] = max(weights[i] * _curvature(residual, width), damped)
    return total


@dataclass(frozen=True)
class CheckLoss(RowLoss):
    quantile: float
    level: float  # near the quantile, and such that new rows fall below the fit at that rate
    width: float  # for a row whose scale is 1, as are the density and the unit
    density: float  # of the residuals at the fit
    spread: float  # the response's, as a normal's standard deviation
    unit: float  # the residuals' near the fit, in the same terms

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
        return np.asarray(OVERSHOOT * (np.abs(values - eta) + self.width * scales))

    def compiled(self, y: Array, weights: Array) -> CompiledLoss:
        given = np.array(self.shape), dense(np.concatenate(values_and_scales(y)))
        return CompiledLoss(by_address(_each_row), *given, weights @ self.least(y))

    @property
    def usual_curvature(self) -> float:  # type: ignore[override]
        return self.density / 2

    def information(self, y: Array, eta: Array) -> Array:
        """The same in every row. Their own curvatures rest on the few that are near the fit."""
        return np.full(np.shape(eta), self.usual_curvature)

    def bias_correction(self, y: Array, eta: Array, weights: Array) -> Array:
        """By Richardson's extrapolation, since the bias grows with the width's square.

        The level has undone it on average, but not where the noise is larger or less than that.
        """
        score, sharper = self.score(y, eta, self.shape), (self.level, self.width / 2)
        change = 4 / 3 * (self.score(y, eta, sharper) - score)
        # The change also moves with the fit's own error. The scores add up to nothing, so taking
        # that part out leaves the estimates alone, and lets the sandwich see their true variance.
        change -= self._added_curvature(y, eta, weights) * score
        return np.asarray((change - change @ weights) * weights)

    def _added_curvature(self, y: Array, eta: Array, weights: Array) -> float:
        """By the extrapolation, as a share of the loss's own.

        Few rows show it, so it is the mean of theirs and of that for normal noise.
        """
        scales = values_and_scales(y)[1]
        weights = weights * scales * calibration_weights(scales)
        sharper, own = (
            float(np.vdot(self.curvature(y, eta, (self.level, width)), weights))
            for width in (self.width / 2, self.width)
        )
        score = NormalDist().inv_cdf(self.quantile)
        if_normal = (math.pi * self.width / self.unit) ** 2 / 6 * (1 - score**2)
        return (4 / 3 * (sharper / own - 1) + if_normal) / 2 if own > 0 else 0.0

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
    def most_null(self) -> float:  # type: ignore[override]
        return self.spread

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        return self.unsmoothed.deviance(y, eta, test)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        from scipy.optimize import brentq

        values, scales = values_and_scales(y)
        rest, reach = values - offset, REACH * self.width * scales.max()
        if not reach:
            found = np.quantile(rest, self.quantile, method="inverted_cdf", weights=weights)
            return np.atleast_1d(found)
        widths, ends = self.width * scales, (rest.min() - reach, rest.max() + reach)
        total = lambda level: _score(rest - level, self.level, widths) @ weights  # noqa: E731
        return np.array([brentq(total, *ends, xtol=1e-12 * self.width, maxiter=1000)])

    def rough_regression(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        level, curvature = self.null_intercept(y, offset, weights), self.usual_curvature
        return level + self.score(y, level + offset, self.shape) / curvature, curvature * weights


class _Unpooled(CheckLoss):
    def information(self, y: Array, eta: Array) -> Array:
        return np.asarray(self.curvature(y, eta, self.shape))
