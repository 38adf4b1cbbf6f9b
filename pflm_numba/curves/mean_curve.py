"""The mean function of pooled observations, and the detection of outliers from it.

The mean m has a value at every grid point, and is a Whittaker (1923) smoother. It minimises

    (y - H m)'W (y - H m) + s |D m|^2,

where H interpolates linearly to the observed times, W holds the weights, and D takes second
differences. So it can resolve a spectrum's peaks, and each smoothing parameter s costs one banded
Cholesky factorisation.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..common.arrays import Array

# An outlier's absolute residual exceeds this multiple of the 90th percentile, which for normal
# noise is eight standard deviations. It must do so both overall and in the neighbouring bins of
# time, each of about `BIN_SIZE` observations.
OUTLIER_RATIO, BIN_SIZE = 5.0, 50
MIN_PENALTY, MAX_PENALTY = 1e-6, 1e10  # per unit of weight; beyond, rounding error dominates


def _bands(matrix: sparse.csr_array) -> Array:
    """A symmetric pentadiagonal matrix in LAPACK's lower banded storage."""
    return np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(3)])


def smooth_mean(times: Array, values: Array, weights: Array, grid: Array) -> Array:
    """The Whittaker smoother on the grid, with s chosen by REML under working independence.

    For total weight n and T grid points, s minimises

        (n - 2) log(penalised RSS) + log det(H'W H + s D'D) - (T - 2) log s.
    """
    count, centre = len(grid), np.average(values, weights=weights)
    if count < 3:  # The basis of `sparse_covariance.py` spans any such mean.
        return np.full(count, centre)
    positions = np.interp(times, grid, np.arange(count))
    lower, rows = np.minimum(positions.astype(np.int64), count - 2), np.arange(len(times))
    entries = (
        np.append(lower + 1 - positions, positions - lower),
        (np.tile(rows, 2), np.append(lower, lower + 1)),
    )
    interpolation, values = sparse.csr_array(entries, (len(times), count)), values - centre
    differences = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count))
    gram, penalty = (
        _bands(interpolation.T * weights @ interpolation),
        _bands(differences.T @ differences),
    )
    gram[0] += 1e-12 * gram[0].mean()  # With a single distinct time, the slope is not identified.
    rhs, ywy, candidates = interpolation.T @ (weights * values), weights @ values**2, []
    for smoothing in gram[0].mean() * np.geomspace(MAX_PENALTY, MIN_PENALTY, 33):
        factor = cholesky_banded(gram + smoothing * penalty, lower=True, check_finite=False)
        mean = cho_solve_banded((factor, True), rhs, check_finite=False)
        log_det = 2 * np.log(factor[0]).sum() - (count - 2) * np.log(smoothing)
        penalised_rss = max(ywy - mean @ rhs, 1e-14 * ywy, 1e-300)
        candidates.append(((weights.sum() - 2) * np.log(penalised_rss) + log_det, mean))
    return np.asarray(centre + min(candidates, key=lambda candidate: candidate[0])[1])


def _outliers(times: Array, residuals: Array) -> Array:
    order = np.argsort(times, kind="stable")
    magnitudes, firsts = np.abs(residuals[order]), np.searchsorted(times[order], times[order])
    bins = np.unique(firsts // BIN_SIZE, return_inverse=True)[1]  # Tied times fall in one bin.
    scale = np.pad(pd.Series(magnitudes).groupby(bins).quantile(0.9), 1, "edge")
    scale = np.max([scale[:-2], scale[1:-1], scale[2:]], axis=0).clip(np.quantile(magnitudes, 0.9))
    mask = np.empty(len(times), bool)
    mask[order] = (magnitudes > OUTLIER_RATIO * scale[bins]) & (scale[bins] > 0)
    return mask


def robust_mean(times: Array, values: Array, weights: Array, grid: Array) -> tuple[Array, Array]:
    """The mean fitted without outliers, and the mask of those outliers."""
    is_outlier = np.zeros(len(times), bool)
    for _ in range(3):  # Iterate, since an outlier also biases the first fit at its neighbours.
        mean = smooth_mean(times[~is_outlier], values[~is_outlier], weights[~is_outlier], grid)
        previous, is_outlier = is_outlier, _outliers(times, values - np.interp(times, grid, mean))
        if (previous == is_outlier).all():
            break
    return mean, is_outlier
