"""The response: which column or call it is, and the family that reads it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, shown
from ..families.interface import Family
from ..formula.tokens import Token
from ..frames.aliases import Aliaser
from ..frames.columns import Level
from ..frames.encoding import Encoding
from ..frames.tables import Table


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    family: Family
    encoding: Encoding | None  # for an expression rather than a column
    classes: list[Level] | None = None

    @classmethod
    def of(cls, tokens: list[Token], family: Family, aliaser: Aliaser) -> "Response":
        if len(tokens) != 1 or tokens[0].kind not in ("name", "python"):
            raise InputError(
                "The left of ~ must be one column or call. Wrap arithmetic in I(), and odd names "
                "in `backticks`."
            )
        kind, text = tokens[0]
        if kind == "python" and text.startswith("C(") and text[2:-1].strip("` ") in aliaser.data:
            kind, text = "name", text[2:-1].strip("` ")
        code = aliaser.rewrite([Token(kind, text)])
        return cls(
            text.strip(), family, Encoding.of(f"0 + {code}", aliaser) if kind == "python" else None
        )

    def read(self, data: Table) -> pd.DataFrame:
        """The columns that the response is made of, with missing values still among them."""
        if self.encoding:
            return self.encoding.read(data)
        return self.family.read(data.column(self.name), data).to_frame()

    def learn(self, raw: pd.DataFrame) -> "Response":
        """The response with its classes and transforms, from the usable rows of `read`."""
        if self.encoding is None:
            self._check_width(1)
            return replace(self, classes=self.family.classes(raw[self.name]))
        encoding = self.encoding.learn(raw)
        self._check_width(len(encoding.names))
        return replace(self, encoding=encoding, classes=self.family.classes(None))

    def _check_width(self, width: int) -> None:
        if width != self.family.width:
            wanted = "one column" if self.family.width == 1 else f"{self.family.width} columns"
            raise InputError(f"The response {self.name} must give {wanted} of numbers.")

    def apply(self, raw: pd.DataFrame, rows: Array, data: Table) -> Array:
        """`y` for every row of `raw`. It is checked, and valid, only in the flagged `rows`."""
        family = self.family
        if self.encoding:
            y = self.encoding.apply(raw, rows, data)
            y = y[:, 0] if family.width == 1 else y
        else:
            y = family.encode(raw[self.name], self.classes)
        for i in np.flatnonzero(family.impossible(y) & rows & ~lacks_value(y))[:1]:
            raise InputError(
                f"A {family.name} response must be {family.allowed}, but {self.name!r} is "
                f"{shown(y[i].tolist())} in {data.row(i)}."
            )
        return y


def lacks_value(y: Array) -> Array:
    """Flag the rows with a NaN in any of the response's columns."""
    return np.asarray(np.isnan(y).any(axis=tuple(range(1, y.ndim))))
