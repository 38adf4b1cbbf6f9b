"""The posterior of a difference between linear predictors, in which the intercept cancels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Matrix, as_dense, evenly_spaced
from ..design.design import Predictors
from ..terms.basis import Basis, Reading
from ..terms.inputs import Inputs
from .linear_forms import LinearForms
from .posterior import Posterior

SAMPLED_ROWS = 100  # They give a mean of small errors to about 10%.


def representative_rows(matrix: sparse.csr_array) -> Array:
    """The rows for which the small errors outside the span are found. For an average, a sample."""
    count = matrix.shape[1]
    return evenly_spaced(count, SAMPLED_ROWS if matrix.shape[0] < count else count)


@dataclass(frozen=True, eq=False)
class _Change:
    """In one term's inputs: for each row, or for each of their combinations in `matrix`."""

    inputs: Inputs
    reference: Inputs
    matrix: sparse.csr_array | None = None

    def __call__(self, basis: Basis) -> Reading:
        inputs, reference, matrix = self.inputs, self.reference, self.matrix
        if matrix is not None and basis.linear:
            change = matrix @ (inputs.scaled(slice(None)) - reference.scaled(slice(None)))
            return _Change.from_zero(change)(basis)
        features = basis.project(inputs) - basis.project(reference)
        if matrix is None:
            return Reading(features, basis.unspanned_difference(inputs, reference))
        # The rows' errors outside the span count as perfectly correlated, which bounds them.
        rows = representative_rows(matrix)
        errors = np.sqrt(basis.unspanned_difference(inputs.take(rows), reference.take(rows)))
        return Reading(features @ matrix.T, np.square(abs(matrix) @ np.resize(errors, len(inputs))))

    @classmethod
    def from_zero(cls, values: Array) -> "_Change":
        return cls(Inputs(values), Inputs(np.zeros(values.shape)))


class Differences(NamedTuple):
    """Some rows of the design matrix, less those of their references."""

    terms: dict[int, _Change]  # those that differ, but for the random effects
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
        terms = {
            j: _Change(new, old)
            for j, (new, old) in pairs
            if posterior.has_columns(j) and not new.equals(old)
        }
        scalars = rows.scalars - references.scalars
        if not ranef:
            return cls(terms, scalars)
        known = ranef.at_rows(rows.inputs) - ranef.at_rows(references.inputs)
        new, reference = ranef.at_new_levels(rows.inputs), ranef.at_new_levels(references.inputs)
        new_levels = [new - reference * ~apart, reference * apart]
        return cls(terms, scalars, sparse.csc_array(known), new_levels)

    @classmethod
    def in_one_term(cls, term: int, inputs: Array, scalars: int) -> "Differences":
        """From zeros to these inputs, as (row, input), in a model with so many scalars."""
        return cls({term: _Change.from_zero(inputs)}, sparse.csc_array((len(inputs), scalars)))

    def combined(self, matrix: sparse.csr_array) -> "Differences":
        """Linear combinations of the rows, one for each row of `matrix`."""
        terms = {j: replace(each, matrix=matrix) for j, each in self.terms.items()}
        levels = self.known_levels
        levels = None if levels is None else sparse.csc_array(levels @ matrix.T)
        new_levels = [matrix @ each for each in self.new_levels]
        return Differences(terms, matrix @ self.scalars, levels, new_levels)

    def forms(self, posterior: Posterior, bases: list[Basis], direction: Array) -> LinearForms:
        """The differences in one combination of the linear predictors."""
        count, squared_norm = self.scalars.shape[0], direction @ direction
        variance, parts = np.zeros(count), []
        for j in filter(posterior.has_columns, range(len(bases))):
            if j not in self.terms:
                parts.append(np.zeros((count, len(bases[j]))))
                continue
            features, unspanned = self.terms[j](bases[j])
            parts.append(features.T)
            variance += squared_norm * posterior.prior_variances[j] * unspanned
            if mixture := posterior.mixture(j, bases[j]):
                variance += mixture.along(self.terms[j], direction, wary=True).variances
        if posterior.omitted:
            variance += squared_norm * (self.scalars * self.scalars) @ posterior.omitted.variances
        scalars, intercept = as_dense(self.scalars[:, posterior.scalars]), np.zeros((count, 1))
        gradients = np.kron(np.hstack([*parts, scalars, intercept]), direction)
        if not (ranef := posterior.ranef) or self.known_levels is None:
            return LinearForms(gradients, None, variance)
        for new in self.new_levels:
            variance += squared_norm * np.vecdot(new @ ranef.covariance, new)
        return LinearForms(gradients, ranef.along(self.known_levels, direction), variance)
