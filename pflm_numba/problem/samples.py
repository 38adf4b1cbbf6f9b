"""Each fold's training rows, ready to be solved for many values of mu and lam."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.path import Job, least_squares_paths
from ..compiled.threads import launch_stoppable
from ..engine.factor import Solver
from ..engine.moments import RESPONSE, Moments
from ..engine.prior import Levels, Prior
from ..engine.rows import Local, Point, Spread
from ..engine.sparsity import Lasso, norms
from .layout import Layout

SMALLER = "Use fewer folds, a larger lam or a sketch."


class Solutions(NamedTuple):
    """Arrays lead with (fold, mu, lam). A solution is (*axes, column) and (*axes, level)."""

    working: Array  # (fold, slot): the positions, among the penalised scalars, of those solved for
    coefs: Array  # of the intercept, the ridge block and those
    effects: Array

    def last(self) -> "Solutions":
        """At the last lam."""
        return Solutions(self.working, self.coefs[:, :, -1:], self.effects[:, :, -1:])

    def point(self, place: tuple[int, ...]) -> Point:
        return Point(*(np.atleast_2d(each[place]).T.copy() for each in (self.coefs, self.effects)))

    def put(self, place: tuple[int, ...], point: Point) -> None:
        for out, values in zip((self.coefs, self.effects), point, strict=True):
            out[place] = values.T.reshape(out.shape[3:])


class Samples(ABC):
    screened = False  # whether there are too many scalars to solve for all at once
    is_sparse = False  # whether the penalised scalars are
    strides = True  # whether solving a few values of lam at a time costs no more
    bounds_gap = True  # whether a certified gap is a bound, rather than Newton's estimate
    # What inference can use again: those of least squares, or the pass at the certified solution.
    moments: Sequence[Moments] = ()
    certified: Local | None = None

    spreads: list[Spread]  # for each fold, as are the rest
    null_losses: Array
    null_intercepts: Array  # (fold, *axes)
    test_weights: Array
    sizes: Array  # about how many rows it trains on

    def __init__(self, layout: Layout, levels: Levels) -> None:
        self.layout, self.levels, self.rank = layout, levels, layout.rank

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def open_losses(self) -> Array:
        """The null losses, less what a missing intercept or the random effects would take of them.

        Beside those, a share of the whole loss could be more than any scalar explains.
        """
        left = self.null_losses if self.layout.intercept else self._about_means()
        if self.levels and self.layout.family.loss.quadratic:
            left = np.minimum(
                left, [each.block(RESPONSE, RESPONSE)[0, 0] for each in self._linearised]
            )
        least = 1e-6 * self.null_losses  # what rounding leaves room for
        return np.asarray(np.clip(left, least, self.null_losses))

    def _about_means(self) -> Array:
        """The null losses that the folds would have with an intercept, if they are known."""
        return self.null_losses

    @cached_property
    def _linearised(self) -> Sequence[Moments]:
        """For each fold, if the loss is least squares."""
        return self.moments

    @cached_property
    def deviations(self) -> Array:
        """(fold, penalised scalar)."""
        return np.array([spread.deviations[1 + self.rank :] for spread in self.spreads])

    @abstractmethod
    def solve(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        """From the solutions that are `found`, whose `coefs` are the job's, and in their place."""

    @abstractmethod
    def test_errors(self, found: Solutions) -> Array:
        """The mean held-out deviance of each."""

    @abstractmethod
    def largest_scores(self, found: Solutions, scales: Array) -> Array:
        """(fold, scalar): the largest size of half the gradient, among a fold's solutions.

        Each is multiplied by its entry in `scales`, which is zero for those that do not count.
        """

    @abstractmethod
    def moments_at(self, found: Solutions, place: tuple[int, ...]) -> Moments:
        """Those of all a fold's columns, with the loss linearised at one solution."""

    def columns(self, working: Array) -> Array:
        """The table's columns behind a fold's coefficients; the first stands for the intercept."""
        return np.concatenate([np.arange(1 + self.rank), 1 + self.rank + working])

    def _prior(self, ridge: Array) -> Prior:
        return Prior(1 + np.arange(self.rank), ridge, self.levels)

    def _lasso(self, job: Job, place: tuple[int, ...], start: Point) -> Lasso:
        scalars = np.arange(1 + self.rank, len(start.coef))
        lam, factors = job.lams[place[2]], job.factors[place[0]]
        return Lasso.at(scalars, lam, factors, job.stage, norms(start.coef[1 + self.rank :]))

    def _from_cross_products(
        self, covs: Array, found: Solutions, job: Job, tick: Callable[[], None]
    ) -> None:
        """The fast path for least squares. `covs` are the `moments` of each fold's columns."""
        launch_stoppable(
            least_squares_paths, job.gaps[..., 0].size, covs, job, tick=tick, work=work_of(job, 0)
        )
        for fold, moments in enumerate(self.moments):
            shares, coefs = moments.shares(self.columns(found.working[fold])), job.coefs[fold]
            left = shares[:, :1] - shares[:, 1:] @ coefs.reshape(-1, coefs.shape[-1])[:, 1:].T
            effects, intercepts = moments.regression(left)
            coefs[..., 0] = intercepts.reshape(coefs.shape[:2])
            found.effects[fold] = effects.T.reshape(found.effects.shape[1:])


def solver_of(job: Job) -> Solver:
    return Solver(job.accelerate, job.max_iter)


def work_of(job: Job, rows: int) -> float:
    """About how many operations a job takes, if each of its steps passes over so many rows.

    There is no telling with ISTA or FISTA, or where the user expects more steps than usual.
    """
    if job.accelerate is not None or job.max_iter > Solver().max_iter:
        return np.inf
    width, paths = int(job.coefs.shape[-1]), job.gaps[..., 0].size
    return paths * (width**2 * (width / 3 + 4 * rows) + len(job.lams) * width * (width + 4 * rows))
