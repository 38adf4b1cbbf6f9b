"""Least squares from cross-products alone: nothing here grows with the number of rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..compiled.path import Job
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
        """The sums are under weights that add up to 1 over `nobs` rows."""
        super().__init__(layout, ranef)
        self.train, self.test, shares = train, test, np.array([each.matrix[1, 1] for each in train])
        self.sizes = nobs * shares
        self.test_weights = np.array([each.matrix[1, 1] for each in test])
        train = [each.scaled(1 / share) for each, share in zip(train, shares, strict=True)]
        self.spreads = [Spread.of(each.matrix[1, 1:], each.squares) for each in train]
        responses = np.array([each.matrix[0, [1, 0]] for each in train]).T
        self._variances = Spread.of(*responses).deviations ** 2
        self.null_losses = self._variances if layout.intercept else responses[1]
        self.null_intercepts = np.zeros(len(train))
        self.moments = [Moments(each, ranef, layout.intercept) for each in train]
        self.covs = np.empty((len(train), len(layout.shift), len(layout.shift)))
        for moments, out in zip(self.moments, self.covs, strict=True):
            moments.write_all(out)

    def _about_means(self) -> Array:
        return self._variances

    def group_sums(self, columns: Array) -> Array:
        first = self.train[0]
        whole = replace(first, matrix=first.matrix + self.test[0].matrix)
        return summed_groups([*self.train, whole], columns)

    def solve(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        self._from_cross_products(self.covs, found, job, tick)

    def test_errors(self, found: Solutions) -> Array:
        errors, count = np.empty(found.coefs.shape[:3]), found.coefs[0, ..., 0].size
        for test, coefs, effects, out in zip(
            self.test, found.coefs, found.effects, errors, strict=True
        ):
            residuals = np.insert(coefs.reshape(count, -1), 0, -1.0, axis=1)
            used, effects = np.flatnonzero(residuals.any(axis=0)), effects.reshape(count, -1).T
            sums = np.vecdot(product(residuals[:, used], test.matrix[as_slice(used)]), residuals)
            by_ranef = 2 * test.with_ranef @ residuals.T + test.ranef_gram.times(effects)
            out.flat = np.maximum(sums + (by_ranef * effects).sum(axis=0), 0) / test.matrix[1, 1]
        return errors

    def largest_scores(self, found: Solutions, scales: Array) -> Array:
        largest, scalars = [], slice(1 + self.rank, None)
        for fold, (cov, coefs, own) in enumerate(zip(self.covs, found.coefs, scales, strict=True)):
            scores = cov[scalars, :1] - cov[scalars, 1:] @ coefs[own > 0].T[1:]
            largest.append((self.score_norms(fold, scores.T).T * own[own > 0]).max(axis=1))
        return np.array(largest)

    def moments_at(self, found: Solutions, place: tuple[int, ...]) -> Moments:
        return self.moments[place[0]]
