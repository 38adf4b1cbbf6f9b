"""Solution paths over lam for every fold and mu, on working sets when scalars are many."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, check_allocation
from ..common.progress import report
from ..compiled.path import Job, needs_blocks
from ..design.options import SOLVERS, Options
from ..engine.groups import coefficient_norms, taken
from .fold_solver import SMALLER, FoldSolver, Solutions
from .scalar_penalty import FirstStage, ScalarPenalty

# Values of lam solved between two checks of the scalars outside the working set.
STRIDE = 5
SPARE_SLOTS = 50  # in a working set; and half as many again for each further member of a group
# With more scalars than this, a path goes in strides even if unscreened, so that it can end early.
STRIDES_FROM = 200


class Stretch(NamedTuple):
    """Solutions for consecutive values of lam."""

    found: Solutions
    gaps: Array
    first: Solutions  # the lasso's, which a second stage has reweighted
    job: Job  # the last stage's


class RegularisationPath:
    """Solves every fold of `samples` at every row of `ridges`, along values of lam."""

    def __init__(self, samples: FoldSolver, ridges: Array, options: Options, label: str) -> None:
        self.samples, self.ridges, self.options, self.label = samples, ridges, options, label
        self.penalty = ScalarPenalty(samples, options)
        # The other half of `tol` is left for the truncation of the basis.
        self.tolerances = options.tol / 2 * samples.open_losses
        self.head = 1 + samples.layout.rank
        self.lams_done, self.lams_wanted, self.certified = 0, 1, -1
        members = max((each.shape[1] for each in samples.layout.penalized_groups), default=1)
        self.spare = SPARE_SLOTS * (1 + min(members, 10)) // 2
        self.stride = STRIDE  # of a screened path. Whoever follows it may shorten the next.
        self.last: Solutions | None = None  # where the lasso's path has got to

    def lam_max(self) -> tuple[float, float]:
        """The smallest lam at which the lasso lets no scalar enter, for any fold and mu.

        The second value is about where the others would, if those that are penalised lightly, or
        that can stand in for a missing intercept, were in already.
        """
        pressure = self._pressure(self._null_fit(), np.ones(1), l1_ratio=1.0)
        pressure[~np.isfinite(pressure)] = 0
        later = pressure * self.penalty.loads * self._centred_shares()
        return float(pressure.max(initial=0)), float(later.max(initial=0))

    def _centred_shares(self) -> Array | float:
        """(fold, scalar): about what is left of its score once it and the residual are centred."""
        samples, penalty = self.samples, self.penalty
        if samples.layout.intercept:
            return 1.0
        means = [spread.means[None, self.head :] for spread in samples.spreads]
        sizes = np.vstack([samples.score_norms(fold, own) for fold, own in enumerate(means)])
        shares = penalty.deviations / np.hypot(penalty.deviations, sizes).clip(1e-300)
        left = samples.open_losses / samples.null_losses.clip(1e-300)
        return np.asarray(shares * np.sqrt(left)[:, None])

    def follow(
        self,
        lams: Array,
        certified: int = -1,
        likely: Array | None = None,
        done: int = 0,
        may_stop: bool = False,
    ) -> Iterator[Stretch]:
        """The solutions at descending `lams`, a few at a time if the scalars are many.

        The gap at the position `certified` is a bound. The others may be estimates. If the
        scalars that are `likely` to enter are known, all values are solved at once. The first
        few may be `done` by an earlier call, and the caller `may_stop` before the last.
        """
        self.lams_done, self.lams_wanted, self.certified = done, len(lams), certified
        start = self.last if done else None
        if not self.samples.screened:
            return self._unscreened(start or self._zeros(self._everything()), lams, may_stop)
        if likely is None or not len(likely):
            return self._screened(start or self._null_fit(), lams)
        found, job, _ = self._checked(self._zeros(np.tile(likely, (len(self.samples), 1))), lams)
        return iter([self._finish(found, job)])

    def _checked(self, start: Solutions, lams: Array) -> tuple[Solutions, Job, Array]:
        """Solve for all scalars from a working set, which may grow. Gives the pressure too."""
        found, job = self._solve(start, lams)
        pressure = self._pressure(found, lams)
        return *self._admit_violators(found, job, pressure), pressure

    def _unscreened(self, found: Solutions, lams: Array, may_stop: bool) -> Iterator[Stretch]:
        # Each stride factors the ridge block again, which pays only if the scalars cost more.
        pays = self.samples.strides and found.working.shape[1] > max(self.head, STRIDES_FROM)
        length = STRIDE if pays and may_stop else len(lams)
        for start in range(self.lams_done, len(lams), length):
            self.lams_done = start
            found, job = self._solve(found.last(), lams[start : start + length])
            yield self._finish(found, job)

    def _screened(self, found: Solutions, lams: Array) -> Iterator[Stretch]:
        pressure = self._pressure(found, lams[[max(self.lams_done - 1, 0)]])
        while (start := self.lams_done) < len(lams):
            stride = lams[start : start + self.stride]
            drop = stride[-1] / lams[max(start - 1, 0)] if stride[-1] else 0.0
            working = self._renew(found.last(), pressure, drop)
            found, job, pressure = self._checked(found.last()._replace(working=working), stride)
            yield self._finish(found, job)
            self.lams_done += len(stride)

    def _everything(self) -> Array:
        return np.tile(np.arange(len(self.samples.layout.penalized)), (len(self.samples), 1))

    def _blank(self, working: Array, lams: int) -> Solutions:
        leading = (len(self.samples), len(self.ridges), lams, *self.samples.layout.family.axes)
        width, ranef = self.head + working.shape[1], len(self.samples.ranef)
        check_allocation(
            (*leading, width + ranef), "The search's solutions", "Search fewer values. " + SMALLER
        )
        return Solutions(working, np.zeros((*leading, width)), np.zeros((*leading, ranef)))

    def _zeros(self, working: Array) -> Solutions:
        found = self._blank(working, 1)
        found.coefs[..., 0] = self.samples.null_intercepts[:, None, None]
        return found

    def _null_fit(self) -> Solutions:
        working = self._everything()[:, : 0 if self.samples.screened else None]
        return self._solve(self._zeros(working), np.array([1e150]))[0]

    def _solve(
        self,
        start: Solutions,
        lams: Array,
        *,
        chained: bool = True,
        first: FirstStage | None = None,
    ) -> tuple[Solutions, Job]:
        """Solve from `start`: one solution to walk on from, or one for each lam.

        Its working set may have gained last slots.
        """
        found, count = self._blank(start.working, len(lams)), start.coefs.shape[2]
        found.coefs[:, :, :count, ..., : start.coefs.shape[-1]] = start.coefs
        found.effects[:, :, :count] = start.effects
        penalty = self.penalty.on(start.working, lams, first)
        gaps, options = np.full(found.coefs.shape[:3], np.nan), self.options
        job = Job(
            ridges=self.ridges,
            lams=lams,
            penalty=penalty,
            tolerances=self.tolerances,
            coefs=found.coefs,
            gaps=gaps,
            chained=chained,
            accelerate=SOLVERS[options.solver],
            by_blocks=needs_blocks(self.penalty.is_plain, SOLVERS[options.solver]),
            max_iter=options.max_iter,
            certified=self.certified - self.lams_done,
        )

        def tick() -> None:
            solved = len(lams) * np.mean(gaps == gaps)
            report(self.label, int(100 * (self.lams_done + solved)), 100 * self.lams_wanted)

        tick()
        self.samples.solve(found, job, tick)
        return found, job

    def _pressure(
        self,
        found: Solutions,
        lams: Array,
        which: Array | bool = True,
        l1_ratio: float | None = None,
    ) -> Array:
        """For each fold and scalar, its gradient over its threshold. Above 1, it should enter.

        It is the largest among the solutions that `which` flags.
        """
        floor = 1e-11 * np.sqrt(self.samples.null_losses.max()) + 1e-150
        scales = np.broadcast_to(2 / np.maximum(lams, floor) * which, found.coefs.shape[:3])
        scores = self.samples.largest_scores(found, scales)
        inert = (self.penalty.deviations == 0) & self.samples.layout.intercept
        factors = self.penalty.factors * (l1_ratio or self.penalty.l1_ratio)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(inert | (scores == 0), 0.0, scores / factors)

    def _renew(self, last: Solutions, pressure: Array, drop: float) -> Array:
        """The next working set: active scalars keep their slots, and likely ones get the rest.

        `drop` is the next lam as a share of the last, and so the pressure at which a scalar enters.
        """
        working, active = last.working, np.asarray(self.norms(last).any(axis=(1, 2)))
        priority = np.minimum(pressure, 1e300)
        for fold, slots in enumerate(working):
            priority[fold, slots[active[fold]]] = np.inf
        likely = (priority > drop).sum(axis=1).max()
        size = min(likely, 2 * active.sum(axis=1).max(initial=0)) + self.spare
        certain = np.isinf(pressure).sum(axis=1).max()  # They have no threshold, as in a ridge.
        size = min(max(size, working.shape[1], certain), priority.shape[1])
        renewed = np.full((len(working), size), -1)
        for fold, wanted in enumerate(np.argpartition(-priority, size - 1, axis=1)[:, :size]):
            stays = np.isin(working[fold], wanted)
            renewed[fold, np.flatnonzero(stays)] = working[fold, stays]
            renewed[fold, renewed[fold] < 0] = np.setdiff1d(wanted, working[fold])
        return renewed

    def _admit_violators(
        self, found: Solutions, job: Job, pressure: Array
    ) -> tuple[Solutions, Job]:
        """Add scalars that should have entered, until the solutions hold for all scalars."""
        outside, working = pressure.copy(), found.working
        while True:  # Every round enlarges the working set, and none is outside a full one.
            np.put_along_axis(outside, working, -1.0, axis=1)
            violators = (outside > 1 + 1e-9).sum(axis=1).max()
            if not violators:
                return found, job
            count = min(
                violators + self.spare, working.shape[1], outside.shape[1] - working.shape[1]
            )
            added = np.argpartition(-outside, count - 1, axis=1)[:, :count]
            working, before = np.hstack([working, added]), job.coefs
            found, job = self._solve(found._replace(working=working), job.lams, chained=False)
            changes = job.coefs[..., self.head :].copy()
            changes[..., : before.shape[-1] - self.head] -= before[..., self.head :]
            moved = changes.reshape(*job.gaps.shape, -1).any(axis=-1) | (count < violators)
            outside = self._pressure(found, job.lams, moved)

    def _finish(self, found: Solutions, job: Job) -> Stretch:
        """Run the second stage of an adaptive or relaxed penalty."""
        first, gaps, self.last = found, job.gaps, found.last()
        if self.options.penalty != "lasso":
            stage = FirstStage(self.norms(first), is_relaxed=self.options.penalty == "relaxed")
            found, job = self._solve(found, job.lams, chained=False, first=stage)
            gaps = np.maximum(gaps, job.gaps)
        return Stretch(found, gaps, first, job)

    def norms(self, found: Solutions) -> Array:
        """(fold, mu, lam, slot): that of each scalar's group."""
        coefs = found.coefs[..., self.head :]
        coefs = coefs if self.samples.layout.family.axes else coefs[..., None, :]
        if not self.penalty.groups:
            return coefficient_norms(None, coefs)
        groups = map(taken, self.penalty.groups, found.working)
        return np.array(list(map(coefficient_norms, groups, coefs)))
