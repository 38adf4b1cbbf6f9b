"""Learning a recipe's factor levels and stateful transforms from the training rows."""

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
from ..frames.text_census import FrequencyTable
from .identification import with_centred_multipliers
from .recipe import Recipe, WrittenTerm

SLOPE_LIMIT = Limit(
    32, "The formula has at least {count} slopes; the limit is {most}. Merge levels."
)
MAX_EXPANDED_ROWS = 100_000  # ample to estimate a knot or a mean


class CompleteCases(NamedTuple):
    """The model frames of the usable rows, from which levels and transforms are learned."""

    response: pd.DataFrame
    predictors: list[pd.DataFrame]  # for each of the recipe's encodings
    counts: Array  # the frequency weights, or else ones

    def repeated(self, raw: pd.DataFrame, encoding: Encoding) -> pd.DataFrame:
        """Expand a frame by the frequency weights, if it may have a stateful transform."""
        if not encoding.has_code or (self.counts <= 1).all():
            return raw
        fraction = min(1.0, max(MAX_EXPANDED_ROWS, len(raw)) / self.counts.sum())
        return raw.take(
            np.arange(len(raw)).repeat(np.ceil(fraction * self.counts).astype(np.int64))
        )


def text_frequency_tables(recipe: Recipe, data: Table) -> list[FrequencyTable]:
    """The frequency table of each text column that becomes a factor without an explicit C()."""
    names = dict.fromkeys(
        name for encoding in recipe.all_encodings for name in encoding.undeclared_labels
    )
    columns = map(data.column, names)
    return [
        FrequencyTable.of(column)
        for column in columns
        if not isinstance(column.dtype, pd.CategoricalDtype)
    ]


def _learn_by(terms: list[WrittenTerm], frames: Iterator[pd.DataFrame]) -> list[WrittenTerm]:
    """Learn each `by`. If the term already covers every row, a factor drops its reference level."""
    covered, learned = {written.term.identity for written in terms if not written.by}, []
    for written in terms:
        if by := written.by:
            identity = written.term.identity
            by = replace(by, text="1" + by.text[1:]) if identity in covered else by
            by = by.learn(next(frames), SLOPE_LIMIT)
            covered |= {identity} if by.has_dummies else set()
        learned.append(replace(written, by=by))
    SLOPE_LIMIT.check(sum(len(written.components) for written in learned))
    return learned


def learn(recipe: Recipe, training: CompleteCases, scalar_limit: Limit | None = None) -> Recipe:
    """The recipe with its levels and transforms learned from the training rows."""
    frames, scalars = map(training.repeated, training.predictors, recipe.encodings), recipe.scalars
    for_scalars = next(frames) if scalars.encoding else None
    terms = _learn_by(recipe.terms, frames)
    if scalars.encoding:
        scalars = scalars.with_learned(scalars.encoding.learn(for_scalars, scalar_limit))
    offsets = [offset.learn(raw) for offset, raw in zip(recipe.offsets, frames, strict=True)]
    response = recipe.response.learn(training.response)
    recipe = replace(recipe, response=response, terms=terms, scalars=scalars, offsets=offsets)
    if any(len(offset.names) != 1 for offset in recipe.offsets):
        raise InputError("offset(...) must give one column of numbers.")
    names = pd.Index(scalars.names if scalars.encoding else [])
    if names.has_duplicates:
        raise InputError(
            f"Two terms give a column named {listed(names[names.duplicated()])}. Rename one."
        )
    return with_centred_multipliers(recipe, training.predictors, training.counts)


def row_dependence_warning(encodings: list[Encoding]) -> str | None:
    """A warning for terms that are not row-wise, such as I(x - x.mean()), or None."""
    for encoding in encodings:
        if not encoding.row_wise:
            return (
                f"One of {encoding.written} depends on other rows, so "
                "it would come out differently on other data. Use center() or scale(), or add "
                "it as a column."
            )
    return None
