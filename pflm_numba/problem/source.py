"""Where the rows are, and the problem that they pose for a given layout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import numpy as np

from ..arrays import Array, check_allocation
from ..design import Design, Split
from ..model import Model
from ..options import Options
from .folds import splits
from .layout import Layout
from .moments import Moments, RowMoments, cross_sums
from .samples import SMALLER, DevianceSamples, RowSamples, Samples, SummedSamples
from .weighting import UNWEIGHTED, Weighting

# Up to this many scalars, and more if rows are plenty, all cross-products are cheap to form.
FEW_SCALARS = 128
MOST_SUMMED_SCALARS = 1000
# Folds beyond the first few are built, solved and dropped in batches of about this many numbers.
LEAST_BATCH, BATCH_CELLS = 10, 2**18


@dataclass(frozen=True, eq=False)
class Rows:
    """The training rows, where they are in memory."""

    table: Array
    y: Array
    weights: Array  # sum to 1
    offset: Array
    groups: Array | None

    def linearised(self, layout: Layout, eta: Array, correction: Array | float = 0.0) -> RowMoments:
        """The moments of the weighted least-squares problem that a GLM poses near `eta`.

        `correction` is added to each row's weighted residual.
        """
        residual = layout.family.residual(self.y, eta, self.weights)
        curvature = layout.family.curvature(self.y, eta, self.weights).clip(1e-8 * self.weights)
        table = self.table.copy()
        table[0] = eta - self.offset + (residual + correction) / curvature
        return RowMoments(table, curvature, layout.intercept)


@dataclass(frozen=True, eq=False)
class Observed:
    """What inference needs of the data. A fit keeps this, and lets the solvers' arrays go."""

    layout: Layout
    nobs: int
    moments: Moments
    rows: Rows | None
    weighting: Weighting = UNWEIGHTED

    @property
    def observations(self) -> float:
        return self.weighting.observations(self.nobs)

    @property
    def mass(self) -> float:
        return self.weighting.mass(self.nobs, self.layout.family)


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    nobs: int
    whole: Samples
    folds: Callable[[], Iterable[Samples]]  # in batches
    rows: Rows | None
    weighting: Weighting

    @property
    def observed(self) -> Observed:
        return Observed(self.layout, self.nobs, self.whole.moments[0], self.rows, self.weighting)


def summed_folds(layout: Layout, test: Array, others: Array | float = 0.0) -> Samples:
    """From the cross-products of each fold's test rows, and of rows that none of them tests."""
    # Adding the other folds, rather than subtracting one, keeps an outlier in its own fold.
    train = np.zeros_like(test) + others
    train[1:] += np.cumsum(test[:-1], axis=0)
    train[:-1] += np.cumsum(test[:0:-1], axis=0)[::-1]
    return SummedSamples(layout, train, test)


def summed_samples(layout: Layout, test: Array) -> tuple[Samples, Callable[[], list[Samples]]]:
    """The whole sample and the folds, from the cross-products of folds that share out the rows."""
    total = test.sum(axis=0, keepdims=True)
    folds = [summed_folds(layout, test)] if len(test) > 1 else []
    return SummedSamples(layout, total, total), lambda: folds


def check_sums(layout: Layout, folds: int) -> None:
    width = len(layout.shift)
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


def residual_sums(design: Design, eta: Array, terms: list[int]) -> Array:
    """Sums of weight, of deviance, and of residual times curve for each of `terms`."""
    residuals = design.family.residual(design.y, eta, design.weights)
    totals = design.weights.sum(), design.family.deviance(design.y, eta, design.weights)
    return np.concatenate([totals, *(design.curves[j].combine(residuals) for j in terms)])


class Source(ABC):
    head: Design  # the leading rows; all of them where a curve has more points than there are rows
    nobs: int
    weighting: Weighting

    @abstractmethod
    def problem(self, layout: Layout, *, with_folds: bool) -> Problem: ...

    @abstractmethod
    def residual_sums(self, model: Model, eta: Array | None, terms: list[int]) -> Array:
        """`residual_sums` over all rows. `eta` is known where they are in memory."""


class MemorySource(Source):
    def __init__(self, design: Design, options: Options) -> None:
        self.head, self.nobs, self.options = design, len(design), options
        self.weighting = Weighting(options.weight_kind, float(design.weights.sum()))

    @cached_property
    def splits(self) -> list[Split]:
        return splits(self.head, self.options.random_state)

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
            sums = cross_sums(rows.table, weights, [test for _, test in folds])
            return Problem(layout, self.nobs, *summed_samples(layout, sums), rows, self.weighting)
        build = partial(_summed if summed else _from_rows, layout, rows)
        whole, kept = build([(None, np.arange(0))]), [build(batch) for batch in batches[:1]]

        def in_batches() -> Iterable[Samples]:
            return chain(kept, map(build, batches[1:]))

        return Problem(layout, self.nobs, whole, in_batches, rows, self.weighting)

    def residual_sums(self, model: Model, eta: Array | None, terms: list[int]) -> Array:
        assert eta is not None
        return residual_sums(self.head, eta, terms)


def _times_tested(folds: list[Split], count: int) -> Array:
    """How many folds test each row; infinite if some fold does not train on all the others."""
    if any(train is not None for train, _ in folds):
        return np.full(count, np.inf)
    return np.bincount(np.concatenate([test for _, test in folds]), minlength=count)


def _summed(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    check_sums(layout, len(folds))
    sums, everything = partial(cross_sums, rows.table, rows.weights), np.arange(len(rows.weights))
    test, tested = sums([test for _, test in folds]), _times_tested(folds, len(everything))
    if tested.max() <= 1:
        return summed_folds(layout, test, sums([everything[tested == 0]]))
    trains = [np.delete(everything, test) if train is None else train for train, test in folds]
    return SummedSamples(layout, sums(trains), test)


def _from_rows(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    count = len(rows.weights)
    check_allocation((2 * len(folds), count), "The folds' weights", "Use fewer folds.")
    test = np.array([np.bincount(own, minlength=count) for _, own in folds])
    train = 1 - test
    for fold, (own, _) in enumerate(folds):
        if own is not None:
            train[fold] = np.bincount(own, minlength=count)
    train, test = train * rows.weights, test * rows.weights
    if layout.family.least_squares:
        return RowSamples(layout, rows.table, train, test)
    return DevianceSamples(layout, rows.table, train, test, y=rows.y, offset=rows.offset)
