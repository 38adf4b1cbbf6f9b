"""Fitting a coupled family on a few columns to convergence, with or without Firth's correction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, block_diagonal
from ..families.interface import CoupledFamily
from .glm import MOST_HALVINGS, MOST_STEPS, RUNAWAY, SETTLED, Glm, Refit, log_determinant
from .ridge import whitener

# Firth's steps converge only linearly. One that gains less than this is a hundredth of an error.
FIRTH_SETTLED = 1e-4


@dataclass(frozen=True, eq=False)
class CoupledGlm(Glm):
    """Each column has a coefficient in every linear predictor, and the intercepts come last."""

    mix: Array | None = None  # (those coefficients, fewer): if given, `ridge` is for the fewer

    def solve(self, *, firth: bool = False, start: Refit | None = None) -> Refit:
        """Take damped Newton steps from `start`, or from the model with no columns."""
        model = _Model(self, firth)
        coef = np.zeros(len(model.ridge))
        if model.has_level:
            coef[-self.family.depth :] = self.family.null_intercept(
                self.y, self.offset, self.weights
            )
        point = _Point(model, start.coef if start else coef)
        for _ in range(MOST_STEPS):
            score = point.score
            step = point.white.T @ (point.white @ score)
            if score @ step * self.mass < (FIRTH_SETTLED if firth else SETTLED):
                break
            tried = (_Point(model, point.coef + step / 2**k) for k in range(MOST_HALVINGS))
            if (better := next(filter(point.is_beaten_by, tried), None)) is None:
                break  # Only rounding is left.
            point = better
        move = model.linear(step)
        return Refit(
            eta=point.eta,
            correction=point.correction,
            diverged=bool(np.abs(move).max() > RUNAWAY) and not firth,
            coef=point.coef,
            penalty=point.penalty,
            log_determinant=log_determinant(point.white),
        )


class _Model:
    def __init__(self, glm: CoupledGlm, firth: bool) -> None:
        assert isinstance(glm.family, CoupledFamily)
        self.glm, self.family, self.firth = glm, glm.family, firth
        self.has_level, depth = glm.intercept and glm.family.has_level, glm.family.depth
        self.design = np.vstack([glm.columns, np.full(len(glm.y), float(self.has_level))])
        self.ridge = np.append(glm.ridge, np.zeros(depth))
        self.mix = None if glm.mix is None else block_diagonal([glm.mix, np.eye(depth)])

    def mixed(self, values: Array) -> Array:
        """From the design's coefficients to the model's, along the last axis."""
        return values if self.mix is None else np.asarray(values @ self.mix)

    def linear(self, coef: Array) -> Array:
        full = coef if self.mix is None else self.mix @ coef
        return np.asarray(full.reshape(-1, *self.family.axes).T @ self.design)


class _Point:
    def __init__(self, model: _Model, coef: Array) -> None:
        self.model, self.coef, glm = model, coef, model.glm
        self.eta, self.penalty = model.linear(coef) + glm.offset, float(model.ridge @ coef**2)
        self.loss = model.family.expansion(glm.y, self.eta, glm.weights)

    @cached_property
    def white(self) -> Array:
        model = self.model
        return whitener(model.mixed(model.mixed(self.loss.gram(model.design)).T), model.ridge)

    @cached_property
    def correction(self) -> Array:
        model = self.model
        if not model.firth:
            return np.zeros(self.eta.shape)
        white = self.white if model.mix is None else self.white @ model.mix.T
        return self.loss.firth(model.design, white) / model.glm.mass

    @property
    def score(self) -> Array:
        pull = self.model.design @ (self.loss.residual + self.correction).T
        return np.asarray(self.model.mixed(pull.ravel()) - self.model.ridge * self.coef)

    @cached_property
    def objective(self) -> float:
        prior = log_determinant(self.white) / self.model.glm.mass if self.model.firth else 0.0
        return self.loss.deviance + self.penalty - prior

    def is_beaten_by(self, other: "_Point") -> bool:
        # A determinant that has lost a direction to rounding would pass for a large one.
        sound = not self.model.firth or len(other.white) >= len(self.white)
        return sound and other.objective < self.objective
