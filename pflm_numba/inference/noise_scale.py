"""How the noise of a Gaussian model varies with the prediction.

The leave-one-out residuals are standardised by their leverages. A score test, with the sandwich
variance, asks whether their absolute values follow a linear spline of the prediction (Glejser,
1969). If so, the log of the noise's scale is that spline, fitted as a gamma regression (Harvey,
1976).
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .deletion import Deletion
from .regression import Regression
from .sandwich import self_normalised_test

SIGNIFICANCE = 0.005  # Under even noise, intervals should hardly ever depart from the classical.
ROWS_EACH, MOST_PIECES = 100, 4  # of the spline. So many rows give a piece's scale to about 10%.
SHORTEST_PIECE = 0.05  # of the predictions' range, so that no piece lies within one level's rows
MOST_LEVERAGE = 1 - 1e-6  # Beyond it, a residual is mostly the solver's error.
# Of the mean absolute residual, added to each. A region without noise then has a finite log scale.
FLOOR = 0.01
TOLERANCE, MOST_STEPS = 1e-6, 100


class NoiseScale(NamedTuple):
    """The noise's standard deviation over its root mean square. It is constant beyond the knots."""

    knots: Array
    logs: Array

    def at(self, eta: Array) -> Array:
        return np.exp(np.interp(eta, self.knots, self.logs))


def noise_scale(regression: Regression, eta: Array) -> NoiseScale | None:
    """None unless the rows, whose fitted values are `eta`, show clearly that noise is uneven."""
    rows = regression.data.in_memory
    assert rows
    copies = regression.copies * np.ones(len(eta))
    leverage = Deletion.of(regression, copies).leverage
    if not len(kept := np.flatnonzero(leverage < MOST_LEVERAGE)):
        return None
    residuals, weights, counts = (rows.y - eta)[kept], rows.weights[kept], copies[kept]
    predicted = _without_own_noise(eta[kept], residuals, leverage[kept], weights)
    precisions = weights / counts if regression.has_model_variances else 1.0
    residuals *= np.sqrt(precisions / (1 - leverage[kept]))
    if not np.ptp(residuals) or np.ptp(predicted) < 1e-6 * np.ptp(rows.y):
        return None
    knots = _knots(predicted, counts)
    splines = np.array([np.interp(predicted, knots, unit) for unit in np.eye(len(knots))])
    # About their median, the test holds for skewed noise too (Brown and Forsythe, 1974).
    spreads = np.abs(residuals - np.median(residuals))
    scores = _centred(splines[1:], counts) * _centred(spreads, counts) * counts
    groups = None if rows.groups is None else rows.groups[kept]
    if not self_normalised_test(scores.sum(axis=1), scores, groups, counts)[1] < SIGNIFICANCE:
        return None
    logs = _gamma_regression(splines, np.abs(residuals), counts)
    # The standardised residuals then have the variance that the classical interval takes.
    squares = weights / precisions * residuals**2
    ratio = np.average(np.exp(-2 * logs @ splines), weights=squares)
    return NoiseScale(knots, logs + np.log(ratio) / 2)


def _centred(values: Array, weights: Array) -> Array:
    return np.asarray(values - np.average(values, axis=-1, weights=weights, keepdims=True))


def _without_own_noise(fitted: Array, residuals: Array, leverage: Array, weights: Array) -> Array:
    """The fitted values, moved towards the leave-one-out ones until the residuals are orthogonal.

    Those of a flexible fit follow their own noise, and leave-one-out means of a level oppose it.
    Either would pass for a change of scale.
    """
    own = residuals * leverage / (1 - leverage)
    excess, removable = (weights * residuals) @ np.transpose([_centred(fitted, weights), own])
    return np.asarray(fitted - own * np.clip(excess / (removable or np.inf), 0, 1))


def _knots(predicted: Array, counts: Array) -> Array:
    pieces = int(np.clip(counts.sum() // ROWS_EACH, 1, MOST_PIECES))
    levels, least = np.linspace(0, 1, pieces + 1), SHORTEST_PIECE * np.ptp(predicted)
    knots = np.quantile(predicted, levels, weights=counts, method="inverted_cdf")
    is_apart = (np.diff(knots[:-1]) > least) & (knots[-1] - knots[1:-1] > least)
    return np.asarray(knots[np.r_[True, is_apart, True]])


def _gamma_regression(columns: Array, values: Array, counts: Array) -> Array:
    """By Fisher scoring, whose working weights are constant under the log link."""
    values = values + FLOOR * (mean := np.average(values, weights=counts))
    solver = np.linalg.pinv(columns * counts @ columns.T) @ (columns * counts)
    coef = np.full(len(columns), np.log(mean))
    for _ in range(MOST_STEPS):
        step = solver @ (values / np.exp(coef @ columns) - 1)
        coef += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < TOLERANCE:
            break
    return coef
