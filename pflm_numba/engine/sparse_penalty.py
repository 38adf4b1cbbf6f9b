"""The sparse penalty: a lasso or an elastic net, on single scalars or on groups of them.

With several linear predictors, a scalar's coefficients in all of them are one group.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.groups import Groups
from .groups import coefficient_norms, leaders, score_norms, taken


class SparsePenalty(NamedTuple):
    """A group whose coefficients have the norm r adds `2 threshold r + l2 r^2`.

    Coefficients and scores are (column, depth), for the whole table.
    """

    columns: Array  # of the table
    thresholds: Array  # for each of those, as is the next; infinite if it is to stay out
    l2: Array
    groups: Groups | None = None  # by their places among `columns`; None if each stands alone

    @classmethod
    def none(cls) -> "SparsePenalty":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    def take(self, places: Array) -> "SparsePenalty":
        if len(places) == len(self.columns):
            return self
        groups = self.groups and taken(self.groups, places)
        return SparsePenalty(self.columns[places], self.thresholds[places], self.l2[places], groups)

    @property
    def is_free(self) -> Array:
        """Flags the scalars that have no penalty at all."""
        return np.asarray((self.thresholds == 0) & (self.l2 == 0))

    def norms(self, coef: Array) -> Array:
        """For each scalar, that of its group."""
        return coefficient_norms(self.groups, coef.take(self.columns, axis=0).T)

    def score_norms(self, score: Array) -> Array:
        """For each scalar, what must pass its threshold if its group is to enter."""
        return score_norms(self.groups, score.take(self.columns, axis=0).T)

    def penalty(self, coef: Array) -> float:
        norms = self.norms(coef) * leaders(self.groups)
        return float((2 * np.minimum(self.thresholds, 1e300) + self.l2 * norms) @ norms)

    def dual_norm(self, score: Array) -> float:
        """The largest score over its threshold, among the scalars that have just a threshold."""
        held = (self.thresholds > 0) & (self.l2 == 0)
        return float((self.score_norms(score)[held] / self.thresholds[held]).max(initial=0))

    def conjugate(self, score: Array) -> float:
        """At twice a score whose `dual_norm` is at most 1."""
        excess = (self.score_norms(score) - self.thresholds).clip(0) * leaders(self.groups)
        return float(np.square(excess[self.l2 > 0]) @ (1 / self.l2[self.l2 > 0]))
