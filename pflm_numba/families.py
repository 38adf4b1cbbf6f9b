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


def _expit(eta: Any) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -eta)))


def _exp(eta: Any) -> Array:
    # Held-out rows far from the training data must give a large error, not an overflow.
    return np.asarray(np.exp(np.minimum(eta, 300)))


def _poisson_deviance(y: Array, eta: Array) -> Array:
    return np.asarray(2 * (y * (np.log(np.maximum(y, 1e-300)) - eta) - y + _exp(eta)))


FAMILIES = {
    "gaussian": Family(None, np.asarray, np.asarray, np.ones_like, lambda y, eta: (y - eta) ** 2),
    "binomial": Family(
        deviance.BINOMIAL,
        lambda mean: np.log(mean / (1 - mean)),
        _expit,
        lambda mean: mean * (1 - mean),
        lambda y, eta: 2 * np.logaddexp(0, (1 - 2 * y) * eta),
    ),
    "poisson": Family(deviance.POISSON, np.log, _exp, np.asarray, _poisson_deviance),
}
