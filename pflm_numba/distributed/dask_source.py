"""Rows on Dask workers, which reduce them to the sums that the in-memory fit uses too."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..arrays import HEAD_ROWS, Array, rows_by_label
from ..design import Design, Predictors, Split
from ..errors import InputError
from ..families import FAMILIES
from ..frames.columns import Level
from ..frames.missing import Tally
from ..frames.tables import as_table
from ..model import Model
from ..options import Options
from ..problem import folds
from ..problem.layout import Layout
from ..problem.moments import cross_sums, training_sums
from ..problem.replicates import Sample, samples_of, warn_of_replicates
from ..problem.residuals import ResidualSums
from ..problem.source import Problem, Source, check_sums
from ..problem.survey import SummedSurvey, Sums, Survey
from ..problem.weighting import Weighting
from ..progress import report
from ..recipe.learning import across_rows
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from ..terms.basis import Basis
from ..terms.inputs import Inputs
from ..terms.training import Summarise, summaries
from .lazy_tables import Part, Partitions, Task
from .lessons import learned

MOST_FOLDS = 100
FAN_IN = 4


def check_supported(options: Options) -> None:
    summable = [name for name, family in FAMILIES.items() if family.least_squares]
    if options.family not in summable:
        choices = " or ".join(f'family="{name}"' for name in summable)
        raise InputError(f"With Dask only {choices} is supported, not {options.family!r}.")
    if options.weight_kind == "sampling":
        raise InputError("With Dask there are no sampling weights: their errors need every row.")
    if options.groups is not None:
        raise InputError(
            "With Dask, groups is not supported. To keep rows together, give cv fold labels."
        )


def _refuse(reasons: Iterable[str | None]) -> None:
    for reason in filter(None, reasons):
        raise InputError(reason)


@dataclass(frozen=True, eq=False)
class _Survey:
    """What one pass finds of a partition, or of several in order."""

    counts: list[int]  # of each one's usable rows
    weight: float
    tally: Tally
    labels: set[Level]  # of folds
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
    options: Options

    def read(self, part: Part) -> tuple[TrainingData, Design, Array]:
        """The partition as read, the design of its usable rows, and their positions."""
        training = TrainingData.read(self.recipe, as_table(part), {}, self.options)
        design, rows = training.design(self.recipe, self.options)
        return training, design, rows

    def design(self, part: Part) -> Design:
        _, design, _ = self.read(part)
        return design

    def survey(self, part: Part) -> _Survey:
        training, design, rows = self.read(part)
        _refuse(values.lazy_refusal for values in training.reading.terms)
        labels = None if training.folds is None else training.folds.iloc[rows].to_numpy(object)
        return _Survey(
            counts=[len(design)],
            weight=float(design.weights.sum()),
            tally=training.tally(self.recipe),
            labels=set() if labels is None else set(pd.unique(labels)[: MOST_FOLDS + 1]),
            samples=samples_of(design, labels),
        )

    def take(self, part: Part, positions: Array) -> tuple[Design, Array]:
        """Some of the partition's usable rows, and their fold labels if the user gave any."""
        training, design, rows = self.read(part)
        taken, labels = design.take(positions), training.folds
        inputs = [inputs.compact() for inputs in taken.predictors.inputs]
        taken = replace(taken, predictors=replace(taken.predictors, inputs=inputs))
        return taken, np.zeros(0) if labels is None else labels.to_numpy(object)[rows[positions]]

    def summaries(self, component: int, summarise: Summarise, part: Part) -> list[Array]:
        design = self.design(part)
        return summaries(summarise, design.predictors.inputs[component], design.weights)

    def sums(self, layout: Layout, labels: list[Level], part: Part, start: int) -> Array:
        training, design, rows = self.read(part)
        codes = np.zeros(len(rows), np.int64)
        if labels and training.folds is None:
            codes = folds.deal(start + np.arange(len(rows)), len(labels), self.options.random_state)
        elif labels and training.folds is not None:
            codes = pd.Index(labels, dtype=object).get_indexer(
                training.folds.iloc[rows].to_numpy(object)
            )
        sets = [np.flatnonzero(codes == k) for k in range(max(len(labels), 1))]
        return cross_sums(layout.tabulate(design), design.weights, sets)

    def residual_sums(self, model: Model, truncated: dict[int, Basis], part: Part) -> ResidualSums:
        design = self.design(part)
        return ResidualSums.of(design, model.linear(design.predictors), truncated)


def _total(lazy: list[Delayed]) -> Any:
    """Add up in order on the workers, a few at a time, so that the driver gets one value."""
    while len(lazy) > 1:
        add = Task(reduce, operator.add)
        lazy = [add.later(lazy[k : k + FAN_IN]) for k in range(0, len(lazy), FAN_IN)]
    return lazy[0].compute()


def _fetched(
    reader: _Reader, parts: list[Delayed], counts: list[int], positions: Array
) -> tuple[Design, Array]:
    """The usable rows at some ascending positions, brought to the driver, and their fold labels."""
    starts, task = np.cumsum([0, *counts]), Task(reader.take)
    wanted = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    lazy = [task.later(parts[k], rows - starts[k]) for k, rows in enumerate(wanted) if len(rows)]
    pieces, labels = zip(*dask.compute(*lazy), strict=True)

    def joined(path: str) -> Array:
        return np.concatenate(list(map(operator.attrgetter(path), pieces)))

    by_term = zip(*(piece.predictors.inputs for piece in pieces), strict=True)
    inputs = [Inputs.stacked(list(parts)) for parts in by_term]
    predictors = Predictors(inputs, joined("predictors.scalars"), joined("predictors.offset"))
    design = replace(pieces[0], y=joined("y"), weights=joined("weights"), predictors=predictors)
    return design, np.concatenate(labels)


class DaskSource(Source):
    def __init__(self, recipe: Recipe, parts: Partitions) -> None:
        _refuse(written.term.lazy_refusal for written in recipe.terms)
        self.parts, options = parts, parts.options
        for written in recipe.terms if options.sketch is not None else ():
            written.term.check_lazy_sketch(options.sketch)
        report("Learning levels", 0, 1)
        recipe = learned(recipe, parts)
        _refuse([across_rows(recipe.all_encodings)])
        recipe.scalars.flags(options.unpenalized)  # refuses a wrong name here, not on a worker
        # An offset that came as values has a column only here, so prediction must be given one.
        self.recipe = replace(recipe, offset_option=True) if parts.added_offset else recipe
        self.reader = _Reader(recipe, options)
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
        needs = [written.term.leading_rows(self.nobs) for written in recipe.terms]
        self.head = self.taker()(np.arange(min(max([HEAD_ROWS, *needs]), self.nobs)))

    def taker(self) -> Callable[[Array], Design]:
        fetch = partial(_fetched, self.reader, self.parts.lazy, self.counts)
        return lambda positions: fetch(positions)[0]

    def sample(self, count: int) -> tuple[Design, list[Split]]:
        rows = folds.sampled_rows(self.nobs, None, count)
        design, labels = _fetched(self.reader, self.parts.lazy, self.counts, rows)
        tests = rows_by_label(pd.factorize(labels)[0]) if len(labels) else []
        return design, folds.at_most(folds.MOST_SURVEYED_FOLDS, [Split(None, t) for t in tests])

    def _fold_labels(self) -> list[Level]:
        cv = self.parts.options.cv
        count = cv if isinstance(cv, int) else len(self.labels)
        if count > MOST_FOLDS:
            raise InputError(f"With Dask, cv may have at most {MOST_FOLDS} folds.")
        folds.check_labels(count)
        folds.check_enough(self.nobs, count, "row")
        return self.labels or list(range(count))

    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        reader, parts = self.reader, self.parts.lazy

        def gather(summarise: Summarise) -> list[Array]:
            return list(
                _total(list(map(Task(reader.summaries, component, summarise).later, parts)))
            )

        return gather

    def _fold_sums(self, layout: Layout, with_folds: bool) -> Array:
        """The cross-products of each fold's test rows, or of all rows as one."""
        report("Summing partitions", 0, 1)
        labels = self._fold_labels() if with_folds else []
        check_sums(layout, len(labels))
        task, starts = Task(self.reader.sums, layout, labels), np.cumsum([0, *self.counts])
        sums = _total([task.later(part, starts[k]) for k, part in self._occupied()])
        return np.asarray(sums / self.weighting.total)

    def _posed(self, layout: Layout, parts: Array) -> Problem:
        sums = Sums(training_sums(parts), parts) if len(parts) > 1 else Sums(parts, parts[:0])
        return Problem.of_sums(layout, sums, self.nobs, None, self.weighting)

    def survey(self, layout: Layout, *, with_folds: bool) -> Survey:
        parts = self._fold_sums(layout, with_folds)
        count = min(len(parts), folds.MOST_SURVEYED_FOLDS)
        merged = np.array([parts[start::count].sum(axis=0) for start in range(count)])
        return SummedSurvey(self._posed(layout, parts.sum(axis=0, keepdims=True)).observed, merged)

    def problem(self, layout: Layout, *, with_folds: bool) -> Problem:
        return self._posed(layout, self._fold_sums(layout, with_folds))

    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        report("Checking the fit", 0, 1)
        task = Task(self.reader.residual_sums, model, truncated)
        sums: ResidualSums = _total([task.later(part) for _, part in self._occupied()])
        return sums

    def _occupied(self) -> list[tuple[int, Delayed]]:
        return [(k, part) for k, part in enumerate(self.parts.lazy) if self.counts[k]]
