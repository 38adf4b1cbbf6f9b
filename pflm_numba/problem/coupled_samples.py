"""Proximal Newton paths for a coupled family, with its whole Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..compiled.newton import FAST_ENOUGH, MAX_STEPS, NEAR
from ..compiled.path import Job
from ..compiled.threads import map_threads
from ..families.interface import CoupledFamily, Expansion
from .observed import Rows
from .quadratic import CERTIFIED, Penalties, Quadratic, Step, thresholds_at
from .samples import DevianceSamples

MOST_HALVINGS = 50


class _Point(NamedTuple):
    coef: Array  # (column, linear predictor), the intercept first; as is the next
    pull: Array  # minus half the deviance's gradient
    loss: Expansion


class _Path:
    """One fold's rows and some of the table's columns. A Hessian is kept while it serves."""

    def __init__(self, family: CoupledFamily, rows: Rows, ridge: Array, job: Job) -> None:
        self.family, self.rows, self.ridge, self.job = family, rows, np.append(0.0, ridge), job
        self.chosen, self.stale = np.zeros(0, np.int64), True  # the scalars in the Hessian

    def _eta(self, coef: Array) -> Array:
        linear = coef.T @ self.rows.table
        return np.asarray(linear.reshape(*self.family.axes, -1) + self.rows.offset)

    def _point(self, coef: Array, loss: Expansion) -> _Point:
        return _Point(coef, (np.atleast_2d(loss.residual) @ self.rows.table.T).T, loss)

    def follow(self, fold: int, mu: int) -> None:
        job, head = self.job, len(self.ridge)
        for position, out in enumerate(job.coefs[fold, mu]):
            if position == 0 or not job.chained:
                coef = np.atleast_2d(out).T.copy()
                loss = self.family.expansion(self.rows.y, self._eta(coef), self.rows.weights)
                point = self._point(coef, loss)
            first = np.linalg.norm(point.coef[head:], axis=1)
            penalties = Penalties(self.ridge, thresholds_at(job, fold, position, first))
            certify = position == job.certified
            tolerance = job.tolerances[fold] * (CERTIFIED if certify else 1)
            point, coef, gap = self._minimise(point, penalties, tolerance, certify)
            out[...], job.gaps[fold, mu, position] = coef.T.reshape(out.shape), gap

    def _minimise(
        self, point: _Point, penalties: Penalties, tolerance: float, certify: bool
    ) -> tuple[_Point, Array, float]:
        """The last point that was evaluated, the solution, and its estimated gap.

        Unless it is to be certified, the solution is the end of a step that is expected to leave
        less than the tolerance. No pass over the rows checks that step.
        """
        previous = np.inf
        for _ in range(min(self.job.max_iter, MAX_STEPS)):
            fresh = self._renew_hessian(point, penalties)
            goal, promise, left = self._step(point, penalties, 0.1 * tolerance)
            self.stale = promise > FAST_ENOUGH * previous and not fresh
            if not certify and not self.stale and FAST_ENOUGH * promise <= tolerance:
                return point, goal, max(FAST_ENOUGH * promise, left)
            trusted = fresh or (previous < np.inf and not self.stale)
            point, previous = self._line_search(point, goal, promise, penalties), promise
            if promise <= tolerance and trusted:
                break
        return point, point.coef, max(promise, left)

    def _renew_hessian(self, point: _Point, penalties: Penalties) -> bool:
        """Make a new one if the last is stale, or lacks a scalar. Returns whether it did."""
        head, thresholds = len(self.ridge), penalties.thresholds
        active, pulls = point.coef[head:].any(axis=1), np.linalg.norm(point.pull[head:], axis=1)
        needed = active | (pulls > thresholds)
        needed[self.chosen] = False
        if not self.stale and not needed.any():
            return False
        self.chosen = np.flatnonzero(active | (pulls > NEAR * thresholds))
        self.columns = np.append(np.arange(head), head + self.chosen)
        hessian = point.loss.gram(self.rows.table[self.columns])
        self.model = Quadratic(hessian, self.ridge, self.family.depth)
        return True

    def _step(self, point: _Point, penalties: Penalties, tolerance: float) -> Step:
        own = penalties._replace(thresholds=penalties.thresholds[self.chosen])
        coef, pull, goal = point.coef[self.columns], point.pull[self.columns], 0 * point.coef
        step = self.model.step(coef, pull, point.loss.deviance, own, self.job, tolerance)
        goal[self.columns] = step.goal
        return step._replace(goal=goal)

    def _line_search(
        self, point: _Point, goal: Array, promise: float, penalties: Penalties
    ) -> _Point:
        value = point.loss.deviance + penalties.at(point.coef)
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            coef = (1 - length) * point.coef + length * goal
            loss, ceiling = point.loss.at(self._eta(coef)), value + 1e-13 * abs(value)
            if loss.deviance + penalties.at(coef) <= ceiling - 1e-4 * length * promise:
                return self._point(coef, loss)
            self.stale = True
        return point


class CoupledSamples(DevianceSamples):
    """Its gaps are what Newton's last step promised."""

    SOLVE_ALL = 64
    bounds_gap = False

    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None:
        family = self.layout.family
        assert isinstance(family, CoupledFamily)

        def follow(fold: int) -> None:
            columns, coefs = self.columns(working[fold]), job.coefs[fold]
            rows, means = self._training(fold, columns), self.moments[fold].mean[columns[1:]]
            # Centring makes the steps independent of the table's rough shift.
            rows.table[1:] -= means[:, None]
            rows.table[self.moments[fold].diagonal[columns] == 0] = 0.0
            rows.table[0] = self.layout.intercept and family.has_level
            coefs[..., 0] = (coefs[..., 0] + coefs[..., 1:] @ means) * family.has_level
            for mu, ridge in enumerate(job.ridges):
                if mu and job.chained and not coefs[mu, 0, ..., 1:].any():
                    coefs[mu, 0] = coefs[mu - 1, 0]  # a nearer start than no fit at all
                _Path(family, rows, ridge, job).follow(fold, mu)
                tick()
            coefs[..., 0] -= coefs[..., 1:] @ means
            if not family.has_level:  # Any level fits as well, so it is that of an average row.
                coefs[..., 0] -= rows.weights @ rows.offset

        map_threads(follow, range(len(self)))

    def all_moments(self, fold: int, working: Array, coef: Array) -> Array:
        layout = self.layout.stacked()
        eta = self.linear(working, coef[None], np.flatnonzero(self.train[fold]))[0]
        rows, everything = (
            self._training(fold, np.arange(len(self.table))),
            np.arange(len(layout.shift)),
        )
        return rows.linearised(layout, eta).block(everything, everything)
