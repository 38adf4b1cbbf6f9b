"""The thresholds of a cumulative logit that fit best, given the linear predictor.

A row of class c lies between thresholds c and c + 1, of which the first and last are infinite.
With `above` and `below` its chances of lying outside them, its own chance is

    (1 - above) (1 - below) (1 - exp(-gap)),

where the gap is the distance between the two. So the Hessian in the thresholds is tridiagonal.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from ..common.arrays import Array
from .jit import allocating_step, loop, step
from .row_loss import LEAST_CURVATURE

# Odds are held within exp(300) of the middle, so that their products stay finite.
WIDEST = 300.0
MOST_STEPS = 200
SETTLED = 1e-7  # A step of this size leaves about its square.


@step
def _push(thresholds: Array, c: int) -> float:
    """How hard a row of an inner class drives its two thresholds apart."""
    return 1 / math.expm1(min(thresholds[c + 1] - thresholds[c], WIDEST))


@step
def _link(totals: Array, thresholds: Array, c: int) -> float:
    """Minus the Hessian's entry between them."""
    return float(totals[c] * _push(thresholds, c) * (1 + _push(thresholds, c)))


@step
def _derivatives(
    codes: Array, odds: Array, weights: Array, totals: Array, thresholds: Array, out: Array
) -> None:
    """Write minus the gradient, the Hessian's diagonal, and minus the entries beside that."""
    scores, diagonal, links, scales = out[0], out[1], out[2], out[3]
    for k in range(len(thresholds)):
        scores[k], diagonal[k], links[k] = 0.0, 1e-14, 0.0
        scales[k] = math.exp(min(max(thresholds[k], -1.1 * WIDEST), 1.1 * WIDEST))
    for i in range(len(codes)):
        c = codes[i]
        lower, upper = 1 / (scales[c] + odds[i]), 1 / (scales[c + 1] + odds[i])
        below, above = weights[i] * scales[c] * lower, weights[i] * odds[i] * upper
        scores[c] -= below
        scores[c + 1] += above
        diagonal[c] += below * odds[i] * lower
        diagonal[c + 1] += above * scales[c + 1] * upper
    for c in range(1, len(totals) - 1):
        push, links[c] = _push(thresholds, c), _link(totals, thresholds, c)
        scores[c] -= totals[c] * push
        scores[c + 1] += totals[c] * push
        diagonal[c] += links[c]
        diagonal[c + 1] += links[c]


@step
def _newton_step(derivatives: Array, move: Array) -> None:
    """By Thomas's algorithm, for the finite thresholds."""
    scores, diagonal, links, last = derivatives[0], derivatives[1], derivatives[2], len(move) - 2
    for k in range(2, last + 1):
        share = links[k - 1] / diagonal[k - 1]
        diagonal[k] = max(diagonal[k] - share * links[k - 1], 1e-14 * diagonal[k])
        scores[k] += share * scores[k - 1]
    for k in range(last, 0, -1):
        move[k] = (scores[k] + links[k] * move[k + 1]) / diagonal[k]


@allocating_step
def _improve(
    codes: Array, eta: Array, weights: Array, totals: Array, thresholds: Array, outside: Array
) -> float:
    """Newton's method, for an `eta` that is near zero on average. Gives the loss."""
    odds, count = np.empty(len(eta)), len(thresholds)
    for i in range(len(eta)):
        odds[i] = math.exp(min(max(eta[i], -WIDEST), WIDEST))
    derivatives, move, reach = np.zeros((4, count)), np.zeros(count), 2.0
    length = longest = 0.0
    for _ in range(MOST_STEPS):
        _derivatives(codes, odds, weights, totals, thresholds, derivatives)
        slope = 0.0
        for k in range(1, count - 1):
            slope += derivatives[0, k] * move[k]
        # Within one unit the curvature changes too little for a Newton step to fail.
        if slope < 0 and length * longest > 1:
            length /= 2
            reach, taken = length * longest, -length
        else:
            _newton_step(derivatives, move)
            longest, length, reach = 0.0, 1.0, 2 * reach
            for k in range(1, count - 1):
                longest = max(longest, abs(move[k]))
                gap = thresholds[k + 1] - thresholds[k]
                if length * (move[k] - move[k + 1]) > gap / 2:
                    length = gap / 2 / (move[k] - move[k + 1])
            length = taken = min(length, reach / longest)
        for k in range(1, count - 1):
            thresholds[k] += taken * move[k]
        if longest < SETTLED and length == 1:
            break
    loss = 0.0
    for i in range(len(eta)):
        factor = 1.0
        for side in range(2):
            beyond = (thresholds[codes[i] + side] - eta[i]) * (1 - 2 * side)
            small = math.exp(-abs(beyond))
            outside[side, i] = (1.0 if beyond > 0 else small) / (1 + small)
            loss, factor = loss + weights[i] * max(beyond, 0.0), factor * (1 + small)
        loss += weights[i] * math.log(factor)
    for c in range(1, len(totals) - 1):
        loss -= totals[c] * math.log(-math.expm1(thresholds[c] - thresholds[c + 1]))
    return loss


@loop
def fit_thresholds(
    codes: Array, eta: Array, weights: Array, totals: Array, thresholds: Array, outside: Array
) -> float:
    """Write the `thresholds`, and `below` and `above` to `outside`. Gives the loss.

    `totals` are the classes' weights, of which none is zero. The thresholds are about the mean of
    `eta`, which could be large enough to round their gaps away.
    """
    total = mean = variance = 0.0
    for i in range(len(eta)):
        total, mean = total + weights[i], mean + weights[i] * eta[i]
    centred, mean = np.empty(len(eta)), mean / total
    for i in range(len(eta)):
        centred[i] = eta[i] - mean
        variance += weights[i] / total * min(abs(centred[i]), 100.0) ** 2
    # The start is the null model's, widened as `eta` widens a logistic variable.
    widening, lower, upper = math.sqrt(1 + variance * 3 / math.pi**2), 0.0, 0.0
    for k in range(len(totals) - 1, 0, -1):
        thresholds[k] = upper = upper + totals[k]
    for k in range(1, len(totals)):
        lower += totals[k - 1]
        thresholds[k] = widening * math.log(lower / thresholds[k])
    thresholds[0], thresholds[len(totals)] = -math.inf, math.inf
    return _improve(codes, centred, weights, totals, thresholds, outside)


@step
def _whiten(products: Array, totals: Array, thresholds: Array) -> None:
    """From the rows' products with the inner thresholds, to pulls, by their Hessian's factor."""
    pivot = 1.0
    for k in range(len(totals) - 2):
        own, diagonal = products[k], 0.0
        for i in range(len(own)):
            diagonal += own[i]
        link = _link(totals, thresholds, k + 1)
        share = link / pivot if k else 0.0
        diagonal += link + (_link(totals, thresholds, k + 2) if k < len(totals) - 3 else 0.0)
        pivot = math.sqrt(max(diagonal - share**2, 1e-14 * diagonal))
        for i in range(len(own)):
            own[i] = (own[i] + share * products[max(k - 1, 0), i]) / pivot


def profiled_rows(
    count: int, shape: Any, y: Any, eta: Any, weights: Any, scores: Any, curvatures: Any, pulls: Any
) -> float:
    """The loop of a `CompiledLoss`, whose shape is the number of classes.

    The solver's intercept stands for the first threshold, so only the others have pulls.
    """
    classes, codes = int(shape[0]), np.zeros(count, np.int64)
    totals, ranks, seen = np.zeros(classes), np.zeros(classes, np.int64), 0
    for i in range(count):
        totals[int(y[i])] += weights[i]
    for c in range(classes):  # Those without weight are left out.
        if totals[c] > 0:
            totals[seen], ranks[c], seen = totals[c], seen, seen + 1
    for i in range(count):
        codes[i] = ranks[int(y[i])]
    totals, thresholds, outside = totals[:seen], np.zeros(seen + 1), np.zeros((2, count))
    given = codes, carray(eta, count), carray(weights, count), totals
    loss = fit_thresholds(*given, thresholds, outside)
    products = carray(pulls, (classes - 2, count))
    for i in range(count):
        scores[i], curvatures[i] = weights[i] * (outside[0, i] - outside[1, i]), 0.0
        for k in range(classes - 2):
            products[k, i] = 0.0
        for side in range(2):
            k, beyond = codes[i] + side, outside[side, i]
            own = weights[i] * (beyond * (1 - beyond) + LEAST_CURVATURE)
            curvatures[i] += own
            if 1 < k < seen:
                products[k - 2, i] = own
    _whiten(products, totals, thresholds)
    return loss
