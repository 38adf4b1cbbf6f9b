"""The penalised model that smoothing selection, the lasso path and inference all use.

It minimises the mean deviance D(X beta + Z b) plus the quadratic penalty beta'S beta + u'u. Near a
point, the deviance is a weighted sum of squares of working residuals, and so the model is a
`PenalizedLeastSquares` there, whose solution is the next step of penalised IRLS (Wood, 2017, 6.1;
Bates et al., 2015). For the Gaussian family that first step is the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..compiled.newton import MAX_CONTRACTION
from ..compiled.threads import map_threads
from .cholesky import RowSpanCholesky
from .columns import Block, Columns
from .least_squares import PenalizedLeastSquares
from .leave_out import RowsLeftOut, Units
from .memory_rows import MemoryQuadratic, MemoryRows
from .moments import Moments
from .newton import Finish, Newton, no_worse_than
from .noise import Noise
from .prior import Prior, RandomEffects
from .products import RowProducts, Summed, on_columns, taken
from .proximal_step import FactoredHessian
from .rows import Point, Quadratic, Query, Rows, evaluated
from .sparse_penalty import SparsePenalty


@dataclass(frozen=True, eq=False)
class PenalizedModel(PenalizedLeastSquares):
    approx: Quadratic | None  # of the loss; None for least squares that has only cross-products
    # Combinations of the columns of X, if the moments are those of these and not of X itself.
    blocks: Sequence[Block] | None = None

    @classmethod
    def on_blocks(
        cls, approx: Quadratic, blocks: Sequence[Block], ridge: Array, ranef: RandomEffects
    ) -> Self:
        """`ridge` is for the first columns after the intercept. Any others have no coefficient."""
        moments = Moments(approx.products_of(blocks), ranef, approx.rows.intercept)
        ridge = ridge.repeat(moments.n_eta)
        return cls(moments, 1 + np.arange(len(ridge)), ridge, approx, blocks)

    @property
    def quadratic(self) -> Quadratic:
        """`approx`, where there must be one."""
        assert self.approx
        return self.approx

    @cached_property
    def design(self) -> list[Block]:
        """Its `columns`, in terms of X."""
        return [Block(self.columns)] if self.blocks is None else taken(self.blocks, self.columns)

    def on_X(self, point: Point) -> Point:
        """From coefficients of its `columns` to those of all the columns of X."""
        width = len(self.approx.point.coef) if self.approx else self.moments.column_count
        return Point(on_columns(self.design, point.coef, width), point.effects)

    @cached_property
    def point(self) -> Point:
        """The solution, on X. Unless the loss is least squares, it is one IRLS step."""
        return self.on_X(self.unscaled(self.solution))

    def at(self, approx: Quadratic) -> Self:
        """The same model with another approximation of the loss."""
        ranef = self.moments.ranef
        if self.blocks is None:
            return replace(self, approx=approx, moments=approx.moments(ranef))
        moments = Moments(approx.products_of(self.blocks), ranef, self.moments.intercept)
        return replace(self, approx=approx, moments=moments)

    # Fitting

    @cached_property
    def decrement(self) -> float:
        """The Newton decrement 2 d'X'WXd of the step d to `point`."""
        approx = self.quadratic
        if approx.rows.loss.quadratic:
            return 0.0
        if not approx.is_at_point:
            return np.inf
        return 2 * max(approx.products.quadratic_form(*self.point.minus(approx.point)), 0.0)

    def restricted(self) -> tuple[Rows, Prior]:
        """The rows with just its `columns`, and the penalty on those."""
        rows, n_eta = self.quadratic.rows.restricted(self.design), self.moments.n_eta
        ridge = self.ridge.reshape(-1, n_eta).mean(axis=1)
        prior = Prior(np.arange(1, len(self.columns)), ridge, self.moments.ranef)
        return rows.packed() if isinstance(rows, MemoryRows) else rows, prior

    def pirls(self, tolerance: float) -> Self:
        """The model approximated where the Newton decrement is within `tolerance`."""
        if self.decrement <= tolerance:
            return self
        rows, point = self.quadratic.rows, self.point
        # A step leaves little of its decrement, unless the Hessian is only a pooled one.
        if MAX_CONTRACTION * self.decrement > tolerance or rows.loss.pools_curvature:
            narrow, prior = self.restricted()
            (start,) = narrow.run(
                [no_worse_than(narrow.null(), Query(self.unscaled(self.solution)))]
            )
            newton, none = Newton(prior), SparsePenalty.none()
            # L-BFGS from its factor saves finding another span, or another pass over the factors.
            is_factored = isinstance(narrow, MemoryRows) and not narrow.X.arrays
            if is_factored or isinstance(self.chol, RowSpanCholesky):
                newton.factor = FactoredHessian(
                    self.moments, prior, none.columns, by_rows=False, ridge_block=self
                )
            task = newton.minimise(start, none, tolerance, Finish.UNCHECKED)
            point = self.on_X(narrow.run([task])[0].point)
        return self.at(rows.evaluate(Query(point, exact=True)))

    # Criteria

    @property
    def excess_deviance(self) -> float:
        """The deviance less the sum of squares that stands for it."""
        approx = self.quadratic
        return 0.0 if approx.rows.loss.quadratic else approx.deviance - approx.pearson

    @property
    def pearson_ratio(self) -> float:
        """As `Noise.deviance` takes it."""
        return self.prss / max(self.prss + self.excess_deviance, 1e-3 * self.prss)

    @property
    def penalized_edf(self) -> float:
        """Of the penalised entries and the random effects."""
        return float(self.edf[self.ridge > 0].sum() + self.ranef_edf.trace())

    def reml(self, noise: Noise, ratio: float) -> float:
        """Minus twice the log of the restricted likelihood, by Laplace's approximation."""
        return float(noise.deviance(self.prss + self.excess_deviance, ratio)) + self.log_determinant

    @cached_property
    def _values(self) -> Columns:
        rows = self.quadratic.rows
        assert isinstance(rows, MemoryRows)
        return rows.X.restricted(self.design)

    def linear(self, coefs: Array) -> Array:
        """(vector, n_eta, row): the linear predictors of `Vectors.coef`, for rows in memory."""
        return self._values.times(coefs.reshape(len(self.columns), self.moments.n_eta, -1).T)

    def rows_left_out(self, units: Units) -> RowsLeftOut:
        assert isinstance(self.approx, MemoryQuadratic)
        if not isinstance(self.chol, RowSpanCholesky):
            return RowsLeftOut(self.approx, units, self.linear(self.hat_root.coef))
        # The span's columns give the same leverages, and are far fewer.
        narrow, _ = self.in_row_span(self.entries[:0])
        assert isinstance(narrow.moments.products, RowProducts)
        held = narrow.moments.products.X.times(narrow.unscaled(narrow.hat_root).coef.T)
        return RowsLeftOut(self.approx, units, held)

    def leave_out(self, units: Units, noise: Noise) -> Array:
        """Each fold's part of the mean deviance of the rows left out, or the whole of it."""
        approx = self.quadratic
        if units.method == "gcv":
            return np.atleast_1d(noise.gcv(self.rss, self.penalized_edf) + self.excess_deviance)
        if units.method == "rows":
            fitted = self.linear(self.solution.coef[:, None])
            return self.rows_left_out(units).deviance(fitted, fitted[:0], np.zeros((1, 0)))
        points = map_threads(lambda fold: fold[0].point, self.folds())
        tested = approx.rows.run([evaluated(Query(point, k)) for k, point in enumerate(points)])
        parts = [each.held_out * approx.rows.test_weight(k) for k, each in enumerate(tested)]
        return np.divide(parts, approx.rows.tested)

    def folds(self, beside: Sequence[Block] = ()) -> list[tuple[Self, Summed]]:
        """For each fold: the model of its training rows, and the test rows' cross-products.

        Both have its own columns, and then any `beside` those.
        """
        approx, blocks, old = self.quadratic, [*self.design, *beside], self.moments
        sums = approx.fold_sums(blocks, range(approx.rows.fold_count))
        own = replace(self, entries=1 + np.arange(len(self.entries)), blocks=blocks)
        models = (
            replace(own, moments=Moments(each, old.ranef, old.intercept)) for each in sums.train[1:]
        )
        return list(zip(models, sums.test, strict=True))
