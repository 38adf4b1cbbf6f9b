"""A fitted linear predictor."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .design import Predictors


@dataclass(frozen=True, eq=False)
class Model:
    intercept: float
    params: Array
    slopes: list[Array]  # on each grid mapped to [0, 1]

    def curve_parts(self, predictors: Predictors) -> list[Array]:
        pairs = zip(predictors.curves, self.slopes, strict=True)
        return [curves.project(slope[None])[0] for curves, slope in pairs]

    def linear(self, predictors: Predictors) -> Array:
        scalar_part = self.intercept + predictors.offset + predictors.scalars @ self.params
        return np.asarray(scalar_part + sum(self.curve_parts(predictors)))
