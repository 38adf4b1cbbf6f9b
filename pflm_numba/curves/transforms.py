"""What a formula may do to a curve, or to a column, before a term takes it."""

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
from .derivatives import derivative, stretches
from .grids import Grid
from .visits import Visits

# Each has the number of its operands.
ELEMENTWISE = {"clip": 3} | {
    name: member.nin
    for name, member in vars(np).items()
    if isinstance(member, np.ufunc) and member.nout == 1 and not member.signature
    if any(types.startswith("d" * member.nin + "->") for types in member.types)
}
# A curve that varies by less than this share of its size is flat but for rounding.
FLAT = 1e-13
# The mean curve's spread over the curves' own is about their correlation with it, which msc divides
# by. The first is rounding in single precision. Below the second, some are likely near zero.
NO_SHAPE, LITTLE_SHAPE = 1e-6, 0.6


class Transform(ABC):
    """Acts on each row alone."""

    kind: ClassVar[str]
    saved: ClassVar[Fields] = {}
    fails: ClassVar[str] = "a value is outside the function's domain"  # why it may give NaN
    caveat: ClassVar[str | None] = None  # what the summary should say of it
    pointwise: ClassVar[bool] = False  # it acts on each value alone

    @property
    def identity(self) -> str:
        """Equal for those that are written alike, whatever they have learned."""
        return repr(self)

    @property
    def waits(self) -> bool:
        """Whether it has yet to learn from the training rows."""
        return False

    def totals(
        self, values: Array, visits: Visits | None, usable: Array, weights: Array, counts: Array
    ) -> Any:
        """If it `waits`: what it learns from, which adds up over partitions.

        The weights, and how often rows count, are the usable rows'.
        """
        raise NotImplementedError

    def with_totals(self, totals: Any, grid: Grid, text: str) -> "Transform":
        """If it `waits`: the transform that has learned from those. `text` is for messages."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, values: Array, grid: Array) -> Array:
        """From (row, point) to the same shape."""


class Completion(Transform):
    """It takes the place of filling gaps, so it sees a curve's visits rather than its values."""

    least: ClassVar[int]  # the visits that a curve needs
    has_own_domain: ClassVar[bool] = False  # each curve has, so any times and lengths will do

    def grid_for(self, measured: Grid) -> Grid:
        """That of the whole curves."""
        return measured

    def gaps(self, visits: Visits) -> Gaps | None:
        """What the user is to be told of. By default nothing, since gaps are what it is for."""
        return None

    @abstractmethod
    def complete(self, visits: Visits, grid: Array) -> Array:
        """(row, point)."""

    def apply(self, values: Array, grid: Array) -> Array:
        return self.complete(Visits.of_matrix(values, Grid(grid)), grid)


def standard_normal_variate(values: Array) -> Array:
    """Each curve less its mean, over its standard deviation. A flat one becomes NaN."""
    mean = values.mean(axis=1, keepdims=True)
    centred = values - mean
    spread = np.sqrt(np.vecdot(centred, centred) / (values.shape[1] - 1))[:, None]
    centred /= np.where(spread > FLAT * np.abs(mean), spread, np.nan)
    return np.asarray(centred)


@dataclass(frozen=True)
class Snv(Transform):
    kind, fails = "snv", "the curve is flat"

    def apply(self, values: Array, grid: Array) -> Array:
        return standard_normal_variate(values)


@dataclass(frozen=True, eq=False)
class Msc(Transform):
    """Undoes the straight line that takes the mean training curve nearest to each curve."""

    kind, fails = "msc", "the curve, or the mean training curve, is flat"
    saved: ClassVar[Fields] = {"reference": Floats("point")}
    reference: Array | None = None  # until it is learned

    @property
    def identity(self) -> str:
        return self.kind

    @property
    def waits(self) -> bool:
        return self.reference is None

    def totals(
        self, values: Array, visits: Visits | None, usable: Array, weights: Array, counts: Array
    ) -> Array:
        """Of the weights, the curves' standard deviations along the grid, and the curves."""
        curves = values[usable]
        return np.append([weights.sum(), weights @ curves.std(axis=1)], weights @ curves)

    def with_totals(self, totals: Array, grid: Grid, text: str) -> "Msc":
        spread, mean = totals[1] / totals[0], totals[2:] / totals[0]
        share = mean.std() / spread if spread else 1.0
        message = (
            f"{text} scales each curve to the mean training curve, but that varies only "
            f"{share:.1g} times as much as they do, so they have little shape in common. If they "
            "were centred, give them as measured; or use snv()."
        )
        if share < NO_SHAPE:
            raise InputError(message)
        if share < LITTLE_SHAPE:
            warn(message)
        return Msc(mean)

    def apply(self, values: Array, grid: Array) -> Array:
        assert self.reference is not None
        shape = standard_normal_variate(self.reference[None])[0]
        standard = standard_normal_variate(values)
        gains = standard @ shape / (shape @ (self.reference - self.reference.mean()))
        return np.asarray(standard / gains[:, None] + self.reference.mean())


@dataclass(frozen=True)
class Derivative(Transform):
    kind = "deriv"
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
        if len(shortest := min(stretches(grid), key=len)) <= order:
            raise InputError(
                f"deriv needs {order + 1} points in each unbroken part of the grid, but the part "
                f"from {grid[shortest[0]]:g} has {counted(len(shortest), 'point')}. Leave it out."
            )
        return cls(order, size, degree)

    def apply(self, values: Array, grid: Array) -> Array:
        return derivative(values, grid, self.order, self.window, self.polyorder)


@dataclass(frozen=True)
class Elementwise(Transform):
    kind, pointwise = "numpy", True
    saved: ClassVar[Fields] = {
        "name": OneOf(*ELEMENTWISE),
        "before": ListOf(Number()),
        "after": ListOf(Number()),
    }
    name: str
    before: list[float]  # the numbers that are its other operands
    after: list[float]

    def __post_init__(self) -> None:
        others, wanted = [*self.before, *self.after], ELEMENTWISE[self.name] - 1
        if len(others) != wanted or not all(isinstance(other, Real) for other in others):
            raise InputError(f"np.{self.name} takes the values and {counted(wanted, 'number')}.")

    def apply(self, values: Array, grid: Array) -> Array:
        return np.asarray(getattr(np, self.name)(*self.before, values, *self.after), float)


@dataclass(frozen=True, eq=False)
class OwnFunction(Transform):
    """A function of the caller's. Only a pickle can hold it."""

    kind = "function"
    saved: ClassVar[Fields] = {"name": str, "function": object, "after": list, "options": dict}
    name: str
    function: Callable[..., Any]
    after: list[Any]
    options: dict[str, Any]

    def _call(self, values: Array) -> Array:
        given = values.copy() if values.shape[1] > 1 else values[:, 0].copy()
        try:
            result = np.asarray(self.function(given, *self.after, **self.options), float)
        except Exception as error:
            raise InputError(
                f"Your function {self.name} fails on an array of shape {given.shape}: {error}"
            ) from error
        if result.shape != given.shape:
            raise InputError(
                f"Your function {self.name} must keep the shape {given.shape}, but gives "
                f"{result.shape}."
            )
        return result.reshape(values.shape)

    def apply(self, values: Array, grid: Array) -> Array:
        result, ends = self._call(values), [0, len(values) - 1]
        alone = np.vstack([self._call(values[[end]]) for end in ends])
        slack = 1e-9 * np.nan_to_num(np.abs(result[ends]), posinf=0).max()
        if not np.allclose(alone, result[ends], rtol=1e-6, atol=slack, equal_nan=True):
            raise InputError(
                f"Your function {self.name} makes a row depend on other rows, so prediction could "
                "not repeat it. Apply it beforehand, or rename it if you mean the built-in one."
            )
        return result


def applied(
    values: Array, transforms: list[Transform], grid: Array, rows: Array, data: Table, text: str
) -> Array:
    """The transforms in turn, for values that stand in those `rows` of the data."""
    for transform in transforms:
        with np.errstate(all="ignore"):
            values = checked(transform.apply(values, grid), rows, data, text, transform.fails)
    return values


def checked(values: Array, rows: Array, data: Table, text: str, reason: str) -> Array:
    """Computed values, which must be finite. `reason` says why one might not be."""
    for i, j in np.argwhere(~(np.abs(values) <= LARGEST))[:1]:
        raise InputError(
            f"{text} is {values[i, j]} in {data.row(rows[i])}: {reason}. "
            "Correct that row, or set it to NaN for no data."
        )
    return values


def transformed(
    values: Array, transforms: list[Transform], grid: Array, lacking: Array, data: Table, text: str
) -> Array:
    """A new array with the transforms applied in turn. Rows that are not in use hold NaN."""
    if not transforms:
        return values
    result, usable = np.full(values.shape, np.nan), np.flatnonzero(~lacking & ~data.unchecked)
    for part in blocks(len(usable), values.shape[1]):
        block = np.asarray(values[usable[part]], float)
        result[usable[part]] = applied(block, transforms, grid, usable[part], data, text)
    return result
