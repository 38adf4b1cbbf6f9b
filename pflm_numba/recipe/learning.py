"""Learning a recipe's levels and transforms from the training rows."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from ..errors import InputError, listed
from ..frames.encoding import Encoding
from ..frames.materializer import Limit
from ..frames.tables import Table
from ..frames.text_census import Census
from .recipe import CurveTerm, Recipe

SLOPES = Limit(32, "The formula has at least {count} slopes; the limit is {most}. Merge levels.")


def censuses(recipe: Recipe, data: Table) -> list[Census]:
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
