"""Contrasts between rows, from the same estimates as the scalars' intervals.

For rows that differ by d in the scalars and by f in the fitted terms, the estimate is d'b + f, with
b the debiased coefficients. Its variance comes from the joint posterior, with each scalar rescaled
to its reported standard error, as in `cov_params`. The squared distance of f from its posterior
mean is added, as it is for a band.

Under sparsity, the covariances of scalars that are not controls are unknown. Those enter by the
bound sd(u + v) <= sd(u) + sd(v), which is exact for one scalar alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Matrix
from ..terms.basis import Basis
from .differences import Differences
from .linear_forms import LinearForms
from .posterior import Posterior
from .uncertainty import AnyUncertainty

# Debiasing adds noise for each scalar that is not a control. A factor or a spline changes fewer
# than this. Rows that differ in more keep the penalised coefficients, whose bias counts as error.
MOST_DEBIASED = 10
ESTIMABLE = 1e-6  # the relative size of a product with a null vector that is taken for rounding


def _is_estimable(changes: sparse.csr_array, unknown: Array, joint: Posterior) -> Array:
    """Scalars with no estimate of their own may have one together, as a full set of dummies."""
    estimable = abs(changes.sign()) @ unknown != 1
    if (null := joint.undetermined) is not None:
        excess = abs(changes @ null.T) - ESTIMABLE * abs(changes) @ abs(null.T)
        estimable &= (excess > 0).sum(axis=1) == 0
    return np.asarray(estimable)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """The contrasts of one fit. Wherever they take `fitted`, that is their value at the fit."""

    uncertainty: AnyUncertainty
    bases: list[Basis]
    params: Array  # (class, scalar), the fit's
    directions: Array  # (class, linear predictor)

    def _split(self, scalars: Matrix) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """The changes that are debiased, the rest, and (class, [estimate, error], scalar)."""
        changes, (classes, count) = sparse.csr_array(scalars), self.params.shape
        is_control = np.isin(np.arange(count), self.uncertainty.adjusted.scalars)
        non_controls = abs(changes.sign()) @ ~is_control
        debiased = sparse.csr_array(changes * (non_controls <= MOST_DEBIASED)[:, None])
        debiased.eliminate_zeros()
        used, table = np.unique(debiased.indices), np.zeros((classes, 2, count))
        table[..., used] = self.uncertainty.scalars(used).reshape(len(used), 2, classes).T
        return debiased, changes - debiased, table

    def estimates(self, scalars: Matrix, fitted: Array) -> Array:
        """(class, row), for rows whose `scalars` differ so; NaN where the data cannot give one."""
        (debiased, _, table), joint = self._split(scalars), self.uncertainty.adjusted
        result = np.empty(fitted.shape)
        for k, direction in enumerate(self.directions):
            unknown, (means, _) = np.isnan(table[k, 0]), self._of_controls(direction)
            result[k] = fitted[k] + debiased @ (
                np.where(unknown, means, table[k, 0]) - self.params[k]
            )
            result[k, ~_is_estimable(debiased, unknown, joint)] = np.nan
        return result

    def errors(self, differences: Differences, fitted: Array, k: int) -> LinearForms:
        """The errors of the `estimates` of class `k`, whose row of `fitted` is given."""
        debiased, penalised, table = self._split(differences.scalars)
        joint, direction = self.uncertainty.adjusted, self.directions[k]
        (estimates, errors), (means, sds) = table[k], self._of_controls(direction)
        unknown = np.isnan(estimates)
        scales = np.divide(errors, sds, out=np.zeros(len(sds)), where=sds > 0)
        scaled = debiased @ sparse.diags_array(np.where(unknown, 1.0, scales))
        forms = differences._replace(scalars=penalised + scaled).forms(joint, self.bases, direction)
        bias = fitted - debiased @ self.params[k] - (forms.means(joint) - scaled @ means)
        added = abs(debiased) @ np.where(unknown | (sds > 0), 0.0, errors)
        return forms._replace(outside=forms.outside + bias**2, added=added)

    def standard_errors(self, differences: Differences, fitted: Array) -> Array:
        joint = self.uncertainty.adjusted
        by_class = (self.errors(differences, each, k) for k, each in enumerate(fitted))
        return np.array([forms.standard_errors(joint) for forms in by_class])

    def _of_controls(self, direction: Array) -> Array:
        """([mean, sd], scalar) in one combination of the linear predictors; 0 if not a control."""
        joint, result = self.uncertainty.adjusted, np.zeros((2, self.params.shape[1]))
        entries = np.arange(len(joint.coef)).reshape(-1, len(direction))
        entries = entries[len(entries) - len(joint.scalars) :]
        blocks = joint.covariance.entries(entries[:, :, None], entries[:, None])
        variances = (blocks @ direction @ direction).clip(0)
        result[:, joint.scalars] = joint.coef[entries] @ direction, np.sqrt(variances)
        return result
