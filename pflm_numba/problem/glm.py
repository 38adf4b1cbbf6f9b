"""Fitting a GLM on a few columns to convergence, by maximum likelihood or Firth's correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..families.interface import Family
from .levels import Absorber, Levels
from .ridge import whitener

MOST_STEPS, MOST_HALVINGS = 200, 60
# The fit has converged when a step would lower the total deviance by less than this.
SETTLED = 1e-6
# A step that gains nothing and still moves a row's linear predictor this far heads for infinity.
RUNAWAY = 0.1


class Refit(NamedTuple):
    eta: Array
    correction: Array  # what Firth's method adds to each row's weighted residual
    diverged: bool
    coef: Array  # of the columns, the intercept and any levels
    penalty: float
    log_determinant: float  # of the penalised Hessian, less that of the levels' penalty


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
    levels: Levels | None = None  # absorbed; their effects follow the others in each vector

    def _linear(self, design: Array, coef: Array) -> Array:
        linear = coef[: len(design)] @ design
        if self.levels:
            linear += self.levels.spread(coef[len(design) :].reshape(self.levels.shape))
        return np.asarray(linear)

    def _pull(self, design: Array, residual: Array) -> Array:
        by_level = self.levels.sums(residual) if self.levels else np.zeros(0)
        return np.append(design @ residual, by_level)

    def solve(self, *, firth: bool = False, start: Refit | None = None) -> Refit:
        """Take damped Newton steps from `start`, or from the model with no columns.

        Firth's correction is the same as giving each row made-up data in proportion to its
        leverage, so each step is one for the data with that added.
        """
        family = self.family
        design = np.vstack([self.columns, np.full(len(self.y), float(self.intercept))])
        ridge, coef = np.append(self.ridge, 0.0), np.zeros(len(design))
        if self.intercept and not start:
            coef[-1] = family.null_intercept(self.y, self.offset, self.weights)
        if self.levels:
            ridge = np.append(ridge, np.broadcast_to(self.levels.mus**2, self.levels.shape))
            coef = np.append(coef, np.zeros(self.levels.shape))
        coef = start.coef if start else coef
        y, weights, landed, streak = self.y, self.weights, coef, 0
        for _ in range(MOST_STEPS):
            eta = self._linear(design, coef) + self.offset
            curvature = family.curvature(self.y, eta, self.weights)
            absorber = self.levels.under(curvature) if self.levels else None
            scaled = (absorber.decorrelated(design) if absorber else design) * np.sqrt(curvature)
            white = whitener(scaled @ scaled.T, ridge[: len(design)])
            if firth:
                leverage = np.square(white @ scaled).sum(axis=0) / self.mass
                y, weights = family.with_made_up_rows(self.y, self.weights, leverage)
            residual = family.residual(y, eta, weights)
            score = self._pull(design, residual) - ridge * coef
            step = _newton_step(design, white, absorber, score)
            move = self._linear(design, step)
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
        return Refit(
            eta=eta,
            correction=correction,
            diverged=bool(np.abs(move).max() > RUNAWAY) and not firth,
            coef=coef,
            penalty=float(ridge @ coef**2),
            log_determinant=log_determinant(white) + (absorber.log_determinant if absorber else 0),
        )


def log_determinant(white: Array) -> float:
    """Of the matrix that has this `whitener`, without its dependent columns."""
    return float(-2 * np.linalg.slogdet(white[:, white.any(axis=0)])[1])


def _newton_step(design: Array, white: Array, absorber: Absorber | None, score: Array) -> Array:
    """`white` is a `whitener` of the design, with any levels absorbed."""
    if absorber is None:
        return np.asarray(white.T @ (white @ score))
    levels = absorber.levels
    alone = absorber.solved(score[len(design) :].reshape(levels.shape))
    rest = score[: len(design)] - design @ (absorber.weights * levels.spread(alone))
    step = white.T @ (white @ rest)
    return np.append(step, alone - absorber.effects(step @ design))
