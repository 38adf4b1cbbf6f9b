"""From training data to a design, with weights, groups and folds kept in step with the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design import Design
from ..errors import InputError, warn
from ..frames.columns import finite_numbers, levels
from ..frames.missing import Tally
from ..frames.tables import Table
from ..options import Options
from .learning import across_rows, censuses, learn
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

    @classmethod
    def read(
        cls, recipe: Recipe, data: Table, scope: Mapping[str, Any], options: Options
    ) -> "TrainingData":
        response = recipe.response.read(data)
        reading = recipe.read(data, scope, options.offset)
        reading.note(recipe.response.name, response.isna().to_numpy().any(axis=1))
        weights = np.ones(len(data))
        if options.weights is not None:
            column = data.per_row(options.weights, "weights")
            weights = finite_numbers(column, data)
            for i in np.flatnonzero(weights < 0)[:1]:
                raise InputError(
                    f"weights must not be negative, but {column.name!r} is {weights[i]} in "
                    f"{data.row(i)}."
                )
            reading.note(str(column.name), np.isnan(weights))

        def labels(value: Any, option: str) -> pd.Series | None:
            if value is None:
                return None
            found = levels(data.per_row(value, option))
            reading.note(str(found.name), found.isna())
            return found

        folds = labels(options.cv, "cv") if are_labels(options.cv) else None
        return cls(reading, response, weights, labels(options.groups, "groups"), folds)

    @property
    def usable(self) -> Array:
        return np.asarray(self.reading.complete & (self.weights > 0))

    def lesson(self) -> list[pd.DataFrame]:
        """The few columns that levels and transforms are learned from, the response's first."""
        usable = self.usable
        return [raw if usable.all() else raw[usable] for raw in (self.response, *self.reading.raw)]

    def tally(self, recipe: Recipe) -> Tally:
        tally = Tally()
        tally.count_dropped(self.reading.lacking, self.reading.data, recipe.missing)
        recipe.count_gaps(self.reading, self.usable, tally)
        return tally

    def design(
        self, recipe: Recipe, term_options: list[dict[str, Any]], unpenalized: Array
    ) -> tuple[Design, Array]:
        """The design of the usable rows, without folds, and those rows' positions."""
        usable = self.usable
        predictors = recipe.predictors(self.reading, usable)
        y = recipe.response.apply(self.response, usable, self.reading.data)
        self.reading.note(recipe.response.name, lacks_value(y) & usable)
        pairs = zip(recipe.curves, term_options, strict=True)
        by_slope = [own for term, own in pairs for _ in term.names]
        curves = [replace(term, **by_slope[j]) for j, term in enumerate(predictors.curves)]
        rows = np.flatnonzero(self.usable)
        kept = replace(predictors, curves=curves).take(rows)
        return Design(
            y=y[rows],
            family=recipe.response.family,
            predictors=kept,
            weights=self.weights[rows],
            unpenalized=unpenalized,
            intercept=recipe.intercept,
        ), rows


def prepare(
    recipe: Recipe,
    term_options: list[dict[str, Any]],
    data: Table,
    scope: Mapping[str, Any],
    options: Options,
) -> tuple[Recipe, Design, Array, Tally]:
    for census in censuses(recipe, data):
        if doubt := census.check():
            warn(doubt)
    training = TrainingData.read(recipe, data, scope, options)
    training.tally(recipe).require_rows(int(training.usable.sum()))
    recipe = learn(recipe, training.lesson())
    design, rows = training.design(recipe, term_options, recipe.scalars.flags(options.unpenalized))
    tally = training.tally(recipe)
    tally.require_rows(len(rows))
    observed = design.family.observed(design.y)
    if design.family.is_degenerate(design.y):
        only = observed[0]
        raise InputError(f"The response {recipe.response.name!r} is {only:g} in every usable row.")
    tally.tell(options.missing)
    if message := across_rows(recipe.all_encodings):
        warn(message)
    groups, labels = codes(training.groups, rows), codes(training.folds, rows)
    cv = resolve_cv(options.cv, labels, observed, groups, rows, len(data))
    return recipe, replace(design, groups=groups, cv=cv), rows, tally
