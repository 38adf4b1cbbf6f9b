"""Random effects' mu for a loss other than least squares, by Laplace's approximation.

The likelihood of the linearised loss ignores that its weights move with mu. With small levels, that
puts standard deviations off by a tenth or more.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem.glm import Glm

# In the log of mu: the step of the differences, the longest move, and one that counts as none.
STEP, LONGEST, SETTLED = 0.1, 1.0, 0.01
MOST_ROUNDS = 10
LEAST_GAIN = 1e-3  # in minus twice the log likelihood


def laplace_factors(glm: Glm, columns: list[Array], effects: list[int], freedom: float) -> Array:
    """What each mu is to be multiplied by.

    First those of the sets of `columns`, then those of the absorbed `effects`. `freedom` is the
    number of observations less the fixed effects.
    """
    logs, fit = np.zeros(len(columns) + len(effects)), glm.solve()

    def criterion(logs: Array, dispersion: float) -> float:
        nonlocal fit
        ridge, levels = glm.ridge.copy(), glm.levels
        for own, log in zip(columns, logs, strict=False):
            ridge[own] *= np.exp(2 * log)
        if levels:
            mus = levels.mus.copy()
            mus[effects] *= np.exp(logs[len(columns) :])
            levels = replace(levels, mus=mus)
        fit = replace(glm, ridge=ridge, levels=levels).solve(start=fit)
        loss = glm.family.deviance(glm.y, fit.eta, glm.weights) + fit.penalty
        prior = sum(np.log(ridge[own]).sum() for own in columns)
        return float(glm.mass * loss / dispersion + fit.log_determinant - prior)

    for _ in range(MOST_ROUNDS):
        residual = glm.family.residual(glm.y, fit.eta, glm.weights)
        curvature = np.maximum(
            glm.family.curvature(glm.y, fit.eta, glm.weights), 1e-8 * glm.weights
        )
        pearson = (np.sum(residual**2 / curvature) + fit.penalty) * glm.mass / freedom
        dispersion, moved = glm.family.dispersion(float(pearson)), False
        for unit in np.eye(len(logs)):
            below, here, above = (criterion(logs + k * STEP * unit, dispersion) for k in (-1, 0, 1))
            slope, bend = (above - below) / (2 * STEP), (above - 2 * here + below) / STEP**2
            move = -slope / max(bend, abs(slope) / LONGEST, 1e-300)
            if -slope * move > LEAST_GAIN:
                logs, moved = logs + move * unit, moved or abs(move) > SETTLED
        if not moved:
            break
    return np.exp(logs)
