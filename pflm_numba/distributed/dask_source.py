"""Training rows on Dask workers, which reduce them to the sums that an in-memory fit uses too.

The driver, which is the calling process, holds the model and a small sample of rows. All else is a
pass: one map over the partitions, followed by a tree reduction.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..common.arrays import HEAD_ROWS, Array, rows_by_label, vstack_matrices
from ..common.progress import report
from ..design.design import Design, Predictors
from ..design.model import Model
from ..design.options import Options
from ..engine.columns import Block
from ..engine.loss import AdditiveLoss, Loss
from ..engine.newton import ridge_minimum
from ..engine.pass_rows import PassRows
from ..engine.prior import Prior
from ..engine.products import ONES
from ..engine.rows import Query, Result
from ..engine.splits import Split
from ..errors import InputError, warn
from ..families.interface import Family
from ..frames.columns import Level
from ..lasso.problem import check_gram_memory
from ..recipe.learning import row_dependence_warning
from ..recipe.recipe import Recipe
from ..recipe.scalar_penalties import scalar_penalties, warn_of_lone_columns
from ..terms.basis import Basis
from ..terms.inputs import Inputs
from ..terms.training import Summarise
from ..training import folds
from ..training.copies import Copies
from ..training.extremes import Extremes
from ..training.layout import Layout
from ..training.random_effects import initial_ranef
from ..training.replicates import warn_of_replicates
from ..training.residuals import ResidualSums
from ..training.sources import Source
from ..training.weighting import Weighting
from .lazy_tables import Part, Partitions, Task
from .lessons import learn_recipe
from .reader import MAX_FOLDS, InitialSums, MatrixPlan, Overview, Reader, refuse

FAN_IN = 4  # the number of results that one task of the tree reduction adds
MAX_DUPLICATE_CHECK_CELLS = 2**22  # 32 MB of rows, about a small partition


def check_supported(options: Options, family: Family) -> None:
    if not isinstance(family.loss, AdditiveLoss):
        why = "compares each row with all others at risk"
        why = "fits its thresholds to all rows at every step" if family.loss.has_thresholds else why
        raise InputError(
            f"The {family.name} model {why}, so it cannot be summed over Dask's partitions. Fit it "
            "in memory."
        )
    if family.distribution.needs_sandwich:
        raise InputError(
            f"With Dask there is no {family.name} model: its errors need every row. Fit it in "
            "memory."
        )
    if options.weight_kind == "sampling":
        raise InputError("With Dask there are no sampling weights: their errors need every row.")
    if options.groups is not None:
        raise InputError(
            "With Dask, groups is not supported. To keep rows together, give cv fold labels."
        )


def _compute_total(lazy: list[Delayed]) -> Any:
    return _lazy_total(lazy).compute()


def _lazy_total(lazy: list[Delayed]) -> Delayed:
    """Sum in order by a tree reduction on the workers, so that the driver receives one value."""
    while len(lazy) > 1:
        add = Task(reduce, operator.add)
        lazy = [add.later(lazy[k : k + FAN_IN]) for k in range(0, len(lazy), FAN_IN)]
    return lazy[0]


def _fetch_rows(
    reader: Reader, parts: list[Delayed], counts: list[int], positions: Array
) -> tuple[Design, Array]:
    """Fetch the usable rows at ascending `positions`, and their fold labels, to the driver."""
    return _concatenate(dask.compute(*_lazy_rows(reader, parts, counts, positions)))


def _lazy_rows(
    reader: Reader, parts: list[Delayed], counts: list[int], positions: Array
) -> list[Delayed]:
    starts, task = np.cumsum([0, *counts]), Task(reader.take)
    wanted = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    return [task.later(parts[k], rows - starts[k]) for k, rows in enumerate(wanted) if len(rows)]


def _concatenate(taken: Sequence[tuple[Design, Array]]) -> tuple[Design, Array]:
    pieces, labels = zip(*taken, strict=True)

    def concatenated(path: str) -> Array:
        return np.concatenate(list(map(operator.attrgetter(path), pieces)))

    by_term = zip(*(piece.predictors.inputs for piece in pieces), strict=True)
    inputs = [Inputs.stacked(list(parts)) for parts in by_term]
    scalars = vstack_matrices([piece.predictors.scalars for piece in pieces])
    predictors = Predictors(inputs, scalars, concatenated("predictors.offset"))
    design = replace(
        pieces[0],
        y=concatenated("y"),
        weights=concatenated("weights"),
        trials=None if pieces[0].trials is None else concatenated("trials"),
        predictors=predictors,
    )
    return design, np.concatenate(labels)


def _residual_sums(
    model: Model, truncated: dict[int, Basis], count: float, design: Design
) -> ResidualSums:
    eta = design.family.by_predictor(model.linear(design.predictors))
    return ResidualSums.of(design, eta, truncated, count)


class DaskSource(Source):
    """A `Source` whose rows stay in Dask's partitions."""

    def __init__(self, recipe: Recipe, parts: Partitions) -> None:
        refuse(written.term.lazy_refusal for written in recipe.terms)
        self.parts, options = parts, parts.options
        for written in recipe.terms if options.sketch is not None else ():
            written.term.check_lazy_sketch(options.sketch)
        report("Learning levels", 0, 1)
        recipe = learn_recipe(recipe, parts)
        refuse([row_dependence_warning(recipe.all_encodings)])
        scalar_penalties(recipe.scalars, options)  # raises for a bad name here, not on a worker
        warn_of_lone_columns(recipe.scalars)
        # An offset given as values is a column only during training, so prediction needs it anew.
        self.recipe = replace(recipe, offset_option=True) if parts.added_offset else recipe
        self.reader, self._typical_pieces = Reader(recipe, options), list[tuple[Design, Array]]()
        report("Counting rows", 0, 1)
        overview: Overview = _compute_total(list(map(Task(self.reader.overview).later, parts.lazy)))
        self.overview, self.counts, self.nobs = overview, overview.counts, sum(overview.counts)
        overview.tally.require_rows(self.nobs)
        self.mean_offset = overview.sums[1] / overview.sums[0]
        self.mean = overview.sums[2:] / overview.sums[0]
        self._check_response()
        overview.tally.issue_warnings(options.missing)
        advice = "Average them, or keep them in one fold with labels in cv=; Dask has no groups=."
        warn_of_replicates(overview.samples, advice)
        for doubt in overview.doubts:
            warn(doubt)
        self.labels = sorted(overview.folds, key=str)
        rows_needed = [written.term.leading_rows(self.nobs) for written in recipe.terms]
        head = self.taker()(np.arange(min(max([HEAD_ROWS, *rows_needed]), self.nobs)))
        self.head = replace(head, family=overview.census.suited_family(head, options))
        self.head = self.head.with_unpenalized_absorbers()
        self.weighting = Weighting(head.weight_kind, float(overview.sums[0]))
        self.ranef = initial_ranef(head, self.weighting.observations(self.nobs))
        self.weighting.warn_if_doubtful(
            self.nobs, head.family, options.weight_kind, weighted=overview.weighted
        )
        # These caches are shared with the sources derived from this one.
        self._fits: list[Model] = []  # the latest fit, as a warm start for later passes
        self._null_fits: dict[Loss, tuple[Array, float]] = {}

    def _check_response(self) -> None:
        response, reading = self.recipe.response, self.recipe.response.family.reading
        if response.family.axes:
            classes = np.arange(len(self.mean))
            for doubt in reading.doubts(
                classes, self.overview.class_counts, response.name, response.classes
            ):
                warn(doubt)
        elif reading.is_degenerate(self.mean):
            raise InputError(
                f"The response {response.name!r} is {self.mean[0]:g} in every usable row."
            )

    def _find_copies(self) -> Copies:
        """Duplicate rows are counted on the driver, if the sample has some and all rows fit."""
        width = sum(inputs.width for inputs in self.head.predictors.inputs) + len(
            self.head.unpenalized
        )
        is_small = len(self.head) < self.nobs <= MAX_DUPLICATE_CHECK_CELLS // max(width, 1)
        if is_small and any(sample.has_copies for sample in self.overview.samples):
            design = replace(self.taker()(np.arange(self.nobs)), family=self.head.family)
            return Copies.of(design, self.nobs, self.weighting.total)
        return Copies.of(self.head, self.nobs, self.weighting.total)

    def taker(self) -> Callable[[Array], Design]:
        fetch = partial(_fetch_rows, self.reader, self.parts.lazy, self.counts)
        return lambda positions: fetch(positions)[0]

    def sample(self, count: int) -> tuple[Design, list[Split]]:
        rows = folds.sampled_rows(self.nobs, None, count)
        design, labels = _fetch_rows(self.reader, self.parts.lazy, self.counts, rows)
        tests = rows_by_label(pd.factorize(labels)[0]) if len(labels) else []
        return design, folds.at_most(folds.MAX_SELECTION_FOLDS, [Split(None, t) for t in tests])

    def _fold_labels(self) -> list[Level]:
        cv = self.parts.options.cv
        count = cv if isinstance(cv, int) else len(self.labels)
        if count > MAX_FOLDS:
            raise InputError(f"With Dask, cv may have at most {MAX_FOLDS} folds.")
        folds.check_labels(count)
        folds.check_enough(self.nobs, count, "row")
        return self.labels or list(range(min(count, max(self.ranef.counts, default=count))))

    def _check_folds(self) -> None:
        """Warn if the user's fold labels leave a training set without some class or outcome.

        Generated folds need no check, since they spread any class that is not very rare.
        """
        by_fold, response = np.array(list(self.overview.folds.values())), self.recipe.response
        training_sums = (1 - np.eye(len(by_fold))) @ by_fold
        if response.family.axes:
            folds.warn_of_unseen(
                np.flatnonzero((training_sums[:, 2:] == 0).any(axis=0)), response.classes or []
            )
        elif any(
            map(response.family.reading.is_degenerate, training_sums[:, 2:] / training_sums[:, :1])
        ):
            warn(folds.ONE_OUTCOME)

    def gatherer(self, component: int) -> Callable[[Summarise], list[Array]]:
        reader, parts = self.reader, self.parts.lazy

        def gather(summarise: Summarise) -> list[Array]:
            return list(
                _compute_total(list(map(Task(reader.summaries, component, summarise).later, parts)))
            )

        return gather

    def extremes(self, terms: list[str]) -> Extremes:
        assert self.overview.extremes
        return self.overview.extremes

    def total(self, function: Callable[[Design], Result]) -> Result:
        total: Result = self._sum_partitions(
            partial(self.reader.on_design, self.head.family, function)
        )
        return total

    def rough_intercept(self) -> Array:
        loss = self.head.family.loss
        assert isinstance(loss, AdditiveLoss)
        return np.asarray(loss.intercept_for(self.mean) - self.mean_offset)

    def record_fit(self, layout: Layout, coef: Array, effects: Array, eta: Array | None) -> None:
        self._fits[:] = [layout.model(coef, effects)]

    def rows(self, layout: Layout, most_folds: int) -> PassRows:
        report("Summing partitions", 0, 1)
        labels, loss = self._fold_labels() if most_folds else [], layout.family.loss
        assert isinstance(loss, AdditiveLoss)
        check_gram_memory(layout, len(labels))
        if most_folds > folds.MAX_SELECTION_FOLDS and self.labels:
            self._check_folds()
        finest = self.ranef.components[int(np.argmax(self.ranef.counts))] if self.ranef else None
        plan = MatrixPlan(layout, self.weighting.total, labels, most_folds, finest)
        initial: InitialSums = self._sum_partitions(
            partial(self.reader.initial_sums, plan, self._fits[0] if self._fits else self.mean)
        )

        def one_pass(function: Callable[[Any], Any]) -> Any:
            report("Taking a Newton step", 0, 1)
            return self._sum_partitions(partial(self.reader.on_rows, plan, function))

        rows = PassRows(
            loss,
            layout.intercept,
            one_pass,
            initial.prior_weighted or initial.linearised,
            initial.linearised,
            lambda: self._null_fit(rows),
        )
        return rows

    def _null_fit(self, rows: PassRows) -> tuple[Array, float]:
        """The intercept and the deviance of the null model, cached for each loss."""
        if rows.loss not in self._null_fits:
            ones, scale = rows.restricted([Block(ONES)]), rows.loss.min_null_deviance(self.mean)
            start = ones.zero
            ranef = replace(self.ranef, mus=np.full(len(self.ranef.mus), np.inf))
            start.coef[0] = self.rough_intercept() * rows.intercept
            approx = ones.evaluate(Query(start))
            prior = Prior(ONES[:0], np.zeros(0), ranef)
            (minimum,) = ones.run(
                [ridge_minimum(prior, approx, 1e-10 * max(approx.deviance, scale))]
            )
            self._null_fits[rows.loss] = minimum.point.coef[0], max(minimum.last.deviance, scale)
        return self._null_fits[rows.loss]

    def residual_sums(
        self, model: Model, eta: Array | None, truncated: dict[int, Basis]
    ) -> ResidualSums:
        report("Checking the fit", 0, 1)
        total = self._lazy_sum(
            partial(
                self.reader.on_design,
                self.head.family,
                partial(_residual_sums, model, truncated, self.count_of_weight),
            )
        )
        # The sample for `typical_rows` is fetched in the same pass, which saves reading the data
        # again.
        rows = folds.sampled_rows(self.nobs, None, self.typical_count)
        lazy_rows = (
            []
            if self._typical_pieces
            else _lazy_rows(self.reader, self.parts.lazy, self.counts, rows)
        )
        sums: ResidualSums
        sums, *pieces = dask.compute(total, *lazy_rows)
        self._typical_pieces += pieces
        return sums

    def typical_rows(self) -> tuple[Design, Array | None]:
        design, labels = _concatenate(self._typical_pieces)
        return design, pd.factorize(labels)[0] if len(labels) else None

    def _sum_partitions(self, function: Callable[[Part, int], Any]) -> Any:
        """One pass: the sum of `function(partition, number of usable rows before it)`."""
        return self._lazy_sum(function).compute()

    def _lazy_sum(self, function: Callable[[Part, int], Any]) -> Delayed:
        task, starts = Task(function), np.cumsum([0, *self.counts])
        occupied = np.flatnonzero(self.counts)
        return _lazy_total([task.later(self.parts.lazy[k], starts[k]) for k in occupied])
