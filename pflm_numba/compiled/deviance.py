"""The penalised deviance of a compiled loss at a point."""

from typing import NamedTuple

from ..common.arrays import Array
from .jit import step
from .primitives import add_scaled, dot, keep_apart
from .row_loss import CompiledLoss, evaluate_rows


class Glm(NamedTuple):
    loss: CompiledLoss
    columns: Array  # (column, row)
    weights: Array
    offset: Array
    ridge: Array  # by column, as are the next three
    threshold: Array
    coef: Array
    score: Array  # minus half the deviance's gradient
    eta: Array  # by row, as are the rest
    residual: Array  # weighted, as is the next
    curvature: Array


@step
def penalty(glm: Glm) -> float:
    keep_apart()
    total = 0.0
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            total += glm.ridge[j] * glm.coef[j] ** 2 + 2 * glm.threshold[j] * abs(glm.coef[j])
    return total


@step
def evaluate(glm: Glm) -> float:
    """Update `eta`, `residual` and `curvature`; return the deviance less its saturated part."""
    keep_apart()
    rows = len(glm.eta)
    for i in range(rows):
        glm.eta[i] = glm.offset[i]
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            add_scaled(glm.eta, glm.coef[j], glm.columns[j], rows)
    return 2 * evaluate_rows(glm.loss, glm.eta, glm.weights, glm.residual, glm.curvature)


@step
def correlate(glm: Glm) -> None:
    """Update `score`, which is each column's product with `residual`."""
    keep_apart()
    for j in range(len(glm.score)):
        glm.score[j] = dot(glm.columns[j], glm.residual, len(glm.residual))


@step
def penalty_gap(glm: Glm) -> float:
    """The penalties' share of the duality gap, with `score` scaled down until it is feasible."""
    keep_apart()
    score, shrink, gap = glm.score, 1.0, 0.0
    for j in range(len(score)):
        if glm.threshold[j] > 0 and abs(score[j]) * shrink > glm.threshold[j]:
            shrink = glm.threshold[j] / abs(score[j])
    for j in range(len(score)):
        if glm.ridge[j] > 0:
            gap += (shrink * score[j] - glm.ridge[j] * glm.coef[j]) ** 2 / glm.ridge[j]
        elif glm.threshold[j] > 0 and glm.coef[j] != 0:
            gap += 2 * (glm.threshold[j] * abs(glm.coef[j]) - shrink * score[j] * glm.coef[j])
    return gap
