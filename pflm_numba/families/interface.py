"""What the rest of the package may ask of a response."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..arrays import Array
from ..compiled.loss import Loss
from ..errors import InputError
from ..fields import Fields, Saved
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


class Fault(NamedTuple):
    """A rule for one of the response's columns, and the rows that break it."""

    column: int
    allowed: str  # continues "must be"
    rows: Array  # flags


class HeldOut(NamedTuple):
    """The test rows of all folds, each predicted by its fold's fit."""

    rows: Array
    folds: Array
    eta: Array


class Family(ABC):
    """A kind of response, with whatever it has learned from the training rows.

    `y` has a value for each row, or is (row, column). Outside `families` it is only cut by rows
    and handed back. Losses take all rows at once, with a weight of zero for those that do not
    count, so they need not be sums over rows. `eta`, the linear predictor, is (*axes, row). Where
    it has further leading axes, so has the result.
    """

    name: ClassVar[str]
    widths: ClassVar[tuple[int, ...]] = (1,)  # how many columns the response may be written as
    call: ClassVar[str | None] = None  # the function that joins several in a formula
    has_classes: ClassVar[bool] = False  # it learns labels from the training rows
    stratified: ClassVar[bool] = False  # it takes strata(), as one more column
    has_level: ClassVar[bool] = True  # adding a constant to `eta` changes the loss
    coupled: ClassVar[bool] = False  # its Hessian is not diagonal: see `CoupledFamily`
    has_shape: ClassVar[bool] = False  # its loss has a parameter, which `with_best_shape` sets
    needs_rows: ClassVar[bool] = False  # sums over partitions of the rows are not enough
    # Builds what `compiled.loss` takes from y. Least squares and coupled families need none.
    compiled_loss: Callable[[Array], Loss] | None = None
    free_scale: ClassVar[bool] = False  # the noise is estimated, whatever its size
    separable: ClassVar[bool] = False  # predictors can tell the outcomes apart, and so fit exactly
    takes_rates: ClassVar[bool] = False  # frequency weights may be exposures, in any unit

    @property
    def least_squares(self) -> bool:
        return self.compiled_loss is None and not self.coupled

    @property
    def axes(self) -> tuple[int, ...]:
        """Empty with one linear predictor, and else their number."""
        return ()

    @property
    def depth(self) -> int:
        """The number of linear predictors."""
        return math.prod(self.axes)

    def by_class(self, values: Array) -> Array:
        """From (*axes, column), as the model is fitted, to what the user is shown."""
        return values

    @property
    def contrasts(self) -> Array:
        """(class, linear predictor): `by_class` as a matrix."""
        return self.by_class(np.eye(self.depth))

    # Reading the response

    allowed: ClassVar[str] = "a number"

    def read(self, column: pd.Series, data: Table) -> pd.Series:
        """The response's column as numbers or levels, with missing values still among them."""
        if not columns.holds_numbers(column):
            try:
                columns.numbers(column)
            except InputError as error:
                raise InputError(f"{error}{_advice_for_labels(column)}") from None
        return pd.Series(columns.finite_numbers(column, data), column.index, name=column.name)

    def classes(self, column: pd.Series | None) -> list[Level] | None:
        """The labels among the training rows. `column` is None if the response is a call."""
        return None

    def with_classes(self, classes: list[Level] | None) -> Self:
        """The family for these labels. It raises a ValueError if it cannot have them."""
        if classes is not None:
            raise ValueError(f"a {self.name} response has no classes")
        return self

    def encode(self, column: pd.Series, classes: list[Level] | None) -> Array:
        """`y`, from what `read` gave."""
        return np.asarray(column)

    def impossible(self, y: Array) -> Array:
        """Flag the rows that are not `allowed`."""
        return np.zeros(len(y), bool)

    def faults(self, y: Array) -> Iterator[Fault]:
        """The rules for the usable rows' response, as it was written."""
        yield Fault(0, self.allowed, self.impossible(y))

    def doubts(
        self, y: Array, copies: Array, name: str, classes: list[Level] | None
    ) -> Iterator[str]:
        """Warnings about the response `name` in all training rows, each of so many `copies`."""
        yield from ()

    def trials(self, y: Array) -> Array | None:
        """How many observations each row stands for, if the response as written says so."""
        return None

    def arranged(self, y: Array, counts: Array | None) -> Array:
        """`y` for the losses, from the response as written. `counts` are frequency weights."""
        return y

    def is_degenerate(self, y: Array) -> bool:
        """Whether these rows have only one outcome, which no finite model fits."""
        return False

    def observed(self, y: Array) -> Array:
        """The one number in each row that `mean` predicts."""
        return y

    def outcome(self, y: Array) -> Array:
        """A number for each row. Every fold gets a like share of the low and the high ones."""
        return self.observed(y)

    # The loss

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The prediction on the response's scale, from a linear predictor `by_class`."""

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
        """The diagonal of its Hessian, or a bound on that, or its expectation."""

    @abstractmethod
    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """What the rows weighted by `test` add to the deviance of those weighted by `train`."""

    def rows_to_score(self, test: Array) -> Array:
        """The rows that `held_out_deviance` must be given, for these test weights."""
        return np.arange(len(test))

    @abstractmethod
    def start(self, y: Array, weights: Array) -> Array:
        """A linear predictor near the data, for a first Newton step. The weights sum to 1."""

    def near(self, y: Array, mean: float) -> Array:
        """The same from the mean of all rows, for a family that can do without seeing them."""
        raise NotImplementedError

    def rough_regression(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        """The response and weights of least squares that stand in for the loss, with no fit."""
        eta = self.start(y, weights)
        curvature = self.curvature(y, eta, weights)
        return eta - offset + self.residual(y, eta, weights) / curvature, curvature

    @abstractmethod
    def null_intercept(self, y: Array, offset: Array, weights: Array) -> float | Array:
        """The intercept that fits best with the offset alone. The weights sum to 1."""

    def deviance_scale(self, y: Array, weights: Array) -> float:
        """The size of the terms that cancel in the deviance of a perfect fit."""
        return 1.0

    def saturated(self, y: Array, weights: Array) -> float:
        """The weighted log likelihood at a deviance of zero, without any that a free scale adds."""
        return 0.0

    def log_likelihood(self, deviance: float, saturated: float, log_precision: float) -> float:
        """That of one observation, from the means of those and of the relative precisions' logs."""
        return saturated - deviance / 2

    def informative(self, observations: float) -> float:
        """How many of the observations the BIC counts."""
        return observations

    def with_best_shape(self, y: Array, eta: Array, counts: Array, edf: float) -> Self:
        """The family that suits a fit with so many degrees of freedom, to rows of these counts."""
        return self

    # What a fit keeps

    saved: ClassVar[Fields] = {}  # the attributes that hold what it learned, but for its classes
    theta: float | None = None
    scores_folds: ClassVar[bool] = False  # `with_results` has a use for held-out predictions

    def with_results(self, y: Array, eta: Array, weights: Array, held_out: HeldOut | None) -> Self:
        """The family with what it reports of a fit, or needs in order to predict."""
        return self

    def load(self, saved: Saved) -> Self:
        """The family with the attributes that `saved` describes."""
        family = copy.copy(self)
        vars(family).update(saved)
        return family

    def raw_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """What `Fit.resid` holds."""
        return np.asarray(self.observed(y) - self.mean(eta))

    def has_stratum(self, strata: Array) -> Array:
        """Flag the strata, by their numbers, that had training rows."""
        return np.ones(len(strata), bool)

    def survival(self, eta: Array, strata: Array, times: object) -> pd.DataFrame:
        """(row, time): the chance of no event so far."""
        raise InputError(f"A {self.name} model has no survival curves. Fit Surv(time, event) ~ ...")

    # Uncertainty

    def dispersion(self, estimate: float) -> float:
        """The dispersion that intervals use, given the one that the residuals show."""
        return estimate if self.free_scale else 1.0

    def dispersion_limits(self, y: Array | None, weight_kind: str) -> tuple[float, float]:
        """The range that the marginal likelihood may search. `y` is None if it is in Dask."""
        return (0.0, math.inf) if self.free_scale else (1.0, 1.0)

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        """The family for a random effect in each row; None if that is its own noise over again."""
        # Noise that varies with the rows' precisions can be told from effects that do not.
        return self if self.free_scale and np.ptp(precisions) > 0 else None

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

    no_interval: ClassVar[str | None] = None  # why a new response can have none

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        """The lower and upper bounds for each new row's response."""
        raise InputError(f'A {self.name} model has no such interval. Pass kind="mean".')

    def noise_sd(self, variance: float) -> float:
        raise InputError(f"A {self.name} model has no noise level: its mean sets its variance.")

    # The wording of the summary and the plots

    error_label: ClassVar[str] = "mean deviance"
    residual_label: ClassVar[str] = "Pearson residual"
    ratio_label: ClassVar[str | None] = None  # for the exponentials of coefficients, if shown

    def describe(self, classes: list[Level] | None) -> str:
        return self.name

    def caveat(self, name: str, classes: list[Level] | None) -> str | None:
        """What the summary should say of how the response `name` was read."""
        return None

    def describe_fit(
        self, explained: float, variance: float, dispersion: Callable[[], float]
    ) -> str:
        """`explained` is a share of the null deviance, and `variance` the mean deviance left.

        `dispersion` takes a posterior to work out, so only a family that shows it calls it.
        """
        return f"{explained:z.1%} of deviance explained"

    def describe_error(self, error: float) -> str:
        return f"{self.error_label} {error:.4g}"


def _advice_for_labels(column: pd.Series) -> str:
    labels = columns.levels(column).dropna()
    if labels.nunique() == 2:
        return ' For two classes, pass family="binomial".'
    repeated = 2 < labels.nunique() <= len(labels) / 2
    return ' For classes, pass family="multinomial".' if repeated else ""


class Expansion(ABC):
    """A loss around one linear predictor: its value, its gradient and its whole Hessian.

    A table of `values` is (column, row). With several linear predictors each column has a
    coefficient in each of them, and results list those together, one column after another.
    """

    deviance: float

    @abstractmethod
    def at(self, eta: Array) -> "Expansion":
        """The same rows' loss around another linear predictor."""

    @property
    @abstractmethod
    def residual(self) -> Array:
        """As the family's."""

    @property
    @abstractmethod
    def curvature(self) -> Array:
        """As the family's."""

    @abstractmethod
    def times(self, eta: Array) -> Array:
        """The Hessian of half the deviance, times a linear predictor."""

    @abstractmethod
    def gram(self, left: Array, right: Array | None = None) -> Array:
        """That Hessian between the coefficients of two tables of values, or within one."""

    @abstractmethod
    def squares(self, values: Array) -> Array:
        """The diagonal of `gram(values)`."""

    @abstractmethod
    def firth(self, values: Array, white: Array) -> Array:
        """Half the gradient, in `eta`, of the log determinant of the coefficients' Hessian.

        `white` is that Hessian's `whitener`.
        """

    @property
    @abstractmethod
    def parts(self) -> tuple[Array, Array]:
        """The weights and the weighted residuals of a few made-up parts of each row.

        They are (part, row), and stand for the rows as least squares would: exactly in each
        row's share of the gradient, and at least roughly in its share of the Hessian.
        """

    @abstractmethod
    def in_parts(self, eta: Array) -> Array:
        """From linear predictors, (..., *axes, row), to their values in those parts."""


class CoupledFamily(Family):
    """A family whose Hessian ties rows, or a row's linear predictors, to one another."""

    coupled = needs_rows = True

    @abstractmethod
    def expansion(self, y: Array, eta: Array, weights: Array) -> Expansion: ...

    def _each(self, part: str, y: Array, eta: Array, weights: Array) -> Array:
        shape = (*self.axes, len(weights))
        loss, found = None, []
        for each in eta.reshape(-1, *shape):
            loss = loss.at(each) if loss else self.expansion(y, each, weights)
            found.append(getattr(loss, part))
        return np.reshape(found, eta.shape[: -len(shape)] if part == "deviance" else eta.shape)

    def deviance(self, y: Array, eta: Array, weights: Array) -> Array:
        return self._each("deviance", y, eta, weights)

    def residual(self, y: Array, eta: Array, weights: Array) -> Array:
        return self._each("residual", y, eta, weights)

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        return self._each("curvature", y, eta, weights)

    def start(self, y: Array, weights: Array) -> Array:
        zeros = np.zeros(len(weights))
        return np.asarray(np.add.outer(self.null_intercept(y, zeros, weights), zeros))
