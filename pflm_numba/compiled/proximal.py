"""ISTA and FISTA with backtracking (Beck and Teboulle, 2009), in the symbols of `lasso`.

Each iteration updates the ridge block in closed form, and takes a proximal gradient step on the
scalars. For one scalar, with L the estimate of the Lipschitz constant and m its `metric`,

    g <- soft_threshold(L m g + score, threshold) / (L m + l2).

FISTA takes that step from an extrapolated point, and restarts its momentum when the step opposes it
(O'Donoghue and Candes, 2015).
"""

import math

import numpy as np

from ..common.arrays import Array
from .descent import ActiveSet
from .groups import group_coordinate, is_leader
from .jit import subroutine
from .lasso import Lasso, duality_gap, update_scores
from .primitives import add_scaled, dot


@subroutine
def _quadratic_form(lasso: Lasso, move: Array, profiled: bool, a_move: Array) -> float:
    """d'G d for the `move` d if `profiled`, and else d'M[X, X] d, with the ridge block fixed."""
    count, n_ridge = len(move), len(a_move)
    total = 0.0
    for i in range(n_ridge):
        a_move[i] = 0.0
    for j in range(count):
        if move[j] != 0:
            total += move[j] * dot(lasso.moments[1 + n_ridge + j, 1 + n_ridge :], move, count)
            if profiled:
                add_scaled(a_move, move[j], lasso.whitened[j], n_ridge)
    return total - dot(a_move, a_move, n_ridge)


@subroutine
def _write_metric(lasso: Lasso, out: Array) -> None:
    """Write the diagonal metric: in each group, the largest standardised second moment.

    Only the columns that can enter count.
    """
    groups = lasso.groups
    for j in range(len(out)):
        first, last = groups.starts[j], groups.starts[j + 1]
        for m in range(last - first if is_leader(groups, j) else 0):
            variance, member = 0.0, groups.members[first + m]
            for at in range(first, last):
                variance += groups.roots[groups.starts[groups.members[at]] + m] ** 2
            if variance > 0 and lasso.curvature[member] > 0:
                out[j] = max(out[j], lasso.scale[member] ** 2 / variance)
        for at in range(first, last if is_leader(groups, j) else first):
            out[groups.members[at]] = out[j]


@subroutine
def _proximal_step(
    lasso: Lasso, j: int, weight: float, point: Array, score: Array, out: Array
) -> None:
    """Write the new coefficients of the group that j leads, by group soft-thresholding."""
    groups, shifted, squares = lasso.groups, lasso.scratch, 0.0
    for entry in range(groups.starts[j], groups.starts[j + 1]):
        k = groups.members[entry]
        shifted[k] = weight * group_coordinate(groups, groups.roots, point, k)
        shifted[k] += group_coordinate(groups, groups.whiteners, score, k)
        squares, out[k] = squares + shifted[k] ** 2, 0.0
    if math.sqrt(squares) > lasso.threshold[j]:
        shrinkage = (1 - lasso.threshold[j] / math.sqrt(squares)) / (weight + lasso.l2[j])
        for entry in range(groups.starts[j], groups.starts[j + 1]):
            k = groups.members[entry]
            for at in range(groups.starts[k], groups.starts[k + 1]):
                out[groups.members[at]] += shrinkage * shifted[k] * groups.whiteners[at]


@subroutine
def _metric_product(lasso: Lasso, metric: Array, a: Array, b: Array) -> float:
    groups, total = lasso.groups, 0.0
    for j in range(len(metric)):
        first = group_coordinate(groups, groups.roots, a, j)
        total += metric[j] * first * group_coordinate(groups, groups.roots, b, j)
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
    """Iterate until the duality gap is within tolerance, and return it. `score` must be current.

    Steps are taken on standardised scalars, so their units do not matter.
    """
    count = len(lasso.coef)
    point, score, last_score = np.zeros(count), np.zeros(count), np.zeros(count)
    move, proposal, a_move = np.zeros(count), np.zeros(count), np.zeros(len(lasso.a_coef))
    metric, displacement = np.zeros(count), np.zeros(count)
    _write_metric(lasso, metric)
    for j in range(count):
        point[j], score[j] = lasso.coef[j], lasso.score[j]
    lipschitz = momentum = 1.0
    gap = duality_gap(lasso)
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0]:
            break
        while True:  # Backtracking: L doubles until the quadratic bound holds, or L overflows.
            for j in range(count):
                if metric[j] > 0 and is_leader(lasso.groups, j):
                    _proximal_step(lasso, j, lipschitz * metric[j], point, score, proposal)
            for j in range(count):
                move[j] = proposal[j] - point[j] if metric[j] > 0 else 0.0
            bound = lipschitz * _metric_product(lasso, metric, move, move)
            if not _quadratic_form(lasso, move, accelerate, a_move) > bound:
                break
            lipschitz *= 2
        if bound > 0:
            lipschitz *= 0.9
        for j in range(count):
            displacement[j] = proposal[j] - lasso.coef[j]
            lasso.coef[j], last_score[j] = proposal[j], lasso.score[j]
        opposition = -_metric_product(lasso, metric, move, displacement)
        update_scores(lasso)
        gap = duality_gap(lasso)
        if opposition > 0 or not accelerate:
            momentum = 1.0
        next_momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        extrapolation, momentum = (momentum - 1) / next_momentum, next_momentum
        for j in range(count):
            point[j] = lasso.coef[j] + extrapolation * displacement[j]
            score[j] = lasso.score[j] + extrapolation * (lasso.score[j] - last_score[j])
    return gap
