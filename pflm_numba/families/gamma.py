"""The gamma family with the log link, for a positive response. The loss is y exp(-eta) + eta."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..engine.loss import entropy
from .distribution import Distribution, Forecast, Observed
from .interface import Family
from .log_link import MAX_LOG_MEAN, LogLinkLoss
from .reading import Reading
from .wording import Wording, figure


class GammaLoss(LogLinkLoss):
    canonical = False

    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        return y * np.exp(np.minimum(-eta, MAX_LOG_MEAN)) + eta

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        return y * np.exp(np.minimum(-eta, MAX_LOG_MEAN)) - 1

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        return y * np.exp(np.minimum(-eta, MAX_LOG_MEAN))

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        return entropy(1 + score) - (1 + score) * (1 + np.log(y))

    def start(self, y: Array, mean: Array) -> Array:
        return self.link(y + 0.01 * mean)


class _GammaReading(Reading):
    allowed = "above 0"

    def impossible(self, y: Array) -> Array:
        return y <= 0


class Gamma(Distribution):
    """The dispersion is the squared coefficient of variation, and the shape is its inverse."""

    free_scale, no_interval = True, None

    def variance(self, mean: Array) -> Array:
        return np.square(mean)

    def saturated(self, y: Array, weights: Array) -> float:
        return float(-weights @ np.log(y))

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        """As in R, the dispersion is taken to be the mean deviance."""
        shape = 1 / max(deviance, 1e-12)
        return saturated + shape * (math.log(shape) - 1) - math.lgamma(shape) - 0.5

    def tails(self, rows: Observed) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        scaled = rows.precisions * rows.y / self.mean(rows.eta)
        return gammainc(rows.precisions, scaled), gammaincc(rows.precisions, scaled)

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """Gamma quantiles, widened on the log scale by the standard error of eta."""
        from scipy.special import digamma, gammaincinv

        shape = 1 / max(forecast.dispersion, 1e-12)
        tails = np.array([[1 - forecast.level], [1 + forecast.level]]) / 2
        mean_log = digamma(shape)
        log_quantiles = np.log(np.maximum(gammaincinv(shape, tails), 1e-300)) - mean_log
        widened = np.sqrt(log_quantiles**2 + forecast.reach**2 * forecast.variance) * np.sign(
            log_quantiles
        )
        lower, upper = self.mean(forecast.eta + mean_log - np.log(shape) + widened)
        return lower, upper


class _Wording(Wording):
    def describe_fit(
        self,
        fitted: Distribution,
        explained: float,
        variance: float,
        dispersion: Callable[[], float],
    ) -> str:
        deviance_text = super().describe_fit(fitted, explained, variance, dispersion)
        return f"dispersion {figure(dispersion())}, {deviance_text}"


GAMMA = Family(
    "gamma",
    _GammaReading(),
    Gamma(GammaLoss()),
    _Wording("gamma, log link", ratio_label="mean_ratio", nuisance="the dispersion"),
)
