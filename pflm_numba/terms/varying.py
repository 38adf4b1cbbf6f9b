"""fn(X):s(z): the integral of X(t) F(t, z), a slope that varies smoothly with a column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array, Matrix
from ..common.fields import Extra, Fields, Maybe, Number, Saved
from ..curves.curve import Curve
from ..curves.transforms import Transform
from ..formula.term_calls import Syntax, TermCall
from ..frames.tables import Table
from .arguments import OfCurve, is_summed
from .column import Column
from .cycles import column_period_of, period_of, wound
from .input_moments import InputMoments
from .inputs import FAR_FROM_ZERO
from .kernels import Kernel
from .surfaces.axes import Direction, few_in_each_row
from .surfaces.basis import RankOneBasis
from .surfaces.surface import Surface
from .term import ColumnUses, TermValues
from .training import TrainingRows


class VaryingBasis(RankOneBasis):
    """A row has its curve at the two knots beside its column's value."""

    def masses(self, values: Array) -> Matrix:
        curves = self.from_origin(values[:, :-1])[..., None]
        places, weights = self.second.axis.beside(values[:, -1])
        starts = np.arange(curves.shape[1])[:, None] * len(self.second.axis)
        return few_in_each_row(
            starts + places[:, None], curves * weights[:, None], self.typical.size
        )

    def along_each(self, values: Array, first: Array, second: Array) -> tuple[Array, Array]:
        return self.from_origin(values[:, :-1]) @ first.T, self.second.axis.at(
            second, values[:, -1]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class VaryingSlope(OfCurve, Surface):
    """Its inputs are the curve's, and then the column."""

    kind = "varying_slope"
    syntax = Syntax("fn(X):s(z)", functions=("fn", "s"))
    basis_class = VaryingBasis
    has_slope = True
    saved: ClassVar[Fields] = {
        "curve": Curve.saved,
        "period": Maybe(Number(0, finite=True)),
        "summed": bool,
        "closed": Extra(bool),
        "column": Column.saved,
        "column_period": Maybe(Number(0, finite=True)),
    }

    column: Column
    column_period: float | None

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        grid, integration, periods = (
            call.options.get(name, (None, None)) for name in ("grid", "integration", "period")
        )
        column = Column.of(call.arguments[1], "s", data, scope)
        curve = Curve.of(
            call.arguments[0], grid[0], data, scope, reserved_columns | {*column.columns}
        )
        return cls._of(
            curve,
            column,
            period=period_of(periods[0], f"fn({curve.text})", curve.grid),
            summed=is_summed(integration[0]),
            column_period=column_period_of(periods[1], f"s({column.text})", column, data),
        )

    @classmethod
    def _of(cls, curve: Curve, column: Column, **options: Any) -> Self:
        name = f"{curve.text}:s({column.text})"
        return cls(name, [*curve.columns, *column.columns], curve, column=column, **options)

    @property
    def directions(self) -> tuple[Direction, Direction]:
        name = "point" if self.column.text != "point" else "position"
        return (
            Direction.along(self, name),
            Direction.of_column(self.column, self.width - 1, self.column_period),
        )

    def check_columns(self, uses: ColumnUses) -> None:
        super().check_columns(uses._replace(named=uses.named | {*self.column.columns}))
        Surface.check_columns(self, uses)

    @property
    def identity(self) -> tuple[str, ...]:
        return (*super().identity, self.column.text)

    @property
    def width(self) -> int:
        return self.curve.width + 1

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        curve, column = super().read(data, scope), self.column.read(data)
        return TermValues.joined([curve, wound(column, self.column_period)])

    @property
    def varies_with(self) -> list[str]:
        return [self.column.text]

    def doubt(self, kernels: list[Kernel], rows: TrainingRows) -> str | None:
        is_far = rows.inputs.is_off_centre(FAR_FROM_ZERO, slice(-1))
        if rows.centred or rows.inputs.by is not None or not is_far:
            return super().doubt(kernels, rows)
        return (
            f"The curves of {self.label(self.name)} lie far from zero, so the term is mostly a "
            f"function of {self.column.text} alone, and the slope's changes may be lost. Write * "
            f"for : to add s({self.column.text})."
        )

    def origin(self, rows: TrainingRows) -> Array | None:
        """The mean curve, if s(z) is in the model to hold the function of z that it adds."""
        return InputMoments.of(rows).means[:-1] if rows.centred else None

    def input_name(self, position: int) -> str:
        return (self.curve if position < self.curve.width else self.column).input_name(position)

    def label(self, name: str) -> str:
        return f"fn({self.curve.text}){name.removeprefix(self.curve.text)}"

    @property
    def transforms(self) -> list[Transform]:
        return [*self.curve.transforms, *self.column.transforms]

    def save(self) -> Saved:
        options = {name: getattr(self, name) for name in ("period", "summed", "column_period")}
        return (
            options | self.saved_seam | {"curve": self.curve.save(), "column": self.column.save()}
        )

    @classmethod
    def load(cls, saved: Saved) -> Self:
        parts: Saved = {"curve": Curve.load(saved["curve"]), "column": Column.load(saved["column"])}
        parts["closed"] = bool(saved.get("closed"))
        return cls._of(**saved | parts)
