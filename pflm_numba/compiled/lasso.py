"""The lasso that remains once the ridge block is profiled out, and its duality gap.

`cov` holds the second moments of [response, ridge block, scalars]. With U'U the ridge block's
moments plus its penalty, and A = U'^-1 cov[ridge, scalars], the remaining problem is

    energy - 2 target'g + g'(cov[scalars, scalars] - A'A) g + 2 sum(threshold * |g|),

where the elastic net adds sum(l2 * g^2), and a group takes a norm for |g|, as `groups` says.

The low-rank term is never multiplied out, so all values of mu share one `cov`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .cholesky import factor_leading, solve_lower, solve_upper
from .groups import Groups, group_conjugate, group_penalty, leads, write_norms
from .jit import allocating_step, step
from .primitives import add_four, add_scaled, dot, keep_apart

# A column with less than this share of its variance left is a combination of others.
DEPENDENT = 1e-13
ROUNDING = 1e-14


class Lasso(NamedTuple):
    cov: Array
    ridge_factor: Array  # U, and A to its right
    whitened: Array  # A' by rows, then the same for the response
    curvature: Array  # diagonal of the profiled Gram matrix; 0 for a column that cannot enter
    scale: Array  # root of the diagonal of cov
    target: Array
    groups: Groups
    threshold: Array
    l2: Array
    coef: Array
    score: Array  # minus half the gradient: target - (profiled Gram matrix) coef
    raw: Array  # cov[scalars, scalars] coef
    absorbed: Array  # A coef
    # Of each scalar's group, as `duality_gap` last found them, and room for its work.
    norms: Array
    score_norms: Array
    spare: Array


@allocating_step
def profile(cov: Array, ridge: Array, groups: Groups) -> Lasso:
    """Build the `Lasso` for the groups' scalars, by factoring the ridge block with its penalty."""
    keep_apart()
    rank, count = len(ridge), len(groups.starts) - 1
    floors, whitened = np.zeros(rank), np.zeros((count + 1, rank))
    for i in range(rank):
        floors[i] = cov[1 + i, 1 + i] * (ROUNDING if ridge[i] else DEPENDENT)
    factor = factor_leading(cov, rank + count, ridge, floors)
    lasso = Lasso(
        cov=cov,
        ridge_factor=factor,
        whitened=whitened,
        curvature=np.zeros(count),
        scale=np.zeros(count),
        target=np.zeros(count),
        groups=groups,
        threshold=np.zeros(count),
        l2=np.zeros(count),
        coef=np.zeros(count),
        score=np.zeros(count),
        raw=np.zeros(count),
        absorbed=np.zeros(rank),
        norms=np.zeros(count),
        score_norms=np.zeros(count),
        spare=np.zeros(count),
    )
    for j in range(count):
        row, diagonal = whitened[j], cov[1 + rank + j, 1 + rank + j]
        for i in range(rank):
            row[i] = factor[i, rank + j]
        left = diagonal - dot(row, row, rank)
        lasso.curvature[j] = left if left > DEPENDENT * diagonal else 0.0
        lasso.scale[j] = math.sqrt(max(diagonal, 0.0))
    return lasso


@step
def aim(lasso: Lasso) -> None:
    """Fill in `target`, and the response's row of `whitened`, from the first row of `cov`."""
    count, rank = len(lasso.coef), len(lasso.absorbed)
    response = lasso.whitened[count]
    for i in range(rank):
        response[i] = lasso.cov[0, 1 + i]
    solve_lower(lasso.ridge_factor, rank, response)
    for j in range(count):
        lasso.target[j] = lasso.cov[0, 1 + rank + j] - dot(lasso.whitened[j], response, rank)


@step
def spread(lasso: Lasso, j: int, change: float) -> None:
    """Carry a change in coef[j] into `raw` and `absorbed`."""
    rank = len(lasso.absorbed)
    add_scaled(lasso.raw, change, lasso.cov[1 + rank + j, 1 + rank :], len(lasso.raw))
    add_scaled(lasso.absorbed, change, lasso.whitened[j], rank)


@step
def update_score(lasso: Lasso, j: int) -> None:
    restored = dot(lasso.whitened[j], lasso.absorbed, len(lasso.absorbed))
    lasso.score[j] = lasso.target[j] - lasso.raw[j] + restored


@step
def refresh(lasso: Lasso) -> None:
    """Recompute the gradient from `coef`. This is the closed-form update of the slope."""
    keep_apart()
    for i in range(len(lasso.absorbed)):
        lasso.absorbed[i] = 0.0
    for j in range(len(lasso.coef)):
        lasso.raw[j] = 0.0
    # Four rows at a time: reading them is the cost, and side by side they stream faster.
    coef, cov, at = lasso.coef, lasso.cov, 1 + len(lasso.absorbed)
    held = j0 = j1 = j2 = 0
    for j in range(len(coef)):
        if coef[j] != 0:
            add_scaled(lasso.absorbed, coef[j], lasso.whitened[j], at - 1)
            if held == 3:
                rows = cov[at + j0, at:], cov[at + j1, at:], cov[at + j2, at:], cov[at + j, at:]
                add_four(lasso.raw, (coef[j0], coef[j1], coef[j2], coef[j]), rows, len(coef))
            held, j0, j1, j2 = (held + 1) % 4, j1, j2, j
    for j in (j0, j1, j2):
        held += 1
        if held > 3:
            add_scaled(lasso.raw, coef[j], cov[at + j, at:], len(coef))
    for j in range(len(lasso.coef)):
        update_score(lasso, j)


@step
def soft_threshold(value: float, threshold: float) -> float:
    return math.copysign(max(abs(value) - threshold, 0.0), value)


@step
def _group_scale(lasso: Lasso, j: int) -> float:
    """`scale` for all the coordinates of the group of a scalar, if nothing cancelled."""
    groups, total = lasso.groups, 0.0
    for place in range(groups.starts[j], groups.starts[j + 1]):
        member = groups.members[place]
        for at in range(groups.starts[member], groups.starts[member + 1]):
            total += abs(groups.whiteners[at]) * lasso.scale[groups.members[at]]
    return total


@step
def duality_gap(lasso: Lasso) -> float:
    """The gap at the residual, scaled down until it is dual feasible."""
    keep_apart()
    response = lasso.whitened[len(lasso.coef)]
    loss = lasso.cov[0, 0] - dot(response, response, len(response))
    size = math.sqrt(max(lasso.cov[0, 0], 0.0))
    groups, alignment = lasso.groups, 0.0
    for j in range(len(lasso.coef)):
        lasso.spare[j] = lasso.score[j] if lasso.curvature[j] > 0 else 0.0
        if lasso.coef[j] != 0:
            loss -= lasso.coef[j] * (lasso.target[j] + lasso.score[j])
            alignment += lasso.coef[j] * lasso.score[j]
            size += abs(lasso.coef[j]) * lasso.scale[j]
    write_norms(groups, groups.roots, lasso.coef, lasso.norms)
    write_norms(groups, groups.whiteners, lasso.spare, lasso.score_norms)
    shrink, penalties = 1.0, 0.0
    for j in range(len(lasso.coef)):
        is_over = lasso.l2[j] == 0 and lasso.score_norms[j] * shrink > lasso.threshold[j]
        if is_over and leads(groups, j):
            # A zero threshold asks for a zero gradient, which holds only to rounding.
            excess = lasso.score_norms[j] - ROUNDING * size * _group_scale(lasso, j)
            if excess * shrink > lasso.threshold[j]:
                shrink = lasso.threshold[j] / excess
    for j in range(len(lasso.coef)):
        if (lasso.norms[j] > 0 or lasso.l2[j] > 0) and leads(groups, j):
            penalties += group_penalty(lasso.norms[j], lasso.threshold[j], lasso.l2[j])
            score = shrink * lasso.score_norms[j]
            penalties += group_conjugate(score, lasso.threshold[j], lasso.l2[j])
    return max((1 - shrink) ** 2 * max(loss, 0.0) + penalties - 2 * shrink * alignment, 0.0)


@step
def write_solution(lasso: Lasso, out: Array) -> None:
    """Write the ridge block's coefficients, then the scalars'."""
    count, rank = len(lasso.coef), len(lasso.absorbed)
    for i in range(rank):
        out[i] = lasso.whitened[count, i] - lasso.absorbed[i]
    solve_upper(lasso.ridge_factor, rank, out)
    for j in range(count):
        out[rank + j] = lasso.coef[j]
