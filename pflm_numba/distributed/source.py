"""Rows on Dask workers, which reduce them to the sums that the in-memory fit uses too."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask
import numpy as np
import pandas as pd

from ..arrays import Array
from ..design import HEAD_ROWS, Design, Predictors
from ..errors import InputError
from ..frames import columns
from ..frames.dataset import as_dataset
from ..frames.missing import Tally
from ..frames.recipe import Recipe
from ..frames.training import Training, across_rows, learn
from ..model import Model
from ..options import Options
from ..problem import folds
from ..problem.moments import cross_sums
from ..problem.source import (
    MOST_SUMMED_SCALARS,
    Problem,
    Source,
    check_sums,
    residual_sums,
    summed_samples,
)
from ..problem.table import Layout
from ..problem.weighting import UNWEIGHTED
from ..progress import report
from .partitions import Partitions, Task, as_array

MOST_FOLDS = 100
FAN_IN = 4


def check_supported(options: Options) -> None:
    if options.family != "gaussian":
        raise InputError(f'With Dask only family="gaussian" is supported, not {options.family!r}.')
    if options.sketch is not None:
        raise InputError(
            "With Dask the fit is exact: a sketch would cost another pass. Drop sketch=."
        )
    if options.groups is not None:
        raise InputError(
            "With Dask, groups is not supported. To keep rows together, give cv fold labels."
        )


@dataclass(frozen=True, eq=False)
class _Reader:
    """Turns a partition into its design, on a worker."""

    recipe: Recipe
    term_options: list[dict[str, Any]]
    options: Options
    unpenalized: Array

    def training(self, part: Any) -> Training:
        return Training.read(self.recipe, as_dataset(part), {}, self.options)

    def design(self, part: Any) -> tuple[Training, Design, Array]:
        training = self.training(part)
        return training, *training.design(self.recipe, self.term_options, self.unpenalized)

    def lesson(self, part: Any) -> list[pd.DataFrame]:
        """As few rows as will teach the same: all only where a transform may learn from them."""
        frames, encodings = (
            self.training(part).lesson(),
            [self.recipe.response.encoding, *self.recipe.encodings],
        )
        for k, (raw, encoding) in enumerate(zip(frames, encodings, strict=True)):
            if encoding is None or not encoding.has_code:
                labels = list(raw.select_dtypes("category"))
                frames[k] = raw.drop_duplicates(labels) if labels else raw.iloc[:2].copy()
        return frames

    def learn(self, lessons: list[list[pd.DataFrame]]) -> Recipe | None:
        joined = [
            pd.concat([own for own in frames if len(own)] or frames)
            for frames in zip(*lessons, strict=True)
        ]
        for raw, example in zip(joined, lessons[0], strict=True):
            for name in example.select_dtypes("category"):
                raw[name] = columns.levels(raw[name])
        return learn(self.recipe, joined) if len(joined[0]) else None

    def survey(self, part: Any) -> tuple[int, Tally, set[Any]]:
        training, design, rows = self.design(part)
        labels = [] if training.folds is None else training.folds.iloc[rows].unique()
        return len(design), training.tally(self.recipe), set(labels[: MOST_FOLDS + 1])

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
        return residual_sums(design, model.linear(design.predictors), "gaussian", terms)

    def fitted(self, model: Model, residual: bool, part: Any) -> pd.Series:
        training, design, rows = self.design(part)
        values, index = model.linear(design.predictors), training.reading.data.frame.index[rows]
        return pd.Series(
            design.y - values if residual else values, index, name=self.recipe.response.name
        )


def _total(lazy: list[Any]) -> Array:
    """Add up on the workers, a few at a time, so that the driver gets one array."""
    while len(lazy) > 1:
        lazy = [Task(sum).later(lazy[k : k + FAN_IN]) for k in range(0, len(lazy), FAN_IN)]
    return np.asarray(lazy[0].compute())


class DaskSource(Source):
    def __init__(
        self, recipe: Recipe, term_options: list[dict[str, Any]], parts: Partitions
    ) -> None:
        if any(term.source.own_times or term.source.fingerprints for term in recipe.curves):
            raise InputError("With Dask, curves must be columns of the data on one common grid.")
        self.parts, options = parts, parts.options
        reader = _Reader(recipe, term_options, options, np.zeros(0, bool))
        if recipe.encodings or recipe.response.encoding:
            report("Learning levels", 0, 1)
            lessons = [Task(reader.lesson).later(part) for part in parts.lazy]
            recipe = Task(reader.learn).later(lessons).compute()
            if recipe is None:
                raise InputError("No row of the data is usable: each lacks some value.")
        if message := across_rows(recipe):
            raise InputError(message)
        if len(recipe.scalars.order) > MOST_SUMMED_SCALARS:
            raise InputError(
                f"With Dask the limit is {MOST_SUMMED_SCALARS:,} scalar columns, and the formula "
                f"has {len(recipe.scalars.order):,}. Use fewer, or fit in memory."
            )
        self.recipe = recipe
        self.reader = _Reader(
            recipe, term_options, options, recipe.scalars.flags(options.unpenalized)
        )
        report("Counting rows", 0, 1)
        surveys = dask.compute(*map(Task(self.reader.survey).later, parts.lazy))
        self.counts, tallies, labels = zip(*surveys, strict=True)
        self.nobs, self.tally = sum(self.counts), reduce(operator.add, tallies)
        self.tally.require_rows(self.nobs)
        self.tally.tell(options.missing)
        self.labels = sorted(set().union(*labels), key=str)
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
        return Problem(layout, self.nobs, *summed_samples(layout, sums), None, UNWEIGHTED)

    def residual_sums(self, model: Model, eta: Array | None, terms: list[int]) -> Array:
        report("Checking the fit", 0, 1)
        task = Task(self.reader.residual_sums, model, terms)
        return _total([task.later(part) for _, part in self._occupied()])

    def _occupied(self) -> list[tuple[int, Any]]:
        return [(k, part) for k, part in enumerate(self.parts.lazy) if self.counts[k]]

    def fitted_and_resid(self, model: Model) -> list[Any]:
        tasks = [Task(self.reader.fitted, model, residual) for residual in (False, True)]
        if self.parts.frame is not None:
            meta = (self.recipe.response.name, float)
            return [self.parts.frame.map_partitions(task, meta=meta) for task in tasks]
        lazy = [[task.later(part).to_numpy() for part in self.parts.lazy] for task in tasks]
        return [as_array(own, self.counts) for own in lazy]
