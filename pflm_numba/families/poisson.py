"""The Poisson family with the log link, for counts and rates. The loss is exp(eta) - y eta.

Under overdispersion, inference is quasi-Poisson (Wedderburn, 1974), with a dispersion of at least
1.
"""

import math
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array
from ..common.fields import Extra, Fields
from ..engine.loss import entropy
from .cuts import separates
from .distribution import Distribution, Forecast, Observed
from .interface import Family
from .log_link import MAX_LOG_MEAN, LogLinkLoss
from .reading import Reading
from .wording import Wording


class CountLoss(LogLinkLoss):
    def deviance_scale(self, mean: Array) -> float:
        return float(mean[0])

    def start(self, y: Array, mean: Array) -> Array:
        return self.link(y + 0.1 * mean)


class PoissonLoss(CountLoss):
    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        return np.exp(np.minimum(eta, MAX_LOG_MEAN)) - y * eta

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        return y - np.exp(np.minimum(eta, MAX_LOG_MEAN))

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        return np.exp(np.minimum(eta, MAX_LOG_MEAN))

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        return entropy(y - score) - (y - score)


class CountReading(Reading):
    takes_rates, allowed = True, "a count, 0 or more"

    def impossible(self, y: Array) -> Array:
        return y < 0

    def is_degenerate(self, y: Array) -> bool:
        return not y.any()


class CountDistribution(Distribution):
    no_interval, error_scale = None, "the deviance of counts"

    def event_rate(self, y: Array, weights: Array) -> float:
        return float(weights @ y)

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        # The likelihood can favour a mean of zero, but never an infinite one.
        return separates(values, y == 0, y > 0, any_cut, events_on_cut=True)

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """Quantiles of the negative binomial with a new count's predictive mean and variance."""
        from scipy.stats import nbinom

        mean = self.mean(forecast.eta).clip(1e-12, 1e14)
        estimation_excess = mean * np.expm1(np.minimum(forecast.variance, 5))
        excess = np.maximum(
            forecast.dispersion * self.variance(mean) / mean - 1 + estimation_excess, 1e-6
        )
        tails = np.array([[1 - forecast.level], [1 + forecast.level]]) / 2
        lower, upper = nbinom.ppf(tails, mean / excess, 1 / (1 + excess))
        return lower, upper


class Poisson(CountDistribution):
    saved: ClassVar[Fields] = {"unit_dispersion": Extra(bool)}
    unit_dispersion = False  # observation-level random effects model any overdispersion

    def variance(self, mean: Array) -> Array:
        return mean

    def saturated(self, y: Array, weights: Array) -> float:
        from scipy.special import gammaln, xlogy

        return float(weights @ (xlogy(y, y) - y - gammaln(y + 1)))

    def tails(self, rows: Observed) -> tuple[Array, Array]:
        """A rate times its exposure is a count. These functions interpolate between counts."""
        from scipy.special import gammainc, gammaincc

        counts, means = rows.y * rows.precisions, self.mean(rows.eta) * rows.precisions
        return gammaincc(counts.clip(1e-300), means), gammainc(counts + 1, means)

    def dispersion(self, estimate: float) -> float:
        return 1.0 if self.unit_dispersion else float(np.fmax(estimate, 1))

    def dispersion_limits(self, y: Array | None, weight_kind: str) -> tuple[float, float]:
        if self.unit_dispersion:
            return 1.0, 1.0
        # Counts scatter at least as Poisson's do. A lower dispersion would let a fit to low counts
        # shrink its own Pearson residuals, and so fit noise. A rate behind a frequency weight
        # averages such counts.
        are_counts = y is None or weight_kind == "frequency" or not (y % 1).any()
        return float(are_counts), math.inf

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        return self.load({"unit_dispersion": True})

    def pvalue(self, estimated: float, known: float) -> float:
        # Under separation the residuals vanish, and the estimated dispersion with them.
        return known if self.unit_dispersion else max(estimated, known)


POISSON = Family(
    "poisson",
    CountReading(),
    Poisson(PoissonLoss()),
    Wording("poisson, log link", ratio_label="rate_ratio"),
)
