"""From training data to a design, with weights, groups and folds kept in step with the rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..design import Design
from ..errors import InputError, listed, warn
from ..options import Options
from .census import Census
from .columns import finite_numbers, levels
from .dataset import Dataset
from .encoding import Encoding
from .materializer import Limit
from .missing import Tally
from .recipe import CurveTerm, Reading, Recipe
from .splits import are_labels, codes, resolve_cv

SLOPES = Limit(32, "The formula has at least {count} slopes; the limit is {most}. Merge levels.")


@dataclass(frozen=True, eq=False)
class Training:
    """Training data as read, whole or one partition of it."""

    reading: Reading
    response: pd.DataFrame
    weights: Array
    groups: pd.Series | None
    folds: pd.Series | None

    @classmethod
    def read(
        cls, recipe: Recipe, data: Dataset, scope: Mapping[str, Any], options: Options
    ) -> "Training":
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
        self.reading.note(recipe.response.name, np.isnan(y) & usable)
        pairs = zip(recipe.curves, term_options, strict=True)
        by_slope = [own for term, own in pairs for _ in term.names]
        curves = [replace(term, **by_slope[j]) for j, term in enumerate(predictors.curves)]
        rows = np.flatnonzero(self.usable)
        kept = replace(predictors, curves=curves).take(rows)
        return Design(y[rows], kept, self.weights[rows], unpenalized, recipe.intercept), rows


def censuses(recipe: Recipe, data: Dataset) -> list[Census]:
    """Of the columns that would become dummies although nobody said that they are labels."""
    names = dict.fromkeys(name for own in recipe.all_encodings for name in own.undeclared_labels)
    found = map(data.column, names)
    return [Census.of(own) for own in found if not isinstance(own.dtype, pd.CategoricalDtype)]


def _learn_curves(terms: list[CurveTerm], lessons: Iterator[pd.DataFrame]) -> list[CurveTerm]:
    """Learn each `by`. Where a curve already has a slope in every row, levels add differences."""

    def curve(term: CurveTerm) -> tuple[str, ...]:
        return tuple(term.source.columns or [term.source.name])

    covered, learned = {curve(term) for term in terms if not term.by}, []
    for term in terms:
        if by := term.by:
            by = replace(by, text="1" + by.text[1:]) if curve(term) in covered else by
            by = by.learn(next(lessons), SLOPES)
            covered |= {curve(term)} if by.has_dummies else set()
        learned.append(replace(term, by=by))
    SLOPES.check(sum(len(term.names) for term in learned))
    return learned


def learn(recipe: Recipe, lesson: list[pd.DataFrame], scalar_limit: Limit | None = None) -> Recipe:
    """`lesson` has a frame for the response, then one for each of the recipe's encodings."""
    frames, scalars = iter(lesson[1:]), recipe.scalars
    for_scalars = next(frames) if scalars.encoding else None
    curves = _learn_curves(recipe.curves, frames)
    if scalars.encoding:
        scalars = scalars.with_learned(scalars.encoding.learn(for_scalars, scalar_limit))
    offsets = [own.learn(raw) for own, raw in zip(recipe.offsets, frames, strict=True)]
    response = recipe.response.learn(lesson[0])
    recipe = replace(recipe, response=response, curves=curves, scalars=scalars, offsets=offsets)
    if any(len(own.names) != 1 for own in recipe.offsets):
        raise InputError("offset(...) must give one column of numbers.")
    names = pd.Index(scalars.names if scalars.encoding else [])
    if names.has_duplicates:
        raise InputError(
            f"Two terms give a column named {listed(names[names.duplicated()])}. Rename one."
        )
    return recipe


def across_rows(encodings: list[Encoding]) -> str | None:
    """What to say of terms, such as I(x - x.mean()), that other rows could not reproduce."""
    for encoding in encodings:
        if not encoding.row_wise:
            return (
                f"One of {encoding.written} depends on other rows, so "
                "it would come out differently on other data. Use center() or scale(), or add "
                "it as a column."
            )
    return None


def prepare(
    recipe: Recipe,
    term_options: list[dict[str, Any]],
    data: Dataset,
    scope: Mapping[str, Any],
    options: Options,
) -> tuple[Recipe, Design, Array, Tally]:
    for census in censuses(recipe, data):
        if doubt := census.check():
            warn(doubt)
    training = Training.read(recipe, data, scope, options)
    training.tally(recipe).require_rows(int(training.usable.sum()))
    recipe = learn(recipe, training.lesson())
    design, rows = training.design(recipe, term_options, recipe.scalars.flags(options.unpenalized))
    tally = training.tally(recipe)
    tally.require_rows(len(rows))
    only = design.y[0] if np.ptp(design.y) == 0 else None
    if (options.family, only) in (("binomial", 0), ("binomial", 1), ("poisson", 0)):
        raise InputError(f"The response {recipe.response.name!r} is {only:g} in every usable row.")
    tally.tell(options.missing)
    if message := across_rows(recipe.all_encodings):
        warn(message)
    groups, labels = codes(training.groups, rows), codes(training.folds, rows)
    cv = resolve_cv(options.cv, labels, design.y, groups, rows, len(data))
    return recipe, replace(design, groups=groups, cv=cv), rows, tally
