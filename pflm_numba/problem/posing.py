"""A problem, and the choice among the three forms that its folds can take."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from ..common.arrays import Array, check_allocation
from ..engine.pass_rows import PassRows
from ..engine.prior import Levels
from ..engine.products import FoldSums
from ..engine.rows import ALL, Rows
from ..engine.splits import Split
from ..engine.table_rows import TableRows
from .layout import Layout
from .observed import Observed
from .pass_samples import PassSamples
from .row_span import RowSpanSamples, Spans, is_wide
from .samples import SMALLER, Samples
from .summed_samples import SummedSamples
from .table_samples import TableSamples, has_sparse_scalars
from .warm_start import WarmStart
from .weighting import Weighting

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
    whole: Samples
    folds: Callable[[], Iterable[Samples]]  # in batches
    rows: Rows | None
    weighting: Weighting
    batched: bool = False  # whether there is more than one batch

    @property
    def observed(self) -> Observed:
        whole = self.whole
        given = self.layout, self.nobs, whole.spreads[0], self.rows, whole.levels, self.weighting
        return Observed(*given, next(iter(whole.moments), None), whole.certified)


def check_sums(layout: Layout, folds: int) -> None:
    width = len(layout.shift) * layout.family.loss.depth
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


def posed(
    layout: Layout,
    levels: Levels,
    rows: Rows,
    nobs: int,
    weighting: Weighting,
    near: Array | None = None,
) -> Problem:
    """The problem in the form that is quickest to solve. `near` is as for a `WarmStart`."""

    def of_sums(sums: FoldSums, kept: Rows | None) -> Problem:
        whole = SummedSamples(layout, levels, sums.train[:1], sums.train[:1], nobs)
        folds = (
            [SummedSamples(layout, levels, sums.train[1:], sums.test, nobs)] if sums.test else []
        )
        return Problem(layout, nobs, whole, lambda: folds, kept, weighting)

    if isinstance(rows, PassRows):
        if rows.loss.quadratic:
            return of_sums(rows.known.by_fold(rows.fold_count), None)
        passes = [
            PassSamples(layout, levels, rows, each, nobs)
            for each in ([ALL], range(rows.fold_count))
            if each
        ]
        return Problem(layout, nobs, passes[0], lambda: passes[1:], rows, weighting)

    assert isinstance(rows, TableRows)
    summable = max(FEW_SCALARS, layout.rank, min(nobs // 2, MOST_SUMMED_SCALARS))
    summable = FEW_SCALARS if has_sparse_scalars(rows) else summable
    summed = rows.loss.quadratic and len(layout.penalized) <= summable and not is_wide(layout, nobs)
    summed &= len(levels) * len(layout.shift) <= MOST_LEVEL_CELLS
    width = len(layout.shift) if summed else min(len(layout.shift), layout.rank + nobs)
    # A fold holds its cross-products, about a hundred solutions, and a weight for each row.
    size = max(LEAST_BATCH, BATCH_CELLS // ((width + len(levels)) * (width + 100) + nobs))
    batches = [rows.folds[start : start + size] for start in range(0, len(rows.folds), size)]
    whole = rows.with_folds([])
    spans = Spans(layout, start := WarmStart(whole, near))

    def sums_of(folds: Sequence[Split]) -> FoldSums:
        check_sums(layout, len(folds))
        return whole.with_folds(folds).start().fold_sums(None, range(len(folds)))

    def build(folds: Sequence[Split]) -> Samples:
        if not summed:
            given = layout, levels, whole.with_folds(folds), range(len(folds)) or [ALL]
            return (
                RowSpanSamples(*given, spans)
                if is_wide(layout, nobs)
                else TableSamples(*given, start)
            )
        train, test = sums_of(folds)
        return SummedSamples(layout, levels, train[1:] or train, test or train, nobs)

    if summed and len(batches) <= 1:
        return of_sums(sums_of(rows.folds), whole)
    kept = list(map(build, batches[:1]))

    def in_batches() -> Iterable[Samples]:
        return chain(kept, map(build, batches[1:]))

    return Problem(layout, nobs, build([]), in_batches, whole, weighting, len(batches) > 1)
