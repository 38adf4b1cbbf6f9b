"""The training rows, in memory or in a Dask frame, and the passes that a fit makes over them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from ..common.arrays import HEAD_ROWS, Array, as_dense
from ..common.shared import NO_CACHE, ResultCache
from ..design.design import Design
from ..design.model import Model
from ..design.options import Options
from ..engine.columns import Columns, Dense, SideBySide, pieces
from ..engine.memory_rows import MemoryRows
from ..engine.prior import RandomEffects
from ..engine.rows import Result, Rows
from ..engine.splits import Split
from ..families.interface import Family
from ..terms.basis import Basis
from ..terms.inputs import Inputs
from ..terms.training import Summarise, TrainingRows, random_rows, summaries
from .copies import Copies
from .extremes import Extremes
from .folds import MAX_SELECTION_FOLDS, FoldPlan, at_most, given_labels, restricted, sampled_rows
from .layout import Layout
from .random_effects import initial_ranef
from .residuals import ResidualSums
from .units import are_small
from .weighting import Weighting

# A fit keeps a random sample of rows with about so many cells, within these numbers of rows.
TYPICAL_CELLS, TYPICAL_ROWS = 2**20, (300, 1000)
MIN_DISTINCT = 5  # With fewer distinct values, two columns could be collinear by chance.


class Source(ABC):
    """Training rows, wherever they are. Its `with_` methods return shallow copies."""

    head: Design  # all rows if they are in memory, else as many leading ones as the terms need
    nobs: int
    weighting: Weighting
    ranef: RandomEffects
    near: Array | None = None  # the last fit's linear predictor, if the rows are in memory
    shared: ResultCache = NO_CACHE  # with the sources of other responses, which have the same rows

    @cached_property
    def _memo(self) -> ResultCache:
        """What depends on the rows alone. The sources that `_with` makes all share it."""
        return ResultCache(keeps=True)

    @property
    def splits(self) -> list[Split]:
        """The folds, if the rows are in memory."""
        return []

    @property
    def copies(self) -> Copies:
        return self._memo.once("copies", self._find_copies)

    def _find_copies(self) -> Copies:
        return Copies.of(self.head, self.nobs, self.weighting.total)

    def _with(self, **changes: object) -> Self:
        source = copy.copy(self)
        vars(source).update(changes, _memo=self._memo)
        return source

    def with_ranef(self, ranef: RandomEffects) -> Self:
        return self._with(ranef=ranef)

    def with_family(self, family: Family) -> Self:
        return self._with(head=replace(self.head, family=family))

    def with_response(self, y: Array) -> Self:
        return self._with(head=replace(self.head, y=y))

    @cached_property
    def training_rows(self) -> list[TrainingRows]:
        """The rows that each component learns its basis from."""
        return self.shared.once("training rows", self._training_rows)

    def _training_rows(self) -> list[TrainingRows]:
        head = self.head
        return [
            TrainingRows(
                name=component.name,
                inputs=head.predictors.inputs[j],
                weights=head.weights,
                nobs=self.nobs,
                observations=self.weighting.observations(self.nobs),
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
        """At most `count` random rows, and their folds, or none for leave-one-out."""

    @property
    def count_of_weight(self) -> float:
        """How many observations a weight of 1 counts as."""
        return self.weighting.effective_size(self.nobs, self.head.family) / self.weighting.total

    @property
    def typical_count(self) -> int:
        width = sum(term.width for term in {component.term for component in self.head.components})
        return int(np.clip(TYPICAL_CELLS // max(width, 1), *TYPICAL_ROWS))

    @abstractmethod
    def typical_rows(self) -> tuple[Design, Array | None]:
        """After a fit: `typical_count` random rows, and codes for any that belong together."""

    @abstractmethod
    def extremes(self, terms: list[str]) -> Extremes:
        """The scalars' ranges for each outcome. `terms` names each scalar's term."""

    @abstractmethod
    def total(self, function: Callable[[Design], Result]) -> Result:
        """Add up a function over all blocks of rows."""

    @abstractmethod
    def rough_intercept(self) -> Array:
        """The intercept of the null model, or a value near it."""

    @abstractmethod
    def rows(self, layout: Layout, most_folds: int) -> Rows:
        """The design matrix and response, with the folds merged into at most `most_folds`."""

    def record_fit(self, layout: Layout, coef: Array, effects: Array, eta: Array | None) -> None:
        """Record a fit as the warm start of later ones. `eta` is its linear predictor."""
        self.near = None if eta is None else np.atleast_2d(eta)

    def extended(
        self, layout: Layout, rows: Rows | None, bases: list[Basis]
    ) -> tuple[Layout, Rows]:
        """An earlier design matrix, for the present family and `bases` with appended features."""
        layout = Layout.of(self.head, bases)
        return layout, self.rows(layout, 0)

    @abstractmethod
    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        """The sums over all rows. `eta`, their linear predictor, is known if they are in memory."""


def _line_is_a_scalar(design: Design, j: int) -> bool:
    """Whether some scalar is an affine function of the covariate of term `j`."""
    component, by = design.components[j], design.predictors.inputs[j].by
    if component.term.line is None or not component.centred or by is not None:
        return False
    head = design.head(HEAD_ROWS)
    line = head.predictors.inputs[j].block(slice(None))[:, 0]
    if len(np.unique(line)) < MIN_DISTINCT:
        return False
    line, scalars = line - line.mean(), as_dense(head.predictors.scalars)
    scalars = scalars - scalars[0]
    residuals = scalars - np.outer(line, line @ scalars / (line @ line))
    return bool((np.ptp(residuals, axis=0) < 1e-9 * np.ptp(scalars, axis=0)).any())


def _inputs_at(
    take: Callable[[Array], Design], component: int, rows: Array
) -> tuple[Inputs, Array]:
    design = take(rows)
    return design.predictors.inputs[component], design.weights


class MemorySource(Source):
    def __init__(self, design: Design, options: Options, shared: ResultCache = NO_CACHE) -> None:
        self.head, self.nobs = design.with_unpenalized_absorbers(), len(design)
        self.options, self.shared = options, shared
        self.weighting = Weighting(design.weight_kind, float(design.weights.sum()))
        self.ranef = initial_ranef(design, self.weighting.observations(self.nobs))

    @property
    def fold_plan(self) -> FoldPlan:
        seed = self.options.random_state
        return self._memo.once("fold plan", lambda: FoldPlan.of(self.head, seed, self.copies))

    @property
    def splits(self) -> list[Split]:
        design = self.head
        return self._memo.once("splits", lambda: self.fold_plan.splits(design.y, design.family))

    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        return partial(
            summaries, inputs=self.head.predictors.inputs[component], weights=self.head.weights
        )

    def taker(self) -> Callable[[Array], Design]:
        return self.head.take

    def sample(self, count: int) -> tuple[Design, list[Split]]:
        design, units = self.head, self.fold_plan.units
        rows = sampled_rows(self.nobs, units, count)
        sample = design.take(rows)
        if isinstance(design.cv, int) and (units is None or are_small(units[rows])):
            return replace(sample, groups=None if units is None else units[rows]), []
        return sample, restricted(at_most(MAX_SELECTION_FOLDS, self.splits), rows)

    def typical_rows(self) -> tuple[Design, Array | None]:
        design = self.head
        if (units := self.fold_plan.units) is None and not isinstance(design.cv, int):
            units = given_labels(design)
        rows = random_rows(self.nobs, self.typical_count, seed=0)
        sample = design.take(rows)
        sample = replace(sample, predictors=sample.predictors.compact())
        return sample, None if units is None else units[rows]

    def extremes(self, terms: list[str]) -> Extremes:
        return Extremes.of(self.head, terms)

    def total(self, function: Callable[[Design], Result]) -> Result:
        return function(self.head)

    def rough_intercept(self) -> Array:
        design, weights = self.head, self.head.weights / self.weighting.total
        return design.family.loss.null_intercept(design.y, design.predictors.offset, weights)

    def rows(self, layout: Layout, most_folds: int) -> MemoryRows:
        folds = at_most(most_folds, self.splits) if most_folds else []

        def design_matrix() -> Columns:
            X = layout.design_matrix(self.head)
            X.shared = self.shared
            return X

        X = self.shared.once(("table", *layout.features), design_matrix)
        return layout.rows(self.head, self.weighting.total, X).with_folds(folds)

    def extended(
        self, layout: Layout, rows: Rows | None, bases: list[Basis]
    ) -> tuple[Layout, Rows]:
        """Only the appended features are evaluated."""
        assert isinstance(rows, MemoryRows)
        wider, X = replace(layout, features=bases, family=self.head.family), rows.X
        if len(places := wider.appended_at(layout)):
            terms = zip(bases, layout.features, self.head.predictors.inputs, strict=True)
            new = np.vstack(
                [
                    basis.combined(np.arange(len(basis)) == k).project(inputs)
                    for basis, old, inputs in terms
                    for k in range(len(old), len(basis))
                ]
            )
            shift = new.mean(axis=1) * layout.intercept
            order = np.insert(np.arange(len(X)), places, len(X) + np.arange(len(new)))
            X = SideBySide([*pieces(X), Dense(new - shift[:, None])]).take(order)
            X = Dense(X.dense()) if X.arrays else X
            wider = replace(wider, shift=np.insert(layout.shift, places, shift))
        return wider, wider.rows(self.head, self.weighting.total, X)

    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        assert eta is not None
        return ResidualSums.of(self.head, eta, truncated, self.count_of_weight)
