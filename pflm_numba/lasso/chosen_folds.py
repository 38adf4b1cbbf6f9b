"""The folds' fits at the chosen penalties, and their out-of-fold predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import managed_threads
from ..design.options import Options
from ..engine.columns import Block
from ..engine.memory_rows import MemoryRows
from ..engine.splits import Split
from ..families.distribution import HeldOut
from ..training.observed import Solution, TrainingData
from .fold_solver import Solutions
from .paths import RegularisationPath
from .problem import make_problem
from .search import Mus


class OutOfFold(NamedTuple):
    """The out-of-fold predictions, with the weight and the deviance of each."""

    predictions: HeldOut
    weights: Array
    deviances: Array


@dataclass(frozen=True, eq=False)
class ChosenFolds:
    """The folds are refitted only on demand, and only if the search has not kept their fits."""

    data: TrainingData
    splits: list[Split]
    mus: Mus
    lam: float
    likely: Array  # the scalars that are expected in their fits
    options: Options
    known: Solutions | None  # their fits, if the search has kept them

    @classmethod
    def unsplit(cls, solution: Solution, options: Options) -> "ChosenFolds":
        """At a solution's penalties, for `on` to give splits to. `options` are for solving."""
        layout = solution.data.layout
        active = np.flatnonzero(layout.sizes(solution.coef)[layout.penalized])
        return cls(solution.data, [], solution.mus, solution.lam, active, options, None)

    def on(self, splits: list[Split]) -> "ChosenFolds":
        return replace(self, splits=splits, known=None)

    @cached_property
    def _solutions(self) -> list[Solutions]:
        if self.known:
            return [self.known]
        data, layout, batches = self.data, self.data.layout, []
        assert data.in_memory
        rows, ridges = data.in_memory.with_folds(self.splits), layout.ridge(self.mus)[None]
        for folds in make_problem(layout, data.ranef, rows, data.nobs, data.weighting).folds():
            path = RegularisationPath(folds, ridges, self.options, "Cross-validating")
            batches.append(next(path.follow(np.array([self.lam]), likely=self.likely)).solutions)
        return batches

    def _fits(self) -> Iterator[tuple[Split, MemoryRows, tuple[Array, Array]]]:
        """For each fold: all rows with the columns that it uses, and its solution on those."""
        rows, first_scalar = self.data.in_memory, 1 + self.data.layout.rank
        assert rows
        splits = iter(self.splits)
        for working, coefs, effects in self._solutions:
            for fold, slots in enumerate(working):
                used = rows.restricted([Block(np.r_[:first_scalar, first_scalar + slots])])
                yield next(splits), used, (coefs[fold, 0, 0], effects[fold, 0, 0])

    @cached_property
    @managed_threads()
    def held_out(self) -> HeldOut:
        """Each fold's linear predictor for its test rows."""
        family, etas, means = self.data.layout.family, [], []
        for split, rows, point in self._fits():
            test, fitted = rows.at(split.test), family.distribution
            etas.append(test.linear(*point) + test.offset)
            if fitted.learns_mean:
                weights = split.counts(len(rows.y))[0] * rows.weights
                eta = rows.linear(*point) + rows.offset
                fitted = fitted.with_results(rows.y, eta, weights, None)
            means.append(fitted.mean(family.loss.by_class(etas[-1])))
        tests = [split.test for split in self.splits]
        folds = np.repeat(np.arange(len(tests)), list(map(len, tests)))
        return HeldOut(np.concatenate(tests), folds, np.hstack(etas), np.hstack(means))

    @cached_property
    @managed_threads()
    def out_of_fold(self) -> OutOfFold:
        """The weighted mean of its deviances is the cross-validated error."""
        weights, deviances = [], []
        for split, rows, point in self._fits():
            train, test = np.multiply(split.counts(len(rows.y)), rows.weights)
            eta = rows.linear(*point) + rows.offset
            deviances.append(rows.loss.held_out_deviances(rows.y, eta, train, test)[split.test])
            fractions = 1.0 if split.fractions is None else split.fractions
            weights.append(rows.weights[split.test] * fractions)
        return OutOfFold(self.held_out, np.concatenate(weights), np.concatenate(deviances))
