"""Each scalar's range within each outcome, which shows whether it separates the outcomes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, Matrix, blocks, column_ranges, take_rows
from ..compiled.threads import map_threads
from ..design.design import Design


def factor_columns(terms: list[str]) -> dict[str, Array]:
    """Flags for the scalars of each term that has several.

    A factor's reference level has no dummy, but is where the others add up to zero.
    """
    return {term: np.array(terms) == term for term, count in Counter(terms).items() if count > 1}


@dataclass(frozen=True, eq=False)
class Extremes:
    """Synthetic rows, with the least and the largest values that each kind of outcome has."""

    values: Array  # (row, column): the scalars, and then the sums of the `factor_columns`
    y: Array
    kinds: Array

    @classmethod
    def of(cls, design: Design, terms: list[str]) -> "Extremes":
        scalars, factors = design.predictors.scalars, list(factor_columns(terms).values())
        sums = scalars @ np.reshape(factors, (len(factors), len(terms))).T.astype(float)
        kinds = design.family.reading.outcome(design.y)
        if not design.family.reading.has_many_classes:
            # No event, events in some of the trials, and events.
            kinds = np.sign(kinds) + (kinds >= 1)
        return cls._reduced([scalars, sums], design.y, kinds)

    @classmethod
    def _reduced(cls, parts: list[Matrix], y: Array, kinds: Array) -> "Extremes":
        distinct, firsts = np.unique(kinds, return_index=True)
        ends = [np.hstack([_ranges(part, kinds == kind) for part in parts]) for kind in distinct]
        values = np.vstack([np.zeros((0, sum(part.shape[1] for part in parts))), *ends])
        return cls(values, y[firsts.repeat(2)], distinct.repeat(2))

    def __add__(self, other: "Extremes") -> "Extremes":
        values, y = np.vstack([self.values, other.values]), np.r_[self.y, other.y]
        return self._reduced([values], y, np.r_[self.kinds, other.kinds])


def _ranges(values: Matrix, flags: Array) -> Array:
    """(2, column): the least and the largest values in the flagged rows."""
    rows = np.flatnonzero(flags)
    if not isinstance(values, np.ndarray):
        return column_ranges(take_rows(values, rows))

    def ends(part: slice) -> Array:
        block = values[rows, part]
        return np.array([block.min(axis=0), block.max(axis=0)])

    return np.hstack(
        map_threads(ends, blocks(values.shape[1], len(values), multiple=8) or [slice(0)])
    )
