"""Proximal Newton paths for any compiled loss, around the least-squares solvers."""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .deviance import (
    Glm,
    correlate,
    evaluate,
    penalty,
    penalty_gap,
    scalars_penalty,
    write_products,
)
from .groups import among, of_fold, write_norms
from .jit import allocating_step, inlined, integer, loop, step
from .lasso import Lasso, aim, profile, refresh, write_solution
from .path import Job, is_pending, minimise, set_penalty, workspace
from .primitives import add_gram, add_scaled, dot, keep_apart
from .row_loss import LEAST_CURVATURE, CompiledLoss

MAX_STEPS = 200
# A Hessian is kept for as long as each step promises at most this share of what the last did.
# So that is also the share of its promise that a step is expected to leave.
FAST_ENOUGH = 0.03
ROWS_AT_ONCE = 1024  # in a Hessian's products, so that they stay in the cache
# Scalars this near their threshold join the Hessian, so that it outlasts a few values of lam.
NEAR = 0.7
# With more than this share of the columns, all of them cost less than twice as much.
MOST_CHOSEN = 0.7


class FoldRows(NamedTuple):
    """The rows that each fold trains on."""

    table: Array  # as in `Glm`, as are the next two
    columns: Array  # by fold, as is the next
    means: Array
    offset: Array
    weights: Array  # (fold, row), zero where a row is held out


@step
def _is_wanted(glm: Glm, column: int, nearness: float) -> bool:
    """Whether it is no scalar, or is in, or has a score past that share of its threshold."""
    j = column - len(glm.ridge)
    return bool(j < 0 or glm.norms[j] > 0 or glm.score_norms[j] > nearness * glm.threshold[j])


@step
def _choose(glm: Glm, chosen: Array) -> int:
    """Write to `chosen` the columns that the next Hessian covers, and return their number."""
    size = 0
    for j in range(len(glm.coef)):
        if _is_wanted(glm, j, NEAR):
            chosen[size], size = j, size + 1
    # The others would soon ask for another Hessian, which costs more than they do now.
    if size > MOST_CHOSEN * len(glm.coef):
        size = len(glm.coef)
        for j in range(size):
            chosen[j] = j
    return size


@step
def _covers(glm: Glm, chosen: Array, size: int) -> bool:
    """Whether every coefficient that is non-zero, or should be, is among those chosen."""
    position = 0
    for j in range(len(glm.coef)):
        if position < size and chosen[position] == j:
            position += 1
        elif _is_wanted(glm, j, 1.0):
            return False
    return True


@allocating_step
def _quadratic_model(glm: Glm, rank: int, chosen: Array, size: int) -> Lasso:
    keep_apart()
    cov, root = np.zeros((size + 1, size + 1)), np.zeros(ROWS_AT_ONCE)
    places, row = np.zeros(ROWS_AT_ONCE, np.uint64), 0
    while row < len(glm.eta):
        rows = 0
        while rows < ROWS_AT_ONCE and row < len(glm.eta):  # Those that are held out are skipped.
            places[rows] = row
            root[rows] = math.sqrt(max(glm.curvature[row], LEAST_CURVATURE * glm.weights[row]))
            rows, row = rows + (glm.weights[row] > 0), row + 1
        scaled = np.zeros((size + 1, max(rows, 1)))
        for a in range(size):
            source, target = glm.table[glm.columns[chosen[a]]], scaled[1 + a]
            mean = glm.means[chosen[a]]
            for i in range(rows):
                target[i] = root[i] * (source[places[i]] - mean)
        add_gram(cov, scaled)
    shares = np.zeros(len(glm.coef))
    for k in range(len(glm.pulls)):
        write_products(glm, glm.pulls[k], shares)
        for a in range(size):
            shares[a] = shares[chosen[a]]
            add_scaled(cov[1 + a, 1:], -shares[a], shares, a + 1)
    for a in range(size + 1):
        for b in range(a):
            cov[b, a] = cov[a, b]
    return profile(cov, glm.ridge[:rank], among(glm.groups, chosen[rank:size], rank))


@step
def _recentre(glm: Glm, model: Lasso, chosen: Array, start: Array, deviance: float) -> None:
    """Give the quadratic model the true gradient at the present point, copied to `start`."""
    keep_apart()
    rank, size = len(model.absorbed), len(model.cov) - 1
    for a in range(size):
        start[a] = glm.coef[chosen[a]]
    model.cov[0, 0] = deviance
    for a in range(size):
        score = glm.score[chosen[a]]
        model.cov[0, 1 + a] = score + dot(model.cov[1 + a, 1:], start, size)
        model.cov[0, 0] += start[a] * (score + model.cov[0, 1 + a])
    for j in range(size - rank):
        model.coef[j] = start[rank + j] if model.curvature[j] > 0 else 0.0
        scalar = chosen[rank + j] - rank
        model.threshold[j], model.l2[j] = glm.threshold[scalar], glm.l2[scalar]
    aim(model)
    refresh(model)


@step
def _promise(glm: Glm, model: Lasso, chosen: Array, start: Array, goal: Array) -> float:
    """The objective's fall from `start` to `goal`, if the deviance were linear in between.

    For a Newton step that is up to twice the true fall, and so estimates the gap.
    """
    keep_apart()
    rank, groups = len(model.absorbed), model.groups
    write_norms(groups, groups.roots, model.coef, model.norms)
    fall = scalars_penalty(glm.groups, glm.norms, glm.threshold, glm.l2)
    fall -= scalars_penalty(groups, model.norms, model.threshold, model.l2)
    for a in range(len(model.cov) - 1):
        pull = glm.ridge[a] * start[a] if a < rank else 0.0
        fall += 2 * (glm.score[chosen[a]] - pull) * (goal[a] - start[a])
    return max(fall, 0.0)


@inlined
def _line_search(
    glm: Glm, chosen: Array, size: int, start: Array, goal: Array, ceiling: float, promise: float
) -> float:
    """Halve the step until it lies a share of its promise below `ceiling`. Returns `evaluate`'s."""
    length = 1.0
    while True:  # After 50 halvings the length is zero.
        for a in range(size):
            glm.coef[chosen[a]] = (1 - length) * start[a] + length * goal[a]
        loss = evaluate(glm)
        if length == 0 or loss + penalty(glm) <= ceiling - 1e-4 * length * promise:
            return loss
        length = length / 2 if length > 1e-15 else 0.0


@step
def _write(glm: Glm, out: Array, chosen: Array, goal: Array, size: int) -> None:
    """Write the coefficients, with the first `size` of those `chosen` moved to their `goal`."""
    for j in range(len(out)):
        out[j] = glm.coef[j]
    for a in range(size):
        out[chosen[a]] = goal[a]


@inlined
def _follow_path(glm: Glm, job: Job, fold: int, mu: int, stop: Array) -> None:
    """Solve for each lam in turn.

    Unless it is to be certified, a solution is the end of a step that is expected to leave less
    than the tolerance. No pass over the rows checks that step, so a lam costs about one pass.
    All gaps are estimates. That of the one to be certified leaves the certificate little to do.
    """
    width, rank, tolerance = len(glm.coef), 1 + job.ridges.shape[1], job.tolerances[fold]
    chosen, start, goal = np.zeros(width, np.int64), np.zeros(width), np.zeros(width)
    constant, gaps, stale = -2 * glm.loss.floors[fold], job.gaps[fold, mu], True
    size, loss, steps = integer(0), 0.0, min(job.max_iter, MAX_STEPS)
    model = _quadratic_model(glm, size, chosen, size)
    work = workspace(model, job.by_blocks)
    for position in range(len(gaps)):
        if gaps[position] == gaps[position]:
            continue
        coefs, certify = job.coefs[fold, mu, position], position == job.certified
        if position == 0 or not job.chained:
            for j in range(width):
                glm.coef[j] = coefs[j]
            loss = evaluate(glm)
            correlate(glm)
        set_penalty(job, fold, mu, position, glm.threshold, glm.l2)
        gap, previous, unchecked = math.inf, math.inf, False
        for taken in range(steps + 1):
            value, rough = loss + penalty(glm), penalty_gap(glm)
            # Zero is a dual point too, which settles classes that are separable.
            gap = min(max(value + constant, 0.0), max(rough, previous) if certify else previous)
            if gap <= tolerance or taken == steps or stop[0]:
                break
            fresh = stale or not _covers(glm, chosen, size)
            if fresh:
                size = _choose(glm, chosen)
                model = _quadratic_model(glm, rank, chosen, size)
                work = workspace(model, job.by_blocks)
            _recentre(glm, model, chosen, start, value + constant)
            inner = min(1e-3 * min(rough, value + constant), tolerance)
            left = minimise(model, work, job.accelerate, inner, integer(1), job.max_iter, stop)
            write_solution(model, goal)
            promise = _promise(glm, model, chosen, start, goal)
            stale, previous = promise > FAST_ENOUGH * previous and not fresh, promise
            gap = max(FAST_ENOUGH * promise, left)
            if not certify and not stale and gap <= tolerance:
                unchecked = True
                break
            ceiling = value + 1e-14 * (abs(value) + abs(constant))
            loss = _line_search(glm, chosen, size, start, goal, ceiling, promise)
            correlate(glm)
        _write(glm, coefs, chosen, goal, size if unchecked else integer(0))
        gaps[position] = gap


@loop
def newton_paths(
    part: int, parts: int, stop: Array, loss: CompiledLoss, rows: FoldRows, job: Job
) -> None:
    """Solve a `Job` from rows."""
    folds, mus, _ = job.gaps.shape
    width, scalars, count = rows.columns.shape[1], job.penalty.l2.shape[2], len(rows.offset)
    for task in range(part, folds * mus, parts):
        fold, mu = task // mus, task % mus
        if stop[0] or not is_pending(job.gaps[fold, mu]):
            continue
        glm = Glm(
            loss=loss,
            table=rows.table,
            weights=rows.weights[fold],
            offset=rows.offset,
            columns=rows.columns[fold],
            means=rows.means[fold],
            coef=np.zeros(width),
            score=np.zeros(width),
            ridge=np.zeros(width - scalars),
            groups=of_fold(job.penalty.groups, fold, scalars),
            threshold=np.zeros(scalars),
            l2=np.zeros(scalars),
            norms=np.zeros(scalars),
            score_norms=np.zeros(scalars),
            eta=np.zeros(count),
            residual=np.zeros(count),
            curvature=np.zeros(count),
            pulls=np.zeros((loss.pull_count, count)),
        )
        for i in range(job.ridges.shape[1]):
            glm.ridge[1 + i] = job.ridges[mu, i]
        _follow_path(glm, job, fold, mu, stop)
