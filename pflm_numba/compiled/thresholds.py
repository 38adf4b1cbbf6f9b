"""The maximum-likelihood thresholds of the proportional-odds model, given the linear predictor.

A row of class c lies between thresholds c and c + 1, of which the first and last are infinite. With
`below` and `above` its probabilities of a lower and of a higher class, its likelihood is

    (1 - below) (1 - above) (1 - exp(-gap)),

where the gap is the distance between the two thresholds. So the Hessian in the thresholds is
tridiagonal, and a step of Newton's method takes linear time.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from ..common.arrays import Array
from .jit import allocating_subroutine, loop, subroutine
from .row_loss import MIN_CURVATURE

# Centred log odds are clipped to this, so that products of odds stay finite.
MAX_LOG_ODDS = 300.0
MAX_ITERATIONS = 200
STEP_TOLERANCE = 1e-7  # Convergence is quadratic, so this leaves an error of about its square.


@subroutine
def _gap_score(thresholds: Array, c: int) -> float:
    """The derivative of log(1 - exp(-gap)) in the gap of the inner class c."""
    return 1 / math.expm1(min(thresholds[c + 1] - thresholds[c], MAX_LOG_ODDS))


@subroutine
def _gap_curvature(totals: Array, thresholds: Array, c: int) -> float:
    """Minus the Hessian's entry between the two thresholds of class c."""
    return float(totals[c] * _gap_score(thresholds, c) * (1 + _gap_score(thresholds, c)))


@subroutine
def _derivatives(
    codes: Array, odds: Array, weights: Array, totals: Array, thresholds: Array, out: Array
) -> None:
    """Write minus the gradient, the Hessian's diagonal, and minus its off-diagonal."""
    scores, diagonal, off_diagonal, cut_odds = out[0], out[1], out[2], out[3]
    for k in range(len(thresholds)):
        scores[k], diagonal[k], off_diagonal[k] = 0.0, 1e-14, 0.0
        cut_odds[k] = math.exp(min(max(thresholds[k], -1.1 * MAX_LOG_ODDS), 1.1 * MAX_LOG_ODDS))
    for i in range(len(codes)):
        c = codes[i]
        lower, upper = 1 / (cut_odds[c] + odds[i]), 1 / (cut_odds[c + 1] + odds[i])
        below, above = weights[i] * cut_odds[c] * lower, weights[i] * odds[i] * upper
        scores[c] -= below
        scores[c + 1] += above
        diagonal[c] += below * odds[i] * lower
        diagonal[c + 1] += above * cut_odds[c + 1] * upper
    for c in range(1, len(totals) - 1):
        gap_score = _gap_score(thresholds, c)
        off_diagonal[c] = _gap_curvature(totals, thresholds, c)
        scores[c] -= totals[c] * gap_score
        scores[c + 1] += totals[c] * gap_score
        diagonal[c] += off_diagonal[c]
        diagonal[c + 1] += off_diagonal[c]


@subroutine
def _solve_tridiagonal(derivatives: Array, direction: Array) -> None:
    """The Newton direction of the finite thresholds, by the Thomas algorithm."""
    scores = derivatives[0]
    diagonal = derivatives[1]
    off_diagonal = derivatives[2]
    last = len(direction) - 2
    for k in range(2, last + 1):
        multiplier = off_diagonal[k - 1] / diagonal[k - 1]
        diagonal[k] = max(diagonal[k] - multiplier * off_diagonal[k - 1], 1e-14 * diagonal[k])
        scores[k] += multiplier * scores[k - 1]
    for k in range(last, 0, -1):
        direction[k] = (scores[k] + off_diagonal[k] * direction[k + 1]) / diagonal[k]


@allocating_subroutine
def _newton(
    codes: Array, eta: Array, weights: Array, totals: Array, thresholds: Array, tails: Array
) -> float:
    """Newton's method with a trust radius, for a centred `eta`. Returns the loss.

    A step at most halves any gap, so the thresholds stay in order.
    """
    odds, count = np.empty(len(eta)), len(thresholds)
    for i in range(len(eta)):
        odds[i] = math.exp(min(max(eta[i], -MAX_LOG_ODDS), MAX_LOG_ODDS))
    derivatives, direction, radius = np.zeros((4, count)), np.zeros(count), 2.0
    length = max_norm = 0.0
    for _ in range(MAX_ITERATIONS):
        _derivatives(codes, odds, weights, totals, thresholds, derivatives)
        slope = 0.0
        for k in range(1, count - 1):
            slope += derivatives[0, k] * direction[k]
        # Backtrack after an overshoot, unless the step was within one unit, over which the
        # curvature changes too little for it to fail.
        if slope < 0 and length * max_norm > 1:
            length /= 2
            radius, taken = length * max_norm, -length
        else:
            _solve_tridiagonal(derivatives, direction)
            max_norm, length, radius = 0.0, 1.0, 2 * radius
            for k in range(1, count - 1):
                max_norm = max(max_norm, abs(direction[k]))
                gap = thresholds[k + 1] - thresholds[k]
                if length * (direction[k] - direction[k + 1]) > gap / 2:
                    length = gap / 2 / (direction[k] - direction[k + 1])
            length = taken = min(length, radius / max_norm)
        for k in range(1, count - 1):
            thresholds[k] += taken * direction[k]
        if max_norm < STEP_TOLERANCE and length == 1:
            break
    loss = 0.0
    for i in range(len(eta)):
        factor = 1.0
        for side in range(2):
            log_odds = (thresholds[codes[i] + side] - eta[i]) * (1 - 2 * side)
            ratio = math.exp(-abs(log_odds))
            tails[side, i] = (1.0 if log_odds > 0 else ratio) / (1 + ratio)
            loss, factor = loss + weights[i] * max(log_odds, 0.0), factor * (1 + ratio)
        loss += weights[i] * math.log(factor)
    for c in range(1, len(totals) - 1):
        loss -= totals[c] * math.log(-math.expm1(thresholds[c] - thresholds[c + 1]))
    return loss


@loop
def fit_thresholds(
    codes: Array, eta: Array, weights: Array, totals: Array, thresholds: Array, tails: Array
) -> float:
    """Write the `thresholds`, and `below` and `above` to `tails`. Returns the loss.

    `totals` are the classes' weights, of which none is zero. The thresholds are relative to the
    mean of `eta`, which could be large enough to round their gaps away.
    """
    total = mean = variance = 0.0
    for i in range(len(eta)):
        total, mean = total + weights[i], mean + weights[i] * eta[i]
    centred, mean = np.empty(len(eta)), mean / total
    for i in range(len(eta)):
        centred[i] = eta[i] - mean
        variance += weights[i] / total * min(abs(centred[i]), 100.0) ** 2
    # Start from the null model's thresholds, scaled by the variance that `eta` adds to a logistic.
    inflation, lower, upper = math.sqrt(1 + variance * 3 / math.pi**2), 0.0, 0.0
    for k in range(len(totals) - 1, 0, -1):
        thresholds[k] = upper = upper + totals[k]
    for k in range(1, len(totals)):
        lower += totals[k - 1]
        thresholds[k] = inflation * math.log(lower / thresholds[k])
    thresholds[0], thresholds[len(totals)] = -math.inf, math.inf
    return _newton(codes, centred, weights, totals, thresholds, tails)


@subroutine
def _forward_solve(products: Array, totals: Array, thresholds: Array) -> None:
    """Replace the cross-Hessian B of inner thresholds and rows by L^-1 B.

    L is the bidiagonal Cholesky factor of those thresholds' Hessian.
    """
    pivot = 1.0
    for k in range(len(totals) - 2):
        row, diagonal = products[k], 0.0
        for i in range(len(row)):
            diagonal += row[i]
        gap_curvature = _gap_curvature(totals, thresholds, k + 1)
        subdiagonal = gap_curvature / pivot if k else 0.0
        diagonal += gap_curvature + (
            _gap_curvature(totals, thresholds, k + 2) if k < len(totals) - 3 else 0.0
        )
        pivot = math.sqrt(max(diagonal - subdiagonal**2, 1e-14 * diagonal))
        for i in range(len(row)):
            row[i] = (row[i] + subdiagonal * products[max(k - 1, 0), i]) / pivot


def ordinal_row_loop(
    count: int,
    shape: Any,
    y: Any,
    eta: Any,
    weights: Any,
    scores: Any,
    curvatures: Any,
    coupling: Any,
) -> float:
    """The row loop of the ordinal `CompiledLoss`, whose shape is the number of classes.

    The thresholds are profiled out, so the Hessian in eta is a Schur complement. The solver's
    intercept replaces the first threshold, so only the others have a row in `coupling`.
    """
    classes, codes = int(shape[0]), np.zeros(count, np.int64)
    totals, ranks, seen = np.zeros(classes), np.zeros(classes, np.int64), 0
    for i in range(count):
        totals[int(y[i])] += weights[i]
    for c in range(classes):  # Drop classes of zero weight.
        if totals[c] > 0:
            totals[seen], ranks[c], seen = totals[c], seen, seen + 1
    for i in range(count):
        codes[i] = ranks[int(y[i])]
    totals, thresholds, tails = totals[:seen], np.zeros(seen + 1), np.zeros((2, count))
    arguments = codes, carray(eta, count), carray(weights, count), totals
    loss = fit_thresholds(*arguments, thresholds, tails)
    products = carray(coupling, (classes - 2, count))
    for i in range(count):
        scores[i], curvatures[i] = weights[i] * (tails[0, i] - tails[1, i]), 0.0
        for k in range(classes - 2):
            products[k, i] = 0.0
        for side in range(2):
            k, tail = codes[i] + side, tails[side, i]
            weight = weights[i] * (tail * (1 - tail) + MIN_CURVATURE)
            curvatures[i] += weight
            if 1 < k < seen:
                products[k - 2, i] = weight
    _forward_solve(products, totals, thresholds)
    return loss
