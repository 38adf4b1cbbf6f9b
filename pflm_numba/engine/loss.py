"""The loss by which a family is fitted: its deviance and the derivatives of that.

`y` is (row,) or (row, column), and is only ever subset by rows. `eta`, the linear predictor, is
(*axes, row). Any further leading axes carry over to the result. Rows of weight zero do not count.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ..common.arrays import Array, dense
from ..common.caching import cached_property
from ..compiled.row_loss import MIN_CURVATURE, CompiledLoss, loop_over_rows
from .derivatives import Derivatives

FURTHEST = 1e8  # cap on a working residual, in `unit`s, lest its square swamp the others

# Maps a linear predictor, as (n_eta, row), to the loss's derivatives there.
Differentiator: TypeAlias = Callable[[Array], Derivatives]


def entropy(x: Array) -> Array:
    """x log x, for convex conjugates. It is infinite where x is negative beyond rounding."""
    return np.where(x < -1e-12, np.inf, x * np.log(np.where(x > 0, x, 1.0)))


class Loss(ABC):
    quadratic: ClassVar[bool] = False  # it is least squares
    has_level: ClassVar[bool] = True  # adding a constant to `eta` changes it
    has_thresholds: ClassVar[bool] = False  # it profiles out thresholds, in place of an intercept
    is_compiled: ClassVar[bool] = False  # it has a `compiled` form
    has_minimum: ClassVar[bool] = False  # for any data: no coefficient can diverge
    starts_near_data: ClassVar[bool] = False  # `start` is better than the null model
    pools_curvature: ClassVar[bool] = False  # the expected Hessian has one curvature for all rows
    max_null_deviance: float = (
        math.inf
    )  # caps the null deviance as a scale, since outliers inflate it
    usual_curvature: float = 1.0  # the curvature's magnitude, if the response's unit sets it
    unit: float = 1.0  # over about this distance in `eta`, the curvature changes by a factor of e

    @property
    def level_count(self) -> int:
        """The number of intercepts, or of the thresholds that replace them."""
        return self.n_eta * self.has_level

    @property
    def axes(self) -> tuple[int, ...]:
        """The leading shape of `eta`: () for one linear predictor, else (n_eta,)."""
        return ()

    @property
    def n_eta(self) -> int:
        """The number of linear predictors."""
        return math.prod(self.axes)

    @property
    def unsmoothed(self) -> Self:
        """The loss that is reported, if this one is a smooth approximation of it."""
        return self

    @property
    def unpooled(self) -> "Loss":
        """The same loss with each row's own curvature as its information: see `pools_curvature`."""
        return self

    def by_class(self, values: Array) -> Array:
        """Map (*axes, column) from the fitted parametrisation to the reported one."""
        return values

    @abstractmethod
    def differentiator(self, y: Array, weights: Array, *, expected: bool = True) -> Differentiator:
        """The derivatives as a function of `eta`, with the observed or the `expected` Hessian."""

    def compiled(self, y: Array, weights: Array) -> CompiledLoss:
        """The form for the compiled solvers. `weights` is (fold, row)."""
        raise NotImplementedError

    def _derivatives(self, y: Array, eta: Array, weights: Array) -> Iterator[Derivatives]:
        return map(self.differentiator(y, weights), eta.reshape(-1, self.n_eta, len(y)))

    def deviance(self, y: Array, eta: Array, weights: Array) -> Array:
        """The weighted sum of the rows' deviances."""
        deviances = [each.deviance for each in self._derivatives(y, eta, weights)]
        return np.reshape(deviances, eta.shape[: -1 - len(self.axes)])

    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        """The weighted score: minus the gradient in `eta` of half the deviance."""
        return np.reshape([each.residual for each in self._derivatives(y, eta, weights)], eta.shape)

    @abstractmethod
    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """What the rows weighted by `test` add to the deviance of those weighted by `train`."""

    def held_out_deviances(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """For one `eta`: each row's part of `held_out_deviance`, per unit of its `test` weight.

        What `_own_deviances` leave of it is shared equally.
        """
        parts = self._own_deviances(y, eta, train, test)
        remainder = self.held_out_deviance(y, eta, train, test) - parts @ test
        return np.asarray(parts + remainder / test.sum())

    def _own_deviances(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """By default, what each test row adds alone."""
        parts, rows = np.zeros(len(test)), np.arange(len(test))
        for i in np.flatnonzero(test):
            parts[i] = self.held_out_deviance(y, eta, train, test * (rows == i)) / test[i]
        return parts

    def rows_to_score(self, test: Array) -> Array:
        """The rows that `held_out_deviance` must be given, for these test weights."""
        return np.arange(len(test))

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        """The intercepts that fit best with the offset alone. The weights sum to 1."""
        assert not self.has_level
        return np.zeros(1)

    @abstractmethod
    def mean_response(self, y: Array, weights: Array) -> Array:
        """The weighted mean response. It is additive over row sets, whose weights total 1."""

    def start(self, y: Array, mean: Array) -> Array:
        """A linear predictor for a first Newton step, given the `mean_response` of all rows."""
        return np.zeros(len(y))

    def initial_working_data(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        """The working response and working weights at `start`, which need no fit."""
        eta = np.atleast_2d(self.start(y, self.mean_response(y, weights)))
        approx = self.differentiator(y, weights)(eta)
        return eta - offset + approx.residual / approx.curvatures, approx.curvatures[0]

    def bias_correction(self, y: Array, eta: Array, weights: Array) -> Array:
        """The term that confidence intervals add to `residual`, for the bias of a smoothed loss."""
        return np.zeros(eta.shape)

    def deviance_scale(self, mean: Array) -> float:
        """The size of the terms that cancel in the deviance of a perfect fit."""
        return 1.0

    def min_null_deviance(self, mean: Array) -> float:
        """A floor for the null deviance, so that tolerances relative to it stay above rounding."""
        return 1e-6 * self.deviance_scale(mean)


class AdditiveLoss(Loss):
    """A loss that is a sum over rows, so that the rows need not be in one place."""

    @abstractmethod
    def deviances(self, y: Array, eta: Array) -> Array:
        """The unit deviance of each row."""

    @abstractmethod
    def intercept_for(self, mean: Array) -> Array:
        """The `null_intercept` where there is no offset."""

    def deviance(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(np.vecdot(self.deviances(y, eta), weights))

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        return self.deviance(y, eta, test)

    def held_out_deviances(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        return self.unsmoothed.deviances(y, eta)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        return self.intercept_for(self.mean_response(y, weights))


class RowLoss(AdditiveLoss):
    """The loss of a generalised linear model.

    It is defined by four static functions of a row's `y`, its `eta` or score, and `shape`. They run
    on arrays, and the first three are also compiled for scalars, so they may use only NumPy's
    element-wise functions.
    """

    canonical: ClassVar[bool] = True  # the curvature does not depend on y
    starts_near_data = is_compiled = True
    shape: tuple[float, ...] = ()  # the family's shape parameters

    @staticmethod
    @abstractmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        """Half the deviance, up to a term in y alone."""

    @staticmethod
    @abstractmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        """Minus the derivative of `value` in eta."""

    @staticmethod
    @abstractmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        """The second derivative of `value` in eta."""

    @staticmethod
    @abstractmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        """The convex conjugate of `value`, at -score. It is infinite if no eta has that score."""

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    def least(self, y: Array) -> Array:
        """The lowest `value` that each row can have."""
        return np.asarray(-self.conjugate(y, np.zeros(len(y)), self.shape))

    def floor(self, y: Array) -> Array:
        """Each row's `value` where its deviance is zero."""
        return self.least(y)

    def deviances(self, y: Array, eta: Array) -> Array:
        return np.asarray(2 * (self.value(y, eta, self.shape) - self.floor(y)))

    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(self.score(y, eta, self.shape) * weights)

    def information(self, y: Array, eta: Array) -> Array:
        """Fisher's information. The curvature is linear in y, so it is the curvature at E y."""
        response = y if self.canonical else self.mean(eta)
        return np.asarray(self.curvature(response, eta, self.shape))

    def furthest(self, y: Array, eta: Array) -> Array | float:
        """The cap on a Newton step's working residuals, which is met by raising curvatures."""
        return FURTHEST * self.unit

    def differentiator(self, y: Array, weights: Array, *, expected: bool = True) -> Differentiator:
        return partial(_RowDerivatives, self, y, weights, float(weights @ self.floor(y)), expected)

    def compiled(self, y: Array, weights: Array) -> CompiledLoss:
        loop = loop_over_rows(self.value, self.score, self.curvature)
        return CompiledLoss(loop, np.array(self.shape, float), dense(y), weights @ self.least(y))

    def rows_to_score(self, test: Array) -> Array:
        return np.flatnonzero(test)

    def mean_response(self, y: Array, weights: Array) -> Array:
        return np.array([weights @ y])

    def intercept_for(self, mean: Array) -> Array:
        return self.link(mean)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        centre = super().null_intercept(y, offset, weights)
        if offset.min() == offset.max():
            return np.asarray(centre - offset[0])
        from scipy.optimize import brentq

        bracket = centre[0] - offset.max() - 1, centre[0] - offset.min() + 1
        total = lambda intercept: self.residual(y, intercept + offset, weights).sum()  # noqa: E731
        return np.array([brentq(total, *bracket, maxiter=1000)])

    def start(self, y: Array, mean: Array) -> Array:
        return self.link((y + mean) / 2)


class SquaredError(RowLoss):
    quadratic = has_minimum = True

    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        return (y - eta) ** 2 / 2

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        return y - eta

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        return np.ones_like(eta)

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        return score * (score / 2 - y)

    def least(self, y: Array) -> Array:
        return np.zeros_like(y)

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        return np.array([weights @ (y - offset)])

    def deviance_scale(self, mean: Array) -> float:
        return 0.0


class _RowDerivatives(Derivatives):
    directions = np.ones((1, 1))
    STEP = 1e-3  # in the linear predictor, for the curvature's derivative

    def __init__(
        self,
        loss: RowLoss,
        y: Array,
        weights: Array,
        floor: float,
        expected: bool,
        eta: Array,
    ) -> None:
        self.loss, self.y, self.weights, self.eta = loss, y, weights, eta
        self.floor, self.expected = floor, expected

    @cached_property
    def deviance(self) -> float:  # type: ignore[override]
        values = self.loss.value(self.y, self.eta[0], self.loss.shape)
        return 2 * (float(self.weights @ values) - self.floor)

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return 1e-13 * (abs(self.deviance) + abs(self.floor))

    @cached_property
    def residual(self) -> Array:  # type: ignore[override]
        return self.loss.residual(self.y, self.eta, self.weights)

    @cached_property
    def curvatures(self) -> Array:  # type: ignore[override]
        loss = self.loss
        if loss.quadratic:
            return self.weights[None]
        curvatures = (
            loss.information(self.y, self.eta)
            if self.expected
            else loss.curvature(self.y, self.eta, loss.shape)
        )
        curvatures = np.maximum(curvatures, MIN_CURVATURE / loss.unit) * self.weights
        cap = FURTHEST * loss.unit if self.expected else loss.furthest(self.y, self.eta)
        return np.asarray(np.maximum(curvatures, np.abs(self.residual) / cap))

    @property
    def with_observed_hessian(self) -> Derivatives:
        if self.loss.canonical:
            return self
        return _RowDerivatives(self.loss, self.y, self.weights, self.floor, False, self.eta)

    @property
    def hessians(self) -> Array:
        return self.curvatures[None]

    def times(self, eta: Array) -> Array:
        return np.asarray(self.curvatures * eta)

    def pearson(self, residual: Array) -> float:
        return float(np.vdot(residual / np.maximum(self.curvatures, 1e-300), residual))

    def curvature_gradient(self, covariances: Array) -> Array:
        below, above = (self.loss.information(self.y, self.eta + k * self.STEP) for k in (-1, 1))
        return np.asarray((above - below) / (4 * self.STEP) * self.weights * covariances[0])

    def parts(self, residual: Array) -> tuple[Array, Array]:
        return self.curvatures, residual

    def in_parts(self, eta: Array) -> Array:
        return eta
