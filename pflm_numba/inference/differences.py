"""The error of a difference between linear predictors, in which the intercept cancels."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Matrix, as_dense
from ..design.design import Predictors
from ..terms.basis import Basis, Reading
from ..terms.inputs import Inputs
from .mixture import Probe
from .posterior import Posterior


def _between(inputs: Inputs, reference: Inputs, basis: Basis) -> Reading:
    features = basis.project(inputs) - basis.project(reference)
    return Reading(features, basis.unspanned_difference(inputs, reference))


class Differences(NamedTuple):
    """In what some rows differ from their references."""

    probes: dict[int, Probe]  # by term, but for the random effects. Any others are the same.
    scalars: Matrix  # (row, scalar)
    known_levels: sparse.csc_array | None = None  # (level, row)
    new_levels: Sequence[Array] = ()  # (row, effect), for each of some independent new levels

    @classmethod
    def of(
        cls, posterior: Posterior, rows: Predictors, references: Predictors, apart: Array
    ) -> "Differences":
        """`apart` is (row, effect), and flags where a row has another label than its reference."""
        pairs = enumerate(zip(rows.inputs, references.inputs, strict=True))
        ranef = posterior.ranef
        probes: dict[int, Probe] = {
            j: partial(_between, *pair) for j, pair in pairs if posterior.has_columns(j)
        }
        scalars = rows.scalars - references.scalars
        if not ranef:
            return cls(probes, scalars)
        known = ranef.at_rows(rows.inputs) - ranef.at_rows(references.inputs)
        own, other = ranef.at_new_levels(rows.inputs), ranef.at_new_levels(references.inputs)
        return cls(probes, scalars, sparse.csc_array(known), [own - other * ~apart, other * apart])

    @classmethod
    def in_one_term(cls, term: int, inputs: Array, scalars: int) -> "Differences":
        """From zeros to these inputs, as (row, input), in a model with so many scalars."""
        probe = partial(_between, Inputs(inputs), Inputs(np.zeros(inputs.shape)))
        return cls({term: probe}, sparse.csc_array((len(inputs), scalars)))

    def posterior_of(
        self, posterior: Posterior, bases: list[Basis], direction: Array
    ) -> tuple[Array, Array]:
        """Their means and variances, in one combination of the linear predictors."""
        count, n_eta, size = self.scalars.shape[0], len(direction), direction @ direction
        variance, parts = np.zeros(count), []
        for j in filter(posterior.has_columns, range(len(bases))):
            if j not in self.probes:
                parts.append(np.zeros((count, len(bases[j]))))
                continue
            features, unspanned = self.probes[j](bases[j])
            parts.append(features.T)
            variance += size * posterior.prior_variances[j] * unspanned
            if mixture := posterior.mixture(j, bases[j]):
                variance += mixture.along(self.probes[j], direction, wary=True).variances
        if posterior.omitted:
            variance += size * (self.scalars * self.scalars) @ posterior.omitted.variances
        scalars, intercept = as_dense(self.scalars[:, posterior.scalars]), np.zeros((count, 1))
        gradients = np.kron(np.hstack([*parts, scalars, intercept]), direction)
        mean = gradients[:, :-n_eta] @ posterior.coef
        if (ranef := posterior.ranef) and self.known_levels is not None:
            by = ranef.along(self.known_levels, direction)
            mean, gradients = mean + ranef.effects @ by, gradients - by.T @ ranef.loadings.T
            variance += ranef.factor.covariances(by, by)
            for new in self.new_levels:
                variance += size * np.vecdot(new @ ranef.covariance, new)
        return mean, (variance + np.vecdot(posterior.joint_times(gradients), gradients)).clip(0)
