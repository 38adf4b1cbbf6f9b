"""Response distributions, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .compiled import deviance


@dataclass(frozen=True)
class Family:
    code: int | None  # in the compiled loops; None where least squares applies
    link: Callable[[Any], Array]
    mean: Callable[[Any], Array]
    variance: Callable[[Array], Array]
    deviance: Callable[[Array, Array], Array]  # of each row, from y and the linear predictor
    made_up_trials: float = 0.0  # that go with each half an event in Firth's correction

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> float:
        """The intercept that fits best with the offset alone. The weights sum to 1."""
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


def _expit(eta: Any) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -eta)))


def _exp(eta: Any) -> Array:
    # Held-out rows far from the training data must give a large error, not an overflow.
    return np.asarray(np.exp(np.minimum(eta, 300)))


def _binomial_deviance(y: Array, eta: Array) -> Array:
    """For y between 0 and 1, as Firth's correction makes it, this is off by a constant."""
    return np.asarray(2 * (np.log1p(np.exp(-np.abs(eta))) + eta * ((eta > 0) - y)))


def _poisson_deviance(y: Array, eta: Array) -> Array:
    return np.asarray(2 * (y * (np.log(np.maximum(y, 1e-300)) - eta) - y + _exp(eta)))


FAMILIES = {
    "gaussian": Family(None, np.asarray, np.asarray, np.ones_like, lambda y, eta: (y - eta) ** 2),
    "binomial": Family(
        deviance.BINOMIAL,
        lambda mean: np.log(mean / (1 - mean)),
        _expit,
        lambda mean: mean * (1 - mean),
        _binomial_deviance,
        made_up_trials=1.0,
    ),
    "poisson": Family(deviance.POISSON, np.log, _exp, np.asarray, _poisson_deviance),
}
