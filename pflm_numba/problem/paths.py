"""Solution paths over lam for every fold and mu, on working sets when scalars are many."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, check_allocation
from ..compiled.lasso import LASSO
from ..compiled.path import Job
from ..options import PENALTIES, SOLVERS, Options
from ..progress import report
from .samples import SMALLER, Samples

# Values of lam solved between two checks of the scalars outside the working set.
STRIDE = 5
SPARE_SLOTS = 50
# With more scalars than this, a path goes in strides even if unscreened, so that it can end early.
STRIDES_FROM = 200


@dataclass(frozen=True, eq=False)
class Stretch:
    """Solutions for consecutive values of lam."""

    working: Array
    coefs: Array  # (fold, mu, lam, column)
    gaps: Array
    first: Array  # the lasso's coefs, which a second stage has reweighted


class Paths:
    """Solves every fold of `samples` at every row of `ridges`, along values of lam."""

    def __init__(self, samples: Samples, ridges: Array, options: Options, label: str) -> None:
        self.samples, self.ridges, self.options, self.label = samples, ridges, options, label
        self.factors = (
            samples.deviations if options.standardize else np.ones_like(samples.deviations)
        )
        # The other half of `tol` is left for the truncation of the basis.
        self.tolerances = options.tol / 2 * samples.null_losses
        self.head = 1 + samples.layout.rank
        self.lams_done, self.lams_wanted, self.certified = 0, 1, -1

    def lam_max(self) -> float:
        """The smallest lam at which no scalar enters, for any of the folds and mu."""
        working, coefs = self._null_fit()
        pressure = self._pressure(working, coefs, np.ones(1), np.ones(coefs.shape[:3], bool))
        return float(pressure[np.isfinite(pressure)].max(initial=0))

    def follow(
        self, lams: Array, certified: int = -1, likely: Array | None = None
    ) -> Iterator[Stretch]:
        """The solutions at descending `lams`, a few at a time if the scalars are many.

        The gap at the position `certified` is a bound. The others may be estimates. If the
        scalars that are `likely` to enter are known, all values are solved at once.
        """
        self.lams_done, self.lams_wanted, self.certified = 0, len(lams), certified
        if not self.samples.screened:
            return self._unscreened(lams)
        if likely is None or not len(likely):
            return self._screened(lams)
        working = np.tile(likely, (len(self.samples), 1))
        working, job, _ = self._checked(working, self._zeros(working), lams)
        return iter([self._finish(working, job)])

    def _checked(self, working: Array, start: Array, lams: Array) -> tuple[Array, Job, Array]:
        """Solve for all scalars from a working set. Gives the set as enlarged, and the pressure."""
        job = self._solve(working, start, lams)
        pressure = self._pressure(working, job.coefs, lams, np.ones(job.gaps.shape, bool))
        return *self._admit_violators(working, job, pressure), pressure

    def _unscreened(self, lams: Array) -> Iterator[Stretch]:
        working = self._everything()
        coefs = self._zeros(working)
        # Each stride factors the ridge block again, which pays only if the scalars cost more.
        pays = self.samples.strides and working.shape[1] > max(self.head, STRIDES_FROM)
        length = STRIDE if pays else len(lams)
        for start in range(0, len(lams), length):
            self.lams_done = start
            job = self._solve(working, coefs[:, :, -1:], lams[start : start + length])
            coefs = job.coefs
            yield self._finish(working, job)

    def _screened(self, lams: Array) -> Iterator[Stretch]:
        working, coefs = self._null_fit()
        pressure = self._pressure(working, coefs, lams[:1], np.ones(coefs.shape[:3], bool))
        for start in range(0, len(lams), STRIDE):
            self.lams_done = start
            stride = lams[start : start + STRIDE]
            drop = stride[-1] / lams[max(start - 1, 0)] if stride[-1] else 0.0
            coefs = coefs[:, :, -1:]
            working = self._renew(working, coefs, pressure, drop)
            working, job, pressure = self._checked(working, coefs, stride)
            coefs = job.coefs
            yield self._finish(working, job)

    def _everything(self) -> Array:
        return np.tile(np.arange(self.factors.shape[1]), (len(self.samples), 1))

    def _shape(self, working: Array) -> tuple[int, ...]:
        """That of one solution."""
        return (*self.samples.layout.family.axes, self.head + working.shape[1])

    def _zeros(self, working: Array) -> Array:
        coefs = np.zeros((len(self.samples), len(self.ridges), 1, *self._shape(working)))
        coefs[..., 0] = self.samples.null_intercepts[:, None, None]
        return coefs

    def _null_fit(self) -> tuple[Array, Array]:
        working = self._everything()[:, : 0 if self.samples.screened else None]
        return working, self._solve(working, self._zeros(working), np.array([1e150])).coefs

    def _solve(
        self, working: Array, start: Array, lams: Array, *, chained: bool = True, stage: int = LASSO
    ) -> Job:
        """Solve from `start`: one solution to walk on from, or one for each lam."""
        shape = (*start.shape[:2], len(lams), *self._shape(working))
        check_allocation(shape, "The search's solutions", "Search fewer values. " + SMALLER)
        coefs = np.zeros(shape)
        coefs[:, :, : start.shape[2], ..., : start.shape[-1]] = start
        factors = np.take_along_axis(self.factors, working, axis=1)
        gaps, options = np.full(shape[:3], np.nan), self.options
        job = Job(
            ridges=self.ridges,
            lams=lams,
            factors=np.ascontiguousarray(factors),
            tolerances=self.tolerances,
            coefs=coefs,
            gaps=gaps,
            chained=chained,
            stage=stage,
            accelerate=SOLVERS[options.solver],
            max_iter=options.max_iter,
            certified=self.certified - self.lams_done,
        )

        def tick() -> None:
            solved = len(lams) * np.mean(gaps == gaps)
            report(self.label, int(100 * (self.lams_done + solved)), 100 * self.lams_wanted)

        tick()
        self.samples.solve(working, job, tick)
        return job

    def _pressure(self, working: Array, coefs: Array, lams: Array, which: Array) -> Array:
        """For each fold and scalar, its gradient over its threshold. Above 1, it should enter.

        It is the largest among the solutions in `coefs` that `which` flags.
        """
        floor = 1e-11 * np.sqrt(self.samples.null_losses.max()) + 1e-150
        scales = np.broadcast_to(2 / np.maximum(lams, floor), which.shape[1:])
        chosen = [fold[mask] for fold, mask in zip(coefs, which, strict=True)]
        pulls = self.samples.largest_pulls(working, chosen, [scales[mask] for mask in which])
        inert = (self.samples.deviations == 0) & self.samples.layout.intercept
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(inert | (pulls == 0), 0.0, pulls / self.factors)

    def _renew(self, working: Array, coefs: Array, pressure: Array, drop: float) -> Array:
        """The next working set: active scalars keep their slots, and likely ones get the rest.

        `drop` is the next lam as a share of the last, and so the pressure at which a scalar enters.
        """
        active = np.asarray(self.samples.layout.sizes(coefs[..., self.head :]).any(axis=(1, 2)))
        priority = np.minimum(pressure, 1e300)
        for fold, slots in enumerate(working):
            priority[fold, slots[active[fold]]] = np.inf
        likely = (priority > drop).sum(axis=1).max()
        size = min(likely, 2 * active.sum(axis=1).max(initial=0)) + SPARE_SLOTS
        size = min(max(size, working.shape[1]), priority.shape[1])
        renewed = np.full((len(working), size), -1)
        for fold, wanted in enumerate(np.argpartition(-priority, size - 1, axis=1)[:, :size]):
            stays = np.isin(working[fold], wanted)
            renewed[fold, np.flatnonzero(stays)] = working[fold, stays]
            renewed[fold, renewed[fold] < 0] = np.setdiff1d(wanted, working[fold])
        return renewed

    def _admit_violators(self, working: Array, job: Job, pressure: Array) -> tuple[Array, Job]:
        """Add scalars that should have entered, until the solutions hold for all scalars."""
        outside = pressure.copy()
        while True:  # Every round enlarges the working set, and none is outside a full one.
            np.put_along_axis(outside, working, -1.0, axis=1)
            violators = (outside > 1 + 1e-9).sum(axis=1).max()
            if not violators:
                return working, job
            count = min(
                violators + SPARE_SLOTS, working.shape[1], outside.shape[1] - working.shape[1]
            )
            added = np.argpartition(-outside, count - 1, axis=1)[:, :count]
            working, before = np.hstack([working, added]), job.coefs
            job = self._solve(working, before, job.lams, chained=False)
            changes = job.coefs[..., self.head :].copy()
            changes[..., : before.shape[-1] - self.head] -= before[..., self.head :]
            moved = changes.reshape(*job.gaps.shape, -1).any(axis=-1) | (count < violators)
            outside = self._pressure(working, job.coefs, job.lams, moved)

    def _finish(self, working: Array, job: Job) -> Stretch:
        """Run the second stage of an adaptive or relaxed penalty."""
        stage = PENALTIES.index(self.options.penalty)
        first, gaps = job.coefs, job.gaps
        if stage != LASSO:
            job = self._solve(working, first, job.lams, chained=False, stage=stage)
            gaps = np.maximum(gaps, job.gaps)
        return Stretch(working, job.coefs, gaps, first)
