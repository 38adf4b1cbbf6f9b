"""Rows on Dask workers, which reduce them to the sums that the in-memory fit uses too."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask
import numpy as np
import pandas as pd

from ..arrays import HEAD_ROWS, Array
from ..design import Design, Predictors
from ..errors import InputError
from ..families import FAMILIES
from ..frames.missing import Tally
from ..frames.tables import as_table
from ..model import Model
from ..options import Options
from ..problem import folds
from ..problem.layout import Layout
from ..problem.moments import cross_sums
from ..problem.replicates import Sample, samples_of, warn_of_replicates
from ..problem.source import Problem, Source, check_sums, residual_sums, summed_samples
from ..problem.weighting import Weighting
from ..progress import report
from ..recipe.learning import across_rows
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from .lazy_tables import Partitions, Task, as_array
from .lessons import learned

ONE_GRID = "With Dask, curves must be columns of the data on one common grid."
MOST_FOLDS = 100
FAN_IN = 4


def check_supported(options: Options) -> None:
    summable = [name for name, family in FAMILIES.items() if family.least_squares]
    if options.family not in summable:
        choices = " or ".join(f'family="{name}"' for name in summable)
        raise InputError(f"With Dask only {choices} is supported, not {options.family!r}.")
    if options.sketch is not None:
        raise InputError(
            "With Dask the fit is exact: a sketch would cost another pass. Drop sketch=."
        )
    if options.weight_kind == "sampling":
        raise InputError("With Dask there are no sampling weights: their errors need every row.")
    if options.groups is not None:
        raise InputError(
            "With Dask, groups is not supported. To keep rows together, give cv fold labels."
        )


@dataclass(frozen=True, eq=False)
class _Survey:
    """What one pass finds of a partition, or of several in order."""

    counts: list[int]  # of each one's usable rows
    weight: float
    tally: Tally
    labels: set[Any]  # of folds
    samples: list[Sample]

    def __add__(self, other: "_Survey") -> "_Survey":
        return _Survey(
            self.counts + other.counts,
            self.weight + other.weight,
            self.tally + other.tally,
            self.labels | other.labels,
            list(map(operator.add, self.samples, other.samples)),
        )


@dataclass(frozen=True, eq=False)
class _Reader:
    """Turns a partition into its design, on a worker."""

    recipe: Recipe
    term_options: list[dict[str, Any]]
    options: Options
    unpenalized: Array

    def training(self, part: Any) -> TrainingData:
        return TrainingData.read(self.recipe, as_table(part), {}, self.options)

    def design(self, part: Any) -> tuple[TrainingData, Design, Array]:
        training = self.training(part)
        return training, *training.design(self.recipe, self.term_options, self.unpenalized)

    def survey(self, part: Any) -> _Survey:
        training, design, rows = self.design(part)
        if any(curve.regridded for curve in training.reading.curves):
            raise InputError(ONE_GRID)
        labels = None if training.folds is None else training.folds.iloc[rows].to_numpy(object)
        return _Survey(
            counts=[len(design)],
            weight=float(design.weights.sum()),
            tally=training.tally(self.recipe),
            labels=set() if labels is None else set(pd.unique(labels)[: MOST_FOLDS + 1]),
            samples=samples_of(design, labels),
        )

    def leading(self, part: Any, count: int) -> Design:
        head = self.design(part)[1].head(count)
        curves = [
            replace(own, values=own.block(slice(None)), rows=None, by=None) for own in head.curves
        ]
        return replace(head, predictors=replace(head.predictors, curves=curves))

    def sums(self, layout: Layout, labels: list[Any], part: Any, start: int) -> Array:
        training, design, rows = self.design(part)
        codes = np.zeros(len(rows), np.int64)
        if labels and training.folds is None:
            codes = folds.deal(start + np.arange(len(rows)), len(labels), self.options.random_state)
        elif labels and training.folds is not None:
            codes = pd.Index(labels, dtype=object).get_indexer(
                training.folds.iloc[rows].to_numpy(object)
            )
        sets = [np.flatnonzero(codes == k) for k in range(max(len(labels), 1))]
        return cross_sums(layout.tabulate(design), design.weights, sets)

    def residual_sums(self, model: Model, terms: list[int], part: Any) -> Array:
        design = self.design(part)[1]
        return residual_sums(design, model.linear(design.predictors), terms)

    def fitted(self, model: Model, residual: bool, part: Any) -> pd.Series:
        training, design, rows = self.design(part)
        values, index = model.linear(design.predictors), training.reading.data.frame.index[rows]
        return pd.Series(
            design.y - values if residual else values, index, name=self.recipe.response.name
        )


def _total(lazy: list[Any]) -> Any:
    """Add up in order on the workers, a few at a time, so that the driver gets one value."""
    while len(lazy) > 1:
        add = Task(reduce, operator.add)
        lazy = [add.later(lazy[k : k + FAN_IN]) for k in range(0, len(lazy), FAN_IN)]
    return lazy[0].compute()


class DaskSource(Source):
    def __init__(
        self, recipe: Recipe, term_options: list[dict[str, Any]], parts: Partitions
    ) -> None:
        if any(term.source.own_times or term.source.fingerprints for term in recipe.curves):
            raise InputError(ONE_GRID)
        self.parts, options = parts, parts.options
        report("Learning levels", 0, 1)
        recipe = learned(recipe, parts)
        if message := across_rows(recipe.all_encodings):
            raise InputError(message)
        # An offset that came as values has a column only here, so prediction must be given one.
        self.recipe = replace(recipe, offset_option=True) if parts.added_offset else recipe
        self.reader = _Reader(
            recipe, term_options, options, recipe.scalars.flags(options.unpenalized)
        )
        report("Counting rows", 0, 1)
        survey = _total(list(map(Task(self.reader.survey).later, parts.lazy)))
        self.counts, self.nobs, self.tally = survey.counts, sum(survey.counts), survey.tally
        self.tally.require_rows(self.nobs)
        self.tally.tell(options.missing)
        self.weighting = Weighting(options.weight_kind, survey.weight)
        self.weighting.warn_if_doubtful(
            self.nobs, recipe.response.family, options.weights is not None
        )
        advice = "Average them, or keep them in one fold with labels in cv=; Dask has no groups=."
        warn_of_replicates(survey.samples, advice)
        self.labels = sorted(survey.labels, key=str)
        longest = max((len(term.source.grid) for term in recipe.curves), default=0)
        self.head = self._leading(self.nobs if self.nobs < longest else HEAD_ROWS)

    def _leading(self, count: int) -> Design:
        wanted = np.diff(np.minimum(np.cumsum([0, *self.counts]), count))
        task = Task(self.reader.leading)
        heads: list[Design] = dask.compute(
            *(task.later(self.parts.lazy[k], wanted[k]) for k in np.flatnonzero(wanted))
        )

        def joined(path: str) -> Array:
            return np.concatenate(list(map(operator.attrgetter(path), heads)))

        by_term = zip(*(own.curves for own in heads), strict=True)
        curves = [
            replace(own[0], values=np.vstack([part.values for part in own])) for own in by_term
        ]
        predictors = Predictors(curves, joined("predictors.scalars"), joined("predictors.offset"))
        return replace(heads[0], y=joined("y"), weights=joined("weights"), predictors=predictors)

    def _fold_labels(self) -> list[Any]:
        cv = self.parts.options.cv
        count = cv if isinstance(cv, int) else len(self.labels)
        if count > MOST_FOLDS:
            raise InputError(f"With Dask, cv may have at most {MOST_FOLDS} folds.")
        folds.check_labels(count)
        folds.check_enough(self.nobs, count, "row")
        return self.labels or list(range(count))

    def problem(self, layout: Layout, *, with_folds: bool) -> Problem:
        report("Summing partitions", 0, 1)
        labels = self._fold_labels() if with_folds else []
        check_sums(layout, len(labels))
        task, starts = Task(self.reader.sums, layout, labels), np.cumsum([0, *self.counts])
        sums = _total([task.later(part, starts[k]) for k, part in self._occupied()])
        return Problem(layout, self.nobs, *summed_samples(layout, sums), None, self.weighting)

    def residual_sums(self, model: Model, eta: Array | None, terms: list[int]) -> Array:
        report("Checking the fit", 0, 1)
        task = Task(self.reader.residual_sums, model, terms)
        return np.asarray(_total([task.later(part) for _, part in self._occupied()]))

    def _occupied(self) -> list[tuple[int, Any]]:
        return [(k, part) for k, part in enumerate(self.parts.lazy) if self.counts[k]]

    def fitted_and_resid(self, model: Model) -> list[Any]:
        tasks = [Task(self.reader.fitted, model, residual) for residual in (False, True)]
        if self.parts.frame is not None:
            meta = (self.recipe.response.name, float)
            return [self.parts.frame.map_partitions(task, meta=meta) for task in tasks]
        lazy = [[task.later(part).to_numpy() for part in self.parts.lazy] for task in tasks]
        return [as_array(own, self.counts) for own in lazy]
