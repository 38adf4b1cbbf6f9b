"""The error of rows that are left out, by one Newton step from the fit to all rows.

Let S be the posterior covariance of some rows' linear predictors, W their Hessian and r their
residuals. Without them, the step moves their own linear predictors by -S (I - W S)^-1 r (Rad and
Maleki, 2020; Wood, 2024). For least squares that is exact. Where a set of rows is large, or has
random effects, the same step is taken from the cross-products of the other rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, blocks, rows_by_size
from ..engine.columns import Block
from ..engine.loss import AdditiveLoss
from ..engine.memory_rows import MemoryRows
from ..engine.rows import Query

# Added to one less a leverage, which is zero for a row that has a dummy to itself.
LEAST_REST = 1e-9


def unseen(
    directions: Array,
    gains: Array,
    fitted: Array,
    hessians: Array,
    residuals: Array,
    groups: Array | None,
) -> Array:
    """Each row's linear predictor without that row, or without its group.

    `directions` are linear predictors, (direction, depth, row), and `gains` are (mu, direction).
    `fitted` and `residuals` are (response, mu, depth, row), and `hessians` (depth, depth, row).
    """
    count, n_eta, rows = directions.shape
    found = np.empty(fitted.shape)
    for members in _alike_in_size(groups, rows, n_eta**2 * max(count, len(gains))):
        sets, size = len(members), members.shape[1] * n_eta
        own = directions.T[members].reshape(sets, size, count)
        if len(gains) == 1:
            covariances = (own * gains @ own.mT)[None]
        else:
            covariances = np.tensordot(gains, own[:, :, None] * own[:, None], (1, 3))
        curvatures = hessians.T[members]
        by_member = covariances.reshape(len(gains), *members.shape, n_eta, size)
        bent = (curvatures * by_member if n_eta == 1 else curvatures @ by_member).reshape(
            covariances.shape
        )
        rest = (1 + LEAST_REST) * np.eye(size) - bent
        seen = residuals[..., members].transpose(1, 3, 4, 2, 0).reshape(len(gains), sets, size, -1)
        moves = (
            covariances * seen / rest if size == 1 else covariances @ np.linalg.solve(rest, seen)
        )
        moves = moves.reshape(len(gains), *members.shape, n_eta, -1).transpose(4, 0, 3, 1, 2)
        found[..., members] = fitted[..., members] - moves
    return found


def _alike_in_size(groups: Array | None, rows: int, width: int) -> Iterator[Array]:
    """The rows as (group, member), a few groups of one size at a time."""
    if groups is None:
        yield from (np.arange(rows)[part, None] for part in blocks(rows, width))
        return
    for alike in rows_by_size(groups):
        yield from (alike[part] for part in blocks(len(alike), alike.shape[1] ** 2 * width))


@dataclass(frozen=True, eq=False)
class RowsLeftOut:
    """A function of `MemoryRows`, which adds up over them: their deviance at each mu."""

    query: Query  # where the loss is linearised
    blocks: list[Block]
    directions: Array  # (column of the blocks, depth, direction)
    gains: Array  # (mu, direction)
    scores: Array  # the response's, along the directions
    groups: Array | None  # of rows that are all at hand
    most_weight: float  # that is left out of a row at a time

    def __call__(self, rows: MemoryRows) -> Array:
        approx, loss = rows.evaluate(self.query), rows.loss
        assert isinstance(loss, AdditiveLoss)
        directions = rows.X.restricted(self.blocks).times(self.directions.T)
        fitted = np.tensordot(self.gains * self.scores, directions, 1)
        residuals = approx.residual - approx.derivatives.times(fitted - approx.linear)
        shares = np.minimum(self.most_weight / rows.weights, 1)
        given = approx.derivatives.hessians * shares, (residuals * shares)[None], self.groups
        eta = unseen(directions, self.gains, fitted[None], *given)[0] + rows.offset
        return loss.deviance(rows.y, eta.reshape(len(eta), *loss.axes, -1), rows.weights)
