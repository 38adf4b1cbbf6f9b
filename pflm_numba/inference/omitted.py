"""The error from scalars that selection leaves out.

Their standardised effects are taken to be independent, with one variance. That variance shows in
how much more the residual correlates with them than noise would.
"""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, blocks
from ..engine.moments import RESPONSE
from .regression import Regression

# The spread of the correlations between omitted scalars is measured on this many of them.
SAMPLED = 512
QUANTILE = 0.8


@dataclass(frozen=True, eq=False)
class Omitted:
    variances: Array  # of each scalar's effect that the regression misses; zero for a control
    covariance: Array  # of the bias that they give the regression's coefficients

    @classmethod
    def of(cls, regression: Regression) -> "Omitted | None":
        layout, moments = regression.data.layout, regression.moments
        left_out = ~np.isin(layout.scalars, regression.columns)
        left_out[left_out] = moments.squares(layout.scalars[left_out]) > 0
        columns = layout.scalars[left_out]
        if not len(columns):
            return None
        scale = np.sqrt(moments.diagonal[columns])
        shares, response = (
            regression.projections(columns) / scale,
            regression.projections(RESPONSE)[:, 0],
        )
        unexplained = (1 - np.square(shares).sum(axis=0)).clip(0)
        residual = moments.diagonal[0] - response @ response
        if residual <= 0 or unexplained.sum() < 1e-9:
            return None
        scores = moments.block(RESPONSE, columns)[0] / scale - response @ shares
        some = np.random.default_rng(0).permutation(len(columns))[:SAMPLED]
        squares = 0.0
        for part in blocks(len(columns), len(some)):
            block = moments.block(columns[some], columns[part]) / scale[part] / scale[some, None]
            squares += np.square(block - shares[:, some].T @ shares[:, part]).sum()
        share = _signal_share(
            scores @ scores / residual,
            unexplained.sum(),
            squares * len(columns) / len(some),
            regression.contrasts,
        )
        variance, variances = share * residual / unexplained.sum(), np.zeros(len(left_out))
        variances[left_out] = variance * unexplained / scale**2
        bias = regression.white.backward(shares)
        return cls(variances, variance * bias @ bias.T)


def _signal_share(observed: float, trace: float, squares: float, residual_df: float) -> float:
    """A cautious estimate of the share of the residual that is omitted signal.

    The data says little of it, so this is a high quantile of its posterior under a flat prior.

    `observed` is the residual's summed squared correlation with the omitted scalars. `trace` and
    `squares` are the sums of their correlation matrix's diagonal and squared entries.
    """
    residual_df = max(residual_df, 1.0)
    mean = trace / residual_df
    spread = max(squares / residual_df - mean**2, 1e-12 * mean**2)
    estimate, variance = (
        (observed - mean) * mean / spread,
        2 * mean**2 / (spread * (residual_df + 2)),
    )
    shares = (np.arange(1000) + 0.5) / 1000
    surprise = (shares - estimate) ** 2 / (2 * variance)
    below = np.cumsum(np.exp(surprise.min() - surprise))
    return float(shares[np.searchsorted(below, QUANTILE * below[-1])])
