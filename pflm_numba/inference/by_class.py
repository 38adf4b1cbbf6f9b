"""Reading each class's uncertainty from the joint posterior of the contrasts between classes."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, blocks
from ..design import Predictors
from ..terms.basis import Basis
from .posterior import Posterior


def along(posterior: Posterior, direction: Array) -> Posterior:
    """The posterior of one combination of the linear predictors, for its terms' bands."""
    depth, count = len(direction), len(posterior.coef) // len(direction)
    covariance = posterior.covariance.reshape(count, depth, count, depth) @ direction
    return replace(
        posterior,
        coef=posterior.coef.reshape(count, depth) @ direction,
        covariance=direction @ covariance,
        centre=posterior.centre[::depth],
        prior_variances=[float(each * direction @ direction) for each in posterior.prior_variances],
        intercepts=None,
    )


def linear_predictors(posterior: Posterior, columns: Array) -> tuple[Array, Array]:
    """Each row's linear predictors and their covariance, from its centred `columns`."""
    assert posterior.intercepts
    values, lower = posterior.intercepts
    depth, rows = len(values), np.column_stack([columns, np.ones(len(columns))])
    joint = np.vstack([np.hstack([posterior.covariance, lower[:, :-depth].T]), lower])
    covariances = np.empty((len(rows), depth, depth))
    for part in blocks(len(rows), len(joint) * depth):
        half = (rows[part] @ joint.reshape(rows.shape[1], -1)).reshape(
            -1, depth, rows.shape[1], depth
        )
        covariances[part] = np.einsum("racb,rc->rab", half, rows[part])
    return rows @ np.append(posterior.coef, values).reshape(-1, depth), covariances


def log_odds(
    posterior: Posterior, contrasts: Array, predictors: Predictors, bases: list[Basis]
) -> tuple[Array, Array]:
    """(class, row): the log odds of each class against the rest, and their variances.

    `contrasts` is (class, linear predictor).
    """
    from scipy.special import logsumexp, softmax

    identity = np.eye(contrasts.shape[1])
    first = along(posterior, identity[0])
    etas, covariances = linear_predictors(posterior, first.columns(predictors, bases))
    covariances += first.outside_variance(predictors, bases)[:, None, None] * identity
    scores = etas @ contrasts.T
    odds, variances = np.empty((2, len(contrasts), len(etas)))
    for k, own in enumerate(contrasts):
        others = np.delete(scores, k, axis=1)
        odds[k] = scores[:, k] - logsumexp(others, axis=1)
        gradients = own - softmax(others, axis=1) @ np.delete(contrasts, k, axis=0)
        variances[k] = np.einsum("ra,rab,rb->r", gradients, covariances, gradients)
    return odds, variances.clip(0)
