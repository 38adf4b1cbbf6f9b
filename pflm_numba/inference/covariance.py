"""A covariance matrix. With a large factor's dummies it is held as a diagonal plus a low rank."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, block_diagonal
from ..engine.cholesky import Cholesky, RowSpanCholesky
from ..engine.dense import row_products


class Covariance(NamedTuple):
    """`core` itself, or else `diag(diagonal) + rows.T @ core @ rows`."""

    core: Array
    rows: Array | None = None
    diagonal: Array | None = None

    @classmethod
    def inverse_of(cls, chol: Cholesky, scale: float) -> "Covariance":
        """`scale` times H^-1, from a factorisation of H."""
        if isinstance(chol, RowSpanCholesky):  # p^2 n operations, where its `root` would take p^3
            return cls(scale * chol.solve(np.eye(len(chol.kept))))
        if not len(chol.lone):
            return cls(scale * row_products(chol.root.T))
        diagonal = np.bincount(chol.lone, chol.scales**2, len(chol.kept))
        return cls(scale * np.eye(len(chol.root)), chol.root, scale * diagonal)

    def dense(self) -> Array:
        if self.rows is None:
            return self.core
        matrix = self.rows.T @ (self.core @ self.rows)
        matrix[np.diag_indices_from(matrix)] += self.diagonal
        return np.asarray(matrix)

    def plus(self, root: Array) -> "Covariance":
        """With `root.T @ root` added."""
        if self.rows is None:
            return Covariance(self.core + root.T @ root)
        core = block_diagonal([self.core, np.eye(len(root))])
        return Covariance(core, np.vstack([self.rows, root]), self.diagonal)

    def take(self, positions: Array) -> "Covariance":
        """The principal submatrix."""
        if self.rows is None or self.diagonal is None:
            return Covariance(self.core.take(positions, axis=0).take(positions, axis=1))
        return Covariance(self.core, self.rows[:, positions], self.diagonal[positions])

    def entries(self, first: Array, second: Array) -> Array:
        """The elements at [first, second]."""
        if self.rows is None or self.diagonal is None:
            return np.asarray(self.core[first, second])
        low_rank = np.vecdot(self.rows.T[first] @ self.core, self.rows.T[second])
        return np.asarray(low_rank + self.diagonal[first] * (first == second))

    def times(self, vectors: Array) -> Array:
        """Each row of `vectors`, times the matrix."""
        if self.rows is None:
            return np.asarray(vectors @ self.core)
        return np.asarray(vectors * self.diagonal + vectors @ self.rows.T @ self.core @ self.rows)
