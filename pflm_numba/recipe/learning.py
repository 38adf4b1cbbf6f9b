"""Learning a recipe's levels and transforms from the training rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError, listed
from ..frames.encoding import Encoding
from ..frames.materializer import Limit
from ..frames.tables import Table
from ..frames.text_census import Census
from .identification import with_origins
from .recipe import Recipe, WrittenTerm

SLOPES = Limit(32, "The formula has at least {count} slopes; the limit is {most}. Merge levels.")
MOST_REPEATED = 100_000  # rows, which place a knot or a mean far more closely than matters


class Lesson(NamedTuple):
    """The usable rows of the few columns that levels and transforms are learned from."""

    response: pd.DataFrame
    predictors: list[pd.DataFrame]  # for each of the recipe's encodings
    counts: Array  # the frequency weights, or else ones

    def repeated(self, raw: pd.DataFrame, encoding: Encoding) -> pd.DataFrame:
        """One of the frames with each row as often as it counts, if a transform may learn that."""
        if not encoding.has_code or (self.counts <= 1).all():
            return raw
        share = min(1.0, max(MOST_REPEATED, len(raw)) / self.counts.sum())
        return raw.take(np.arange(len(raw)).repeat(np.ceil(share * self.counts).astype(np.int64)))


def censuses(recipe: Recipe, data: Table) -> list[Census]:
    """A count of the texts in each column that becomes dummies without a C() to say so."""
    names = dict.fromkeys(
        name for encoding in recipe.all_encodings for name in encoding.undeclared_labels
    )
    found = map(data.column, names)
    return [
        Census.of(column) for column in found if not isinstance(column.dtype, pd.CategoricalDtype)
    ]


def _learn_by(terms: list[WrittenTerm], lessons: Iterator[pd.DataFrame]) -> list[WrittenTerm]:
    """Learn each `by`. Where a term already acts in every row, levels add differences from it."""
    covered, learned = {written.term.identity for written in terms if not written.by}, []
    for written in terms:
        if by := written.by:
            identity = written.term.identity
            by = replace(by, text="1" + by.text[1:]) if identity in covered else by
            by = by.learn(next(lessons), SLOPES)
            covered |= {identity} if by.has_dummies else set()
        learned.append(replace(written, by=by))
    SLOPES.check(sum(len(written.components) for written in learned))
    return learned


def learn(recipe: Recipe, lesson: Lesson, scalar_limit: Limit | None = None) -> Recipe:
    """The recipe with the levels and transforms that the training rows teach."""
    frames, scalars = map(lesson.repeated, lesson.predictors, recipe.encodings), recipe.scalars
    for_scalars = next(frames) if scalars.encoding else None
    terms = _learn_by(recipe.terms, frames)
    if scalars.encoding:
        scalars = scalars.with_learned(scalars.encoding.learn(for_scalars, scalar_limit))
    offsets = [offset.learn(raw) for offset, raw in zip(recipe.offsets, frames, strict=True)]
    response = recipe.response.learn(lesson.response)
    recipe = replace(recipe, response=response, terms=terms, scalars=scalars, offsets=offsets)
    if any(len(offset.names) != 1 for offset in recipe.offsets):
        raise InputError("offset(...) must give one column of numbers.")
    names = pd.Index(scalars.names if scalars.encoding else [])
    if names.has_duplicates:
        raise InputError(
            f"Two terms give a column named {listed(names[names.duplicated()])}. Rename one."
        )
    return with_origins(recipe, lesson.predictors, lesson.counts)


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
