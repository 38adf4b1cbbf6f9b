"""What the folds say when each is fitted again, where no closed form would be true enough."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..compiled.threads import map_threads
from ..design import Split
from ..families.interface import HeldOut
from ..options import Options
from ..problem.glm import Glm, Refit
from ..problem.paths import Paths
from ..problem.samples import RowSamples
from ..problem.source import Problem
from .held_out import Verdict, is_worse
from .search import Mus

STEP = 10**0.25  # on every mu
MOST_STEPS = {-1: 4, 1: 24}  # towards less smoothing, and towards more
STILL_FALLING = 1e-4


def review_by_refits(glm: Glm, features: Array, folds: list[Split]) -> Verdict:
    """Walk the mu of some features up or down together, for as long as the folds' error falls."""
    count, whole = len(glm.weights), glm.solve()

    def tested(fold: Split, steps: int, start: Refit) -> tuple[float, Refit]:
        test = np.bincount(fold.test, minlength=count)
        train = 1 - test if fold.train is None else np.bincount(fold.train, minlength=count)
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


def held_out_predictions(
    problem: Problem, mus: Mus, lam: float, likely: Array | None, options: Options
) -> HeldOut:
    """Each fold's linear predictor for its test rows. `likely` are the scalars expected in it."""
    rows, etas, ridges = [], [], problem.layout.ridge(mus)[None]
    for samples in problem.folds():
        assert isinstance(samples, RowSamples)
        paths = Paths(samples, ridges, options, "Cross-validating")
        (solved,) = paths.follow(np.array([lam]), likely=likely)
        for fold, test in enumerate(map(np.flatnonzero, samples.test)):
            etas.append(samples.fitted(fold, solved.working[fold], solved.coefs[fold, 0], test)[0])
            rows.append(test)
    folds = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return HeldOut(np.concatenate(rows), folds, np.concatenate(etas, axis=-1))
