"""A weighted mean of minus twice the log restricted likelihood and the left-out deviance."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.leave_out import Units
from ..engine.model import PenalizedModel
from ..engine.noise import Noise

GCV = Units("gcv")


class Criterion(NamedTuple):
    reml_weight: float
    units: Units = GCV

    def combined(self, reml: Array | float, left_out: Array | float) -> Array:
        return np.asarray(self.reml_weight * reml + (1 - self.reml_weight) * left_out)

    def of(self, model: PenalizedModel, noise: Noise, ratio: float) -> float:
        """At a converged fit. Fits are comparable at one `ratio`, as `Noise.deviance` takes it."""
        if self.reml_weight == 1:
            return model.reml(noise, ratio)
        left_out = noise.deviance(model.leave_out(self.units, noise).sum(), ratio)
        return float(self.combined(model.reml(noise, ratio), left_out))


REML = Criterion(1.0)
