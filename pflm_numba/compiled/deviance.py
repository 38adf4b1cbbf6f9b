"""The penalised deviance of a compiled loss, its gradient, and the penalties' duality gap."""

from typing import NamedTuple

from ..common.arrays import Array
from .groups import Groups, group_conjugate, group_penalty, is_leader, write_norms
from .jit import subroutine
from .primitives import add_scaled, dot, no_inline
from .row_loss import CompiledLoss, evaluate_rows


class Glm(NamedTuple):
    """A penalised generalised linear model on one fold, at the coefficients `coef`."""

    loss: CompiledLoss
    X: Array  # the design matrix, as (column, row); its first column is the ones
    weights: Array
    offset: Array
    columns: Array  # the columns of X that have coefficients; the next three follow this order
    means: Array  # the means at which they are centred
    coef: Array
    score: Array  # minus half the deviance's gradient
    # The ridge penalties of the intercept and the ridge block, which precede the scalars.
    ridge: Array
    groups: Groups
    threshold: Array  # by scalar, as are the next three
    l2: Array
    norms: Array  # the norms of `coef` and `score` in each scalar's group
    score_norms: Array
    eta: Array  # by row, as are the rest
    residual: Array  # minus half the deviance's gradient in `eta`
    working_weights: Array
    coupling: Array  # C, as (rank, row): the Hessian in `eta` is diag(working_weights) - C'C


@subroutine
def scalars_penalty(groups: Groups, norms: Array, threshold: Array, l2: Array) -> float:
    no_inline()
    total = 0.0
    for j in range(len(norms)):
        if norms[j] > 0 and is_leader(groups, j):
            total += group_penalty(norms[j], threshold[j], l2[j])
    return total


@subroutine
def penalty(glm: Glm) -> float:
    no_inline()
    total = scalars_penalty(glm.groups, glm.norms, glm.threshold, glm.l2)
    for j in range(len(glm.ridge)):
        total += glm.ridge[j] * glm.coef[j] ** 2
    return total


@subroutine
def evaluate(glm: Glm) -> float:
    """Update `norms`, `eta` and its derivatives. Returns the deviance up to a constant."""
    no_inline()
    rows = len(glm.eta)
    write_norms(glm.groups, glm.groups.roots, glm.coef[len(glm.ridge) :], glm.norms)
    shift = dot(glm.means, glm.coef, len(glm.coef))
    for i in range(rows):
        glm.eta[i] = glm.offset[i] - shift
    for j in range(len(glm.coef)):
        if glm.coef[j] != 0:
            add_scaled(glm.eta, glm.coef[j], glm.X[glm.columns[j]], rows)
    return 2 * evaluate_rows(
        glm.loss, glm.eta, glm.weights, glm.residual, glm.working_weights, glm.coupling
    )


@subroutine
def write_products(glm: Glm, values: Array, out: Array) -> None:
    """Write the dot product of each centred column with `values`, which has one entry per row."""
    no_inline()
    for j in range(len(out)):
        out[j] = dot(glm.X[glm.columns[j]], values, len(values))
    add_scaled(out, -out[0], glm.means, len(out))


@subroutine
def update_gradient(glm: Glm) -> None:
    """Update `score` and `score_norms` from `residual`."""
    no_inline()
    write_products(glm, glm.residual, glm.score)
    write_norms(glm.groups, glm.groups.whiteners, glm.score[len(glm.ridge) :], glm.score_norms)


@subroutine
def penalty_gap(glm: Glm) -> float:
    """The penalties' terms of the duality gap, with `score` rescaled to be dual feasible."""
    no_inline()
    score, dual_scale, gap, n_ridge = glm.score, 1.0, 0.0, len(glm.ridge)
    for j in range(len(glm.norms)):
        if glm.l2[j] == 0 and 0 < glm.threshold[j] < glm.score_norms[j] * dual_scale:
            dual_scale = glm.threshold[j] / glm.score_norms[j]
    for j in range(n_ridge):
        if glm.ridge[j] > 0:
            gap += (dual_scale * score[j] - glm.ridge[j] * glm.coef[j]) ** 2 / glm.ridge[j]
    for j in range(len(glm.norms)):
        if glm.threshold[j] > 0 or glm.l2[j] > 0:
            gap -= 2 * dual_scale * score[n_ridge + j] * glm.coef[n_ridge + j]
        if is_leader(glm.groups, j):
            gap += group_conjugate(dual_scale * glm.score_norms[j], glm.threshold[j], glm.l2[j])
    return gap + scalars_penalty(glm.groups, glm.norms, glm.threshold, glm.l2)
