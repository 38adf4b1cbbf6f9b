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
from .columns import Block, Columns
from .expansion import Expansion
from .level_factor import LevelFactor
from .moments import Moments, entries_of
from .prior import Levels, Prior
from .rows import Point, Query
from .table_rows import TableLocal, TableRows
from .whitening import Whitening


def directions(moments: Moments, columns: Array, white: Whitening) -> Point:
    """Coefficients whose outer products add up to the inverse Hessian, less the levels' part.

    They are for the intercepts and some columns, with the random effects following those.
    """
    depth, count = moments.depth, len(moments.intercept_white)
    root = white.times(np.eye(len(columns) * depth)) if len(white.lone) else white.root
    shares = -moments.shares(entries_of(columns, depth)) @ root.T
    shares = np.hstack([shares, np.eye(moments.rank, count, count - moments.rank)])
    effects, intercepts = moments.regression(shares)
    coefs = np.vstack([intercepts, np.pad(root.T, ((0, 0), (0, count)))])
    return Point(
        *(each.reshape(len(each) // depth, depth, shares.shape[1]) for each in (coefs, effects))
    )


@dataclass(frozen=True, eq=False)
class Leverage:
    """A `Correction`: `scale` times half that gradient.

    The inverse of the Hessian is the sum of some directions' outer products, and of what `levels`
    whitens. Either part may be left out.
    """

    scale: float
    blocks: Sequence[Block] = ()  # of the table, the first of which has the ones
    directions: Point | None = None  # on those, with a last axis for the directions
    levels: LevelFactor | None = None
    most_variance: float = np.inf  # of a row's random effects, that counts

    def __call__(self, table: Columns, factors: Columns, local: Expansion) -> Array:
        gradient, depth = np.zeros(local.residual.shape), local.depth
        if self.directions:
            table, (coefs, effects) = table.restricted(self.blocks), self.directions
            for part in blocks(coefs.shape[-1], gradient.size // 4, multiple=8):
                etas = table.times(coefs.T[part]) + factors.times(effects.T[part])
                gradient += local.curvature_gradient_along(etas)
        if self.levels:
            codes = factors.sparse()
            copies = [sparse.kron(codes, unit[:, None], "csc") for unit in np.eye(depth)]
            covariances = np.empty((depth, *gradient.shape))
            for a, b in zip(*np.triu_indices(depth), strict=True):
                covariances[a, b] = covariances[b, a] = self.levels.covariances(
                    copies[a], copies[b]
                )
            gradient += local.curvature_gradient(np.minimum(covariances, self.most_variance))
        return self.scale * gradient


@dataclass(frozen=True, eq=False, kw_only=True)
class FirthRows(TableRows):
    """Rows whose deviance has Jeffreys's prior for the coefficients of `prior`."""

    prior: Prior
    size: float  # the number of observations that the weights stand for

    @classmethod
    def of(cls, rows: TableRows, prior: Prior, size: float) -> "FirthRows":
        given = rows.table, rows.factors, rows.y, rows.weights, rows.offset
        return cls(rows.loss, rows.intercept, *given, prior=prior, size=size)

    def evaluate(self, query: Query) -> "FirthLocal":
        return FirthLocal(
            self, query._replace(exact=True), self.linear(query.point.coef.T, query.point.effects.T)
        )


class FirthLocal(TableLocal):
    rows: FirthRows

    def __init__(self, rows: FirthRows, query: Query, linear: Array) -> None:
        super().__init__(rows, query, linear)
        self.plain, self.prior = TableLocal(rows, query, linear), rows.prior
        self.plain.expansion = self.expansion
        moments, depth = self.moments(rows.prior.levels), rows.loss.depth
        self.white = moments.whitening(
            entries_of(self.prior.columns, depth), self.prior.ridge.repeat(depth)
        )

    def moments(self, levels: Levels) -> Moments:
        return self.plain.moments(levels)

    @cached_property
    def deviance(self) -> float:  # type: ignore[override]
        moments = self.moments(self.prior.levels)
        # A determinant that has lost a direction to rounding would pass for a large one.
        rank = int(self.white.kept.sum()) + len(moments.intercept_white)
        if rank < self.rows._once("rank", lambda: rank):
            return np.inf
        logs = moments.log_determinant - moments.factor.log_determinant + self.white.log_determinant
        return self.expansion.deviance - logs / self.rows.size

    @cached_property
    def correction(self) -> Array:
        rows, moments = self.rows, self.moments(self.prior.levels)
        chosen = [Block(np.append(0, self.prior.columns))]
        leverage = Leverage(
            1 / rows.size, chosen, directions(moments, self.prior.columns, self.white)
        )
        return leverage(rows.table, rows.factors, self.expansion)

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.expansion.residual + self.correction)
