"""Each class's standard errors, from the joint posterior of the contrasts between classes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..design.design import Predictors
from ..terms.basis import Basis
from .covariance import Covariance
from .posterior import Posterior


def along(posterior: Posterior, direction: Array) -> Posterior:
    """The posterior of one combination of the linear predictors, for its terms' bands."""
    n_eta, count = len(direction), len(posterior.coef) // len(direction)
    covariance = posterior.covariance.dense().reshape(count, n_eta, count, n_eta) @ direction
    return replace(
        posterior,
        coef=posterior.coef.reshape(count, n_eta) @ direction,
        covariance=Covariance(direction @ covariance),
        centre=posterior.centre[::n_eta],
        prior_variances=[float(v * direction @ direction) for v in posterior.prior_variances],
        intercepts=None,
        direction=direction,
    )


def linear_predictors(
    posterior: Posterior, columns: Array, by_ranef: sparse.csc_array | None = None
) -> tuple[Array, Array]:
    """Each row's linear predictors and their covariance, from its centred X and its Z."""
    assert posterior.intercepts
    values, ranef = posterior.intercepts.values, posterior.ranef
    n_eta, rows = len(values), np.column_stack([columns, np.ones(len(columns))])
    etas, units = rows @ np.append(posterior.coef, values).reshape(-1, n_eta), np.eye(n_eta)
    covariances = np.zeros((len(rows), n_eta, n_eta))
    for part in blocks(len(rows), rows.shape[1] * n_eta**2):
        gradients = np.kron(rows[part, None], units)  # (row, linear predictor, coefficient)
        if ranef and by_ranef is not None:
            Zs = [ranef.along(by_ranef[:, part], unit) for unit in units]
            for a, Z in enumerate(Zs):
                etas[part, a] += ranef.effects @ Z
                gradients[:, a] -= Z.T @ ranef.loadings.T
                covariances[part, a] = np.transpose([ranef.factor.covariances(Z, B) for B in Zs])
        products = posterior.joint_times(gradients.reshape(-1, gradients.shape[-1]))
        covariances[part] += products.reshape(gradients.shape) @ gradients.mT
    return etas, covariances


def log_odds(
    posterior: Posterior, contrasts: Array, predictors: Predictors, bases: list[Basis]
) -> tuple[Array, Array]:
    """(class, row): the log odds of each class against the rest, with delta-method variances.

    `contrasts` is (class, linear predictor).
    """
    from scipy.special import logsumexp, softmax

    identity = np.eye(contrasts.shape[1])
    first = along(posterior, identity[0])
    by_block = [
        linear_predictors(
            posterior,
            first.columns(some, bases),
            ranef.at_rows(some.inputs) if (ranef := posterior.ranef) else None,
        )
        for some in posterior.row_blocks(predictors)
    ]
    etas, covariances = map(np.concatenate, zip(*by_block, strict=True))
    covariances += first.outside_variance(predictors, bases)[:, None, None] * identity
    scores = etas @ contrasts.T
    odds, variances = np.empty((2, len(contrasts), len(etas)))
    for k, contrast in enumerate(contrasts):
        others = np.delete(scores, k, axis=1)
        odds[k] = scores[:, k] - logsumexp(others, axis=1)
        gradients = contrast - softmax(others, axis=1) @ np.delete(contrasts, k, axis=0)
        variances[k] = np.einsum("ra,rab,rb->r", gradients, covariances, gradients)
    return odds, variances.clip(0)
