"""A `PathJob` without a lasso is ridge regression, which LAPACK solves with nothing to compile."""

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array
from ..compiled.path import PathJob
from .cholesky import unpivoted_factor


def has_lasso(job: PathJob) -> bool:
    """Whether any scalar has a sparse penalty, or is to be fitted by ISTA or FISTA all the same."""
    thresholds, l2, _ = job.penalty
    return bool(thresholds.any() or l2.any() or (l2.size and job.accelerate is not None))


def solve_without_lasso(grams: Array, job: PathJob) -> bool:
    """Do what `least_squares_paths` would, and return whether that was possible.

    With aliased columns it is not, since the order of their entry says which of them stay zero.
    """
    if has_lasso(job):
        return False
    width = job.coefs.shape[-1]
    for fold, mu in np.ndindex(job.gaps.shape[:2]) if width > 1 else ():
        ridge = np.append(job.ridges[mu], np.zeros(job.penalty.l2.shape[2]))
        if (factor := unpivoted_factor(grams[fold, 1:width, 1:width], ridge)) is None:
            return False
        job.coefs[fold, mu, :, 1:] = lapack.dpotrs(factor.T, grams[fold, 0, 1:width])[0]
    job.gaps[:] = 0.0
    return True
