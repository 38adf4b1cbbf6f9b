"""Least-squares lasso paths, in parallel over folds and mu."""

from collections.abc import Callable
from typing import NamedTuple

from numba import types
from numba.extending import overload

from ..common.arrays import Array
from .descent import ActiveSet, coordinate_descent, new_active_set
from .jit import OPTIONS, integer, loop, step
from .lasso import Lasso, aim, profile, refresh, threshold_for, write_solution
from .proximal import proximal_gradient


class Job(NamedTuple):
    """Paths to solve, and the arrays that their solutions go to."""

    ridges: Array  # (mu, ridge column)
    lams: Array
    factors: Array  # (fold, scalar): what lam is multiplied by
    tolerances: Array  # (fold,)
    coefs: Array  # (fold, mu, lam, column): intercept, ridge block, scalars
    gaps: Array  # (fold, mu, lam): solved where NaN on entry
    chained: bool  # start from the previous lam's solution, rather than from `coefs`
    stage: int
    accelerate: bool | None  # None for coordinate descent, False for ISTA, True for FISTA
    max_iter: int
    # The position of the lam whose gap must be a bound. Newton's method only estimates the others.
    certified: int


def minimise(lasso: Lasso, active: ActiveSet, accelerate: bool | None, *rest: object) -> float:
    """Run the solver that `accelerate` names. Compiled code takes the overload below instead."""
    solver: Callable[..., float] = coordinate_descent if accelerate is None else proximal_gradient
    return solver(lasso, active, accelerate, *rest)


def _solver_for(
    lasso: types.Type, active: types.Type, accelerate: types.Type, *rest: types.Type
) -> Callable[..., float]:
    # The choice is made by type, so that each solver is compiled only when it is used.
    return coordinate_descent if isinstance(accelerate, types.NoneType) else proximal_gradient


overload(minimise, jit_options=OPTIONS, strict=False)(_solver_for)


@step
def set_thresholds(job: Job, fold: int, position: int, start: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = threshold_for(job.stage, job.lams[position], job.factors[fold, j], start[j])


@step
def is_pending(gaps: Array) -> bool:
    for position in range(len(gaps)):  # noqa: SIM110  Numba compiles no generators here.
        if gaps[position] != gaps[position]:
            return True
    return False


@loop
def least_squares_paths(part: int, parts: int, stop: Array, covs: Array, job: Job) -> None:
    """Solve a `Job` from each fold's centred moments. Intercepts are left to the caller."""
    folds, mus, lams = job.gaps.shape
    rank, count = job.ridges.shape[1], job.factors.shape[1]
    for task in range(part, folds * mus, parts):
        fold, mu = task // mus, task % mus
        gaps = job.gaps[fold, mu]
        if stop[0] or not is_pending(gaps):
            continue
        lasso, active = profile(covs[fold], job.ridges[mu], count), new_active_set(count)
        aim(lasso)
        for position in range(lams):
            if gaps[position] == gaps[position]:
                continue
            coefs = job.coefs[fold, mu, position, 1:]
            if position == 0 or not job.chained:
                for j in range(count):
                    lasso.coef[j] = coefs[rank + j] if lasso.curvature[j] > 0 else 0.0
                refresh(lasso)
            set_thresholds(job, fold, position, lasso.coef, lasso.threshold)
            tolerance = job.tolerances[fold]
            gap = minimise(lasso, active, job.accelerate, tolerance, integer(0), job.max_iter, stop)
            write_solution(lasso, coefs)
            gaps[position] = gap
