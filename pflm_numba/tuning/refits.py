"""What the folds say when each is fitted again, where no closed form would be true enough."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import managed_threads
from ..design.options import Options
from ..engine.columns import Block
from ..engine.newton import ridge_minimum
from ..engine.prior import Prior
from ..engine.rows import Point, Query, Rows
from ..engine.splits import Split
from ..engine.table_rows import TableRows
from ..families.distribution import HeldOut
from ..problem.observed import Observed
from ..problem.paths import Paths
from ..problem.posing import posed
from ..problem.samples import Solutions
from .held_out import Verdict, is_worse
from .search import Mus

STEP = 10**0.25  # on every mu
MOST_STEPS = {-1: 4, 1: 24}  # towards less smoothing, and towards more
STILL_FALLING = 1e-4
# Rough fits serve: a last step may gain this much of the total deviance.
ROUGHLY = 0.01


def review_by_refits(rows: Rows, prior: Prior, varied: Array, size: float) -> Verdict:
    """Walk the mu of the flagged columns up or down together, as long as the folds' error falls."""
    (whole,) = rows.run([ridge_minimum(prior, Query(rows.null().point), ROUGHLY / size)])
    shares = np.array(list(map(rows.test_weight, range(rows.fold_count))))

    def at(steps: int, starts: list[Point]) -> tuple[Array, list[Point]]:
        own = prior._replace(ridge=prior.ridge * STEP ** (2 * steps * varied))
        found = rows.run(
            [ridge_minimum(own, Query(start, k), ROUGHLY / size) for k, start in enumerate(starts)]
        )
        return shares * [each.last.held_out for each in found], [each.point for each in found]

    likeliest, starts = at(0, [whole.point] * rows.fold_count)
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
    """The folds at the penalties that were chosen. They are fitted again only if they must be."""

    data: Observed
    splits: list[Split]
    mus: Mus
    lam: float
    likely: Array  # the scalars that are expected in their fits
    options: Options
    known: Solutions | None  # their fits, if the search has kept them

    def _solved(self, rows: TableRows) -> Iterator[Solutions]:
        data, layout = self.data, self.data.layout
        for samples in posed(
            layout, data.levels, rows.with_folds(self.splits), data.nobs, data.weighting
        ).folds():
            paths = Paths(samples, layout.ridge(self.mus)[None], self.options, "Cross-validating")
            yield from (
                each.found for each in paths.follow(np.array([self.lam]), likely=self.likely)
            )

    @cached_property
    @managed_threads()
    def held_out(self) -> HeldOut:
        """Each fold's linear predictor for its test rows."""
        rows, head, etas = self.data.in_memory, 1 + self.data.layout.rank, list[Array]()
        assert rows
        for working, coefs, effects in [self.known] if self.known else self._solved(rows):
            for fold, slots in enumerate(working):
                test = rows.restricted([Block(np.r_[:head, head + slots])]).at(
                    self.splits[len(etas)].test
                )
                etas.append(test.linear(coefs[fold, 0, 0], effects[fold, 0, 0]) + test.offset)
        tests = [split.test for split in self.splits]
        folds = np.repeat(np.arange(len(tests)), list(map(len, tests)))
        return HeldOut(np.concatenate(tests), folds, np.concatenate(etas, axis=-1))
