"""What the rest of the package may ask of a response."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..compiled.loss import Loss
from ..errors import InputError
from ..frames import columns
from ..frames.columns import Level
from ..frames.tables import Table


class Forecast(NamedTuple):
    """What a fit expects of some new rows."""

    eta: Array
    variance: Array  # of `eta`
    noise: float  # the mean deviance that a new row is expected to add
    dispersion: float
    level: float
    reach: float  # the interval's half width, in standard errors


class Family(ABC):
    """A kind of response.

    `y` has a value for each row, or is (row, column) if `width` is above 1. Outside `families`
    it is only cut by rows and handed back. Losses take all rows at once, with a weight of zero
    for those that do not count, so they need not be sums over rows. Where `eta`, the linear
    predictor, has leading axes, so has the result.
    """

    name: ClassVar[str]
    width: ClassVar[int] = 1
    class_count: ClassVar[int] = 0  # how many labels the response has, if it has any
    # Builds what `compiled.loss` takes from y. None for least squares, which needs only sums.
    compiled_loss: Callable[[Array], Loss] | None = None
    free_scale: ClassVar[bool] = False  # the noise is estimated, whatever its size
    separable: ClassVar[bool] = False  # predictors can tell the outcomes apart, and so fit exactly
    takes_rates: ClassVar[bool] = False  # frequency weights may be exposures, in any unit

    @property
    def least_squares(self) -> bool:
        return self.compiled_loss is None

    # Reading the response

    allowed: ClassVar[str] = "a number"

    def read(self, column: pd.Series, data: Table) -> pd.Series:
        """The response's column as numbers or levels, with missing values still among them."""
        if not columns.holds_numbers(column) and columns.levels(column).nunique() == 2:
            try:
                columns.numbers(column)
            except InputError as error:
                raise InputError(f'{error} For two classes, pass family="binomial".') from None
        return pd.Series(columns.finite_numbers(column, data), column.index, name=column.name)

    def classes(self, column: pd.Series | None) -> list[Level] | None:
        """The labels among the training rows. `column` is None if the response is a call."""
        return None

    def encode(self, column: pd.Series, classes: list[Level] | None) -> Array:
        """`y`, from what `read` gave."""
        return np.asarray(column)

    def impossible(self, y: Array) -> Array:
        """Flag the rows that are not `allowed`."""
        return np.zeros(len(y), bool)

    def is_degenerate(self, y: Array) -> bool:
        """Whether these rows have only one outcome, which no finite model fits."""
        return False

    def observed(self, y: Array) -> Array:
        """The one number in each row that `mean` predicts."""
        return y

    def strata(self, y: Array) -> Array:
        """A number for each row. Every fold gets a like share of the low and the high ones."""
        return self.observed(y)

    # The loss

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The prediction on the response's scale."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """A row's variance over the dispersion."""

    @abstractmethod
    def deviance(self, y: Array, eta: Array, weights: Array) -> Array:
        """The weighted deviance of all rows together."""

    @abstractmethod
    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        """Minus the gradient of half the weighted deviance, in each row's `eta`."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        """The diagonal of its Hessian."""

    @abstractmethod
    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """What the rows weighted by `test` add to the deviance of those weighted by `train`."""

    def rows_to_score(self, test: Array) -> Array:
        """The rows that `held_out_deviance` must be given, for these test weights."""
        return np.arange(len(test))

    @abstractmethod
    def start(self, y: Array, weights: Array) -> Array:
        """A linear predictor near the data, for a first Newton step. The weights sum to 1."""

    @abstractmethod
    def null_intercept(self, y: Array, offset: Array, weights: Array) -> float:
        """The intercept that fits best with the offset alone. The weights sum to 1."""

    def deviance_scale(self, y: Array, weights: Array) -> float:
        """The size of the terms that cancel in the deviance of a perfect fit."""
        return 1.0

    # Uncertainty

    def dispersion(self, estimate: float) -> float:
        """The dispersion that intervals use, given the one that the residuals show."""
        return estimate if self.free_scale else 1.0

    def dispersion_limits(self, y: Array | None, weight_kind: str) -> tuple[float, float]:
        """The range that the marginal likelihood may search. `y` is None if it is in Dask."""
        return (0.0, math.inf) if self.free_scale else (1.0, 1.0)

    def pvalue(self, estimated: float, known: float) -> float:
        """A test's p-value, from that with the dispersion estimated and that with it at 1."""
        return estimated if self.free_scale else known

    def event_rate(self, y: Array, weights: Array) -> float:
        """Events for each observation. Where they are few, refits use `with_made_up_rows`."""
        return math.inf

    def with_made_up_rows(self, y: Array, weights: Array, leverage: Array) -> tuple[Array, Array]:
        """The response and weights whose likelihood has Firth's correction, if there is one."""
        return y, weights

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        """Flag each row of `values`, one predictor, that predicts some outcomes perfectly.

        Without an intercept, `any_cut` is False, and the predictor's sign must tell them apart.
        """
        return np.zeros(len(values), bool)

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        """Whether some cut of a fit's scores puts every row in its class."""
        return False

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """The lower and upper bounds for each new row's response."""
        raise InputError(f'A {self.name} model has no such interval. Pass kind="mean".')

    def noise_sd(self, variance: float) -> float:
        raise InputError(f"A {self.name} model has no noise level: its mean sets its variance.")

    # The wording of the summary and the plots

    error_label: ClassVar[str] = "mean deviance"
    residual_label: ClassVar[str] = "Pearson residual"

    def describe(self, classes: list[Level] | None) -> str:
        return self.name

    def describe_fit(self, explained: float, variance: float) -> str:
        """`explained` is a share of the null deviance, and `variance` the mean deviance left."""
        return f"{explained:z.1%} of deviance explained"

    def describe_error(self, error: float) -> str:
        return f"{self.error_label} {error:.4g}"
