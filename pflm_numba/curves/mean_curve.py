"""A mean curve from the visits of all subjects together, and the values that lie far from it.

The mean is held at every point of the grid, with a penalty on its second differences (Whittaker,
1923). So it can be as sharp as a spectrum's, and each strength of the penalty costs a banded solve.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..common.arrays import Array

# A value is far if its residual is this many times what nine in ten are within: for normal noise,
# eight standard deviations. That is judged among all visits, and among so many at about its time.
FAR, NEARBY = 5.0, 50
LEAST_PENALTY, MOST_PENALTY = 1e-6, 1e10  # over a point's weight. Beyond, rounding decides.


def _bands(matrix: sparse.csr_array) -> Array:
    return np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(3)])


def smooth_mean(times: Array, values: Array, weights: Array, grid: Array) -> Array:
    """On the grid, with the penalty of greatest marginal likelihood if visits were independent."""
    count, centre = len(grid), np.average(values, weights=weights)
    if count < 3:  # The smooth functions of `sparse_covariance.py` hold any such mean.
        return np.full(count, centre)
    places = np.interp(times, grid, np.arange(count))
    left, rows = np.minimum(places.astype(np.int64), count - 2), np.arange(len(times))
    entries = (
        np.append(left + 1 - places, places - left),
        (np.tile(rows, 2), np.append(left, left + 1)),
    )
    hats, values = sparse.csr_array(entries, (len(times), count)), values - centre
    differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count))
    gram, penalty = _bands(hats.T * weights @ hats), _bands(differences.T @ differences)
    gram[0] += 1e-12 * gram[0].mean()  # Visits at a single time would leave the trend open.
    totals, energy, found = hats.T @ (weights * values), weights @ values**2, []
    for strength in gram[0].mean() * np.geomspace(MOST_PENALTY, LEAST_PENALTY, 33):
        factor = cholesky_banded(gram + strength * penalty, lower=True, check_finite=False)
        mean = cho_solve_banded((factor, True), totals, check_finite=False)
        logs = 2 * np.log(factor[0]).sum() - (count - 2) * np.log(strength)
        loss = max(energy - mean @ totals, 1e-14 * energy, 1e-300)
        found.append(((weights.sum() - 2) * np.log(loss) + logs, mean))
    return np.asarray(centre + min(found, key=lambda each: each[0])[1])


def _are_far(times: Array, residuals: Array) -> Array:
    order = np.argsort(times, kind="stable")
    sizes, firsts = np.abs(residuals[order]), np.searchsorted(times[order], times[order])
    sets = np.unique(firsts // NEARBY, return_inverse=True)[1]  # Equal times stay together.
    usual = np.pad(pd.Series(sizes).groupby(sets).quantile(0.9), 1, "edge")
    usual = np.max([usual[:-2], usual[1:-1], usual[2:]], axis=0).clip(np.quantile(sizes, 0.9))
    flags = np.empty(len(times), bool)
    flags[order] = (sizes > FAR * usual[sets]) & (usual[sets] > 0)
    return flags


def robust_mean(times: Array, values: Array, weights: Array, grid: Array) -> tuple[Array, Array]:
    """The mean without the far values, and flags for those."""
    is_far = np.zeros(len(times), bool)
    for _ in range(3):  # A far value drags the first mean away from its neighbours too.
        mean = smooth_mean(times[~is_far], values[~is_far], weights[~is_far], grid)
        before, is_far = is_far, _are_far(times, values - np.interp(times, grid, mean))
        if (before == is_far).all():
            break
    return mean, is_far
