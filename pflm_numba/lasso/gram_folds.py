"""Least squares from Gram matrices alone: nothing here grows with the number of rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..compiled.path import PathJob
from ..engine.columns import as_slice
from ..engine.dense import product
from ..engine.moments import Moments
from ..engine.prior import RandomEffects
from ..engine.products import Summed
from ..engine.rows import Spread
from ..training.layout import Layout
from .fold_solver import FoldSolver, Solutions, summed_groups


class GramFolds(FoldSolver):
    def __init__(
        self,
        layout: Layout,
        ranef: RandomEffects,
        train: Sequence[Summed],
        test: Sequence[Summed],
        nobs: int,
    ) -> None:
        """`train` and `test` are each fold's cross-products, under weights that sum to 1 in all."""
        super().__init__(layout, ranef)
        self.train, self.test, totals = train, test, np.array([each.matrix[1, 1] for each in train])
        self.sizes = nobs * totals
        self.test_weights = np.array([each.matrix[1, 1] for each in test])
        train = [sums.scaled(1 / total) for sums, total in zip(train, totals, strict=True)]
        self.spreads = [Spread.of(each.matrix[1, 1:], each.squares) for each in train]
        responses = np.array([each.matrix[0, [1, 0]] for each in train]).T
        self._variances = Spread.of(*responses).deviations ** 2
        self.null_losses = self._variances if layout.intercept else responses[1]
        self.null_intercepts = np.zeros(len(train))
        self.moments = [Moments(each, ranef, layout.intercept) for each in train]
        self.grams = np.empty((len(train), len(layout.shift), len(layout.shift)))
        for moments, out in zip(self.moments, self.grams, strict=True):
            moments.write_all(out)

    def _centred_null_losses(self) -> Array:
        return self._variances

    def group_sums(self, columns: Array) -> Array:
        first = self.train[0]
        whole = replace(first, matrix=first.matrix + self.test[0].matrix)
        return summed_groups([*self.train, whole], columns)

    def solve(self, solutions: Solutions, job: PathJob, tick: Callable[[], None]) -> None:
        self._from_cross_products(self.grams, solutions, job, tick)

    def test_errors(self, solutions: Solutions) -> Array:
        errors, count = np.empty(solutions.coefs.shape[:3]), solutions.coefs[0, ..., 0].size
        for test, coefs, effects, out in zip(
            self.test, solutions.coefs, solutions.effects, errors, strict=True
        ):
            residuals = np.insert(coefs.reshape(count, -1), 0, -1.0, axis=1)
            used, effects = np.flatnonzero(residuals.any(axis=0)), effects.reshape(count, -1).T
            sums = np.vecdot(product(residuals[:, used], test.matrix[as_slice(used)]), residuals)
            by_ranef = 2 * test.with_ranef @ residuals.T + test.ranef_gram.times(effects)
            out.flat = np.maximum(sums + (by_ranef * effects).sum(axis=0), 0) / test.matrix[1, 1]
        return errors

    def largest_scores(self, solutions: Solutions, scales: Array) -> Array:
        largest, scalars = [], slice(1 + self.rank, None)
        for fold, (cov, coefs, scale) in enumerate(
            zip(self.grams, solutions.coefs, scales, strict=True)
        ):
            scores = cov[scalars, :1] - cov[scalars, 1:] @ coefs[scale > 0].T[1:]
            largest.append((self.score_norms(fold, scores.T).T * scale[scale > 0]).max(axis=1))
        return np.array(largest)

    def moments_at(self, solutions: Solutions, index: tuple[int, ...]) -> Moments:
        return self.moments[index[0]]
