"""Case deletion: each row's leverage, and what the fit would change by without it.

Let s be a row's score, W its Hessian, and V = x' H^-1 x, where H includes the penalties and the
random effects. Its leverage is tr(W V), and those add up to the edf. One Newton step without the
row moves the coefficients by -H^-1 x u, where u = (I - W V)^-1 s (Pregibon, 1981). For least
squares that is exact. The penalties, and the lasso's selection, stay as they are.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..engine.derivatives import Derivatives
from ..engine.memory_rows import MemoryQuadratic
from ..engine.profiled import Profiled
from .regression import Regression
from .sandwich import FULL_LEVERAGE

# Where a loss couples the rows, so many levels are treated exactly, at O(n) each. With more, the
# sum of the leverages is about 1 too large.
MOST_COUPLED_LEVELS = 300


class Deletion(NamedTuple):
    """For each row, or one of its copies. Without a row of leverage 1 there is no fit: NaN."""

    leverage: Array
    gain: Array  # s'V u: how far the other rows' mean deviance, with the penalties, then falls
    distance: Array  # u'V u: the squared change of the coefficients, in the metric of H

    @classmethod
    def of(cls, regression: Regression, copies: Array) -> "Deletion":
        approx = regression.quadratic
        assert isinstance(approx, MemoryQuadratic)
        derivatives = approx.derivatives
        weights, scores = (
            each.T / copies[:, None] for each in derivatives.parts(derivatives.residual)
        )
        covariances, beyond = _covariances(regression, approx, weights.shape)
        hat = weights[:, :, None] * covariances
        leverage = np.trace(hat, axis1=1, axis2=2) + beyond / copies
        steps = scores.copy()
        if derivatives.parts_are_exact:  # Else the step keeps the whole Hessian, as in R's dfbeta.
            suspects = np.flatnonzero(leverage > FULL_LEVERAGE)
            is_lost = np.zeros(len(leverage), bool)
            is_lost[suspects] = np.linalg.eigvals(hat[suspects]).real.max(1) > FULL_LEVERAGE
            hat[is_lost] = 0.0
            steps[:] = np.linalg.solve(np.eye(hat.shape[1]) - hat, scores[..., None])[..., 0]
            steps[is_lost] = np.nan
        moves = np.vecdot(covariances, steps[:, None])
        return cls(leverage, np.vecdot(scores, moves).clip(0), np.vecdot(steps, moves).clip(0))


def _covariances(
    regression: Regression, approx: MemoryQuadratic, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """V among each row's pseudo-observations, and the leverage that those lack."""
    derivatives, Z = approx.derivatives, approx.rows.Z
    covariances, beyond = np.zeros((*shape, shape[1])), np.zeros(shape[0])
    is_dense = derivatives.couples_rows and 0 < len(Z) <= MOST_COUPLED_LEVELS

    def add(in_parts: Array) -> None:
        covariances[:] += np.einsum("kar,kbr->rab", in_parts, in_parts)

    for etas in _directions(regression, approx, with_levels=is_dense):
        add(derivatives.in_parts(etas))
        beyond += derivatives.information_beyond_parts(etas)
    if isinstance(derivatives, Profiled):
        add(np.tensordot(derivatives.whitener, derivatives.thresholds_in_parts(), 1))
    if len(Z) and not is_dense:
        covariances += _of_levels(regression, Z.sparse(), derivatives)
    return covariances, beyond


def _directions(
    regression: Regression, approx: MemoryQuadratic, *, with_levels: bool
) -> Iterator[Array]:
    """Linear predictors whose outer products add up to X H^-1 X', but for `_of_levels`."""
    Z, (coefs, effects) = approx.rows.Z, regression.unscaled(regression.hat_root)
    for part in blocks(coefs.shape[-1], approx.linear.size, multiple=8):
        etas = regression.linear(coefs[..., part])
        yield etas + Z.times(effects[..., part].T) if len(Z) else etas
    if len(Z):
        factor, count = regression.moments.factor, len(regression.moments.factor.extra)
        root = factor.forward(np.eye(len(Z))) if with_levels else factor.extra
        for part in blocks(len(root) if with_levels else count, approx.linear.size, multiple=8):
            yield Z.times(root[part])[:, None]


def _of_levels(regression: Regression, Z: sparse.csr_array, derivatives: Derivatives) -> Array:
    """(row, part, part): the random effects' covariance given all else, without any coupling."""
    factor, own = regression.moments.factor, derivatives.own_parts
    factor = replace(factor, extra=factor.extra[:0])
    Zs = [sparse.kron(Z, unit[:, None], "csr") for unit in np.eye(derivatives.n_eta)]
    by_predictor = np.array([[factor.covariances(first, second) for second in Zs] for first in Zs])
    own = np.broadcast_to(own, (*own.shape[:2], Z.shape[1]))
    return np.asarray(own.T @ by_predictor.T @ own.T.mT)
