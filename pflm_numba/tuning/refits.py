"""What the folds say when each is fitted again, where no closed form would be true enough."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..compiled.threads import managed_threads, map_threads
from ..design import Split
from ..families.interface import HeldOut
from ..options import Options
from ..problem.glm import Glm, Refit
from ..problem.observed import Observed
from ..problem.paths import Paths
from ..problem.posing import posed
from ..problem.samples import RowSamples
from .held_out import Verdict, is_worse
from .search import Mus

STEP = 10**0.25  # on every mu
MOST_STEPS = {-1: 4, 1: 24}  # towards less smoothing, and towards more
STILL_FALLING = 1e-4


def review_by_refits(glm: Glm, features: Array, folds: list[Split]) -> Verdict:
    """Walk the mu of some features up or down together, for as long as the folds' error falls."""
    count, whole = len(glm.weights), glm.solve()

    def tested(fold: Split, steps: int, start: Refit) -> tuple[float, Refit]:
        train, test = fold.counts(count)
        train, test, ridge = train * glm.weights, test * glm.weights, glm.ridge.copy()
        ridge[features] *= STEP ** (2 * steps)
        # Rough fits serve: it is as if the rows were a thousandth as many.
        own = replace(glm, weights=train / train.sum(), ridge=ridge, mass=glm.mass / 1000)
        fit = own.solve(start=start)
        return float(glm.family.held_out_deviance(glm.y, fit.eta, train, test)), fit

    def at(steps: int, starts: list[Refit]) -> tuple[Array, list[Refit]]:
        found = map_threads(lambda k: tested(folds[k], steps, starts[k]), range(len(folds)))
        return np.array([error for error, _ in found]), [fit for _, fit in found]

    likeliest, starts = at(0, [whole] * len(folds))
    best, factor = likeliest, 1.0
    for sign, most in MOST_STEPS.items():
        fits = starts
        for steps in range(sign, sign * (most + 1), sign):
            errors, fits = at(steps, fits)
            if errors.sum() >= best.sum() - STILL_FALLING * abs(best.sum()):
                break
            best, factor = errors, STEP**steps
    return Verdict(float(factor)) if is_worse(likeliest, best) else Verdict()


@dataclass(frozen=True, eq=False)
class ChosenFolds:
    """The folds at the penalties that were chosen. They are fitted again only when asked."""

    data: Observed
    splits: list[Split]
    mus: Mus
    lam: float
    likely: Array  # the scalars that are expected in their fits
    options: Options

    @cached_property
    @managed_threads()
    def held_out(self) -> HeldOut:
        """Each fold's linear predictor for its test rows."""
        layout, rows, etas = self.data.layout, self.data.rows, list[Array]()
        assert rows
        for samples in posed(layout, rows, self.splits, self.data.weighting).folds():
            paths = Paths(samples, layout.ridge(self.mus)[None], self.options, "Cross-validating")
            (solved,) = paths.follow(np.array([self.lam]), likely=self.likely)
            for fold, coefs in enumerate(solved.coefs[:, 0]):
                test = self.splits[len(etas)].test
                if isinstance(samples, RowSamples):
                    eta = samples.fitted(fold, solved.working[fold], coefs, test)[0]
                else:
                    eta = coefs[0, 0] + coefs[0, 1:] @ rows.table[1:, test]
                # Least squares has taken these from its response.
                taken = (layout.shift[0] + rows.offset[test]) * layout.family.least_squares
                etas.append(eta + taken)
        tests = [split.test for split in self.splits]
        folds = np.repeat(np.arange(len(tests)), list(map(len, tests)))
        return HeldOut(np.concatenate(tests), folds, np.concatenate(etas, axis=-1))
