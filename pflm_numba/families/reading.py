"""How a family reads its response, and what it asks of it."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError
from ..frames import columns
from ..frames.columns import Level
from ..frames.tables import Table


class Fault(NamedTuple):
    """A rule for one of the response's columns, and the rows that break it."""

    column: int
    allowed: str  # continues "must be"
    rows: Array  # flags


class Reading:
    """The defaults are for one column of any numbers."""

    widths: ClassVar[tuple[int, ...]] = (1,)  # how many columns the response may be written as
    call: ClassVar[str | None] = None  # the function that joins several in a formula
    several: ClassVar[str | None] = None  # and the one that lists several responses
    has_classes: ClassVar[bool] = False  # it learns labels from the training rows
    has_many_classes: ClassVar[bool] = False  # and `y` is a position among any number of them
    stratified: ClassVar[bool] = False  # it takes strata(), as one more column
    takes_rates: ClassVar[bool] = False  # frequency weights may be exposures, in any unit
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
        """The labels among the training rows. `column` is None for a call that gives numbers."""
        return None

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


def _advice_for_labels(column: pd.Series) -> str:
    labels = columns.levels(column).dropna()
    if labels.nunique() == 2:
        return ' For two classes, pass family="binomial".'
    repeated = 2 < labels.nunique() <= len(labels) / 2
    advice = ' For classes, pass family="multinomial", or "ordinal" if they have an order.'
    return advice if repeated else ""
