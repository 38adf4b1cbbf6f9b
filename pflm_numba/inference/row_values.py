"""A regression's design matrix row by row, from which a sandwich takes the rows' scores.

The weighted cross-products of these values are the regression's moments. So they are centred, and
decorrelated as in generalised least squares. With K = R'Z'W Z R as in `RanefCholesky`, that
subtracts Z R f(K) R'Z'W x from each column x, where f(k) = (1 - 1 / sqrt(1 + k)) / k.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.arrays import Array, check_allocation
from ..engine.moments import Moments
from ..engine.products import ONES, RowProducts
from ..engine.ranef_cholesky import RanefCholesky

# f(k) is 2 / pi times the integral over v > 0 of 1 / (cosh v (k + cosh^2 v)). With steps of this
# size, the trapezoid rule has that to about 1e-8.
STEP, NEGLIGIBLE = 0.5, 1e-8


class RowValues:
    """A row's Hessian is a sum of rank-one `Derivatives.parts`, each of which is a row here."""

    def __init__(self, moments: Moments, products: RowProducts) -> None:
        self.moments, self.products = moments, products
        weights, residuals = products.derivatives.parts(products.residual)
        self.weights, self._working = weights.ravel(), (residuals / weights).ravel()

    @cached_property
    def _quadrature(self) -> list[tuple[float, RanefCholesky]]:
        """For each node of that integral: its weight, and the factor of K + cosh^2 v."""
        ranef, gram = self.moments.ranef, self.products.ranef_gram
        largest = np.nanmax(ranef.covariance.diagonal()) * gram.matrix.diagonal().max()
        end = np.arccosh(max(largest * len(ranef.mus) / NEGLIGIBLE, 1) ** (1 / 3))
        coshes = np.cosh(np.arange(0, end + 2 * STEP, STEP))
        weights = 2 / np.pi * STEP / coshes * np.where(coshes == 1, 0.5, 1)
        priors = (replace(ranef, mus=ranef.mus * cosh) for cosh in coshes)
        factors = (RanefCholesky.of(gram, prior).unscaled(prior) for prior in priors)
        return list(zip(weights, factors, strict=True))

    def _in_parts(self, etas: Array, by_ranef: Array) -> Array:
        """`etas` are (column, linear predictor, row), and `by_ranef` is Z'W times them."""
        if self.moments.ranef and len(etas):
            flat = sum(weight * factor.solve(by_ranef) for weight, factor in self._quadrature)
            effects = np.reshape(flat, (-1, self.moments.n_eta, len(etas))).T
            etas = etas - self.products.Z.times(effects)
        return self.products.derivatives.in_parts(etas).reshape(len(etas), len(self.weights))

    @cached_property
    def ones(self) -> Array:
        """The intercepts' columns."""
        etas = np.eye(self.moments.n_eta)[:, :, None] * np.ones(self.products.X.shape[1])
        return self._in_parts(etas, self.products.by_ranef(ONES))

    def centred(self, entries: Array) -> Array:
        """The values of some entries or of the working response, as (entry, part and row)."""
        moments, products, n_eta = self.moments, self.products, self.moments.n_eta
        check_allocation(
            (2 * len(entries) * n_eta, len(self.weights)), "The rows' scores", "Use fewer terms."
        )
        etas, flat = np.zeros((len(entries), *products.linear.shape)), entries[entries > 0] - 1
        etas[entries > 0, flat % n_eta] = products.X.take(1 + flat // n_eta).dense()
        etas[entries == 0] = products.linear
        intercepts = moments.regression(moments.projections(entries))[1]
        etas -= intercepts.T[:, :, None]
        by_ranef = moments.gathered(entries, products.by_ranef, lambda: products.ranef_response)
        values = self._in_parts(etas, by_ranef - products.by_ranef(ONES) @ intercepts)
        values[entries == 0] += self._working
        values[~moments.varies(entries)] = 0.0
        return values
