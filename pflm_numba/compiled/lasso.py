"""The lasso that remains once the ridge block is profiled out, and its duality gap.

`moments` is the weighted Gram matrix M of [y, R, X]: the response, the ridge block and the scalars.
Let U'U = M[R, R] + the ridge penalty, A = U'^-1 M[R, X] and a = U'^-1 M[R, y]. Minimising over the
ridge block's coefficients leaves a problem in the scalars' coefficients g:

    M[y, y] - a'a - 2 xy'g + g'G g + 2 sum(threshold * |g|),

where xy = M[X, y] - A'a, and G = M[X, X] - A'A is the Schur complement, or profiled Gram matrix.
The elastic net adds sum(l2 * g^2), and a group has a norm in place of |g|; see `groups`.

The score is xy - G g. The KKT conditions are score = threshold * sign(g) where g is not zero, and
|score| <= threshold elsewhere. A'A is never formed, so all values of mu share one M.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .cholesky import factor_leading, solve_lower, solve_upper
from .groups import Groups, group_conjugate, group_penalty, is_leader, write_norms
from .jit import allocating_subroutine, subroutine
from .primitives import add_four, add_scaled, by_reference, dot, no_inline

# A column that keeps less than this fraction of its variance is collinear with others.
DEPENDENT = 1e-13
ROUNDING = 1e-14  # the relative rounding error of a sum of many terms


class Lasso(NamedTuple):
    moments: Array  # M
    ridge_factor: Array  # U, and A to its right
    whitened: Array  # the rows of A', and then a
    curvature: Array  # the diagonal of G; 0 for a column that cannot enter
    scale: Array  # the square root of the diagonal of M[X, X]
    xy: Array
    groups: Groups
    threshold: Array
    l2: Array
    coef: Array
    score: Array  # minus half the loss's gradient: xy - G coef
    xx_coef: Array  # M[X, X] coef
    a_coef: Array  # A coef
    # The norms of `coef` and `score` in each scalar's group, as of the last `duality_gap`.
    norms: Array
    score_norms: Array
    scratch: Array


@allocating_subroutine
def profile_out_ridge(moments: Array, ridge: Array, groups: Groups) -> Lasso:
    """Build the `Lasso` for the groups' scalars, by factoring the ridge block with its penalty."""
    no_inline()
    n_ridge, count = len(ridge), len(groups.starts) - 1
    min_pivots, whitened = np.zeros(n_ridge), np.zeros((count + 1, n_ridge))
    for i in range(n_ridge):
        min_pivots[i] = moments[1 + i, 1 + i] * (ROUNDING if ridge[i] else DEPENDENT)
    factor = factor_leading(moments, n_ridge + count, ridge, min_pivots)
    lasso = by_reference(
        Lasso(
            moments=moments,
            ridge_factor=factor,
            whitened=whitened,
            curvature=np.zeros(count),
            scale=np.zeros(count),
            xy=np.zeros(count),
            groups=groups,
            threshold=np.zeros(count),
            l2=np.zeros(count),
            coef=np.zeros(count),
            score=np.zeros(count),
            xx_coef=np.zeros(count),
            a_coef=np.zeros(n_ridge),
            norms=np.zeros(count),
            score_norms=np.zeros(count),
            scratch=np.zeros(count),
        )
    )
    for j in range(count):
        row, diagonal = whitened[j], moments[1 + n_ridge + j, 1 + n_ridge + j]
        for i in range(n_ridge):
            row[i] = factor[i, n_ridge + j]
        schur = diagonal - dot(row, row, n_ridge)
        lasso.curvature[j] = schur if schur > DEPENDENT * diagonal else 0.0
        lasso.scale[j] = math.sqrt(max(diagonal, 0.0))
    return lasso


@subroutine
def set_response(lasso: Lasso) -> None:
    """Compute `xy`, and the last row of `whitened`, from the first row of `moments`."""
    count, n_ridge = len(lasso.coef), len(lasso.a_coef)
    response = lasso.whitened[count]
    for i in range(n_ridge):
        response[i] = lasso.moments[0, 1 + i]
    solve_lower(lasso.ridge_factor, n_ridge, response)
    for j in range(count):
        lasso.xy[j] = lasso.moments[0, 1 + n_ridge + j] - dot(lasso.whitened[j], response, n_ridge)


@subroutine
def apply_change(lasso: Lasso, j: int, change: float) -> None:
    """Update `xx_coef` and `a_coef` for a change in coef[j]."""
    n_ridge = len(lasso.a_coef)
    add_scaled(
        lasso.xx_coef, change, lasso.moments[1 + n_ridge + j, 1 + n_ridge :], len(lasso.xx_coef)
    )
    add_scaled(lasso.a_coef, change, lasso.whitened[j], n_ridge)


@subroutine
def update_score(lasso: Lasso, j: int) -> None:
    correction = dot(lasso.whitened[j], lasso.a_coef, len(lasso.a_coef))
    lasso.score[j] = lasso.xy[j] - lasso.xx_coef[j] + correction


@subroutine
def update_scores(lasso: Lasso) -> None:
    """Recompute the score from `coef`, which implies the closed-form update of the ridge block."""
    no_inline()
    for i in range(len(lasso.a_coef)):
        lasso.a_coef[i] = 0.0
    for j in range(len(lasso.coef)):
        lasso.xx_coef[j] = 0.0
    # Four rows at a time: the loop is memory-bound, and several streams are faster than one.
    coef, moments, first = lasso.coef, lasso.moments, 1 + len(lasso.a_coef)
    pending = j0 = j1 = j2 = 0
    for j in range(len(coef)):
        if coef[j] != 0:
            add_scaled(lasso.a_coef, coef[j], lasso.whitened[j], first - 1)
            if pending == 3:
                rows = (
                    moments[first + j0, first:],
                    moments[first + j1, first:],
                    moments[first + j2, first:],
                    moments[first + j, first:],
                )
                add_four(lasso.xx_coef, (coef[j0], coef[j1], coef[j2], coef[j]), rows, len(coef))
            pending, j0, j1, j2 = (pending + 1) % 4, j1, j2, j
    for j in (j0, j1, j2):
        pending += 1
        if pending > 3:
            add_scaled(lasso.xx_coef, coef[j], moments[first + j, first:], len(coef))
    for j in range(len(lasso.coef)):
        update_score(lasso, j)


@subroutine
def soft_threshold(value: float, threshold: float) -> float:
    return math.copysign(max(abs(value) - threshold, 0.0), value)


@subroutine
def _group_scale(lasso: Lasso, j: int) -> float:
    """A bound on `scale` for the coordinates of scalar j's group, assuming no cancellation."""
    groups, total = lasso.groups, 0.0
    for entry in range(groups.starts[j], groups.starts[j + 1]):
        member = groups.members[entry]
        for at in range(groups.starts[member], groups.starts[member + 1]):
            total += abs(groups.whiteners[at]) * lasso.scale[groups.members[at]]
    return total


@subroutine
def duality_gap(lasso: Lasso) -> float:
    """The duality gap, at the dual point s * residual, with the largest feasible s <= 1.

    With P the penalty and P* its convex conjugate, the gap is

        (1 - s)^2 loss + P(g) + P*(2 s score) - 2 s g'score.
    """
    no_inline()
    response = lasso.whitened[len(lasso.coef)]
    loss = lasso.moments[0, 0] - dot(response, response, len(response))
    magnitude = math.sqrt(max(lasso.moments[0, 0], 0.0))
    groups, coef_score = lasso.groups, 0.0
    for j in range(len(lasso.coef)):
        lasso.scratch[j] = lasso.score[j] if lasso.curvature[j] > 0 else 0.0
        if lasso.coef[j] != 0:
            loss -= lasso.coef[j] * (lasso.xy[j] + lasso.score[j])
            coef_score += lasso.coef[j] * lasso.score[j]
            magnitude += abs(lasso.coef[j]) * lasso.scale[j]
    write_norms(groups, groups.roots, lasso.coef, lasso.norms)
    write_norms(groups, groups.whiteners, lasso.scratch, lasso.score_norms)
    dual_scale, penalties = 1.0, 0.0
    for j in range(len(lasso.coef)):
        is_infeasible = lasso.l2[j] == 0 and lasso.score_norms[j] * dual_scale > lasso.threshold[j]
        if is_infeasible and is_leader(groups, j):
            # A zero threshold requires a zero score, which holds only to rounding error.
            violation = lasso.score_norms[j] - ROUNDING * magnitude * _group_scale(lasso, j)
            if violation * dual_scale > lasso.threshold[j]:
                dual_scale = lasso.threshold[j] / violation
    for j in range(len(lasso.coef)):
        if (lasso.norms[j] > 0 or lasso.l2[j] > 0) and is_leader(groups, j):
            penalties += group_penalty(lasso.norms[j], lasso.threshold[j], lasso.l2[j])
            score = dual_scale * lasso.score_norms[j]
            penalties += group_conjugate(score, lasso.threshold[j], lasso.l2[j])
    return max(
        (1 - dual_scale) ** 2 * max(loss, 0.0) + penalties - 2 * dual_scale * coef_score, 0.0
    )


@subroutine
def write_solution(lasso: Lasso, out: Array) -> None:
    """Write the ridge block's coefficients, then the scalars'."""
    count, n_ridge = len(lasso.coef), len(lasso.a_coef)
    for i in range(n_ridge):
        out[i] = lasso.whitened[count, i] - lasso.a_coef[i]
    solve_upper(lasso.ridge_factor, n_ridge, out)
    for j in range(count):
        out[n_ridge + j] = lasso.coef[j]
