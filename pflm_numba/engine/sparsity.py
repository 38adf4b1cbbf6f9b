"""The sparse penalty: a lasso, which takes a scalar's coefficients in all classes as one group."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.lasso import ADAPTIVE, LASSO


def norms(values: Array) -> Array:
    """Of each column's values, which are (column, depth)."""
    return (
        np.abs(values[:, 0])
        if values.shape[1] == 1
        else np.sqrt(np.einsum("ck,ck->c", values, values))
    )


class Lasso(NamedTuple):
    columns: Array  # of the table
    thresholds: Array  # half of what one unit of each adds; infinite if it is to stay out

    @classmethod
    def none(cls) -> "Lasso":
        return cls(np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def at(cls, columns: Array, lam: float, factors: Array, stage: int, first: Array) -> "Lasso":
        """As `compiled.lasso.threshold_for`. `first` are the sizes that the plain lasso gave."""
        if stage == LASSO:
            return cls(columns, lam / 2 * factors)
        own = lam * lam / 4 * (stage == ADAPTIVE) * (factors > 0)
        return cls(columns, np.divide(own, first, out=np.full(len(first), np.inf), where=first > 0))

    def penalty(self, coef: Array) -> float:
        """`coef` is (column, depth), for the whole table."""
        sizes = norms(coef.take(self.columns, axis=0))
        return float(2 * np.minimum(self.thresholds, 1e300) @ sizes)

    def dual_norm(self, score: Array) -> float:
        """The largest score over its threshold, among the scalars that have one above zero."""
        held = self.thresholds > 0
        return float((norms(score[self.columns[held]]) / self.thresholds[held]).max(initial=0))
