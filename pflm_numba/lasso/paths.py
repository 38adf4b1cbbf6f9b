"""The regularisation path over lam, for every fold and mu.

Each lam is warm-started from the one before (Friedman, Hastie and Tibshirani, 2010). With many
scalars, a few values of lam at a time are solved on a working set, which is chosen as by the strong
rule (Tibshirani et al., 2012). The KKT conditions of all other scalars are then checked, and any
violators join the working set. A scalar's KKT ratio is the size of its gradient over its threshold,
so a ratio above 1 is a violation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, check_allocation
from ..common.progress import report
from ..compiled.path import PathJob, needs_block_descent
from ..design.options import SOLVERS, Options
from ..engine.groups import coefficient_norms, taken
from .fold_solver import SMALLER, FoldSolver, Solutions
from .scalar_penalty import FirstStage, ScalarPenalty

SEGMENT_LENGTH = 5  # values of lam between two checks of the KKT conditions
SPARE_SLOTS = 50  # in a working set; and half as many again for each further member of a group
# With more scalars than this, even an unscreened path goes by segments, so that it can stop early.
SEGMENTS_FROM = 200


class PathSegment(NamedTuple):
    """Solutions for consecutive values of lam."""

    solutions: Solutions
    gaps: Array  # (fold, mu, lam)
    lasso: Solutions  # those of the first stage, if the penalty is adaptive or relaxed
    job: PathJob  # of the last stage


class RegularisationPath:
    """Solves each of the `folds` at every row of `ridges`, along values of lam."""

    def __init__(self, folds: FoldSolver, ridges: Array, options: Options, label: str) -> None:
        self.folds, self.ridges, self.options, self.label = folds, ridges, options, label
        self.penalty = ScalarPenalty(folds, options)
        # The other half of `tol` is left for the truncation of the bases.
        self.tolerances = options.tol / 2 * folds.explainable_losses
        self.first_scalar = 1 + folds.layout.rank  # the column of the first penalised scalar
        self.lams_done, self.lam_count, self.certified = 0, 1, -1
        group_size = max((each.shape[1] for each in folds.layout.penalized_groups), default=1)
        self.spare = SPARE_SLOTS * (1 + min(group_size, 10)) // 2
        self.segment_length = SEGMENT_LENGTH  # if screened. The caller may shorten the next one.
        self.last: Solutions | None = None  # the lasso's solutions at the last lam so far

    def lam_max(self) -> tuple[float, float]:
        """The smallest lam at which the lasso lets no scalar enter, for any fold and mu.

        The second value is about where the others would enter, if those that are penalised lightly,
        or that can stand in for a missing intercept, were already active.
        """
        ratios = self._kkt_ratios(self._null_fit(), np.ones(1), l1_ratio=1.0)
        ratios[~np.isfinite(ratios)] = 0
        later = ratios * self.penalty.relative_weights * self._centred_fractions()
        return float(ratios.max(initial=0)), float(later.max(initial=0))

    def _centred_fractions(self) -> Array | float:
        """(fold, scalar): about what fraction of its gradient would remain after centring."""
        folds, deviations = self.folds, self.penalty.deviations
        if folds.layout.intercept:
            return 1.0
        means = [spread.means[None, self.first_scalar :] for spread in folds.spreads]
        sizes = np.vstack([folds.score_norms(fold, row) for fold, row in enumerate(means)])
        of_scalars = deviations / np.hypot(deviations, sizes).clip(1e-300)
        of_residuals = np.sqrt(folds.explainable_losses / folds.null_losses.clip(1e-300))
        return np.asarray(of_scalars * of_residuals[:, None])

    def start_at(self, coef: Array, effects: Array) -> None:
        """Warm-start all folds at `coef`, which is (*axes, column) for the whole design matrix."""
        working = self._all_scalars()
        if self.folds.screened:
            working = working[:, self.folds.layout.sizes(coef)[self.first_scalar :] != 0]
        self.last = self._zeros(working, 1)
        self.last.coefs[:] = coef[..., self.folds.columns(working[0])]
        self.last.effects[:] = effects

    def follow(
        self,
        lams: Array,
        certified: int = -1,
        likely: Array | None = None,
        done: int = 0,
        may_stop: bool = False,
    ) -> Iterator[PathSegment]:
        """The solutions at descending `lams`, a few at a time if the scalars are many.

        The gap at the position `certified` is a bound, and the others may be estimates. If the
        scalars that are `likely` to enter are known, all values are solved at once. The first few
        may be `done` by an earlier call, and the caller `may_stop` before the last.
        """
        self.lams_done, self.lam_count, self.certified = done, len(lams), certified
        if not self.folds.screened:
            return self._unscreened(self.last or self._cold(self._all_scalars()), lams, may_stop)
        if self.last or likely is None or not len(likely):
            return self._screened(self.last or self._null_fit(), lams)
        start = self._cold(np.tile(likely, (len(self.folds), 1)))
        return iter([self._second_stage(*self._solve_and_check(start, lams)[:2])])

    def _unscreened(self, start: Solutions, lams: Array, may_stop: bool) -> Iterator[PathSegment]:
        # Each segment factorises the ridge block again, which pays only if the scalars cost more.
        has_many = start.working.shape[1] > max(self.first_scalar, SEGMENTS_FROM)
        length = SEGMENT_LENGTH if may_stop and has_many and not self.folds.by_passes else len(lams)
        while self.lams_done < len(lams):
            solutions, job = self._solve(start, lams[self.lams_done :][:length])
            yield self._second_stage(solutions, job)
            start, self.lams_done = solutions.last(), self.lams_done + length

    def _screened(self, start: Solutions, lams: Array) -> Iterator[PathSegment]:
        previous = lams[max(self.lams_done - 1, 0)]
        ratios = self._kkt_ratios(start, np.array([previous]))
        while len(segment := lams[self.lams_done :][: self.segment_length]):
            cutoff = segment[-1] / previous if segment[-1] else 0.0
            start = start._replace(working=self._next_working_set(start, ratios, cutoff))
            solutions, job, ratios = self._solve_and_check(start, segment)
            yield self._second_stage(solutions, job)
            start, previous = solutions.last(), segment[-1]
            self.lams_done += len(segment)

    def _all_scalars(self) -> Array:
        return np.tile(np.arange(len(self.folds.layout.penalized)), (len(self.folds), 1))

    def _zeros(self, working: Array, lam_count: int) -> Solutions:
        leading = (len(self.folds), len(self.ridges), lam_count, *self.folds.layout.family.axes)
        width, levels = self.first_scalar + working.shape[1], len(self.folds.ranef)
        check_allocation(
            (*leading, width + levels), "The search's solutions", "Search fewer values. " + SMALLER
        )
        return Solutions(working, np.zeros((*leading, width)), np.zeros((*leading, levels)))

    def _cold(self, working: Array) -> Solutions:
        """A cold start: the intercept alone."""
        start = self._zeros(working, 1)
        start.coefs[..., 0] = self.folds.null_intercepts[:, None, None]
        return start

    def _null_fit(self) -> Solutions:
        """The solutions at an infinite lam."""
        working = self._all_scalars()[:, : 0 if self.folds.screened else None]
        return self._solve(self._cold(working), np.array([1e150]))[0]

    def _solve(
        self,
        start: Solutions,
        lams: Array,
        *,
        warm_started: bool = True,
        first: FirstStage | None = None,
    ) -> tuple[Solutions, PathJob]:
        """Solve on the working set of `start`, to which slots may have been appended.

        If `warm_started`, each lam begins from the last. Else each has its own start.
        """
        solutions, count = self._zeros(start.working, len(lams)), start.coefs.shape[2]
        solutions.coefs[:, :, :count, ..., : start.coefs.shape[-1]] = start.coefs
        solutions.effects[:, :, :count] = start.effects
        gaps, accelerate = np.full(solutions.coefs.shape[:3], np.nan), SOLVERS[self.options.solver]
        job = PathJob(
            ridges=self.ridges,
            lams=lams,
            penalty=self.penalty.on(start.working, lams, first),
            tolerances=self.tolerances,
            coefs=solutions.coefs,
            gaps=gaps,
            warm_started=warm_started,
            accelerate=accelerate,
            block_descent=needs_block_descent(self.penalty.is_plain, accelerate),
            max_iter=self.options.max_iter,
            certified=self.certified - self.lams_done,
        )

        def tick() -> None:
            solved = len(lams) * np.mean(gaps == gaps)
            report(self.label, int(100 * (self.lams_done + solved)), 100 * self.lam_count)

        tick()
        self.folds.solve(solutions, job, tick)
        return solutions, job

    def _kkt_ratios(
        self,
        solutions: Solutions,
        lams: Array,
        which: Array | bool = True,
        l1_ratio: float | None = None,
    ) -> Array:
        """(fold, scalar): the largest KKT ratio among the solutions that `which` flags."""
        floor = 1e-11 * np.sqrt(self.folds.null_losses.max()) + 1e-150
        scales = np.broadcast_to(2 / np.maximum(lams, floor) * which, solutions.coefs.shape[:3])
        scores = self.folds.largest_scores(solutions, scales)
        is_constant = (self.penalty.deviations == 0) & self.folds.layout.intercept
        factors = self.penalty.factors * (l1_ratio or self.penalty.l1_ratio)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(is_constant | (scores == 0), 0.0, scores / factors)

    def _next_working_set(self, last: Solutions, ratios: Array, cutoff: float) -> Array:
        """Active scalars keep their slots, and those with the largest KKT `ratios` get the rest.

        `cutoff` is the next lam over the last, so a scalar with a larger ratio is likely to enter.
        """
        working, active = last.working, np.asarray(self.norms(last).any(axis=(1, 2)))
        priority = np.minimum(ratios, 1e300)
        for fold, slots in enumerate(working):
            priority[fold, slots[active[fold]]] = np.inf
        likely = (priority > cutoff).sum(axis=1).max()
        size = min(likely, 2 * active.sum(axis=1).max(initial=0)) + self.spare
        certain = np.isinf(ratios).sum(axis=1).max()  # They have no threshold, as in a ridge.
        size = min(max(size, working.shape[1], certain), priority.shape[1])
        renewed = np.full((len(working), size), -1)
        for fold, wanted in enumerate(np.argpartition(-priority, size - 1, axis=1)[:, :size]):
            stays = np.isin(working[fold], wanted)
            renewed[fold, np.flatnonzero(stays)] = working[fold, stays]
            renewed[fold, renewed[fold] < 0] = np.setdiff1d(wanted, working[fold])
        return renewed

    def _solve_and_check(self, start: Solutions, lams: Array) -> tuple[Solutions, PathJob, Array]:
        """Solve, and add KKT violators until there are none. Also returns the first KKT ratios."""
        solutions, job = self._solve(start, lams)
        first_ratios, working = self._kkt_ratios(solutions, lams), start.working
        ratios = first_ratios.copy()
        while True:  # Every round enlarges the working set, and a full one has no violators.
            np.put_along_axis(ratios, working, -1.0, axis=1)
            if not (violators := (ratios > 1 + 1e-9).sum(axis=1).max()):
                return solutions, job, first_ratios
            size = working.shape[1]
            count = min(violators + self.spare, size, ratios.shape[1] - size)
            working = np.hstack([working, np.argpartition(-ratios, count - 1, axis=1)[:, :count]])
            before = job.coefs[..., self.first_scalar :]
            solutions, job = self._solve(
                solutions._replace(working=working), lams, warm_started=False
            )
            changes = job.coefs[..., self.first_scalar :].copy()
            changes[..., :size] -= before
            moved = changes.reshape(*job.gaps.shape, -1).any(axis=-1) | (count < violators)
            ratios = self._kkt_ratios(solutions, lams, moved)

    def _second_stage(self, lasso: Solutions, job: PathJob) -> PathSegment:
        """Refit with the adaptive or relaxed penalty, if there is one."""
        self.last = lasso.last()
        if self.options.penalty == "lasso":
            return PathSegment(lasso, job.gaps, lasso, job)
        first = FirstStage(self.norms(lasso), is_relaxed=self.options.penalty == "relaxed")
        solutions, second = self._solve(lasso, job.lams, warm_started=False, first=first)
        return PathSegment(solutions, np.maximum(job.gaps, second.gaps), lasso, second)

    def norms(self, solutions: Solutions) -> Array:
        """(fold, mu, lam, slot): the norm of the coefficients of each scalar's group."""
        coefs = solutions.coefs[..., self.first_scalar :]
        coefs = coefs if self.folds.layout.family.axes else coefs[..., None, :]
        if not self.penalty.groups:
            return coefficient_norms(None, coefs)
        groups = map(taken, self.penalty.groups, solutions.working)
        return np.array(list(map(coefficient_norms, groups, coefs)))
