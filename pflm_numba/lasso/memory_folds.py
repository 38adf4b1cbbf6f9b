"""Folds of rows in memory, and the choice of the quickest way to solve them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.arrays import BLOCK_CELLS, Array, blocks, check_allocation, dense
from ..compiled.groups import write_group_sums
from ..compiled.newton import FoldRows, newton_paths
from ..compiled.path import Job
from ..compiled.threads import launch_stoppable, map_threads, run_here, run_stoppable
from ..engine.certificate import is_certifiable
from ..engine.columns import Block, Sparse, as_slice, pieces
from ..engine.loss import AdditiveLoss
from ..engine.memory_rows import MemoryRows
from ..engine.moments import Moments
from ..engine.newton import Finish, Newton, patience
from ..engine.prior import RandomEffects
from ..engine.rows import Query, Spread, Task
from ..training.layout import Layout
from .fold_solver import SMALLER, FoldSolver, Solutions, solver_of, work_of
from .newton_path import NewtonPath
from .warm_start import WarmStart

# Up to this many scalars are solved for at once: where a step is compiled, and where it is not.
FEW_SCALARS, FEW_COMPILED_SCALARS = 64, 200
# With several classes, a working set would come near this many for each row anyway.
FEW_FOR_A_ROW = 3
# Sparse ones cost no more than their shares in the ridge block and the levels do, in cells.
MOST_SHARES = 2**20
CROWDED = 2  # With more scalars than this for each row, their Gram matrix is larger than they are.
# A solution by rows takes as long as this many multiplications for each of the scalars' values.
PASSES = 6000
FEW_MEMBERS = 16  # Groups up to this size are multiplied out together, and larger ones by BLAS.
ROW_WORK = 30  # A row's loss takes as long as this many multiplications.


def has_sparse_scalars(rows: MemoryRows) -> bool:
    return isinstance(pieces(rows.X)[-1], Sparse)


class MemoryFolds(FoldSolver):
    def __init__(
        self,
        layout: Layout,
        ranef: RandomEffects,
        rows: MemoryRows,
        folds: Sequence[int],
        start: WarmStart,
    ) -> None:
        super().__init__(layout, ranef)
        self.rows, self.folds, self.start, loss = rows, folds, start, rows.loss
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
            few = max(few, MOST_SHARES // ((1 + self.rank + len(ranef)) * loss.n_eta**2))
        elif loss.n_eta > 1:
            few = max(few, min(FEW_FOR_A_ROW * len(rows.y), BLOCK_CELLS // len(rows.y)))
        # Each stride of a screened path factors the ridge block again.
        self.screened = count > max(few, self.rank)
        self._held, self._covs = np.zeros((len(folds), 0), np.int64), np.zeros((len(folds), 0, 0))
        self._paths: dict[tuple[int, bytes], tuple[Array, MemoryRows, NewtonPath]] = {}

    def solve(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        if job.chained and not (found.coefs[..., 1:].any() or found.effects.any()):
            self._start_warm(found, job)
        if self._is_crowded(found, job):
            self._by_newton(found, job, tick)
        elif self.rows.loss.quadratic and not self.is_sparse:
            self._hold(np.array([self.columns(slots) for slots in found.working]))
            self._from_cross_products(self._covs, found, job, tick)
        elif self.is_compiled and not self._is_patient(found, job):
            self._by_compiled_newton(found, job, tick)
        else:
            self._by_newton(found, job, tick)
        if not self.rows.loss.has_level:
            self._centre(found)

    def _is_crowded(self, found: Solutions, job: Job) -> bool:
        """Whether an elastic net holds so many scalars that products by rows are quicker."""
        if not job.by_blocks or self.layout.penalized_groups:
            return False
        is_in = self.layout.sizes(found.coefs[..., 1 + self.rank :]) != 0
        is_in |= job.penalty.thresholds == 0
        count, rows = int(is_in.sum(axis=-1).max()), len(self.rows.y)
        return count > CROWDED * rows and (count * self.rows.loss.n_eta) ** 2 > PASSES * rows

    def group_sums(self, columns: Array) -> Array:
        weights, (count, size) = np.vstack([self.train, self.rows.weights]), columns.shape
        columns = np.pad(columns, ((0, 0), (1, 0)))
        sums = np.empty((count, len(weights), 1 + size, 1 + size))

        def fill(part: slice) -> None:
            own = self.rows.X.take(columns[part].ravel())
            if size > FEW_MEMBERS:
                sums[part] = [own.gram(each) for each in weights]
                return
            values = dense(own.dense()).reshape(-1, 1 + size, weights.shape[1])
            run_here(write_group_sums, values, weights, np.empty(weights.shape[1]), sums[part])

        width = BLOCK_CELLS if size > FEW_MEMBERS else (1 + size) * weights.shape[1]
        map_threads(fill, blocks(count, width))
        return sums.swapaxes(0, 1)

    def _about_means(self) -> Array:
        rows = replace(self.rows, intercept=True).with_folds(self.rows.folds)
        return np.array([rows.null(fold).deviance for fold in self.folds])

    def _centre(self, found: Solutions) -> None:
        """Any level fits as well, so it is that of an average row."""
        for fold, weights in enumerate(self.train):
            means = self.spreads[fold].means[self.columns(found.working[fold])]
            mean = found.coefs[fold] @ means + found.effects[fold] @ self.rows.Z.sums(weights)
            found.coefs[fold, ..., 0] -= mean + weights @ self.rows.offset

    # Least squares, from the cross-products of the working set

    @cached_property
    def _linearised(self) -> list[Moments]:
        def moments(k: int) -> Moments:
            approx = self.rows.evaluate(Query(self.rows.zero, self.folds[k]))
            approx.products.with_ones = self.powers[0][k, None]
            approx.products.squares = self.powers[1][k]
            return approx.moments(self.ranef)

        return map_threads(moments, range(len(self)))

    def _hold(self, columns: Array) -> None:
        """Bring the cross-products up to date, computing only those of changed slots."""
        self.moments, size, before = self._linearised, columns.shape[1], self._held.shape[1]
        if size > self._covs.shape[1]:
            # Room to grow costs time too, and a set that is given whole seldom needs any.
            shape = (len(self), *[min(2 * size if before else size, len(self.rows.X))] * 2)
            check_allocation(shape, "The working set's cross-products", SMALLER)
            covs, self._covs = self._covs, np.empty(shape)
            self._covs[:, :before, :before] = covs[:, :before, :before]
        changed, kept = np.ones(columns.shape, bool), min(size, before)
        changed[:, :kept] = columns[:, :before] != self._held[:, :size]

        def update(fold: int) -> None:
            new, cov = np.flatnonzero(changed[fold]), self._covs[fold]
            if len(new):
                products = self.moments[fold].block(columns[fold, new], columns[fold])
                cov[new, :size] = products
                cov[:kept, as_slice(new)] = products.T[:kept]

        map_threads(update, range(len(self)))
        self._held = columns

    # Other losses

    def _on_working_set(self, working: Array) -> MemoryRows:
        columns = self.columns(working)
        is_all = np.array_equal(columns, np.arange(len(self.rows.X)))
        return self.rows if is_all else self.rows.restricted([Block(columns)])

    def _is_patient(self, found: Solutions, job: Job) -> bool:
        """Whether one factor can serve all folds, which saves more than compiled steps do."""
        return not found.working.size and patience(self.rows, self._prior(job.ridges[0])) > 0

    def _by_compiled_newton(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        """The fast path for a compiled loss. The driver only certifies it."""
        rows, columns = self.rows, np.array([self.columns(slots) for slots in found.working])
        fits_constant = rows.intercept or rows.loss.has_thresholds
        # Centring makes the Newton steps independent of the table's rough shift.
        means = self.spreads[0].means[columns] * fits_constant
        means[:, 0] = not fits_constant
        given = FoldRows(dense(rows.X.dense()), columns, means, dense(rows.offset), self.train)
        loss, work = rows.loss.compiled(rows.y, self.train), work_of(job, len(rows.y))
        job.coefs[..., 0] += np.vecdot(job.coefs[..., 1:], means[:, None, None, 1:])
        launch_stoppable(
            newton_paths, job.gaps[..., 0].size, loss, given, job, tick=tick, work=work
        )
        job.coefs[..., 0] -= np.vecdot(job.coefs[..., 1:], means[:, None, None, 1:])
        if not 0 <= job.certified < len(job.lams):
            return
        for fold, mu in np.ndindex(job.gaps.shape[:2]):
            place = fold, mu, job.certified
            start, lasso = found.point(place), self.sparsity(job, place)
            path = NewtonPath(Newton(self._prior(job.ridges[mu]), solver_of(job)), self.folds[fold])
            lam, tolerance = float(job.lams[job.certified]), float(job.tolerances[fold])
            task = path.solve(start, lam, lasso, tolerance, Finish.CERTIFIED)
            (minimum,) = self._on_working_set(found.working[fold]).run([task])
            found.put(place, minimum.point)
            job.gaps[place] = minimum.gap

    def _path(
        self, found: Solutions, job: Job, fold: int, mu: int
    ) -> tuple[MemoryRows, NewtonPath]:
        """The one that the last stride left, if this stride goes on from it."""
        key, working = (fold, job.ridges[mu].tobytes()), found.working[fold]
        if key in self._paths and job.chained:
            before, rows, path = self._paths[key]
            if np.array_equal(before, working) and path.ends_at(found.point((fold, mu, 0))):
                return rows, path
        newton = Newton(self._prior(job.ridges[mu]), solver_of(job))
        if self._is_patient(found, job):
            newton.factor = self.start.factor_for(newton.prior)
        return self._on_working_set(working), NewtonPath(newton, self.folds[fold])

    def _start_warm(self, found: Solutions, job: Job) -> None:
        """Give all folds a rough fit of the terms at the middle mu, if that saves steps."""
        is_shared = len(self) > 1 and (not self.is_compiled or self._is_patient(found, job))
        has_terms = self.rank > self.layout.free or self.ranef
        if self.rows.loss.quadratic or not has_terms or not (is_shared or self.start.is_near):
            return
        rough = self.start.at(self._prior(job.ridges[len(job.ridges) // 2])).point
        # A fold that has no say in an unpenalised coefficient would keep that of the others.
        coef, free = rough.coef.copy(), 1 + np.arange(self.layout.free)
        coef[0] += self.spreads[0].means[free] @ coef[free] * self.rows.intercept
        coef[free] = 0.0
        found.coefs[:, :, 0, ..., : len(coef)] = coef.T.reshape(*self.rows.loss.axes, -1)
        found.effects[:, :, 0] = rough.effects.T.reshape(found.effects.shape[3:])

    def _step_work(self, found: Solutions) -> float:
        """About how many operations the largest call in a Newton step takes."""
        rows, n_eta, width = len(self.rows.y), self.rows.loss.n_eta, 1 + self.rank
        scalars = 1 if self.is_sparse else found.working.shape[1]
        return float(rows * n_eta * (ROW_WORK + scalars + width * (1 + width * n_eta / 16)))

    def _by_newton(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        paths, is_fresh = {}, (found.coefs[:, 1:, 0] == found.coefs[:, :-1, 0]).all()

        def walk(path: NewtonPath, fold: int, mu: int) -> Task[None]:
            for position, lam in enumerate(job.lams):
                place = fold, mu, position
                start = found.point(place)
                lasso = self.sparsity(job, place)
                if job.chained and path.history:
                    start = path.expected(lam, lasso)
                elif job.chained and mu and is_fresh:
                    start = found.point((fold, mu - 1, 0))  # nearer than a start for all mu
                finish = Finish.CERTIFIED if position == job.certified else Finish.UNCHECKED
                minimum = yield from path.solve(start, lam, lasso, job.tolerances[fold], finish)
                found.put(place, minimum.point)
                job.gaps[place] = minimum.gap

        def follow(fold: int, stop: Array) -> None:
            for mu in range(len(job.ridges)):
                rows, path = self._path(found, job, fold, mu)
                rows.finish(walk(path, fold, mu), stop)
                if len(job.ridges) == 1 and not self.screened:  # More would take too much memory.
                    paths[fold, job.ridges[mu].tobytes()] = found.working[fold], rows, path

        run_stoppable(follow, range(len(self)), tick, work=self._step_work(found))
        self._paths = paths

    # What the solutions give

    def linear(self, found: Solutions, fold: int, which: Array, rows: Array | None = None) -> Array:
        """(solution, *axes, row): the linear predictor of all rows or some, for those flagged."""
        coefs, effects = found.coefs[fold][which], found.effects[fold][which]
        columns, own = self.columns(found.working[fold]), self.rows
        if self.screened or not self.is_sparse:
            used = np.flatnonzero(coefs.reshape(-1, coefs.shape[-1]).any(axis=0))
            own, coefs = own.restricted([Block(columns[used])]), coefs[..., used]
        if rows is not None and len(rows) < len(own.y) and own.X.arrays:
            own, rows = own.at(rows), None  # Other columns take longer to cut than to multiply.
        eta = own.linear(coefs, effects) + own.offset
        return np.asarray(eta if rows is None else eta[..., rows])

    def test_errors(self, found: Solutions) -> Array:
        loss, everything = self.rows.loss, np.ones(found.coefs.shape[1:3], bool)

        def errors(fold: int) -> Array:
            rows = loss.rows_to_score(self.test[fold])
            eta = self.linear(found, fold, everything, rows)
            train = self.train[fold, rows]
            test = self.test[fold, rows]
            return np.asarray(
                loss.held_out_deviance(self.rows.y[rows], eta, train, test) / test.sum()
            )

        work = self._step_work(found) * (everything.size if isinstance(loss, AdditiveLoss) else 1)
        return np.reshape(map_threads(errors, range(len(self)), work), found.coefs.shape[:3])

    def largest_scores(self, found: Solutions, scales: Array) -> Array:
        def scaled_residuals(fold: int) -> Array:
            eta = self.linear(found, fold, which := scales[fold] > 0)
            residuals = self.rows.loss.residual(self.rows.y, eta, self.train[fold])
            return np.asarray((residuals.T * scales[fold][which]).T)

        by_fold = map_threads(scaled_residuals, range(len(self)))
        residuals, ends = np.concatenate(by_fold), np.cumsum([0, *map(len, by_fold)])
        scalars = np.arange(1 + self.rank, len(self.rows.X))
        largest = np.zeros((len(self), len(scalars)))

        def fill(part: slice) -> None:
            scores = self.rows.X.take(scalars[part]).sums(residuals)
            for fold in range(len(self)):
                own = self.score_norms(fold, scores[ends[fold] : ends[fold + 1]])
                largest[fold, part] = own.max(axis=0, initial=0)

        width = len(residuals) if self.is_sparse else 2 * max(residuals.shape)
        map_threads(fill, [slice(None)] if self.grouping else blocks(len(scalars), width, 64))
        return largest

    def moments_at(self, found: Solutions, place: tuple[int, ...]) -> Moments:
        if self.rows.loss.quadratic:
            return self._linearised[place[0]]
        (coef, effects), point = found.point(place), self.rows.zero
        point.coef[self.columns(found.working[place[0]])], point.effects[:] = coef, effects
        return self.rows.evaluate(Query(point, self.folds[place[0]], exact=True)).moments(
            self.ranef
        )
