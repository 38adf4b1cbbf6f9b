"""A loss whose few thresholds are fitted anew at every linear predictor.

They take the intercept's place. With D the rows' own curvatures, B their products with the
thresholds and H the thresholds' own Hessian, the Hessian that remains is D - B' H^-1 B.
"""

from abc import abstractmethod

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from .columns import Columns
from .derivatives import Derivatives, RanefGram

# A column with less than this share of its curvature left only moves the thresholds.
UNINFORMATIVE = 1e-11


def with_ends(thresholds: Array) -> Array:
    """With the infinite ones, so that every class lies between two."""
    return np.concatenate([[-np.inf], thresholds, [np.inf]])


class Profiled(Derivatives):
    directions, couples_rows = np.ones((1, 1)), True
    thresholds: Array
    white: Array  # W, with W'W the inverse of H
    pulls: Array  # W B

    @abstractmethod
    def thresholds_in_parts(self) -> Array:
        """(threshold, part, row): what `in_parts` would give for a unit of each."""

    @cached_property
    def loadings(self) -> Array:
        """(threshold, row): how each follows the linear predictor."""
        return np.asarray(self.white.T @ self.pulls)

    def times(self, eta: Array) -> Array:
        return np.asarray(self.curvatures * eta - eta @ self.pulls.T @ self.pulls)

    def gram(self, left: Columns, right: Columns | None = None) -> Array:
        plain, shares = super().gram(left, right), left.sums(self.pulls)
        if right is not None:
            return np.asarray(plain - shares.T @ right.sums(self.pulls))
        found = plain - shares.T @ shares
        idle = found.diagonal() <= UNINFORMATIVE * plain.diagonal()
        found[idle] = found[:, idle] = 0.0
        return np.asarray(found)

    def squares(self, columns: Columns) -> Array:
        plain = super().squares(columns)
        left = plain - np.square(columns.sums(self.pulls)).sum(axis=0)
        return np.where(left > UNINFORMATIVE * plain, left, 0.0)

    def ranef_gram(self, Z: Columns) -> RanefGram:
        plain = super().ranef_gram(Z)
        return plain._replace(coupling=Z.sums(self.pulls).T) if len(Z) else plain
