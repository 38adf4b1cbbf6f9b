"""Each row's noise scale, which a quantile's bandwidth follows (Fasiolo and others, 2021).

qgam asks for a formula for the scale. Here it is a single-index model on the fit's own design
matrix: a quantile moves with the spread, so the predictors of the spread are in the model already.
The log absolute residuals are regressed on that matrix, and then isotonically on the fitted index.
"""

import math

import numpy as np

from ..common.arrays import Array
from .distribution import Smoother

# Standardised residuals are winsorised at this many units and get this offset, so that one round
# changes a scale about tenfold at most, and the next fit can start from the last.
WINSORISED, OFFSET = 8.0, 0.05
SIGNIFICANCE = 0.01  # of the F test against one scale for all rows
END_ROWS = 10  # Isotonic regression overshoots at its ends, so this many observations share each.
# Relative to the mean. Rows without noise end here, within a thousandth of the others' noise.
LEAST_SCALE = 1e-3
# A bandwidth within this factor of its best still biases a row's coverage by only a point or two.
TOLERATED = 2.0


def local_scales(
    residuals: Array, scales: Array, unit: float, counts: Array, smooth: Smoother, edf: float
) -> Array | None:
    """Better scales, with a mean of 1; or None if the present ones will do.

    `unit` is the spread of the residuals over their `scales`, and `edf` is that of `smooth`.
    """
    from scipy.special import fdtrc

    size, added = counts.sum(), edf - 1
    if added < 0.5 or size - edf < 2 * END_ROWS:
        return None
    # Too large a bandwidth displaces the fit, so residuals are taken about their local mean.
    standardised = (residuals / (scales * unit)).clip(-WINSORISED, WINSORISED)
    logs = np.log(scales * (np.abs(standardised - smooth(standardised)) + OFFSET))
    logs -= np.average(logs, weights=counts)
    index = smooth(logs)
    total, rest = counts @ logs**2, counts @ (logs - index) ** 2
    ratio = (total - rest) / added / max(rest / (size - edf), 1e-300)
    if not fdtrc(added, size - edf, max(ratio, 0)) < SIGNIFICANCE or ratio <= 1:
        return None
    found = np.exp((1 - 1 / ratio) * _isotonic(index, logs, counts))  # James and Stein's shrinkage
    found = np.maximum(found / np.average(found, weights=counts), LEAST_SCALE)
    is_off = np.abs(np.log(found / scales)) > math.log(TOLERATED)
    return found if counts @ is_off > END_ROWS else None


def _isotonic(index: Array, values: Array, counts: Array) -> Array:
    from scipy.optimize import isotonic_regression

    # Rows with equal predictors must tie, whatever the rounding.
    codes = np.unique(index.round(6), return_inverse=True)[1]
    sizes = np.bincount(codes, counts)
    fitted = isotonic_regression(np.bincount(codes, counts * values) / sizes, weights=sizes).x
    ends = np.searchsorted(sizes.cumsum(), [END_ROWS - 0.5, sizes.sum() - END_ROWS + 0.5])
    return np.asarray(fitted.clip(*fitted[ends])[codes])
