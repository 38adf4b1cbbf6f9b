"""Learning levels and transforms from all partitions at once."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, warn
from ..frames import columns
from ..frames.materializer import Limit
from ..frames.tables import as_table
from ..frames.text_census import Census
from ..options import Options
from ..problem.source import MOST_SUMMED_SCALARS
from ..recipe.learning import censuses, learn
from ..recipe.recipe import Recipe
from ..recipe.to_design import TrainingData
from .lazy_tables import Partitions, Task

SCALARS = Limit(
    MOST_SUMMED_SCALARS,
    "With Dask the limit is {most} scalar columns, and the formula has at least {count}. Use "
    "fewer, or fit in memory.",
)


class _Lesson(NamedTuple):
    frames: list[pd.DataFrame]  # for the response, then for each of the recipe's encodings
    censuses: list[Census]
    categorical: set[str]  # the columns whose order of levels is declared


def learned(recipe: Recipe, parts: Partitions) -> Recipe:
    SCALARS.check(len(recipe.scalars.plain))
    if recipe.all_encodings:
        lessons = [Task(_lesson, recipe, parts.options).later(part) for part in parts.lazy]
        recipe, doubts = Task(_learn, recipe).later(lessons).compute()
        for doubt in filter(None, doubts):
            warn(doubt)
    SCALARS.check(len(recipe.scalars.order))
    return recipe


def _lesson(recipe: Recipe, options: Options, part: Any) -> _Lesson:
    """As few rows as will teach the same: all only where a transform may learn from them."""
    data = as_table(part)
    counted, frames = censuses(recipe, data), TrainingData.read(recipe, data, {}, options).lesson()
    for k, encoding in enumerate([recipe.response.encoding, *recipe.encodings]):
        if encoding is None or not encoding.has_code:
            labels = list(frames[k].select_dtypes("category"))
            frames[k] = frames[k].drop_duplicates(labels) if labels else frames[k].iloc[:2].copy()
    pairs = zip(data.names, data.dtypes, strict=True)
    categorical = {name for name, dtype in pairs if isinstance(dtype, pd.CategoricalDtype)}
    return _Lesson(frames, counted, categorical)


def _learn(recipe: Recipe, lessons: list[_Lesson]) -> tuple[Recipe, list[str | None]]:
    """The recipe, and warnings for the driver to give."""
    by_column: dict[str, list[Census]] = {}
    for census in (own for lesson in lessons for own in lesson.censuses):
        by_column.setdefault(census.name, []).append(census)
    doubts = [reduce(operator.add, counted).check() for counted in by_column.values()]
    categorical, joined = set().union(*(lesson.categorical for lesson in lessons)), []
    for k, encoding in enumerate([recipe.response.encoding, *recipe.encodings]):
        frames = [lesson.frames[k] for lesson in lessons]
        raw = pd.concat([own for own in frames if len(own)] or frames)
        for key, name in zip(raw, encoding.variables if encoding else (), strict=False):
            if not isinstance(frames[0][key].dtype, pd.CategoricalDtype):
                continue
            if name in categorical:
                # In the order that computing the frame would give them.
                found = dict.fromkeys(level for own in frames for level in own[key].cat.categories)
                known = pd.Index(list(found), dtype=object)
                raw[key] = pd.Categorical.from_codes(
                    known.get_indexer(raw[key].astype(object)), known
                )
            else:
                raw[key] = columns.levels(raw[key].astype(object))
        joined.append(raw)
    if not len(joined[0]):
        raise InputError("No row of the data is usable: each lacks some value.")
    return learn(recipe, joined, SCALARS), doubts
