"""The deviance of rows that are left out, by one Newton step from the fit to all rows.

Let V be the posterior covariance of some rows' linear predictors, W their Hessian and r their
residuals. Without them, the step moves their linear predictors by -V (I - W V)^-1 r (Rad and
Maleki, 2020; Wood, 2024). For least squares that is exact. For a fold, the same step is taken from
the cross-products of the other rows. GCV gives all rows the mean leverage (Craven and Wahba, 1979).
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ..common.arrays import Array, blocks, rows_by_size
from .loss import AdditiveLoss
from .memory_rows import MemoryQuadratic

# Added to one less a leverage, which is zero for a row that has a dummy to itself.
LEVERAGE_MARGIN = 1e-9
# With less than this left, a fit interpolates the unit. The margin would then pass the unit's
# fitted values off as left-out ones.
INTERPOLATED = 1e-6


class Units(NamedTuple):
    """What is left out in turn.

    Rows must be in memory, with a loss that is a sum over them, and with no random effects.
    """

    method: Literal["gcv", "rows", "folds"]
    groups: Array | None = None  # of rows that go together
    most_weight: float = np.inf  # of a row, that is left out at a time
    weights: Array | None = None  # of the rows' deviances, if not their own
    # Flags the rows that no fit may interpolate. Others have a leverage of 1 whatever the penalty.
    guarded: Array | None = None


class RowsLeftOut:
    """For several fits that differ only along a few directions.

    Directions are linear predictors, as (direction, n_eta, row). In each fit, X H^-1 X' is the sum
    of the outer products of those that are `held`, and of some others times their gains.
    """

    def __init__(self, approx: MemoryQuadratic, units: Units, held: Array) -> None:
        self.approx, self.units, (count, self.n_eta, rows) = approx, units, held.shape
        self.fractions = np.minimum(units.most_weight / approx.rows.weights.clip(1e-300), 1)
        self.hessians = approx.derivatives.hessians * self.fractions
        self.batches = list(_by_size(units.groups, rows, self.n_eta**2 * max(count, 64)))
        by_unit = (self._by_unit(held, members) for members in self.batches)
        self.covariances = [values @ values.mT for values in by_unit]

    def _by_unit(self, directions: Array, members: Array) -> Array:
        """(unit, member and linear predictor, direction)."""
        shape = len(members), members.shape[1] * self.n_eta, len(directions)
        return np.reshape(directions.T[members], shape)

    def leverages(self) -> Array:
        """Of each row, along the `held` directions; in a group, of the group's mean at that row."""
        leverages = np.empty(self.hessians.shape[-1])
        for members, covariances in zip(self.batches, self.covariances, strict=True):
            blocks = covariances.reshape(*members.shape, self.n_eta, -1, self.n_eta)
            leverages[members] = np.einsum("uiajb,ujba->ui", blocks, self.hessians.T[members])
        return np.asarray(leverages / self.n_eta)

    def predictors(self, fitted: Array, residuals: Array, directions: Array, gains: Array) -> Array:
        """Each row's linear predictor without its unit; NaN if a guarded row is interpolated.

        `fitted` and `residuals` are (response, fit, n_eta, row), and `gains` is (fit, direction).
        """
        n_eta, left_out, residuals = self.n_eta, fitted.copy(), residuals * self.fractions
        for members, held in zip(self.batches, self.covariances, strict=True):
            values, weights = self._by_unit(directions, members), self.hessians.T[members]
            outer = values[:, :, None] * values[:, None]
            covariances = held + np.tensordot(gains, outer, (1, 3))  # (fit, unit, size, size)
            size, shape = held.shape[-1], (len(gains), *members.shape, n_eta, -1)
            scores = residuals[..., members].transpose(1, 3, 4, 2, 0)
            scores = scores.reshape(len(gains), len(members), size, -1)
            by_member = covariances.reshape(shape)
            hat = weights * by_member if n_eta == 1 else weights @ by_member
            rest = (1 + LEVERAGE_MARGIN) * np.eye(size) - hat.reshape(covariances.shape)
            if size == 1:
                solved, amplified = scores / rest, 1 / rest
            else:  # A generic vector shows whether I - hat is nearly singular.
                probe = np.broadcast_to(2 + np.cos(np.arange(size))[:, None], (*rest.shape[:3], 1))
                solved = np.linalg.solve(rest, np.concatenate([scores, probe], axis=-1))
                solved, amplified = solved[..., :-1], solved[..., -1:]
            moves = covariances * solved if size == 1 else covariances @ solved
            if self.units.guarded is not None:
                is_lost = np.abs(amplified).max(axis=(2, 3)) > 1 / INTERPOLATED
                moves[is_lost & self.units.guarded[members].all(axis=1)] = np.nan
            left_out[..., members] -= moves.reshape(shape).transpose(4, 0, 3, 1, 2)
        return left_out

    def deviance(self, fitted: Array, directions: Array, gains: Array) -> Array:
        """The mean for each fit, whose linear predictors without the offset are `fitted`.

        It is infinite where it cannot be known.
        """
        approx, rows = self.approx, self.approx.rows
        assert isinstance(rows.loss, AdditiveLoss)
        residuals = approx.residual - approx.derivatives.times(fitted - approx.linear)
        eta = self.predictors(fitted[None], residuals[None], directions, gains)[0] + rows.offset
        weights = rows.weights if self.units.weights is None else self.units.weights
        with np.errstate(over="ignore", invalid="ignore"):  # A leverage near 1 throws a row far.
            deviance = rows.loss.deviance(
                rows.y, eta.reshape(len(eta), *rows.loss.axes, -1), weights
            )
        return np.where(np.isfinite(deviance), deviance, np.inf)


def _by_size(groups: Array | None, rows: int, width: int) -> Iterator[Array]:
    """The rows as (unit, member), a few units of one size at a time."""
    if groups is None:
        yield from (np.arange(rows)[part, None] for part in blocks(rows, width))
        return
    for alike in rows_by_size(groups):
        yield from (alike[part] for part in blocks(len(alike), alike.shape[1] ** 2 * width))
