"""Preprocessing of curves and columns: SNV, MSC, derivatives and elementwise functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ..common.arrays import Array, blocks
from ..common.checks import check_count
from ..common.fields import Count, Fields, Floats, ListOf, Number, OneOf
from ..errors import InputError, counted, warn
from ..frames.columns import LARGEST
from ..frames.missing import Gaps
from ..frames.tables import Table
from .derivatives import derivative, grid_segments
from .grids import Grid
from .visits import Visits

# NumPy's elementwise functions of floats, each with its number of operands.
ELEMENTWISE = {"clip": 3} | {
    name: member.nin
    for name, member in vars(np).items()
    if isinstance(member, np.ufunc) and member.nout == 1 and not member.signature
    if any(types.startswith("d" * member.nin + "->") for types in member.types)
}
# A curve whose coefficient of variation is below this is constant up to rounding error.
FLAT = 1e-13
# The mean curve's standard deviation, over the curves' average one, approximates their correlation
# with it, by which MSC divides. The first limit is single-precision rounding error. Below the
# second, some correlations are likely to be near zero.
MIN_SD_RATIO, LOW_SD_RATIO = 1e-6, 0.6


class Transform(ABC):
    """A row-wise transform. Once fitted, its result for a row depends on that row alone."""

    kind: ClassVar[str]
    saved: ClassVar[Fields] = {}
    fails: ClassVar[str] = "a value is outside the function's domain"  # why it may give NaN
    caveat: ClassVar[str | None] = None  # a note for the summary
    pointwise: ClassVar[bool] = False  # whether it is elementwise

    @property
    def is_linear(self) -> bool:
        """Whether it multiplies each curve by one matrix."""
        return False

    @property
    def identity(self) -> str:
        """A key that is equal for transforms written alike, whatever their fitted state."""
        return repr(self)

    @property
    def needs_totals(self) -> bool:
        """Whether it has yet to be fitted to the training rows."""
        return False

    def totals(
        self, values: Array, visits: Visits | None, usable: Array, weights: Array, counts: Array
    ) -> Any:
        """The sufficient statistics for fitting it, which are additive over partitions.

        `weights` and the frequencies `counts` cover only the `usable` rows.
        """
        raise NotImplementedError

    def with_totals(self, totals: Any, grid: Grid, text: str) -> "Transform":
        """The transform fitted to `totals`. `text` names it in messages."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, values: Array, grid: Array) -> Array:
        """Transform a (row, point) matrix into one of the same shape."""


class Completion(Transform):
    """A transform that builds whole curves from their observations, replacing gap filling."""

    min_visits: ClassVar[int]  # the minimum number of observations of a curve
    has_own_domain: ClassVar[bool] = False  # if True, curves may have any times and lengths

    def grid_for(self, measured: Grid) -> Grid:
        """The grid of the completed curves."""
        return measured

    def gaps(self, visits: Visits) -> Gaps | None:
        """The gaps to report. By default there are none, since missing values are expected."""
        return None

    @abstractmethod
    def complete(self, visits: Visits, grid: Array) -> Array:
        """The completed curves, with shape (row, point)."""

    def apply(self, values: Array, grid: Array) -> Array:
        return self.complete(Visits.of_matrix(values, Grid(grid)), grid)


def standard_normal_variate(values: Array) -> Array:
    """SNV: (x - mean(x)) / sd(x) for each curve x (Barnes, Dhanoa and Lister, 1989).

    A constant curve becomes NaN.
    """
    mean = values.mean(axis=1, keepdims=True)
    centred = values - mean
    sd = np.sqrt(np.vecdot(centred, centred) / (values.shape[1] - 1))[:, None]
    centred /= np.where(sd > FLAT * np.abs(mean), sd, np.nan)
    return np.asarray(centred)


@dataclass(frozen=True)
class Snv(Transform):
    kind, fails = "snv", "the curve is flat"

    def apply(self, values: Array, grid: Array) -> Array:
        return standard_normal_variate(values)


@dataclass(frozen=True, eq=False)
class Msc(Transform):
    """Multiplicative scatter correction (Geladi, MacDougall and Martens, 1985).

    Each curve is regressed on the mean training curve r, as x = a + b r, and becomes (x - a) / b.
    """

    kind, fails = "msc", "the curve, or the mean training curve, is flat"
    saved: ClassVar[Fields] = {"reference": Floats("point")}
    reference: Array | None = None  # r; None until fitted

    @property
    def identity(self) -> str:
        return self.kind

    @property
    def needs_totals(self) -> bool:
        return self.reference is None

    def totals(
        self, values: Array, visits: Visits | None, usable: Array, weights: Array, counts: Array
    ) -> Array:
        """The total weight, and weighted sums of the curves' standard deviations and values."""
        curves = values[usable]
        return np.append([weights.sum(), weights @ curves.std(axis=1)], weights @ curves)

    def with_totals(self, totals: Array, grid: Grid, text: str) -> "Msc":
        mean_sd, mean = totals[1] / totals[0], totals[2:] / totals[0]
        ratio = mean.std() / mean_sd if mean_sd else 1.0
        message = (
            f"{text} scales each curve to the mean training curve, but that varies only "
            f"{ratio:.1g} times as much as they do, so they have little shape in common. If they "
            "were centred, give them as measured; or use snv()."
        )
        if ratio < MIN_SD_RATIO:
            raise InputError(message)
        if ratio < LOW_SD_RATIO:
            warn(message)
        return Msc(mean)

    def apply(self, values: Array, grid: Array) -> Array:
        assert self.reference is not None
        reference_snv = standard_normal_variate(self.reference[None])[0]
        snv = standard_normal_variate(values)
        slopes = snv @ reference_snv / (reference_snv @ (self.reference - self.reference.mean()))
        return np.asarray(snv / slopes[:, None] + self.reference.mean())


@dataclass(frozen=True)
class Derivative(Transform):
    """The Savitzky-Golay derivative; see `derivatives`."""

    kind, is_linear = "deriv", True
    saved: ClassVar[Fields] = {"order": Count(0), "window": Count(3), "polyorder": Count(0)}
    order: int
    window: int
    polyorder: int

    @classmethod
    def of(
        cls, grid: Array, /, order: Any = 1, window: Any = None, polyorder: Any = None
    ) -> "Derivative":
        order = check_count("The order of deriv", order, 0)
        degree = max(order, 2) if polyorder is None else check_count("polyorder", polyorder, order)
        size = max(11, degree + 1) | 1 if window is None else check_count("window", window, 3)
        if size % 2 == 0 or size <= degree or (window is not None and size > len(grid)):
            raise InputError(
                f"window must be an odd number of points, above the polynomial's degree ({degree}) "
                f"and at most the curve's length ({len(grid)}), not {size}."
            )
        if len(shortest := min(grid_segments(grid), key=len)) <= order:
            raise InputError(
                f"deriv needs {order + 1} points in each unbroken part of the grid, but the part "
                f"from {grid[shortest[0]]:g} has {counted(len(shortest), 'point')}. Leave it out."
            )
        return cls(order, size, degree)

    def apply(self, values: Array, grid: Array) -> Array:
        return derivative(values, grid, self.order, self.window, self.polyorder)


@dataclass(frozen=True)
class Elementwise(Transform):
    """A NumPy elementwise function whose other operands are constants."""

    kind, pointwise = "numpy", True
    saved: ClassVar[Fields] = {
        "name": OneOf(*ELEMENTWISE),
        "before": ListOf(Number()),
        "after": ListOf(Number()),
    }
    name: str
    before: list[float]  # the constant operands that precede the values
    after: list[float]

    def __post_init__(self) -> None:
        others, expected = [*self.before, *self.after], ELEMENTWISE[self.name] - 1
        if len(others) != expected or not all(isinstance(other, Real) for other in others):
            raise InputError(f"np.{self.name} takes the values and {counted(expected, 'number')}.")

    @property
    def is_linear(self) -> bool:
        is_quotient = self.name in ("divide", "true_divide") and not self.before
        return is_quotient or self.name in ("multiply", "negative", "positive")

    def apply(self, values: Array, grid: Array) -> Array:
        return np.asarray(getattr(np, self.name)(*self.before, values, *self.after), float)


@dataclass(frozen=True, eq=False)
class OwnFunction(Transform):
    """A user-defined function. It can be pickled, but not saved to a file."""

    kind = "function"
    saved: ClassVar[Fields] = {"name": str, "function": object, "after": list, "options": dict}
    name: str
    function: Callable[..., Any]
    after: list[Any]
    options: dict[str, Any]

    def _call(self, values: Array) -> Array:
        argument = values.copy() if values.shape[1] > 1 else values[:, 0].copy()
        try:
            result = np.asarray(self.function(argument, *self.after, **self.options), float)
        except Exception as error:
            raise InputError(
                f"Your function {self.name} fails on an array of shape {argument.shape}: {error}"
            ) from error
        if result.shape != argument.shape:
            raise InputError(
                f"Your function {self.name} must keep the shape {argument.shape}, but gives "
                f"{result.shape}."
            )
        return result.reshape(values.shape)

    def apply(self, values: Array, grid: Array) -> Array:
        result, ends = self._call(values), [0, len(values) - 1]
        alone = np.vstack([self._call(values[[end]]) for end in ends])
        atol = 1e-9 * np.nan_to_num(np.abs(result[ends]), posinf=0).max()
        if not np.allclose(alone, result[ends], rtol=1e-6, atol=atol, equal_nan=True):
            raise InputError(
                f"Your function {self.name} makes a row depend on other rows, so prediction could "
                "not repeat it. Apply it beforehand, or rename it if you mean the built-in one."
            )
        return result


def apply_transforms(
    values: Array, transforms: list[Transform], grid: Array, rows: Array, data: Table, text: str
) -> Array:
    """Apply the transforms in order, checking each result. `rows` locates values for errors."""
    for transform in transforms:
        with np.errstate(all="ignore"):
            values = checked(transform.apply(values, grid), rows, data, text, transform.fails)
    return values


def on_measurements(coefs: Array, transforms: list[Transform], grid: Array) -> Array:
    """From coefficients of linearly transformed curves, (..., point), to those of the curves."""
    if not transforms:
        return coefs
    result = np.empty(coefs.shape)
    for part in blocks(len(grid), len(grid)):
        units = np.eye(part.stop - part.start, len(grid), part.start)
        for transform in transforms:
            units = transform.apply(units, grid)
        result[..., part] = coefs @ units.T
    return result


def checked(values: Array, rows: Array, data: Table, text: str, reason: str) -> Array:
    """Return `values`, or raise if any is not finite or too large. `reason` is the likely cause."""
    for i, j in np.argwhere(~(np.abs(values) <= LARGEST))[:1]:
        raise InputError(
            f"{text} is {values[i, j]} in {data.row(rows[i])}: {reason}. "
            "Correct that row, or set it to NaN for no data."
        )
    return values


def transformed(
    values: Array,
    transforms: list[Transform],
    grid: Array,
    is_missing: Array,
    data: Table,
    text: str,
) -> Array:
    """Apply the transforms in blocks of rows, into a new array. Unused rows are NaN."""
    if not transforms:
        return values
    result, usable = np.full(values.shape, np.nan), np.flatnonzero(~is_missing & ~data.unchecked)
    for part in blocks(len(usable), values.shape[1]):
        block = np.asarray(values[usable[part]], float)
        result[usable[part]] = apply_transforms(block, transforms, grid, usable[part], data, text)
    return result
