"""The pilot's view of a loss whose rows are elsewhere: each Newton step is one pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model import Model
from .moments import Moments
from .passes import Pass, hessian_of, linearised_at, working_moments
from .survey import MOST_BEND, NO_STEP, REACH, Block, Fits, SummedSurvey, Sums, Survey

MOST_HALVINGS = 10


class Point(NamedTuple):
    coef: Array | None  # None near the data
    deviance: float
    pull: Array
    parts: Array  # the linearised loss's `cross_sums`, for each fold's own rows


@dataclass(frozen=True, eq=False)
class PassSurvey(Survey):
    ask: Pass
    first: Array  # the parts near the data
    note: Callable[[Model], None]  # is told of each fit, which later passes may start from

    def start(self) -> list[Point]:
        return [Point(None, np.nan, np.zeros(0), self.first)]

    def moments(self, points: list[Point]) -> Moments:
        sums = points[0].parts.sum(axis=0)
        return working_moments(self.data.layout, sums, self.data.moments.deviations)

    def sums(self, blocks: list[Block], points: list[Point], *, by_fold: bool) -> Sums:
        by_fold |= len(points) > 1
        found = [SummedSurvey(self.data, p.parts).sums(blocks, [], by_fold=by_fold) for p in points]
        if len(found) == 1:
            return found[0]
        tests = [sums.test[k] for k, sums in enumerate(found[1:])]
        return Sums(np.array([sums.train[k] for k, sums in enumerate(found)]), np.array(tests))

    def moved(self, points: list[Point], fits: Fits) -> list[Point] | None:
        layout, here = self.data.layout, points[0]
        goals = np.zeros((len(fits.coefs), len(layout.shift)))
        goals[:, 0], goals[:, fits.columns] = fits.intercepts, fits.coefs
        if here.coef is None:
            return self._at(goals)
        starts, sums = np.array([point.coef for point in points]), here.parts.sum(axis=0)
        steps = goals - starts
        bends = np.vecdot(steps @ hessian_of(layout, sums), steps)
        if len(goals) == len(points) and (bends <= NO_STEP**2 * sums[0, 0]).all():
            return None
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            moved = self._at(starts + length * steps)
            excess = moved[0].deviance - here.deviance + 2 * length * steps[0] @ here.pull
            if excess <= MOST_BEND * length * bends[0] + 1e-9 * here.deviance:
                break
        return moved

    def _at(self, coefs: Array) -> list[Point]:
        answers = linearised_at(self.ask, coefs, REACH if len(coefs) > 1 else np.inf)
        self.note(self.data.layout.model(coefs[0]))
        return list(map(Point, coefs, answers.deviances[:, 0], answers.pulls, answers.sums))
