"""The random effects and their errors, without a matrix of all levels."""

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
    """Given the other coefficients they are Gaussian, and their mean is linear in those."""

    components: list[int]  # for each effect, its place among the model's
    counts: list[int]  # of its levels
    effects: Array  # laid out flat, from (level, depth)
    factor: RanefCholesky  # of their covariance, given the other coefficients
    # What they give up for one unit of each coefficient, and last of each intercept.
    loadings: Array
    covariance: Array  # of a new level's effects
    # Where the loss has no level, rows are compared with the average one, with these multipliers.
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
        """(level, row): what each level's effect is multiplied by, from all components' inputs."""
        own = [inputs[j] for j in self.components]
        return ranef_columns(own, self.counts, len(own[0])).sparse().tocsc()

    def at_new_levels(self, inputs: list[Inputs]) -> Array:
        """(row, effect): the same for the levels that training did not have."""
        return np.column_stack(
            [inputs[j].multipliers * (inputs[j].codes < 0) for j in self.components]
        )

    def at_levels(self, component: int, codes: Array) -> sparse.csc_array:
        """The same for rows that each have one level's effect, and nothing else."""
        start = sum(self.counts[: self.components.index(component)])
        return sparse.eye_array(sum(self.counts), format="csc")[:, start + codes]

    def along(self, multipliers: sparse.csc_array, direction: Array) -> sparse.csc_array:
        """Those for the flat effects, in one combination of the linear predictors."""
        return sparse.csc_array(sparse.kron(multipliers, direction[:, None]))

    def added(self, multipliers: sparse.csc_array) -> tuple[Array, Array, Array]:
        """With one linear predictor: what they add to some rows, its variance, and its loadings."""
        found = self.effects @ multipliers, self.factor.covariances(multipliers, multipliers)
        loadings = multipliers.T @ self.loadings.T
        if self.centre is None:
            return *found, loadings
        shared = self.factor.solve(self.centre)
        variances = found[1] - 2 * shared @ multipliers + shared @ self.centre
        return (
            found[0] - self.effects @ self.centre,
            variances,
            loadings - self.loadings @ self.centre,
        )

    def cross_variance(self, inputs: list[Inputs]) -> Array:
        """What correlations add to the variance of each row that has a new level."""
        new = self.at_new_levels(inputs)
        return np.asarray(
            np.vecdot(new @ (self.covariance - np.diag(self.covariance.diagonal())), new)
        )
