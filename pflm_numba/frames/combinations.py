"""Interactions of factors: the level combinations that define random effects and strata."""

import numpy as np
import pandas as pd

from ..common.arrays import Array
from .columns import Level
from .known_labels import KnownLabels


def distinct(columns: list[pd.Series]) -> list[list[Level]]:
    """The level combinations that occur in some factors, as one list of labels for each factor."""
    observed = pd.DataFrame(dict(enumerate(column.array for column in columns)))
    observed = observed.dropna().drop_duplicates().sort_values(list(observed))
    # 7 and "7" are the same level.
    observed = observed[~observed.astype(object).map(str).duplicated()]
    return [observed[k].tolist() for k in observed]


class Combinations:
    """Looks up the rows of any data among the combinations that `distinct` returned."""

    def __init__(self, labels: list[list[Level]]) -> None:
        self.known = [
            KnownLabels(list({str(label): label for label in column}.values())) for column in labels
        ]
        self._codes = [
            known.indices_of(column) for known, column in zip(self.known, labels, strict=True)
        ]

    def positions(self, columns: list[pd.Series]) -> tuple[Array, Array]:
        """Each row's combination, or -1 if unseen; and a mask of the rows with a missing label."""
        codes = [
            np.append(known.indices_of(column.cat.categories), -1)[column.cat.codes]
            for known, column in zip(self.known, columns, strict=True)
        ]
        is_missing = np.any([column.isna() for column in columns], axis=0)
        # An index builds its hash table lazily, which is not thread-safe, so none is cached.
        index = pd.MultiIndex.from_arrays(self._codes)
        return index.get_indexer(pd.MultiIndex.from_arrays(codes)), np.asarray(is_missing)

    def doubts(self, columns: list[pd.Series]) -> list[str]:
        """Warnings about labels that are treated as distinct levels but may be the same."""
        messages = []
        for known, column in zip(self.known, columns, strict=True):
            codes, labels = column.cat.codes.to_numpy(), column.cat.categories
            labels = labels[np.bincount(codes[codes >= 0], minlength=len(labels)) > 0]
            messages.append(
                known.duplicate_warning(list(labels[known.indices_of(labels) < 0]), column.name)
            )
        return list(filter(None, messages))
