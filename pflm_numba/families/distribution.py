"""What a family says of its response beyond the loss: its spread, and what a fit learns of it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.fields import Fields, Saved
from ..engine.loss import Loss, RowLoss
from ..errors import InputError
from ..frames.columns import Level

# From a value for each row to their fitted values, by a fit's own design matrix and penalties.
Smoother: TypeAlias = Callable[[Array], Array]


class Forecast(NamedTuple):
    """What a fit expects of some new rows."""

    eta: Array
    variance: Array  # of `eta`
    noise: float  # the mean deviance that a new row is expected to add
    dispersion: float
    level: float
    reach: float  # the interval's half width, in standard errors


class HeldOut(NamedTuple):
    """The test rows of all folds, each predicted by its fold's fit."""

    rows: Array
    folds: Array
    eta: Array
    mean: Array  # the predictions on the response's scale


class ShapeEvidence(ABC):
    """All that some fitted rows say of a parameter of the loss. It adds up over rows."""

    allows_for_fitting = False  # `best` holds even where a fit follows its own rows closely

    @abstractmethod
    def __add__(self, other: Self) -> Self: ...

    @abstractmethod
    def best(self, edf: float) -> "Distribution":
        """The distribution that suits a fit with so many degrees of freedom."""

    @abstractmethod
    def change(self, old: "Distribution", new: "Distribution") -> float:
        """The share by which the rows' working weights differ between the two."""

    def spent(self, edf: float, design_effect: float) -> float:
        """The edf for `best`. A fit follows a set of copies as closely as it would a single row."""
        return edf * design_effect if self.allows_for_fitting else edf

    def localised(self, smooth: Smoother, edf: float) -> "tuple[Array, Distribution] | None":
        """A new `y` and its distribution, if the parameter should vary otherwise between rows."""
        return None


class Distribution:
    """The defaults are for a generalised linear model whose dispersion is 1."""

    free_scale: ClassVar[bool] = False  # the noise is estimated, whatever its size
    separable: ClassVar[bool] = False  # predictors can tell the outcomes apart, and so fit exactly
    has_shape: ClassVar[bool] = False  # its loss has a parameter, which has `shape_evidence`
    scores_folds: ClassVar[bool] = False  # `with_results` has a use for held-out predictions
    learns_mean: ClassVar[bool] = False  # `mean` needs what `with_results` learns from a fit's rows
    needs_sandwich: ClassVar[bool] = False  # the loss is no likelihood, and gives no variances
    shape_name: ClassVar[str] = "theta"
    no_interval: ClassVar[str | None] = 'A new response has no interval here. Pass kind="mean".'
    saved: ClassVar[Fields] = {}  # the attributes that hold what it learned, but for its classes
    theta: float | None = None
    quantile: float | None = None
    thresholds: Array | None = None

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def mean(self, eta: Array) -> Array:
        """The prediction on the response's scale, from a linear predictor `by_class`."""
        assert isinstance(self.loss, RowLoss)
        return self.loss.mean(eta)

    def variance(self, mean: Array) -> Array:
        """A row's variance over the dispersion."""
        return np.ones_like(mean)

    def saturated(self, y: Array, weights: Array) -> float:
        """The weighted log likelihood at a deviance of zero, without any that a free scale adds."""
        return 0.0

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        """That of one observation, from the means of those and of the relative precisions' logs."""
        return saturated - deviance / 2

    def informative(self, observations: float) -> float:
        """How many of the observations the BIC counts."""
        return observations

    def raw_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """What `Fit.resid` holds."""
        return np.asarray(y - self.mean(eta))

    # What a fit learns

    def with_classes(self, classes: list[Level] | None) -> Self:
        """That for these labels. It raises a ValueError if it cannot have them."""
        if classes is not None:
            raise ValueError("this response has no classes")
        return self

    def at_quantile(self, quantile: float) -> Self:
        """That for the option `quantile`."""
        if quantile != 0.5:
            raise InputError(
                f'quantile={quantile:g} needs family="quantile". Add it, or drop this.'
            )
        return self

    def shape_evidence(self, y: Array, eta: Array, counts: Array) -> ShapeEvidence:
        raise NotImplementedError

    def with_results(self, y: Array, eta: Array, weights: Array, held_out: HeldOut | None) -> Self:
        """With what it reports of a fit, or needs in order to predict."""
        return self

    def load(self, saved: Saved) -> Self:
        """With the attributes that `saved` describes."""
        loaded = copy.copy(self)
        vars(loaded).update(saved)
        return loaded

    # Uncertainty

    def dispersion(self, estimate: float) -> float:
        """The dispersion that intervals use, given the one that the residuals show."""
        return estimate if self.free_scale else 1.0

    def dispersion_limits(self, y: Array | None, weight_kind: str) -> tuple[float, float]:
        """The range that the marginal likelihood may search. `y` is None if it is in Dask."""
        return (0.0, math.inf) if self.free_scale else (1.0, 1.0)

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        """That for a random effect in each row; None if that is its own noise over again."""
        # Noise that varies with the rows' precisions can be told from effects that do not.
        return self if self.free_scale and np.ptp(precisions) > 0 else None

    def pvalue(self, estimated: float, known: float) -> float:
        """A test's p-value, from that with the dispersion estimated and that with it at 1."""
        return estimated if self.free_scale else known

    def event_rate(self, y: Array, weights: Array) -> float:
        """Events for each observation. Where they are few, refits take Firth's correction."""
        return math.inf

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        """Flag each row of `values`, one predictor, that predicts some outcomes perfectly.

        Without an intercept, `any_cut` is False, and the predictor's sign must tell them apart.
        """
        return np.zeros(len(values), bool)

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        """Whether some cut of a fit's scores puts every row in its class."""
        return False

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """The lower and upper bounds for each new row's response, unless there is `no_interval`."""
        raise NotImplementedError


class SurvivalDistribution(Distribution, ABC):
    """That of a time to an event."""

    @abstractmethod
    def has_stratum(self, strata: Array) -> Array:
        """Flag the strata, by their numbers, that had training rows."""

    @abstractmethod
    def survival(self, eta: Array, strata: Array, times: object) -> pd.DataFrame:
        """(row, time): the chance of no event so far."""
