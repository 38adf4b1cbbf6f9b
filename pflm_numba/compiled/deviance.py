"""The penalised deviance of any family at a point, and its duality gap."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .cholesky import append, solve_lower, solve_upper
from .jit import allocating_step, inlined, integer, step
from .lasso import DEPENDENT
from .loss import Loss, evaluate_loss, loss_gap
from .primitives import add_scaled, dot, keep_apart


class Glm(NamedTuple):
    loss: Loss
    columns: Array  # (column, row)
    weights: Array
    offset: Array
    ridge: Array  # by column, as are the next three
    threshold: Array
    coef: Array
    pull: Array  # minus half the deviance's gradient
    eta: Array  # by row, as are the rest
    residual: Array  # weighted, as is the next
    curvature: Array


@inlined
def saturated(glm: Glm, loss: float) -> float:
    """The part of the deviance that `evaluate` left out of `loss`, since it depends on y alone."""
    # With no residual, the gap is the whole of the half deviance.
    return 2 * loss_gap(glm.loss, glm.eta, glm.weights, np.zeros(len(glm.eta))) - loss


@step
def penalty(glm: Glm) -> float:
    keep_apart()
    total = 0.0
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            total += glm.ridge[j] * glm.coef[j] ** 2 + 2 * glm.threshold[j] * abs(glm.coef[j])
    return total


@allocating_step
def evaluate(glm: Glm) -> float:
    """Update `eta`, `residual` and `curvature`; return the deviance less its saturated part."""
    keep_apart()
    rows = len(glm.eta)
    for i in range(rows):
        glm.eta[i] = glm.offset[i]
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            add_scaled(glm.eta, glm.coef[j], glm.columns[j], rows)
    return 2 * evaluate_loss(glm.loss, glm.eta, glm.weights, glm.residual, glm.curvature)


@step
def correlate(glm: Glm, residual: Array, out: Array) -> None:
    """Write each column's product with `residual` to `out`."""
    keep_apart()
    for j in range(len(out)):
        out[j] = dot(glm.columns[j], residual, len(residual))


@step
def penalty_gap(glm: Glm, pull: Array) -> tuple[float, float]:
    """The penalties' share of the duality gap, and the factor that scales `pull` to be feasible."""
    keep_apart()
    shrink, gap = 1.0, 0.0
    for j in range(len(pull)):
        if glm.threshold[j] > 0 and abs(pull[j]) * shrink > glm.threshold[j]:
            shrink = glm.threshold[j] / abs(pull[j])
    for j in range(len(pull)):
        if glm.ridge[j] > 0:
            gap += (shrink * pull[j] - glm.ridge[j] * glm.coef[j]) ** 2 / glm.ridge[j]
        elif glm.threshold[j] > 0 and glm.coef[j] != 0:
            gap += 2 * (glm.threshold[j] * abs(glm.coef[j]) - shrink * pull[j] * glm.coef[j])
    return gap, shrink


@inlined
def _balanced_residual(glm: Glm) -> Array:
    """The residual after a Newton step on the unpenalised columns, to which it is orthogonal."""
    rows, count = len(glm.eta), integer(0)
    free = np.zeros(len(glm.coef), np.int64)
    for j in range(len(free)):
        if glm.ridge[j] == 0 and glm.threshold[j] == 0:
            free[count], count = j, count + 1
    bent, factor = np.zeros((count, rows)), np.zeros((count, count))
    move, residual = np.zeros(count), np.zeros(rows)
    for a in range(count):
        column = glm.columns[free[a]]
        for i in range(rows):
            bent[a, i] = glm.curvature[i] * column[i]
        for b in range(a):
            move[b] = dot(bent[b], column, rows)
        diagonal = dot(bent[a], column, rows)
        append(factor, a, move, diagonal, DEPENDENT * diagonal)
    for a in range(count):
        move[a] = glm.pull[free[a]]
    solve_lower(factor, count, move)
    solve_upper(factor, count, move)
    add_scaled(residual, 1.0, glm.residual, rows)
    for a in range(count):
        add_scaled(residual, -move[a], bent[a], rows)
    return residual


@allocating_step
def duality_gap(glm: Glm) -> float:
    """The gap at the balanced residual, scaled until it is feasible; infinite if none is."""
    keep_apart()
    residual, pull = _balanced_residual(glm), np.zeros(len(glm.coef))
    correlate(glm, residual, pull)
    gap, shrink = penalty_gap(glm, pull)
    for i in range(len(residual)):
        residual[i] *= shrink
    return max(gap + 2 * loss_gap(glm.loss, glm.eta, glm.weights, residual), 0.0)
