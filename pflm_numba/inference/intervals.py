"""Critical values and p-values of the t distribution."""

import numpy as np

from ..common.arrays import Array
from ..common.checks import check_level


def critical_value(level: float, residual_df: float) -> float:
    from scipy.special import stdtrit

    check_level(level)
    return float(stdtrit(min(residual_df, 1e10), (1 + level) / 2))


def two_sided_pvalues(estimates: Array, errors: Array, residual_df: float) -> Array:
    """Of Wald's t test. An estimate of exactly 0 has 1, even if its error is 0 too."""
    from scipy.special import stdtr

    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where((estimates == 0) & (errors == 0), 0.0, estimates / errors)
    return np.asarray(2 * stdtr(min(residual_df, 1e10), -np.abs(ratios)))
