"""Regularisation paths of the least-squares lasso, in parallel over folds and mu."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ..common.arrays import Array
from .descent import ActiveSet, coordinate_descent, new_active_set
from .group_descent import group_descent
from .groups import Groups, groups_of_fold
from .jit import SUBROUTINE_OPTIONS, integer, loop, subroutine
from .lasso import Lasso, profile_out_ridge, set_response, update_scores, write_solution
from .primitives import by_reference
from .proximal import proximal_gradient
from .working_set import WorkingSet, empty_working_set


class Penalty(NamedTuple):
    """The scalars' penalty, as `groups` defines it."""

    thresholds: Array  # (fold, mu, lam, scalar), with one entry for all mu unless they differ
    l2: Array  # (fold, lam, scalar)
    groups: Groups  # the folds' groups, stacked


class PathJob(NamedTuple):
    """Regularisation paths, one for each fold and mu, and the arrays for their solutions."""

    ridges: Array  # (mu, ridge column)
    lams: Array
    penalty: Penalty
    tolerances: Array  # (fold,)
    coefs: Array  # (fold, mu, lam, column): intercept, ridge block, scalars
    gaps: Array  # (fold, mu, lam): solved where NaN on entry
    warm_started: bool  # warm-start from the previous lam's solution, rather than from `coefs`
    accelerate: bool | None  # None for coordinate descent, False for ISTA, True for FISTA
    block_descent: bool | None  # True for `group_descent`; None otherwise, so that the types differ
    max_iter: int
    # The index of the lam whose gap must be a bound. Newton's method only estimates the others.
    certified: int


def needs_block_descent(is_plain: bool, accelerate: bool | None) -> bool | None:
    """The value of `PathJob.block_descent`. A plain lasso has neither groups nor `l2`."""
    return None if is_plain or accelerate is not None else True


# Compiled code uses the overloads of the next two functions. Those dispatch on types, so that each
# solver is compiled only when it is used.


def workspace(lasso: Lasso, block_descent: bool | None) -> ActiveSet | WorkingSet:
    """The state that a solver keeps from one lam to the next."""
    return _active_set(lasso, None) if block_descent is None else _working_set(lasso, block_descent)


def minimise(
    lasso: Lasso, work: ActiveSet | WorkingSet, accelerate: bool | None, *rest: object
) -> float:
    solver = _solver(isinstance(work, WorkingSet), accelerate is None)
    return solver(lasso, work, accelerate, *rest)


def _active_set(lasso: Lasso, block_descent: None) -> ActiveSet:
    return new_active_set(len(lasso.coef))


def _working_set(lasso: Lasso, block_descent: bool) -> WorkingSet:
    return empty_working_set(lasso)


def _solver(block_descent: bool, by_descent: bool) -> Callable[..., float]:
    return (
        group_descent if block_descent else coordinate_descent if by_descent else proximal_gradient
    )


overload(workspace, jit_options=SUBROUTINE_OPTIONS, strict=False)(
    lambda lasso, block_descent: (
        _active_set if isinstance(block_descent, types.NoneType) else _working_set
    )
)
overload(minimise, jit_options=SUBROUTINE_OPTIONS, strict=False)(
    lambda lasso, work, accelerate, *rest: _solver(
        work.instance_class is WorkingSet, isinstance(accelerate, types.NoneType)
    )
)


@subroutine
def set_penalty(
    job: PathJob, fold: int, mu: int, position: int, threshold: Array, l2: Array
) -> None:
    thresholds = job.penalty.thresholds[fold, mu % job.penalty.thresholds.shape[1], position]
    for j in range(len(threshold)):
        threshold[j], l2[j] = thresholds[j], job.penalty.l2[fold, position, j]


@subroutine
def is_pending(gaps: Array) -> bool:
    for position in range(len(gaps)):  # noqa: SIM110  Numba compiles no generators here.
        if gaps[position] != gaps[position]:
            return True
    return False


@loop
def least_squares_paths(
    worker: int, n_workers: int, stop: Array, moments: Array, job: PathJob
) -> None:
    """Solve a `PathJob` from each fold's centred Gram matrix. Intercepts are left to the caller."""
    job = by_reference(job)
    folds, mus, lams = job.gaps.shape
    n_ridge, count = job.ridges.shape[1], job.penalty.l2.shape[2]
    for task in range(worker, folds * mus, n_workers):
        fold, mu = task // mus, task % mus
        gaps = job.gaps[fold, mu]
        if stop[0] or not is_pending(gaps):
            continue
        lasso = profile_out_ridge(
            moments[fold], job.ridges[mu], groups_of_fold(job.penalty.groups, fold, count)
        )
        work = workspace(lasso, job.block_descent)
        set_response(lasso)
        for position in range(lams):
            if gaps[position] == gaps[position]:
                continue
            coefs = job.coefs[fold, mu, position, 1:]
            if position == 0 or not job.warm_started:
                for j in range(count):
                    lasso.coef[j] = coefs[n_ridge + j] if lasso.curvature[j] > 0 else 0.0
                update_scores(lasso)
            set_penalty(job, fold, mu, position, lasso.threshold, lasso.l2)
            tolerance = job.tolerances[fold]
            gap = minimise(lasso, work, job.accelerate, tolerance, integer(0), job.max_iter, stop)
            write_solution(lasso, coefs)
            gaps[position] = gap


def single_lam_job(
    penalty: Penalty, tolerances: Array, coefs: Array, accelerate: bool | None, max_iter: int
) -> PathJob:
    """A job of one lasso for each fold, with no ridge block. `coefs` is (fold, 1 + scalar)."""
    groups = penalty.groups
    is_plain = len(groups.members) == len(groups.starts) - 1 and (groups.roots == 1).all()
    return PathJob(
        ridges=np.zeros((1, 0)),
        lams=np.ones(1),
        penalty=penalty,
        tolerances=tolerances,
        coefs=coefs.reshape(len(coefs), 1, 1, -1),
        gaps=np.full((len(coefs), 1, 1), np.nan),
        warm_started=True,
        accelerate=accelerate,
        block_descent=needs_block_descent(bool(is_plain) and not penalty.l2.any(), accelerate),
        max_iter=max_iter,
        certified=0,
    )
