"""Block coordinate descent, for the group lasso and the elastic net.

Their Hessians change with lam, so the updated Cholesky factor of `descent` does not apply. A group
joins the working set once it violates its KKT condition. Its block of the Gram matrix is
diagonalised there, which makes each block update exact. Anderson extrapolation (Bertrand and
Massias, 2021) accelerates the sweeps, and projected Newton steps finish where those stay slow.
"""

import math

import numpy as np

from ..common.arrays import Array
from .cholesky import factor_leading, solve_lower, solve_upper
from .descent import MAX_STALLED
from .groups import is_leader
from .jit import allocating_subroutine, integer, subroutine
from .lasso import Lasso, duality_gap, update_scores
from .primitives import add_scaled, dot, no_inline
from .working_set import (
    WorkingSet,
    add_group,
    group_norm,
    load_from,
    objective_change,
    store_in,
    working_set_gap,
)

ANDERSON_MEMORY = 5  # sweeps per extrapolation, as its authors advise
# A Cholesky factor of m coordinates takes as long as m / 16 sweeps, since BLAS computes it.
COORDINATES_PER_SWEEP = 16
MAX_BACKTRACKS = 30


@subroutine
def _optimal_norm(work: WorkingSet, group: int) -> float:
    """The norm r of a group's optimum, `partial_score * r / ((curvature + l2) * r + threshold)`.

    It solves the secular equation 1 / |optimum / r| = 1, as for a trust-region step (More and
    Sorensen, 1983).
    """
    norm = 0.0
    for _ in range(50):  # Newton's method; the equation is nearly linear in r.
        squares = slope = 0.0
        for k in range(work.bounds[group], work.bounds[group + 1]):
            diagonal = work.curvature[k] + work.l2[group]
            divisor = diagonal * norm + work.threshold[group]
            squares += (work.partial_score[k] / divisor) ** 2
            slope += (work.partial_score[k] / divisor) ** 2 * diagonal / divisor
        change = (math.sqrt(squares) - 1) * squares / slope
        if not change > 1e-14 * norm:
            break
        norm += change
    return norm


@subroutine
def _sweep(work: WorkingSet) -> None:
    """One pass of block coordinate descent, which minimises over each group in turn."""
    no_inline()
    count, size = work.groups[0], work.bounds[work.groups[0]]
    for group in range(count):
        first, last, threshold = work.bounds[group], work.bounds[group + 1], work.threshold[group]
        for k in range(first, last):
            work.partial_score[k] = (work.score[k] + work.curvature[k] * work.coef[k]) * (
                work.curvature[k] > 0
            )
        score_norm, norm = group_norm(work, work.partial_score, group), 1.0
        if not score_norm > threshold:
            norm = 0.0
        elif last - first == 1:
            norm = (score_norm - threshold) / (work.curvature[first] + work.l2[group])
        elif threshold > 0:
            norm = _optimal_norm(work, group)
        for k in range(first, last):
            divisor = (work.curvature[k] + work.l2[group]) * norm + threshold
            new = (
                work.partial_score[k] * norm / divisor if work.partial_score[k] * norm != 0 else 0.0
            )
            if new != work.coef[k]:
                add_scaled(work.score, work.coef[k] - new, work.gram[k], size)
                work.coef[k] = new


@subroutine
def _copy(source: Array, out: Array, size: int) -> None:
    no_inline()
    for k in range(size):
        out[k] = source[k]


@subroutine
def _accept(work: WorkingSet, slack: float) -> bool:
    """Move to the trial point if the objective changes by less than `slack`. Returns whether so."""
    if not objective_change(work) < slack:
        return False
    size = work.bounds[work.groups[0]]
    _copy(work.trial, work.coef, size)
    _copy(work.trial_score, work.score, size)
    return True


@allocating_subroutine
def _extrapolate(work: WorkingSet, coefs: Array, scores: Array) -> None:
    """Anderson extrapolation: try the affine combination of iterates with the shortest step.

    With D the differences of successive iterates, the weights are proportional to (D'D)^-1 1.
    """
    no_inline()
    size = work.bounds[work.groups[0]]
    products = np.zeros((1 + ANDERSON_MEMORY, 1 + ANDERSON_MEMORY))
    weights = np.zeros(ANDERSON_MEMORY)
    for a in range(ANDERSON_MEMORY):
        add_scaled(coefs[a], -1.0, coefs[a + 1], size)
        for b in range(a + 1):
            products[1 + b, 1 + a] = dot(coefs[a], coefs[b], size)
    min_pivots = np.zeros(ANDERSON_MEMORY)
    for a in range(ANDERSON_MEMORY):
        min_pivots[a], weights[a] = 1e-14 * products[1 + a, 1 + a], 1.0
    factor = factor_leading(products, integer(ANDERSON_MEMORY), min_pivots, min_pivots)
    solve_lower(factor, integer(ANDERSON_MEMORY), weights)
    total, cumulative = dot(weights, weights, integer(ANDERSON_MEMORY)), 0.0
    solve_upper(factor, integer(ANDERSON_MEMORY), weights)
    _copy(work.coef, work.trial, size)
    for k in range(size):
        work.trial_score[k] = 0.0
    for a in range(ANDERSON_MEMORY):
        add_scaled(work.trial, cumulative, coefs[a], size)
        add_scaled(work.trial_score, weights[a] / total, scores[a + 1], size)
        cumulative += weights[a] / total
    _accept(work, 0.0)


@allocating_subroutine
def _newton_direction(work: WorkingSet) -> None:
    """Write to `partial_score` the Newton direction of the non-zero groups."""
    no_inline()
    size = work.bounds[work.groups[0]]
    active, n_active = np.zeros(size, np.int64), integer(0)
    for group in range(work.groups[0]):
        is_active = group_norm(work, work.coef, group) > 0
        for k in range(work.bounds[group], work.bounds[group + 1]):
            work.partial_score[k], active[n_active] = 0.0, k
            n_active += is_active
    hessian = np.empty((1 + n_active, 1 + n_active))
    direction = np.zeros(n_active)
    ridge = np.zeros(n_active)
    min_pivots = np.zeros(n_active)
    first = 0
    for group in range(work.groups[0]):
        norm = group_norm(work, work.coef, group)
        last = first + (work.bounds[group + 1] - work.bounds[group]) * (norm > 0)
        for a in range(first, last):
            k, norm_curvature = active[a], work.threshold[group] / norm
            for b in range(a, n_active):
                hessian[1 + a, 1 + b] = work.gram[k, active[b]]
            for b in range(a, last):  # The Hessian of |c| is (I - c c' / |c|^2) / |c|.
                hessian[1 + a, 1 + b] += norm_curvature * (
                    (a == b) - (work.coef[k] / norm) * (work.coef[active[b]] / norm)
                )
            direction[a] = work.score[k] - (norm_curvature + work.l2[group]) * work.coef[k]
            # With collinear columns, this tiny ridge sends the step far along the null direction.
            ridge[a] = work.l2[group] + 1e-12 * hessian[1 + a, 1 + a]
        first = last
    factor = factor_leading(hessian, n_active, ridge, min_pivots)
    solve_lower(factor, n_active, direction)
    solve_upper(factor, n_active, direction)
    for a in range(n_active):
        work.partial_score[active[a]] = direction[a]


@subroutine
def _projected_trial(work: WorkingSet, length: float) -> float:
    """Set `trial` to a Newton step of this `length`, with groups that cross zero set to zero.

    Returns the step length at which the first group crosses.
    """
    no_inline()
    size, first_crossing = work.bounds[work.groups[0]], math.inf
    _copy(work.score, work.trial_score, size)
    for group in range(work.groups[0]):
        inward = 0.0
        for k in range(work.bounds[group], work.bounds[group + 1]):
            inward -= work.partial_score[k] * work.coef[k] * (work.threshold[group] > 0)
        crossing = group_norm(work, work.coef, group) ** 2 / inward if inward > 0 else math.inf
        first_crossing = min(first_crossing, crossing)
        for k in range(work.bounds[group], work.bounds[group + 1]):
            work.trial[k] = (
                0.0 if crossing <= length else work.coef[k] + length * work.partial_score[k]
            )
            if work.trial[k] != work.coef[k]:
                add_scaled(work.trial_score, work.coef[k] - work.trial[k], work.gram[k], size)
    return first_crossing


@allocating_subroutine
def _newton_step(work: WorkingSet, slack: float) -> None:
    """A projected Newton step, with backtracking."""
    _newton_direction(work)
    length = 1.0
    for _ in range(MAX_BACKTRACKS):
        first_crossing = _projected_trial(work, length)
        if _accept(work, slack):
            break
        length = max(length / 4, first_crossing) if first_crossing < length else length / 2


@allocating_subroutine
def _solve_working_set(work: WorkingSet, loss: float, tolerance: float, stop: Array) -> bool:
    """Sweep for as long as a Newton step would take. Returns whether the tolerance was met."""
    size = work.bounds[work.groups[0]]
    coefs, scores = np.empty((ANDERSON_MEMORY + 1, size)), np.empty((ANDERSON_MEMORY + 1, size))
    for _ in range(2 + size // (COORDINATES_PER_SWEEP * ANDERSON_MEMORY)):
        _copy(work.coef, coefs[0], size)
        for k in range(1, ANDERSON_MEMORY + 1):
            _sweep(work)
            if working_set_gap(work, loss) <= tolerance or stop[0]:
                return True
            _copy(work.coef, coefs[k], size)
            _copy(work.score, scores[k], size)
        _extrapolate(work, coefs, scores)
    return False


def group_descent(
    lasso: Lasso,
    work: WorkingSet,
    accelerate: None,
    tolerance: float,
    min_iter: int,
    max_iter: int,
    stop: Array,
) -> float:
    """Iterate until the duality gap is within tolerance, and return it. `score` must be current."""
    no_inline()
    gap = lowest = duality_gap(lasso)
    n_stalled, loss = 0, abs(lasso.moments[0, 0])
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0] or n_stalled > MAX_STALLED:
            break
        size_before = work.groups[0]
        for j in range(len(lasso.coef)):
            is_needed = lasso.norms[j] > 0 or lasso.score_norms[j] > lasso.threshold[j]
            if is_needed and not work.contains[j] and is_leader(lasso.groups, j):
                add_group(lasso, work, j)
        load_from(lasso, work)
        # The first iteration at a lam mostly reveals the KKT violators, so it is solved loosely.
        loose = gap / 100 if iteration == 0 else 0.0
        if not _solve_working_set(work, loss, max(tolerance / 2, loose), stop):
            # Near the optimum a step's gain is below rounding error, but it still closes the gap.
            _newton_step(work, 1e-16 * loss)
        store_in(lasso, work)
        update_scores(lasso)
        gap = duality_gap(lasso)
        n_stalled = 0 if gap < lowest or work.groups[0] != size_before else n_stalled + 1
        lowest = min(gap, lowest)
    return gap
