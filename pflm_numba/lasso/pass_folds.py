"""Folds of a Dask frame. Every fold, mu and lam takes one Newton step in each pass."""

from collections.abc import Callable, Sequence

import numpy as np

from ..common.arrays import Array
from ..compiled.path import PathJob
from ..engine.moments import Moments
from ..engine.newton import Finish, Newton, no_worse_than
from ..engine.pass_rows import PassRows
from ..engine.prior import Prior, RandomEffects
from ..engine.proximal_step import FactoredHessian
from ..engine.rows import ALL, Point, Query, Task
from ..engine.sparse_penalty import SparsePenalty
from ..training.layout import Layout
from .fold_solver import FoldSolver, Solutions, solver_of, summed_groups


class PassFolds(FoldSolver):
    bounds_gap, by_passes = False, True

    def __init__(
        self, layout: Layout, ranef: RandomEffects, rows: PassRows, folds: Sequence[int], nobs: int
    ) -> None:
        super().__init__(layout, ranef)
        self.rows, self.folds, self.null = rows, folds, rows.null()
        self.sizes = nobs * np.array(list(map(rows.training_weight, folds)))
        self.test_weights = rows.test_weights
        self.spreads = list(map(rows.spread_of, folds))
        self.null_losses = np.full(len(folds), self.null.deviance)
        self.null_intercepts = np.tile(self.null.point.coef[0], len(folds)).reshape(
            -1, *rows.loss.axes
        )

    def group_sums(self, columns: Array) -> Array:
        sets = [self.rows.training(self.rows.plain, fold) for fold in [*self.folds, ALL]]
        return summed_groups(sets, columns)

    def solve(self, solutions: Solutions, job: PathJob, tick: Callable[[], None]) -> None:
        # Each solution's last pass gives these too, which saves another.
        self.errors = np.empty(job.gaps.shape)
        self.scores = np.empty((*job.gaps.shape, solutions.working.shape[1]))
        priors, tasks = list(map(self.prior, job.ridges)), []
        for fold, mu in np.ndindex(job.gaps.shape[:2]):
            # The warm start is the path of the last quadratic approximation, which takes no pass.
            start, scalars = self.null.point, self.layout.penalized
            moments = self.rows.start(self.folds[fold]).moments(self.ranef)
            factor = FactoredHessian(moments, priors[mu], scalars, by_rows=False)
            for position in range(len(job.lams)):
                index = fold, mu, position
                lasso = self.sparse_penalty(job.penalty, index)
                start = Point(start.coef.copy(), start.effects)
                start.coef[scalars[np.isinf(lasso.thresholds)]] = 0.0
                approx = self.rows.quadratic_at(Query(start, self.folds[fold]), moments.products)
                start = factor.step(
                    approx, lasso, solver_of(job), 1e-9 * self.null.deviance, bound=False
                ).goal
                tasks.append(self._solved(solutions, job, index, priors[mu], lasso, start))
        self.rows.run(tasks)

    def _solved(
        self,
        solutions: Solutions,
        job: PathJob,
        index: tuple[int, int, int],
        prior: Prior,
        lasso: SparsePenalty,
        start: Point,
    ) -> Task[None]:
        is_certified, fold = index[2] == job.certified, index[0]
        approx = yield from no_worse_than(
            self.null, Query(start, self.folds[fold], exact=is_certified)
        )
        finish = Finish.CERTIFIED if is_certified else Finish.CHECKED
        minimum = yield from Newton(prior, solver_of(job)).minimise(
            approx, lasso, job.tolerances[fold], finish
        )
        solutions.put(index, minimum.point)
        job.gaps[index], self.errors[index] = minimum.gap, minimum.last.held_out
        self.scores[index] = lasso.score_norms(minimum.last.score.coef)
        self.certified = minimum.last if is_certified else self.certified

    def test_errors(self, solutions: Solutions) -> Array:
        return self.errors

    def largest_scores(self, solutions: Solutions, scales: Array) -> Array:
        return np.asarray((self.scores * scales[..., None]).max(axis=(1, 2)))

    def moments_at(self, solutions: Solutions, index: tuple[int, ...]) -> Moments:
        return self.rows.start(self.folds[index[0]]).moments(self.ranef)
