"""The dispersion, as the restricted likelihood profiles it out."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array


class Noise(NamedTuple):
    nobs: float  # as the weights count them
    residual_df: float  # the observations less the unpenalised coefficients
    dispersions: tuple[float, float]  # the least and the most that the family allows
    # The same as the distinct rows have it, if that is less: a row of many trials has only one.
    rows_df: float = np.inf
    # Dependent rows make every likelihood ratio this many times too large.
    design_effect: float = 1.0

    @property
    def available_df(self) -> float:
        """The edf at which a fit would interpolate."""
        return min(self.residual_df, self.rows_df)

    def dispersion(self, loss: Array | float) -> Array:
        """The REML estimate, from a mean of squared Pearson residuals plus the penalty."""
        least, most = self.dispersions
        return np.asarray(np.minimum(np.maximum(self.nobs * loss / self.residual_df, least), most))

    def deviance(self, loss: Array | float, ratio: float = 1.0) -> Array:
        """n loss / dispersion + residual_df log dispersion: minus twice a log likelihood.

        Where `loss` is a deviance, `ratio` is the Pearson statistic over it. That keeps the
        dispersion at Pearson's estimate, which the intervals use.
        """
        dispersion = self.dispersion(np.clip(loss * ratio, 1e-300, 1e300))
        logs = self.residual_df / ratio * np.log(dispersion)
        return np.asarray((self.nobs * loss / dispersion + logs) / self.design_effect)

    def gcv(self, rss: Array | float, edf: Array | float) -> Array:
        """rss / (1 - edf / residual_df)^2, for a mean square of working residuals.

        Near separation those vanish, but the optimism is still that of the least dispersion.
        """
        inflation = np.maximum(1 - edf / self.residual_df, 1e-6) ** -2
        least = self.dispersions[0] * np.maximum(self.residual_df - edf, 1e-3) / self.nobs
        return np.asarray(rss + np.maximum(rss, least) * (inflation - 1))
