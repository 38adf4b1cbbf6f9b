"""What rows that are elsewhere must tell, to show whether one scalar separates their outcomes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..design import Design


def factor_columns(terms: list[str]) -> dict[str, Array]:
    """Flags for the scalars of each term that has several.

    A factor's reference level has no dummy, but is where the others add up to nothing.
    """
    return {term: np.array(terms) == term for term, count in Counter(terms).items() if count > 1}


@dataclass(frozen=True, eq=False)
class Extremes:
    """Made-up rows, with the least and the largest values that each kind of outcome has."""

    values: Array  # (column, row): the scalars, and then the sums of the `factor_columns`
    y: Array

    @classmethod
    def of(cls, design: Design, terms: list[str]) -> "Extremes":
        scalars = design.predictors.scalars.T
        sums = [scalars[flags].sum(axis=0) for flags in factor_columns(terms).values()]
        # The kinds are no event, events in a share of the trials, and events.
        kinds = (np.sign(design.y) + (design.y >= 1)) / 2
        return cls(np.vstack([scalars, *sums]), kinds)._reduced()

    def _reduced(self) -> "Extremes":
        kinds = np.unique(self.y)
        by_kind = (self.values[:, self.y == kind] for kind in kinds)
        ends = [end for rows in by_kind for end in (rows.min(axis=1), rows.max(axis=1))]
        return Extremes(np.reshape(ends, (len(ends), len(self.values))).T, kinds.repeat(2))

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.hstack([self.values, other.values]), np.r_[self.y, other.y])._reduced()
