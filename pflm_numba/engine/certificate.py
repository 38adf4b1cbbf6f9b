"""The duality gap of a penalised GLM, which bounds the objective's excess over its minimum.

With l_i half of row i's deviance, w_i its weight, and P the penalty on the coefficients b of the
design matrix A = [X Z], the primal problem and its Fenchel dual are

    min_b 2 sum_i w_i l_i((A b)_i + o_i) + P(b),
    max_r -2 sum_i (w_i l_i*(-r_i / w_i) + r_i o_i) - P*(2 A'r),

where o is the offset and * the convex conjugate. P* is finite only if r is orthogonal to the
unpenalised columns, and no pure lasso score exceeds its threshold. The gap is summed as
Fenchel-Young gaps, each of which is nonnegative.
"""

import numpy as np

from .cholesky import inverse_root
from .loss import RowLoss
from .memory_rows import MemoryQuadratic, MemoryRows
from .prior import Prior
from .rows import Quadratic, Rows
from .sparse_penalty import SparsePenalty


def is_certifiable(rows: Rows) -> bool:
    return isinstance(rows, MemoryRows) and isinstance(rows.loss, RowLoss)


def duality_gap(approx: Quadratic, prior: Prior, lasso: SparsePenalty) -> float:
    """The dual point r is the weighted residual, projected and rescaled to be feasible."""
    loss = approx.rows.loss
    assert isinstance(approx, MemoryQuadratic) and isinstance(loss, RowLoss)
    rows, (coef, effects), ranef = approx.rows, approx.point, prior.ranef
    y, eta, weights = rows.y, approx.eta[0], rows.fold_weights(approx.query.fold)[0]
    unpenalised = prior.columns[prior.ridge == 0], lasso.columns[lasso.is_free]
    free = np.concatenate([np.arange(rows.intercept), *unpenalised])
    columns, curvature = rows.X.take(free), weights * loss.curvature(y, eta, loss.shape)
    root = inverse_root(columns.gram(curvature))
    residual = approx.residual - curvature * columns.times(root @ approx.score.coef[free, 0] @ root)
    score = rows.X.sums(residual).T
    shrink = 1 / max(lasso.dual_norm(score), 1)
    residual, score = shrink * residual[0], shrink * score

    ridged, ridge = prior.columns[prior.ridge > 0], prior.ridge[prior.ridge > 0]
    gap = np.square(score[ridged, 0] - ridge * coef[ridged, 0]) @ (1 / ridge)
    gap += (
        lasso.penalty(coef)
        + lasso.conjugate(score)
        - 2 * np.vdot(score[lasso.columns], coef[lasso.columns])
    )
    excess = rows.Z.sums(residual)[:, None] - ranef.times(ranef.precision, effects)
    gap += np.square(ranef.times(ranef.root.T, excess)).sum()
    y, eta, row_scores = (
        y[weights > 0],
        eta[weights > 0],
        residual[weights > 0] / weights[weights > 0],
    )
    values, weights = loss.value(y, eta, loss.shape), weights[weights > 0]
    gap += 2 * weights @ (values + loss.conjugate(y, row_scores, loss.shape) + row_scores * eta)
    # r = 0 is feasible too, and gives the better bound under separation.
    at_zero = (
        2 * weights @ (values - loss.least(y)) + prior.penalty(coef, effects) + lasso.penalty(coef)
    )
    return max(float(np.fmin(gap, at_zero)), 0.0)
