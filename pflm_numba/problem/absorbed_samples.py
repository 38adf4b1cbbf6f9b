"""Training rows with a factor absorbed, so that the solvers see only the other columns."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..compiled.path import Job
from ..compiled.threads import map_threads
from .absorbed_newton import AbsorbedGlm, best_effects
from .layout import Layout
from .levels import Levels
from .observed import Rows
from .samples import DevianceSamples, RowSamples


class AbsorbedSamples(RowSamples):
    """Least squares. The null loss and the scalars' deviations stay those of the plain rows."""

    def __init__(self, layout: Layout, rows: Rows, train: Array, test: Array) -> None:
        super().__init__(layout, rows.table, train, test)
        assert rows.levels
        self.levels = rows.levels
        self.moments = self.rows = [plain.absorbing(rows.levels) for plain in self.rows]

    def _effects(self, fold: int, linear: Array) -> Array:
        return self.levels.under(self.train[fold]).effects(self.y - linear)

    def level_effects(self, fold: int, working: Array, coef: Array) -> Array:
        return self._effects(fold, self.linear(working, coef[None])[0])

    def fitted(self, fold: int, working: Array, coefs: Array, rows: Array | None = None) -> Array:
        if _are_new(self.levels, self.train[fold], rows):
            return self.linear(working, coefs, rows)
        linear = self.linear(working, coefs)
        linear += self.levels.spread(self._effects(fold, linear))
        return linear if rows is None else linear[:, rows]

    def all_moments(self, fold: int, working: Array, coef: Array) -> Array:
        everything = np.arange(len(self.table))
        return self.rows[fold].block(everything, everything)


class AbsorbedDevianceSamples(DevianceSamples):
    """A family's own loss."""

    bounds_gap = False

    def __init__(self, layout: Layout, rows: Rows, train: Array, test: Array) -> None:
        super().__init__(layout, rows.table, train, test, y=rows.y, offset=rows.offset)
        assert rows.levels
        self.levels = rows.levels
        self.folds = [
            Rows(self.table, self.y, w, self.offset, None, rows.levels) for w in self.train
        ]

    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None:
        def follow(task: tuple[int, ...]) -> None:
            fold, mu = task
            glm = AbsorbedGlm(self.layout, self.folds[fold], self.columns(working[fold]))
            glm.follow(job, fold, mu)
            tick()

        map_threads(follow, list(np.ndindex(job.gaps.shape[:2])))

    def level_effects(self, fold: int, working: Array, coef: Array) -> Array:
        linear = self.linear(working, coef[None])[0]
        return best_effects(
            self.layout.family, self.folds[fold], linear, np.zeros(self.levels.shape)
        )

    def fitted(self, fold: int, working: Array, coefs: Array, rows: Array | None = None) -> Array:
        if _are_new(self.levels, self.train[fold], rows):
            return self.linear(working, coefs, rows)
        linear, effects = self.linear(working, coefs), np.zeros(self.levels.shape)
        for eta in linear:
            effects = best_effects(self.layout.family, self.folds[fold], eta, effects)
            eta += self.levels.spread(effects)
        return linear if rows is None else linear[:, rows]

    def all_moments(self, fold: int, working: Array, coef: Array) -> Array:
        everything, eta = np.arange(len(self.table)), self.fitted(fold, working, coef[None])[0]
        return self.folds[fold].linearised(self.layout, eta).block(everything, everything)


def _are_new(levels: Levels, train: Array, rows: Array | None) -> bool:
    """Whether no training row has the level of any of these rows, whose effects are then zero."""
    return rows is not None and not np.bincount(levels.codes, train)[levels.codes[rows]].any()
