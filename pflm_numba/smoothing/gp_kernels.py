"""Choosing the kernel of a term whose candidates share no coordinates, by leaving out rows.

It works on a sample of the rows, and tries each kernel through a few hundred of those. A loss other
than least squares is linearised at the data. At a fit, each row's working response would give away
its neighbours' outcomes, and the roughest kernel would seem best.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, as_dense
from ..common.progress import report
from ..compiled.threads import map_threads
from ..engine.columns import Block, Dense
from ..engine.leave_out import Units
from ..engine.loss import SquaredError
from ..engine.memory_rows import MemoryRows
from ..engine.model import PenalizedModel
from ..engine.noise import Noise
from ..engine.prior import RandomEffects
from ..engine.products import ONES
from ..terms.kernels import Kernel
from ..terms.training import Budget, Sketch
from ..training.copies import equal_rows
from ..training.sources import Source
from .profile import Profile
from .selection import Selection
from .spectrum import HIGHEST, MOST_EDF, lowest_point

# Kernels differ most in their leading directions, which this many rows and landmarks show.
SAMPLED_ROWS, LANDMARKS = 3000, 250
# The best few kernels are averaged, if their errors are within this factor of the least. That is
# steadier than picking one.
AVERAGED, WITHIN = 3, 1.25
# The range of mu squared ends at this share of the kernel's variance, where rounding begins.
LOWEST = 1e-11
STEPS_A_DECADE = 4
# Other terms' features may leave out this many degrees of freedom.
HELD_ROUGHLY = 0.3


class Trial(NamedTuple):
    """One kernel at its best mu."""

    kernel: Kernel
    mu: float  # on the sample
    error: float  # the mean squared error of the rows left out


class Held(NamedTuple):
    """A part of the rest of the model, which is fitted anew along with the term."""

    columns: Array  # (column, row)
    ridge: float


class KernelTrials:
    def __init__(self, source: Source, found: Selection | None) -> None:
        """The scalars and the other terms are held as they were `found`."""
        self.source = source
        self.budget = Budget(
            sketch=Sketch("subsample", LANDMARKS, 0) if source.nobs > LANDMARKS else None
        )
        self.design, self.folds = design, _ = source.sample(SAMPLED_ROWS)
        total = design.weights.sum()
        response, self.weights = design.family.loss.rough_regression(
            design.y, design.predictors.offset, design.weights / total
        )
        self.response = self._centred(np.atleast_2d(response))
        self.distinct = equal_rows(design).max() + 1
        self.held = [Held(np.zeros((0, len(design))), 0.0)]
        if not found:
            return
        self.held.append(
            Held(self._centred(as_dense(design.predictors.scalars[:, found.controls]).T), 0.0)
        )
        scale = source.weighting.total / total  # The same prior has a larger mu with fewer rows.
        for j, mu in zip(found.ranef.components, found.ranef.mus, strict=True):
            inputs = design.predictors.inputs[j]
            dummies = (np.unique(inputs.codes)[:, None] == inputs.codes) * inputs.multipliers
            self.held.append(Held(dummies, scale * mu**2))
        for j, choice in found.choices.items():
            budget = Budget(HELD_ROUGHLY * choice.mu**2)
            self.held.append(Held(self._features(j, choice.kernel, budget), scale * choice.mu**2))

    def _centred(self, columns: Array) -> Array:
        means = columns @ self.weights / self.weights.sum()
        return np.asarray(columns - self.design.intercept * means[:, None])

    def _features(self, j: int, kernel: Kernel, budget: Budget) -> Array:
        basis = self.design.components[j].term.learn(kernel, self.source.training_rows[j], budget)
        return self._centred(basis.project(self.design.predictors.inputs[j]))

    def _tried(self, j: int, kernel: Kernel) -> Trial:
        features = self._features(j, kernel, self.budget)
        X = np.vstack([np.ones(len(self.weights)), *(each.columns for each in self.held), features])
        ridge = np.concatenate([np.full(len(each.columns), each.ridge) for each in self.held])
        regression = partial(RidgePath, Dense(X), ridge, self.design.intercept)
        path = regression(self.weights)
        low = math.sqrt(LOWEST * (np.square(features) @ self.weights).sum() or LOWEST)
        high = max(math.sqrt(HIGHEST * path.eigenvalues.max(initial=0)), 10 * low)
        mus = high * 10 ** -np.arange(0, math.log10(high / low), 1 / STEPS_A_DECADE)
        room = MOST_EDF * (self.distinct - path.rest.edf.sum() - self.design.intercept)
        mus = mus[: max(np.sum(path.gains(mus) @ path.eigenvalues <= room), 1)]
        errors = (
            np.zeros(len(mus))
            if self.folds
            else path.left_out(self.response, mus, self.design.groups)
        )
        for train, test in (fold.counts(len(self.weights)) * self.weights for fold in self.folds):
            fitted = regression(train).fitted(self.response, mus)
            errors += np.square(self.response[:, None] - fitted).sum(axis=0) @ test
        mu, log_error = lowest_point(mus, np.log(errors.clip(1e-300)))
        return Trial(kernel, mu, math.exp(log_error))

    def choose(self, j: int, kernels: list[Kernel]) -> Kernel:
        """The mean of the best few kernels, each in proportion to its prior variance."""
        term, trials, waiting = self.design.components[j].term, list[Trial](), kernels
        while waiting:  # No kernel is tried twice, and a term has only so many.
            report("Choosing kernels", len(trials), len(trials) + len(waiting))
            trials += map_threads(lambda kernel: self._tried(j, kernel), waiting)
            trials.sort(key=lambda trial: trial.error)
            known = [trial.kernel for trial in trials]
            near = (other for kernel in known[:AVERAGED] for other in term.neighbours(kernel))
            waiting = [kernel for kernel in dict.fromkeys(near) if kernel not in known]
        best = [trial for trial in trials[:AVERAGED] if trial.error <= WITHIN * trials[0].error]
        variances = np.array([trial.mu**-2 for trial in best])
        return term.blended([trial.kernel for trial in best], variances / variances.sum(), known)

    def hold(self, j: int, kernel: Kernel) -> None:
        """Keep a term that has its kernel in the model, while others choose theirs."""
        features = self._features(j, kernel, self.budget)
        self.held.append(Held(features, self._tried(j, kernel).mu ** 2))


class RidgePath:
    """Weighted least squares at every mu of the last columns of X, for several responses."""

    def __init__(self, X: Dense, ridge: Array, intercept: bool, weights: Array) -> None:
        """`ridge` is for the columns that are held, after the first, which is all ones."""
        nothing, self.weights = np.zeros(len(weights)), weights
        rows = MemoryRows(SquaredError(), intercept, X, X.take(ONES[:0]), nothing, weights, nothing)
        blocks = [Block(np.arange(len(X)))]
        self.rest = PenalizedModel.on_blocks(rows.start(), blocks, ridge, RandomEffects.none())
        profile = Profile(self.rest, np.arange(1 + len(ridge), len(X)), Noise(1, 1, (1, 1)))
        self.eigenvalues, components = profile.components(np.eye(len(X) - 1 - len(ridge)))
        # Along a direction that only other rows have, a small mu would blow rounding up into a fit.
        is_real = self.eigenvalues > 1e-14 * self.eigenvalues.max(initial=0)
        self.eigenvalues, self.directions = (
            self.eigenvalues[is_real],
            profile.directions(components[:, is_real]),
        )

    def gains(self, mus: Array) -> Array:
        return np.asarray(1 / (self.eigenvalues + mus[:, None] ** 2))

    def fitted(self, responses: Array, mus: Array) -> Array:
        """(response, mu, row)."""
        held, own = self.rest.linear(self.rest.hat_root.coef)[:, 0], self.directions[:, 0]
        weighted = responses[:, None] * self.weights
        return np.asarray(weighted @ held.T @ held + weighted @ own.T * self.gains(mus) @ own)

    def left_out(self, responses: Array, mus: Array, groups: Array | None) -> Array:
        """The weighted sum of squared errors at each mu, as each row or group is left out."""
        fitted, responses = self.fitted(responses, mus)[:, :, None], responses[:, None, None]
        predicted = self.rest.rows_left_out(Units("rows", groups)).predictors(
            fitted, (responses - fitted) * self.weights, self.directions, self.gains(mus)
        )
        return np.asarray(np.square(responses - predicted).sum(axis=(0, 2)) @ self.weights)
