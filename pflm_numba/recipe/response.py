"""The response: numbers in a family's range, or two labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listed, shown
from ..formula.parsing import Token
from ..frames import columns
from ..frames.aliases import Aliaser
from ..frames.encoding import Encoding
from ..frames.tables import Table


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    family: str
    encoding: Encoding | None  # for an expression rather than a column
    classes: list[Any] | None = None  # a binomial response's labels; the second is the event

    @classmethod
    def of(cls, tokens: list[Token], family: str, aliaser: Aliaser) -> "Response":
        if len(tokens) != 1 or tokens[0][0] not in ("name", "python"):
            raise InputError(
                "The left of ~ must be one column or call. Wrap arithmetic in I(), and odd names "
                "in `backticks`."
            )
        kind, text = tokens[0]
        if kind == "python" and text.startswith("C(") and text[2:-1].strip("` ") in aliaser.data:
            kind, text = "name", text[2:-1].strip("` ")
        code = aliaser.rewrite([(kind, text)])
        return cls(
            text.strip(), family, Encoding.of(f"0 + {code}", aliaser) if kind == "python" else None
        )

    def read(self, data: Table) -> pd.DataFrame:
        if self.encoding:
            return self.encoding.read(data)
        column = data.column(self.name)
        if self.family == "binomial":
            return columns.levels(column).to_frame()
        if not columns.holds_numbers(column) and columns.levels(column).nunique() == 2:
            try:
                columns.numbers(column)
            except InputError as error:
                raise InputError(f'{error} For two classes, pass family="binomial".') from None
        return pd.DataFrame({self.name: columns.finite_numbers(column, data)}, index=column.index)

    def learn(self, raw: pd.DataFrame) -> "Response":
        if self.encoding:
            encoding = self.encoding.learn(raw)
            if len(encoding.names) != 1:
                raise InputError(f"The response {self.name} must give one column of numbers.")
            classes = [0, 1] if self.family == "binomial" else None
            return replace(self, encoding=encoding, classes=classes)
        if self.family != "binomial":
            return self
        classes = raw[self.name].cat.remove_unused_categories().cat.categories.tolist()
        if len(classes) != 2:
            raise InputError(
                f"A binomial response needs exactly two classes, but {self.name!r} has "
                f"{len(classes):,} in the usable rows: {listed(classes)}."
            )
        return replace(self, classes=classes)

    def apply(self, raw: pd.DataFrame, rows: Array, data: Table) -> Array:
        if self.encoding:
            y = self.encoding.apply(raw, rows, data)[:, 0]
        elif self.classes:
            y = raw[self.name].isin(self.classes[1:]).to_numpy(float)
        else:
            y = raw[self.name].to_numpy()
        wrong = (
            y * (1 - y) != 0 if self.family == "binomial" else (y < 0) & (self.family == "poisson")
        )
        for i in np.flatnonzero(wrong & rows & ~np.isnan(y))[:1]:
            allowed = "0 or 1" if self.family == "binomial" else "a count, 0 or more"
            raise InputError(
                f"A {self.family} response must be {allowed}, but {self.name!r} is {shown(y[i])} "
                f"in {data.row(i)}."
            )
        return np.asarray(y)
