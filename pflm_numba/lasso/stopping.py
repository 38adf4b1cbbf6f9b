"""When a derived path of lam has gone far enough."""

import math

import numpy as np

from ..common.arrays import Array
from ..engine.moments import RESPONSE, entries_of
from ..training.folds import standard_error
from .fold_solver import FoldSolver, Solutions
from .paths import STRIDE

# The path goes on for at least this many values past the least error,
LEAST_PAST = 4
# and until this many more scalars have entered. A stretch that admits few is cheap, and is where
# correlated scalars make the error stall or rise before it falls again.
LEAST_ENTERED = 20
# The test for a hidden signal needs spare rows, and costs the square of the columns. With
# about as many columns as rows it cannot be made, and the path is followed to its end. With far
# more, noise would fill the path before such a signal could enter.
MOST_COLUMNS, TESTABLE, FAR_MORE = 4000, 0.8, 2.0


class Stopping:
    """Watches the folds' paths, one stretch at a time."""

    def __init__(self, folds: FoldSolver, ridges: Array) -> None:
        self.folds, self.ridges = folds, ridges
        self.shares = folds.test_weights / folds.test_weights.sum()
        self.sizes = np.zeros(0)  # the mean number of scalars at each lam
        self.awaited = 0  # a signal was seen here, so the least error must come later

    def note(self, stretch: Solutions) -> None:
        layout = self.folds.layout
        entered = np.count_nonzero(layout.sizes(stretch.coefs[..., 1 + layout.rank :]), axis=-1)
        self.sizes = np.append(self.sizes, entered.mean(axis=(0, 1)))

    def is_due(self, errors: Array, stretch: Solutions) -> bool:
        """Whether to stop after `stretch`. `errors` is (fold, mu, lam), for all so far."""
        best_mus = np.tensordot(self.shares, errors, axes=1).argmin(axis=0)
        by_fold, count = errors[:, best_mus, np.arange(len(best_mus))], len(best_mus)
        best = int((self.shares @ by_fold).argmin())
        if best < self.awaited or not self._has_risen(by_fold, best):
            return False
        mu = best_mus[-1]
        if _may_hide_signal(self.folds, stretch, (0, mu, -1), self.ridges[mu]):
            self.awaited = count
            return False
        return True

    def stride(self, errors: Array) -> int:
        """How many more values to solve. The last are the costliest, so no more than needed."""
        best = int(np.tensordot(self.shares, errors, axes=1).min(axis=0).argmin())
        needed = best + LEAST_PAST + 1 - errors.shape[2]
        return needed if 0 < needed < LEAST_PAST and best >= self.awaited else STRIDE

    def _has_risen(self, by_fold: Array, best: int) -> bool:
        """Whether the error is a standard error above its minimum, and is still rising."""
        errors, entered = self.shares @ by_fold, self.sizes[-1] - self.sizes[best]
        if best + LEAST_PAST >= len(errors) or entered < LEAST_ENTERED:
            return False
        # Folds differ far more than one fold's errors do, so the rise is taken within each.
        rises = by_fold[:, [-1]] - by_fold[:, [best]]
        clear = errors[-1] - errors[best] > standard_error(rises, self.shares)[0]
        return bool(clear and errors[-1] == errors[best:].max())


def _may_hide_signal(
    folds: FoldSolver, found: Solutions, place: tuple[int, ...], ridge: Array
) -> bool:
    """Whether all columns together explain more of the first fold's residual than chance would.

    The difference of two nearly equal scalars enters a path only after much noise has, so the
    error rises before it falls. This score test sees it coming.
    """
    layout = folds.layout.stacked()
    count, ridge = len(layout.penalized), ridge.repeat(layout.copies)
    width, rows = len(layout.shift), float(folds.sizes[0]) * layout.copies
    if width > min(MOST_COLUMNS, FAR_MORE * rows):
        return False
    if count + layout.free > TESTABLE * rows:
        return True
    moments, entries = folds.moments_at(found, place), np.arange(1, width)
    ridge = np.append(ridge, np.zeros(count))
    response = moments.block(RESPONSE, np.arange(width))[0]
    slopes = found.point(place).coef[1:].ravel()
    used = entries_of(folds.columns(found.working[0])[1:], layout.copies)[slopes != 0]
    slopes = slopes[slopes != 0]
    present = (
        response[0]
        - 2 * response[used] @ slopes
        + moments.quadratic(used, slopes)
        + ridge[used - 1] @ slopes**2
    )
    least = max(
        response[0] - np.square(moments.cholesky(entries, ridge).forward(response[1:])).sum(), 0.0
    )
    noise = least * rows / (rows - count) / layout.copies
    chance = (count + 2 * math.sqrt(2 * count)) * max(
        noise, layout.family.distribution.dispersion(noise)
    )
    return bool(present - least > chance / folds.sizes[0])
