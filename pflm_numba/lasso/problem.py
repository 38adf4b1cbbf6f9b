"""A design matrix with its folds, and the choice of the `FoldSolver` that is fastest for them."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..common.arrays import Array, check_allocation
from ..engine.memory_rows import MemoryRows
from ..engine.pass_rows import PassRows
from ..engine.prior import RandomEffects
from ..engine.products import FoldSums, Summed
from ..engine.rows import ALL, Rows
from ..engine.splits import Split
from ..terms.basis import Basis
from ..training.layout import Layout
from ..training.observed import TrainingData
from ..training.sources import Source
from ..training.weighting import Weighting
from .fold_solver import SMALLER, FoldSolver
from .gram_folds import GramFolds
from .memory_folds import MemoryFolds, has_sparse_scalars
from .pass_folds import PassFolds
from .row_span import RowSpanFolds, is_wide
from .warm_start import WarmStart

# Up to this many scalars, and more if rows are plenty, the whole Gram matrix is cheap to form.
FEW_SCALARS = 128
MAX_GRAM_SCALARS = 2048  # Five folds' Gram matrices then take under a gigabyte.
MAX_RANEF_CELLS = 2**22  # in Z'WX, which is held dense beside a Gram matrix
# Many folds are built, solved and dropped in batches: of so many folds, or about so many numbers.
LEAST_BATCH, BATCH_CELLS = 10, 2**18


@dataclass(frozen=True, eq=False)
class Problem:
    """The solvers for one design matrix."""

    layout: Layout
    nobs: int
    weighting: Weighting
    rows: Rows | None  # as in `TrainingData`
    whole: FoldSolver  # for the fit to all rows
    folds: Callable[[], Iterable[FoldSolver]]  # one for each batch of folds
    batched: bool = False  # whether there is more than one batch

    @staticmethod
    def of(source: Source, layout: Layout, *, with_folds: bool) -> "Problem":
        rows = source.rows(layout, sys.maxsize if with_folds else 0)
        return make_problem(layout, source.ranef, rows, source.nobs, source.weighting, source.near)

    @staticmethod
    def updated(data: TrainingData, source: Source, bases: list[Basis]) -> "Problem":
        """An earlier fit's problem, for the source's loss and `bases` that may have grown."""
        layout, rows = source.extended(data.layout, data.rows, bases)
        nobs, weighting = data.nobs, data.weighting
        products = data.moments and data.moments.products
        if not isinstance(rows, MemoryRows) or not isinstance(products, Summed):
            return make_problem(layout, source.ranef, rows, nobs, weighting, source.near)
        sums = [_bordered(products, rows, layout.appended_at(data.layout))]
        whole = GramFolds(layout, source.ranef, sums, sums, nobs)
        return Problem(layout, nobs, weighting, rows, whole, list)

    @property
    def data(self) -> TrainingData:
        whole = self.whole
        fields = self.layout, self.nobs, whole.spreads[0], self.rows, whole.ranef, self.weighting
        return TrainingData(*fields, next(iter(whole.moments), None), whole.certified)


def _bordered(sums: Summed, rows: MemoryRows, places: Array) -> Summed:
    """The cross-products of least squares, after columns were inserted into X at `places`."""
    products, new = rows.start().products, places + np.arange(len(places))
    matrix = np.insert(np.insert(sums.matrix, 1 + places, 0.0, axis=0), 1 + places, 0.0, axis=1)
    border = np.column_stack([products.response(new), products.gram(new, np.arange(len(rows.X)))])
    matrix[1 + new], matrix[:, 1 + new] = border, border.T
    with_ranef = np.insert(sums.with_ranef, 1 + places, 0.0, axis=1)
    if len(rows.Z):
        with_ranef[:, 1 + new] = products.by_ranef(new)
    return Summed(1, matrix, with_ranef, sums.ranef_gram)


def check_gram_memory(layout: Layout, folds: int) -> None:
    """Raise unless so many folds' Gram matrices fit in memory."""
    width = len(layout.shift) * layout.family.loss.n_eta
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


def _prefers_gram(layout: Layout, rows: MemoryRows, nobs: int) -> bool:
    """Whether to reduce least squares to its whole Gram matrix at the start."""
    max_scalars = max(FEW_SCALARS, layout.rank, min(nobs // 2, MAX_GRAM_SCALARS))
    return (
        rows.loss.quadratic
        and len(layout.penalized) <= (FEW_SCALARS if has_sparse_scalars(rows) else max_scalars)
        and len(rows.Z) * len(layout.shift) <= MAX_RANEF_CELLS
        and not is_wide(layout, nobs)
    )


def make_problem(
    layout: Layout,
    ranef: RandomEffects,
    rows: Rows,
    nobs: int,
    weighting: Weighting,
    eta: Array | None = None,
) -> Problem:
    """`eta` is the linear predictor of an earlier fit, for a `WarmStart`."""

    def from_sums(sums: FoldSums, kept: Rows | None) -> Problem:
        whole = GramFolds(layout, ranef, sums.train[:1], sums.train[:1], nobs)
        folds = [GramFolds(layout, ranef, sums.train[1:], sums.test, nobs)] if sums.test else []
        return Problem(layout, nobs, weighting, kept, whole, lambda: folds)

    if isinstance(rows, PassRows):
        if rows.loss.quadratic:
            return from_sums(rows.known.by_fold(rows.fold_count), None)
        fold_sets = filter(None, ([ALL], range(rows.fold_count)))
        first, *others = (PassFolds(layout, ranef, rows, folds, nobs) for folds in fold_sets)
        return Problem(layout, nobs, weighting, rows, first, lambda: others)

    assert isinstance(rows, MemoryRows)
    by_gram = _prefers_gram(layout, rows, nobs)
    width = len(layout.shift) if by_gram else min(len(layout.shift), layout.rank + nobs)
    # A fold holds its cross-products, about a hundred solutions, and a weight for each row.
    size = max(LEAST_BATCH, BATCH_CELLS // ((width + len(ranef)) * (width + 100) + nobs))
    batches = [rows.folds[start : start + size] for start in range(0, len(rows.folds), size)]
    all_rows = rows.with_folds([])
    warm_start = WarmStart(all_rows, eta)

    def fold_sums(folds: Sequence[Split]) -> FoldSums:
        check_gram_memory(layout, len(folds))
        return all_rows.with_folds(folds).start().fold_sums(None, range(len(folds)))

    def solver(folds: Sequence[Split]) -> FoldSolver:
        if by_gram:
            train, test = (sums := fold_sums(folds)).train, sums.test
            return GramFolds(layout, ranef, train[1:] or train, test or train, nobs)
        kind = RowSpanFolds if is_wide(layout, nobs) else MemoryFolds
        indices = range(len(folds)) or [ALL]
        return kind(layout, ranef, all_rows.with_folds(folds), indices, warm_start)

    if by_gram and len(batches) <= 1:  # One pass serves the folds and the final fit.
        return from_sums(fold_sums(rows.folds), all_rows)
    first_batch = list(map(solver, batches[:1]))

    def solvers() -> Iterable[FoldSolver]:
        return chain(first_batch, map(solver, batches[1:]))

    return Problem(layout, nobs, weighting, all_rows, solver([]), solvers, len(batches) > 1)
