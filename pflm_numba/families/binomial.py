"""One of two classes, or counts of successes and failures, with the logit link."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Array
from ..compiled.family_losses import BinomialLoss
from ..errors import InputError, listed, shown
from ..frames.columns import Level, levels
from ..frames.tables import Table
from .cuts import separates
from .interface import Fault
from .row_wise import RowWiseFamily


class Binomial(RowWiseFamily):
    """Of two classes, the second is the event. Counts become a share, weighted by their total."""

    name, widths, call = "binomial", (1, 2), "cbind"
    compiled_loss = BinomialLoss
    separable = has_classes = True
    allowed = "0 or 1"
    no_interval = (
        'A new binary outcome has no useful interval. Pass kind="mean" for its probability.'
    )

    def read(self, column: pd.Series, data: Table) -> pd.Series:
        return levels(column)

    def classes(self, column: pd.Series | None) -> list[Level]:
        if column is None:
            return [0, 1]
        classes: list[Level] = column.cat.remove_unused_categories().cat.categories.tolist()
        if len(classes) != 2:
            raise InputError(
                f"A binomial response needs exactly two classes, but {column.name!r} has "
                f"{len(classes):,} in the usable rows: {listed(classes)}."
                + ' For more, pass family="multinomial"; for counts, write cbind(ill, well).'
                * (len(classes) > 2)
            )
        return classes

    def with_classes(self, classes: list[Level] | None) -> Self:
        if len(classes or ()) != 2:
            raise ValueError("a binomial response has two classes")
        return self

    def encode(self, column: pd.Series, classes: list[Level] | None) -> Array:
        assert classes
        return np.asarray(column.isin(classes[1:]), float)

    def impossible(self, y: Array) -> Array:
        return np.asarray(y * (1 - y) != 0)

    def faults(self, y: Array) -> Iterator[Fault]:
        if y.ndim == 1:
            yield from super().faults(y)
            return
        for column, counts in enumerate(y.T):
            broken = (counts < 0) | (np.abs(counts - counts.round()) > 1e-6)
            yield Fault(column, "made of whole counts, 0 or more", broken)

    def trials(self, y: Array) -> Array | None:
        return None if y.ndim == 1 else np.asarray(y.round().sum(axis=1))

    def arranged(self, y: Array, counts: Array | None) -> Array:
        return y if y.ndim == 1 else np.asarray(y[:, 0].round() / self.trials(y))

    def is_degenerate(self, y: Array) -> bool:
        return bool(y.min() == 1 or y.max() == 0)

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean / (1 - mean)))

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0, -eta)))

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean * (1 - mean))

    def row_deviance(self, y: Array, eta: Array) -> Array:
        """For a share y, this is the mean over its single trials."""
        return np.asarray(2 * (np.log1p(np.exp(-np.abs(eta))) + eta * ((eta > 0) - y)))

    def deviance_scale(self, y: Array, weights: Array) -> float:
        return float(weights @ y)

    def near(self, y: Array, mean: float) -> Array:
        return np.asarray(2 * y - 1)

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        """Several trials have a spread of their own, which effects add to. A single one has not."""
        return self if self.impossible(y).any() else None

    def event_rate(self, y: Array, weights: Array) -> float:
        rate = float(weights @ y)
        return min(rate, 1 - rate)

    def with_made_up_rows(self, y: Array, weights: Array, leverage: Array) -> tuple[Array, Array]:
        return (weights * y + leverage / 2) / (weights + leverage), weights + leverage

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        return separates(values, y < 1, y > 0, any_cut)

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        highest, lowest = scores[y < 1].max(), scores[y > 0].min()
        return bool(highest < lowest if any_cut else highest < 0 < lowest)

    def describe(self, classes: list[Level] | None) -> str:
        assert classes
        other, event = map(shown, classes)
        which = f"; the event is {event}, against {other}"
        return "binomial, logit link" + which * ((other, event) != ("0", "1"))

    def caveat(self, name: str, classes: list[Level] | None) -> str | None:
        if not classes or classes == [0, 1]:
            return None
        column, other = name if name.isidentifier() else f"`{name}`", classes[0]
        return f"To make {other!r} the event, write I({column} == {other!r}) on the left of ~."
