"""The omitted-variable bias from the scalars that are not controls.

Their standardised effects are taken as independent, with one variance. It is estimated by the
method of moments, from how much more the residual correlates with them than noise would.
"""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, blocks
from ..engine.moments import RESPONSE
from .regression import Regression

SAMPLED = 512  # The squared correlations between omitted scalars are summed over this many rows.
QUANTILE = 0.8  # The data say little of the variance, so a cautious value of it is taken.


@dataclass(frozen=True, eq=False)
class Omitted:
    variances: Array  # of each scalar's effect that the regression misses; zero for a control
    covariance: Array  # of the bias that they give the regression's coefficients

    @classmethod
    def of(cls, regression: Regression) -> "Omitted | None":
        layout, moments = regression.data.layout, regression.moments
        is_omitted = ~np.isin(layout.scalars, regression.entries)
        is_omitted[is_omitted] = moments.squares(layout.scalars[is_omitted]) > 0
        if not len(entries := layout.scalars[is_omitted]):
            return None
        scale = np.sqrt(moments.diagonal[entries])
        projected, response = (
            regression.project(entries) / scale,
            regression.project(RESPONSE)[:, 0],
        )
        unexplained = (1 - np.square(projected).sum(axis=0)).clip(0)
        residual = moments.diagonal[0] - response @ response
        if residual <= 0 or unexplained.sum() < 1e-9:
            return None
        scores = moments.block(RESPONSE, entries)[0] / scale - response @ projected
        sample, squares = np.random.default_rng(0).permutation(len(entries))[:SAMPLED], 0.0
        for part in blocks(len(entries), len(sample)):
            block = (
                moments.block(entries[sample], entries[part]) / scale[part] / scale[sample, None]
            )
            squares += np.square(block - projected[:, sample].T @ projected[:, part]).sum()
        fraction = _signal_fraction(
            scores @ scores / residual,
            unexplained.sum(),
            squares * len(entries) / len(sample),
            regression.error_contrasts,
        )
        variance, variances = fraction * residual / unexplained.sum(), np.zeros(len(is_omitted))
        variances[is_omitted] = variance * unexplained / scale**2
        bias = regression.chol.backward(projected)
        return cls(variances, variance * bias @ bias.T)


def _signal_fraction(observed: float, trace: float, squares: float, residual_df: float) -> float:
    """The fraction of the residual that is omitted signal: a posterior quantile, from a flat prior.

    `observed` is the sum of the residual's squared correlations with the omitted scalars. Their
    standardised Schur complement C has tr C = `trace` and tr C^2 = `squares`.
    """
    residual_df = max(residual_df, 1.0)
    mean = trace / residual_df  # of the eigenvalues of C, as is the variance
    variance = max(squares / residual_df - mean**2, 1e-12 * mean**2)
    estimate = (observed - mean) * mean / variance
    squared_error = 2 * mean**2 / (variance * (residual_df + 2))
    fractions = (np.arange(1000) + 0.5) / 1000
    log_density = -((fractions - estimate) ** 2) / (2 * squared_error)
    cumulative = np.cumsum(np.exp(log_density - log_density.max()))
    return float(fractions[np.searchsorted(cumulative, QUANTILE * cumulative[-1])])
