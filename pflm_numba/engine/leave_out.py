"""The deviance of rows that are left out, by one Newton step from the fit to all rows.

Let V be the posterior covariance of some rows' linear predictors, W their Hessian and r their
residuals. Without them, the step moves their linear predictors by -V (I - W V)^-1 r (Rad and
Maleki, 2020; Wood, 2024). For least squares that is exact. For a fold, the same step is taken from
the cross-products of the other rows. GCV gives all rows the mean leverage (Craven and Wahba, 1979).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..common.arrays import Array, blocks, rows_by_size
from .columns import Block
from .loss import AdditiveLoss
from .memory_rows import MemoryRows
from .rows import Query

# Added to one less a leverage, which is zero for a row that has a dummy to itself.
LEVERAGE_MARGIN = 1e-9


class Units(NamedTuple):
    """What is left out in turn. Rows need a loss that is a sum over them, and no random effects."""

    method: Literal["gcv", "rows", "folds"]
    groups: Array | None = None  # of rows that go together, which must be in memory
    most_weight: float = np.inf  # of a row, that is left out at a time


def left_out_predictors(
    directions: Array,
    gains: Array,
    fitted: Array,
    hessians: Array,
    residuals: Array,
    groups: Array | None,
) -> Array:
    """Each row's linear predictor without that row, or without its group, for several fits.

    In each fit, X H^-1 X' is the sum of the `directions`' outer products, times their `gains`.
    Those are (direction, n_eta, row) and (fit, direction). `fitted` and `residuals` are
    (response, fit, n_eta, row), and `hessians` is (n_eta, n_eta, row).
    """
    count, n_eta, rows = directions.shape
    if groups is None and n_eta == 1:
        variances = (gains @ np.square(directions[:, 0]))[:, None]
        return np.asarray(
            fitted - variances * residuals / (1 + LEVERAGE_MARGIN - hessians[0] * variances)
        )
    left_out = np.empty(fitted.shape)
    for members in _by_size(groups, rows, n_eta**2 * max(count, len(gains))):
        sets, size = len(members), members.shape[1] * n_eta
        values = directions.T[members].reshape(sets, size, count)
        if len(gains) == 1:
            covariances = (values * gains @ values.mT)[None]
        else:
            covariances = np.tensordot(gains, values[:, :, None] * values[:, None], (1, 3))
        weights = hessians.T[members]
        by_member = covariances.reshape(len(gains), *members.shape, n_eta, size)
        hat = (weights * by_member if n_eta == 1 else weights @ by_member).reshape(
            covariances.shape
        )
        scores = (
            residuals[..., members].transpose(1, 3, 4, 2, 0).reshape(len(gains), sets, size, -1)
        )
        moves = covariances @ np.linalg.solve((1 + LEVERAGE_MARGIN) * np.eye(size) - hat, scores)
        moves = moves.reshape(len(gains), *members.shape, n_eta, -1).transpose(4, 0, 3, 1, 2)
        left_out[..., members] = fitted[..., members] - moves
    return left_out


def _by_size(groups: Array | None, rows: int, width: int) -> Iterator[Array]:
    """The rows as (group, member), a few groups of one size at a time."""
    if groups is None:
        yield from (np.arange(rows)[part, None] for part in blocks(rows, width))
        return
    for alike in rows_by_size(groups):
        yield from (alike[part] for part in blocks(len(alike), alike.shape[1] ** 2 * width))


@dataclass(frozen=True, eq=False)
class RowsLeftOut:
    """A function of `MemoryRows` that adds up over blocks of rows: the deviance of each fit."""

    query: Query  # where the loss is approximated
    design: Sequence[Block]
    coefs: Array  # (column of the design, n_eta, fit)
    directions: Array  # (column of the design, n_eta, direction)
    gains: Array  # (fit, direction)
    units: Units

    def __call__(self, rows: MemoryRows) -> Array:
        approx, loss, X = rows.evaluate(self.query), rows.loss, rows.X.restricted(self.design)
        assert isinstance(loss, AdditiveLoss)
        directions, fitted = X.times(self.directions.T), X.times(self.coefs.T)
        residuals = approx.residual - approx.derivatives.times(fitted - approx.linear)
        fractions = np.minimum(self.units.most_weight / rows.weights, 1)
        removed = approx.derivatives.hessians * fractions, (residuals * fractions)[None]
        eta = left_out_predictors(directions, self.gains, fitted[None], *removed, self.units.groups)
        eta = (eta[0] + rows.offset).reshape(len(fitted), *loss.axes, -1)
        with np.errstate(over="ignore", invalid="ignore"):  # A leverage near 1 throws a row far.
            return np.nan_to_num(loss.deviance(rows.y, eta, rows.weights), nan=1e100, posinf=1e100)
