"""The sums over rows that give a fit's deviance, and certify the bases that were truncated."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..design import Design
from ..families.interface import Family
from ..terms.basis import Basis
from .weighting import Weighting


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """Adds up over the partitions of a frame."""

    weight: float
    deviance: float
    saturated: float  # as the family has it
    log_weights: float
    # By the position of each term whose basis is truncated, with a row for each linear predictor.
    pulls: dict[int, Array]

    @classmethod
    def of(cls, design: Design, eta: Array, truncated: dict[int, Basis]) -> "ResidualSums":
        family, inputs = design.family, design.predictors.inputs
        residuals = np.atleast_2d(family.residual(design.y, eta, design.weights))
        return cls(
            weight=float(design.weights.sum()),
            deviance=float(family.deviance(design.y, eta, design.weights)),
            saturated=family.saturated(design.y, design.weights) + _log_orders(design),
            log_weights=float(np.log(design.weights).sum()),
            pulls={
                j: np.array([basis.pull(inputs[j], each) for each in residuals])
                for j, basis in truncated.items()
            },
        )

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        pulls = {j: pull + other.pulls[j] for j, pull in self.pulls.items()}
        return ResidualSums(
            weight=self.weight + other.weight,
            deviance=self.deviance + other.deviance,
            saturated=self.saturated + other.saturated,
            log_weights=self.log_weights + other.log_weights,
            pulls=pulls,
        )

    def log_likelihood(self, family: Family, weighting: Weighting, rows: int) -> float:
        precisions = weighting.kind in ("auto", "precision")
        relative = (self.log_weights / rows - math.log(self.weight / rows)) * precisions
        means = self.deviance / self.weight, self.saturated / self.weight, relative
        return weighting.mass(rows, family) * family.log_likelihood(*means)


def _log_orders(design: Design) -> float:
    """The log of the number of orders that the rows' trials could have come in."""
    if design.trials is None:
        return 0.0
    from scipy.special import betaln

    trials, share = design.trials, design.y
    orders = -np.log1p(trials) - betaln(trials * share + 1, trials * (1 - share) + 1)
    return float(design.given_weights @ orders)
