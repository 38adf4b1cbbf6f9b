"""ISTA and FISTA: a closed-form slope, then a proximal step on the scalars, with backtracking."""

import math

import numpy as np

from ..common.arrays import Array
from .descent import ActiveSet
from .groups import coordinate, leads
from .jit import step
from .lasso import Lasso, duality_gap, refresh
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


@step
def _write_metric(lasso: Lasso, out: Array) -> None:
    """For each scalar, its group's curvature, by what its columns that can enter have."""
    groups = lasso.groups
    for j in range(len(out)):
        first, last = groups.starts[j], groups.starts[j + 1]
        for m in range(last - first if leads(groups, j) else 0):
            variance, member = 0.0, groups.members[first + m]
            for at in range(first, last):
                variance += groups.roots[groups.starts[groups.members[at]] + m] ** 2
            if variance > 0 and lasso.curvature[member] > 0:
                out[j] = max(out[j], lasso.scale[member] ** 2 / variance)
        for at in range(first, last if leads(groups, j) else first):
            out[groups.members[at]] = out[j]


@step
def _proximal_step(
    lasso: Lasso, j: int, weight: float, point: Array, score: Array, out: Array
) -> None:
    """Write the new coefficients of the group that j leads."""
    groups, pushed, squares = lasso.groups, lasso.spare, 0.0
    for place in range(groups.starts[j], groups.starts[j + 1]):
        k = groups.members[place]
        pushed[k] = weight * coordinate(groups, groups.roots, point, k)
        pushed[k] += coordinate(groups, groups.whiteners, score, k)
        squares, out[k] = squares + pushed[k] ** 2, 0.0
    if math.sqrt(squares) > lasso.threshold[j]:
        share = (1 - lasso.threshold[j] / math.sqrt(squares)) / (weight + lasso.l2[j])
        for place in range(groups.starts[j], groups.starts[j + 1]):
            k = groups.members[place]
            for at in range(groups.starts[k], groups.starts[k + 1]):
                out[groups.members[at]] += share * pushed[k] * groups.whiteners[at]


@step
def _inner(lasso: Lasso, metric: Array, a: Array, b: Array) -> float:
    groups, total = lasso.groups, 0.0
    for j in range(len(metric)):
        first = coordinate(groups, groups.roots, a, j)
        total += metric[j] * first * coordinate(groups, groups.roots, b, j)
    return total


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
    metric, travelled = np.zeros(count), np.zeros(count)
    _write_metric(lasso, metric)
    for j in range(count):
        point[j], score[j] = lasso.coef[j], lasso.score[j]
    lipschitz = momentum = 1.0
    gap = duality_gap(lasso)
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0]:
            break
        while True:  # The bound doubles until it holds, or until it overflows.
            for j in range(count):
                if metric[j] > 0 and leads(lasso.groups, j):
                    _proximal_step(lasso, j, lipschitz * metric[j], point, score, proposal)
            for j in range(count):
                move[j] = proposal[j] - point[j] if metric[j] > 0 else 0.0
            bound = lipschitz * _inner(lasso, metric, move, move)
            if not _bend(lasso, move, accelerate, absorbed) > bound:
                break
            lipschitz *= 2
        if bound > 0:
            lipschitz *= 0.9
        for j in range(count):
            travelled[j] = proposal[j] - lasso.coef[j]
            lasso.coef[j], last_score[j] = proposal[j], lasso.score[j]
        overshoot = -_inner(lasso, metric, move, travelled)
        refresh(lasso)
        gap = duality_gap(lasso)
        if overshoot > 0 or not accelerate:
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        carry, momentum = (momentum - 1) / following, following
        for j in range(count):
            point[j] = lasso.coef[j] + carry * travelled[j]
            score[j] = lasso.score[j] + carry * (lasso.score[j] - last_score[j])
    return gap
