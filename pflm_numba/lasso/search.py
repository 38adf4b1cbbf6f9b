"""K-fold cross-validation over lam, and over any grids of mu."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..design.options import Options
from ..smoothing.mu_grid import MU_REACH, MU_STEP, MuGrid
from ..training.folds import standard_error
from .fold_paths import MIN_LAMS_PAST, FoldPaths
from .fold_solver import Solutions
from .paths import RegularisationPath
from .problem import Problem

Mus = tuple[float, ...]  # one for each term

# A path bends only where a scalar or a group enters or leaves, so few need few values of lam.
MIN_LAM_COUNT, LAM_COUNT = 20, 50
MAX_LAM_RATIO = 1.5  # between neighbours. It is just over that of the shortest default grid.
LOWEST_LAM = 1e-7  # as a fraction of the largest; lower only for a grid that starts out longer
SHRUNK_AWAY = 100  # A ridge this many times the scalars' total variance leaves under 1% of any fit.
# A grid is extended only if the error still falls by this fraction in its last step.
STILL_FALLING = 1e-4
# With this fraction of the null deviance left, classes are separated, and the error falls for ever.
SEPARATED = 1e-2
MAX_SWEEPS = 3  # over the grids of mu. The search usually ends after two.


@dataclass(frozen=True, eq=False)
class Validation:
    """The cross-validated mean deviance at every mu and lam that was tried."""

    mus: Array  # (tried, term)
    lams: Array
    errors: Array  # (tried, lam)
    standard_errors: Array
    chosen: tuple[int, int]
    unconverged: int  # the number of fits that stopped above `tol`
    # The standard errors of each error's paired difference from the least. Older files lack them.
    difference_errors: Array | None = None

    @property
    def error(self) -> float:
        return float(self.errors[self.chosen])


def lam_grid(problem: Problem, grids: list[MuGrid], options: Options) -> Array:
    """The user's values, or a geometric grid down from where the first scalar enters."""
    count = len(problem.layout.penalized)
    if options.lam is not None or not count:
        return np.zeros(1) if options.lam is None else options.lam
    corners = {tuple(grid.values[end] for grid in grids) for end in (0, -1)}
    ridges = np.array([problem.layout.ridge(mus) for mus in sorted(corners)])
    path = RegularisationPath(problem.whole, ridges, options, "Finding the range of lam")
    # Near the end of a wide path the fit interpolates: slow to solve, and seldom the best.
    rows = max(problem.nobs, problem.weighting.observations(problem.nobs))
    fraction = 0.03 if 2 * count > rows else 1e-3
    top, end = (lam * (1 + 1e-6) or 1.0 for lam in path.lam_max())
    if (ratio := path.penalty.l1_ratio) < 1:
        # The ridge part has no unit in common with the lasso's, so the grid must span both.
        halving = path.penalty.halving_lam * problem.layout.family.loss.usual_curvature
        top = min(top / ratio if ratio else np.inf, SHRUNK_AWAY * count * halving)
        end = min(end, top, halving)
    needed = math.ceil(math.log(top / (fraction * end)) / math.log(MAX_LAM_RATIO))
    count -= sum(members.size - len(members) for members in problem.layout.penalized_groups)
    return np.geomspace(top, fraction * end, max(min(MIN_LAM_COUNT + count, LAM_COUNT), needed))


def _falling_edge(errors: Array) -> int | None:
    """0 or -1 if the errors are least at that end and still falling there."""
    for edge in (0, -1) if len(errors) > 1 else ():
        if errors[edge] < (1 - STILL_FALLING) * np.delete(errors, edge).min():
            return edge
    return None


def _extend_grids(grids: list[MuGrid], edge: int) -> bool:
    """Add values beyond the end `edge`, 0 or -1. Returns whether their limits left room for any."""
    if not all(grid.limits for grid in grids):
        return False
    factors = MU_STEP ** (np.arange(1, MU_REACH + 1) * (1 if edge == 0 else -1))
    more = np.outer(factors, [grid.values[edge] for grid in grids])
    low, high = np.transpose([grid.limits for grid in grids])
    more = more[(more >= low).all(axis=1) if edge else (more <= high).any(axis=1)]
    for grid, values in zip(grids, more.T, strict=True):
        grid.values = np.sort(np.append(grid.values, values))[::-1]
    return len(more) > 0


class Search:
    """A coordinate search over the grids of mu, with a whole path over lam at each point."""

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
        self.fold_errors: dict[Mus, Array] = {}  # each is (fold, lam)
        self.fold_weights = np.ones(1)  # which sum to 1
        self.unconverged = 0
        self.too_few = 0  # a number of values of lam that an earlier round found to be too few
        self.paths: FoldPaths | None = None  # the last, which further values of lam may continue
        self.entry_lams: dict[int, float] = {}  # the largest lam at which each scalar was active

    def entered_by(self, lam: float) -> Array:
        """The scalars that the folds expect in a fit at `lam` or above."""
        return np.array(sorted(j for j, top in self.entry_lams.items() if top >= lam), np.int64)

    def solutions_at(self, problem: Problem, mus: Mus, lam: float) -> Solutions | None:
        """All the folds' fits, if the last paths kept them as their best."""
        if not self.paths or not self.paths.best or problem.batched:
            return None
        ridge, best_lam, solutions = self.paths.best
        is_same = self.paths.folds.layout is problem.layout and best_lam == lam
        return solutions if is_same and np.array_equal(ridge, problem.layout.ridge(mus)) else None

    def run(self) -> Validation:
        best = self._best_mus(tuple(grid.start for grid in self.grids))
        # Every round lengthens the grid, which ends at the `lowest` lam.
        while len(more := self._lams_beyond_edge(best)):
            self.too_few, self.fold_errors, self.unconverged = len(self.lams), {}, 0
            self.lams = np.sort(np.append(self.lams, more))[::-1].copy()
            best = self._best_mus(best)
        tried, weights = sorted(self.fold_errors, reverse=True), self.fold_weights
        by_fold = np.array([self.fold_errors[mus] for mus in tried])
        errors, standard_errors = weights @ by_fold, standard_error(by_fold, weights)
        row, mus = tried.index(best), np.array(tried).reshape(len(tried), len(self.grids))
        column = int(errors[row].argmin())
        differences = standard_error(by_fold - by_fold[row, :, column, None], weights)
        if self.options.rule == "1se":
            # The sparsest model within one standard error, then the smoothest that is as sparse.
            within = errors <= errors[row, column] + standard_errors[row, column]
            column = int(within.any(axis=0).argmax())
            row = int(np.where(within[:, column], np.log(mus).sum(axis=1), -np.inf).argmax())
        return Validation(
            mus, self.lams, errors, standard_errors, (row, column), self.unconverged, differences
        )

    def _errors(self, mus: Mus) -> Array:
        return np.asarray(self.fold_weights @ self.fold_errors[mus])

    def _lams_beyond_edge(self, best: Mus) -> Array:
        """More values of lam, if the error at `best` is still falling at an end of the grid."""
        lams, errors = self.lams, self._errors(best)
        separated = self.separable and errors[-1] < SEPARATED * errors[0]
        edge = None if self.options.lam is not None or separated else _falling_edge(errors)
        if edge is None or lams[-1] <= self.lowest * lams[0]:
            return lams[:0]
        ratio = lams[0] / lams[1] if edge == 0 else lams[1] / lams[0]
        return np.asarray(lams[edge] * ratio ** np.arange(1, LAM_COUNT // 3))

    def _best_mus(self, best: Mus) -> Mus:
        """Search from `best` along each grid of the user's, and along all derived ones together."""
        grids = self.grids
        derived = [j for j, grid in enumerate(grids) if grid.limits]
        users = [[j] for j, grid in enumerate(grids) if len(grid.values) > 1 and not grid.limits]
        # This order does not depend on how the formula lists the terms.
        directions = sorted(users, key=lambda terms: grids[terms[0]].start)
        directions += [derived] if derived else []
        if not directions:
            self._validate([best])
        elif self.options.lam is None and not users and not self.too_few:
            # One path settles how far all go: a step of mu moves the best lam by less than this.
            self._validate([best])
            count = int(self._errors(best).argmin()) + 1 + 2 * MIN_LAMS_PAST
            self.lams, self.fold_errors[best] = self.lams[:count], self.fold_errors[best][:, :count]
        for _ in range(MAX_SWEEPS):
            before = best
            for terms in directions:
                best = self._best_along(terms, best)
            if best == before:
                break
        return best

    def _best_along(self, terms: list[int], start: Mus) -> Mus:
        """`start` with some terms moved to the best place on their grids, which are as long."""
        grids = [self.grids[j] for j in terms]
        while True:  # The grids grow only within their limits.
            points = np.tile(start, (len(grids[0].values), 1))
            points[:, terms] = np.transpose([grid.values for grid in grids])
            self._validate(line := list(map(tuple, points.tolist())))
            errors = np.array([self._errors(mus).min() for mus in line])
            if (edge := _falling_edge(errors)) is None or not _extend_grids(grids, edge):
                return line[errors.argmin()]

    def _validate(self, line: list[Mus]) -> None:
        """Compute the folds' errors for each of these values of mu that has none yet."""
        if not (new := [mus for mus in line if mus not in self.fold_errors]):
            return
        problem = self.problem_at(tuple(np.min(new, axis=0)))
        ridges = np.array([problem.layout.ridge(mus) for mus in new])
        # The first paths on a derived grid of lam settle how far all go. That needs every fold.
        may_stop = self.options.lam is None and not self.fold_errors and not problem.batched
        by_batch = []
        for folds in problem.folds():
            if not self.paths or not self.paths.is_start_of(folds, ridges, self.lams):
                self.paths = FoldPaths(folds, ridges, self.options)
            self.paths.extend(self.lams, self.too_few if may_stop else None, self.entry_lams)
            self.unconverged += self.paths.unconverged
            by_batch.append((self.paths.errors, folds.test_weights))
        errors, weights = map(np.concatenate, zip(*by_batch, strict=True))
        self.fold_weights, self.lams = weights / weights.sum(), self.lams[: errors.shape[2]]
        self.fold_errors.update(zip(new, errors.swapaxes(0, 1), strict=True))
