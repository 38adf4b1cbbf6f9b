"""The check loss of a quantile, smoothed by logistic noise (Fasiolo and others, 2021).

For the residual u, the level t and the width h, it is t u + h log(1 + exp(-u / h)). That tends to
the check loss as h shrinks. It stands for the deviance, so its `value` is half of it.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..engine.loss import RowLoss, entropy

# Beyond this many widths from the fit, a row's score is its limit to within rounding.
REACH = 40.0


@dataclass(frozen=True)
class CheckLoss(RowLoss):
    quantile: float
    level: float  # near the quantile, and such that new rows fall below the fit at that rate
    width: float
    density: float  # of the residuals at the fit
    spread: float  # the response's, as a normal's standard deviation
    unit: float  # the residuals' near the fit, in the same terms

    has_minimum, starts_near_data, canonical, pools_curvature = True, False, False, True

    @property
    def shape(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.level, self.width

    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        smoothing = shape[1] * np.log(1 + np.exp(-np.abs(y - eta) / shape[1]))
        return ((y - eta) * (shape[0] - (y < eta)) + smoothing) / 2

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        odds = np.exp(-np.abs(y - eta) / shape[1])
        return (shape[0] - np.maximum(odds, y < eta) / (1 + odds)) / 2

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        odds = np.exp(-np.abs(y - eta) / shape[1])
        return odds / (1 + odds) ** 2 / (2 * shape[1])

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        below = shape[0] - 2 * score
        return shape[1] / 2 * (entropy(below) + entropy(1 - below)) - score * y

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
        return np.zeros_like(y)

    def deviance_scale(self, mean: Array) -> float:
        return self.unit

    @property
    def most_null(self) -> float:  # type: ignore[override]
        return self.spread

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """The plain check loss."""
        return np.asarray(np.vecdot((y - eta) * (self.quantile - (y < eta)), test))

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        from scipy.optimize import brentq

        rest, reach = y - offset, REACH * self.width
        if not reach:  # Nothing has been learned yet.
            return np.atleast_1d(np.quantile(rest, 0.5, method="inverted_cdf", weights=weights))
        total = lambda level: self.score(rest, level, self.shape) @ weights  # noqa: E731
        ends = rest.min() - reach, rest.max() + reach
        return np.array([brentq(total, *ends, xtol=1e-12 * self.width, maxiter=1000)])

    def rough_regression(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        level, curvature = self.null_intercept(y, offset, weights), self.usual_curvature
        return level + self.score(y - offset, level, self.shape) / curvature, curvature * weights
