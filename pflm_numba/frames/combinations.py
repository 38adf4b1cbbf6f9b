"""The combinations of labels in some columns, such as a random effect's levels or strata."""

import numpy as np
import pandas as pd

from ..common.arrays import Array
from .columns import Level
from .known_labels import KnownLabels


def distinct(columns: list[pd.Series]) -> list[list[Level]]:
    """For each of some columns of `levels`, its label in each combination that occurs."""
    found = pd.DataFrame(dict(enumerate(column.array for column in columns)))
    found = found.dropna().drop_duplicates().sort_values(list(found))
    found = found[~found.astype(object).map(str).duplicated()]  # 7 and "7" are one.
    return [found[k].tolist() for k in found]


class Combinations:
    """Those that `distinct` found, among which the rows of any data are looked for."""

    def __init__(self, labels: list[list[Level]]) -> None:
        self.known = [
            KnownLabels(list({str(each): each for each in own}.values())) for own in labels
        ]
        self._codes = [known.places(own) for known, own in zip(self.known, labels, strict=True)]

    def positions(self, columns: list[pd.Series]) -> tuple[Array, Array]:
        """Each row's combination, or -1; and whether it lacks a label."""
        codes = [
            np.append(known.places(column.cat.categories), -1)[column.cat.codes]
            for known, column in zip(self.known, columns, strict=True)
        ]
        lacking = np.any([column.isna() for column in columns], axis=0)
        # An index fills its hash table on first use, which threads cannot share safely.
        index = pd.MultiIndex.from_arrays(self._codes)
        return index.get_indexer(pd.MultiIndex.from_arrays(codes)), np.asarray(lacking)

    def doubts(self, columns: list[pd.Series]) -> list[str]:
        """Warnings of labels that count as two, and may be one."""
        found = []
        for known, column in zip(self.known, columns, strict=True):
            codes, labels = column.cat.codes.to_numpy(), column.cat.categories
            labels = labels[np.bincount(codes[codes >= 0], minlength=len(labels)) > 0]
            found.append(known.doubt(list(labels[known.places(labels) < 0]), column.name))
        return list(filter(None, found))
