"""Each row's noise scale, to which its bandwidth is proportional (Fasiolo et al., 2021).

qgam asks for a formula for the scale. Here it is a single-index model on the fit's own design
matrix: a quantile moves with the scale, so the scale's covariates are in the model already. The log
absolute residuals are regressed on that matrix, and then isotonically on the fitted index.
"""

import math

import numpy as np

from ..common.arrays import Array
from .distribution import Smoother

# Standardised residuals are winsorised at this many units and get this offset, so that one round
# changes a scale about tenfold at most, and the next fit can start from the last.
WINSOR_LIMIT, LOG_OFFSET = 8.0, 0.05
SIGNIFICANCE = 0.01  # of the F test against one scale for all rows
END_ROWS = 10  # Isotonic regression is biased at its ends, so it is clipped this many rows in.
# Relative to the mean scale. Noiseless rows end here, at a thousandth of the others' noise.
MIN_SCALE = 1e-3
# A bandwidth within this factor of its optimum biases a row's coverage by only a point or two.
TOLERATED_RATIO = 2.0


def local_scales(
    residuals: Array, scales: Array, unit: float, counts: Array, smooth: Smoother, edf: float
) -> Array | None:
    """Updated scales, with a mean of 1; or None if the current ones are adequate.

    `unit` is the spread of `residuals / scales`, and `edf` the degrees of freedom of `smooth`.
    """
    from scipy.special import fdtrc

    size, model_df = counts.sum(), edf - 1
    if model_df < 0.5 or size - edf < 2 * END_ROWS:
        return None
    # Too large a bandwidth biases the fit, so residuals are centred on their local mean.
    standardised = (residuals / (scales * unit)).clip(-WINSOR_LIMIT, WINSOR_LIMIT)
    log_residuals = np.log(scales * (np.abs(standardised - smooth(standardised)) + LOG_OFFSET))
    log_residuals -= np.average(log_residuals, weights=counts)
    index = smooth(log_residuals)
    tss, rss = counts @ log_residuals**2, counts @ (log_residuals - index) ** 2
    f_statistic = (tss - rss) / model_df / max(rss / (size - edf), 1e-300)
    if not fdtrc(model_df, size - edf, max(f_statistic, 0)) < SIGNIFICANCE or f_statistic <= 1:
        return None
    # James-Stein shrinkage.
    updated = np.exp((1 - 1 / f_statistic) * _isotonic(index, log_residuals, counts))
    updated = np.maximum(updated / np.average(updated, weights=counts), MIN_SCALE)
    is_off = np.abs(np.log(updated / scales)) > math.log(TOLERATED_RATIO)
    return updated if counts @ is_off > END_ROWS else None


def _isotonic(index: Array, values: Array, counts: Array) -> Array:
    from scipy.optimize import isotonic_regression

    # Rows with equal covariates must tie, despite rounding error.
    codes = np.unique(index.round(6), return_inverse=True)[1]
    sizes = np.bincount(codes, counts)
    fitted = isotonic_regression(np.bincount(codes, counts * values) / sizes, weights=sizes).x
    ends = np.searchsorted(sizes.cumsum(), [END_ROWS - 0.5, sizes.sum() - END_ROWS + 0.5])
    return np.asarray(fitted.clip(*fitted[ends])[codes])
