"""From training data to a design, with weights, groups and folds kept in step with the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design import Design
from ..errors import InputError, warn
from ..formula.parsing import Parsed
from ..frames.columns import finite_numbers, levels
from ..frames.missing import Tally
from ..frames.tables import Table
from ..options import Options
from .identification import identified
from .learning import Lesson, across_rows, censuses, learn
from .matching import match_formula
from .no_data import no_data_warnings
from .recipe import Reading, Recipe
from .response import lacks_value
from .user_folds import are_labels, codes, resolve_cv


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Training data as read, whole or one partition of it."""

    reading: Reading
    response: pd.DataFrame
    weights: Array
    groups: pd.Series | None
    folds: pd.Series | None
    strata: Array

    @classmethod
    def read(
        cls, recipe: Recipe, data: Table, scope: Mapping[str, Any], options: Options
    ) -> "TrainingData":
        weights_name, weights = _weights(data, options.weights)
        response = recipe.response.read(data.without_checks(~(weights > 0)))
        strata = np.zeros(len(data))
        unanswered = response.isna().to_numpy().any(axis=1)
        left_out = unanswered | ~(weights > 0)
        reading = recipe.read(data.without_checks(left_out), scope, options.offset)
        reading.missing.note(recipe.response.name, unanswered)
        if recipe.response.strata:
            strata = recipe.response.strata.read(data)
            reading.missing.note(recipe.response.strata.name, np.isnan(strata))
        reading.missing.note(weights_name, np.isnan(weights))

        def labels(value: object, option: str) -> pd.Series | None:
            if value is None:
                return None
            found = levels(data.per_row(value, option))
            reading.missing.note(str(found.name), found.isna())
            return found

        folds = labels(options.cv, "cv") if are_labels(options.cv) else None
        return cls(reading, response, weights, labels(options.groups, "groups"), folds, strata)

    @property
    def usable(self) -> Array:
        return np.asarray(self.reading.complete & (self.weights > 0))

    def lesson(self, options: Options) -> Lesson:
        usable = self.usable
        counts = (self.weights if options.weight_kind == "frequency" else usable)[usable]
        if usable.all():
            return Lesson(self.response, self.reading.raw, counts)
        return Lesson(self.response[usable], [raw[usable] for raw in self.reading.raw], counts)

    def totals(self, recipe: Recipe) -> list[Array]:
        """For each term, the sums over the usable rows that it has yet to learn from."""
        usable, terms = self.usable, [written.term for written in recipe.terms]
        return [
            term.totals(found.values[usable], self.weights[usable])
            if term.needs_totals
            else np.zeros(0)
            for term, found in zip(terms, self.reading.terms, strict=True)
        ]

    def tally(self, recipe: Recipe) -> Tally:
        tally = Tally()
        # A row of weight 0 is as if it were not there, and so lacks nothing.
        among = self.weights != 0
        tally.count_dropped(self.reading.missing, among, self.reading.data, recipe.missing)
        recipe.count_gaps(self.reading.terms, self.usable, self.reading.data, tally)
        return tally

    def no_data_warnings(self, recipe: Recipe) -> list[str]:
        return no_data_warnings(recipe, self.reading, self.response, self.usable)

    def design(self, recipe: Recipe, options: Options) -> tuple[Design, Array]:
        """The design of the usable rows, without folds, and those rows' positions."""
        unpenalized, usable = recipe.scalars.flags(options.unpenalized), self.usable
        predictors = recipe.predictors(self.reading, usable)
        y = recipe.response.apply(self.response, usable, self.strata, self.reading.data)
        self.reading.missing.note(recipe.response.name, lacks_value(y) & usable)
        family, weights, kind = recipe.response.family, self.weights, options.weight_kind
        if (trials := family.trials(y)) is not None:
            weights, kind = weights * trials, "frequency" if kind == "auto" else kind
        rows = np.flatnonzero(self.usable & (weights > 0))
        counts = weights[rows] if kind == "frequency" else None
        design = Design(
            y=family.arranged(y[rows], counts) if len(rows) else np.zeros(0),
            family=family,
            components=identified(recipe),
            predictors=predictors.take(rows),
            weights=weights[rows],
            weight_kind=kind,
            trials=None if trials is None else trials[rows],
            unpenalized=unpenalized,
            intercept=recipe.intercept,
        )
        return design, rows


def _weights(data: Table, option: object) -> tuple[str, Array]:
    """Their name, and their values with NaN where they are missing."""
    if option is None:
        return "weights", np.ones(len(data))
    column = data.per_row(option, "weights")
    weights = finite_numbers(column, data)
    for i in np.flatnonzero(weights < 0)[:1]:
        raise InputError(
            f"weights must not be negative, but {column.name!r} is {weights[i]} in {data.row(i)}."
        )
    return str(column.name), weights


class Prepared(NamedTuple):
    recipe: Recipe  # with all that it learned
    design: Design
    rows: Array  # the positions in the data of the design's rows
    tally: Tally


def prepare(parsed: Parsed, data: Table, scope: Mapping[str, Any], options: Options) -> Prepared:
    """Match a formula to data in memory, learn from it, and build the design."""
    recipe = match_formula(parsed, data, scope, options)
    for census in censuses(recipe, data):
        if doubt := census.check():
            warn(doubt)
    training = TrainingData.read(recipe, data, scope, options)
    training.tally(recipe).require_rows(int(training.usable.sum()))
    while recipe.needs_totals:  # Each round teaches every waiting term one more step.
        recipe = recipe.with_totals(training.totals(recipe))
        training = TrainingData.read(recipe, data, scope, options)
    recipe = learn(recipe, training.lesson(options))
    design, rows = training.design(recipe, options)
    tally = training.tally(recipe)
    tally.require_rows(len(rows))
    family, response = design.family, recipe.response
    observed = family.observed(design.y)
    if family.is_degenerate(design.y):
        raise InputError(f"The response {response.name!r} is {observed[0]:g} in every usable row.")
    doubts = family.doubts(design.y, design.copies, response.name, response.classes)
    for doubt in [*doubts, *training.no_data_warnings(recipe)]:
        warn(doubt)
    tally.tell(options.missing)
    if message := across_rows(recipe.all_encodings):
        warn(message)
    groups, labels = codes(training.groups, rows), codes(training.folds, rows)
    outcome = observed if family.least_squares else family.outcome(design.y)
    cv = resolve_cv(options.cv, labels, outcome, groups, rows, len(data))
    strata = training.strata[rows].astype(np.int64) if response.strata else None
    return Prepared(recipe, replace(design, groups=groups, strata=strata, cv=cv), rows, tally)
