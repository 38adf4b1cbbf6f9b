"""ISTA and FISTA: a closed-form slope, then a proximal step on the scalars, with backtracking."""

import math

import numpy as np

from ..common.arrays import Array
from .descent import ActiveSet
from .jit import step
from .lasso import Lasso, duality_gap, refresh, soft_threshold
from .primitives import add_scaled, dot


@step
def _bend(lasso: Lasso, move: Array, profiled: bool, absorbed: Array) -> float:
    """The loss's curvature along `move`, with the slope held fixed or following."""
    count, rank = len(move), len(absorbed)
    total = 0.0
    for i in range(rank):
        absorbed[i] = 0.0
    for j in range(count):
        if move[j] != 0:
            total += move[j] * dot(lasso.cov[1 + rank + j, 1 + rank :], move, count)
            if profiled:
                add_scaled(absorbed, move[j], lasso.whitened[j], rank)
    return total - dot(absorbed, absorbed, rank)


def proximal_gradient(
    lasso: Lasso,
    active: ActiveSet,
    accelerate: bool,
    tolerance: float,
    min_iter: int,
    max_iter: int,
    stop: Array,
) -> float:
    """Improve `coef`, whose gradient is fresh, until the gap is within tolerance. Returns it.

    Steps are taken on standardised scalars, so their units do not matter.
    """
    count = len(lasso.coef)
    point, score, last_score = np.zeros(count), np.zeros(count), np.zeros(count)
    move, proposal, absorbed = np.zeros(count), np.zeros(count), np.zeros(len(lasso.absorbed))
    for j in range(count):
        point[j], score[j] = lasso.coef[j], lasso.score[j]
    lipschitz = momentum = 1.0
    gap = duality_gap(lasso)
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0]:
            break
        while True:  # The bound doubles until it holds, or until it overflows.
            bound = 0.0
            for j in range(count):
                if lasso.curvature[j] > 0:
                    weight = lipschitz * lasso.scale[j] ** 2
                    pushed = soft_threshold(weight * point[j] + score[j], lasso.threshold[j])
                    proposal[j] = pushed / weight
                    move[j] = proposal[j] - point[j]
                    bound += weight * move[j] ** 2
            if not _bend(lasso, move, accelerate, absorbed) > bound:
                break
            lipschitz *= 2
        if bound > 0:
            lipschitz *= 0.9
        overshoot = 0.0
        for j in range(count):
            travelled = proposal[j] - lasso.coef[j]
            overshoot -= move[j] * travelled * lasso.scale[j] ** 2
            move[j], lasso.coef[j], last_score[j] = travelled, proposal[j], lasso.score[j]
        refresh(lasso)
        gap = duality_gap(lasso)
        if overshoot > 0 or not accelerate:
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        carry, momentum = (momentum - 1) / following, following
        for j in range(count):
            point[j] = lasso.coef[j] + carry * move[j]
            score[j] = lasso.score[j] + carry * (lasso.score[j] - last_score[j])
    return gap
