"""How the log determinant of the Hessian moves with the linear predictor.

Firth's correction takes that of the coefficients from the deviance. Laplace's approximation adds
that of the random effects. Either then adds to each row's residual, in proportion to its leverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..common.caching import cached_property
from .cholesky import Cholesky
from .columns import Block, Columns
from .derivatives import Derivatives
from .memory_rows import MemoryQuadratic, MemoryRows
from .moments import Moments, entries_of
from .prior import Prior, RandomEffects
from .ranef_cholesky import RanefCholesky
from .rows import Point, Query


def directions(moments: Moments, columns: Array, white: Cholesky) -> Point:
    """Coefficients whose outer products add up to the inverse Hessian, less the levels' part.

    They are for the intercepts and some columns, with the random effects following those.
    """
    n_eta, count = moments.n_eta, len(moments.intercept_white)
    root = white.forward(np.eye(len(columns) * n_eta)) if len(white.lone) else white.root
    shares = -moments.projections(entries_of(columns, n_eta)) @ root.T
    shares = np.hstack([shares, np.eye(moments.rank, count, count - moments.rank)])
    effects, intercepts = moments.regression(shares)
    coefs = np.vstack([intercepts, np.pad(root.T, ((0, 0), (0, count)))])
    return Point(
        *(each.reshape(len(each) // n_eta, n_eta, shares.shape[1]) for each in (coefs, effects))
    )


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


@dataclass(frozen=True, eq=False, kw_only=True)
class FirthRows(MemoryRows):
    """Rows whose deviance has Jeffreys's prior for the coefficients of `prior`."""

    prior: Prior
    size: float  # the number of observations that the weights stand for

    @classmethod
    def of(cls, rows: MemoryRows, prior: Prior, size: float) -> "FirthRows":
        given = rows.X, rows.Z, rows.y, rows.weights, rows.offset
        return cls(rows.loss, rows.intercept, *given, prior=prior, size=size)

    def evaluate(self, query: Query) -> "FirthQuadratic":
        return FirthQuadratic(
            self, query._replace(exact=True), self.linear(query.point.coef.T, query.point.effects.T)
        )


class FirthQuadratic(MemoryQuadratic):
    rows: FirthRows

    def __init__(self, rows: FirthRows, query: Query, linear: Array) -> None:
        super().__init__(rows, query, linear)
        self.plain, self.prior = MemoryQuadratic(rows, query, linear), rows.prior
        self.plain.derivatives = self.derivatives
        moments, n_eta = self.moments(rows.prior.ranef), rows.loss.n_eta
        self.white = moments.cholesky(
            entries_of(self.prior.columns, n_eta), self.prior.ridge.repeat(n_eta)
        )

    def moments(self, ranef: RandomEffects) -> Moments:
        return self.plain.moments(ranef)

    @cached_property
    def deviance(self) -> float:  # type: ignore[override]
        moments = self.moments(self.prior.ranef)
        # A determinant that has lost a direction to rounding would pass for a large one.
        rank = int(self.white.kept.sum()) + len(moments.intercept_white)
        if rank < self.rows._once("rank", lambda: rank):
            return np.inf
        logs = moments.log_determinant - moments.factor.log_determinant + self.white.log_determinant
        return self.derivatives.deviance - logs / self.rows.size

    @cached_property
    def correction(self) -> Array:
        rows, moments = self.rows, self.moments(self.prior.ranef)
        chosen = [Block(np.append(0, self.prior.columns))]
        leverage = Leverage(
            1 / rows.size, chosen, directions(moments, self.prior.columns, self.white)
        )
        return leverage(rows.X, rows.Z, self.derivatives)

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.derivatives.residual + self.correction)
