"""Kernel choice by cross-validation, for a term whose candidates have no common basis.

It uses a sample of the rows, and a Nystrom approximation of each kernel. A loss other than least
squares is linearised at the data, not at a fit: there each row's working response would leak its
neighbours' outcomes, and the roughest kernel would seem best.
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
from .spectrum import HIGHEST, MOST_EDF, parabolic_minimum

# Kernels differ most in their leading directions, which this many rows and landmarks show.
SAMPLED_ROWS, LANDMARKS = 3000, 250
# The best few kernels are averaged, if their errors are within this factor of the least. That is
# steadier than picking one.
AVERAGED, WITHIN = 3, 1.25
# The least mu squared, as a fraction of the kernel's variance. Below it, rounding dominates.
LOWEST = 1e-11
STEPS_PER_DECADE = 4
# The other terms' bases are truncated, at a loss of up to this many degrees of freedom.
TRUNCATED_EDF = 0.3


class Trial(NamedTuple):
    """One kernel at its best mu."""

    kernel: Kernel
    mu: float  # on the sample
    error: float  # the mean squared error of the rows left out


class Adjustment(NamedTuple):
    """Columns of another part of the model, which are refitted along with the term."""

    columns: Array  # (column, row)
    ridge: float


class KernelTrials:
    def __init__(self, source: Source, selection: Selection | None) -> None:
        """The scalars and the other terms keep the kernels and penalties of `selection`."""
        self.source = source
        self.budget = Budget(
            sketch=Sketch("subsample", LANDMARKS, 0) if source.nobs > LANDMARKS else None
        )
        self.design, self.folds = design, _ = source.sample(SAMPLED_ROWS)
        total = design.weights.sum()
        response, self.weights = design.family.loss.initial_working_data(
            design.y, design.predictors.offset, design.weights / total
        )
        self.response = self._centred(np.atleast_2d(response))
        self.distinct = equal_rows(design).max() + 1
        self.held = [Adjustment(np.zeros((0, len(design))), 0.0)]
        if not selection:
            return
        self.held.append(
            Adjustment(
                self._centred(as_dense(design.predictors.scalars[:, selection.controls]).T), 0.0
            )
        )
        scale = source.weighting.total / total  # The same prior has a larger mu with fewer rows.
        for j, mu in zip(selection.ranef.components, selection.ranef.mus, strict=True):
            inputs = design.predictors.inputs[j]
            dummies = (np.unique(inputs.codes)[:, None] == inputs.codes) * inputs.multipliers
            self.held.append(Adjustment(dummies, scale * mu**2))
        for j, choice in selection.choices.items():
            budget = Budget(TRUNCATED_EDF * choice.mu**2)
            self.held.append(
                Adjustment(self._features(j, choice.kernel, budget), scale * choice.mu**2)
            )

    def _centred(self, columns: Array) -> Array:
        means = columns @ self.weights / self.weights.sum()
        return np.asarray(columns - self.design.intercept * means[:, None])

    def _features(self, j: int, kernel: Kernel, budget: Budget) -> Array:
        basis = self.design.components[j].term.learn(kernel, self.source.training_rows[j], budget)
        return self._centred(basis.project(self.design.predictors.inputs[j]))

    def _trial(self, j: int, kernel: Kernel) -> Trial:
        features = self._features(j, kernel, self.budget)
        X = np.vstack([np.ones(len(self.weights)), *(part.columns for part in self.held), features])
        ridge = np.concatenate([np.full(len(part.columns), part.ridge) for part in self.held])
        regression = partial(RidgePath, Dense(X), ridge, self.design.intercept)
        path = regression(self.weights)
        low = math.sqrt(LOWEST * (np.square(features) @ self.weights).sum() or LOWEST)
        high = max(math.sqrt(HIGHEST * path.eigenvalues.max(initial=0)), 10 * low)
        mus = high * 10 ** -np.arange(0, math.log10(high / low), 1 / STEPS_PER_DECADE)
        max_edf = MOST_EDF * (self.distinct - path.rest.edf.sum() - self.design.intercept)
        mus = mus[: max(np.sum(path.gains(mus) @ path.eigenvalues <= max_edf), 1)]
        errors = (
            np.zeros(len(mus))
            if self.folds
            else path.left_out(self.response, mus, self.design.groups)
        )
        for train, test in (fold.counts(len(self.weights)) * self.weights for fold in self.folds):
            fitted = regression(train).fitted(self.response, mus)
            errors += np.square(self.response[:, None] - fitted).sum(axis=0) @ test
        mu, log_error = parabolic_minimum(mus, np.log(errors.clip(1e-300)))
        return Trial(kernel, mu, math.exp(log_error))

    def choose(self, j: int, kernels: list[Kernel]) -> Kernel:
        """The mean of the best few kernels, each in proportion to its prior variance."""
        term, trials, pending = self.design.components[j].term, list[Trial](), kernels
        while pending:  # A local search, which ends since no kernel is tried twice.
            report("Choosing kernels", len(trials), len(trials) + len(pending))
            trials += map_threads(lambda kernel: self._trial(j, kernel), pending)
            trials.sort(key=lambda trial: trial.error)
            tried = [trial.kernel for trial in trials]
            near = (other for kernel in tried[:AVERAGED] for other in term.neighbours(kernel))
            pending = [kernel for kernel in dict.fromkeys(near) if kernel not in tried]
        best = [trial for trial in trials[:AVERAGED] if trial.error <= WITHIN * trials[0].error]
        variances = np.array([trial.mu**-2 for trial in best])
        return term.blended([trial.kernel for trial in best], variances / variances.sum(), tried)

    def hold(self, j: int, kernel: Kernel) -> None:
        """Adjust for term j, with this kernel, while the other terms choose theirs."""
        features = self._features(j, kernel, self.budget)
        self.held.append(Adjustment(features, self._trial(j, kernel).mu ** 2))


class RidgePath:
    """The ridge path in the penalty mu of the last columns of X, for several responses."""

    def __init__(self, X: Dense, ridge: Array, intercept: bool, weights: Array) -> None:
        """`ridge` is for the columns that are held, after the first, which is all ones."""
        nothing, self.weights = np.zeros(len(weights)), weights
        rows = MemoryRows(SquaredError(), intercept, X, X.take(ONES[:0]), nothing, weights, nothing)
        blocks = [Block(np.arange(len(X)))]
        self.rest = PenalizedModel.on_blocks(rows.start(), blocks, ridge, RandomEffects.none())
        profile = Profile(self.rest, np.arange(1 + len(ridge), len(X)), Noise(1, 1, (1, 1)))
        self.eigenvalues, components = profile.components(np.eye(len(X) - 1 - len(ridge)))
        # Drop the null space, in which a small mu would amplify rounding error.
        is_real = self.eigenvalues > 1e-14 * self.eigenvalues.max(initial=0)
        self.eigenvalues, self.directions = (
            self.eigenvalues[is_real],
            profile.directions(components[:, is_real]),
        )

    def gains(self, mus: Array) -> Array:
        return np.asarray(1 / (self.eigenvalues + mus[:, None] ** 2))

    def fitted(self, responses: Array, mus: Array) -> Array:
        """The fitted values, as (response, mu, row)."""
        held, directions = self.rest.linear(self.rest.hat_root.coef)[:, 0], self.directions[:, 0]
        weighted = responses[:, None] * self.weights
        return np.asarray(
            weighted @ held.T @ held + weighted @ directions.T * self.gains(mus) @ directions
        )

    def left_out(self, responses: Array, mus: Array, groups: Array | None) -> Array:
        """The weighted sum of squared errors at each mu, as each row or group is left out."""
        fitted, responses = self.fitted(responses, mus)[:, :, None], responses[:, None, None]
        predicted = self.rest.rows_left_out(Units("rows", groups)).predictors(
            fitted, (responses - fitted) * self.weights, self.directions, self.gains(mus)
        )
        return np.asarray(np.square(responses - predicted).sum(axis=(0, 2)) @ self.weights)
