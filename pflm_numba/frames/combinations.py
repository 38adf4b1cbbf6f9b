"""The combinations of labels in some columns, such as a random effect's levels or strata."""

import numpy as np
import pandas as pd

from ..arrays import Array
from .columns import Level


def distinct(columns: list[pd.Series]) -> list[list[Level]]:
    """For each of some columns of `levels`, its label in each combination that occurs."""
    found = pd.DataFrame(dict(enumerate(column.array for column in columns)))
    found = found.dropna().drop_duplicates().sort_values(list(found))
    found = found[~_as_text([found[k] for k in found]).duplicated()]
    return [found[k].tolist() for k in found]


def index_of(labels: list[list[Level]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([list(map(str, column)) for column in labels])


def positions(known: pd.MultiIndex, columns: list[pd.Series]) -> tuple[Array, Array]:
    """Each row's place in an `index_of` some combinations, or -1; and whether it lacks a label."""
    lacking = np.any([column.isna() for column in columns], axis=0)
    return known.get_indexer(_as_text(columns)), np.asarray(lacking)


def _as_text(columns: list[pd.Series]) -> pd.MultiIndex:
    """Each row's labels, such that 7 and "7" are one level: a file may be read either way."""
    texts = [np.array([*map(str, column.cat.categories), ""], object) for column in columns]
    pairs = zip(texts, columns, strict=True)
    return pd.MultiIndex.from_arrays([text[column.cat.codes] for text, column in pairs])
