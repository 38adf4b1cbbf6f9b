"""What a worker does with one partition: it reads the rows, and reduces them to a few sums."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..design.design import Design
from ..design.model import Model
from ..design.options import Options
from ..engine.columns import Dense
from ..engine.loss import SquaredError
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.pass_rows import fold_parts
from ..engine.products import SummedSets
from ..engine.rows import Query, Result
from ..engine.splits import Split
from ..errors import InputError
from ..families.interface import Family
from ..frames.columns import Level
from ..frames.missing import Tally
from ..frames.tables import as_table
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from ..terms.training import Summarise, summaries
from ..training import folds
from ..training.extremes import Extremes
from ..training.layout import Layout
from ..training.level_census import LevelCensus
from ..training.replicates import Sample, samples_of
from .lazy_tables import Part

MOST_FOLDS = 100


def refuse(reasons: Iterable[str | None]) -> None:
    for reason in filter(None, reasons):
        raise InputError(reason)


@dataclass(frozen=True, eq=False)
class Overview:
    """What one pass finds of a partition, or of several in order."""

    counts: list[int]  # of each one's usable rows
    sums: Array  # of the weights, and of those times the offset and the loss's `mean_response`
    tallies: Array  # of each class, if each has a linear predictor
    weighted: bool  # whether any weight is not 1
    tally: Tally
    folds: dict[Level, Array]  # the same `sums` by label
    samples: list[Sample]
    extremes: Extremes | None
    census: LevelCensus
    doubts: list[str]  # the first partition's that has any

    def __add__(self, other: "Overview") -> "Overview":
        by_fold = dict(self.folds)
        for label, sums in other.folds.items():
            by_fold[label] = by_fold.get(label, 0) + sums
        return Overview(
            self.counts + other.counts,
            self.sums + other.sums,
            self.tallies + other.tallies,
            self.weighted or other.weighted,
            self.tally + other.tally,
            by_fold,
            list(map(operator.add, self.samples, other.samples)),
            self.extremes and other.extremes and self.extremes + other.extremes,
            self.census + other.census,
            self.doubts or other.doubts,
        )


class Tabulation(NamedTuple):
    """How a worker is to make a table of its rows."""

    layout: Layout
    total_weight: float
    labels: list[Level]  # of the folds, if there are any
    most_folds: int  # that those are merged into
    dealt_by: int | None  # the random effect whose levels our own folds keep whole


@dataclass(frozen=True, eq=False)
class FirstSums:
    plain: SummedSets | None  # None for least squares, where they are the same
    linearised: SummedSets

    def __add__(self, other: "FirstSums") -> "FirstSums":
        return FirstSums(
            self.plain and other.plain and self.plain + other.plain,
            self.linearised + other.linearised,
        )


@dataclass(frozen=True, eq=False)
class Reader:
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

    def overview(self, part: Part) -> Overview:
        training, design, rows = self.read(part)
        refuse(values.lazy_refusal for values in training.reading.terms)
        labels = None if training.folds is None else training.folds.iloc[rows].to_numpy(object)
        codes, found = pd.factorize(np.zeros(0) if labels is None else labels)
        loss, found = design.family.loss, found[: MOST_FOLDS + 1]  # One too many is refused.

        def sums(weights: Array) -> Array:
            own = weights.sum(), weights @ design.predictors.offset
            return np.append(own, loss.mean_response(design.y, weights))

        return Overview(
            counts=[len(design)],
            sums=sums(design.weights),
            tallies=loss.mean_response(design.y, design.copies),
            weighted=design.is_weighted,
            tally=training.tally(self.recipe),
            folds={label: sums(design.weights * (codes == k)) for k, label in enumerate(found)},
            samples=samples_of(design, labels),
            extremes=None if loss.quadratic else Extremes.of(design, self.recipe.scalars.terms),
            census=LevelCensus.of(design),
            doubts=training.no_data_warnings(self.recipe),
        )

    def take(self, part: Part, positions: Array) -> tuple[Design, Array]:
        """Some of the partition's usable rows, and their fold labels if the user gave any."""
        training, design, rows = self.read(part)
        taken, labels = design.take(positions), training.folds
        taken = replace(taken, predictors=taken.predictors.compact())
        return taken, np.zeros(0) if labels is None else labels.to_numpy(object)[rows[positions]]

    def summaries(self, component: int, summarise: Summarise, part: Part) -> list[Array]:
        design = self.design(part)
        return summaries(summarise, design.predictors.inputs[component], design.weights)

    def _rows(self, asked: Tabulation, part: Part, start: int) -> tuple[Design, MemoryRows]:
        """`start` counts the rows before. Our own folds keep the finest factor's levels whole."""
        (training, design, rows), labels = self.read(part), asked.labels
        codes = np.zeros(len(rows), np.int64)
        if labels and training.folds is None:
            units = (
                start + np.arange(len(rows))
                if asked.dealt_by is None
                else design.predictors.inputs[asked.dealt_by].codes
            )
            codes = folds.deal(units, len(labels), self.options.random_state)
        elif labels and training.folds is not None:
            codes = pd.Index(labels, dtype=object).get_indexer(
                training.folds.iloc[rows].to_numpy(object)
            )
        count = min(len(labels), asked.most_folds)
        splits = [Split(None, np.flatnonzero(codes % count == k)) for k in range(count)]
        return design, asked.layout.rows(design, asked.total_weight).with_folds(splits)

    def first_sums(
        self, asked: Tabulation, start_at: Model | Array, part: Part, start: int
    ) -> FirstSums:
        """The loss is linearised at a model, or else near the data with that mean response."""
        design, rows = self._rows(asked, part, start)
        if rows.loss.quadratic:
            return FirstSums(None, rows.start().set_sums(fold_parts(rows)))
        plain = replace(
            rows.with_loss(SquaredError()), y=rows.offset, Z=Dense(np.zeros((0, len(design))))
        )
        if isinstance(start_at, Model):
            eta = np.atleast_2d(design.family.by_predictor(start_at.linear(design.predictors)))
            local = MemoryQuadratic(rows, Query(rows.zero, exact=True), eta - rows.offset)
        else:
            local = rows.start(start_at)
        return FirstSums(*(each.set_sums(fold_parts(rows)) for each in (plain.start(), local)))

    def on_rows(
        self, asked: Tabulation, function: Callable[[MemoryRows], Result], part: Part, start: int
    ) -> Result:
        return function(self._rows(asked, part, start)[1])

    def on_design(
        self, family: Family, function: Callable[[Design], Result], part: Part, start: int
    ) -> Result:
        return function(replace(self.design(part), family=family))
