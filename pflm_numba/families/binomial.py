"""The binomial family with the logit link, for two classes or counts of successes and failures.

With y the proportion of successes, the loss of one trial is log(1 + exp(eta)) - y eta.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..engine.loss import RowLoss, entropy
from ..errors import InputError, listed, shown
from ..frames.columns import Level, levels
from ..frames.tables import Table
from .class_scores import Classifier, ClassWording
from .cuts import separates
from .distribution import Distribution, Observed
from .interface import Family
from .reading import Fault, Reading


class LogisticLoss(RowLoss):
    @staticmethod
    def value(y: Any, eta: Any, shape: Any) -> Any:
        return np.log(1 + np.exp(-np.abs(eta))) + eta * ((eta > 0) - y)

    @staticmethod
    def score(y: Any, eta: Any, shape: Any) -> Any:
        odds = np.exp(-np.abs(eta))
        return y - np.maximum(odds, eta > 0) / (1 + odds)

    @staticmethod
    def curvature(y: Any, eta: Any, shape: Any) -> Any:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    @staticmethod
    def conjugate(y: Any, score: Any, shape: Any) -> Any:
        return entropy(y - score) + entropy(1 - y + score)

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean / (1 - mean)))

    def mean(self, eta: Array) -> Array:
        with np.errstate(invalid="ignore"):  # The end of an interval may be NaN.
            return np.asarray(np.exp(-np.logaddexp(0, -eta)))

    def floor(self, y: Array) -> Array:
        """Zero, so that the deviance of a proportion is the mean over its Bernoulli trials."""
        return np.zeros_like(y)

    def deviance_scale(self, mean: Array) -> float:
        return float(mean[0])

    def start(self, y: Array, mean: Array) -> Array:
        return np.asarray(2 * y - 1)


class _BinomialReading(Reading):
    """Of two classes, the second is the event. Counts become a proportion, weighted by trials."""

    widths, call, has_classes, allowed = (1, 2), "cbind", True, "0 or 1"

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
                + ' For more, pass family="multinomial" or "ordinal"; for counts, cbind(ill, well).'
                * (len(classes) > 2)
            )
        return classes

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
            invalid = (counts < 0) | (np.abs(counts - counts.round()) > 1e-6)
            yield Fault(column, "made of whole counts, 0 or more", invalid)

    def trials(self, y: Array) -> Array | None:
        return None if y.ndim == 1 else np.asarray(y.round().sum(axis=1))

    def arranged(self, y: Array, counts: Array | None) -> Array:
        return y if y.ndim == 1 else np.asarray(y[:, 0].round() / self.trials(y))

    def is_degenerate(self, y: Array) -> bool:
        return bool(y.min() == 1 or y.max() == 0)


class Binomial(Classifier):
    no_interval = (
        'A new binary outcome has no useful interval. Pass kind="mean" for its probability.'
    )

    def with_classes(self, classes: list[Level] | None) -> Self:
        if len(classes or ()) != 2:
            raise ValueError("a binomial response has two classes")
        return self

    def class_proportions(self, y: Array) -> Array:
        return np.array([1 - y, y])

    def class_scores(self, eta: Array) -> Array:
        return np.array([np.zeros(len(eta)), eta])

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean * (1 - mean))

    def tails(self, rows: Observed) -> tuple[Array, Array]:
        from scipy.special import betainc

        def fewer(count: Array, eta: Array) -> Array:
            probability = betainc(rows.trials - count + 1, count.clip(1), self.mean(-eta))
            return np.where(count > 0, probability, 0.0)

        successes = (rows.y * rows.trials).round()
        return fewer(successes, rows.eta), fewer(rows.trials - successes, -rows.eta)

    def beside_row_effects(self, y: Array, precisions: Array) -> Self | None:
        """Observation-level effects model overdispersion, which binary data cannot identify."""
        return self if (y % 1).any() else None

    def event_rate(self, y: Array, weights: Array) -> float:
        rate = float(weights @ y)
        return min(rate, 1 - rate)

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        return separates(values, y < 1, y > 0, any_cut)

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        highest, lowest = scores[y < 1].max(), scores[y > 0].min()
        return bool(highest < lowest if any_cut else highest < 0 < lowest)


class _Wording(ClassWording):
    def describe(self, fitted: Distribution, classes: list[Level] | None) -> str:
        assert classes
        other, event = map(shown, classes)
        event_note = f"; the event is {event}, against {other}"
        return self.title + event_note * ((other, event) != ("0", "1"))

    def caveat(self, name: str, classes: list[Level] | None) -> str | None:
        if not classes or classes == [0, 1]:
            return None
        column, other = name if name.isidentifier() else f"`{name}`", classes[0]
        return f"To make {other!r} the event, write I({column} == {other!r}) on the left of ~."


BINOMIAL = Family(
    "binomial",
    _BinomialReading(),
    Binomial(LogisticLoss()),
    _Wording("binomial, logit link", ratio_label="odds_ratio"),
)
