"""What terms share that take curves, or single columns, inside transforms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array
from ..common.checks import as_numbers, check_choice
from ..common.fields import Fields, Saved
from ..curves.column_checks import check_overlap, warn_of_left_out
from ..curves.curve import Curve
from ..curves.transform_calls import TRANSFORMS, load_transforms, save_transforms, transforms_of
from ..curves.transforms import Transform, transformed
from ..errors import InputError, shown
from ..formula.arguments import Argument
from ..frames.columns import holds_curves, holds_numbers
from ..frames.tables import Table
from .cycles import seam_of, warn_of_long_seam
from .term import ColumnUses, Term, TermValues, read_columns

ONE_GRID = "With Dask, curves must be columns of the data on one common grid."


def read_curve(curve: Curve, data: Table, scope: Mapping[str, Any]) -> TermValues:
    found, values = curve.read(data, scope)
    gaps = {curve.source.name: found.gaps} if found.gaps else {}
    refusal = ONE_GRID if found.regridded else None
    return TermValues(values, found.empty, gaps, {curve: found}, refusal)


def check_curve(curve: Curve, uses: ColumnUses) -> None:
    """Refuse, or warn of, a curve that takes too many columns or too few."""
    explained = uses.terms | uses.named | uses.response
    warn_of_left_out(curve.source.name, [name for name in curve.left_out if name not in explained])
    check_overlap(curve.source, uses.terms, uses.response, uses.named | uses.scalars)


def given_values(grid: object) -> Array:
    """The values of a column at which the user asks for an effect."""
    values = as_numbers("grid", grid)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"grid must be a sequence of finite numbers, not {shown(grid)}.")
    return values


def is_summed(integration: object) -> bool:
    """From the option `integration`."""
    if integration is not None:
        check_choice("integration", integration, ["trapezoid", "sum"])
    return integration == "sum"


def lazy_refusal(curves: list[Curve]) -> str | None:
    uneven = any(curve.source.own_times or curve.source.fingerprints for curve in curves)
    return ONE_GRID if uneven else None


@dataclass(frozen=True, eq=False)
class OfCurve(Term):
    """A term that integrates along one curve, whose values on the ascending grid come first."""

    identifies_rows = True

    curve: Curve
    period: float | None = None  # in the grid's unit
    summed: bool = False  # whether the points are added up, rather than integrated
    closed: bool = True  # False in fits saved by 0.3.0, whose integrals stop at the last point

    @property
    def seam(self) -> float | None:
        """As `seam_of`, if the integral runs round a circle."""
        return seam_of(self.curve.grid, self.period) if self.period and self.closed else None

    @property
    def saved_seam(self) -> Saved:
        return {"closed": True} if self.period and self.closed else {}

    def check_columns(self, uses: ColumnUses) -> None:
        check_curve(self.curve, uses)
        if self.seam and not self.summed:
            warn_of_long_seam(self.curve.grid, self.seam, self.label(self.name))

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.kind, *self.curve.identity)

    @property
    def width(self) -> int:
        return self.curve.width

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        return read_curve(self.curve, data, scope)

    @property
    def curves(self) -> list[Curve]:
        return [self.curve]

    @property
    def curve_spans(self) -> list[slice]:
        return [slice(0, self.curve.width)]

    def input_name(self, position: int) -> str:
        return self.curve.input_name(position)

    def with_curves(self, change: Callable[[Curve], Curve]) -> Self:
        return replace(self, curve=change(self.curve))

    @property
    def lazy_refusal(self) -> str | None:
        return lazy_refusal(self.curves)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of numbers."""

    saved: ClassVar[Fields] = {"text": str, "name": str, "transforms": TRANSFORMS}
    width: ClassVar[int] = 1

    text: str  # as written, with its transforms
    name: str
    transforms: list[Transform]

    @classmethod
    def of(cls, argument: Argument, kind: str, data: Table) -> "Column":
        """`kind` is that of the term, for messages."""
        column = data.column(argument.name)
        if holds_curves(column):
            raise InputError(f"{kind}() takes a number, but {argument.name!r} holds curves.")
        if not holds_numbers(column):
            try:
                read_columns(data, [argument.name])
            except InputError as error:
                raise InputError(
                    f"{error} If it holds labels, write (1 | g), or {kind}(...):g for one function "
                    "in each level."
                ) from None
        return cls(argument.text, argument.name, transforms_of(argument, None))

    @property
    def columns(self) -> list[str]:
        return [self.name]

    def input_name(self, position: int) -> str:
        return repr(self.text)

    def read(self, data: Table) -> TermValues:
        found = read_columns(data, self.columns)
        values = transformed(
            found.values, self.transforms, np.zeros(1), found.lacking, data, self.text
        )
        return found._replace(values=values)

    def save(self) -> Saved:
        transforms = save_transforms(self.transforms)
        return {"text": self.text, "name": self.name, "transforms": transforms}

    @classmethod
    def load(cls, saved: Saved) -> "Column":
        return cls(saved["text"], saved["name"], load_transforms(saved["transforms"]))
