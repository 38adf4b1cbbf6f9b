"""The cluster-robust sandwich CR3, which trusts only that groups are independent.

It is the leave-one-group-out jackknife (MacKinnon and White, 1985; Bell and McCaffrey, 2002). With
A_g the block of the hat matrix for group g, that group's residuals e_g become (I - A_g)^-1 e_g.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.arrays import Array, rows_by_size
from ..engine.cholesky import inverse_root

# A group with this leverage in some direction is all that the fit knows of that direction. The
# second value serves where rows have several parts, which only approximate the Hessian.
FULL_LEVERAGE, ROUGHLY_FULL = 1 - 1e-8, 0.95


def _hat_eigenpairs(roots: Array) -> tuple[Array, Array]:
    """Of each R R', for `roots` R as (group, row, column), by the smaller Gram matrix."""
    _, rows, columns = roots.shape
    if rows == 1:
        return np.vecdot(roots, roots), np.ones((len(roots), 1, 1))
    if rows <= columns:
        return np.linalg.eigh(roots @ roots.mT)
    values, vectors = np.linalg.eigh(roots.mT @ roots)
    # A leverage below rounding error inflates nothing, so its vector need not have unit length.
    return values, roots @ vectors / np.sqrt(values.clip(1e-12))[:, None]


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Its rows are those of `RowValues`, in which a row of the data may have several parts."""

    residuals: sparse.csr_array  # (group, row): weighted, under the fit without that group
    groups: Array
    weights: Array
    full_leverage: sparse.csr_array  # (direction, row): those that one group determines, weighted
    count: int  # of the groups, with their copies

    @classmethod
    def of(
        cls, groups: Array, weights: Array, whitened: Array, residuals: Array, copies: Array
    ) -> "Sandwich":
        """`whitened` is L^-1 X'. A row that is its own group may stand for several `copies`."""
        root, count = np.sqrt(weights / copies), len(weights)
        limit = ROUGHLY_FULL if count > len(groups) else FULL_LEVERAGE
        groups = np.tile(groups, count // len(groups))
        hat_root, residuals = (whitened * root).T, residuals * root
        directions = [sparse.csr_array((0, count))]
        for rows in rows_by_size(groups):  # Groups of one size are decomposed in one call.
            size = rows.shape[1]
            leverages, vectors = _hat_eigenpairs(hat_root[rows])
            is_full = leverages > limit
            inflation = 1 / np.where(is_full, 1, np.maximum(1 - leverages, 1e-4)) - 1
            loadings = inflation * np.einsum("gr,grk->gk", residuals[rows], vectors)
            residuals[rows] += np.einsum("grk,gk->gr", vectors, loadings)
            group, direction = np.nonzero(is_full)
            weighted = (vectors[group, :, direction] * root[rows[group]]).ravel()
            cells = np.repeat(np.arange(len(group)), size), rows[group].ravel()
            directions.append(sparse.csr_array((weighted, cells), (len(group), count)))
        by_group = sparse.csr_array((residuals * np.sqrt(weights), (groups, np.arange(count))))
        total = by_group.shape[0] + round(np.sum(copies - 1))
        return cls(by_group, groups, weights, sparse.vstack(directions, "csr"), total)

    def scores(self, values: Array) -> Array:
        """(row of `values`, group): its products with the residuals, summed within each group."""
        return np.asarray(self.residuals @ values.T).T

    def along_full_leverage(self, values: Array) -> Array:
        """(row of `values`, direction): its coordinates along those that one group determines."""
        return np.asarray(self.full_leverage @ values.T).T

    def covariance(self, influences: Array, unit_variance: float) -> Array:
        """Of `influences @ weighted residuals`. Under full leverage it is the model's own."""
        scores, unseen = self.scores(influences), self.along_full_leverage(influences)
        return np.asarray(scores @ scores.T + unit_variance * unseen @ unseen.T)

    def rests_on_one_group(self, values: Array) -> bool:
        """Whether nearly all of the weighted sum of squares of some values comes from one group."""
        squares = np.bincount(self.groups, self.weights * values**2)
        return bool(squares.max() > 0.9 * squares.sum())


def self_normalised_test(
    totals: Array, scores: Array, groups: Array | None, copies: Array
) -> tuple[float, float]:
    """The robust score statistic of `totals`, and its p-value. `scores` is (direction, row).

    Without `groups`, a row stands for its independent `copies`. The statistic is at most the number
    of groups, and is referred to the beta distribution that is equivalent to Hotelling's test.
    """
    from scipy.special import betaincc

    if groups is None:
        scores, count = scores / np.sqrt(copies), copies.sum()
    else:
        scores = np.array([np.bincount(groups, each) for each in scores])
        count = len(np.unique(groups))
    whitener = inverse_root(scores @ scores.T)
    if len(whitener) < len(totals) or count <= len(totals):
        return np.nan, np.nan
    statistic, df = float(np.square(whitener @ totals).sum()), len(totals)
    return statistic, float(betaincc(df / 2, (count - df) / 2, min(statistic / count, 1)))
