"""A positive number whose spread is in proportion to its mean, with the log link."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..compiled.family_losses import GammaLoss
from ..frames.columns import Level
from .interface import Forecast
from .row_wise import LARGEST_LOG, LogLinkFamily


class Gamma(LogLinkFamily):
    """Its dispersion is the squared coefficient of variation."""

    name = "gamma"
    compiled_loss = GammaLoss
    free_scale = True
    allowed = "above 0"

    def impossible(self, y: Array) -> Array:
        return y <= 0

    def variance(self, mean: Array) -> Array:
        return np.square(mean)

    def _log_ratio(self, y: Array, eta: Array) -> Array:
        return np.asarray(np.minimum(np.log(y) - eta, LARGEST_LOG))

    def row_deviance(self, y: Array, eta: Array) -> Array:
        log_ratio = self._log_ratio(y, eta)
        return np.asarray(2 * (np.expm1(log_ratio) - log_ratio))

    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(np.expm1(self._log_ratio(y, eta)) * weights)

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(np.ones_like(eta) * weights)

    def saturated(self, y: Array, weights: Array) -> float:
        return float(-weights @ np.log(y))

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        """As in R, the dispersion is taken to be the mean deviance."""
        shape = 1 / max(deviance, 1e-12)
        return saturated + shape * (math.log(shape) - 1) - math.lgamma(shape) - 0.5

    def near(self, y: Array, mean: float) -> Array:
        return self.link(y + 0.01 * mean)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> float:
        return float(np.log(weights @ (y * np.exp(offset.min() - offset))) - offset.min())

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

    def describe(self, classes: list[Level] | None) -> str:
        return "gamma, log link"

    def describe_fit(
        self, explained: float, variance: float, dispersion: Callable[[], float]
    ) -> str:
        rest = super().describe_fit(explained, variance, dispersion)
        return f"dispersion {dispersion():.4g}, {rest}"
