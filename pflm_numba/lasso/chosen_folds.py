"""The folds' fits at the chosen penalties, and their out-of-fold predictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import managed_threads
from ..design.options import Options
from ..engine.columns import Block
from ..engine.memory_rows import MemoryRows
from ..engine.splits import Split
from ..families.distribution import HeldOut
from ..training.observed import TrainingData
from .fold_solver import Solutions
from .paths import RegularisationPath
from .problem import make_problem
from .search import Mus


@dataclass(frozen=True, eq=False)
class ChosenFolds:
    """The folds are refitted only on demand, and only if the search has not kept their fits."""

    data: TrainingData
    splits: list[Split]
    mus: Mus
    lam: float
    likely: Array  # the scalars that are expected in their fits
    options: Options
    known: Solutions | None  # their fits, if the search has kept them

    def _solved(self, rows: MemoryRows) -> Iterator[Solutions]:
        data, layout = self.data, self.data.layout
        rows, ridges = rows.with_folds(self.splits), layout.ridge(self.mus)[None]
        for folds in make_problem(layout, data.ranef, rows, data.nobs, data.weighting).folds():
            path = RegularisationPath(folds, ridges, self.options, "Cross-validating")
            yield next(path.follow(np.array([self.lam]), likely=self.likely)).solutions

    @cached_property
    @managed_threads()
    def held_out(self) -> HeldOut:
        """Each fold's linear predictor for its test rows."""
        rows, family, etas, means = self.data.in_memory, self.data.layout.family, [], []
        assert rows
        first_scalar, splits = 1 + self.data.layout.rank, iter(self.splits)
        for working, coefs, effects in [self.known] if self.known else self._solved(rows):
            for fold, slots in enumerate(working):
                fold_rows, split = (
                    rows.restricted([Block(np.r_[:first_scalar, first_scalar + slots])]),
                    next(splits),
                )
                point, test = (coefs[fold, 0, 0], effects[fold, 0, 0]), fold_rows.at(split.test)
                etas.append(test.linear(*point) + test.offset)
                fitted = family.distribution
                if fitted.learns_mean:
                    weights = split.counts(len(fold_rows.y))[0] * fold_rows.weights
                    fitted = fitted.with_results(
                        fold_rows.y, fold_rows.linear(*point) + fold_rows.offset, weights, None
                    )
                means.append(fitted.mean(family.loss.by_class(etas[-1])))
        tests = [split.test for split in self.splits]
        folds = np.repeat(np.arange(len(tests)), list(map(len, tests)))
        return HeldOut(np.concatenate(tests), folds, np.hstack(etas), np.hstack(means))
