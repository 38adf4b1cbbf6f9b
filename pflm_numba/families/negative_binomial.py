"""A count whose variance is mean + mean**2 / theta, with the log link."""

import math
from typing import ClassVar, Self

import numpy as np

from ..arrays import Array
from ..compiled.family_losses import NegativeBinomialLoss
from ..fields import Fields, Number
from ..frames.columns import Level
from .interface import Family
from .poisson import Poisson
from .row_wise import LARGEST_LOG

# The range of theta. The upper end is in units of the mean, where the counts are as Poisson's.
LEAST_THETA, MOST_THETA = 1e-4, 1e6


class NegativeBinomial(Poisson):
    name = "negbin"
    has_shape = needs_rows = True
    takes_rates = False
    allowed = "a whole count, 0 or more"
    saved: ClassVar[Fields] = {"theta": Number(LEAST_THETA / 2, finite=True)}
    theta: float = 1.0

    # Theta accounts for the spread, so there is no further factor on the variance.
    dispersion, dispersion_limits = Family.dispersion, Family.dispersion_limits
    pvalue, beside_row_effects = Family.pvalue, Family.beside_row_effects

    def compiled_loss(self, y: Array) -> NegativeBinomialLoss:  # type: ignore[override]
        return NegativeBinomialLoss(y, self.theta)

    def impossible(self, y: Array) -> Array:
        return np.asarray((y < 0) | (np.abs(y - y.round()) > 1e-6))

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean + mean**2 / self.theta)

    def row_deviance(self, y: Array, eta: Array) -> Array:
        spread = np.log1p(self.mean(eta) / self.theta) - np.log1p(y / self.theta)
        own = y * (np.log(np.maximum(y, 1e-300)) - np.minimum(eta, LARGEST_LOG))
        return np.asarray(2 * (own + (y + self.theta) * spread))

    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.mean(eta)
        return np.asarray((y - mean) / (1 + mean / self.theta) * weights)

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        mean = self.mean(eta)
        return np.asarray(mean / (1 + mean / self.theta) * weights)

    def saturated(self, y: Array, weights: Array) -> float:
        from scipy.special import betaln, xlogy

        theta = self.theta
        ways = -betaln(y + 1, theta) - np.log(y + theta)
        return float(weights @ (ways + xlogy(y, y / (y + theta)) - theta * np.log1p(y / theta)))

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> float:
        from scipy.optimize import brentq

        centre = math.log(weights @ y)
        if offset.min() == offset.max():
            return float(centre - offset[0])
        ends = centre - offset.max() - 1, centre - offset.min() + 1
        return float(brentq(lambda level: self.residual(y, level + offset, weights).sum(), *ends))

    def with_best_shape(self, y: Array, eta: Array, counts: Array, edf: float) -> Self:
        """Cox and Reid's adjusted likelihood. The plain one takes fitted noise for small spread."""
        from scipy.optimize import minimize_scalar
        from scipy.special import betaln

        mean, (distinct, codes) = self.mean(eta), np.unique(y, return_inverse=True)
        tallies = np.bincount(codes, counts)
        weights = counts * (mean > 0.01 * (counts @ mean) / counts.sum())  # that share the edf

        def surprise(log_theta: float) -> float:
            theta = math.exp(log_theta)
            damping = np.log1p(mean / theta)
            choices = betaln(distinct + 1, theta) + np.log(distinct + theta) + distinct * log_theta
            adjustment = edf / 2 * (weights @ damping) / weights.sum()
            return float(tallies @ choices + counts @ ((y + theta) * damping) - adjustment)

        bounds = math.log(LEAST_THETA), math.log(MOST_THETA * max(counts @ y / counts.sum(), 1))
        found = minimize_scalar(surprise, bounds=bounds, options={"xatol": 1e-7}).x
        # Near Poisson's the likelihood is flat but for rounding, which must not pick the answer.
        flat = surprise(bounds[1]) < surprise(found) + 1e-6 * math.sqrt(counts.sum())
        return self.load({"theta": math.exp(bounds[1] if flat else found)})

    def describe(self, classes: list[Level] | None) -> str:
        return f"negative binomial, log link, theta {self.theta:.4g}"
