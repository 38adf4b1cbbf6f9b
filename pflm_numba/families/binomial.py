"""One of two classes, with the logit link."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..compiled.family_losses import BinomialLoss
from ..errors import InputError, listed, shown
from ..frames.columns import Level, levels
from ..frames.tables import Table
from .cuts import separates_zeros
from .interface import Forecast
from .row_wise import RowWiseFamily


class Binomial(RowWiseFamily):
    """Of the two classes, the second is the event."""

    name = "binomial"
    class_count = 2
    compiled_loss = BinomialLoss
    separable = True
    allowed = "0 or 1"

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
            )
        return classes

    def encode(self, column: pd.Series, classes: list[Level] | None) -> Array:
        assert classes
        return np.asarray(column.isin(classes[1:]), float)

    def impossible(self, y: Array) -> Array:
        return np.asarray(y * (1 - y) != 0)

    def is_degenerate(self, y: Array) -> bool:
        return bool(y.min() == y.max())

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean / (1 - mean)))

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0, -eta)))

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean * (1 - mean))

    def row_deviance(self, y: Array, eta: Array) -> Array:
        """For y between 0 and 1, as Firth's correction makes it, this is off by a constant."""
        return np.asarray(2 * (np.log1p(np.exp(-np.abs(eta))) + eta * ((eta > 0) - y)))

    def deviance_scale(self, y: Array, weights: Array) -> float:
        return float(weights @ y)

    def start(self, y: Array, weights: Array) -> Array:
        return np.asarray(2 * y - 1)

    def event_rate(self, y: Array, weights: Array) -> float:
        rate = float(weights @ y)
        return min(rate, 1 - rate)

    def with_made_up_rows(self, y: Array, weights: Array, leverage: Array) -> tuple[Array, Array]:
        return (weights * y + leverage / 2) / (weights + leverage), weights + leverage

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        return separates_zeros(values, y, any_cut, events_on_cut=False)

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        highest, lowest = scores[y == 0].max(), scores[y == 1].min()
        return bool(highest < lowest if any_cut else highest < 0 < lowest)

    def observation_interval(self, forecast: Forecast) -> tuple[Array, Array]:
        raise InputError(
            'A new binary outcome has no useful interval. Pass kind="mean" for its probability.'
        )

    def describe(self, classes: list[Level] | None) -> str:
        assert classes
        other, event = map(shown, classes)
        return f"binomial, logit link; the event is {event}, against {other}"
