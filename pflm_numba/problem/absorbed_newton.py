"""Proximal Newton paths with an absorbed factor, around the compiled least-squares solvers."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..compiled.newton import FAST_ENOUGH, MAX_STEPS
from ..compiled.path import Job
from ..families.interface import Family
from .layout import Layout
from .observed import Rows
from .quadratic import CERTIFIED, least_squares_step, thresholds_at

MOST_HALVINGS = 40
# Weights are raised so that no row pulls its linear predictor further than this in one step.
REACH = 30.0


def best_effects(family: Family, rows: Rows, linear: Array, start: Array) -> Array:
    """The levels' effects that minimise the penalised deviance, given the rest of the model."""
    levels, effects = rows.levels, start
    assert levels
    for _ in range(MAX_STEPS):
        eta = linear + levels.spread(effects)
        score = levels.sums(family.residual(rows.y, eta, rows.weights)) - levels.mus**2 * effects
        step = levels.under(family.curvature(rows.y, eta, rows.weights)).solved(score)
        # Curvature changes by at most the exponential of a move, so its logarithm is a safe one.
        moves = np.full(len(effects), 1e-300)
        np.maximum.at(moves, levels.codes, np.abs(levels.spread(step)) * (rows.weights > 0))
        effects = effects + step * (np.log1p(moves) / moves)[:, None]
        if moves.max() < 1e-6:
            break
    return effects


class _Point(NamedTuple):
    coef: Array  # the intercept first
    effects: Array
    eta: Array

    def towards(self, goal: "_Point", share: float) -> "_Point":
        return _Point(*(a + share * (b - a) for a, b in zip(self, goal, strict=True)))


class AbsorbedGlm:
    """One fold's rows and some of the table's columns. A Hessian is kept while it serves."""

    def __init__(self, layout: Layout, rows: Rows, columns: Array) -> None:
        assert rows.levels
        self.family, self.intercept, self.rows = layout.family, layout.intercept, rows
        self.levels, self.design = rows.levels, rows.table[columns[1:]]

    def follow(self, job: Job, fold: int, mu: int) -> None:
        """Solve for each lam in turn. A gap is what Newton's last step promised, not a bound."""
        rank, point = job.ridges.shape[1], None
        self.ridge, self.stale = job.ridges[mu], True
        for position, coef in enumerate(job.coefs[fold, mu]):
            if point is None or not job.chained:
                point = self._start(coef.copy(), point)
            self.thresholds = thresholds_at(job, fold, position, point.coef[1 + rank :])
            tolerance = job.tolerances[fold] * (CERTIFIED if position == job.certified else 1)
            point, job.gaps[fold, mu, position] = self._minimise(point, job, tolerance)
            coef[:] = point.coef

    def _start(self, coef: Array, near: _Point | None) -> _Point:
        linear = coef[0] + coef[1:] @ self.design + self.rows.offset
        start = np.zeros(self.levels.shape) if near is None else near.effects
        effects = best_effects(self.family, self.rows, linear, start)
        return _Point(coef, effects, linear + self.levels.spread(effects))

    def _penalty(self, point: _Point) -> float:
        block, scalars = np.split(point.coef[1:], [len(self.ridge)])
        lasso = 2 * self.thresholds[scalars != 0] @ np.abs(scalars[scalars != 0])
        return float(self.ridge @ block**2 + lasso + self.levels.penalty(point.effects))

    def _objective(self, point: _Point) -> float:
        deviance = self.family.deviance(self.rows.y, point.eta, self.rows.weights)
        return float(deviance) + self._penalty(point)

    def _minimise(self, point: _Point, job: Job, tolerance: float) -> tuple[_Point, float]:
        rows, value, previous = self.rows, self._objective(point), np.inf
        for _ in range(min(job.max_iter, MAX_STEPS)):
            residual, fresh = self.family.residual(rows.y, point.eta, rows.weights), self.stale
            if fresh:
                self._linearise(point.eta, residual)
            goal, left = self._goal(point, residual, job, 1e-3 * tolerance)
            move = goal.eta - point.eta
            linear_fall = move @ (2 * residual - self.absorber.weights * move)
            promise = max(linear_fall + self._penalty(point) - self._penalty(goal), 0.0)
            for halvings in range(MOST_HALVINGS):
                tried = point.towards(goal, 0.5**halvings)
                if (lower := self._objective(tried)) <= value + 1e-13 * abs(value):
                    point, value = tried, lower
                    break
            self.stale = bool(halvings or (promise > FAST_ENOUGH * previous and not fresh))
            previous = promise
            if promise <= tolerance and (fresh or not self.stale):
                break
        return point, max(previous, left)

    def _linearise(self, eta: Array, residual: Array) -> None:
        rows = self.rows
        least = np.maximum(1e-12 * rows.weights, np.abs(residual) / REACH)
        self.absorber = self.levels.under(
            np.maximum(self.family.curvature(rows.y, eta, rows.weights), least)
        )
        ones = self.absorber.residuals(np.ones(len(eta))) * self.absorber.weights
        self.shares = ones / ones.sum() * self.intercept
        self.means = self.design @ self.shares
        centred = self.design - self.means[:, None]
        centred[np.ptp(centred[:, rows.weights > 0], axis=1) + (not self.intercept) == 0] = 0.0
        self.weighted = self.absorber.residuals(centred) * self.absorber.weights
        self.cov = np.zeros((1, len(centred) + 1, len(centred) + 1))
        self.cov[0, 1:, 1:] = self.weighted @ centred.T

    def _goal(
        self, point: _Point, residual: Array, job: Job, tolerance: float
    ) -> tuple[_Point, float]:
        """The minimum of the quadratic model with the gradient at `point`, and its duality gap."""
        weights, offset = self.absorber.weights, self.rows.offset
        response = point.eta - offset + residual / np.where(weights > 0, weights, 1)
        level = response @ self.shares
        self.cov[0, 0, 1:] = self.cov[0, 1:, 0] = self.weighted @ (response - level)
        self.cov[0, 0, 0] = (self.absorber.residuals(response - level) * weights) @ (
            response - level
        )
        slopes, gap = least_squares_step(
            self.cov[0], self.ridge, self.thresholds, point.coef[1:], job, tolerance
        )
        coef = np.append(level - self.means @ slopes, slopes)
        linear = coef[0] + coef[1:] @ self.design
        effects = self.absorber.effects(response - linear)
        return _Point(coef, effects, linear + offset + self.levels.spread(effects)), gap
