"""Errors that trust only the independence of groups: the leave-one-group-out jackknife, or CR3."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.arrays import Array, rows_by_size

# A group with this leverage in some direction is all that the fit knows of it.
FULL_LEVERAGE = 1 - 1e-8
ROUGHLY_FULL = 0.95  # the same, where the rows' shares of the Hessian are approximate


@dataclass(frozen=True, eq=False)
class Sandwich:
    residuals: sparse.csr_array  # (group, row): weighted, under the fit without that group
    groups: Array
    weights: Array
    lone: sparse.csr_array  # (direction, row): weighted directions that one group determines
    count: int  # of the groups, with their copies

    @classmethod
    def of(
        cls,
        groups: Array,
        weights: Array,
        whitened: Array,
        residuals: Array,
        most: float,
        copies: Array,
    ) -> "Sandwich":
        """`whitened` is the design as (column, row), scaled so that its hat matrix is a product.

        A leverage above `most` counts as full. Rows that are groups by themselves may each stand
        for several independent `copies`.
        """
        root, count = np.sqrt(weights / copies), len(weights)
        leverage, residuals = (whitened * root).T, residuals * root
        lone = [sparse.csr_array((0, count))]
        for rows in rows_by_size(groups):  # Groups of one size are decomposed in one call.
            size = rows.shape[1]
            vectors, sizes = np.ones((len(rows), 1, 1)), np.linalg.norm(leverage[rows], axis=2)
            if size > 1:
                vectors, sizes, _ = np.linalg.svd(leverage[rows], full_matrices=False)
            full = sizes**2 > most
            gain = 1 / np.where(full, 1, np.maximum(1 - sizes**2, 1e-4)) - 1
            loadings = gain * np.einsum("gr,grk->gk", residuals[rows], vectors)
            residuals[rows] += np.einsum("grk,gk->gr", vectors, loadings)
            group, direction = np.nonzero(full)
            values = (vectors[group, :, direction] * root[rows[group]]).ravel()
            places = np.repeat(np.arange(len(group)), size), rows[group].ravel()
            lone.append(sparse.csr_array((values, places), (len(group), count)))
        by_group = sparse.csr_array((residuals * np.sqrt(weights), (groups, np.arange(count))))
        total = by_group.shape[0] + round(np.sum(copies - 1))
        return cls(by_group, groups, weights, sparse.vstack(lone, "csr"), total)

    def scores(self, values: Array) -> Array:
        """For each row of `values`, its sum with the residuals within each group."""
        return np.asarray(self.residuals @ values.T).T

    def unseen(self, values: Array) -> Array:
        """(row of `values`, direction): its parts along those that one group alone determines."""
        return np.asarray(self.lone @ values.T).T

    def rests_on_one_group(self, values: Array) -> bool:
        """Whether nearly all of the weighted sum of squares of some values comes from one group."""
        squares = np.bincount(self.groups, self.weights * values**2)
        return bool(squares.max() > 0.9 * squares.sum())
