"""A regression's columns row by row, for errors that come from the rows' own scores.

The plain weighted products of these values are the regression's moments. So they are centred, and
the random effects' dependence is taken out of them. With K = R'Z'W Z R as in `LevelFactor`, that
takes Z R f(K) R'Z'W x from each column x, where f(k) = (1 - 1 / sqrt(1 + k)) / k.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.arrays import Array, check_allocation
from ..engine.level_factor import LevelFactor
from ..engine.moments import Moments
from ..engine.products import ONES, RowProducts

# f(k) is 2 / pi times the integral over v > 0 of 1 / (cosh v (k + cosh^2 v)). With steps of this
# size, the trapezoid rule has that to about 1e-8.
STEP, NEGLIGIBLE = 0.5, 1e-8


class RowValues:
    """Each row is a few parts, as `Expansion.parts` has them, one part after another."""

    def __init__(self, moments: Moments, products: RowProducts) -> None:
        self.moments, self.products = moments, products
        weights, residuals = products.local.parts(products.residual)
        self.weights, self._working = weights.ravel(), (residuals / weights).ravel()

    @cached_property
    def _quadrature(self) -> list[tuple[float, LevelFactor]]:
        levels, gram = self.moments.levels, self.products.level_gram
        largest = (
            np.nanmax(levels.covariance.diagonal()) * gram.matrix.diagonal().max() * len(levels.mus)
        )
        sizes = np.cosh(
            np.arange(0, np.arccosh(max(largest / NEGLIGIBLE, 1) ** (1 / 3)) + 2 * STEP, STEP)
        )
        weights = 2 / np.pi * STEP / sizes * np.where(sizes == 1, 0.5, 1)
        return [
            (w, LevelFactor.of(gram, replace(levels, mus=levels.mus * c)))
            for w, c in zip(weights, sizes, strict=True)
        ]

    def _in_parts(self, etas: Array, by_level: Array) -> Array:
        """`etas` are (value, depth, row), and `by_level` their products with the levels."""
        if self.moments.levels and len(etas):
            taken = sum(weight * factor.solve(by_level) for weight, factor in self._quadrature)
            etas = etas - self.products.factors.times(
                np.reshape(taken, (-1, self.moments.depth, len(etas))).T
            )
        return self.products.local.in_parts(etas).reshape(len(etas), len(self.weights))

    @cached_property
    def ones(self) -> Array:
        """The intercepts' columns."""
        etas = np.eye(self.moments.depth)[:, :, None] * np.ones(self.products.table.shape[1])
        return self._in_parts(etas, self.products.by_level(ONES))

    def centred(self, entries: Array) -> Array:
        """(entry, part and row)."""
        moments, products, depth = self.moments, self.products, self.moments.depth
        check_allocation(
            (2 * len(entries) * depth, len(self.weights)), "The rows' scores", "Use fewer terms."
        )
        etas, own = np.zeros((len(entries), *products.linear.shape)), entries[entries > 0] - 1
        etas[entries > 0, own % depth] = products.table.take(1 + own // depth).dense()
        etas[entries == 0] = products.linear
        intercepts = moments.regression(moments.shares(entries))[1]
        etas -= intercepts.T[:, :, None]
        by_level = moments.gathered(entries, products.by_level, lambda: products.level_response)
        values = self._in_parts(etas, by_level - products.by_level(ONES) @ intercepts)
        values[entries == 0] += self._working
        values[~moments.varies(entries)] = 0.0
        return values
