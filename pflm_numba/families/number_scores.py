"""The figures by which a calibration is validated."""

import numpy as np

from ..common.arrays import Array


def _interquartile_range(values: Array, weights: Array) -> float:
    """With equal weights, the quartiles are NumPy's default and R's."""
    order = np.argsort(values)
    ranks = weights[order].cumsum() - weights[order] / 2
    quartiles = ranks[0] + np.array([0.25, 0.75]) * (ranks[-1] - ranks[0])
    return float(np.ptp(np.interp(quartiles, ranks, values[order])))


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
            "rpiq": _interquartile_range(measured, weights) / np.sqrt(mse),
        }
