"""Firth's (1993) penalised likelihood, whose penalty is Jeffreys's prior.

It minimises the total deviance less log det H, with H = X'WX + S. The gradient of that term adds to
each row's residual in proportion to its leverage, and Newton's steps keep H as their Hessian. The
estimate is finite under separation (Heinze and Schemper, 2002).
"""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from .cholesky import log_determinant
from .columns import Block
from .least_squares import PenalizedLeastSquares
from .leverage import Leverage
from .memory_rows import MemoryQuadratic, MemoryRows
from .moments import Moments, entries_of
from .prior import Prior, RandomEffects
from .rows import Query


@dataclass(frozen=True, eq=False, kw_only=True)
class FirthRows(MemoryRows):
    """Rows whose deviance has Jeffreys's prior for the coefficients of `prior`."""

    prior: Prior
    size: float  # the number of observations that the weights stand for

    @classmethod
    def of(cls, rows: MemoryRows, prior: Prior, size: float) -> "FirthRows":
        fields = rows.X, rows.Z, rows.y, rows.weights, rows.offset
        return cls(rows.loss, rows.intercept, *fields, prior=prior, size=size)

    def evaluate(self, query: Query) -> "FirthQuadratic":
        linear = self.linear(query.point.coef.T, query.point.effects.T)
        return FirthQuadratic(self, query._replace(exact=True), linear)


class FirthQuadratic(MemoryQuadratic):
    """Its deviance and residuals include the penalty. Its Hessian is the `plain` loss's."""

    rows: FirthRows

    def __init__(self, rows: FirthRows, query: Query, linear: Array) -> None:
        super().__init__(rows, query, linear)
        self.plain, self.prior = MemoryQuadratic(rows, query, linear), rows.prior
        self.plain.derivatives = self.derivatives
        moments, n_eta = self.moments(rows.prior.ranef), rows.loss.n_eta
        entries = entries_of(self.prior.columns, n_eta)
        self.least_squares = PenalizedLeastSquares(moments, entries, self.prior.ridge.repeat(n_eta))

    def moments(self, ranef: RandomEffects) -> Moments:
        return self.plain.moments(ranef)

    @cached_property
    def deviance(self) -> float:  # type: ignore[override]
        moments, chol = self.least_squares.moments, self.least_squares.chol
        # A determinant that has lost a direction to rounding would pass for a large one.
        rank = int(chol.kept.sum()) + len(moments.intercept_root)
        if rank < self.rows._once("rank", lambda: rank):
            return np.inf
        log_det = log_determinant(moments.intercept_root) + chol.log_determinant
        return self.derivatives.deviance - log_det / self.rows.size

    @cached_property
    def correction(self) -> Array:
        """What the penalty adds to each row's residual."""
        rows, model = self.rows, self.least_squares
        leverage = Leverage(1 / rows.size, [Block(model.columns)], model.unscaled(model.hat_root))
        return leverage(rows.X, rows.Z, self.derivatives)

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.derivatives.residual + self.correction)
