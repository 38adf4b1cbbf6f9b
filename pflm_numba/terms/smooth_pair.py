"""s(a, b): a smooth surface over two columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array, Matrix
from ..common.fields import Fields, ListOf, Maybe, Number, Saved
from ..curves.transforms import Transform
from ..engine.columns import Columns, Dense, side_by_side
from ..engine.tensor import Cells, Tensor
from ..errors import InputError, shown
from ..formula.term_calls import Syntax, TermCall, values
from ..frames.tables import Table
from .column import Column
from .cycles import column_period_of, wound
from .inputs import Inputs
from .surfaces.axes import Direction, few_in_each_row
from .surfaces.basis import RankOneBasis
from .surfaces.surface import Surface
from .term import TermValues


class PairBasis(RankOneBasis):
    """A row has its mass at the four knots around it."""

    coded = True

    def as_codes(self, inputs: Inputs) -> Columns:
        values, sides = inputs.block(slice(None)), (self.first, self.second)
        located = (side.axis.located(column) for side, column in zip(sides, values.T, strict=True))
        lefts, fractions = map(np.array, zip(*located, strict=True))
        cells = Cells(lefts, fractions, inputs.multipliers, self.typical.shape)
        shift = self.centred * self.typical_scores[*self.pairs]
        products = Tensor.of(cells, self.first.weighted, self.second.weighted, self.pairs, shift)
        if not len(self.mixtures):
            return products
        return side_by_side([products, Dense(self.having(mixtures=self.mixtures).project(inputs))])

    def masses(self, values: Array) -> Matrix:
        down, down_weights = self.first.axis.beside(values[:, 0])
        across, across_weights = self.second.axis.beside(values[:, 1])
        places = down[:, :, None] * len(self.second.axis) + across[:, None]
        return few_in_each_row(
            places, down_weights[:, :, None] * across_weights[:, None], self.typical.size
        )

    def along_each(self, values: Array, first: Array, second: Array) -> tuple[Array, Array]:
        return self.first.axis.at(first, values[:, 0]), self.second.axis.at(second, values[:, 1])

    def shown_means(self, points: Array) -> tuple[Array | float, Array | float]:
        return 0.0, self.typical_scores


@dataclass(frozen=True, eq=False)
class SmoothPair(Surface):
    kind = "smooth_pair"
    syntax = Syntax("s(a, b)", ("kernel", "mu", "period"), partial(values, 2), functions=("s",))
    basis_class = PairBasis
    saved: ClassVar[Fields] = {
        "arguments": ListOf(Column.saved, 2),
        "periods": ListOf(Maybe(Number(0, finite=True)), 2),
    }

    arguments: list[Column]
    periods: list[float | None]  # The inputs are the remainders.

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        first, second = arguments = [Column.of(each, "s", data, scope) for each in call.arguments]
        name, given = f"s({first.text}, {second.text})", call.options.get("period")
        if first.text == second.text:
            raise InputError(f"{name} has the same column twice. Write s({first.text}).")
        if given is not None and (not isinstance(given, tuple | list) or len(given) != 2):
            raise InputError(
                f"period= of {name} has an entry for each column, such as (12, None), "
                f"not {shown(given)}."
            )
        pairs = zip(given or (None, None), arguments, strict=True)
        periods = [column_period_of(each, name, column, data) for each, column in pairs]
        return cls._of(arguments, periods)

    @classmethod
    def _of(cls, arguments: list[Column], periods: list[float | None]) -> Self:
        name = f"s({', '.join(each.text for each in arguments)})"
        columns = dict.fromkeys(column for each in arguments for column in each.columns)
        return cls(name, list(columns), arguments, periods)

    @property
    def directions(self) -> tuple[Direction, Direction]:
        first, second = map(Direction.of_column, self.arguments, (0, 1), self.periods)
        return first, second

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.kind, *sorted(each.text for each in self.arguments))

    @property
    def width(self) -> int:
        return 2

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        inputs = (each.read(data) for each in self.arguments)
        return TermValues.joined(list(map(wound, inputs, self.periods)))

    @property
    def varies_with(self) -> list[str]:
        return [each.text for each in self.arguments]

    def input_name(self, position: int) -> str:
        return self.arguments[position].input_name(0)

    @property
    def transforms(self) -> list[Transform]:
        return [transform for each in self.arguments for transform in each.transforms]

    def save(self) -> Saved:
        return {"arguments": [each.save() for each in self.arguments], "periods": self.periods}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls._of(list(map(Column.load, saved["arguments"])), saved["periods"])
