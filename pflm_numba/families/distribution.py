"""What a family defines beyond its loss: variance, likelihood, dispersion and shape parameters.

The terms are those of generalised linear models (McCullagh and Nelder, 1989): eta is the linear
predictor, the mean is its inverse link, and var(y) = dispersion * variance(mean).
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.fields import Fields, Saved
from ..engine.loss import Loss, RowLoss
from ..errors import InputError
from ..frames.columns import Level
from .number_scores import number_scores

# A linear smoother: the fitted values of any response, under a fit's design matrix and penalties.
Smoother: TypeAlias = Callable[[Array], Array]


STEP = 1e-5  # of a central difference in eta. Its truncation and rounding errors are then 1e-10.


class Forecast(NamedTuple):
    """What a prediction interval for new rows is computed from."""

    eta: Array
    variance: Array  # of `eta`
    noise: Array  # the expected deviance of each new row
    dispersion: float
    level: float
    reach: float  # the critical value: the interval's half width in standard errors


class HeldOut(NamedTuple):
    """The out-of-fold predictions: each fold's test rows, predicted by that fold's fit."""

    rows: Array
    folds: Array
    eta: Array
    mean: Array  # the predictions on the response's scale


class Scored(NamedTuple):
    """Predictions for rows that they were not fitted to."""

    y: Array  # of each prediction
    predictions: HeldOut
    weights: Array  # which sum to 1
    observations: float
    deviance: float  # the mean


class Observed(NamedTuple):
    """The training rows at the fit."""

    y: Array
    eta: Array
    weights: Array  # as the loss takes them
    precisions: Array  # a row's variance is the variance function over this
    trials: Array


class ShapeStatistics(ABC):
    """Sufficient statistics for a shape parameter of the loss. They add over blocks of rows."""

    allows_for_fitting = False  # `best` corrects for overfitting, even at high leverage

    @abstractmethod
    def __add__(self, other: Self) -> Self: ...

    @abstractmethod
    def best(self, edf: float) -> "Distribution":
        """The distribution at the estimated shape, for a fit with `edf` degrees of freedom."""

    @abstractmethod
    def change(self, old: "Distribution", new: "Distribution") -> float:
        """The relative change in the working weights from `old` to `new`."""

    def spent(self, edf: float, design_effect: float) -> float:
        """The edf to pass to `best`. Duplicated rows together have the leverage of a single row."""
        return edf * design_effect if self.allows_for_fitting else edf

    def perturbed(self, current: "Distribution") -> "tuple[Distribution, float]":
        """A shape near the `current` one, and what it adds to the mean log working weight."""
        raise NotImplementedError

    def with_local_scales(
        self, smooth: Smoother, edf: float
    ) -> "tuple[Array, Distribution] | None":
        """A new `y` and distribution, if the shape's variation between rows needs updating."""
        return None


class Distribution:
    """A response distribution. The defaults suit a generalised linear model with dispersion 1."""

    free_scale: ClassVar[bool] = False  # the dispersion is estimated, with no lower bound
    separable: ClassVar[bool] = False  # separation is possible, so the MLE may not exist
    has_shape: ClassVar[bool] = False  # the loss has a shape parameter; see `shape_statistics`
    scores_folds: ClassVar[bool] = False  # `with_results` uses out-of-fold predictions
    learns_mean: ClassVar[bool] = False  # `mean` needs parameters that `with_results` estimates
    needs_sandwich: ClassVar[bool] = False  # the loss is no likelihood, so needs sandwich variances
    identity_link: ClassVar[bool] = False  # the mean is eta itself
    residual_kinds: ClassVar[tuple[str, ...]] = ("deviance", "response", "pearson", "quantile")
    shape_name: ClassVar[str] = "theta"
    no_interval: ClassVar[str | None] = 'A new response has no interval here. Pass kind="mean".'
    saved: ClassVar[Fields] = {}  # the schema of its estimated attributes, except the classes
    theta: float | None = None
    quantile: float | None = None
    thresholds: Array | None = None

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def mean(self, eta: Array) -> Array:
        """The inverse link, of a linear predictor as `by_class` gives it."""
        assert isinstance(self.loss, RowLoss)
        return self.loss.mean(eta)

    def mean_gradient(self, eta: Array) -> Array:
        """The derivatives of `mean`, as (mean, linear predictor, row). Each is `by_class`."""
        steps = STEP * np.eye(len(np.atleast_2d(eta))).reshape(-1, *eta.shape[:-1], 1)
        changes = [np.atleast_2d(self.mean(eta + step) - self.mean(eta - step)) for step in steps]
        return np.asarray(np.stack(changes, axis=1) / (2 * STEP))

    def variance(self, mean: Array) -> Array:
        """The variance function: a row's variance divided by the dispersion."""
        return np.ones_like(mean)

    def saturated(self, y: Array, weights: Array) -> float:
        """The saturated model's weighted log likelihood, less the terms in a free dispersion."""
        return 0.0

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        """The log likelihood per observation.

        The arguments are means over the observations too: of the deviance, of the saturated log
        likelihood, and of the log of the relative precision weights.
        """
        return saturated - deviance / 2

    def informative(self, observations: float) -> float:
        """The sample size for the BIC."""
        return observations

    def raw_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """The residuals of `Fit.resid`: by default, response residuals."""
        return np.asarray(y - self.mean(eta))

    # Diagnostics

    def deviance_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """The signed root of each row's deviance from the saturated model, at a weight of 1."""
        loss = self.loss
        assert isinstance(loss, RowLoss)
        deviances = 2 * (loss.value(y, eta, loss.shape) - loss.least(y))
        return np.asarray(np.sign(y - self.mean(eta)) * np.sqrt(deviances.clip(0)))

    def tails(self, rows: Observed) -> tuple[Array, Array]:
        """P(Y < y) and P(Y > y), which give the quantile residuals."""
        raise InputError("This family has no distribution function, and so no quantile residuals.")

    @property
    def has_tails(self) -> bool:
        return type(self).tails is not Distribution.tails

    def recoded(self, y: Array) -> Array:
        """New rows' response, before it is `arranged`, if the fit has learned how it is coded."""
        return y

    @property
    def error_scale(self) -> str:
        """What the held-out deviance measures. Fits that agree in this can be compared."""
        return f"the {type(self).__name__.lower()} deviance"

    def log_losses(self, y: Array, eta: Array) -> Array:
        """Minus twice each row's log likelihood, for a loss of single rows with no dispersion."""
        assert isinstance(self.loss, RowLoss)
        values, codes = np.unique(y, return_inverse=True)
        saturated = np.array([self.saturated(value[None], np.ones(1)) for value in values])
        return np.asarray(self.loss.deviances(y, eta) - 2 * saturated[codes])

    def new_deviance(self, y: Array, eta: Array, weights: Array) -> float:
        """The weighted deviance of new rows."""
        return float(self.loss.unsmoothed.deviance(y, eta, weights))

    def scores(self, rows: Scored) -> dict[str, float]:
        """The figures of `Fit.score`."""
        figures = number_scores(rows.y, rows.predictions.mean, rows.weights, rows.observations)
        return figures if self.loss.quadratic else {"deviance": rows.deviance} | figures

    # Estimated parameters

    def with_classes(self, classes: list[Level] | None) -> Self:
        """The distribution for these class labels. Raises ValueError if they do not suit it."""
        if classes is not None:
            raise ValueError("this response has no classes")
        return self

    def at_quantile(self, quantile: float) -> Self:
        """The distribution for the option `quantile`."""
        if quantile != 0.5:
            raise InputError(
                f'quantile={quantile:g} needs family="quantile". Add it, or drop this.'
            )
        return self

    def shape_statistics(self, y: Array, eta: Array, counts: Array) -> ShapeStatistics:
        raise NotImplementedError

    def with_results(self, y: Array, eta: Array, weights: Array, held_out: HeldOut | None) -> Self:
        """A copy with the estimates that it reports, or needs in order to predict."""
        return self

    def load(self, saved: Saved) -> Self:
        """A copy with these values of the attributes in the schema `saved`."""
        loaded = copy.copy(self)
        vars(loaded).update(saved)
        return loaded

    # Uncertainty

    def dispersion(self, estimate: float) -> float:
        """The dispersion that intervals use, given its estimate from the residuals."""
        return estimate if self.free_scale else 1.0

    def dispersion_limits(self, y: Array | None, weight_kind: str) -> tuple[float, float]:
        """Bounds on the dispersion in the marginal likelihood. `y` is None for Dask data."""
        return (0.0, math.inf) if self.free_scale else (1.0, 1.0)

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        """The distribution to use with observation-level random effects; None if unidentifiable."""
        # Unequal precision weights identify the residual variance apart from the effects' variance.
        return self if self.free_scale and np.ptp(precisions) > 0 else None

    def pvalue(self, estimated: float, known: float) -> float:
        """Choose between the p-values with the dispersion `estimated` and `known` to be 1."""
        return estimated if self.free_scale else known

    def event_rate(self, y: Array, weights: Array) -> float:
        """Events per observation. With few events, refits use Firth's (1993) bias reduction."""
        return math.inf

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        """Flag the covariates, the rows of `values`, that cause (quasi-)complete separation.

        Without an intercept, `any_cut` is False, and the cut point must be zero.
        """
        return np.zeros(len(values), bool)

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        """Whether a fit's linear predictor, `scores`, separates the classes completely."""
        return False

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """The prediction interval of each new response. Not called if `no_interval` is set."""
        raise NotImplementedError


class SurvivalDistribution(Distribution, ABC):
    """The distribution of a time to an event."""

    ends: Array  # each stratum's last follow-up time; NaN if it had no usable rows

    @abstractmethod
    def has_stratum(self, strata: Array) -> Array:
        """Flag the stratum codes that occur in the training rows."""

    @abstractmethod
    def survival(self, eta: Array, strata: Array, times: object) -> pd.DataFrame:
        """The survival function, as (row, time)."""

    @abstractmethod
    def elapsed(self, strata: Array, times: Array) -> Iterator[tuple[int, Array]]:
        """For each stratum: the index of its first event time, and how many precede `times`."""
