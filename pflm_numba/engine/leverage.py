"""How the log determinant of the Hessian moves with the linear predictor.

Firth's correction takes that of the coefficients from the deviance. Laplace's approximation adds
that of the random effects. Either then adds to each row's residual, in proportion to its leverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from .columns import Block, Columns
from .derivatives import Derivatives
from .ranef_cholesky import RanefCholesky
from .rows import Point


@dataclass(frozen=True, eq=False)
class Leverage:
    """A `Correction`: `scale` times half that gradient.

    The inverse of the Hessian is the sum of some directions' outer products, and of what `ranef`
    whitens. Either part may be left out.
    """

    scale: float
    blocks: Sequence[Block] = ()  # of the table, the first of which has the ones
    directions: Point | None = None  # on those, with a last axis for the directions
    ranef: RanefCholesky | None = None
    most_variance: float = np.inf  # of a row's random effects, that counts

    def __call__(self, X: Columns, Z: Columns, derivatives: Derivatives) -> Array:
        gradient, n_eta = np.zeros(derivatives.residual.shape), derivatives.n_eta
        if self.directions:
            X, (coefs, effects) = X.restricted(self.blocks), self.directions
            for part in blocks(coefs.shape[-1], gradient.size // 4, multiple=8):
                etas = X.times(coefs.T[part]) + Z.times(effects.T[part])
                gradient += derivatives.curvature_gradient_along(etas)
        if self.ranef:
            codes = Z.sparse()
            copies = [sparse.kron(codes, unit[:, None], "csc") for unit in np.eye(n_eta)]
            covariances = np.empty((n_eta, *gradient.shape))
            for a, b in zip(*np.triu_indices(n_eta), strict=True):
                covariances[a, b] = covariances[b, a] = self.ranef.covariances(copies[a], copies[b])
            gradient += derivatives.curvature_gradient(np.minimum(covariances, self.most_variance))
        return self.scale * gradient
