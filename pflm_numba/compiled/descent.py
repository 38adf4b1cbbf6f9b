"""Coordinate descent, finished by Cholesky steps on the active set.

Coordinate updates choose which scalars enter. Given their signs the problem is a linear system,
whose factor is updated rather than rebuilt, so correlated scalars cost no more than others.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .cholesky import append, remove, solve_lower, solve_upper
from .jit import allocating_step, inlined, integer, step
from .lasso import DEPENDENT, Lasso, duality_gap, refresh, soft_threshold, spread, update_score
from .primitives import dot, keep_apart

# Rounds in a row that may pass without a new lowest gap, once rounding is all that is left.
STALLED = 50


class ActiveSet(NamedTuple):
    factor: Array
    members: Array  # the scalars in the factor, in its order
    size: Array  # one entry: how many members there are
    place: Array  # 1 for a member
    direction: Array
    spare: Array


@allocating_step
def new_active_set(count: int) -> ActiveSet:
    # Only the corner in use is ever touched, so a large factor costs address space alone.
    return ActiveSet(
        factor=np.empty((count + 1, count + 1)),
        members=np.zeros(count, np.int64),
        size=np.zeros(1, np.int64),
        place=np.zeros(count, np.int64),
        direction=np.zeros(count + 1),
        spare=np.zeros(count + 1),
    )


@step
def _drop_zeros(lasso: Lasso, active: ActiveSet) -> None:
    keep_apart()
    members, kept = active.members, integer(0)
    for i in range(active.size[0]):
        j = members[i]
        if lasso.coef[j] == 0:
            remove(active.factor, active.size[0], kept, active.spare)
            active.place[j], active.size[0] = 0, active.size[0] - 1
        else:
            members[kept], kept = j, kept + 1


@step
def _excess(lasso: Lasso, j: int) -> float:
    """How far member j's gradient is from the value that it has at the optimum."""
    return float(lasso.score[j] - math.copysign(lasso.threshold[j], lasso.coef[j]))


@step
def _advance(lasso: Lasso, active: ActiveSet, size: int, length: float) -> float:
    """Move `length` along `direction`, or until a coefficient reaches zero. Returns how far."""
    keep_apart()
    blocker = -1
    for i in range(size):
        j, change = active.members[i], active.direction[i]
        crosses = lasso.coef[j] * change < 0 and lasso.threshold[j] > 0
        if crosses and abs(lasso.coef[j]) < length * abs(change):
            blocker, length = j, -lasso.coef[j] / change
    for i in range(size):
        lasso.coef[active.members[i]] += length * active.direction[i]
    if blocker >= 0:
        lasso.coef[blocker] = 0.0
    return length


@inlined
def _trade(lasso: Lasso, active: ActiveSet, j: int) -> None:
    """Resolve a non-zero column j that is a combination of the active set's members.

    Weight moves between j and the members until one coefficient is zero. The fitted values stay as
    they are, so it moves the way that lowers the penalty.
    """
    size, direction = active.size[0], active.direction
    solve_upper(active.factor, size, direction)
    cost = math.copysign(lasso.threshold[j], lasso.coef[j])
    slope = -cost
    for i in range(size):
        k = active.members[i]
        slope += math.copysign(lasso.threshold[k], lasso.coef[k]) * direction[i]
    toward_zero = math.copysign(1.0, lasso.coef[j])
    grow = slope * toward_zero > 1e-9 * abs(cost)
    sense = -toward_zero if grow else toward_zero
    for i in range(size):
        direction[i] *= sense
    # A Newton model with an old Hessian may give the response a negative energy.
    limit = 1e6 * abs(lasso.coef[j]) + 1e6 * math.sqrt(abs(lasso.cov[0, 0])) / lasso.scale[j]
    moved = _advance(lasso, active, size, limit if grow else abs(lasso.coef[j]))
    lasso.coef[j] -= sense * moved
    _drop_zeros(lasso, active)


@inlined
def _enrol(lasso: Lasso, active: ActiveSet, stop: Array) -> None:
    """Update the active set and its factor to hold just the non-zero coefficients."""
    rank, traded = len(lasso.absorbed), False
    _drop_zeros(lasso, active)
    for j in range(len(lasso.coef)):
        for _ in range(len(lasso.coef) + 1):  # Each trade takes a coefficient to zero.
            if lasso.coef[j] == 0 or active.place[j] or stop[0]:
                break
            size, row = active.size[0], lasso.cov[1 + rank + j, 1 + rank :]
            for i in range(size):
                k = active.members[i]
                active.direction[i] = row[k] - dot(lasso.whitened[j], lasso.whitened[k], rank)
            floor = 100 * DEPENDENT * lasso.scale[j] ** 2
            if append(active.factor, size, active.direction, lasso.curvature[j], floor):
                active.members[size], active.place[j] = j, 1
                active.size[0] = size + 1
            else:
                _trade(lasso, active, j)
                traded = True
    if traded:
        refresh(lasso)


@inlined
def _cholesky_step(lasso: Lasso, active: ActiveSet, stop: Array) -> None:
    """Minimise over the members with their signs held, letting go of those that reach zero."""
    remaining = 1.0
    # A step that is cut short drops a member, and there are only so many.
    while remaining > 0 and not stop[0]:
        size = active.size[0]
        for i in range(size):
            active.direction[i] = _excess(lasso, active.members[i])
        solve_lower(active.factor, size, active.direction)
        solve_upper(active.factor, size, active.direction)
        # A part of a Newton step leaves the same part of every member's excess.
        moved = _advance(lasso, active, size, remaining)
        remaining = remaining - moved if moved < remaining else 0.0
        _drop_zeros(lasso, active)


@inlined
def _sweep(lasso: Lasso, active: ActiveSet) -> None:
    """Update each coordinate outside the active set that is not at its optimum."""
    for j in range(len(lasso.coef)):
        if (
            lasso.coef[j] == 0
            and lasso.curvature[j] > 0
            and abs(lasso.score[j]) > lasso.threshold[j]
        ):
            update_score(lasso, j)
            lasso.coef[j] = soft_threshold(lasso.score[j], lasso.threshold[j]) / lasso.curvature[j]
            if lasso.coef[j] != 0:
                spread(lasso, j, lasso.coef[j])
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
    """Improve `coef`, whose gradient is fresh, until the gap is within tolerance. Returns it."""
    keep_apart()
    gap = lowest = duality_gap(lasso)
    idle = 0
    for iteration in range(max_iter):
        if (gap <= tolerance and iteration >= min_iter) or stop[0] or idle > STALLED:
            break
        # After a change of lam the members move first: that shows who else should enter.
        if iteration > 0 or active.size[0] == 0:
            _sweep(lasso, active)
        _enrol(lasso, active, stop)
        before = active.size[0]
        _cholesky_step(lasso, active, stop)
        refresh(lasso)
        gap = duality_gap(lasso)
        idle = 0 if gap < lowest or active.size[0] != before else idle + 1
        lowest = min(gap, lowest)
    return gap
