"""The posterior of the random effects, without a dense matrix of all levels.

Given the other coefficients beta, they are Gaussian with a sparse precision, and their mean falls
by `loadings.T @ beta`. The law of total variance then gives any marginal variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..engine.moments import Moments
from ..engine.products import ONES
from ..engine.ranef_cholesky import RanefCholesky
from ..terms.inputs import Inputs
from ..training.random_effects import ranef_columns


@dataclass(frozen=True, eq=False)
class RanefPosterior:
    components: list[int]  # for each effect, its position among the model's terms
    counts: list[int]  # of its levels
    effects: Array  # laid out flat, from (level, linear predictor)
    factor: RanefCholesky  # of their covariance, given the other coefficients
    loadings: Array  # (coefficient and then intercept, effect)
    covariance: Array  # of a new level's effects
    # Where the loss has no level, rows are compared with the average one, whose Z this is.
    centre: Array | None = None

    @classmethod
    def of(
        cls, moments: Moments, entries: Array, centres: Array, effects: Array, unit_variance: float
    ) -> "RanefPosterior":
        """The coefficients are those of some `entries`, each about its centre."""
        products, ranef = moments.products, moments.ranef
        ones = products.by_ranef(ONES) * moments.intercept
        sums = moments.gathered(entries, products.by_ranef, lambda: products.ranef_response)
        sums = (sums - ones[:, (entries - 1) % moments.n_eta] * centres) * moments.varies(entries)
        loadings = moments.factor.solve(np.hstack([sums, ones])).T
        factor, covariance = moments.factor.scaled(unit_variance), unit_variance * ranef.covariance
        return cls(ranef.components, ranef.counts, effects.ravel(), factor, loadings, covariance)

    @property
    def n_eta(self) -> int:
        return len(self.effects) // sum(self.counts)

    def at_rows(self, inputs: list[Inputs]) -> sparse.csc_array:
        """Z as (level, row), from all components' inputs."""
        factors = [inputs[j] for j in self.components]
        return ranef_columns(factors, self.counts, len(factors[0])).sparse().tocsc()

    def at_new_levels(self, inputs: list[Inputs]) -> Array:
        """(row, effect): what each effect is multiplied by, if training lacked the row's level."""
        return np.column_stack(
            [inputs[j].multipliers * (inputs[j].codes < 0) for j in self.components]
        )

    def at_levels(self, component: int, codes: Array) -> sparse.csc_array:
        """Z for rows that each have one level's effect, and nothing else."""
        start = sum(self.counts[: self.components.index(component)])
        return sparse.eye_array(sum(self.counts), format="csc")[:, start + codes]

    def along(self, Z: sparse.csc_array, direction: Array) -> sparse.csc_array:
        """Z for the flat effects, in one combination of the linear predictors."""
        return sparse.csc_array(sparse.kron(Z, direction[:, None]))

    def added(self, Z: sparse.csc_array, levels: Array | float = 1.0) -> tuple[Array, Array, Array]:
        """Each row's Z b, its conditional variance, and its loadings.

        Any `centre` is subtracted `levels` times: once from a row, and not at all from a contrast.
        """
        means, variances = self.effects @ Z, self.factor.covariances(Z, Z)
        loadings, centre = Z.T @ self.loadings.T, self.centre
        if centre is None:
            return means, variances, loadings
        with_centre = self.factor.solve(centre)
        variances = variances - levels * (2 * with_centre @ Z - levels * (with_centre @ centre))
        loadings = loadings - np.multiply.outer(levels, self.loadings @ centre)
        return means - levels * (self.effects @ centre), variances, loadings

    def cross_variance(self, inputs: list[Inputs]) -> Array:
        """What correlated effects add to the variance of each row that has a new level."""
        new = self.at_new_levels(inputs)
        off_diagonal = self.covariance - np.diag(self.covariance.diagonal())
        return np.asarray(np.vecdot(new @ off_diagonal, new))
