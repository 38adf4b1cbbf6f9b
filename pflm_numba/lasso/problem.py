"""A problem, and the choice among the three forms that its folds can take."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from ..common.arrays import Array, check_allocation
from ..engine.memory_rows import MemoryRows
from ..engine.pass_rows import PassRows
from ..engine.prior import RandomEffects
from ..engine.products import FoldSums
from ..engine.rows import ALL, Rows
from ..engine.splits import Split
from ..training.layout import Layout
from ..training.observed import TrainingData
from ..training.sources import Source
from ..training.weighting import Weighting
from .fold_solver import SMALLER, FoldSolver
from .gram_folds import GramFolds
from .memory_folds import MemoryFolds, has_sparse_scalars
from .pass_folds import PassFolds
from .row_span import RowSpanFolds, Spans, is_wide
from .warm_start import WarmStart

# Up to this many scalars, and more if rows are plenty, all cross-products are cheap to form.
FEW_SCALARS = 128
MOST_SUMMED_SCALARS = 2048  # Five folds' sums then take under a gigabyte.
# Folds beyond the first few are built, solved and dropped in batches of about this many numbers.
LEAST_BATCH, BATCH_CELLS = 10, 2**18
# The sums of a random effect have a number for each level and column. More are not held.
MOST_LEVEL_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    nobs: int
    whole: FoldSolver
    folds: Callable[[], Iterable[FoldSolver]]  # in batches
    rows: Rows | None
    weighting: Weighting
    batched: bool = False  # whether there is more than one batch

    @property
    def observed(self) -> TrainingData:
        whole = self.whole
        given = self.layout, self.nobs, whole.spreads[0], self.rows, whole.ranef, self.weighting
        return TrainingData(*given, next(iter(whole.moments), None), whole.certified)


def check_sums(layout: Layout, folds: int) -> None:
    width = len(layout.shift) * layout.family.loss.n_eta
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


def problem_of(source: Source, layout: Layout, *, with_folds: bool) -> Problem:
    rows = source.rows(layout, sys.maxsize if with_folds else 0)
    return posed(layout, source.ranef, rows, source.nobs, source.weighting, source.near)


def posed(
    layout: Layout,
    ranef: RandomEffects,
    rows: Rows,
    nobs: int,
    weighting: Weighting,
    near: Array | None = None,
) -> Problem:
    """The problem in the form that is quickest to solve. `near` is as for a `WarmStart`."""

    def of_sums(sums: FoldSums, kept: Rows | None) -> Problem:
        whole = GramFolds(layout, ranef, sums.train[:1], sums.train[:1], nobs)
        folds = [GramFolds(layout, ranef, sums.train[1:], sums.test, nobs)] if sums.test else []
        return Problem(layout, nobs, whole, lambda: folds, kept, weighting)

    if isinstance(rows, PassRows):
        if rows.loss.quadratic:
            return of_sums(rows.known.by_fold(rows.fold_count), None)
        passes = [
            PassFolds(layout, ranef, rows, each, nobs)
            for each in ([ALL], range(rows.fold_count))
            if each
        ]
        return Problem(layout, nobs, passes[0], lambda: passes[1:], rows, weighting)

    assert isinstance(rows, MemoryRows)
    summable = max(FEW_SCALARS, layout.rank, min(nobs // 2, MOST_SUMMED_SCALARS))
    summable = FEW_SCALARS if has_sparse_scalars(rows) else summable
    summed = rows.loss.quadratic and len(layout.penalized) <= summable and not is_wide(layout, nobs)
    summed &= len(ranef) * len(layout.shift) <= MOST_LEVEL_CELLS
    width = len(layout.shift) if summed else min(len(layout.shift), layout.rank + nobs)
    # A fold holds its cross-products, about a hundred solutions, and a weight for each row.
    size = max(LEAST_BATCH, BATCH_CELLS // ((width + len(ranef)) * (width + 100) + nobs))
    batches = [rows.folds[start : start + size] for start in range(0, len(rows.folds), size)]
    whole = rows.with_folds([])
    spans = Spans(layout, start := WarmStart(whole, near))

    def sums_of(folds: Sequence[Split]) -> FoldSums:
        check_sums(layout, len(folds))
        return whole.with_folds(folds).start().fold_sums(None, range(len(folds)))

    def build(folds: Sequence[Split]) -> FoldSolver:
        if not summed:
            given = layout, ranef, whole.with_folds(folds), range(len(folds)) or [ALL]
            return (
                RowSpanFolds(*given, spans) if is_wide(layout, nobs) else MemoryFolds(*given, start)
            )
        train, test = sums_of(folds)
        return GramFolds(layout, ranef, train[1:] or train, test or train, nobs)

    if summed and len(batches) <= 1:
        return of_sums(sums_of(rows.folds), whole)
    kept = list(map(build, batches[:1]))

    def in_batches() -> Iterable[FoldSolver]:
        return chain(kept, map(build, batches[1:]))

    return Problem(layout, nobs, build([]), in_batches, whole, weighting, len(batches) > 1)
