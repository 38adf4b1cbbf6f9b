"""Folds of rows in memory, and the choice of the fastest way to solve them.

Least squares uses the compiled path on the working set's Gram matrix. A compiled loss on a dense
design matrix uses the compiled proximal Newton path. All else uses `engine/newton.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.arrays import BLOCK_CELLS, Array, blocks, check_allocation, dense
from ..compiled.groups import write_group_grams
from ..compiled.newton import FoldRows, newton_paths
from ..compiled.path import PathJob
from ..compiled.threads import launch_stoppable, map_threads, run_here, run_stoppable
from ..engine.certificate import is_certifiable
from ..engine.columns import Block, Sparse, as_slice, pieces
from ..engine.loss import AdditiveLoss
from ..engine.memory_rows import MemoryRows
from ..engine.moments import Moments
from ..engine.newton import Finish, Newton, lbfgs_budget
from ..engine.no_lasso import has_lasso
from ..engine.prior import RandomEffects
from ..engine.rows import Query, Spread, Task
from ..training.layout import Layout
from .fold_solver import SMALLER, FoldSolver, Solutions, solver_of, work_of
from .newton_path import NewtonPath
from .warm_start import WarmStart

# Up to this many scalars need no screening: if Newton steps run in Python, and if compiled.
FEW_SCALARS, FEW_COMPILED_SCALARS = 64, 200
# With several classes, a working set would come near this many for each row anyway.
FEW_FOR_A_ROW = 3
# Sparse scalars cost only their projections on the ridge block and random effects: so many cells.
MAX_PROJECTION_CELLS = 2**20
CROWDED = 2  # With more scalars than this for each row, their Gram matrix is larger than they are.
# A matrix-free solution takes as long as this many multiplications for each value of the scalars.
PASSES = 6000
FEW_MEMBERS = 16  # Groups up to this size are multiplied out together, and larger ones by BLAS.
ROW_WORK = 30  # A row's loss takes as long as this many multiplications.

ROWS_TO_SHARE = 5  # for each coefficient. Most are shrunk, and the folds' Hessians agree on those.
ROWS_FOR_A_SCALAR = 30  # A fold's curvature along it is then within about 10% of that of all rows.
# Unpenalised coefficients are compared with those of R's `glm`. This factor on the tolerance costs
# about one more Newton step, and gives them two more digits.
UNPENALIZED_MARGIN = 1e-4


def has_sparse_scalars(rows: MemoryRows) -> bool:
    return isinstance(pieces(rows.X)[-1], Sparse)


class MemoryFolds(FoldSolver):
    def __init__(
        self,
        layout: Layout,
        ranef: RandomEffects,
        rows: MemoryRows,
        folds: Sequence[int],
        warm_start: WarmStart,
    ) -> None:
        super().__init__(layout, ranef)
        self.rows, self.folds, self.warm_start, loss = rows, folds, warm_start, rows.loss
        check_allocation(
            (2 * len(folds), len(rows.weights)), "The folds' weights", "Use fewer folds."
        )
        self.train, self.test = map(np.array, zip(*map(rows.fold_weights, folds), strict=True))
        self.test_weights = np.array(list(map(rows.test_weight, folds)))
        self.sizes = np.count_nonzero(self.train, axis=1)
        self.powers = rows.X.sums(self.train), rows.X.squares(self.train)
        self.spreads = list(map(Spread.of, *self.powers))
        nulls = list(map(rows.null, folds))
        self.null_losses = np.array([null.deviance for null in nulls])
        self.null_intercepts = np.reshape([null.point.coef[0] for null in nulls], (-1, *loss.axes))
        self.bounds_gap = is_certifiable(rows)

        count = len(layout.penalized)
        self.is_sparse = count > 0 and has_sparse_scalars(rows)
        self.is_compiled = (
            loss.is_compiled and not loss.quadratic and bool(rows.X.arrays) and not ranef
        )
        few = FEW_COMPILED_SCALARS if self.is_compiled else FEW_SCALARS
        if self.is_sparse:
            few = max(few, MAX_PROJECTION_CELLS // ((1 + self.rank + len(ranef)) * loss.n_eta**2))
        elif loss.n_eta > 1:
            few = max(few, min(FEW_FOR_A_ROW * len(rows.y), BLOCK_CELLS // len(rows.y)))
        # Each segment of a screened path factorises the ridge block again.
        self.screened = count > max(few, self.rank)
        self._gram_columns, self._grams = (
            np.zeros((len(folds), 0), np.int64),
            np.zeros((len(folds), 0, 0)),
        )
        self._paths: dict[tuple[int, bytes], tuple[Array, MemoryRows, NewtonPath]] = {}

    def solve(self, solutions: Solutions, job: PathJob, tick: Callable[[], None]) -> None:
        if job.warm_started and not (solutions.coefs[..., 1:].any() or solutions.effects.any()):
            self._start_warm(solutions, job)
        if self._is_crowded(solutions, job):
            self._by_newton(solutions, job, tick)
        elif self.rows.loss.quadratic and not self.is_sparse:
            self._update_grams(np.array([self.columns(slots) for slots in solutions.working]))
            self._from_cross_products(self._grams, solutions, job, tick)
        elif self._is_compiled(job):
            self._by_compiled_newton(solutions, job, tick)
        else:
            self._by_newton(solutions, job, tick)
        if not self.rows.loss.has_level:
            self._centre(solutions)

    def _is_crowded(self, solutions: Solutions, job: PathJob) -> bool:
        """Whether an elastic net holds so many scalars that the matrix-free solver is faster."""
        if not job.block_descent or self.layout.penalized_groups:
            return False
        is_active = self.layout.sizes(solutions.coefs[..., 1 + self.rank :]) != 0
        is_active |= job.penalty.thresholds == 0
        count, rows = int(is_active.sum(axis=-1).max()), len(self.rows.y)
        return count > CROWDED * rows and (count * self.rows.loss.n_eta) ** 2 > PASSES * rows

    def group_sums(self, columns: Array) -> Array:
        weights, (count, size) = np.vstack([self.train, self.rows.weights]), columns.shape
        columns = np.pad(columns, ((0, 0), (1, 0)))
        sums = np.empty((count, len(weights), 1 + size, 1 + size))

        def fill(part: slice) -> None:
            members = self.rows.X.take(columns[part].ravel())
            if size > FEW_MEMBERS:
                sums[part] = [members.gram(row) for row in weights]
                return
            values = dense(members.dense()).reshape(-1, 1 + size, weights.shape[1])
            run_here(write_group_grams, values, weights, np.empty(weights.shape[1]), sums[part])

        width = BLOCK_CELLS if size > FEW_MEMBERS else (1 + size) * weights.shape[1]
        map_threads(fill, blocks(count, width))
        return sums.swapaxes(0, 1)

    def _centred_null_losses(self) -> Array:
        rows = replace(self.rows, intercept=True).with_folds(self.rows.folds)
        return np.array([rows.null(fold).deviance for fold in self.folds])

    def _centre(self, solutions: Solutions) -> None:
        """The loss ignores a constant, so set the mean linear predictor to zero."""
        for fold, weights in enumerate(self.train):
            means = self.spreads[fold].means[self.columns(solutions.working[fold])]
            mean = solutions.coefs[fold] @ means + solutions.effects[fold] @ self.rows.Z.sums(
                weights
            )
            solutions.coefs[fold, ..., 0] -= mean + weights @ self.rows.offset

    # Least squares, from the cross-products of the working set

    @cached_property
    def _least_squares_moments(self) -> list[Moments]:
        def moments(k: int) -> Moments:
            approx = self.rows.evaluate(Query(self.rows.zero, self.folds[k]))
            approx.products.with_ones = self.powers[0][k, None]
            approx.products.squares = self.powers[1][k]
            return approx.moments(self.ranef)

        return map_threads(moments, range(len(self)))

    def _update_grams(self, columns: Array) -> None:
        """Update the working set's Gram matrices, computing only the slots that changed."""
        self.moments, size, before = (
            self._least_squares_moments,
            columns.shape[1],
            self._gram_columns.shape[1],
        )
        if size > self._grams.shape[1]:
            # Room to grow costs time too, and a set that is fold_rows whole seldom needs any.
            shape = (len(self), *[min(2 * size if before else size, len(self.rows.X))] * 2)
            check_allocation(shape, "The working set's cross-products", SMALLER)
            grams, self._grams = self._grams, np.empty(shape)
            self._grams[:, :before, :before] = grams[:, :before, :before]
        changed, kept = np.ones(columns.shape, bool), min(size, before)
        changed[:, :kept] = columns[:, :before] != self._gram_columns[:, :size]

        def update(fold: int) -> None:
            new, cov = np.flatnonzero(changed[fold]), self._grams[fold]
            if len(new):
                products = self.moments[fold].block(columns[fold, new], columns[fold])
                cov[new, :size] = products
                cov[:kept, as_slice(new)] = products.T[:kept]

        map_threads(update, range(len(self)))
        self._gram_columns = columns

    # Other losses

    def _on_working_set(self, working: Array) -> MemoryRows:
        columns = self.columns(working)
        is_all = np.array_equal(columns, np.arange(len(self.rows.X)))
        return self.rows if is_all else self.rows.restricted([Block(columns)])

    def _is_compiled(self, job: PathJob) -> bool:
        """Without a lasso, the few Newton steps are not worth the wait for compiling."""
        return self.is_compiled and has_lasso(job)

    def _uses_quasi_newton(self, solutions: Solutions, job: PathJob) -> bool:
        """Whether one factorisation can precondition L-BFGS in all folds."""
        return not solutions.working.size and lbfgs_budget(self.rows, self.prior(job.ridges[0])) > 0

    def _by_compiled_newton(
        self, solutions: Solutions, job: PathJob, tick: Callable[[], None]
    ) -> None:
        """The fast path for a compiled loss. `Newton` only certifies its solution."""
        rows, columns = self.rows, np.array([self.columns(slots) for slots in solutions.working])
        fits_constant = rows.intercept or rows.loss.has_thresholds
        # Centring makes the Newton steps independent of the columns' rough shift.
        means = self.spreads[0].means[columns] * fits_constant
        means[:, 0] = not fits_constant
        fold_rows = FoldRows(dense(rows.X.dense()), columns, means, dense(rows.offset), self.train)
        loss, work = rows.loss.compiled(rows.y, self.train), work_of(job, len(rows.y))
        job.coefs[..., 0] += np.vecdot(job.coefs[..., 1:], means[:, None, None, 1:])
        launch_stoppable(
            newton_paths, job.gaps[..., 0].size, loss, fold_rows, job, tick=tick, work=work
        )
        job.coefs[..., 0] -= np.vecdot(job.coefs[..., 1:], means[:, None, None, 1:])
        if not 0 <= job.certified < len(job.lams):
            return
        for fold, mu in np.ndindex(job.gaps.shape[:2]):
            index = fold, mu, job.certified
            rows, lasso = (
                self._on_working_set(solutions.working[fold]),
                self.sparse_penalty(job.penalty, index),
            )
            start = rows.evaluate(Query(solutions.point(index), self.folds[fold]))
            newton = Newton(self.prior(job.ridges[mu]), solver_of(job))
            task = newton.minimise(start, lasso, float(job.tolerances[fold]), Finish.CERTIFIED)
            (minimum,) = rows.run([task])
            solutions.put(index, minimum.point)
            job.gaps[index] = minimum.gap

    def _path(
        self, solutions: Solutions, job: PathJob, fold: int, mu: int
    ) -> tuple[MemoryRows, NewtonPath]:
        """The path that the last segment left, if this segment continues it, or else a new one."""
        key, working = (fold, job.ridges[mu].tobytes()), solutions.working[fold]
        if key in self._paths and job.warm_started:
            before, rows, path = self._paths[key]
            if np.array_equal(before, working) and path.ends_at(solutions.point((fold, mu, 0))):
                return rows, path
        newton = Newton(self.prior(job.ridges[mu]), solver_of(job))
        start = self.warm_start.last.get(key[1])
        if (
            start
            and len(start.hessians[0].scalars) == len(working)
            and (self._shares_hessians or self._uses_quasi_newton(solutions, job))
        ):
            newton.shared = start.hessians
        return self._on_working_set(working), NewtonPath(newton, self.folds[fold])

    @cached_property
    def _shares_hessians(self) -> bool:
        """Whether the Hessian of all rows can stand for each fold's.

        It cannot if a scalar rests on few rows, as a rare dummy does, or varies little in a fold.
        """
        width, rows = len(self.rows.X) + len(self.ranef), self.rows
        is_tall = ROWS_TO_SHARE * width * rows.loss.n_eta <= len(rows.y)
        if self.screened or len(self.layout.penalized) > FEW_SCALARS or not is_tall:
            return False
        scalars = np.r_[1 : 1 + self.layout.free, 1 + self.rank : len(rows.X)]
        deviations = np.array([spread.deviations[scalars] for spread in self.spreads])
        if (2 * deviations < deviations.max(axis=0)).any():
            return False

        def has_many_rows(column: Array) -> bool:
            """By Kish's effective sample size, of the rows' parts in its variance."""
            values = rows.X.take(column).dense()[0]
            parts = rows.weights * (values - rows.weights @ values) ** 2
            return bool(parts.sum() ** 2 >= ROWS_FOR_A_SCALAR * (parts @ parts))

        return all(map(has_many_rows, scalars[:, None]))

    def _start_warm(self, solutions: Solutions, job: PathJob) -> None:
        """Give all folds a rough fit of the terms at the middle mu, if that saves steps."""
        is_shared = len(self) > 1 and not self._is_compiled(job)
        saves_steps = is_shared or self.warm_start.eta is not None
        if self.rows.loss.quadratic or not saves_steps:
            return
        has_terms = self.rank > self.layout.free or self.ranef
        with_scalars = not self._is_compiled(job) and self._shares_hessians
        if not (has_terms or with_scalars):
            return
        prior = self.prior(job.ridges[len(job.ridges) // 2])
        rough = self.warm_start.at(prior, with_scalars=with_scalars).point
        # A fold whose rows do not determine an unpenalised coefficient would keep the start's.
        coef, free = rough.coef.copy(), 1 + np.arange(self.layout.free)
        coef[0] += self.spreads[0].means[free] @ coef[free] * self.rows.intercept
        coef[free] = 0.0
        solutions.coefs[:, :, 0, ..., : len(coef)] = coef.T.reshape(*self.rows.loss.axes, -1)
        solutions.effects[:, :, 0] = rough.effects.T.reshape(solutions.effects.shape[3:])

    def _step_work(self, solutions: Solutions) -> float:
        """About how many operations the largest call in a Newton step takes."""
        rows, n_eta, width = len(self.rows.y), self.rows.loss.n_eta, 1 + self.rank
        scalars = 1 if self.is_sparse else solutions.working.shape[1]
        return float(rows * n_eta * (ROW_WORK + scalars + width * (1 + width * n_eta / 16)))

    def _by_newton(self, solutions: Solutions, job: PathJob, tick: Callable[[], None]) -> None:
        paths, is_fresh = {}, (solutions.coefs[:, 1:, 0] == solutions.coefs[:, :-1, 0]).all()
        margin = 1 if has_lasso(job) or not len(self.layout.scalars) else UNPENALIZED_MARGIN

        def along_lams(path: NewtonPath, fold: int, mu: int) -> Task[None]:
            for position, lam in enumerate(job.lams):
                index = fold, mu, position
                start = solutions.point(index)
                lasso = self.sparse_penalty(job.penalty, index)
                if job.warm_started and path.history:
                    start = path.extrapolate(lam, lasso)
                elif job.warm_started and mu and is_fresh:
                    start = solutions.point((fold, mu - 1, 0))  # nearer than a start for all mu
                finish = Finish.CERTIFIED if position == job.certified else Finish.UNCHECKED
                tolerance = job.tolerances[fold] * (margin if position == job.certified else 1)
                minimum = yield from path.solve(start, lam, lasso, tolerance, finish)
                solutions.put(index, minimum.point)
                job.gaps[index] = minimum.gap

        def follow(fold: int, stop: Array) -> None:
            for mu in range(len(job.ridges)):
                rows, path = self._path(solutions, job, fold, mu)
                rows.finish(along_lams(path, fold, mu), stop)
                if len(job.ridges) == 1 and not self.screened:  # More would take too much memory.
                    paths[fold, job.ridges[mu].tobytes()] = solutions.working[fold], rows, path

        run_stoppable(follow, range(len(self)), tick, work=self._step_work(solutions))
        self._paths = paths

    # What the solutions give

    def linear(
        self, solutions: Solutions, fold: int, which: Array, rows: Array | None = None
    ) -> Array:
        """(solution, *axes, row): the linear predictor of all rows or some, for those flagged."""
        coefs, effects = solutions.coefs[fold][which], solutions.effects[fold][which]
        columns, subset = self.columns(solutions.working[fold]), self.rows
        if self.screened or not self.is_sparse:
            used = np.flatnonzero(coefs.reshape(-1, coefs.shape[-1]).any(axis=0))
            subset, coefs = subset.restricted([Block(columns[used])]), coefs[..., used]
        # Sparse columns take as long to cut as to multiply by a few solutions.
        if rows is not None and len(rows) < len(subset.y) and (subset.X.arrays or len(coefs) > 8):
            subset, rows = subset.at(rows), None
        eta = subset.linear(coefs, effects) + subset.offset
        return np.asarray(eta if rows is None else eta[..., rows])

    def test_errors(self, solutions: Solutions) -> Array:
        loss, everything = self.rows.loss, np.ones(solutions.coefs.shape[1:3], bool)

        def errors(fold: int) -> Array:
            rows = loss.rows_to_score(self.test[fold])
            eta = self.linear(solutions, fold, everything, rows)
            train = self.train[fold, rows]
            test = self.test[fold, rows]
            return np.asarray(
                loss.held_out_deviance(self.rows.y[rows], eta, train, test) / test.sum()
            )

        work = self._step_work(solutions) * (
            everything.size if isinstance(loss, AdditiveLoss) else 1
        )
        return np.reshape(map_threads(errors, range(len(self)), work), solutions.coefs.shape[:3])

    def largest_scores(self, solutions: Solutions, scales: Array) -> Array:
        def scaled_residuals(fold: int) -> Array:
            eta = self.linear(solutions, fold, which := scales[fold] > 0)
            residuals = self.rows.loss.residual(self.rows.y, eta, self.train[fold])
            return np.asarray((residuals.T * scales[fold][which]).T)

        by_fold = map_threads(scaled_residuals, range(len(self)))
        residuals, ends = np.concatenate(by_fold), np.cumsum([0, *map(len, by_fold)])
        scalars = np.arange(1 + self.rank, len(self.rows.X))
        largest = np.zeros((len(self), len(scalars)))

        def fill(part: slice) -> None:
            scores = self.rows.X.take(scalars[part]).sums(residuals)
            for fold in range(len(self)):
                norms = self.score_norms(fold, scores[ends[fold] : ends[fold + 1]])
                largest[fold, part] = norms.max(axis=0, initial=0)

        width = len(residuals) if self.is_sparse else 2 * max(residuals.shape)
        map_threads(fill, [slice(None)] if self.grouping else blocks(len(scalars), width, 64))
        return largest

    def moments_at(self, solutions: Solutions, index: tuple[int, ...]) -> Moments:
        if self.rows.loss.quadratic:
            return self._least_squares_moments[index[0]]
        (coef, effects), point = solutions.point(index), self.rows.zero
        point.coef[self.columns(solutions.working[index[0]])], point.effects[:] = coef, effects
        return self.rows.evaluate(Query(point, self.folds[index[0]], exact=True)).moments(
            self.ranef
        )
