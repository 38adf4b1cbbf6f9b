"""Where the rows are, and the problem that they pose for a given layout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import chain

import numpy as np

from ..arrays import Array, check_allocation
from ..design import Design, Split
from ..model import Model
from ..options import Options
from ..terms.basis import Basis
from ..terms.training import Summarise, TrainingRows, summaries
from .folds import splits
from .layout import Layout
from .moments import cross_sums
from .observed import Observed, Rows
from .residuals import ResidualSums
from .samples import SMALLER, DevianceSamples, RowSamples, Samples, SummedSamples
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

    @classmethod
    def of_sums(
        cls, layout: Layout, sums: Array, nobs: int, rows: Rows | None, weighting: Weighting
    ) -> "Problem":
        """From the cross-products of folds that share out the rows, or of all rows as one."""
        total = sums.sum(axis=0, keepdims=True)
        folds = [_summed_folds(layout, sums)] if len(sums) > 1 else []
        whole = SummedSamples(layout, total, total)
        return cls(layout, nobs, whole, lambda: folds, rows, weighting)

    @property
    def observed(self) -> Observed:
        return Observed(self.layout, self.nobs, self.whole.moments[0], self.rows, self.weighting)


def _summed_folds(layout: Layout, test: Array, others: Array | float = 0.0) -> Samples:
    """From the cross-products of each fold's test rows, and of rows that none of them tests."""
    # Adding the other folds, rather than subtracting one, keeps an outlier in its own fold.
    train = np.zeros_like(test) + others
    train[1:] += np.cumsum(test[:-1], axis=0)
    train[:-1] += np.cumsum(test[:0:-1], axis=0)[::-1]
    return SummedSamples(layout, train, test)


def check_sums(layout: Layout, folds: int) -> None:
    width = len(layout.shift)
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


class Source(ABC):
    """Training rows, in memory or elsewhere."""

    head: Design  # all rows if they are in memory, else as many leading ones as the terms need
    nobs: int
    weighting: Weighting

    @cached_property
    def training_rows(self) -> list[TrainingRows]:
        """What each component learns from."""
        head = self.head
        return [
            TrainingRows(
                name=component.name,
                inputs=head.predictors.inputs[j],
                weights=head.weights,
                nobs=self.nobs,
                intercept=head.intercept,
                gather=cache(self.gatherer(j)),
            )
            for j, component in enumerate(head.components)
        ]

    @abstractmethod
    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        """A function that summarises each block of one component's inputs, over all rows.

        It must not refer to the source: a cycle would keep the user's data alive after the fit.
        """

    @abstractmethod
    def problem(self, layout: Layout, *, with_folds: bool) -> Problem: ...

    @abstractmethod
    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        """The sums over all rows. `eta`, their linear predictor, is known if they are in memory."""


class MemorySource(Source):
    def __init__(self, design: Design, options: Options) -> None:
        self.head, self.nobs, self.options = design, len(design), options
        self.weighting = Weighting(options.weight_kind, float(design.weights.sum()))

    @cached_property
    def splits(self) -> list[Split]:
        return splits(self.head, self.options.random_state)

    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        return partial(
            summaries, inputs=self.head.predictors.inputs[component], weights=self.head.weights
        )

    def problem(self, layout: Layout, *, with_folds: bool) -> Problem:
        design, folds = self.head, self.splits if with_folds else []
        weights = design.weights / design.weights.sum()
        rows = Rows(
            layout.tabulate(design), design.y, weights, design.predictors.offset, design.groups
        )
        summable = max(FEW_SCALARS, min(self.nobs // 2, MOST_SUMMED_SCALARS))
        summed = layout.family.least_squares and len(layout.penalized) <= summable
        width = len(layout.shift) if summed else min(len(layout.shift), layout.rank + self.nobs)
        # A fold holds its cross-products, about a hundred solutions, and a weight for each row.
        size = max(LEAST_BATCH, BATCH_CELLS // (width * (width + 100) + self.nobs))
        batches = [folds[start : start + size] for start in range(0, len(folds), size)]
        if summed and len(batches) == 1 and (_times_tested(folds, self.nobs) == 1).all():
            # The usual case, in which one pass over the rows gives the folds and the whole.
            check_sums(layout, len(folds))
            sums = cross_sums(rows.table, weights, [fold.test for fold in folds])
            return Problem.of_sums(layout, sums, self.nobs, rows, self.weighting)
        build = partial(_summed if summed else _from_rows, layout, rows)
        whole, kept = build([Split(None, np.arange(0))]), [build(batch) for batch in batches[:1]]

        def in_batches() -> Iterable[Samples]:
            return chain(kept, map(build, batches[1:]))

        return Problem(layout, self.nobs, whole, in_batches, rows, self.weighting)

    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        assert eta is not None
        return ResidualSums.of(self.head, eta, truncated)


def _times_tested(folds: list[Split], count: int) -> Array:
    """How many folds test each row; infinite if some fold does not train on all the others."""
    if any(fold.train is not None for fold in folds):
        return np.full(count, np.inf)
    return np.bincount(np.concatenate([fold.test for fold in folds]), minlength=count)


def _summed(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    check_sums(layout, len(folds))
    sums, everything = partial(cross_sums, rows.table, rows.weights), np.arange(len(rows.weights))
    test, tested = sums([fold.test for fold in folds]), _times_tested(folds, len(everything))
    if tested.max() <= 1:
        return _summed_folds(layout, test, sums([everything[tested == 0]]))
    trains = [np.delete(everything, test) if train is None else train for train, test in folds]
    return SummedSamples(layout, sums(trains), test)


def _from_rows(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    count = len(rows.weights)
    check_allocation((2 * len(folds), count), "The folds' weights", "Use fewer folds.")
    test = np.array([np.bincount(fold.test, minlength=count) for fold in folds])
    train = 1 - test
    for k, fold in enumerate(folds):
        if fold.train is not None:
            train[k] = np.bincount(fold.train, minlength=count)
    train, test = train * rows.weights, test * rows.weights
    if layout.family.least_squares:
        return RowSamples(layout, rows.table, train, test)
    return DevianceSamples(layout, rows.table, train, test, y=rows.y, offset=rows.offset)
