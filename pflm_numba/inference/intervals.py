"""From estimates and variances to intervals."""

import numpy as np

from ..common.arrays import Array
from ..common.checks import check_level


def critical_value(level: float, freedom: float) -> float:
    from scipy.special import stdtrit

    check_level(level)
    return float(stdtrit(min(freedom, 1e10), (1 + level) / 2))


def two_sided_pvalues(ratios: Array, freedom: float) -> Array:
    from scipy.special import stdtr

    return np.asarray(2 * stdtr(min(freedom, 1e10), -np.abs(ratios)))
