"""The marginal likelihood by Laplace's approximation, from the factor of one linearisation.

In spherical coordinates, minus twice its log is

    n * loss / dispersion + log det(Hessian + I),

where `loss` is the least penalised deviance. For least squares that is exact at every setting.
Otherwise it holds at the setting whose fit the loss was linearised at. The Hessian moves with the
fit, and a drift allows for that to first order.
"""

import math
from functools import partial

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.cholesky import Cholesky
from ..engine.leverage import Leverage
from ..engine.memory_rows import MemoryRows
from ..engine.products import Summed, on_columns
from ..engine.ranef_cholesky import RanefCholesky
from ..engine.rows import Point, Query
from .spherical import Linearised, Setting, Spherical


class Laplace:
    """The random effects are eliminated first, and `white` factors the entries beside them."""

    def __init__(self, spherical: Spherical, sums: Summed) -> None:
        self.spherical, self.ywy, self.n_eta = spherical, sums.ywy, spherical.n_eta
        self.linearised, self.setting = linearised, _ = spherical.linearised, spherical.setting
        self.approx, self.ranef, self.noise = linearised.approx, linearised.ranef, linearised.noise
        nothing = np.zeros((0, 0))
        self.factor = RanefCholesky(nothing, nothing, nothing, nothing, 0.0)
        if self.ranef:
            self.factor = RanefCholesky.of(sums.ranef_gram, self.ranef.with_root(self.setting.root))
        # Of the response, and then of the entries.
        self.level_shares, moments = self.whiten_levels(sums.with_ranef), sums.matrix
        if self.ranef:
            moments = moments - self.level_shares.T @ self.level_shares
        ridge = np.ones(len(moments) - 1)
        ridge[: spherical.fixed * self.n_eta] = linearised.fixed_ridge.repeat(self.n_eta)
        fixed = slice(1, 1 + spherical.fixed * self.n_eta)
        self._fixed = moments[fixed, fixed], ridge[: fixed.stop - 1]
        self.white = Cholesky(moments[1:, 1:], ridge)
        self.shares = self.white.forward(moments[1:, 0])
        # The penalised mean square of the working residuals, kept clear of rounding.
        self.squares = float(
            max(moments[0, 0] - self.shares @ self.shares, 1e-14 * self.ywy, 1e-300)
        )

    @classmethod
    def of(cls, linearised: Linearised, setting: Setting) -> "Laplace":
        spherical = Spherical(linearised, setting)
        return cls(spherical, spherical.sums())

    def whiten_levels(self, by_ranef: Array) -> Array:
        """From products with the random effects' columns, to shares in those."""
        if not self.ranef:
            return by_ranef
        return self.factor.forward(self.ranef.times(self.setting.root.T, by_ranef))

    def _effects(self, shares: Array | float, coefs: Array) -> Array:
        """Those that go with some coefficients, from the right side's shares in the levels."""
        if not self.ranef:
            return coefs[:0]
        return self.factor.backward(shares - self.level_shares[:, 1:] @ coefs)

    @cached_property
    def solution(self) -> tuple[Array, Array]:
        coef = self.white.backward(self.shares)
        return coef, self._effects(self.level_shares[:, 0], coef)

    def solve(self, by_entry: Array, by_ranef: Array) -> tuple[Array, Array]:
        """The inverse of the Hessian plus the prior, times something spherical."""
        first = self.factor.forward(by_ranef)
        coefs = self.white.solve(by_entry - self.level_shares[:, 1:].T @ first)
        return coefs, self._effects(first, coefs)

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """Their outer products add up to that inverse, but for the part that `factor` has."""
        return self.white.root.T, self._effects(0.0, self.white.root.T)

    @cached_property
    def point(self) -> Point:
        """The fit, on the table. Unless the loss is least squares, that is a Newton step."""
        coef, effects = self.spherical.on_blocks(*self.solution)
        return Point(on_columns(self.linearised.blocks, coef, len(self.approx.point.coef)), effects)

    @property
    def loss(self) -> float:
        approx = self.approx
        return self.squares + (
            0.0 if approx.rows.loss.quadratic else approx.deviance - approx.pearson
        )

    @cached_property
    def dispersion(self) -> float:
        return float(self.noise.dispersion(self.squares))

    @property
    def log_determinant(self) -> float:
        found = self.factor.log_determinant + self.white.log_determinant
        drift = self.linearised.drift
        return found + 2 * drift.dot(self.point.less(self.approx.point)) if drift else found

    @property
    def fixed_log_determinant(self) -> float:
        """The part of that which the intercepts and the fixed effects have by themselves."""
        return Cholesky(*self._fixed).log_determinant

    def rise_from(self, other: "Laplace") -> float:
        """By how much minus twice the log likelihood is higher here."""
        a, b = self.dispersion, other.dispersion
        # With their logarithmic mean, this is exact where least squares estimates the dispersion.
        dispersion = (a - b) / math.log(a / b) if abs(a - b) > 1e-6 * a else (a + b) / 2
        fit = self.noise.nobs * (self.loss - other.loss) / dispersion
        return fit + self.log_determinant - other.log_determinant

    @cached_property
    def term_edf(self) -> Array:
        fixed, span, n_eta = self.spherical.fixed, self.spherical.span, self.n_eta
        if span is None:
            edf = n_eta - self.white.variances[fixed * n_eta :].reshape(-1, n_eta).sum(axis=1)
        else:
            root = self.white.root.T.reshape(fixed + span.shape[1], -1)[fixed:]
            edf = np.vecdot(span @ (n_eta * np.eye(len(root)) - root @ root.T), span)
        return np.bincount(self.linearised.owners, edf, len(self.setting.mus))

    @cached_property
    def ranef_edf(self) -> Array:
        """(effect, effect): the identity less a level's spherical covariance, over all levels."""
        ranef = self.ranef
        edf = np.diag(np.multiply(ranef.counts, float(self.n_eta)))
        for a, b in ((a, b) for members in ranef.joint for a in members for b in members if a <= b):
            first = ranef.span(a, self.n_eta)
            second = ranef.span(b, self.n_eta)
            shared = self.directions[1]
            edf[a, b] -= self.factor.trace(first, second) + np.vdot(shared[first], shared[second])
            edf[b, a] = edf[a, b]
        return edf

    def drift(self) -> Point:
        """Half the gradient of the log determinant, on the table. It takes a pass over the rows."""
        factor, ranef = None, self.ranef
        if ranef:
            factor = self.factor.unscaled(ranef.with_root(self.setting.root))
        leverage = Leverage(
            1.0, self.linearised.blocks, self.spherical.on_blocks(*self.directions), factor
        )
        sums = self.approx.rows.total(partial(_leverage_sums, self.approx.query, leverage))
        return Point(*np.split(sums, [len(self.approx.point.coef)]))


def _leverage_sums(query: Query, leverage: Leverage, rows: MemoryRows) -> Array:
    gradient = leverage(rows.X, rows.Z, rows.evaluate(query).derivatives)
    return np.vstack([rows.X.sums(gradient).T, rows.Z.sums(gradient).T])
