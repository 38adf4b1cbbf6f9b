"""A positive number whose spread is in proportion to its mean, with the log link."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..engine.loss import entropy
from .distribution import Distribution, Forecast
from .interface import Family
from .log_link import LARGEST_LOG, LogLinkLoss
from .reading import Reading
from .wording import Wording, figure


class GammaLoss(LogLinkLoss):
    canonical = False

    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        return y * np.exp(np.minimum(-eta, LARGEST_LOG)) + eta

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        return y * np.exp(np.minimum(-eta, LARGEST_LOG)) - 1

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        return y * np.exp(np.minimum(-eta, LARGEST_LOG))

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        return entropy(1 + score) - (1 + score) * (1 + np.log(y))

    def start(self, y: Array, mean: Array) -> Array:
        return self.link(y + 0.01 * mean)


class _Positive(Reading):
    allowed = "above 0"

    def impossible(self, y: Array) -> Array:
        return y <= 0


class Gamma(Distribution):
    """Its dispersion is the squared coefficient of variation."""

    free_scale, no_interval = True, None

    def variance(self, mean: Array) -> Array:
        return np.square(mean)

    def saturated(self, y: Array, weights: Array) -> float:
        return float(-weights @ np.log(y))

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        """As in R, the dispersion is taken to be the mean deviance."""
        shape = 1 / max(deviance, 1e-12)
        return saturated + shape * (math.log(shape) - 1) - math.lgamma(shape) - 0.5

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """Quantiles of a gamma response, widened on the log scale by the error of its mean."""
        from scipy.special import digamma, gammaincinv

        shape = 1 / max(forecast.dispersion, 1e-12)
        tails = np.array([[1 - forecast.level], [1 + forecast.level]]) / 2
        centre = digamma(shape)
        own = np.log(np.maximum(gammaincinv(shape, tails), 1e-300)) - centre
        spread = np.sqrt(own**2 + forecast.reach**2 * forecast.variance) * np.sign(own)
        lower, upper = self.mean(forecast.eta + centre - np.log(shape) + spread)
        return lower, upper


class _Wording(Wording):
    def describe_fit(
        self,
        fitted: Distribution,
        explained: float,
        variance: float,
        dispersion: Callable[[], float],
    ) -> str:
        rest = super().describe_fit(fitted, explained, variance, dispersion)
        return f"dispersion {figure(dispersion())}, {rest}"


GAMMA = Family(
    "gamma",
    _Positive(),
    Gamma(GammaLoss()),
    _Wording("gamma, log link", ratio_label="mean_ratio", nuisance="the dispersion"),
)
