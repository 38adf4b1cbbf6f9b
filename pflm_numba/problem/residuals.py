"""The sums over rows that give a fit's deviance, and certify the bases that were truncated."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..design import Design
from ..terms.basis import Basis


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """Adds up over the partitions of a frame."""

    weight: float
    deviance: float
    # By the position of each term whose basis is truncated, with a row for each linear predictor.
    pulls: dict[int, Array]

    @classmethod
    def of(cls, design: Design, eta: Array, truncated: dict[int, Basis]) -> "ResidualSums":
        family, inputs = design.family, design.predictors.inputs
        residuals = np.atleast_2d(family.residual(design.y, eta, design.weights))
        return cls(
            weight=float(design.weights.sum()),
            deviance=float(family.deviance(design.y, eta, design.weights)),
            pulls={
                j: np.array([basis.pull(inputs[j], each) for each in residuals])
                for j, basis in truncated.items()
            },
        )

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        pulls = {j: pull + other.pulls[j] for j, pull in self.pulls.items()}
        return ResidualSums(self.weight + other.weight, self.deviance + other.deviance, pulls)
