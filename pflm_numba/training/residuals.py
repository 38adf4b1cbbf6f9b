"""The sums over rows that give a fit's deviance, and certify the bases that were truncated."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..design.design import Design
from ..families.distribution import ShapeStatistics
from ..families.interface import Family
from ..terms.basis import Basis
from .weighting import Weighting


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """Weighted sums, which add up over the partitions of a frame."""

    weight: float
    deviance: float
    unsmoothed: float  # the deviance that is reported: a quantile's is of the exact check loss
    saturated: float  # the saturated model's log likelihood, as the family defines it
    log_weights: float
    # `Basis.score` of the residuals, by term with a truncated basis, and then by linear predictor.
    scores: dict[int, Array]
    shape: ShapeStatistics | None  # if the loss has a parameter

    @classmethod
    def of(
        cls, design: Design, eta: Array, truncated: dict[int, Basis], count: float
    ) -> "ResidualSums":
        """A weight of 1 stands for `count` observations."""
        family, inputs = design.family, design.predictors.inputs
        residuals = np.atleast_2d(family.loss.residual(design.y, eta, design.weights))
        saturated = family.distribution.saturated(design.y, count * design.weights) / count
        deviance = unsmoothed = float(family.loss.deviance(design.y, eta, design.weights))
        if family.loss.unsmoothed is not family.loss:
            unsmoothed = float(family.loss.unsmoothed.deviance(design.y, eta, design.weights))
        return cls(
            weight=float(design.weights.sum()),
            deviance=deviance,
            unsmoothed=unsmoothed,
            saturated=saturated + _log_binomial_coefficients(design),
            log_weights=float(np.log(design.weights).sum()),
            scores={
                j: np.array([basis.score(inputs[j], each) for each in residuals])
                for j, basis in truncated.items()
            },
            shape=family.distribution.shape_statistics(design.y, eta, count * design.weights)
            if family.distribution.has_shape
            else None,
        )

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        scores = {j: score + other.scores[j] for j, score in self.scores.items()}
        return ResidualSums(
            weight=self.weight + other.weight,
            deviance=self.deviance + other.deviance,
            unsmoothed=self.unsmoothed + other.unsmoothed,
            saturated=self.saturated + other.saturated,
            log_weights=self.log_weights + other.log_weights,
            scores=scores,
            shape=self.shape and other.shape and self.shape + other.shape,
        )

    def log_likelihood(self, family: Family, weighting: Weighting, rows: int) -> float:
        precisions = weighting.kind in ("auto", "precision")
        relative = (self.log_weights / rows - math.log(self.weight / rows)) * precisions
        means = self.unsmoothed / self.weight, self.saturated / self.weight, relative
        return weighting.effective_size(rows, family) * family.distribution.log_likelihood(*means)


def _log_binomial_coefficients(design: Design) -> float:
    """The weighted sum of the rows' log binomial coefficients."""
    if design.trials is None:
        return 0.0
    from scipy.special import betaln

    trials, proportion = design.trials, design.y
    logs = -np.log1p(trials) - betaln(trials * proportion + 1, trials * (1 - proportion) + 1)
    return float(design.given_weights @ logs)
