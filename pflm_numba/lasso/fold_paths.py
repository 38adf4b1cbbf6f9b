"""The folds' held-out errors along their paths, and the rule for stopping those early."""

import math

import numpy as np

from ..common.arrays import Array
from ..design.options import Options
from ..engine.least_squares import PenalizedLeastSquares
from ..engine.moments import RESPONSE, entries_of
from ..training.folds import standard_error
from .fold_solver import FoldSolver, Solutions
from .paths import SEGMENT_LENGTH, RegularisationPath

# A path goes on for at least this many values of lam past the least error,
MIN_LAMS_PAST = 4
# and until this many more scalars have entered. A segment that admits few is cheap, and is where
# correlated scalars make the error stall or rise before it falls again.
MIN_ENTERED = 20
# The test for a hidden signal needs residual degrees of freedom, and costs the square of the
# columns. With about as many columns as rows it cannot be made, and the path is followed to its
# end. With far more, noise would fill the path before such a signal could enter.
MAX_TESTED_COLUMNS, TESTABLE_RATIO, HOPELESS_RATIO = 4000, 0.8, 2.0


class FoldPaths:
    """The paths of some folds at some values of mu, as far as they have been followed."""

    def __init__(self, folds: FoldSolver, ridges: Array, options: Options) -> None:
        self.folds, self.ridges = folds, ridges
        self.path = RegularisationPath(folds, ridges, options, "Cross-validating")
        self.weights = folds.test_weights / folds.test_weights.sum()
        self.lams = np.zeros(0)
        self.errors = np.zeros((len(folds), len(ridges), 0))  # (fold, mu, lam)
        self.active_counts = np.zeros(0)  # the mean number of active scalars at each lam
        self.signal_at = 0  # a hidden signal was seen here, so the least error must come later
        self.unconverged = 0
        self.best: tuple[Array, float, Solutions] | None = None  # the ridge, lam and solutions

    def is_start_of(self, folds: FoldSolver, ridges: Array, lams: Array) -> bool:
        is_same = self.folds is folds and np.array_equal(self.ridges, ridges)
        return is_same and np.array_equal(self.lams, lams[: len(self.lams)])

    def extend(self, lams: Array, stop_after: int | None, entry_lams: dict[int, float]) -> None:
        """Continue along `lams`. Beyond the position `stop_after`, if any, it may stop early.

        `entry_lams` is updated with the largest lam at which each scalar is active.
        """
        path, layout, may_stop = self.path, self.folds.layout, stop_after is not None
        for solutions, gaps, lasso, job in path.follow(
            lams, done=len(self.lams), may_stop=may_stop
        ):
            self.unconverged += int((gaps > 2 * path.tolerances[:, None, None]).sum())
            if self.folds.screened:
                self._record_entries(lasso, job.lams, entry_lams)
            self.errors = np.concatenate([self.errors, self.folds.test_errors(solutions)], 2)
            self.lams = lams[: self.errors.shape[2]]
            active = np.count_nonzero(layout.sizes(solutions.coefs[..., path.first_scalar :]), -1)
            self.active_counts = np.append(self.active_counts, active.mean(axis=(0, 1)))
            means = np.tensordot(self.weights, self.errors, 1)
            mu, best = map(int, np.unravel_index(means.argmin(), means.shape))
            if (k := best - len(self.lams) + len(job.lams)) >= 0:
                parts = (each[:, mu : mu + 1, k : k + 1].copy() for each in solutions[1:])
                self.best = self.ridges[mu], lams[best], Solutions(solutions.working, *parts)
            path.segment_length = SEGMENT_LENGTH
            if stop_after is None or not stop_after < len(self.lams) < len(lams):
                continue
            if best >= self.signal_at and self._has_risen(means.argmin(axis=0), best):
                if not self._may_hide_signal(solutions, int(means[:, -1].argmin())):
                    return
                self.signal_at = len(self.lams)
            # The last values cost the most, so no more are solved than stopping needs.
            needed = best + MIN_LAMS_PAST + 1 - len(self.lams)
            if 0 < needed < MIN_LAMS_PAST and best >= self.signal_at:
                path.segment_length = needed

    def _record_entries(self, lasso: Solutions, lams: Array, entry_lams: dict[int, float]) -> None:
        # Few of the scalars that enter just one fold's fit enter that of all rows. Least squares
        # admits them later for less than their cross-products would cost.
        min_folds = min(2, len(self.folds)) if self.folds.layout.family.loss.quadratic else 1
        is_active = np.swapaxes(self.path.norms(lasso).any(axis=1), 0, 1)  # (lam, fold, slot)
        for flags, lam in zip(is_active, lams.tolist(), strict=True):
            scalars, counts = np.unique(lasso.working[flags], return_counts=True)
            for j in scalars[counts >= min_folds].tolist():
                entry_lams[j] = max(lam, entry_lams.get(j, lam))

    def _has_risen(self, best_mus: Array, best: int) -> bool:
        """Whether the error is a standard error above its minimum, and is still rising."""
        by_fold = self.errors[:, best_mus, np.arange(len(best_mus))]
        errors, entered = self.weights @ by_fold, self.active_counts[-1] - self.active_counts[best]
        if best + MIN_LAMS_PAST >= len(errors) or entered < MIN_ENTERED:
            return False
        # Folds differ far more than one fold's errors do, so the differences are paired.
        rises = by_fold[:, [-1]] - by_fold[:, [best]]
        is_clear = errors[-1] - errors[best] > standard_error(rises, self.weights)[0]
        return bool(is_clear and errors[-1] == errors[best:].max())

    def _may_hide_signal(self, solutions: Solutions, mu: int) -> bool:
        """Whether all columns together explain more of the first fold's residual than chance would.

        The difference of two nearly equal scalars enters a path only after much noise has, so the
        error rises before it falls. This score test of all p scalars sees it coming. Its critical
        value is p + 2 sqrt(2p), two standard deviations above the mean of chi-squared.
        """
        folds, layout, index = self.folds, self.folds.layout.stacked(), (0, mu, -1)
        count, width = len(layout.penalized), len(layout.shift)
        rows = float(folds.sizes[0]) * layout.copies
        if width > min(MAX_TESTED_COLUMNS, HOPELESS_RATIO * rows):
            return False
        if count + layout.free > TESTABLE_RATIO * rows:
            return True
        moments = folds.moments_at(solutions, index)
        ridge = np.append(self.ridges[mu].repeat(layout.copies), np.zeros(count))
        response = moments.block(RESPONSE, np.arange(width))[0]
        coef = solutions.point(index).coef[1:].ravel()
        active = entries_of(folds.columns(solutions.working[0])[1:], layout.copies)[coef != 0]
        coef = coef[coef != 0]
        prss = response[0] - 2 * response[active] @ coef + moments.quadratic(active, coef)
        prss += ridge[active - 1] @ coef**2
        full_prss = PenalizedLeastSquares(moments, np.arange(1, width), ridge).prss
        variance = full_prss * rows / (rows - count) / layout.copies
        dispersion = max(variance, layout.family.distribution.dispersion(variance))
        critical = count + 2 * math.sqrt(2 * count)
        return bool((prss - full_prss) * folds.sizes[0] > critical * dispersion)
