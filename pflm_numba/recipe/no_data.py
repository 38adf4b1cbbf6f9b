"""Scanning all training inputs for missing-value codes."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..frames.codes import code_warnings
from ..frames.sparse_columns import fill_warnings
from ..frames.tables import Table
from .recipe import ModelFrame, Recipe

MAX_WARNINGS = 3


def no_data_warnings(
    recipe: Recipe, reading: ModelFrame, response: pd.DataFrame, usable: Array
) -> list[str]:
    """Warnings for the first few columns or curves with an evident missing-value code."""
    return list(
        dict.fromkeys(islice(_all_warnings(recipe, reading, response, usable), MAX_WARNINGS))
    )


def _all_warnings(
    recipe: Recipe, reading: ModelFrame, response: pd.DataFrame, usable: Array
) -> Iterator[str]:
    yield from reading.code_warnings(usable)
    if recipe.missing == "mean":  # Otherwise the rows are dropped, with a warning.
        imputed = (name for group in recipe.fillable_names for name in group)
        yield from islice(fill_warnings(reading.data, imputed), 1)
    if labelling := recipe.response.labelling:
        raw = labelling.read(reading.data)
        yield from column_warnings(raw, labelling.variables, usable, reading.data)
    check = partial(code_warnings, usable=usable, data=reading.data)
    terms = dict(zip((written.term for written in recipe.terms), reading.terms, strict=True))
    for term, term_values in terms.items():
        if not term.random_effect and term.width > sum(curve.width for curve in term.curves):
            is_image = bool(term.signals and not term.curves)
            yield from check(term_values.values, describe=term.input_name, pooled=is_image)
    yield from check(reading.plain, describe=partial(_quoted, recipe.scalars.plain), pooled=False)
    variables = [recipe.response.variables, *(encoding.variables for encoding in recipe.encodings)]
    for raw, names in zip([response, *reading.raw], variables, strict=True):
        yield from column_warnings(raw, names, usable, reading.data)


def column_warnings(
    raw: pd.DataFrame, names: list[str], usable: Array, data: Table
) -> Iterator[str]:
    """Yield code warnings for the numeric columns of `raw`, whose names are `names`."""
    if numeric := [j for j, dtype in enumerate(raw.dtypes) if dtype.kind in "fiu"]:
        frame = raw if len(numeric) == raw.shape[1] else raw.iloc[:, numeric]
        describe = partial(_quoted, [names[j] for j in numeric])
        yield from code_warnings(
            frame.to_numpy(float, na_value=np.nan), usable, data, describe, pooled=False
        )


def _quoted(names: list[str], position: int) -> str:
    return repr(names[position])
