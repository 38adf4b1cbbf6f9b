"""Fitting a GLM on a few columns to convergence, by maximum likelihood or Firth's correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..families.interface import Family
from ..problem.ridge import whitener

MOST_STEPS, MOST_HALVINGS = 200, 60
# The fit has converged when a step would lower the total deviance by less than this.
SETTLED = 1e-6
# A step that gains nothing and still moves a row's linear predictor this far heads for infinity.
RUNAWAY = 0.1


class Refit(NamedTuple):
    eta: Array
    correction: Array  # what Firth's method adds to each row's weighted residual
    diverged: bool


@dataclass(frozen=True, eq=False)
class Glm:
    """Minimises the weighted mean deviance plus `ridge @ coef**2`."""

    family: Family
    y: Array
    offset: Array
    weights: Array  # sum to 1
    mass: float  # the number of observations that the weights stand for
    columns: Array  # (column, row), centred if there is an intercept
    ridge: Array
    intercept: bool

    def solve(self, *, firth: bool = False) -> Refit:
        """Take damped Newton steps from the model with no columns.

        Firth's correction is the same as giving each row made-up data in proportion to its
        leverage, so each step is one for the data with that added.
        """
        family = self.family
        design = np.vstack([self.columns, np.full(len(self.y), float(self.intercept))])
        ridge, coef = np.append(self.ridge, 0.0), np.zeros(len(design))
        if self.intercept:
            coef[-1] = family.null_intercept(self.y, self.offset, self.weights)
        y, weights, landed, streak = self.y, self.weights, coef, 0
        for _ in range(MOST_STEPS):
            eta = coef @ design + self.offset
            scaled = design * np.sqrt(family.curvature(self.y, eta, self.weights))
            white = whitener(scaled @ scaled.T, ridge)
            if firth:
                leverage = np.square(white @ scaled).sum(axis=0) / self.mass
                y, weights = family.with_made_up_rows(self.y, self.weights, leverage)
            residual = family.residual(y, eta, weights)
            score = design @ residual - ridge * coef
            step = white.T @ (white @ score)
            move = step @ design
            if score @ step * self.mass < SETTLED:
                break
            length = score @ step / (family.curvature(y, eta, weights) @ move**2 + ridge @ step**2)
            deviance = family.deviance(y, eta, weights)
            for _ in range(MOST_HALVINGS):
                gain = deviance - family.deviance(y, eta + length * move, weights)
                if gain + ridge @ (coef**2 - (coef + length * step) ** 2) > 0:
                    break
                length /= 2
            else:
                break  # Only rounding is left.
            before, landed = landed, coef + length * step
            # Firth's steps converge only linearly, so they get momentum until it leads uphill.
            streak = streak + 1 if firth and score @ (landed - before) > 0 else 0
            coef = landed + max(streak - 1, 0) / (streak + 2) * (landed - before)
        correction = residual - family.residual(self.y, eta, self.weights)
        return Refit(eta, correction, bool(np.abs(move).max() > RUNAWAY) and not firth)
