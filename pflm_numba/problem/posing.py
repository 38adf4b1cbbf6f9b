"""A problem, and the choice among the forms that the solvers take it in."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from ..arrays import check_allocation
from ..design import Split
from .absorbed_samples import AbsorbedDevianceSamples, AbsorbedSamples
from .coupled_samples import CoupledSamples
from .layout import Layout
from .moments import fold_sums
from .observed import Observed, Rows
from .samples import SMALLER, DevianceSamples, RowSamples, Samples, SummedSamples
from .survey import Sums
from .weighting import Weighting

# Up to this many scalars, and more if rows are plenty, all cross-products are cheap to form.
FEW_SCALARS = 128
MOST_SUMMED_SCALARS = 1000
# Folds beyond the first few are built, solved and dropped in batches of about this many numbers.
LEAST_BATCH, BATCH_CELLS = 10, 2**18


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    nobs: int
    whole: Samples
    folds: Callable[[], Iterable[Samples]]  # in batches
    rows: Rows | None
    weighting: Weighting
    batched: bool = False  # whether there is more than one batch

    @classmethod
    def of_sums(
        cls, layout: Layout, sums: Sums, nobs: int, rows: Rows | None, weighting: Weighting
    ) -> "Problem":
        whole = SummedSamples(layout, sums.train[:1], sums.train[:1], nobs)
        folds = [SummedSamples(layout, sums.train[1:], sums.test, nobs)] if len(sums.test) else []
        return cls(layout, nobs, whole, lambda: folds, rows, weighting)

    @property
    def observed(self) -> Observed:
        whole = self.whole
        return Observed(
            self.layout, self.nobs, whole.moments[0], self.rows, self.weighting, whole.elsewhere
        )


def check_sums(layout: Layout, folds: int) -> None:
    width = len(layout.shift)
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


def posed(layout: Layout, rows: Rows, folds: list[Split], weighting: Weighting) -> Problem:
    """The problem of rows in memory, in the form that is quickest to solve."""
    nobs = len(rows.weights)
    summable = max(FEW_SCALARS, layout.rank, min(nobs // 2, MOST_SUMMED_SCALARS))
    summed = layout.family.least_squares and len(layout.penalized) <= summable and not rows.levels
    width = len(layout.shift) if summed else min(len(layout.shift), layout.rank + nobs)
    # A fold holds its cross-products, about a hundred solutions, and a weight for each row.
    size = max(LEAST_BATCH, BATCH_CELLS // (width * (width + 100) + nobs))
    batches = [folds[start : start + size] for start in range(0, len(folds), size)]
    if summed and len(batches) == 1:
        return Problem.of_sums(layout, _sums(layout, rows, folds), nobs, rows, weighting)
    build = partial(_summed if summed else _from_rows, layout, rows)
    whole, kept = build([Split(None, np.arange(0))]), [build(batch) for batch in batches[:1]]

    def in_batches() -> Iterable[Samples]:
        return chain(kept, map(build, batches[1:]))

    return Problem(layout, nobs, whole, in_batches, rows, weighting, len(batches) > 1)


def _sums(layout: Layout, rows: Rows, folds: list[Split]) -> Sums:
    check_sums(layout, len(folds))
    return Sums(*fold_sums(rows.table, rows.weights, folds))


def _summed(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    train, test = _sums(layout, rows, folds)
    return SummedSamples(layout, train[1:], test, len(rows.weights))


def _from_rows(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    count = len(rows.weights)
    check_allocation((2 * len(folds), count), "The folds' weights", "Use fewer folds.")
    train, test = np.stack([fold.counts(count) for fold in folds], axis=1) * rows.weights
    if rows.levels:
        absorbing = AbsorbedSamples if layout.family.least_squares else AbsorbedDevianceSamples
        return absorbing(layout, rows, train, test)
    if layout.family.least_squares:
        return RowSamples(layout, rows.table, train, test)
    kind = CoupledSamples if layout.family.coupled else DevianceSamples
    return kind(layout, rows.table, train, test, y=rows.y, offset=rows.offset)
