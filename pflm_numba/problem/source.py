"""Where the rows are, and the problem that they pose for a given layout."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, check_allocation
from ..design import Design
from ..families import FAMILIES
from ..model import Model
from ..options import Options
from .folds import Split, splits
from .moments import Moments, RowMoments, cross_sums
from .samples import SMALLER, DevianceSamples, RowSamples, Samples, SummedSamples
from .table import Layout

# Up to this many scalars, and more if rows are plenty, all cross-products are cheap to form.
FEW_SCALARS = 128
MOST_SUMMED_SCALARS = 1000


@dataclass(frozen=True, eq=False)
class Rows:
    """The training rows, where they are in memory."""

    table: Array
    weights: Array  # sum to 1
    offset: Array
    groups: Array | None

    def linearised(self, layout: Layout, eta: Array) -> RowMoments:
        """The moments of the weighted least-squares problem that a GLM poses near `eta`."""
        family = FAMILIES[layout.family]
        mean = family.mean(eta)
        variance = np.maximum(family.variance(mean), 1e-8)
        table = self.table.copy()
        table[0] = eta - self.offset + (table[0] - mean) / variance
        return RowMoments(table, self.weights * variance, layout.intercept)


@dataclass(frozen=True, eq=False)
class Observed:
    """What inference needs of the data. A fit keeps this, and lets the solvers' arrays go."""

    layout: Layout
    nobs: int
    moments: Moments
    rows: Rows | None


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    nobs: int
    whole: Samples
    folds: Samples | None
    rows: Rows | None

    @property
    def observed(self) -> Observed:
        return Observed(self.layout, self.nobs, self.whole.moments[0], self.rows)


def summed_samples(layout: Layout, test: Array) -> tuple[Samples, Samples | None]:
    """The whole sample and the folds, from the cross-products of folds that share out the rows."""
    total = test.sum(axis=0, keepdims=True)
    if len(test) == 1:
        return SummedSamples(layout, total, total), None
    # Adding the other folds, rather than subtracting one, keeps an outlier in its own fold.
    train = np.zeros_like(test)
    train[1:] += np.cumsum(test[:-1], axis=0)
    train[:-1] += np.cumsum(test[:0:-1], axis=0)[::-1]
    return SummedSamples(layout, total, total), SummedSamples(layout, train, test)


def check_sums(layout: Layout, folds: int) -> None:
    width = len(layout.shift)
    check_allocation((4 * folds, width, width), "The folds' cross-products", SMALLER)


def residual_sums(design: Design, eta: Array, family: str, terms: list[int]) -> Array:
    """Sums of weight, of deviance, and of residual times curve for each of `terms`."""
    residuals = design.weights * (design.y - FAMILIES[family].mean(eta))
    totals = design.weights.sum(), design.weights @ FAMILIES[family].deviance(design.y, eta)
    return np.concatenate([totals, *(design.curves[j].combine(residuals) for j in terms)])


class Source(ABC):
    head: Design  # the leading rows; all of them where a curve has more points than there are rows
    nobs: int

    @abstractmethod
    def problem(self, layout: Layout, *, with_folds: bool) -> Problem: ...

    @abstractmethod
    def residual_sums(self, model: Model, eta: Array | None, terms: list[int]) -> Array:
        """`residual_sums` over all rows. `eta` is known where they are in memory."""


class MemorySource(Source):
    def __init__(self, design: Design, options: Options) -> None:
        self.head, self.nobs, self.options = design, len(design), options

    @cached_property
    def splits(self) -> list[Split]:
        return splits(self.head, self.options.family, self.options.random_state)

    def problem(self, layout: Layout, *, with_folds: bool) -> Problem:
        design, folds = self.head, self.splits if with_folds else []
        weights = design.weights / design.weights.sum()
        rows = Rows(layout.tabulate(design), weights, design.predictors.offset, design.groups)
        summable = max(FEW_SCALARS, min(self.nobs // 2, MOST_SUMMED_SCALARS))
        if layout.family == "gaussian" and len(layout.penalized) <= summable:
            return Problem(layout, self.nobs, *_summed(layout, rows, folds), rows)
        whole = _from_rows(layout, rows, [(np.arange(self.nobs), np.arange(0))])
        return Problem(
            layout, self.nobs, whole, _from_rows(layout, rows, folds) if folds else None, rows
        )

    def residual_sums(self, model: Model, eta: Array | None, terms: list[int]) -> Array:
        assert eta is not None
        return residual_sums(self.head, eta, self.options.family, terms)


def _summed(layout: Layout, rows: Rows, folds: list[Split]) -> tuple[Samples, Samples | None]:
    check_sums(layout, len(folds))
    everything = [np.arange(len(rows.weights))]
    test = cross_sums(rows.table, rows.weights, [fold[1] for fold in folds] or everything)
    trains = [train for train, _ in folds if train is not None]
    if not trains:
        return summed_samples(layout, test)
    sums = cross_sums(rows.table, rows.weights, everything + trains)
    return SummedSamples(layout, sums[:1], sums[:1]), SummedSamples(layout, sums[1:], test)


def _from_rows(layout: Layout, rows: Rows, folds: list[Split]) -> Samples:
    count = len(rows.weights)
    check_allocation((2 * len(folds), count), "The folds' weights", "Use fewer folds.")
    test = np.array([np.bincount(own, minlength=count) for _, own in folds])
    train = 1 - test
    for fold, (own, _) in enumerate(folds):
        if own is not None:
            train[fold] = np.bincount(own, minlength=count)
    arguments = (layout, rows.table, train * rows.weights, test * rows.weights)
    if layout.family == "gaussian":
        return RowSamples(*arguments)
    return DevianceSamples(*arguments, rows.offset)
