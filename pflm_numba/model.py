"""A fitted linear predictor."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .design import Predictors
from .terms.basis import Features


@dataclass(frozen=True, eq=False)
class Model:
    intercept: float
    params: Array
    functions: list[Features]  # the single fitted function of each component

    def term_parts(self, predictors: Predictors) -> list[Array]:
        pairs = zip(self.functions, predictors.inputs, strict=True)
        return [function.project(inputs)[0] for function, inputs in pairs]

    def linear(self, predictors: Predictors) -> Array:
        scalar_part = self.intercept + predictors.offset + predictors.scalars @ self.params
        return np.asarray(scalar_part + sum(self.term_parts(predictors)))
