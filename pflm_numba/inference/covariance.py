"""A covariance matrix, held as a diagonal and a low rank where a large factor makes it so."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, block_diagonal


class Covariance(NamedTuple):
    """`core` itself, or else `diag(diagonal) + rows.T @ core @ rows`."""

    core: Array
    rows: Array | None = None
    diagonal: Array | None = None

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

    def take(self, places: Array) -> "Covariance":
        if self.rows is None or self.diagonal is None:
            return Covariance(self.core[np.ix_(places, places)])
        return Covariance(self.core, self.rows[:, places], self.diagonal[places])

    def entries(self, first: Array, second: Array) -> Array:
        if self.rows is None or self.diagonal is None:
            return np.asarray(self.core[first, second])
        shared = np.vecdot(self.rows.T[first] @ self.core, self.rows.T[second])
        return np.asarray(shared + self.diagonal[first] * (first == second))

    def times(self, vectors: Array) -> Array:
        """Of each row of `vectors`."""
        if self.rows is None:
            return np.asarray(vectors @ self.core)
        return np.asarray(vectors * self.diagonal + vectors @ self.rows.T @ self.core @ self.rows)
