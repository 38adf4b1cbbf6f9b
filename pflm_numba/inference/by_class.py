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


def log_odds(
    posterior: Posterior, contrasts: Array, predictors: Predictors, bases: list[Basis]
) -> tuple[Array, Array]:
    """(class, row): the log odds of each class against the rest, and their variances.

    `contrasts` is (class, linear predictor).
    """
    from scipy.special import logsumexp, softmax

    assert posterior.intercepts
    (values, lower), depth = posterior.intercepts, contrasts.shape[1]
    first = along(posterior, np.eye(depth)[0])
    rows = np.column_stack([first.columns(predictors, bases), np.ones(len(predictors))])
    joint = np.vstack([np.hstack([posterior.covariance, lower[:, :-depth].T]), lower])
    covariances = first.outside_variance(predictors, bases)[:, None, None] * np.eye(depth)
    for part in blocks(len(rows), len(joint) * depth):
        half = (rows[part] @ joint.reshape(rows.shape[1], -1)).reshape(
            len(rows[part]), depth, -1, depth
        )
        covariances[part] += np.einsum("racb,rc->rab", half, rows[part])
    scores = rows @ np.append(posterior.coef, values).reshape(-1, depth) @ contrasts.T
    odds, variances = np.empty((2, len(contrasts), len(rows)))
    for k, own in enumerate(contrasts):
        others = np.delete(scores, k, axis=1)
        odds[k] = scores[:, k] - logsumexp(others, axis=1)
        gradients = own - softmax(others, axis=1) @ np.delete(contrasts, k, axis=0)
        variances[k] = np.einsum("ra,rab,rb->r", gradients, covariances, gradients)
    return odds, variances.clip(0)
