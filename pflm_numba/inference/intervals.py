"""From estimates and variances to intervals."""

import numpy as np

from ..arrays import Array
from ..checks import check_level


def critical_value(level: float, freedom: float) -> float:
    from scipy.special import stdtrit

    check_level(level)
    return float(stdtrit(min(freedom, 1e10), (1 + level) / 2))


def two_sided_pvalues(ratios: Array, freedom: float) -> Array:
    from scipy.special import stdtr

    return np.asarray(2 * stdtr(min(freedom, 1e10), -np.abs(ratios)))


def count_interval(mean: Array, log_variance: Array, dispersion: float, level: float) -> Array:
    """Quantiles of a negative binomial with a new count's mean and variance."""
    from scipy.stats import nbinom

    mean = mean.clip(1e-12, 1e14)
    excess = np.maximum(dispersion - 1 + mean * np.expm1(np.minimum(log_variance, 5)), 1e-6)
    tails = np.array([[1 - level], [1 + level]]) / 2
    return np.asarray(nbinom.ppf(tails, mean / excess, 1 / (1 + excess)))
