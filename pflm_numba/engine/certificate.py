"""A generalised linear model's duality gap, which bounds a point's distance from the optimum."""

import numpy as np

from .cholesky import inverse_root
from .loss import RowLoss
from .memory_rows import MemoryQuadratic, MemoryRows
from .prior import Prior
from .rows import Quadratic, Rows
from .sparse_penalty import SparsePenalty


def is_certifiable(rows: Rows) -> bool:
    return isinstance(rows, MemoryRows) and isinstance(rows.loss, RowLoss)


def duality_gap(here: Quadratic, prior: Prior, lasso: SparsePenalty) -> float:
    """At the residual, made orthogonal to all that is not penalised, and scaled to be feasible."""
    loss = here.rows.loss
    assert isinstance(here, MemoryQuadratic) and isinstance(loss, RowLoss)
    rows, (coef, effects), ranef = here.rows, here.point, prior.ranef
    y, eta, weights = rows.y, here.eta[0], rows.fold_weights(here.query.fold)[0]
    unpenalised = prior.columns[prior.ridge == 0], lasso.columns[lasso.is_free]
    free = np.concatenate([np.arange(rows.intercept), *unpenalised])
    columns, curvature = rows.X.take(free), weights * loss.curvature(y, eta, loss.shape)
    white = inverse_root(columns.gram(curvature), np.zeros(len(free)))
    residual = here.residual - curvature * columns.times(white @ here.score.coef[free, 0] @ white)
    score = rows.X.sums(residual).T
    shrink = 1 / max(lasso.dual_norm(score), 1)
    residual, score = shrink * residual[0], shrink * score

    shrunk, ridge = prior.columns[prior.ridge > 0], prior.ridge[prior.ridge > 0]
    gap = np.square(score[shrunk, 0] - ridge * coef[shrunk, 0]) @ (1 / ridge)
    gap += (
        lasso.penalty(coef)
        + lasso.conjugate(score)
        - 2 * np.vdot(score[lasso.columns], coef[lasso.columns])
    )
    excess = rows.Z.sums(residual)[:, None] - ranef.times(ranef.precision, effects)
    gap += np.square(ranef.times(ranef.root.T, excess)).sum()
    y, eta, own = y[weights > 0], eta[weights > 0], residual[weights > 0] / weights[weights > 0]
    values, weights = loss.value(y, eta, loss.shape), weights[weights > 0]
    gap += 2 * weights @ (values + loss.conjugate(y, own, loss.shape) + own * eta)
    # Zero is a dual point too, which settles classes that are separable.
    at_zero = (
        2 * weights @ (values - loss.least(y)) + prior.penalty(coef, effects) + lasso.penalty(coef)
    )
    return max(float(np.fmin(gap, at_zero)), 0.0)
