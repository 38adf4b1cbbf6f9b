"""The penalised deviance of a compiled loss at a point."""

from typing import NamedTuple

from ..common.arrays import Array
from .groups import Groups, group_conjugate, group_penalty, leads, write_norms
from .jit import step
from .primitives import add_scaled, dot, keep_apart
from .row_loss import CompiledLoss, evaluate_rows


class Glm(NamedTuple):
    loss: CompiledLoss
    table: Array  # (column, row), which starts with the ones
    weights: Array
    offset: Array
    columns: Array  # those of the table that have coefficients; the next three go with these
    means: Array  # to be taken from them
    coef: Array
    score: Array  # minus half the deviance's gradient
    ridge: Array  # of the intercept and the ridge block, which the scalars follow
    groups: Groups
    threshold: Array  # by scalar, as are the next three
    l2: Array
    norms: Array  # of each one's group, in `coef` and in `score`
    score_norms: Array
    eta: Array  # by row, as are the rest
    residual: Array  # weighted, as is the next
    curvature: Array
    pulls: Array  # (direction, row): their outer products are taken from the rows' Hessian


@step
def scalars_penalty(groups: Groups, norms: Array, threshold: Array, l2: Array) -> float:
    keep_apart()
    total = 0.0
    for j in range(len(norms)):
        if norms[j] > 0 and leads(groups, j):
            total += group_penalty(norms[j], threshold[j], l2[j])
    return total


@step
def penalty(glm: Glm) -> float:
    keep_apart()
    total = scalars_penalty(glm.groups, glm.norms, glm.threshold, glm.l2)
    for j in range(len(glm.ridge)):
        total += glm.ridge[j] * glm.coef[j] ** 2
    return total


@step
def evaluate(glm: Glm) -> float:
    """Bring `norms` and the rows up to date; return the deviance less its saturated part."""
    keep_apart()
    rows = len(glm.eta)
    write_norms(glm.groups, glm.groups.roots, glm.coef[len(glm.ridge) :], glm.norms)
    level = dot(glm.means, glm.coef, len(glm.coef))
    for i in range(rows):
        glm.eta[i] = glm.offset[i] - level
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            add_scaled(glm.eta, glm.coef[j], glm.table[glm.columns[j]], rows)
    return 2 * evaluate_rows(glm.loss, glm.eta, glm.weights, glm.residual, glm.curvature, glm.pulls)


@step
def write_products(glm: Glm, values: Array, out: Array) -> None:
    """Each centred column's product with some values, one for each row."""
    keep_apart()
    for j in range(len(out)):
        out[j] = dot(glm.table[glm.columns[j]], values, len(values))
    add_scaled(out, -out[0], glm.means, len(out))


@step
def correlate(glm: Glm) -> None:
    """Update `score` from `residual`."""
    keep_apart()
    write_products(glm, glm.residual, glm.score)
    write_norms(glm.groups, glm.groups.whiteners, glm.score[len(glm.ridge) :], glm.score_norms)


@step
def penalty_gap(glm: Glm) -> float:
    """The penalties' share of the duality gap, with `score` scaled down until it is feasible."""
    keep_apart()
    score, shrink, gap, rank = glm.score, 1.0, 0.0, len(glm.ridge)
    for j in range(len(glm.norms)):
        if glm.l2[j] == 0 and 0 < glm.threshold[j] < glm.score_norms[j] * shrink:
            shrink = glm.threshold[j] / glm.score_norms[j]
    for j in range(rank):
        if glm.ridge[j] > 0:
            gap += (shrink * score[j] - glm.ridge[j] * glm.coef[j]) ** 2 / glm.ridge[j]
    for j in range(len(glm.norms)):
        if glm.threshold[j] > 0 or glm.l2[j] > 0:
            gap -= 2 * shrink * score[rank + j] * glm.coef[rank + j]
        if leads(glm.groups, j):
            gap += group_conjugate(shrink * glm.score_norms[j], glm.threshold[j], glm.l2[j])
    return gap + scalars_penalty(glm.groups, glm.norms, glm.threshold, glm.l2)
