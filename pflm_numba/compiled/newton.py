"""Regularisation paths by proximal Newton (Lee, Sun and Saunders, 2014), for any compiled loss.

The objective is f + P, where f is the deviance plus the ridge penalty, and P is the scalars'
penalty. At the coefficients b, a least-squares solver minimises P plus the quadratic approximation
of f, over a working set of columns. That gives the direction d, and the decrement

    delta = -grad f(b)'d - P(b + d) + P(b),

which without P is the squared Newton decrement d'H d. The step length t is halved from 1 until the
Armijo condition holds: the objective falls by at least 1e-4 t delta (Tseng and Yun, 2009). The
Hessian H is reused across steps and values of lam for as long as convergence is fast.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .deviance import (
    Glm,
    evaluate,
    penalty,
    penalty_gap,
    scalars_penalty,
    update_gradient,
    write_products,
)
from .groups import groups_of_fold, subset_groups, write_norms
from .jit import allocating_subroutine, integer, loop, subroutine
from .lasso import Lasso, profile_out_ridge, set_response, update_scores, write_solution
from .path import PathJob, is_pending, minimise, set_penalty, workspace
from .primitives import add_gram, add_scaled, by_reference, dot, no_inline
from .row_loss import MIN_CURVATURE, CompiledLoss

MAX_STEPS = 200
# A Hessian is reused while each decrement is at most this fraction of the last. So a step is also
# expected to leave a gap of this fraction of its decrement.
MAX_CONTRACTION = 0.03
BLOCK_ROWS = 1024  # rows per block of the Hessian's products, so that they stay in the cache
# A scalar joins the working set at this ratio of its score to its threshold, so that the Hessian
# lasts for a few values of lam.
NEAR_THRESHOLD = 0.7
# Above this fraction of the columns, the Hessian of all costs less than twice as much.
MAX_WORKING_FRACTION = 0.7


class FoldRows(NamedTuple):
    """The rows that each fold trains on."""

    X: Array  # as in `Glm`, as are the next two
    columns: Array  # by fold, as is the next
    means: Array
    offset: Array
    weights: Array  # (fold, row), zero where a row is held out


@subroutine
def _is_needed(glm: Glm, column: int, fraction: float) -> bool:
    """Whether the column is no scalar, is active, or has a score above `fraction` * threshold."""
    j = column - len(glm.ridge)
    return bool(j < 0 or glm.norms[j] > 0 or glm.score_norms[j] > fraction * glm.threshold[j])


@subroutine
def _select_working_set(glm: Glm, working: Array) -> int:
    """Write to `working` the columns that the next Hessian covers, and return their number."""
    size = 0
    for j in range(len(glm.coef)):
        if _is_needed(glm, j, NEAR_THRESHOLD):
            working[size], size = j, size + 1
    # The other columns would soon force a new Hessian, which costs more than including them now.
    if size > MAX_WORKING_FRACTION * len(glm.coef):
        size = len(glm.coef)
        for j in range(size):
            working[j] = j
    return size


@subroutine
def _covers(glm: Glm, working: Array, size: int) -> bool:
    """Whether the working set has every non-zero coefficient and every KKT violator."""
    position = 0
    for j in range(len(glm.coef)):
        if position < size and working[position] == j:
            position += 1
        elif _is_needed(glm, j, 1.0):
            return False
    return True


@allocating_subroutine
def _quadratic_model(glm: Glm, n_ridge: int, working: Array, size: int) -> Lasso:
    """The `Lasso` with the working set's Hessian, X'W X. `_recentre` supplies its gradient."""
    no_inline()
    moments, root_weights = np.zeros((size + 1, size + 1)), np.zeros(BLOCK_ROWS)
    row_indices, row = np.zeros(BLOCK_ROWS, np.uint64), 0
    while row < len(glm.eta):
        rows = 0
        while rows < BLOCK_ROWS and row < len(glm.eta):  # Skip held-out rows.
            row_indices[rows] = row
            root_weights[rows] = math.sqrt(
                max(glm.working_weights[row], MIN_CURVATURE * glm.weights[row])
            )
            rows, row = rows + (glm.weights[row] > 0), row + 1
        scaled = np.zeros((size + 1, max(rows, 1)))
        for a in range(size):
            source, target = glm.X[glm.columns[working[a]]], scaled[1 + a]
            mean = glm.means[working[a]]
            for i in range(rows):
                target[i] = root_weights[i] * (source[row_indices[i]] - mean)
        add_gram(moments, scaled)
    products = np.zeros(len(glm.coef))
    for k in range(len(glm.coupling)):
        write_products(glm, glm.coupling[k], products)
        for a in range(size):
            products[a] = products[working[a]]
            add_scaled(moments[1 + a, 1:], -products[a], products, a + 1)
    for a in range(size + 1):
        for b in range(a):
            moments[b, a] = moments[a, b]
    groups = by_reference(subset_groups(glm.groups, working[n_ridge:size], n_ridge))
    return profile_out_ridge(moments, glm.ridge[:n_ridge], groups)


@subroutine
def _recentre(glm: Glm, model: Lasso, working: Array, start: Array, deviance: float) -> None:
    """Give the quadratic model the true gradient at the current point, and copy that to `start`."""
    no_inline()
    n_ridge, size = len(model.a_coef), len(model.moments) - 1
    for a in range(size):
        start[a] = glm.coef[working[a]]
    model.moments[0, 0] = deviance
    for a in range(size):
        score = glm.score[working[a]]
        model.moments[0, 1 + a] = score + dot(model.moments[1 + a, 1:], start, size)
        model.moments[0, 0] += start[a] * (score + model.moments[0, 1 + a])
    for j in range(size - n_ridge):
        model.coef[j] = start[n_ridge + j] if model.curvature[j] > 0 else 0.0
        scalar = working[n_ridge + j] - n_ridge
        model.threshold[j], model.l2[j] = glm.threshold[scalar], glm.l2[scalar]
    set_response(model)
    update_scores(model)


@subroutine
def _decrement(glm: Glm, model: Lasso, working: Array, start: Array, target: Array) -> float:
    """The decrement delta of the step from `start` to `target`.

    For a Newton step it is up to twice the true decrease, and so estimates the gap.
    """
    no_inline()
    n_ridge, groups = len(model.a_coef), model.groups
    write_norms(groups, groups.roots, model.coef, model.norms)
    decrease = scalars_penalty(glm.groups, glm.norms, glm.threshold, glm.l2)
    decrease -= scalars_penalty(groups, model.norms, model.threshold, model.l2)
    for a in range(len(model.moments) - 1):
        ridge_gradient = glm.ridge[a] * start[a] if a < n_ridge else 0.0
        decrease += 2 * (glm.score[working[a]] - ridge_gradient) * (target[a] - start[a])
    return max(decrease, 0.0)


@subroutine
def _line_search(
    glm: Glm,
    working: Array,
    size: int,
    start: Array,
    target: Array,
    ceiling: float,
    decrement: float,
) -> float:
    """Backtrack until the Armijo condition holds from `ceiling`. Returns `evaluate`'s result."""
    length = 1.0
    while True:  # After 50 halvings the length is zero.
        for a in range(size):
            glm.coef[working[a]] = (1 - length) * start[a] + length * target[a]
        loss = evaluate(glm)
        if length == 0 or loss + penalty(glm) <= ceiling - 1e-4 * length * decrement:
            return loss
        length = length / 2 if length > 1e-15 else 0.0


@subroutine
def _write_coefs(glm: Glm, out: Array, working: Array, target: Array, size: int) -> None:
    """Write the coefficients, with the first `size` of the working set moved to their `target`."""
    for j in range(len(out)):
        out[j] = glm.coef[j]
    for a in range(size):
        out[working[a]] = target[a]


@allocating_subroutine
def _follow_path(glm: Glm, job: PathJob, fold: int, mu: int, stop: Array) -> None:
    """Solve for each lam in turn.

    Unless it is to be certified, a solution is the end of a step that is expected to leave a gap
    below the tolerance. No pass over the rows checks that step, so a lam costs about one pass. All
    gaps are estimates. The lam to be certified is solved more tightly, which leaves the caller's
    certificate little to do.
    """
    width, n_ridge, tolerance = len(glm.coef), 1 + job.ridges.shape[1], job.tolerances[fold]
    working, start, target = np.zeros(width, np.int64), np.zeros(width), np.zeros(width)
    constant, gaps, stale = -2 * glm.loss.floors[fold], job.gaps[fold, mu], True
    size, loss, steps = integer(0), 0.0, min(job.max_iter, MAX_STEPS)
    model = _quadratic_model(glm, size, working, size)
    work = workspace(model, job.block_descent)
    for position in range(len(gaps)):
        if gaps[position] == gaps[position]:
            continue
        coefs, certify = job.coefs[fold, mu, position], position == job.certified
        if position == 0 or not job.warm_started:
            for j in range(width):
                glm.coef[j] = coefs[j]
            loss = evaluate(glm)
            update_gradient(glm)
        set_penalty(job, fold, mu, position, glm.threshold, glm.l2)
        gap, previous, unchecked = math.inf, math.inf, False
        for iteration in range(steps + 1):
            value, rough_gap = loss + penalty(glm), penalty_gap(glm)
            # Zero is dual feasible too, which bounds the gap for separable classes.
            gap = min(max(value + constant, 0.0), max(rough_gap, previous) if certify else previous)
            if gap <= tolerance or iteration == steps or stop[0]:
                break
            fresh = stale or not _covers(glm, working, size)
            if fresh:
                size = _select_working_set(glm, working)
                model = _quadratic_model(glm, n_ridge, working, size)
                work = workspace(model, job.block_descent)
            _recentre(glm, model, working, start, value + constant)
            inner_tolerance = min(1e-3 * min(rough_gap, value + constant), tolerance)
            inner_gap = minimise(
                model, work, job.accelerate, inner_tolerance, integer(1), job.max_iter, stop
            )
            write_solution(model, target)
            decrement = _decrement(glm, model, working, start, target)
            stale, previous = decrement > MAX_CONTRACTION * previous and not fresh, decrement
            gap = max(MAX_CONTRACTION * decrement, inner_gap)
            if not certify and not stale and gap <= tolerance:
                unchecked = True
                break
            ceiling = value + 1e-14 * (abs(value) + abs(constant))
            loss = _line_search(glm, working, size, start, target, ceiling, decrement)
            update_gradient(glm)
        _write_coefs(glm, coefs, working, target, size if unchecked else integer(0))
        gaps[position] = gap


@loop
def newton_paths(
    worker: int, n_workers: int, stop: Array, loss: CompiledLoss, rows: FoldRows, job: PathJob
) -> None:
    """Solve a `PathJob` from the design matrix, with one task for each fold and mu."""
    job = by_reference(job)
    folds, mus, _ = job.gaps.shape
    width, scalars, count = rows.columns.shape[1], job.penalty.l2.shape[2], len(rows.offset)
    for task in range(worker, folds * mus, n_workers):
        fold, mu = task // mus, task % mus
        if stop[0] or not is_pending(job.gaps[fold, mu]):
            continue
        glm = by_reference(
            Glm(
                loss=loss,
                X=rows.X,
                weights=rows.weights[fold],
                offset=rows.offset,
                columns=rows.columns[fold],
                means=rows.means[fold],
                coef=np.zeros(width),
                score=np.zeros(width),
                ridge=np.zeros(width - scalars),
                groups=groups_of_fold(job.penalty.groups, fold, scalars),
                threshold=np.zeros(scalars),
                l2=np.zeros(scalars),
                norms=np.zeros(scalars),
                score_norms=np.zeros(scalars),
                eta=np.zeros(count),
                residual=np.zeros(count),
                working_weights=np.zeros(count),
                coupling=np.zeros((loss.coupling_rank, count)),
            )
        )
        for i in range(job.ridges.shape[1]):
            glm.ridge[1 + i] = job.ridges[mu, i]
        _follow_path(glm, job, fold, mu, stop)
