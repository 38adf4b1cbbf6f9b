"""The dispersion, as the restricted likelihood profiles it out."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array


class Noise(NamedTuple):
    nobs: float  # as the weights count them
    residual_df: float  # the observations less the unpenalised coefficients
    dispersions: tuple[float, float]  # the least and the most that the family allows

    def dispersion(self, loss: Array | float) -> Array:
        """The REML estimate, from a mean of squared Pearson residuals plus the penalty."""
        least, most = self.dispersions
        return np.asarray(np.minimum(np.maximum(self.nobs * loss / self.residual_df, least), most))

    def deviance(self, loss: Array | float, ratio: float = 1.0) -> Array:
        """n loss / dispersion + residual_df log dispersion: minus twice a log likelihood.

        Where `loss` is a deviance, `ratio` is the Pearson statistic over it. That keeps the
        dispersion at Pearson's estimate, which the intervals use.
        """
        dispersion = self.dispersion(np.maximum(loss * ratio, 1e-300))
        logs = self.residual_df / ratio * np.log(dispersion)
        return np.asarray(self.nobs * loss / dispersion + logs)

    def inflation(self, edf: Array | float) -> Array:
        """GCV's factor on the residual sum of squares, with so many penalised edf."""
        return np.asarray(np.maximum(1 - edf / self.residual_df, 1e-6) ** -2)
