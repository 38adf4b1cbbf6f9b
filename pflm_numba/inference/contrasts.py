"""Contrasts between rows, from the same estimates as the scalars' intervals.

For rows that differ by d in the scalars and by f in the fitted terms, the estimate is d'b + f, with
b the debiased coefficients. Its variance comes from the joint posterior, with each scalar rescaled
to its reported standard error, as in `cov_params`. The squared distance of f from its posterior
mean is added, as it is for a band.

Under sparsity, the covariances of scalars that are not controls are unknown. Those enter by the
bound sd(u + v) <= sd(u) + sd(v), which is exact for one scalar alone.
"""

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..terms.basis import Basis
from .differences import Differences
from .posterior import Posterior
from .uncertainty import AnyUncertainty

# Debiasing adds noise for each scalar that is not a control. A factor or a spline changes fewer
# than this. Rows that differ in more keep the penalised coefficients, whose bias counts as error.
MOST_DEBIASED = 10
ESTIMABLE = 1e-6  # the relative size of a product with a null vector that is taken for rounding


def _posterior_of_controls(joint: Posterior, direction: Array, count: int) -> Array:
    """([mean, sd], scalar) in one combination of the linear predictors; 0 if not a control."""
    entries = np.arange(len(joint.coef)).reshape(-1, len(direction))
    entries, result = entries[len(entries) - len(joint.scalars) :], np.zeros((2, count))
    blocks = joint.covariance.entries(entries[:, :, None], entries[:, None])
    variances = (blocks @ direction @ direction).clip(0)
    result[:, joint.scalars] = joint.coef[entries] @ direction, np.sqrt(variances)
    return result


def _is_estimable(changes: sparse.csr_array, unknown: Array, joint: Posterior) -> Array:
    """Scalars with no estimate of their own may have one together, as a full set of dummies."""
    estimable = abs(changes.sign()) @ unknown != 1
    if (null := joint.undetermined) is not None:
        excess = abs(changes @ null.T) - ESTIMABLE * abs(changes) @ abs(null.T)
        estimable &= (excess > 0).sum(axis=1) == 0
    return np.asarray(estimable)


def debiased_contrasts(
    differences: Differences,
    fitted: Array,
    params: Array,
    uncertainty: AnyUncertainty,
    bases: list[Basis],
    directions: Array,
) -> Array:
    """([estimate, standard error], class, row); NaN where the data cannot give it.

    `fitted` is (class, row), the differences at the fit, whose scalars have the (class, scalar)
    `params`. `directions` is (class, linear predictor).
    """
    joint, count = uncertainty.adjusted, params.shape[1]
    changes = sparse.csr_array(differences.scalars)
    non_controls = abs(changes.sign()) @ ~np.isin(np.arange(count), joint.scalars)
    debiased = sparse.csr_array(changes * (non_controls <= MOST_DEBIASED)[:, None])
    debiased.eliminate_zeros()
    penalised, used = changes - debiased, np.unique(debiased.indices)
    table = np.zeros((len(directions), 2, count))
    table[..., used] = uncertainty.scalars(used).reshape(len(used), 2, len(directions)).T
    result = np.empty((2, *fitted.shape))
    for k, direction in enumerate(directions):
        (estimates, errors), (means, sds) = (
            table[k],
            _posterior_of_controls(joint, direction, count),
        )
        unknown = np.isnan(estimates)
        scales = np.divide(errors, sds, out=np.zeros(count), where=sds > 0)
        scaled = penalised + debiased @ sparse.diags_array(np.where(unknown, 1.0, scales))
        mean, variance = differences._replace(scalars=scaled).posterior_of(joint, bases, direction)
        not_debiased = fitted[k] - debiased @ params[k]
        bias = not_debiased - (mean - (scaled - penalised) @ means)
        added_errors = abs(debiased) @ np.where(unknown | (sds > 0), 0.0, errors)
        result[0, k] = not_debiased + debiased @ np.where(unknown, means, estimates)
        result[1, k] = np.sqrt(variance + bias**2) + added_errors
        result[:, k, ~_is_estimable(debiased, unknown, joint)] = np.nan
    return result
