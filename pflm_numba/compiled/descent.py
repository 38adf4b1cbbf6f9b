"""The lasso by coordinate descent and an active-set method.

Coordinate descent (Friedman, Hastie and Tibshirani, 2010) chooses which scalars enter. With the
signs of the active set S fixed, the KKT conditions are the linear system

    G[S, S] g[S] = xy[S] - threshold[S] * sign(g[S]),

in the symbols of `lasso`. A step towards its solution stops where a coefficient reaches zero, and
that scalar leaves S (Osborne, Presnell and Turlach, 2000). The Cholesky factor of G[S, S] is
updated and never rebuilt, so correlated scalars cost no more than others.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .cholesky import append_column, remove_column, solve_lower, solve_upper
from .jit import allocating_subroutine, integer, subroutine
from .lasso import (
    DEPENDENT,
    Lasso,
    apply_change,
    duality_gap,
    soft_threshold,
    update_score,
    update_scores,
)
from .primitives import by_reference, dot, no_inline

# Stop after this many iterations without a new lowest gap, which means that rounding error
# dominates.
MAX_STALLED = 50


class ActiveSet(NamedTuple):
    factor: Array  # the Cholesky factor of G[S, S]
    members: Array  # the scalars in the factor, in its order
    size: Array  # one entry: the number of members
    is_member: Array  # for each scalar, 1 or 0
    direction: Array
    scratch: Array


@allocating_subroutine
def new_active_set(count: int) -> ActiveSet:
    # Only the leading block is ever touched, so a large factor costs only address space.
    return by_reference(
        ActiveSet(
            factor=np.empty((count + 1, count + 1)),
            members=np.zeros(count, np.int64),
            size=np.zeros(1, np.int64),
            is_member=np.zeros(count, np.int64),
            direction=np.zeros(count + 1),
            scratch=np.zeros(count + 1),
        )
    )


@subroutine
def _drop_zeros(lasso: Lasso, active: ActiveSet) -> None:
    no_inline()
    members, kept = active.members, integer(0)
    for i in range(active.size[0]):
        j = members[i]
        if lasso.coef[j] == 0:
            remove_column(active.factor, active.size[0], kept, active.scratch)
            active.is_member[j], active.size[0] = 0, active.size[0] - 1
        else:
            members[kept], kept = j, kept + 1


@subroutine
def _kkt_residual(lasso: Lasso, j: int) -> float:
    """The residual of member j's KKT condition, which is zero at the optimum."""
    return float(lasso.score[j] - math.copysign(lasso.threshold[j], lasso.coef[j]))


@subroutine
def _step_to_boundary(lasso: Lasso, active: ActiveSet, size: int, length: float) -> float:
    """Step `length` along `direction`, or until a coefficient is zero. Returns the length taken."""
    no_inline()
    blocking = -1
    for i in range(size):
        j, change = active.members[i], active.direction[i]
        crosses = lasso.coef[j] * change < 0 and lasso.threshold[j] > 0
        if crosses and abs(lasso.coef[j]) < length * abs(change):
            blocking, length = j, -lasso.coef[j] / change
    for i in range(size):
        lasso.coef[active.members[i]] += length * active.direction[i]
    if blocking >= 0:
        lasso.coef[blocking] = 0.0
    return length


@subroutine
def _exchange_collinear(lasso: Lasso, active: ActiveSet, j: int) -> None:
    """Eliminate a collinearity between the non-zero scalar j and the active set's members.

    As in a simplex pivot, the coefficients move along the null direction until one is zero. The
    fitted values do not change, so the direction's sign is the one that lowers the penalty.
    """
    size, direction = active.size[0], active.direction
    solve_upper(active.factor, size, direction)
    penalty_slope = math.copysign(lasso.threshold[j], lasso.coef[j])
    slope = -penalty_slope
    for i in range(size):
        k = active.members[i]
        slope += math.copysign(lasso.threshold[k], lasso.coef[k]) * direction[i]
    toward_zero = math.copysign(1.0, lasso.coef[j])
    grows = slope * toward_zero > 1e-9 * abs(penalty_slope)
    sign = -toward_zero if grows else toward_zero
    for i in range(size):
        direction[i] *= sign
    # y'Wy can be negative in a quadratic approximation with a stale Hessian.
    limit = 1e6 * abs(lasso.coef[j]) + 1e6 * math.sqrt(abs(lasso.moments[0, 0])) / lasso.scale[j]
    moved = _step_to_boundary(lasso, active, size, limit if grows else abs(lasso.coef[j]))
    lasso.coef[j] -= sign * moved
    _drop_zeros(lasso, active)


@subroutine
def _update_active_set(lasso: Lasso, active: ActiveSet, stop: Array) -> None:
    """Update the active set and its factor to hold exactly the non-zero coefficients."""
    n_ridge, exchanged = len(lasso.a_coef), False
    _drop_zeros(lasso, active)
    for j in range(len(lasso.coef)):
        for _ in range(len(lasso.coef) + 1):  # Each exchange zeroes a coefficient.
            if lasso.coef[j] == 0 or active.is_member[j] or stop[0]:
                break
            size, row = active.size[0], lasso.moments[1 + n_ridge + j, 1 + n_ridge :]
            for i in range(size):
                k = active.members[i]
                active.direction[i] = row[k] - dot(lasso.whitened[j], lasso.whitened[k], n_ridge)
            min_pivot = 100 * DEPENDENT * lasso.scale[j] ** 2
            if append_column(active.factor, size, active.direction, lasso.curvature[j], min_pivot):
                active.members[size], active.is_member[j] = j, 1
                active.size[0] = size + 1
            else:
                _exchange_collinear(lasso, active, j)
                exchanged = True
    if exchanged:
        update_scores(lasso)


@subroutine
def _active_set_step(lasso: Lasso, active: ActiveSet, stop: Array) -> None:
    """Minimise over the members with their signs fixed, dropping those that reach zero."""
    remaining = 1.0
    # Each truncated step drops a member, so the loop ends.
    while remaining > 0 and not stop[0]:
        size = active.size[0]
        for i in range(size):
            active.direction[i] = _kkt_residual(lasso, active.members[i])
        solve_lower(active.factor, size, active.direction)
        solve_upper(active.factor, size, active.direction)
        # A partial Newton step shrinks all KKT residuals by the same factor.
        moved = _step_to_boundary(lasso, active, size, remaining)
        remaining = remaining - moved if moved < remaining else 0.0
        _drop_zeros(lasso, active)


@subroutine
def _sweep(lasso: Lasso, active: ActiveSet) -> None:
    """One pass of coordinate descent over the zero coefficients that violate the KKT conditions."""
    for j in range(len(lasso.coef)):
        if (
            lasso.coef[j] == 0
            and lasso.curvature[j] > 0
            and abs(lasso.score[j]) > lasso.threshold[j]
        ):
            update_score(lasso, j)
            lasso.coef[j] = soft_threshold(lasso.score[j], lasso.threshold[j]) / lasso.curvature[j]
            if lasso.coef[j] != 0:
                apply_change(lasso, j, lasso.coef[j])
    for j in range(len(lasso.coef)):
        if lasso.coef[j] != 0:
            update_score(lasso, j)


def coordinate_descent(
    lasso: Lasso,
    active: ActiveSet,
    accelerate: None,
    tolerance: float,
    min_iter: int,
    max_iter: int,
    stop: Array,
) -> float:
    """Iterate until the duality gap is within tolerance, and return it. `score` must be current."""
    no_inline()
    gap = lowest = duality_gap(lasso)
    n_stalled = 0
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0] or n_stalled > MAX_STALLED:
            break
        # After a change of lam the members move first, which reveals the KKT violators.
        if iteration > 0 or active.size[0] == 0:
            _sweep(lasso, active)
        _update_active_set(lasso, active, stop)
        size_before = active.size[0]
        _active_set_step(lasso, active, stop)
        update_scores(lasso)
        gap = duality_gap(lasso)
        n_stalled = 0 if gap < lowest or active.size[0] != size_before else n_stalled + 1
        lowest = min(gap, lowest)
    return gap
