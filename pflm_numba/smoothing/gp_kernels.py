"""Choosing the kernel of a term whose candidates share no coordinates, by leaving out rows.

It works on a sample of the rows, and tries each kernel through a few hundred of those. A loss other
than least squares is linearised at the data. At a fit, each row's working response would give away
its neighbours' outcomes, and the roughest kernel would seem best.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, as_dense
from ..common.progress import report
from ..compiled.threads import map_threads
from ..terms.kernels import Kernel
from ..terms.training import Budget, Sketch
from ..training.copies import equal_rows
from ..training.sources import Source
from .left_out import unseen
from .pilot import Findings
from .ridge_path import RidgePath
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
    def __init__(self, source: Source, found: Findings | None) -> None:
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
        self.held = [Held(np.ones((int(design.intercept), len(design))), 0.0)]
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
        ridge = np.concatenate([np.full(len(each.columns), each.ridge) for each in self.held])
        columns = np.vstack([*(each.columns for each in self.held), features])
        columns *= np.sqrt(self.weights)
        response, gram = self.response * np.sqrt(self.weights), columns @ columns.T
        path = RidgePath(gram, ridge)
        low = math.sqrt(LOWEST * (gram.diagonal()[len(ridge) :].sum() or 1.0))
        high = max(math.sqrt(HIGHEST * path.eigenvalues.max(initial=0)), 10 * low)
        mus = high * 10 ** -np.arange(0, math.log10(high / low), 1 / STEPS_A_DECADE)
        edf = path.gains(mus)[:, path.held :] @ path.eigenvalues
        shrunk = ridge @ np.square(path.directions[: len(ridge), : path.held]).sum(axis=1)
        held_edf = path.held - shrunk
        mus = mus[: max(np.sum(edf <= MOST_EDF * (self.distinct - held_edf)), 1)]
        if self.folds:
            errors = self._fold_errors(columns, response, ridge, mus)
        else:
            errors = left_out_errors(path, columns, response, mus, self.design.groups)
        mu, log_error = lowest_point(mus, np.log(errors.clip(1e-300)))
        return Trial(kernel, mu, math.exp(log_error))

    def _fold_errors(self, columns: Array, response: Array, ridge: Array, mus: Array) -> Array:
        errors = np.zeros(len(mus))
        for train, test, _ in self.folds:
            rows = np.delete(np.arange(len(self.weights)), test) if train is None else train
            own = columns[:, rows]
            coefs = RidgePath(own @ own.T, ridge).coefs(response[:, rows] @ own.T, mus)
            errors += np.square(response[:, None, test] - coefs @ columns[:, test]).sum(axis=(0, 2))
        return errors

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


def left_out_errors(
    path: RidgePath, columns: Array, response: Array, mus: Array, groups: Array | None
) -> Array:
    """The sum of squares at each mu, for columns and responses that have been weighted."""
    directions, gains = path.directions.T @ columns, path.gains(mus)
    fitted = ((response @ directions.T)[:, None] * gains @ directions)[:, :, None]
    ones, response = np.ones((1, 1, columns.shape[1])), response[:, None, None]
    left = response - unseen(directions[:, None], gains, fitted, ones, response - fitted, groups)
    return np.asarray(np.square(left).sum(axis=(0, 2, 3)))
