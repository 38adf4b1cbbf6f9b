"""A count whose variance is mean + mean**2 / theta, with the log link."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..common.fields import Fields, Number, Saved
from ..engine.loss import entropy
from ..frames.columns import Level
from .distribution import Distribution, ShapeEvidence
from .interface import Family
from .log_link import LARGEST_LOG
from .poisson import CountDistribution, CountLoss, Counts
from .wording import Wording

# The range of theta. The upper end is in units of the mean, where the counts are as Poisson's.
LEAST_THETA, MOST_THETA = 1e-4, 1e6
# Fitted means are shared between the two nearest of these, which moves theta by about 1e-6.
LOG_MEANS = np.arange(-30, 40, 1 / 256)


@dataclass(frozen=True)
class NegativeBinomialLoss(CountLoss):
    shape: tuple[float]  # theta
    canonical = False

    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        return (y + shape[0]) * np.log1p(
            np.exp(np.minimum(eta, LARGEST_LOG)) / shape[0]
        ) - y * np.minimum(eta, LARGEST_LOG)

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        mean = np.exp(np.minimum(eta, LARGEST_LOG))
        return (y - mean) / (1 + mean / shape[0])

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        mean = np.exp(np.minimum(eta, LARGEST_LOG))
        return (1 + y / shape[0]) / (1 + mean / shape[0]) * (mean / (1 + mean / shape[0]))

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        # The loss is a binomial's with y + theta trials, of which the dual expects so many.
        expected, trials = y - score, y + shape[0]
        rest = (trials - expected) * np.log1p(-np.minimum(expected / trials, 1 - 1e-16))
        found = entropy(expected) - expected * np.log1p(y / shape[0]) + rest
        return np.where(expected < trials, found, np.inf)


class _WholeCounts(Counts):
    takes_rates, allowed = False, "a whole count, 0 or more"

    def impossible(self, y: Array) -> Array:
        return np.asarray((y < 0) | (np.abs(y - y.round()) > 1e-6))


class NegativeBinomial(CountDistribution):
    """Theta accounts for the spread, so there is no further factor on the variance."""

    has_shape = True
    saved: ClassVar[Fields] = {"theta": Number(LEAST_THETA / 2, finite=True)}
    theta: float

    def __init__(self, theta: float) -> None:
        self.loss, self.theta = NegativeBinomialLoss((theta,)), theta

    def load(self, saved: Saved) -> Self:
        return type(self)(**saved)

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean + mean**2 / self.theta)

    def saturated(self, y: Array, weights: Array) -> float:
        from scipy.special import betaln, xlogy

        theta = self.theta
        ways = -betaln(y + 1, theta) - np.log(y + theta)
        return float(weights @ (ways + xlogy(y, y / (y + theta)) - theta * np.log1p(y / theta)))

    def shape_evidence(self, y: Array, eta: Array, counts: Array) -> ShapeEvidence:
        distinct, codes = np.unique(y, return_inverse=True)
        place = np.interp(eta, LOG_MEANS[:-1], np.arange(len(LOG_MEANS) - 1))
        left, size = place.astype(np.int64), len(LOG_MEANS)
        by_mean = [
            np.bincount(left, each * (1 - place % 1), size)
            + np.bincount(left + 1, each * (place % 1), size)
            for each in (counts, counts * y)
        ]
        return _Histograms(distinct, np.bincount(codes, counts), np.array(by_mean))


@dataclass(frozen=True, eq=False)
class _Histograms(ShapeEvidence):
    distinct: Array  # the responses, and how often each occurs
    tallies: Array
    by_mean: Array  # at each of `LOG_MEANS`, the number of rows and their total response

    def __add__(self, other: Self) -> Self:
        distinct, codes = np.unique(np.r_[self.distinct, other.distinct], return_inverse=True)
        tallies = np.bincount(codes, np.r_[self.tallies, other.tallies])
        return type(self)(distinct, tallies, self.by_mean + other.by_mean)

    @cached_property
    def _filled(self) -> Array:
        return np.asarray(np.vstack([np.exp(LOG_MEANS), self.by_mean])[:, self.by_mean[0] > 0])

    def best(self, edf: float) -> Distribution:
        """Cox and Reid's adjusted likelihood. The plain one takes fitted noise for small spread."""
        from scipy.optimize import minimize_scalar
        from scipy.special import betaln

        (mean, counts, totals), distinct = self._filled, self.distinct
        weights = counts * (mean > 0.01 * (counts @ mean) / counts.sum())  # that share the edf

        def surprise(log_theta: float) -> float:
            theta = math.exp(log_theta)
            damping = np.log1p(mean / theta)
            choices = betaln(distinct + 1, theta) + np.log(distinct + theta) + distinct * log_theta
            adjustment = edf / 2 * (weights @ damping) / weights.sum()
            return float(self.tallies @ choices + (totals + theta * counts) @ damping - adjustment)

        bounds = math.log(LEAST_THETA), math.log(MOST_THETA * max(totals.sum() / counts.sum(), 1))
        found = minimize_scalar(surprise, bounds=bounds, options={"xatol": 1e-7}).x
        # Near Poisson's the likelihood is flat but for rounding, which must not pick the answer.
        flat = surprise(bounds[1]) < surprise(found) + 1e-6 * math.sqrt(counts.sum())
        return NegativeBinomial(math.exp(bounds[1] if flat else found))

    def change(self, old: Distribution, new: Distribution) -> float:
        mean, counts, _ = self._filled
        before, after = (mean**2 / each.variance(mean) for each in (old, new))
        return float(counts @ np.abs(after - before) / (counts @ before))


class _Wording(Wording):
    def describe(self, fitted: Distribution, classes: list[Level] | None) -> str:
        return f"{self.title}, theta {fitted.theta:.4g}"


NEGATIVE_BINOMIAL = Family(
    "negbin",
    _WholeCounts(),
    NegativeBinomial(1.0),
    _Wording(
        "negative binomial, log link",
        ratio_label="rate_ratio",
        nuisance="theta",
        convention="theta allows for the edf (Cox and Reid), so it is below that of R's glm.nb.",
    ),
)
