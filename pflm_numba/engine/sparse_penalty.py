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

    Coefficients and scores are (column, n_eta), for the whole design matrix.
    """

    columns: Array  # of the design matrix
    thresholds: Array  # one per column, as is `l2`; infinite to exclude the column
    l2: Array
    groups: Groups | None = None  # by position in `columns`; None if there are no groups

    @classmethod
    def none(cls) -> "SparsePenalty":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    def take(self, places: Array) -> "SparsePenalty":
        if np.array_equal(places, np.arange(len(self.columns))):
            return self
        groups = self.groups and taken(self.groups, places)
        return SparsePenalty(self.columns[places], self.thresholds[places], self.l2[places], groups)

    @property
    def is_free(self) -> Array:
        """Flags the scalars that have no penalty at all."""
        return np.asarray((self.thresholds == 0) & (self.l2 == 0))

    def norms(self, coef: Array) -> Array:
        """For each scalar, the norm of its group's coefficients."""
        return coefficient_norms(self.groups, coef.take(self.columns, axis=0).T)

    def score_norms(self, score: Array) -> Array:
        """For each scalar, the dual norm of its group's score, as in the KKT conditions."""
        return score_norms(self.groups, score.take(self.columns, axis=0).T)

    def penalty(self, coef: Array) -> float:
        norms = self.norms(coef) * leaders(self.groups)
        return float((2 * np.minimum(self.thresholds, 1e300) + self.l2 * norms) @ norms)

    def dual_norm(self, score: Array) -> float:
        """The largest ratio of score to threshold, among the scalars with a pure lasso penalty."""
        is_l1 = (self.thresholds > 0) & (self.l2 == 0)
        return float((self.score_norms(score)[is_l1] / self.thresholds[is_l1]).max(initial=0))

    def conjugate(self, score: Array) -> float:
        """The penalty's convex conjugate at `2 * score`, whose `dual_norm` must be at most 1."""
        excess = (self.score_norms(score) - self.thresholds).clip(0) * leaders(self.groups)
        return float(np.square(excess[self.l2 > 0]) @ (1 / self.l2[self.l2 > 0]))
