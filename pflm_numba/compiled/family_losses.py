"""The compiled loss of each family that is not fitted by least squares."""

import math
from typing import NamedTuple

from ..arrays import Array
from .jit import step
from .loss import define_row_loss

ROUNDING = 1e-12  # how far a mean may lie outside its range


@step
def _entropy(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


class BinomialLoss(NamedTuple):
    y: Array


def _binomial(y: float, eta: float) -> tuple[float, float, float]:
    odds = math.exp(-abs(eta))
    mean = (1.0 if eta > 0 else odds) / (1 + odds)
    return max(eta, 0.0) + math.log(1 + odds) - y * eta, y - mean, mean * (1 - mean)


def _binomial_conjugate(y: float, residual: float) -> float:
    mean = y - residual
    return (
        math.inf if mean < -ROUNDING or mean > 1 + ROUNDING else _entropy(mean) + _entropy(1 - mean)
    )


define_row_loss(BinomialLoss, _binomial, _binomial_conjugate)


class PoissonLoss(NamedTuple):
    y: Array


def _poisson(y: float, eta: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    return mean - y * eta, y - mean, mean


def _poisson_conjugate(y: float, residual: float) -> float:
    mean = y - residual
    return math.inf if mean < -ROUNDING else _entropy(mean) - mean


define_row_loss(PoissonLoss, _poisson, _poisson_conjugate)
