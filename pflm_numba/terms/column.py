"""An argument that is one value in each row: a column of numbers or times, or an expression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.checks import as_numbers
from ..common.fields import Extra, Fields, Saved
from ..curves.transform_calls import (
    TRANSFORMS,
    is_transform,
    load_transforms,
    save_transforms,
    transforms_of,
)
from ..curves.transforms import Transform, checked, transformed
from ..errors import InputError, shown, warn
from ..formula.arguments import Argument
from ..frames.columns import holds_curves, holds_numbers, numbers
from ..frames.tables import Table
from .expressions import Expression, columns_in
from .term import Span, TermValues, read_columns
from .times import TimeScale


@dataclass(frozen=True, eq=False)
class Column:
    saved: ClassVar[Fields] = {
        "text": str,
        "name": str,
        "transforms": TRANSFORMS,
        "expression": Extra(Expression.saved),
        "scale": Extra(TimeScale.saved),
    }
    width: ClassVar[int] = 1

    text: str  # as written, with its transforms
    name: str
    steps: list[Transform]
    expression: Expression | None = None  # in place of `name` and `steps`
    scale: TimeScale | None = None  # if the values are dates or durations

    @classmethod
    def of(cls, argument: Argument, kind: str, data: Table, scope: Mapping[str, Any]) -> "Column":
        """`kind` is the term's name in a formula, for messages."""
        if _is_expression(argument, data):
            expression = Expression.of(argument.code or argument.text, data, scope)
            column = cls(argument.text, argument.text, [], expression)
            values = column._evaluated(data)
        else:
            values = data.column(argument.name)
            column = cls(argument.text, argument.name, transforms_of(argument, None))
        if holds_curves(values):
            raise InputError(f"{kind}() takes a number, but {column.name!r} holds curves.")
        if (scale := TimeScale.of(values)) is None and not holds_numbers(values):
            try:
                numbers(values)
            except InputError as error:
                raise InputError(
                    f"{error} If it holds dates, use pd.to_datetime; if labels, write (1 | g), or "
                    f"{kind}(...):g for one function in each level."
                ) from None
        return replace(column, scale=scale)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.expression.columns)) if self.expression else [self.name]

    @property
    def transforms(self) -> list[Transform]:
        return [*self.expression.own] if self.expression else self.steps

    @property
    def kind(self) -> str:
        """ "number", "date" or "duration", as for a grid."""
        return self.scale.kind if self.scale else "number"

    def input_name(self, position: int) -> str:
        return repr(self.text)

    def _evaluated(self, data: Table) -> pd.Series:
        """The expression in the rows that have all its columns, indexed by their positions."""
        assert self.expression
        variables = self.expression.variables(data)[~data.unchecked].dropna()
        if not len(variables):
            return pd.Series([], variables.index, float)
        return self.expression.evaluate(variables, self.text)

    def read(self, data: Table) -> TermValues:
        if self.expression:
            evaluated, values = self._evaluated(data), np.full((len(data), 1), np.nan)
            numeric = (
                self.scale.numbers(evaluated) if self.scale else numbers(evaluated, "The argument")
            )
            rows = evaluated.index.to_numpy()
            values[rows] = checked(numeric[:, None], rows, data, self.text, Transform.fails)
            refusal = f"With Dask, {self.text} cannot take a statistic of all rows. Give a number."
            lazy_refusal = refusal if self.expression.has_statistics else None
            return TermValues(values, np.isnan(values[:, 0]), lazy_refusal=lazy_refusal)
        if self.scale:
            values = self.scale.numbers(data.column(self.name))[:, None]
            return TermValues(values, np.isnan(values[:, 0]))
        read = read_columns(data, self.columns)
        values = transformed(read.values, self.steps, np.zeros(1), read.lacking, data, self.text)
        return read._replace(values=values)

    # Showing its values

    def given(self, grid: object) -> Array:
        """The values at which the user asks for an effect."""
        if self.scale:
            return self.scale.given(grid, repr(self.text))
        return given_values(grid)

    def labels(self, values: Array) -> pd.Index:
        index = self.scale.labels(values) if self.scale else pd.Index(values)
        return index.rename(self.text)

    @property
    def axis_label(self) -> str:
        return self.text + " (hours)" * (self.kind == "duration")

    def shown_value(self, value: float, digits: int) -> str:
        return str(self.labels(np.array([value]))[0]) if self.scale else f"{value:.{digits}g}"

    def warn_if_far(self, grid: object, span: Span) -> None:
        values = self.given(grid)
        for value in values[span.is_far(values)][:1]:
            low, high = (self.shown_value(float(end), 6) for end in (span.low, span.high))
            warn(
                f"grid has {self.text} at {self.shown_value(value, 6)}, far outside the training "
                f"data, {low} to {high}, where the effect means little."
            )

    def cycle_start(self, period: float | None) -> float:
        """The offset that is added to values modulo the period, to show them."""
        return self.scale.cycle_start(period) if self.scale and period else 0.0

    def save(self) -> Saved:
        saved = {"text": self.text, "name": self.name, "transforms": save_transforms(self.steps)}
        extras = {"expression": self.expression, "scale": self.scale}
        return saved | {name: value.save() for name, value in extras.items() if value}

    @classmethod
    def load(cls, saved: Saved) -> "Column":
        expression = Expression.load(saved["expression"]) if saved.get("expression") else None
        steps, scale = load_transforms(saved["transforms"]), TimeScale.load(saved.get("scale"))
        return cls(saved["text"], saved["name"], steps, expression, scale)


def _is_expression(argument: Argument, data: Table) -> bool:
    """Whether it is more than one column of numbers inside elementwise transforms."""
    if argument.name in data and not argument.calls:
        return False
    named = columns_in(argument.code or argument.text, data)
    if argument.name not in data:
        return bool(named) and not argument.run
    is_time = TimeScale.of(data.column(argument.name)) is not None
    return is_time or len(named) > 1 or not all(map(is_transform, argument.calls))


def given_values(grid: object) -> Array:
    values = as_numbers("grid", grid)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"grid must be a sequence of finite numbers, not {shown(grid)}.")
    return values
