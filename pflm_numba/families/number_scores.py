"""The figures by which a calibration is validated."""

import numpy as np

from ..common.arrays import Array


def _interquartile_range(values: Array, counts: Array) -> float:
    """For whole counts, the quartiles are NumPy's default and R's for the repeated values.

    Each is the mean of the sorted values over a window of one observation.
    """
    order = np.argsort(values)
    ranks, sums = (
        np.append(0.0, each[order].cumsum()) for each in (counts, counts * (values - values[0]))
    )
    windows = np.add.outer(np.array([0.25, 0.75]) * max(ranks[-1] - 1, 0), [0, 1])
    return float(np.ptp(np.diff(np.interp(windows, ranks, sums))))


def number_scores(
    measured: Array, predicted: Array, weights: Array, count: float
) -> dict[str, float]:
    """For `count` observations, whose weights sum to 1.

    SEP is the standard deviation of the errors. RPD and RPIQ divide the measurements' standard
    deviation and interquartile range by the RMSE (Bellon-Maurel et al., 2010), so bias lowers them.
    """
    errors = predicted - measured
    bias, mse = weights @ errors, weights @ errors**2
    variance = weights @ (measured - weights @ measured) ** 2 if np.ptp(measured) else np.nan
    bessel = count / (count - 1) if count > 1 else np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "rmse": np.sqrt(mse),
            "bias": bias,
            "r_squared": 1 - mse / variance,
            "sep": np.sqrt(bessel * (weights @ (errors - bias) ** 2)),
            "rpd": np.sqrt(bessel * variance / mse),
            "rpiq": _interquartile_range(measured, weights * count) / np.sqrt(mse),
        }
