"""The worker's side of a pass: reading one partition, and reducing its rows to a few sums."""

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
from ..recipe.to_design import TrainingFrame
from ..terms.training import Summarise, summaries
from ..training import folds
from ..training.extremes import Extremes
from ..training.layout import Layout
from ..training.level_census import LevelCensus
from ..training.replicates import Sample, samples_of
from .lazy_tables import Part

MAX_FOLDS = 100


def refuse(reasons: Iterable[str | None]) -> None:
    for reason in filter(None, reasons):
        raise InputError(reason)


@dataclass(frozen=True, eq=False)
class Overview:
    """The counts and sums of the first pass, for one partition or for several in order."""

    counts: list[int]  # the number of usable rows in each partition
    sums: Array  # sum(weights), sum(weights * offset), and the weighted `mean_response`
    class_counts: Array  # the rows in each class, if each class has a linear predictor
    weighted: bool  # whether any weight is not 1
    tally: Tally
    folds: dict[Level, Array]  # `sums` for each fold label
    samples: list[Sample]
    extremes: Extremes | None
    census: LevelCensus
    doubts: list[str]  # the warnings of the first partition that has any

    def __add__(self, other: "Overview") -> "Overview":
        by_fold = dict(self.folds)
        for label, sums in other.folds.items():
            by_fold[label] = by_fold.get(label, 0) + sums
        return Overview(
            self.counts + other.counts,
            self.sums + other.sums,
            self.class_counts + other.class_counts,
            self.weighted or other.weighted,
            self.tally + other.tally,
            by_fold,
            list(map(operator.add, self.samples, other.samples)),
            self.extremes and other.extremes and self.extremes + other.extremes,
            self.census + other.census,
            self.doubts or other.doubts,
        )


class MatrixPlan(NamedTuple):
    """How a worker builds the design matrix of its rows, and assigns them to folds."""

    layout: Layout
    total_weight: float
    labels: list[Level]  # the fold labels; empty if there are no folds
    most_folds: int  # the folds are merged into at most this many
    fold_factor: int | None  # the random effect whose levels generated folds do not split


@dataclass(frozen=True, eq=False)
class InitialSums:
    """Cross-products by fold, under the prior weights and under IRLS's first working weights."""

    prior_weighted: SummedSets | None  # None for least squares, where the two are equal
    linearised: SummedSets

    def __add__(self, other: "InitialSums") -> "InitialSums":
        return InitialSums(
            self.prior_weighted
            and other.prior_weighted
            and self.prior_weighted + other.prior_weighted,
            self.linearised + other.linearised,
        )


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a partition into its `Design`, on a worker."""

    recipe: Recipe
    options: Options

    def read(self, part: Part) -> tuple[TrainingFrame, Design, Array]:
        """The partition as read, the design of its usable rows, and their positions."""
        training = TrainingFrame.read(self.recipe, as_table(part), {}, self.options)
        design, rows = training.design(self.recipe, self.options)
        return training, design, rows

    def design(self, part: Part) -> Design:
        _, design, _ = self.read(part)
        return design

    def overview(self, part: Part) -> Overview:
        training, design, rows = self.read(part)
        refuse(values.lazy_refusal for values in training.reading.terms)
        labels = None if training.folds is None else training.folds.iloc[rows].to_numpy(object)
        codes, distinct = pd.factorize(np.zeros(0) if labels is None else labels)
        # Keep one too many, so that the driver rejects them.
        loss, distinct = design.family.loss, distinct[: MAX_FOLDS + 1]

        def sums(weights: Array) -> Array:
            weight_and_offset = weights.sum(), weights @ design.predictors.offset
            return np.append(weight_and_offset, loss.mean_response(design.y, weights))

        return Overview(
            counts=[len(design)],
            sums=sums(design.weights),
            class_counts=loss.mean_response(design.y, design.copies),
            weighted=design.is_weighted,
            tally=training.tally(self.recipe),
            folds={label: sums(design.weights * (codes == k)) for k, label in enumerate(distinct)},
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

    def _rows(self, plan: MatrixPlan, part: Part, start: int) -> tuple[Design, MemoryRows]:
        """The partition's design matrix and folds. `start` counts the usable rows before it."""
        (training, design, rows), labels = self.read(part), plan.labels
        codes = np.zeros(len(rows), np.int64)
        if labels and training.folds is None:
            units = (
                start + np.arange(len(rows))
                if plan.fold_factor is None
                else design.predictors.inputs[plan.fold_factor].codes
            )
            codes = folds.deal(units, len(labels), self.options.random_state)
        elif labels and training.folds is not None:
            codes = pd.Index(labels, dtype=object).get_indexer(
                training.folds.iloc[rows].to_numpy(object)
            )
        count = min(len(labels), plan.most_folds)
        splits = [Split(None, np.flatnonzero(codes % count == k)) for k in range(count)]
        return design, plan.layout.rows(design, plan.total_weight).with_folds(splits)

    def initial_sums(
        self, plan: MatrixPlan, start_at: Model | Array, part: Part, start: int
    ) -> InitialSums:
        """Expand the loss about a model, or about starting values from this mean response."""
        design, rows = self._rows(plan, part, start)
        if rows.loss.quadratic:
            return InitialSums(None, rows.start().set_sums(fold_parts(rows)))
        plain = replace(
            rows.with_loss(SquaredError()), y=rows.offset, Z=Dense(np.zeros((0, len(design))))
        )
        if isinstance(start_at, Model):
            eta = np.atleast_2d(design.family.by_predictor(start_at.linear(design.predictors)))
            approx = MemoryQuadratic(rows, Query(rows.zero, exact=True), eta - rows.offset)
        else:
            approx = rows.start(start_at)
        return InitialSums(
            *(quadratic.set_sums(fold_parts(rows)) for quadratic in (plain.start(), approx))
        )

    def on_rows(
        self, plan: MatrixPlan, function: Callable[[MemoryRows], Result], part: Part, start: int
    ) -> Result:
        return function(self._rows(plan, part, start)[1])

    def on_design(
        self, family: Family, function: Callable[[Design], Result], part: Part, start: int
    ) -> Result:
        return function(replace(self.design(part), family=family))
