"""Learning levels and transforms from all partitions at once."""

import operator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd

from ..design.options import Options
from ..errors import InputError, warn
from ..frames import columns
from ..frames.materializer import Limit
from ..frames.tables import Table, as_table
from ..frames.text_census import Census
from ..recipe.identification import movable_multipliers
from ..recipe.learning import Lesson, censuses, learn
from ..recipe.mean_filling import Fills
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from ..terms.term import Totals
from .lazy_tables import Part, Partitions, Task

NO_ROWS = "No row of the data is usable: each lacks some value."
SCALARS = Limit(
    1000,  # Each partition sends back the cross-products of all columns, for each fold.
    "With Dask the limit is {most} scalar columns, and the formula has at least {count}. Use "
    "fewer, or fit in memory.",
)


class _PartLesson(NamedTuple):
    lesson: Lesson
    censuses: list[Census]
    categorical: set[str]  # the columns whose order of levels is declared


def learned(recipe: Recipe, parts: Partitions) -> Recipe:
    SCALARS.check(len(recipe.scalars.plain))
    recipe = _with_all_labels(recipe, parts)
    if recipe.needs_means:
        gaps = dask.compute(*map(Task(_gap_totals, recipe, parts.options).later, parts.lazy))
        if not (total := reduce(operator.add, gaps)).rows:
            raise InputError(NO_ROWS)
        recipe = replace(recipe, fills=Fills.of(recipe.fillable_names, total))
    while recipe.needs_totals:  # Each round teaches every waiting term one more step.
        totals = dask.compute(*map(Task(_totals, recipe, parts.options).later, parts.lazy))
        summed = [reduce(operator.add, by_part) for by_part in zip(*totals, strict=True)]
        if not any(each.rows for each in summed):
            raise InputError(NO_ROWS)
        recipe = recipe.with_totals(summed)
    if recipe.all_encodings or recipe.response.family.reading.has_classes:
        lessons = [Task(_lesson, recipe, parts.options).later(part) for part in parts.lazy]
        recipe, doubts = Task(_learn, recipe).later(lessons).compute()
        for doubt in filter(None, doubts):
            warn(doubt)
    SCALARS.check(len(recipe.scalars.order))
    return recipe


def _with_all_labels(recipe: Recipe, parts: Partitions) -> Recipe:
    """The random effects have seen only the first rows' levels so far."""
    terms = list(dict.fromkeys(each.term for each in recipe.terms if each.term.random_effect))
    if not terms:
        return recipe
    found = dask.compute(*map(Task(_labels, [term.columns for term in terms]).later, parts.lazy))
    categorical = set().union(*(declared for _, declared in found))
    learned = {}
    for k, term in enumerate(terms):
        labels = _joined([frames[k] for frames, _ in found], term.columns, categorical)
        learned[term] = term.with_labels([labels[key] for key in labels])
    return recipe.map_terms(lambda term: learned.get(term, term))


def _labels(names: list[list[str]], part: Part) -> tuple[list[pd.DataFrame], set[str]]:
    data = as_table(part)
    found = (
        {k: columns.levels(data.column(name)).array for k, name in enumerate(each)}
        for each in names
    )
    return [pd.DataFrame(each).dropna().drop_duplicates() for each in found], _categorical(data)


def _categorical(data: Table) -> set[str]:
    pairs = zip(data.names, data.dtypes, strict=True)
    return {name for name, dtype in pairs if isinstance(dtype, pd.CategoricalDtype)}


def _totals(recipe: Recipe, options: Options, part: Part) -> list[Totals]:
    return TrainingData.read(recipe, as_table(part), {}, options).totals(recipe, options)


def _gap_totals(recipe: Recipe, options: Options, part: Part) -> Totals:
    return TrainingData.read(recipe, as_table(part), {}, options).gap_totals(recipe)


def _lesson(recipe: Recipe, options: Options, part: Part) -> _PartLesson:
    data = as_table(part)
    counted = censuses(recipe, data)
    whole = TrainingData.read(recipe, data, {}, options).lesson(options)
    in_full = [each.has_code or each in movable_multipliers(recipe) for each in recipe.encodings]
    encoding = recipe.response.numeric_encoding
    lesson = Lesson(
        response=_telling_rows(whole.response, bool(encoding and encoding.has_code)),
        predictors=list(map(_telling_rows, whole.predictors, in_full)),
        counts=whole.counts[: None if any(in_full) else 0],
    )
    categorical, response = _categorical(data), recipe.response
    if response.labelling and isinstance(response.column(data).dtype, pd.CategoricalDtype):
        categorical.add(response.name)
    return _PartLesson(lesson, counted, categorical)


def _telling_rows(raw: pd.DataFrame, in_full: bool) -> pd.DataFrame:
    """All rows if something is learned from them, and else one for each combination of levels."""
    if in_full:
        return raw
    labels = list(raw.select_dtypes("category"))
    return raw.drop_duplicates(labels) if labels else raw.iloc[:2].copy()


def _learn(recipe: Recipe, parts: list[_PartLesson]) -> tuple[Recipe, list[str | None]]:
    """The recipe, and warnings for the driver to give."""
    by_column: dict[str, list[Census]] = {}
    for part in parts:
        for census in part.censuses:
            by_column.setdefault(census.name, []).append(census)
    doubts = [reduce(operator.add, counted).check() for counted in by_column.values()]
    categorical = set().union(*(part.categorical for part in parts))
    lessons = [part.lesson for part in parts]
    responses = [lesson.response for lesson in lessons]
    joined = Lesson(
        response=_joined(responses, recipe.response.variables, categorical),
        predictors=[
            _joined([lesson.predictors[k] for lesson in lessons], encoding.variables, categorical)
            for k, encoding in enumerate(recipe.encodings)
        ],
        counts=np.concatenate([lesson.counts for lesson in lessons]),
    )
    if not len(joined.response):
        raise InputError(NO_ROWS)
    return learn(recipe, joined, SCALARS), doubts


def _joined(
    frames: list[pd.DataFrame], variables: list[str], categorical: set[str]
) -> pd.DataFrame:
    """The partitions' rows as one frame, with levels in the order that the whole would have."""
    raw = pd.concat([frame for frame in frames if len(frame)] or frames)
    for key, name in zip(raw, variables, strict=True):
        if not isinstance(frames[0][key].dtype, pd.CategoricalDtype):
            continue
        if name in categorical:
            found = dict.fromkeys(level for frame in frames for level in frame[key].cat.categories)
            known = pd.Index(list(found), dtype=object)
            raw[key] = pd.Categorical.from_codes(known.get_indexer(raw[key].astype(object)), known)
        else:
            raw[key] = columns.levels(raw[key].astype(object))
    return raw
