"""A count or a rate, with the log link. Overdispersion widens its intervals."""

import math
from typing import ClassVar, Self

import numpy as np

from ..arrays import Array
from ..compiled.family_losses import PoissonLoss
from ..fields import Extra, Fields
from ..frames.columns import Level
from .cuts import separates
from .interface import Forecast
from .row_wise import LogLinkFamily


class Poisson(LogLinkFamily):
    name = "poisson"
    compiled_loss = PoissonLoss
    takes_rates = True
    allowed = "a count, 0 or more"
    saved: ClassVar[Fields] = {"unit_dispersion": Extra(bool)}
    unit_dispersion = False  # a random effect for each row stands for any overdispersion

    def impossible(self, y: Array) -> Array:
        return y < 0

    def is_degenerate(self, y: Array) -> bool:
        return not y.any()

    def variance(self, mean: Array) -> Array:
        return mean

    def row_deviance(self, y: Array, eta: Array) -> Array:
        return np.asarray(2 * (y * (np.log(np.maximum(y, 1e-300)) - eta) - y + self.mean(eta)))

    def deviance_scale(self, y: Array, weights: Array) -> float:
        return float(weights @ y)

    def saturated(self, y: Array, weights: Array) -> float:
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))

    def near(self, y: Array, mean: float) -> Array:
        return self.link(y + 0.1 * mean)

    def dispersion(self, estimate: float) -> float:
        return 1.0 if self.unit_dispersion else float(np.fmax(estimate, 1))

    def dispersion_limits(self, y: Array | None, weight_kind: str) -> tuple[float, float]:
        if self.unit_dispersion:
            return 1.0, 1.0
        # A rate stands for many counts but hides how they scatter, so its residuals look too small.
        rates = weight_kind == "frequency" and y is not None and (y % 1).any()
        return 1.0 if rates else 0.0, math.inf

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        return self.load({"unit_dispersion": True})

    def pvalue(self, estimated: float, known: float) -> float:
        # Under separation the residuals vanish, so a dispersion taken from them must not count.
        return known if self.unit_dispersion else max(estimated, known)

    def event_rate(self, y: Array, weights: Array) -> float:
        return float(weights @ y)

    def with_made_up_rows(self, y: Array, weights: Array, leverage: Array) -> tuple[Array, Array]:
        return y + leverage / (2 * weights), weights

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        # A count's mean may fall to zero, but may not run to infinity.
        return separates(values, y == 0, y > 0, any_cut, events_on_cut=True)

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """Quantiles of a negative binomial with a new count's mean and variance."""
        from scipy.stats import nbinom

        mean = self.mean(forecast.eta).clip(1e-12, 1e14)
        unsure = mean * np.expm1(np.minimum(forecast.variance, 5))
        excess = np.maximum(forecast.dispersion * self.variance(mean) / mean - 1 + unsure, 1e-6)
        tails = np.array([[1 - forecast.level], [1 + forecast.level]]) / 2
        lower, upper = nbinom.ppf(tails, mean / excess, 1 / (1 + excess))
        return lower, upper

    def describe(self, classes: list[Level] | None) -> str:
        return "poisson, log link"
