"""The effects of an absorbed factor, and their errors, without a matrix of all levels."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, blocks
from ..terms.inputs import Inputs


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """Given the other coefficients, the levels are independent, and each is linear in those.

    Arrays end in (level, effect).
    """

    components: list[int]  # for each effect, its place among the model's
    effects: Array
    covariances: Array  # (level, effect, effect), given the other coefficients
    # What a level's effects give up for one unit of each column, and last of the intercept.
    loadings: Array

    def at_rows(self, inputs: list[Inputs]) -> tuple[Array, Array, Array]:
        """For some rows: what the levels add, its variance, and (row, column) their loadings."""
        codes = inputs[0].codes
        by = np.column_stack([each.multipliers * (codes >= 0) for each in inputs])
        variances = np.einsum("rk,rkl,rl->r", by, self.covariances[codes], by)
        loadings = np.einsum("crk,rk->rc", self.loadings[:, codes], by)
        return np.vecdot(self.effects[codes], by), variances, loadings

    def variances(self, covariance: Array) -> Array:
        """Of each effect, where `covariance` is that of the columns and the intercept."""
        flat = self.loadings.reshape(len(covariance), -1)
        shared = [
            (covariance @ flat[:, part] * flat[:, part]).sum(axis=0)
            for part in blocks(flat.shape[1], len(flat))
        ]
        own = self.covariances.diagonal(axis1=1, axis2=2)
        return np.asarray(own + np.concatenate(shared).reshape(own.shape))
