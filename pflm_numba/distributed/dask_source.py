"""Rows on Dask workers, which reduce them to the sums that the in-memory fit uses too."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..arrays import HEAD_ROWS, Array, rows_by_label
from ..design import Design, Predictors, Split
from ..errors import InputError, listed, warn
from ..families import FAMILIES
from ..families.interface import Family
from ..frames.columns import Level
from ..model import Model
from ..options import Options
from ..problem import folds
from ..problem.layout import Layout
from ..problem.moments import training_sums
from ..problem.posing import Problem, check_sums
from ..problem.replicates import warn_of_replicates
from ..problem.residuals import ResidualSums
from ..problem.source import Source
from ..problem.survey import SummedSurvey, Sums, Survey
from ..problem.weighting import Weighting
from ..progress import report
from ..recipe.learning import across_rows
from ..recipe.recipe import Recipe
from ..terms.basis import Basis
from ..terms.inputs import Inputs
from ..terms.training import Summarise
from .lazy_tables import Part, Partitions, Task
from .lessons import learned
from .reader import MOST_FOLDS, Reader, refuse

FAN_IN = 4


def check_supported(options: Options, family: Family) -> None:
    if family.needs_rows:
        choices = listed(name for name, each in FAMILIES.items() if not each.needs_rows)
        raise InputError(f"With Dask the families are {choices}. Fit {family.name!r} in memory.")
    if options.weight_kind == "sampling":
        raise InputError("With Dask there are no sampling weights: their errors need every row.")
    if options.groups is not None:
        raise InputError(
            "With Dask, groups is not supported. To keep rows together, give cv fold labels."
        )


def _total(lazy: list[Delayed]) -> Any:
    return _lazy_total(lazy).compute()


def _lazy_total(lazy: list[Delayed]) -> Delayed:
    """Add up in order on the workers, a few at a time, so that the driver gets one value."""
    while len(lazy) > 1:
        add = Task(reduce, operator.add)
        lazy = [add.later(lazy[k : k + FAN_IN]) for k in range(0, len(lazy), FAN_IN)]
    return lazy[0]


def _fetched(
    reader: Reader, parts: list[Delayed], counts: list[int], positions: Array
) -> tuple[Design, Array]:
    """The usable rows at some ascending positions, brought to the driver, and their fold labels."""
    return _joined(dask.compute(*_pieces(reader, parts, counts, positions)))


def _pieces(
    reader: Reader, parts: list[Delayed], counts: list[int], positions: Array
) -> list[Delayed]:
    starts, task = np.cumsum([0, *counts]), Task(reader.take)
    wanted = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    return [task.later(parts[k], rows - starts[k]) for k, rows in enumerate(wanted) if len(rows)]


def _joined(taken: Sequence[tuple[Design, Array]]) -> tuple[Design, Array]:
    pieces, labels = zip(*taken, strict=True)

    def joined(path: str) -> Array:
        return np.concatenate(list(map(operator.attrgetter(path), pieces)))

    by_term = zip(*(piece.predictors.inputs for piece in pieces), strict=True)
    inputs = [Inputs.stacked(list(parts)) for parts in by_term]
    predictors = Predictors(inputs, joined("predictors.scalars"), joined("predictors.offset"))
    design = replace(
        pieces[0],
        y=joined("y"),
        weights=joined("weights"),
        trials=None if pieces[0].trials is None else joined("trials"),
        predictors=predictors,
    )
    return design, np.concatenate(labels)


class DaskSource(Source):
    def __init__(self, recipe: Recipe, parts: Partitions) -> None:
        refuse(written.term.lazy_refusal for written in recipe.terms)
        self.parts, options = parts, parts.options
        for written in recipe.terms if options.sketch is not None else ():
            written.term.check_lazy_sketch(options.sketch)
        report("Learning levels", 0, 1)
        recipe = learned(recipe, parts)
        refuse([across_rows(recipe.all_encodings)])
        recipe.scalars.flags(options.unpenalized)  # refuses a wrong name here, not on a worker
        # An offset that came as values has a column only here, so prediction must be given one.
        self.recipe = replace(recipe, offset_option=True) if parts.added_offset else recipe
        self.reader, self._taken = Reader(recipe, options), list[tuple[Design, Array]]()
        report("Counting rows", 0, 1)
        survey = _total(list(map(Task(self.reader.survey).later, parts.lazy)))
        self.counts, self.nobs, self.tally = survey.counts, sum(survey.counts), survey.tally
        self.tally.require_rows(self.nobs)
        self.tally.tell(options.missing)
        advice = "Average them, or keep them in one fold with labels in cv=; Dask has no groups=."
        warn_of_replicates(survey.samples, advice)
        for doubt in survey.doubts:
            warn(doubt)
        self.labels, self.extremes = sorted(survey.folds, key=str), survey.extremes
        self.fold_totals = np.reshape(list(survey.folds.values()), (-1, 2))
        needs = [written.term.leading_rows(self.nobs) for written in recipe.terms]
        self.head = self.taker()(np.arange(min(max([HEAD_ROWS, *needs]), self.nobs)))
        self.weighting = Weighting(self.head.weight_kind, float(survey.sums[0]))
        self.weighting.warn_if_doubtful(
            self.nobs, self.head.family, options.weight_kind, weighted=survey.weighted
        )
        self.mean, self.mean_offset = map(float, survey.sums[1:] / survey.sums[0])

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
        sums = self._summed(partial(self.reader.sums, layout, labels))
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
        total = self._lazy_sum(partial(self.reader.residual_sums, model, truncated))
        # Fetched in the same pass, the typical rows cost no reading of their own.
        rows = folds.sampled_rows(self.nobs, None, self.typical_count)
        wanted = [] if self._taken else _pieces(self.reader, self.parts.lazy, self.counts, rows)
        sums: ResidualSums
        sums, *taken = dask.compute(total, *wanted)
        self._taken += taken
        return sums

    def typical_rows(self) -> tuple[Design, Array | None]:
        design, labels = _joined(self._taken)
        return design, pd.factorize(labels)[0] if len(labels) else None

    def _summed(self, function: Callable[[Part, int], Any]) -> Any:
        """One pass: the total of `function(partition, number of usable rows before it)`."""
        return self._lazy_sum(function).compute()

    def _lazy_sum(self, function: Callable[[Part, int], Any]) -> Delayed:
        task, starts = Task(function), np.cumsum([0, *self.counts])
        occupied = np.flatnonzero(self.counts)
        return _lazy_total([task.later(self.parts.lazy[k], starts[k]) for k in occupied])
