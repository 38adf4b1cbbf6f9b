"""Folds of rows that are elsewhere. Every fold, mu and lam takes one Newton step in each pass."""

from collections.abc import Callable, Sequence

import numpy as np

from ..common.arrays import Array
from ..compiled.path import Job
from ..engine.moments import Moments
from ..engine.newton import Finish, Newton, no_worse_than
from ..engine.pass_rows import PassRows
from ..engine.prior import Prior, RandomEffects
from ..engine.proximal_step import Factor
from ..engine.rows import ALL, Point, Query, Task
from ..engine.sparse_penalty import SparsePenalty
from ..training.layout import Layout
from .fold_solver import FoldSolver, Solutions, solver_of, summed_groups


class PassFolds(FoldSolver):
    bounds_gap = strides = False

    def __init__(
        self, layout: Layout, ranef: RandomEffects, rows: PassRows, folds: Sequence[int], nobs: int
    ) -> None:
        super().__init__(layout, ranef)
        self.rows, self.folds, self.null = rows, folds, rows.null()
        self.sizes = nobs * np.array(list(map(rows.share, folds)))
        self.test_weights = rows.test_weights
        self.spreads = list(map(rows.spread_of, folds))
        self.null_losses = np.full(len(folds), self.null.deviance)
        self.null_intercepts = np.tile(self.null.point.coef[0], len(folds)).reshape(
            -1, *rows.loss.axes
        )

    def group_sums(self, columns: Array) -> Array:
        sets = [self.rows.training(self.rows.plain, fold) for fold in [*self.folds, ALL]]
        return summed_groups(sets, columns)

    def solve(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        # What the last pass of each solution showed, which would otherwise take another.
        self.errors = np.empty(job.gaps.shape)
        self.scores = np.empty((*job.gaps.shape, found.working.shape[1]))
        priors, tasks = list(map(self._prior, job.ridges)), []
        for fold, mu in np.ndindex(job.gaps.shape[:2]):
            # Each starts from the optimum of the loss as it was last linearised.
            start, scalars = self.null.point, self.layout.penalized
            moments = self.rows.start(self.folds[fold]).moments(self.ranef)
            factor = Factor(moments, priors[mu], scalars, by_rows=False)
            for position in range(len(job.lams)):
                place = fold, mu, position
                lasso = self.sparsity(job, place)
                start = Point(start.coef.copy(), start.effects)
                start.coef[scalars[np.isinf(lasso.thresholds)]] = 0.0
                here = self.rows.quadratic_at(Query(start, self.folds[fold]), moments.products)
                start = factor.step(
                    here, lasso, solver_of(job), 1e-9 * self.null.deviance, bound=False
                ).goal
                tasks.append(self._solved(found, job, place, priors[mu], lasso, start))
        self.rows.run(tasks)

    def _solved(
        self,
        found: Solutions,
        job: Job,
        place: tuple[int, int, int],
        prior: Prior,
        lasso: SparsePenalty,
        start: Point,
    ) -> Task[None]:
        is_certified, fold = place[2] == job.certified, place[0]
        here = yield from no_worse_than(
            self.null, Query(start, self.folds[fold], exact=is_certified)
        )
        finish = Finish.CERTIFIED if is_certified else Finish.CHECKED
        minimum = yield from Newton(prior, solver_of(job)).minimise(
            here, lasso, job.tolerances[fold], finish
        )
        found.put(place, minimum.point)
        job.gaps[place], self.errors[place] = minimum.gap, minimum.last.held_out
        self.scores[place] = lasso.score_norms(minimum.last.score.coef)
        self.certified = minimum.last if is_certified else self.certified

    def test_errors(self, found: Solutions) -> Array:
        return self.errors

    def largest_scores(self, found: Solutions, scales: Array) -> Array:
        return np.asarray((self.scores * scales[..., None]).max(axis=(1, 2)))

    def moments_at(self, found: Solutions, place: tuple[int, ...]) -> Moments:
        return self.rows.start(self.folds[place[0]]).moments(self.ranef)
