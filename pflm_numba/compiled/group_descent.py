"""Block coordinate descent, for groups and for the elastic net.

The active set's factor in `descent` could not follow either, since their Hessians change with lam.
A group is admitted once it should enter, and its profiled Gram matrix is then copied, in
coordinates turned so that its own block is diagonal. That makes each update exact. Anderson's
extrapolation (Bertrand and Massias, 2021) speeds up the sweeps, and Newton steps finish where they
stay slow.
"""

import math

import numpy as np

from ..common.arrays import Array
from .admitted import Admitted, admit, gap_within, group_norm, load, rise, store
from .cholesky import factor_leading, solve_lower, solve_upper
from .descent import STALLED
from .groups import leads
from .jit import allocating_step, inlined, integer, step
from .lasso import Lasso, duality_gap, refresh
from .primitives import add_scaled, dot, keep_apart

REMEMBERED = 5  # sweeps in one extrapolation, as its authors advise
# A factor of m coordinates takes as long as about m / 16 sweeps do, since BLAS computes it.
COORDINATES_A_SWEEP = 16
MOST_HALVINGS = 30


@step
def _best_norm(own: Admitted, group: int) -> float:
    """The norm r of a group's optimum, `aim * r / ((curvature + l2) * r + threshold)`."""
    norm = 0.0
    for _ in range(50):  # Newton's method, on a function that is nearly straight
        squares = slope = 0.0
        for k in range(own.bounds[group], own.bounds[group + 1]):
            bend = own.curvature[k] + own.l2[group]
            divisor = bend * norm + own.threshold[group]
            squares += (own.aim[k] / divisor) ** 2
            slope += (own.aim[k] / divisor) ** 2 * bend / divisor
        change = (math.sqrt(squares) - 1) * squares / slope
        if not change > 1e-14 * norm:
            break
        norm += change
    return norm


@step
def _sweep(own: Admitted) -> None:
    """Move each group in turn to its optimum."""
    keep_apart()
    count, size = own.groups[0], own.bounds[own.groups[0]]
    for group in range(count):
        first, last, threshold = own.bounds[group], own.bounds[group + 1], own.threshold[group]
        for k in range(first, last):
            own.aim[k] = (own.score[k] + own.curvature[k] * own.coef[k]) * (own.curvature[k] > 0)
        pull, norm = group_norm(own, own.aim, group), 1.0
        if not pull > threshold:
            norm = 0.0
        elif last - first == 1:
            norm = (pull - threshold) / (own.curvature[first] + own.l2[group])
        elif threshold > 0:
            norm = _best_norm(own, group)
        for k in range(first, last):
            divisor = (own.curvature[k] + own.l2[group]) * norm + threshold
            new = own.aim[k] * norm / divisor if own.aim[k] * norm != 0 else 0.0
            if new != own.coef[k]:
                add_scaled(own.score, own.coef[k] - new, own.gram[k], size)
                own.coef[k] = new


@step
def _copy(source: Array, out: Array, size: int) -> None:
    keep_apart()
    for k in range(size):
        out[k] = source[k]


@step
def _accept(own: Admitted, slack: float) -> bool:
    """Move to the trial point if it is better, and say so."""
    if not rise(own) < slack:
        return False
    size = own.bounds[own.groups[0]]
    _copy(own.trial, own.coef, size)
    _copy(own.trial_score, own.score, size)
    return True


@allocating_step
def _extrapolate(own: Admitted, coefs: Array, scores: Array) -> None:
    """Try the mixture of the last sweeps' results whose mixture of moves is the shortest."""
    keep_apart()
    size = own.bounds[own.groups[0]]
    products, mixture = np.zeros((1 + REMEMBERED, 1 + REMEMBERED)), np.zeros(REMEMBERED)
    for a in range(REMEMBERED):
        add_scaled(coefs[a], -1.0, coefs[a + 1], size)
        for b in range(a + 1):
            products[1 + b, 1 + a] = dot(coefs[a], coefs[b], size)
    floors = np.zeros(REMEMBERED)
    for a in range(REMEMBERED):
        floors[a], mixture[a] = 1e-14 * products[1 + a, 1 + a], 1.0
    factor = factor_leading(products, integer(REMEMBERED), floors, floors)
    solve_lower(factor, integer(REMEMBERED), mixture)
    total, earlier = dot(mixture, mixture, integer(REMEMBERED)), 0.0
    solve_upper(factor, integer(REMEMBERED), mixture)
    _copy(own.coef, own.trial, size)
    for k in range(size):
        own.trial_score[k] = 0.0
    for a in range(REMEMBERED):
        add_scaled(own.trial, earlier, coefs[a], size)
        add_scaled(own.trial_score, mixture[a] / total, scores[a + 1], size)
        earlier += mixture[a] / total
    _accept(own, 0.0)


@allocating_step
def _newton_direction(own: Admitted) -> None:
    """Write to `aim` the step of the groups that are not zero, to where their gradients vanish."""
    keep_apart()
    size = own.bounds[own.groups[0]]
    places, used = np.zeros(size, np.int64), integer(0)
    for group in range(own.groups[0]):
        is_in = group_norm(own, own.coef, group) > 0
        for k in range(own.bounds[group], own.bounds[group + 1]):
            own.aim[k], places[used] = 0.0, k
            used += is_in
    hessian = np.empty((1 + used, 1 + used))
    step, ridge, floors, first = np.zeros(used), np.zeros(used), np.zeros(used), 0
    for group in range(own.groups[0]):
        norm = group_norm(own, own.coef, group)
        last = first + (own.bounds[group + 1] - own.bounds[group]) * (norm > 0)
        for a in range(first, last):
            k, bend = places[a], own.threshold[group] / norm
            for b in range(a, used):
                hessian[1 + a, 1 + b] = own.gram[k, places[b]]
            for b in range(a, last):  # The norm bends only across the group's own direction.
                hessian[1 + a, 1 + b] += bend * (
                    (a == b) - (own.coef[k] / norm) * (own.coef[places[b]] / norm)
                )
            step[a] = own.score[k] - (bend + own.l2[group]) * own.coef[k]
            # Where columns depend on each other, this sends the step far along that dependence.
            ridge[a] = own.l2[group] + 1e-12 * hessian[1 + a, 1 + a]
        first = last
    factor = factor_leading(hessian, used, ridge, floors)
    solve_lower(factor, used, step)
    solve_upper(factor, used, step)
    for a in range(used):
        own.aim[places[a]] = step[a]


@step
def _try_step(own: Admitted, length: float) -> float:
    """Make the trial a share of `aim`, with the groups that would pass zero stopped there.

    Returns the share at which the first of them does.
    """
    keep_apart()
    size, soonest = own.bounds[own.groups[0]], math.inf
    _copy(own.score, own.trial_score, size)
    for group in range(own.groups[0]):
        inward = 0.0
        for k in range(own.bounds[group], own.bounds[group + 1]):
            inward -= own.aim[k] * own.coef[k] * (own.threshold[group] > 0)
        passing = group_norm(own, own.coef, group) ** 2 / inward if inward > 0 else math.inf
        soonest = min(soonest, passing)
        for k in range(own.bounds[group], own.bounds[group + 1]):
            own.trial[k] = 0.0 if passing <= length else own.coef[k] + length * own.aim[k]
            if own.trial[k] != own.coef[k]:
                add_scaled(own.trial_score, own.coef[k] - own.trial[k], own.gram[k], size)
    return soonest


@inlined
def _newton_step(own: Admitted, slack: float) -> None:
    _newton_direction(own)
    length = 1.0
    for _ in range(MOST_HALVINGS):
        soonest = _try_step(own, length)
        if _accept(own, slack):
            break
        length = max(length / 4, soonest) if soonest < length else length / 2


@inlined
def _solve_admitted(own: Admitted, loss: float, tolerance: float, stop: Array) -> bool:
    """Sweep for as long as a Newton step would take. Returns whether that met the tolerance."""
    size = own.bounds[own.groups[0]]
    coefs, scores = np.empty((REMEMBERED + 1, size)), np.empty((REMEMBERED + 1, size))
    for _ in range(2 + size // (COORDINATES_A_SWEEP * REMEMBERED)):
        _copy(own.coef, coefs[0], size)
        for k in range(1, REMEMBERED + 1):
            _sweep(own)
            if gap_within(own, loss) <= tolerance or stop[0]:
                return True
            _copy(own.coef, coefs[k], size)
            _copy(own.score, scores[k], size)
        _extrapolate(own, coefs, scores)
    return False


def group_descent(
    lasso: Lasso,
    own: Admitted,
    accelerate: None,
    tolerance: float,
    min_iter: int,
    max_iter: int,
    stop: Array,
) -> float:
    """Improve `coef`, whose gradient is fresh, until the gap is within tolerance. Returns it."""
    keep_apart()
    gap = lowest = duality_gap(lasso)
    idle, loss = 0, abs(lasso.cov[0, 0])
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0] or idle > STALLED:
            break
        before = own.groups[0]
        for j in range(len(lasso.coef)):
            is_due = lasso.norms[j] > 0 or lasso.score_norms[j] > lasso.threshold[j]
            if is_due and not own.has[j] and leads(lasso.groups, j):
                admit(lasso, own, j)
        load(lasso, own)
        # The first round of a lam mostly shows who else should enter.
        rough = gap / 100 if iteration == 0 else 0.0
        if not _solve_admitted(own, loss, max(tolerance / 2, rough), stop):
            # Next to the optimum a step gains less than rounding, but still closes the gap.
            _newton_step(own, 1e-16 * loss)
        store(lasso, own)
        refresh(lasso)
        gap = duality_gap(lasso)
        idle = 0 if gap < lowest or own.groups[0] != before else idle + 1
        lowest = min(gap, lowest)
    return gap
