"""Sets of training rows in the three forms that the compiled solvers take."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array, blocks, check_allocation, dense
from ..compiled.newton import FoldRows, newton_paths
from ..compiled.path import Job, least_squares_paths
from ..compiled.threads import launch_stoppable, map_threads
from .layout import Layout
from .moments import Moments, RowMoments, SummedMoments, first_powers
from .observed import Elsewhere, Rows

SMALLER = "Use fewer folds, a larger lam or a sketch."


class Samples(ABC):
    """The training rows of each fold, ready for a solver.

    `working` is (fold, slot): the positions, among the penalised scalars, of those being solved
    for. With several linear predictors, each solution in `coefs` is (predictor, column).
    """

    bounds_gap = True  # whether a certified gap is a bound, rather than Newton's estimate
    strides = True  # whether solving a few values of lam at a time costs no more
    elsewhere: Elsewhere | None = None
    means: Array  # the plain ones of the table's columns, in the first fold

    def __init__(
        self, layout: Layout, moments: Sequence[Moments], test_weights: Array, sizes: Array
    ) -> None:
        self.layout, self.moments, self.test_weights = layout, moments, test_weights
        self.sizes = sizes  # about how many rows each fold trains on
        self.deviations = np.array([fold.deviations[layout.penalized] for fold in moments])
        self.null_losses = np.array([fold.diagonal[0] for fold in moments])
        self.null_intercepts = np.zeros((len(moments), *layout.family.axes))

    def __len__(self) -> int:
        return len(self.moments)

    @property
    @abstractmethod
    def screened(self) -> bool:
        """Whether there are too many scalars to solve for all at once."""

    @abstractmethod
    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None: ...

    @abstractmethod
    def test_errors(self, working: Array, coefs: Array) -> Array:
        """The mean held-out deviance of each solution. `coefs` is (fold, mu, lam, column)."""

    @abstractmethod
    def largest_pulls(self, working: Array, coefs: list[Array], scales: list[Array]) -> Array:
        """(fold, scalar): the largest size of half the gradient, among a fold's solutions.

        `coefs[fold]` has a row for each solution, and `scales[fold]` what its gradient is
        multiplied by.
        """

    @abstractmethod
    def all_moments(self, fold: int, working: Array, coef: Array) -> Array:
        """A new matrix of a fold's moments, with the loss linearised at the solution `coef`."""

    def level_effects(self, fold: int, working: Array, coef: Array) -> Array:
        """(level, effect): those of an absorbed factor that go with one solution."""
        return np.zeros((0, 0))

    def columns(self, working: Array) -> Array:
        """The table's columns behind a fold's coefficients; the first stands for the intercept."""
        return np.concatenate([np.arange(1 + self.layout.rank), 1 + self.layout.rank + working])

    def _least_squares(
        self, covs: Array, working: Array, job: Job, tick: Callable[[], None]
    ) -> None:
        launch_stoppable(least_squares_paths, job.gaps[..., 0].size, covs, job, tick=tick)
        for fold, moments in enumerate(self.moments):
            mean = moments.mean[self.columns(working[fold])]
            job.coefs[fold, ..., 0] = mean[0] - job.coefs[fold, ..., 1:] @ mean[1:]


class SummedSamples(Samples):
    """Least squares from cross-products alone: nothing here grows with the number of rows."""

    screened = False

    def __init__(self, layout: Layout, train: Array, test: Array, nobs: int) -> None:
        """`train` and `test` are `cross_sums`, under weights that add up to 1 over `nobs` rows."""
        self.covs, self.test = np.empty(train[:, 1:, 1:].shape), test
        self.means = train[0, 0, 1:] / train[0, 0, 0]
        pairs = zip(train, self.covs, strict=True)
        moments = [SummedMoments.of(sums, layout.intercept, out) for sums, out in pairs]
        super().__init__(layout, moments, test[:, 0, 0].copy(), nobs * train[:, 0, 0])

    def all_moments(self, fold: int, working: Array, coef: Array) -> Array:
        return np.array(self.covs[fold])

    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None:
        self._least_squares(self.covs, working, job, tick)

    def test_errors(self, working: Array, coefs: Array) -> Array:
        residuals = np.insert(coefs.reshape(len(self), -1, coefs.shape[-1]), 1, -1.0, axis=2)
        sums = np.maximum(np.vecdot(residuals @ self.test, residuals), 0)
        return np.asarray(sums / self.test[:, :1, 0]).reshape(coefs.shape[:3])

    def largest_pulls(self, working: Array, coefs: list[Array], scales: list[Array]) -> Array:
        largest = []
        for fold, cov in enumerate(self.covs):
            pulls = (
                cov[self.layout.penalized, :1] - cov[self.layout.penalized, 1:] @ coefs[fold].T[1:]
            )
            largest.append(np.abs(pulls * scales[fold]).max(axis=1))
        return np.array(largest)


class RowSamples(Samples):
    """Least squares from rows, with cross-products kept for the working set only."""

    SOLVE_ALL = 64

    def __init__(self, layout: Layout, table: Array, train: Array, test: Array) -> None:
        self.table, self.test = table, test
        self.train_totals = train.sum(axis=1)
        self.train = train / self.train_totals[:, None]
        all_powers = first_powers(table, train)
        self.means = all_powers[0, 0]
        self.rows = [
            RowMoments(table, weights, layout.intercept, powers=powers)
            for weights, powers in zip(self.train, all_powers, strict=True)
        ]
        super().__init__(layout, self.rows, test.sum(axis=1), np.count_nonzero(train, axis=1))
        # Least squares has taken the offset from the response already.
        self.y, self.offset = table[0], np.zeros(table.shape[1])
        self._held = np.zeros((len(train), 0), np.int64)
        self._covs = np.zeros((len(train), 0, 0))

    @property
    def screened(self) -> bool:
        # Each stride of a screened path factors the ridge block again.
        return len(self.layout.penalized) > max(self.SOLVE_ALL, self.layout.rank)

    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None:
        self._hold(np.array([self.columns(slots) for slots in working]))
        self._least_squares(self._covs, working, job, tick)

    def _hold(self, columns: Array) -> None:
        """Bring the cross-products up to date, computing only those of changed slots."""
        size, before = columns.shape[1], self._held.shape[1]
        if size > self._covs.shape[1]:
            shape = (len(self), min(2 * size, len(self.table)), min(2 * size, len(self.table)))
            check_allocation(shape, "The working set's cross-products", SMALLER)
            covs, self._covs = self._covs, np.empty(shape)
            self._covs[:, :before, :before] = covs[:, :before, :before]
        changed = np.ones(columns.shape, bool)
        changed[:, : min(size, before)] = columns[:, :before] != self._held[:, :size]

        def update(fold: int) -> None:
            new, cov = np.flatnonzero(changed[fold]), self._covs[fold]
            if len(new):
                products = self.rows[fold].block(columns[fold, new], columns[fold])
                cov[new, :size], cov[:size, new] = products, products.T

        map_threads(update, range(len(self)))
        self._held = columns

    def linear(self, working: Array, coefs: Array, rows: Array | None = None) -> Array:
        """(solution, row): the linear predictor of all rows or some, for one fold's solutions."""
        used = np.flatnonzero(coefs.reshape(-1, coefs.shape[-1])[:, 1:].any(axis=0)) + 1
        columns = self.columns(working)[used]
        values = self.table[columns] if rows is None else self.table[columns[:, None], rows]
        offset = self.offset if rows is None else self.offset[rows]
        return np.asarray(np.tensordot(coefs[..., used], values, 1) + coefs[..., :1] + offset)

    def fitted(self, fold: int, working: Array, coefs: Array, rows: Array | None = None) -> Array:
        """`linear`, with whatever else the fold has fitted."""
        return self.linear(working, coefs, rows)

    def _training(self, fold: int, columns: Array) -> Rows:
        """A copy of a fold's training rows, with some of the table's columns."""
        kept = np.flatnonzero(self.train[fold])
        table = np.empty((len(columns), len(kept)))
        for column, out in zip(columns, table, strict=True):
            self.table[column].take(kept, out=out, mode="clip")
        return Rows(table, self.y[kept], self.train[fold, kept], self.offset[kept], None)

    def all_moments(self, fold: int, working: Array, coef: Array) -> Array:
        rows = self._training(fold, np.arange(len(self.table)))
        table, weights, kept = rows.table, rows.weights, np.flatnonzero(self.train[fold])
        if not self.layout.family.least_squares:
            table[0], weights = rows.working(self.layout, self.linear(working, coef[None], kept)[0])
        table -= (table @ weights / weights.sum() * self.layout.intercept)[:, None]
        table *= np.sqrt(weights)
        first, second = map_threads(lambda half: half @ half.T, np.array_split(table, 2, axis=1))
        return np.asarray(first + second)

    def test_errors(self, working: Array, coefs: Array) -> Array:
        family = self.layout.family

        def errors(fold: int) -> Array:
            rows = family.rows_to_score(self.test[fold])
            eta = self.fitted(fold, working[fold], coefs[fold].reshape(-1, *coefs.shape[3:]), rows)
            # Both on the scale on which the training weights sum to 1.
            train, test = self.train[fold, rows], self.test[fold, rows] / self.train_totals[fold]
            return np.asarray(family.held_out_deviance(self.y[rows], eta, train, test) / test.sum())

        return np.reshape(map_threads(errors, range(len(self))), coefs.shape[:3])

    def largest_pulls(self, working: Array, coefs: list[Array], scales: list[Array]) -> Array:
        def scaled_residuals(fold: int) -> Array:
            eta = self.fitted(fold, working[fold], coefs[fold])
            residuals = self.layout.family.residual(self.y, eta, self.train[fold])
            return np.asarray((residuals.T * scales[fold]).T)

        residuals = np.vstack(map_threads(scaled_residuals, range(len(self))))
        ends, scalars = np.cumsum([0, *map(len, coefs)]), self.table[1 + self.layout.rank :]
        largest = np.zeros((len(self), len(scalars)))

        def fill(part: slice) -> None:
            pulls = np.abs(self.layout.sizes(np.tensordot(residuals, scalars[part].T, 1)))
            for fold in range(len(self)):
                largest[fold, part] = pulls[ends[fold] : ends[fold + 1]].max(axis=0, initial=0)

        map_threads(fill, blocks(len(scalars), 2 * max(residuals.shape), multiple=64))
        return largest


class DevianceSamples(RowSamples):
    """Rows with a family's own loss, for proximal Newton."""

    SOLVE_ALL = 200

    def __init__(
        self, layout: Layout, table: Array, train: Array, test: Array, *, y: Array, offset: Array
    ) -> None:
        super().__init__(layout, table, train, test)
        self.y, self.offset, family = dense(y), dense(offset), layout.family
        for fold, weights in enumerate(self.train):
            if layout.intercept:
                self.null_intercepts[fold] = family.null_intercept(y, offset, weights)
            null_loss = family.deviance(
                y, np.add.outer(self.null_intercepts[fold], offset), weights
            )
            # The deviance is a difference of large terms, so its rounding limits any certificate.
            self.null_losses[fold] = max(float(null_loss), 1e-6 * family.deviance_scale(y, weights))

    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None:
        sets = working if self.screened else working[:1]
        check_allocation((len(sets), job.coefs.shape[-1], len(self.offset)), "The folds", SMALLER)
        chosen = np.array([self.columns(slots) for slots in sets])
        # Centring makes the Newton steps independent of the table's rough shift.
        means, columns = self.moments[0].mean[chosen], self.table[chosen]
        columns -= means[..., None]
        columns[:, 0] = self.layout.intercept
        assert self.layout.family.compiled_loss
        loss = self.layout.family.compiled_loss(self.y)
        rows = FoldRows(columns, self.offset, self.train)
        job.coefs[..., 0] += np.vecdot(job.coefs[..., 1:], means[:, None, None, 1:])
        launch_stoppable(newton_paths, job.gaps[..., 0].size, loss, rows, job, tick=tick)
        job.coefs[..., 0] -= np.vecdot(job.coefs[..., 1:], means[:, None, None, 1:])
