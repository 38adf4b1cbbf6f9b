"""K-fold search over mu and lam."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..design.options import Options
from ..smoothing.mu_grid import MU_REACH, MU_STEP, MuGrid
from ..training.folds import standard_error
from .fold_solver import FoldSolver, Solutions
from .paths import STRIDE, RegularisationPath
from .problem import Problem
from .stopping import LEAST_PAST, Stopping

Mus = tuple[float, ...]

# A path bends only where a scalar enters or leaves, so few scalars need few values of lam.
LEAST_LAMS, LAM_COUNT = 20, 50
WIDEST_STEP = 1.5  # just over that of the fewest values, for a run that must be longer
LOWEST_LAM = 1e-7  # as a share of the largest; lower only for a run that starts out longer
SHRUNK_AWAY = 100  # A ridge this many times the scalars' total variance leaves under 1% of any fit.
# An edge is widened only if the error still falls by this share in its last step.
STILL_FALLING = 1e-4
# With this share of the null deviance left, classes are separated, and the error falls for ever.
SEPARATED = 1e-2


@dataclass(frozen=True, eq=False)
class Validation:
    mus: Array  # (tried, term)
    lams: Array
    errors: Array  # (tried, lam)
    standard_errors: Array
    chosen: tuple[int, int]
    unconverged: int
    # Those of each error less the least, within each fold. Older files lack them.
    difference_errors: Array | None = None

    @property
    def error(self) -> float:
        return float(self.errors[self.chosen])


def lam_grid(problem: Problem, grids: list[MuGrid], options: Options) -> Array:
    """The user's values, or a geometric run down from where the first scalar enters."""
    count = len(problem.layout.penalized)
    if options.lam is not None or not count:
        return np.zeros(1) if options.lam is None else options.lam
    corners = {tuple(grid.values[end] for grid in grids) for end in (0, -1)}
    ridges = np.array([problem.layout.ridge(mus) for mus in sorted(corners)])
    paths = RegularisationPath(problem.whole, ridges, options, "Finding the range of lam")
    # Near the end of a wide path the fit interpolates: slow to solve, and seldom the best.
    rows = max(problem.nobs, problem.weighting.observations(problem.nobs))
    fraction = 0.03 if 2 * count > rows else 1e-3
    top, end = (each * (1 + 1e-6) or 1.0 for each in paths.lam_max())
    if (ratio := paths.penalty.l1_ratio) < 1:
        # The ridge part has no unit in common with the lasso's, so the run must span both.
        even = paths.penalty.even_lam * problem.layout.family.loss.usual_curvature
        top = min(top / ratio if ratio else np.inf, SHRUNK_AWAY * count * even)
        end = min(end, top, even)
    needed = math.ceil(math.log(top / (fraction * end)) / math.log(WIDEST_STEP))
    return np.geomspace(top, fraction * end, max(min(LEAST_LAMS + count, LAM_COUNT), needed))


def _falling_edge(errors: Array) -> int | None:
    """0 or -1 if the errors are least at that end and still falling there."""
    for edge in (0, -1) if len(errors) > 1 else ():
        if errors[edge] < (1 - STILL_FALLING) * np.delete(errors, edge).min():
            return edge
    return None


def _widen(grids: list[MuGrid], edge: int) -> bool:
    """Add values beyond the end `edge`, 0 or -1. Returns whether there was room for any."""
    if not all(grid.limits for grid in grids):
        return False
    factors = MU_STEP ** (np.arange(1, MU_REACH + 1) * (1 if edge == 0 else -1))
    more = np.outer(factors, [grid.values[edge] for grid in grids])
    low, high = np.transpose([grid.limits for grid in grids])
    more = more[(more >= low).all(axis=1) if edge else (more <= high).any(axis=1)]
    for grid, values in zip(grids, more.T, strict=True):
        grid.values = np.sort(np.append(grid.values, values))[::-1]
    return len(more) > 0


class _Walk:
    """Some folds' paths at some values of mu, as far as they have been followed."""

    def __init__(self, folds: FoldSolver, ridges: Array, options: Options) -> None:
        self.paths = RegularisationPath(folds, ridges, options, "Cross-validating")
        self.stopping = Stopping(folds, ridges)
        self.errors = np.zeros((len(folds), len(ridges), 0))
        self.lams = np.zeros(0)
        self.unconverged = 0
        self.best: tuple[Array, float, Solutions] | None = None  # its ridge, lam and solutions

    def keep_best(self, found: Solutions) -> None:
        """After `errors` has gained those of the solutions that were `found`."""
        means = np.tensordot(self.stopping.shares, self.errors, 1)
        mu, lam = np.unravel_index(means.argmin(), means.shape)
        if (at := lam - len(self.lams) + found.coefs.shape[2]) >= 0:
            own = (
                each[:, mu : mu + 1, at : at + 1].copy() for each in (found.coefs, found.effects)
            )
            self.best = self.paths.ridges[mu], self.lams[lam], Solutions(found.working, *own)

    def leads_to(self, folds: FoldSolver, ridges: Array, lams: Array) -> bool:
        same = self.paths.samples is folds and np.array_equal(self.paths.ridges, ridges)
        return same and np.array_equal(self.lams, lams[: len(self.lams)])


class Search:
    """Follows one grid at a time with the others held, so the cost is a sum of grids."""

    def __init__(
        self,
        problem_at: Callable[[Mus], Problem],
        grids: list[MuGrid],
        lams: Array,
        options: Options,
        *,
        separable: bool,
    ) -> None:
        self.problem_at, self.grids, self.lams, self.options = problem_at, grids, lams, options
        self.separable = separable
        self.lowest = min(LOWEST_LAM, LOWEST_LAM**0.5 * lams[-1] / (lams[0] or 1))
        self.fold_errors: dict[Mus, Array] = {}
        self.shares = np.ones(1)
        self.unconverged = 0
        self.followed = 0  # how many values of lam an earlier round found to be too few
        self.walk: _Walk | None = None  # the last, which further values of lam may continue
        # The largest lam at which each scalar that has entered the folds' paths was in them.
        self.entries: dict[int, float] = {}

    def entered_by(self, lam: float) -> Array:
        """The scalars that the folds expect in a fit at `lam` or above."""
        return np.array(sorted(j for j, entry in self.entries.items() if entry >= lam), np.int64)

    def solutions_at(self, problem: Problem, mus: Mus, lam: float) -> Solutions | None:
        """All the folds' fits, if they are those that the last walk found best."""
        if not self.walk or not self.walk.best or problem.batched:
            return None
        ridge, found_lam, found = self.walk.best
        same = self.walk.paths.samples.layout is problem.layout and found_lam == lam
        return found if same and np.array_equal(ridge, problem.layout.ridge(mus)) else None

    def run(self) -> Validation:
        best = self._descend(tuple(grid.start for grid in self.grids))
        # Every round lengthens the grid, which ends at the `lowest` lam.
        while len(more := self._lams_beyond_edge(best)):
            self.followed = len(self.lams)
            self.lams = np.sort(np.append(self.lams, more))[::-1].copy()
            self.fold_errors, self.unconverged = {}, 0
            best = self._descend(best)
        mus = sorted(self.fold_errors, reverse=True)
        by_fold = np.array([self.fold_errors[tried] for tried in mus])
        errors = self.shares @ by_fold
        standard_errors = standard_error(by_fold, self.shares)
        row, table = mus.index(best), np.array(mus).reshape(len(mus), len(self.grids))
        column = int(errors[row].argmin())
        differences = standard_error(by_fold - by_fold[row, :, column, None], self.shares)
        if self.options.rule == "1se":
            # The sparsest model within reach, then the smoothest that is as sparse.
            within = errors <= errors[row, column] + standard_errors[row, column]
            column = int(within.any(axis=0).argmax())
            row = int(np.where(within[:, column], np.log(table).sum(axis=1), -np.inf).argmax())
        return Validation(
            table, self.lams, errors, standard_errors, (row, column), self.unconverged, differences
        )

    def _lams_beyond_edge(self, best: Mus) -> Array:
        """More values of lam, if the error at `best` is still falling at an end of the grid."""
        lams, errors = self.lams, self.shares @ self.fold_errors[best]
        separated = self.separable and errors[-1] < SEPARATED * errors[0]
        edge = None if self.options.lam is not None or separated else _falling_edge(errors)
        if edge is None or lams[-1] <= self.lowest * lams[0]:
            return lams[:0]
        ratio = lams[0] / lams[1] if edge == 0 else lams[1] / lams[0]
        return np.asarray(lams[edge] * ratio ** np.arange(1, LAM_COUNT // 3))

    def _descend(self, best: Mus) -> Mus:
        """The best mu for all terms, found from `best` along one grid at a time."""
        derived = [j for j, grid in enumerate(self.grids) if grid.limits]
        given = [
            [j] for j, grid in enumerate(self.grids) if len(grid.values) > 1 and not grid.limits
        ]
        # An order that does not depend on how the formula lists the terms.
        free = [
            *sorted(given, key=lambda each: self.grids[each[0]].start),
            *filter(None, [derived]),
        ]
        if not free:
            self._validate([best])
        elif self.options.lam is None and not given and not self.fold_errors and not self.followed:
            # One path settles how far all go: a step of mu moves the best lam by less than this.
            self._validate([best])
            count = int((self.shares @ self.fold_errors[best]).argmin()) + 1 + 2 * LEAST_PAST
            self.lams, self.fold_errors[best] = self.lams[:count], self.fold_errors[best][:, :count]
        for _ in range(3):
            before = best
            for terms in free:
                best = self._best_along(terms, best)
            if best == before:
                break
        return best

    def _best_along(self, terms: list[int], held: Mus) -> Mus:
        """`held` with some terms moved to the best place on their grids, which are equally long."""
        grids = [self.grids[j] for j in terms]
        while True:  # The grids widen only within their limits.
            table = np.tile(held, (len(grids[0].values), 1))
            table[:, terms] = np.transpose([grid.values for grid in grids])
            self._validate(line := list(map(tuple, table.tolist())))
            errors = np.array([(self.shares @ self.fold_errors[mus]).min() for mus in line])
            edge = _falling_edge(errors)
            if edge is None or not _widen(grids, edge):
                return line[errors.argmin()]

    def _validate(self, line: list[Mus]) -> None:
        """Work out the folds' errors for each of these values of mu that has none yet."""
        new = [mus for mus in line if mus not in self.fold_errors]
        if not new:
            return
        problem = self.problem_at(tuple(np.min(new, axis=0)))
        ridges = np.array([problem.layout.ridge(mus) for mus in new])
        # The first line of a derived grid settles how far all go. It must see every fold at once.
        may_stop = self.options.lam is None and not self.fold_errors and not problem.batched
        by_batch = [
            (self._errors(folds, ridges, may_stop), folds.test_weights) for folds in problem.folds()
        ]
        errors, weights = map(np.concatenate, zip(*by_batch, strict=True))
        self.shares, self.lams = weights / weights.sum(), self.lams[: errors.shape[2]]
        self.fold_errors.update(zip(new, errors.swapaxes(0, 1), strict=True))

    def _errors(self, folds: FoldSolver, ridges: Array, may_stop: bool) -> Array:
        """The held-out errors, as (fold, mu, lam), down to where they stop."""
        if not self.walk or not self.walk.leads_to(folds, ridges, self.lams):
            self.walk = _Walk(folds, ridges, self.options)
        walk, paths = self.walk, self.walk.paths
        for found, gaps, first, _ in paths.follow(
            self.lams, done=len(walk.lams), may_stop=may_stop
        ):
            walk.unconverged += int((gaps > 2 * paths.tolerances[:, None, None]).sum())
            if folds.screened:
                self._note_entries(paths, first, self.lams[len(walk.lams) :])
            walk.errors = np.concatenate([walk.errors, folds.test_errors(found)], 2)
            walk.lams = self.lams[: walk.errors.shape[2]]
            walk.stopping.note(found)
            walk.keep_best(found)
            is_open = may_stop and self.followed < len(walk.lams) < len(self.lams)
            if is_open and walk.stopping.is_due(walk.errors, found):
                break
            paths.stride = walk.stopping.stride(walk.errors) if is_open else STRIDE
        self.unconverged += walk.unconverged
        return walk.errors

    def _note_entries(self, paths: RegularisationPath, found: Solutions, lams: Array) -> None:
        # Few of those that enter just one fold's fit enter that of all rows. Least squares admits
        # them later for less than their cross-products would cost.
        least = min(2, len(paths.samples)) if paths.samples.layout.family.loss.quadratic else 1
        is_in = np.swapaxes(paths.norms(found).any(axis=1), 0, 1)  # (lam, fold, slot)
        for flags, lam in zip(is_in, lams.tolist(), strict=False):
            scalars, folds = np.unique(found.working[flags], return_counts=True)
            for j in scalars[folds >= least].tolist():
                self.entries[j] = max(lam, self.entries.get(j, lam))
