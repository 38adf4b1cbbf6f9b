"""Block coordinate descent for a lasso whose scalars each have a group of coefficients.

It minimises `energy - 2 target'g + g'gram g + 2 sum(threshold * |g_j|)`. Each group is turned so
that its own block of `gram` is diagonal, which makes its update exact.
"""

import math
from typing import NamedTuple

from ..common.arrays import Array
from .jit import loop, step
from .lasso import ROUNDING
from .primitives import add_scaled


class GroupLasso(NamedTuple):
    gram: Array
    curvature: Array  # (group, member): its diagonal; zeros for a group that cannot enter
    threshold: Array
    target: Array  # (group, member), as are the next two
    coef: Array
    score: Array  # target - gram coef
    energy: float


@step
def _norm(values: Array) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k] * values[k]
    return math.sqrt(total)


@step
def _best_norm(aim: Array, curvature: Array, threshold: float) -> float:
    """The norm r of a group's optimum, `aim * r / (curvature * r + threshold)`."""
    norm = 0.0
    for _ in range(50):  # Newton's method, on a function that is nearly straight
        squares = slope = 0.0
        for k in range(len(aim)):
            divisor = curvature[k] * norm + threshold
            squares += (aim[k] / divisor) ** 2
            slope += (aim[k] / divisor) ** 2 * curvature[k] / divisor
        change = (math.sqrt(squares) - 1) * squares / slope
        if not change > 1e-14 * norm:
            break
        norm += change
    return norm


@step
def _update(lasso: GroupLasso, j: int, aim: Array, scores: Array) -> None:
    coef, curvature, threshold = lasso.coef[j], lasso.curvature[j], lasso.threshold[j]
    for k in range(len(aim)):
        aim[k] = lasso.score[j, k] + curvature[k] * coef[k] if curvature[k] > 0 else 0.0
    norm = 1.0
    if threshold > 0:
        norm = _best_norm(aim, curvature, threshold) if _norm(aim) > threshold else 0.0
    for k in range(len(aim)):
        new = aim[k] * norm / (curvature[k] * norm + threshold) if aim[k] * norm != 0 else 0.0
        if new != coef[k]:
            add_scaled(scores, coef[k] - new, lasso.gram[j * len(aim) + k], len(scores))
            coef[k] = new


@step
def _duality_gap(lasso: GroupLasso) -> float:
    """The gap at the residual, scaled down until it is dual feasible."""
    loss, penalty, alignment, shrink = lasso.energy, 0.0, 0.0, 1.0
    for j in range(len(lasso.coef)):
        score = scale = 0.0
        for k in range(lasso.coef.shape[1]):
            loss -= lasso.coef[j, k] * (lasso.target[j, k] + lasso.score[j, k])
            alignment += lasso.coef[j, k] * lasso.score[j, k]
            score += lasso.score[j, k] ** 2 if lasso.curvature[j, k] > 0 else 0.0
            scale += lasso.curvature[j, k]
        if _norm(lasso.coef[j]) > 0:
            penalty += _norm(lasso.coef[j]) * lasso.threshold[j]
        # A zero threshold asks for a zero gradient, which holds only to rounding.
        excess = math.sqrt(score) - 100 * ROUNDING * math.sqrt(scale * abs(lasso.energy))
        if excess * shrink > lasso.threshold[j]:
            shrink = lasso.threshold[j] / excess
    return max((1 - shrink) ** 2 * max(loss, 0.0) + 2 * (penalty - shrink * alignment), 0.0)


@loop
def sweep_groups(
    lasso: GroupLasso, scores: Array, spare: Array, tolerance: float, most: int
) -> float:
    """Update all groups up to `most` times, until the gap is within tolerance. Returns the gap.

    `scores` is a flat view of `lasso.score`, and `spare` has room for one group.
    """
    gap = math.inf
    for _ in range(most):
        for j in range(len(lasso.coef)):
            _update(lasso, j, spare, scores)
        gap = _duality_gap(lasso)
        if gap <= tolerance:
            break
    return gap
