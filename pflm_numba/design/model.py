"""A fitted linear predictor."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..terms.basis import Features, SideBySide
from .design import Predictors


@dataclass(frozen=True, eq=False)
class Model:
    """If each class has its own, the intercept, `params` and all results lead with that axis."""

    intercept: float | Array
    params: Array
    functions: list[Features]  # of each component: its fitted function, or one for each class

    @classmethod
    def of(
        cls, intercept: float | Array, params: Array, terms: Iterable[tuple[Features, Array]]
    ) -> "Model":
        """`terms` has each component's features and their coefficients."""
        if params.ndim == 1:
            return cls(float(intercept), params, [each.combined(coef) for each, coef in terms])
        by_class = [SideBySide(list(map(each.combined, coefs))) for each, coefs in terms]
        return cls(intercept, params, list(by_class))

    @property
    def sizes(self) -> Array:
        """For each scalar, the norm of its coefficients."""
        return np.asarray(np.hypot.reduce(np.abs(np.atleast_2d(self.params))))

    def term_parts(self, predictors: Predictors) -> list[Array]:
        pairs = zip(self.functions, predictors.inputs, strict=True)
        shape = (*self.params.shape[:-1], len(predictors))
        return [function.project(inputs).reshape(shape) for function, inputs in pairs]

    def linear(self, predictors: Predictors) -> Array:
        scalar_part = self.intercept + predictors.scalars @ self.params.T
        return np.asarray(scalar_part.T + predictors.offset + sum(self.term_parts(predictors)))
