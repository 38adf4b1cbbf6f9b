"""Differences of means or risks between rows, and their averages, by the delta method.

With m the inverse link, a row whose reference has the linear predictor eta, and which differs from
that by the contrast d, has the estimate m(eta + d) - m(eta). Its error is

    m'(eta + d) error(d) + (m'(eta + d) - m'(eta)) error(eta).

The first part is a contrast of weighted rows, and the second comes from the posterior of eta.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..design.design import Predictors
from ..families.distribution import Distribution
from ..terms.basis import Basis
from .by_class import along
from .contrasts import Contrasts
from .differences import Differences, representative_rows
from .linear_forms import LinearForms
from .posterior import Posterior


class _References:
    """The linear predictors of the reference rows, in the posterior."""

    def __init__(
        self, posterior: Posterior, rows: Predictors, bases: list[Basis], n_eta: int, sample: Array
    ) -> None:
        self.posterior, self.units, ranef = posterior, np.eye(n_eta), posterior.ranef
        single = along(posterior, self.units[0]) if posterior.intercepts else posterior
        self.columns = np.column_stack([single.columns(rows, bases), np.ones(len(rows))])
        self.outside = np.resize(single.outside_variance(rows.take(sample), bases), len(rows))
        self.Z = ranef.at_rows(rows.inputs) if ranef else None

    def combined(self, matrix: sparse.csr_array, direction: Array) -> LinearForms:
        """Linear combinations of the rows, whose errors outside the posterior are independent."""
        ranef, Z = self.posterior.ranef, self.Z
        by_effect = ranef.along(Z @ matrix.T, direction) if ranef and Z is not None else None
        outside = (matrix * matrix) @ self.outside * (direction @ direction)
        return LinearForms(np.kron(matrix @ self.columns, direction), by_effect, outside)

    @property
    def eta(self) -> Array:
        """(linear predictor, row), without the offset."""
        each = sparse.eye_array(len(self.columns), format="csr")
        return np.array([self.combined(each, unit).means(self.posterior) for unit in self.units])


def mean_contrasts(
    contrasts: Contrasts,
    distribution: Distribution,
    differences: Differences,
    fitted: Array,
    offsets: Array,
    references: Predictors,
    matrix: sparse.csr_array,
) -> Array:
    """([estimate, standard error], mean, combination), for the rows' combinations in `matrix`.

    `fitted` is (class, row): the fit's differences, without those of the `offsets`.
    """
    posterior, directions = contrasts.uncertainty.adjusted, contrasts.directions
    if posterior.thresholds:
        distribution = distribution.load({"thresholds": posterior.thresholds.values})
    base = _References(
        posterior, references, contrasts.bases, directions.shape[1], representative_rows(matrix)
    )
    before = directions @ base.eta + references.offset
    after = before + contrasts.estimates(differences.scalars, fitted) + offsets
    unknown = np.isnan(after).any(axis=0)
    after = np.where(unknown, before, after)
    before, after = (each if distribution.loss.axes else each[0] for each in (before, after))
    changes = np.atleast_2d(distribution.mean(after) - distribution.mean(before))
    slopes = distribution.mean_gradient(after)
    bends = np.einsum("mcr,ca->mar", slopes - distribution.mean_gradient(before), directions)
    errors = []
    for m in range(len(changes)):
        weighted = (sparse.csr_array(matrix * each) for each in slopes[m])
        parts = [
            contrasts.errors(differences.combined(rows), rows @ fitted[k], k)
            for k, rows in enumerate(weighted)
        ]
        parts += map(
            base.combined, (sparse.csr_array(matrix * each) for each in bends[m]), base.units
        )
        forms = reduce(LinearForms.plus, parts)
        if posterior.thresholds:
            moved = [_by_threshold(posterior.thresholds.values, eta, m) for eta in (after, before)]
            forms = forms._replace(by_threshold=matrix @ (moved[0] - moved[1]))
        errors.append(forms.standard_errors(posterior))
    return np.where(matrix @ unknown > 0, np.nan, np.array([changes @ matrix.T, errors]))


def _by_threshold(thresholds: Array, eta: Array, k: int) -> Array:
    """(row, threshold): the derivatives of the probability of the ordered class `k`."""
    positions = np.arange(len(thresholds))
    densities = 0.25 / np.cosh((thresholds - eta[:, None]).clip(-300, 300) / 2) ** 2
    return np.asarray(densities * (1.0 * (positions == k) - (positions == k - 1)))
