"""A fitted linear predictor."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..terms.basis import Features, SideBySide
from .design import Predictors


@dataclass(frozen=True, eq=False)
class Model:
    """eta = intercept + scalars @ params + offset + the sum of the fitted functions.

    If each class has a linear predictor, the intercept, `params` and all results have a leading
    class axis.
    """

    intercept: float | Array
    params: Array
    functions: list[Features]  # each component's fitted function, or one for each class

    @classmethod
    def of(
        cls, intercept: float | Array, params: Array, terms: Iterable[tuple[Features, Array]]
    ) -> "Model":
        """Build a model. `terms` holds each component's basis functions and their coefficients."""
        if params.ndim == 1:
            return cls(
                float(intercept), params, [features.combined(coef) for features, coef in terms]
            )
        by_class = [SideBySide(list(map(features.combined, coefs))) for features, coefs in terms]
        return cls(intercept, params, list(by_class))

    @property
    def sizes(self) -> Array:
        """The Euclidean norm of each scalar's coefficients across classes."""
        return np.asarray(np.hypot.reduce(np.abs(np.atleast_2d(self.params))))

    def term_parts(self, predictors: Predictors) -> list[Array]:
        """Each component's contribution to the linear predictor."""
        pairs = zip(self.functions, predictors.inputs, strict=True)
        shape = (*self.params.shape[:-1], len(predictors))
        return [function.project(inputs).reshape(shape) for function, inputs in pairs]

    def linear(self, predictors: Predictors) -> Array:
        scalar_part = self.intercept + predictors.scalars @ self.params.T
        return np.asarray(scalar_part.T + predictors.offset + sum(self.term_parts(predictors)))
