"""What terms share that take curves, or single columns, inside transforms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..common.fields import Fields, Saved
from ..curves.column_checks import check_overlap, warn_of_left_out
from ..curves.curve import Curve
from ..curves.transforms import (
    TRANSFORMS,
    Transform,
    load_transforms,
    save_transforms,
    transformed,
    transforms_of,
)
from ..errors import InputError
from ..formula.arguments import Argument
from ..frames.columns import holds_curves, holds_numbers
from ..frames.tables import Table
from .term import ColumnUses, TermValues, read_columns

ONE_GRID = "With Dask, curves must be columns of the data on one common grid."


def read_curve(curve: Curve, data: Table, scope: Mapping[str, Any]) -> TermValues:
    found, values = curve.read(data, scope)
    gaps, refusal = {curve.source.name: found.gaps}, ONE_GRID if found.regridded else None
    return TermValues(values, found.empty, gaps, {curve: found.values}, refusal)


def check_curve(curve: Curve, uses: ColumnUses) -> None:
    """Refuse, or warn of, a curve that takes too many columns or too few."""
    explained = uses.terms | uses.named | uses.response
    warn_of_left_out(curve.source.name, [name for name in curve.left_out if name not in explained])
    check_overlap(curve.source, uses.terms, uses.response, uses.named | uses.scalars)


def lazy_refusal(curves: list[Curve]) -> str | None:
    uneven = any(curve.source.own_times or curve.source.fingerprints for curve in curves)
    return ONE_GRID if uneven else None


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
