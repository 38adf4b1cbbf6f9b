"""How a family reads, validates and encodes its response."""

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
    """A constraint on one column of the response, and the rows that violate it."""

    column: int
    allowed: str  # continues "must be"
    rows: Array  # a boolean mask


class Reading:
    """The reader of a response. The defaults suit one numeric column with no constraint."""

    widths: ClassVar[tuple[int, ...]] = (1,)  # the numbers of columns that the response may have
    call: ClassVar[str | None] = None  # the formula function that joins those columns
    several: ClassVar[str | None] = None  # the formula function that lists several responses
    has_classes: ClassVar[bool] = False  # class labels are learned from the training rows
    has_many_classes: ClassVar[bool] = False  # `y` is the index of one of any number of classes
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
        """The training rows' class labels. `column` is None if a call computes the response."""
        return None

    def encode(self, column: pd.Series, classes: list[Level] | None) -> Array:
        """The numeric response `y`, from the column that `read` returned."""
        return np.asarray(column)

    def impossible(self, y: Array) -> Array:
        """Flag the rows that are not `allowed`."""
        return np.zeros(len(y), bool)

    def faults(self, y: Array) -> Iterator[Fault]:
        """The constraints on the usable rows' response, before it is `arranged`."""
        yield Fault(0, self.allowed, self.impossible(y))

    def doubts(
        self, y: Array, copies: Array, name: str, classes: list[Level] | None
    ) -> Iterator[str]:
        """Warnings about the response `name`, given all training rows and their frequencies."""
        yield from ()

    def trials(self, y: Array) -> Array | None:
        """Each row's number of trials, if the response states it."""
        return None

    def arranged(self, y: Array, counts: Array | None) -> Array:
        """The response in the layout that the loss takes. `counts` are frequency weights."""
        return y

    def is_degenerate(self, y: Array) -> bool:
        """Whether these rows have only one outcome, so that the null model has no finite fit."""
        return False

    def observed(self, y: Array) -> Array:
        """Each row's observed value, which `mean` predicts."""
        return y

    def outcome(self, y: Array) -> Array:
        """The value for each row by which cross-validation folds are stratified."""
        return self.observed(y)


def _advice_for_labels(column: pd.Series) -> str:
    labels = columns.levels(column).dropna()
    if labels.nunique() == 2:
        return ' For two classes, pass family="binomial".'
    repeated = 2 < labels.nunique() <= len(labels) / 2
    advice = ' For classes, pass family="multinomial", or "ordinal" if they have an order.'
    return advice if repeated else ""
