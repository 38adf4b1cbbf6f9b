"""What a worker does with one partition: it reads the rows, and reduces them to a few sums."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design import Design
from ..errors import InputError
from ..frames.columns import Level
from ..frames.missing import Tally
from ..frames.tables import as_table
from ..model import Model
from ..options import Options
from ..problem import folds
from ..problem.extremes import Extremes
from ..problem.layout import Layout
from ..problem.moments import cross_sums
from ..problem.passes import Answers, Questions
from ..problem.replicates import Sample, samples_of
from ..problem.residuals import ResidualSums
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from ..terms.basis import Basis
from ..terms.training import Summarise, summaries
from .lazy_tables import Part

MOST_FOLDS = 100


def refuse(reasons: Iterable[str | None]) -> None:
    for reason in filter(None, reasons):
        raise InputError(reason)


@dataclass(frozen=True, eq=False)
class Overview:
    """What one pass finds of a partition, or of several in order."""

    counts: list[int]  # of each one's usable rows
    sums: Array  # of the weights, and of those times the response and the offset
    weighted: bool  # whether any weight is not 1
    tally: Tally
    folds: dict[Level, Array]  # by label: the sums of the weights, and of those times the response
    samples: list[Sample]
    extremes: Extremes | None
    doubts: list[str]  # the first partition's that has any

    def __add__(self, other: "Overview") -> "Overview":
        by_fold = dict(self.folds)
        for label, sums in other.folds.items():
            by_fold[label] = by_fold.get(label, 0) + sums
        return Overview(
            self.counts + other.counts,
            self.sums + other.sums,
            self.weighted or other.weighted,
            self.tally + other.tally,
            by_fold,
            list(map(operator.add, self.samples, other.samples)),
            self.extremes and other.extremes and self.extremes + other.extremes,
            self.doubts or other.doubts,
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

    def survey(self, part: Part) -> Overview:
        training, design, rows = self.read(part)
        refuse(values.lazy_refusal for values in training.reading.terms)
        labels = None if training.folds is None else training.folds.iloc[rows].to_numpy(object)
        observed, terms = design.family.observed(design.y), self.recipe.scalars.terms
        weighted = design.weights * [np.ones(len(design)), observed, design.predictors.offset]
        codes, found = pd.factorize(np.zeros(0) if labels is None else labels)
        found = found[: MOST_FOLDS + 1]  # One too many is enough to be refused.
        return Overview(
            counts=[len(design)],
            sums=weighted.sum(axis=1),
            weighted=design.is_weighted,
            tally=training.tally(self.recipe),
            folds={label: weighted[:2] @ (codes == k) for k, label in enumerate(found)},
            samples=samples_of(design, labels),
            extremes=None if design.family.least_squares else Extremes.of(design, terms),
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

    def _with_folds(self, labels: list[Level], part: Part, start: int) -> tuple[Design, Array]:
        """The design, and each row's place among `labels`. `start` counts the rows before."""
        training, design, rows = self.read(part)
        codes = np.zeros(len(rows), np.int64)
        if labels and training.folds is None:
            codes = folds.deal(start + np.arange(len(rows)), len(labels), self.options.random_state)
        elif labels and training.folds is not None:
            codes = pd.Index(labels, dtype=object).get_indexer(
                training.folds.iloc[rows].to_numpy(object)
            )
        return design, codes

    def sums(self, layout: Layout, labels: list[Level], part: Part, start: int) -> Array:
        design, codes = self._with_folds(labels, part, start)
        sets = [np.flatnonzero(codes == k) for k in range(max(len(labels), 1))]
        return cross_sums(layout.tabulate(design), design.weights, sets)

    def answers(
        self,
        asked: Questions,
        layout: Layout,
        labels: list[Level],
        most: int,
        part: Part,
        start: int,
    ) -> Answers:
        design, codes = self._with_folds(labels, part, start)
        return Answers.of(asked, layout, design, codes % most, min(max(len(labels), 1), most))

    def null_sums(self, intercept: float, part: Part, start: int) -> Array:
        """The deviance with nothing but an intercept, and its half gradient and curvature."""
        design = self.design(part)
        family, given = (
            design.family,
            (design.y, intercept + design.predictors.offset, design.weights),
        )
        return np.array(
            [family.deviance(*given), family.residual(*given).sum(), family.curvature(*given).sum()]
        )

    def residual_sums(
        self, model: Model, truncated: dict[int, Basis], part: Part, start: int
    ) -> ResidualSums:
        design = self.design(part)
        return ResidualSums.of(design, model.linear(design.predictors), truncated)
