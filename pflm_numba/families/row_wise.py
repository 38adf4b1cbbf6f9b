"""What families share whose rows are independent, each with a mean and a variance."""

from abc import abstractmethod

import numpy as np

from ..arrays import Array
from .interface import Family

# Held-out rows far from the training data must give a large error, not an overflow.
LARGEST_LOG = 300


class RowWiseFamily(Family):
    """A generalised linear model: it needs a link, its inverse, a variance and a row's deviance."""

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def row_deviance(self, y: Array, eta: Array) -> Array: ...

    def deviance(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(np.vecdot(self.row_deviance(y, eta), weights))

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        return self.deviance(y, eta, test)

    def rows_to_score(self, test: Array) -> Array:
        return np.flatnonzero(test)

    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        """For the canonical link, as are `curvature` and `null_intercept`."""
        return np.asarray((y - self.mean(eta)) * weights)

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(self.variance(self.mean(eta)) * weights)

    def start(self, y: Array, weights: Array) -> Array:
        return self.near(y, float(weights @ y))

    def near(self, y: Array, mean: float) -> Array:
        return self.link((y + mean) / 2)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> float:
        target = float(self.link(weights @ y))
        low, high = target - offset.max(), target - offset.min()
        guess = min(max(target - weights @ offset, low), high)
        # Newton's method on the link of the fitted mean, with bisection where it overshoots.
        for _ in range(100):
            means = self.mean(guess + offset)
            with np.errstate(all="ignore"):
                excess = self.link(weights @ means) - target
                slope = weights @ self.variance(means) / self.variance(weights @ means)
                proposal = guess - excess / slope
            if abs(excess) < 1e-12 or high - low < 1e-12:
                break
            low, high = (low, guess) if excess > 0 else (guess, high)
            guess = proposal if low < proposal < high else (low + high) / 2
        return float(guess)


class LogLinkFamily(RowWiseFamily):
    """One whose mean is the exponential of the linear predictor."""

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean))

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(np.minimum(eta, LARGEST_LOG)))
