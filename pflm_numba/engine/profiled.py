"""The derivatives of a loss whose thresholds are profiled out at every linear predictor.

The thresholds replace the intercept. With D the rows' curvatures, B the mixed derivatives in
thresholds and rows, and H the thresholds' Hessian, the profile's Hessian is the Schur complement D
- B' H^-1 B.
"""

from abc import abstractmethod

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from .columns import Columns
from .derivatives import Derivatives, RanefGram

# A column that keeps less than this fraction of its curvature is aliased with the thresholds.
UNINFORMATIVE = 1e-11


def with_ends(thresholds: Array) -> Array:
    """The thresholds with -inf and inf added, so that every class lies between two."""
    return np.concatenate([[-np.inf], thresholds, [np.inf]])


class Profiled(Derivatives):
    directions, couples_rows = np.ones((1, 1)), True
    thresholds: Array
    whitener: Array  # W, with W'W the inverse of H
    coupling_rows: Array  # W B

    @abstractmethod
    def thresholds_in_parts(self) -> Array:
        """(threshold, part, row): each pseudo-observation's derivative in each threshold."""

    @cached_property
    def loadings(self) -> Array:
        """H^-1 B, as (threshold, row): how the fitted thresholds move with the linear predictor."""
        return np.asarray(self.whitener.T @ self.coupling_rows)

    def times(self, eta: Array) -> Array:
        return np.asarray(self.curvatures * eta - eta @ self.coupling_rows.T @ self.coupling_rows)

    def gram(self, left: Columns, right: Columns | None = None) -> Array:
        plain, projections = super().gram(left, right), left.sums(self.coupling_rows)
        if right is not None:
            return np.asarray(plain - projections.T @ right.sums(self.coupling_rows))
        schur = plain - projections.T @ projections
        aliased = schur.diagonal() <= UNINFORMATIVE * plain.diagonal()
        schur[aliased] = schur[:, aliased] = 0.0
        return np.asarray(schur)

    def squares(self, columns: Columns) -> Array:
        plain = super().squares(columns)
        schur = plain - np.square(columns.sums(self.coupling_rows)).sum(axis=0)
        return np.where(schur > UNINFORMATIVE * plain, schur, 0.0)

    def ranef_gram(self, Z: Columns) -> RanefGram:
        plain = super().ranef_gram(Z)
        return plain._replace(coupling=Z.sums(self.coupling_rows).T) if len(Z) else plain
