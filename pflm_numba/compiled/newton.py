"""Proximal Newton paths for any compiled loss, around the least-squares solvers."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .descent import new_active_set
from .deviance import Glm, correlate, duality_gap, evaluate, penalty_gap, saturated
from .jit import allocating_step, inlined, integer, loop, step
from .lasso import Lasso, aim, profile, refresh, write_solution
from .loss import Loss
from .path import Job, is_pending, minimise, set_thresholds
from .primitives import dot, keep_apart

MAX_STEPS = 200
# A Hessian is kept for as long as each step cuts the gap to this share.
FAST_ENOUGH = 0.1
# Scalars this near their threshold join the Hessian, so that it outlasts a few values of lam.
NEAR = 0.7


class FoldRows(NamedTuple):
    """The rows that each fold trains on."""

    columns: Array  # (fold, column, row), or one block for all folds; the intercept's comes first
    offset: Array
    weights: Array  # (fold, row), zero where a row is held out


@step
def _choose(glm: Glm, rank: int, chosen: Array) -> int:
    """Write to `chosen` the columns that the next Hessian covers, and return their number."""
    size = 0
    for j in range(len(glm.coef)):
        if j < rank or glm.coef[j] != 0 or abs(glm.pull[j]) > NEAR * glm.threshold[j]:
            chosen[size], size = j, size + 1
    return size


@step
def _covers(glm: Glm, chosen: Array, size: int) -> bool:
    """Whether every coefficient that is non-zero, or should be, is among those chosen."""
    position = 0
    for j in range(len(glm.coef)):
        if position < size and chosen[position] == j:
            position += 1
        elif glm.coef[j] != 0 or abs(glm.pull[j]) > glm.threshold[j]:
            return False
    return True


@allocating_step
def _quadratic_model(glm: Glm, rank: int, chosen: Array, size: int) -> Lasso:
    keep_apart()
    rows = len(glm.eta)
    root, scaled = np.zeros(rows), np.zeros((size + 1, rows))
    for i in range(rows):
        root[i] = math.sqrt(max(glm.curvature[i], 1e-12 * glm.weights[i]))
    for a in range(size):
        source, target = glm.columns[chosen[a]], scaled[1 + a]
        for i in range(rows):
            target[i] = root[i] * source[i]
    return profile(np.dot(scaled, scaled.T), glm.ridge[:rank], size - rank)


@inlined
def _recentre(glm: Glm, model: Lasso, chosen: Array, start: Array, deviance: float) -> None:
    """Give the quadratic model the true gradient at the present point, copied to `start`."""
    rank, size = len(model.absorbed), len(model.cov) - 1
    for a in range(size):
        start[a] = glm.coef[chosen[a]]
    model.cov[0, 0] = deviance
    for a in range(size):
        pull = glm.pull[chosen[a]]
        model.cov[0, 1 + a] = pull + dot(model.cov[1 + a, 1:], start, size)
        model.cov[0, 0] += start[a] * (pull + model.cov[0, 1 + a])
    for j in range(size - rank):
        model.coef[j] = start[rank + j] if model.curvature[j] > 0 else 0.0
        model.threshold[j] = glm.threshold[chosen[rank + j]]
    aim(model)
    refresh(model)


@inlined
def _line_search(
    glm: Glm, chosen: Array, size: int, start: Array, goal: Array, value: float, noise: float
) -> float:
    """Halve the step until it achieves a share of the decrease it promises."""
    promise = 0.0
    for a in range(size):
        j = chosen[a]
        promise += 2 * (glm.ridge[j] * start[a] - glm.pull[j]) * (goal[a] - start[a])
        if goal[a] != start[a]:
            promise += 2 * glm.threshold[j] * (abs(goal[a]) - abs(start[a]))
    length = 1.0
    while True:
        for a in range(size):
            glm.coef[chosen[a]] = (1 - length) * start[a] + length * goal[a]
        reached = evaluate(glm)
        if length == 0 or reached <= value + 1e-4 * length * min(promise, 0.0) + noise:
            return reached
        length = length / 2 if length > 1e-15 else 0.0


@inlined
def _follow_path(glm: Glm, job: Job, fold: int, mu: int, stop: Array) -> None:
    width, rank, tolerance = len(glm.coef), 1 + job.ridges.shape[1], job.tolerances[fold]
    chosen, start, goal = np.zeros(width, np.int64), np.zeros(width), np.zeros(width)
    constant, gaps, stale = saturated(glm), job.gaps[fold, mu], True
    size = integer(0)
    model, active = _quadratic_model(glm, size, chosen, size), new_active_set(size)
    for position in range(len(gaps)):
        if gaps[position] == gaps[position]:
            continue
        coefs = job.coefs[fold, mu, position]
        restart = position == 0 or not job.chained
        if restart:
            for j in range(width):
                glm.coef[j] = coefs[j]
        set_thresholds(job, fold, position, glm.coef[rank:], glm.threshold[rank:])
        value, gap, previous = evaluate(glm), math.inf, math.inf
        if restart:
            correlate(glm, glm.residual, glm.pull)
        steps = min(job.max_iter, MAX_STEPS)
        for taken in range(steps + 1):
            # The penalties' share is cheap, and rules out most points before the full gap is due.
            gap = penalty_gap(glm, glm.pull)[0]
            if gap <= tolerance or taken == steps or value + constant <= tolerance:
                # Zero is a dual point too, which settles classes that are separable.
                gap = min(duality_gap(glm), max(value + constant, 0.0))
            if gap <= tolerance or taken == steps or stop[0]:
                break
            if stale or gap > FAST_ENOUGH * previous or not _covers(glm, chosen, size):
                size, stale = _choose(glm, rank, chosen), False
                model, active = (
                    _quadratic_model(glm, rank, chosen, size),
                    new_active_set(size - rank),
                )
            _recentre(glm, model, chosen, start, value + constant)
            inner = min(1e-3 * min(gap, value + constant), tolerance)
            minimise(model, active, job.accelerate, inner, integer(1), job.max_iter, stop)
            write_solution(model, goal)
            noise = 1e-14 * (abs(value) + abs(constant))
            value, previous = _line_search(glm, chosen, size, start, goal, value, noise), gap
            correlate(glm, glm.residual, glm.pull)
        for j in range(width):
            coefs[j] = glm.coef[j]
        gaps[position] = gap


@loop
def newton_paths(part: int, parts: int, stop: Array, loss: Loss, rows: FoldRows, job: Job) -> None:
    """Solve a `Job` from rows."""
    folds, mus, _ = job.gaps.shape
    blocks, width, count = rows.columns.shape
    for task in range(part, folds * mus, parts):
        fold, mu = task // mus, task % mus
        if stop[0] or not is_pending(job.gaps[fold, mu]):
            continue
        glm = Glm(
            loss=loss,
            columns=rows.columns[fold % blocks],
            weights=rows.weights[fold],
            offset=rows.offset,
            ridge=np.zeros(width),
            threshold=np.zeros(width),
            coef=np.zeros(width),
            pull=np.zeros(width),
            eta=np.zeros(count),
            residual=np.zeros(count),
            curvature=np.zeros(count),
        )
        for i in range(job.ridges.shape[1]):
            glm.ridge[1 + i] = job.ridges[mu, i]
        _follow_path(glm, job, fold, mu, stop)
