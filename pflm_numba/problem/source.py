"""Where the rows are, and the problem that they pose for a given layout."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from ..arrays import HEAD_ROWS, Array
from ..design import Design, Split
from ..families.interface import Family
from ..model import Model
from ..options import Options
from ..terms.basis import Basis
from ..terms.inputs import Inputs
from ..terms.training import Summarise, TrainingRows, random_rows, summaries
from .coupled_survey import CoupledSurvey
from .extremes import Extremes
from .folds import MOST_SURVEYED_FOLDS, at_most, restricted, sampled_rows, splits
from .layout import Layout
from .levels import Levels
from .observed import Observed, Rows
from .posing import Problem, posed
from .residuals import ResidualSums
from .survey import RowSurvey, Survey
from .units import are_small, kept_together
from .weighting import Weighting

# The typical rows are as many as make this many cells, within these bounds.
TYPICAL_CELLS, TYPICAL_ROWS = 2**20, (300, 1000)
LEAST_TELLING = 5  # With fewer distinct values, two columns could line up by chance.


class Source(ABC):
    """Training rows, in memory or elsewhere."""

    head: Design  # all rows if they are in memory, else as many leading ones as the terms need
    nobs: int
    weighting: Weighting
    levels: Levels | None = None  # of the factor that is absorbed
    extremes: Extremes | None = None  # if the rows are elsewhere, and can be separated

    @cached_property
    def splits(self) -> list[Split]:
        """The folds, if the rows are in memory."""
        return []

    @property
    def absorbed(self) -> list[int]:
        """The components that have no columns in a table."""
        return self.levels.components if self.levels else []

    def with_level_mus(self, mus: Sequence[float]) -> Self:
        """The source with the absorbed components' mu taken from those of all."""
        source = copy.copy(self)
        if self.levels:
            source.levels = replace(self.levels, mus=np.array(mus)[self.absorbed])
        return source

    def with_family(self, family: Family) -> Self:
        source = copy.copy(self)
        source.head = replace(self.head, family=family)
        return source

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
                take=partial(_inputs_at, self.taker(), j),
                by_number=component.by_number,
                centred=component.centred,
                detrended=component.detrended or _line_is_a_scalar(head, j),
            )
            for j, component in enumerate(head.components)
        ]

    @abstractmethod
    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        """A function that summarises each block of one component's inputs, over all rows.

        It must not refer to the source: a cycle would keep the user's data alive after the fit.
        """

    @abstractmethod
    def taker(self) -> Callable[[Array], Design]:
        """A function that fetches the rows at some positions. Nor may it refer to the source."""

    @abstractmethod
    def sample(self, count: int) -> tuple[Design, list[Split]]:
        """At most `count` random rows, and their folds; none if each row or group is to be one."""

    @property
    def typical_count(self) -> int:
        width = sum(term.width for term in {component.term for component in self.head.components})
        return int(np.clip(TYPICAL_CELLS // max(width, 1), *TYPICAL_ROWS))

    @abstractmethod
    def typical_rows(self) -> tuple[Design, Array | None]:
        """After a fit: `typical_count` random rows, and codes for any that belong together."""

    @abstractmethod
    def survey(self, layout: Layout, *, with_folds: bool) -> Survey: ...

    @abstractmethod
    def problem(self, layout: Layout, *, with_folds: bool) -> Problem: ...

    def extended(self, problem: Problem, bases: list[Basis]) -> Problem:
        """The problem without folds for `bases`, each of which may have gained last features."""
        return self.problem(Layout.of(self.head, bases), with_folds=False)

    @abstractmethod
    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        """The sums over all rows. `eta`, their linear predictor, is known if they are in memory."""


def _line_is_a_scalar(design: Design, j: int) -> bool:
    """Whether a term's column is a scalar over again, in another unit or about another origin."""
    component, by = design.components[j], design.predictors.inputs[j].by
    if component.term.line is None or not component.centred or by is not None:
        return False
    head = design.head(HEAD_ROWS)
    line = head.predictors.inputs[j].block(slice(None))[:, 0]
    if len(np.unique(line)) < LEAST_TELLING:
        return False
    line, scalars = line - line.mean(), head.predictors.scalars - head.predictors.scalars[0]
    left = scalars - np.outer(line, line @ scalars / (line @ line))
    return bool((np.ptp(left, axis=0) < 1e-9 * np.ptp(scalars, axis=0)).any())


def _inputs_at(
    take: Callable[[Array], Design], component: int, rows: Array
) -> tuple[Inputs, Array]:
    design = take(rows)
    return design.predictors.inputs[component], design.weights


class MemorySource(Source):
    def __init__(self, design: Design, options: Options) -> None:
        self.head, self.nobs, self.options = design, len(design), options
        self.weighting = Weighting(design.weight_kind, float(design.weights.sum()))
        self.levels = Levels.to_absorb(design)

    @cached_property
    def splits(self) -> list[Split]:
        return splits(self.head, self.options.random_state)

    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        return partial(
            summaries, inputs=self.head.predictors.inputs[component], weights=self.head.weights
        )

    def taker(self) -> Callable[[Array], Design]:
        return self.head.take

    def sample(self, count: int) -> tuple[Design, list[Split]]:
        design, units = self.head, kept_together(self.head)
        rows = sampled_rows(self.nobs, units, count)
        sample = design.take(rows)
        if isinstance(design.cv, int) and (units is None or are_small(units[rows])):
            return replace(sample, groups=None if units is None else units[rows]), []
        return sample, restricted(at_most(MOST_SURVEYED_FOLDS, self.splits), rows)

    def typical_rows(self) -> tuple[Design, Array | None]:
        design = self.head
        units = design.cv if isinstance(design.cv, np.ndarray) else None
        units = units if (together := kept_together(design)) is None else together
        rows = random_rows(self.nobs, self.typical_count, seed=0)
        sample = design.take(rows)
        sample = replace(sample, predictors=sample.predictors.compact())
        return sample, None if units is None else units[rows]

    def _rows(self, layout: Layout) -> Rows:
        design = self.head
        weights = design.weights / design.weights.sum()
        table, offset = layout.tabulate(design), design.predictors.offset
        return Rows(table, design.y, weights, offset, design.groups, self.levels)

    def survey(self, layout: Layout, *, with_folds: bool) -> Survey:
        rows = self._rows(layout)
        data = Observed(layout, self.nobs, rows.moments(layout.intercept), rows, self.weighting)
        folds = at_most(MOST_SURVEYED_FOLDS, self.splits if with_folds else [])
        if layout.family.coupled:
            return CoupledSurvey(data.stacked(layout.family.start(rows.y, rows.weights)), folds)
        return RowSurvey(data, folds)

    def problem(self, layout: Layout, *, with_folds: bool) -> Problem:
        return posed(layout, self._rows(layout), self.splits if with_folds else [], self.weighting)

    def extended(self, problem: Problem, bases: list[Basis]) -> Problem:
        layout, rows, inputs = problem.layout, problem.rows, self.head.predictors.inputs
        assert rows is not None
        grown = [
            (j, k)
            for j, basis in enumerate(bases)
            for k in range(len(layout.features[j]), len(basis))
        ]
        new = np.empty((len(grown), self.nobs))
        for (j, k), out in zip(grown, new, strict=True):
            bases[j].combined(np.arange(len(bases[j])) == k).project(inputs[j], out[None])
        places = [1 + layout.free + sum(layout.widths[: j + 1]) for j, _ in grown]
        shift = new.mean(axis=1) * layout.intercept
        table = np.insert(rows.table, places, new - shift[:, None], axis=0)
        layout = replace(layout, features=bases, shift=np.insert(layout.shift, places, shift))
        return posed(layout, replace(rows, table=table), [], self.weighting)

    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        assert eta is not None
        return ResidualSums.of(self.head, eta, truncated)
