"""The gradient of the Hessian's log determinant in the linear predictor.

With working weights w, d log det H / d eta_i = h_i w_i' / w_i, where h_i is row i's leverage: w_i
times the variance of its linear predictor under H^-1. Firth's (1993) correction subtracts the
coefficients' log determinant from the deviance. Laplace's approximation adds the random effects'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from .columns import Block, Columns
from .derivatives import Derivatives
from .memory_rows import MemoryRows
from .products import combinations
from .ranef_cholesky import RanefCholesky
from .rows import Point, Quadratic, Query


@dataclass(frozen=True, eq=False)
class Leverage:
    """A `Correction`: `scale` times half that gradient.

    H^-1 is the sum of the outer products of `directions`, plus the random effects' conditional
    covariance, which `ranef` factorises. Either part may be left out.
    """

    scale: float
    blocks: Sequence[Block] = ()  # of the design matrix, the intercept first
    directions: Point | None = None  # on those blocks, with a last axis for the directions
    ranef: RanefCholesky | None = None
    most_variance: float = np.inf  # a cap on the variance of a row's random effects

    def __call__(self, X: Columns, Z: Columns, derivatives: Derivatives) -> Array:
        gradient, n_eta = np.zeros(derivatives.residual.shape), derivatives.n_eta
        if self.directions:
            X, (coefs, effects) = X.restricted(self.blocks), self.directions
            for part in blocks(coefs.shape[-1], gradient.size // 4, multiple=8):
                etas = X.times(coefs.T[part]) + Z.times(effects.T[part])
                gradient += derivatives.curvature_gradient_along(etas)
        if self.ranef:
            copies = [Z.sparse()]  # of Z, for each linear predictor's effects
            if n_eta > 1:
                copies = [sparse.kron(copies[0], unit[:, None], "csr") for unit in np.eye(n_eta)]
            covariances = np.empty((n_eta, *gradient.shape))
            for a, b in zip(*np.triu_indices(n_eta), strict=True):
                covariances[a, b] = covariances[b, a] = self.ranef.covariances(copies[a], copies[b])
            gradient += derivatives.curvature_gradient(np.minimum(covariances, self.most_variance))
        return self.scale * gradient

    def score(self, approx: Quadratic) -> Point:
        """X' (or the `blocks`') and Z' times the correction. It takes one pass over the rows."""
        sums = approx.rows.total(partial(self._sums, approx.query))
        return Point(*np.split(sums, [len(sums) - len(approx.point.effects)]))

    def _sums(self, query: Query, rows: MemoryRows) -> Array:
        gradient = self(rows.X, rows.Z, rows.evaluate(query).derivatives)
        by_column = rows.X.sums(gradient).T
        by_column = combinations(self.blocks, by_column) if self.blocks else by_column
        return np.vstack([by_column, rows.Z.sums(gradient).T])
