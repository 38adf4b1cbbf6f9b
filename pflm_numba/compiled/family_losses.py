"""The compiled losses that are sums over rows, each with one linear predictor."""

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


class GammaLoss(NamedTuple):
    y: Array


def _gamma(y: float, eta: float) -> tuple[float, float, float]:
    ratio = y * math.exp(-eta)
    return ratio + eta, ratio - 1, ratio


def _gamma_conjugate(y: float, residual: float) -> float:
    ratio = 1 + residual
    return math.inf if ratio < -ROUNDING else _entropy(ratio) - ratio * (1 + math.log(y))


define_row_loss(GammaLoss, _gamma, _gamma_conjugate)


class NegativeBinomialLoss(NamedTuple):
    y: Array
    theta: float


def _negative_binomial(y: float, eta: float, theta: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    damping = theta / (theta + mean)
    loss = (y + theta) * math.log1p(mean / theta) - y * eta
    return loss, (y - mean) * damping, (1 + y / theta) * mean * damping * damping


def _negative_binomial_conjugate(y: float, residual: float, theta: float) -> float:
    # The loss is a binomial's with y + theta trials, of which the dual expects so many.
    expected, trials = y - residual, y + theta
    if expected < -ROUNDING or expected >= trials:
        return math.inf
    rest = (trials - expected) * math.log1p(-expected / trials)
    return _entropy(expected) - expected * math.log1p(y / theta) + rest


define_row_loss(NegativeBinomialLoss, _negative_binomial, _negative_binomial_conjugate)
