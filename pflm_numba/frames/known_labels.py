"""Finding the labels of new data among those of training, whatever type each came in.

A label is first looked for as it is spelled, so that 7 and "7" are one. Failing that, it is the
only known label with its meaning: the same number, truth value, moment or duration.
"""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import shown
from .text_census import plain_spelling

# With no leading zeros, which make a code of it.
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)(\.\d*)?([eE][-+]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_DURATION = re.compile(r"\d{1,5} days?(,? \d\d?:\d\d:\d\d(\.\d{1,9})?)?")
_TRUTHS = {"true": 1, "false": 0}
AMBIGUOUS = -1
# Relative errors that short sums and products leave, in double and in single precision.
ROUNDING, SINGLE_ROUNDING = 2.0**-44, 2.0**-22


class KnownLabels:
    """Some labels, as `columns.levels` tidies them."""

    def __init__(self, labels: Sequence[object]) -> None:
        self.labels = labels
        self._by_text = {str(label): k for k, label in enumerate(labels)}

    @cached_property
    def _by_meaning(self) -> dict[Hashable, int]:
        places: dict[Hashable, int] = {}
        for k, label in enumerate(self.labels):
            for meaning, form in _meanings(label):
                places[meaning, form] = AMBIGUOUS if (meaning, form) in places else k
        return places

    def places(self, labels: Sequence[object]) -> Array:
        """Each label's position among the known ones, or -1."""
        return np.array([self._place(label) for label in labels], np.int64)

    def _place(self, label: object) -> int:
        if (place := self._by_text.get(str(label))) is not None:
            return place
        wanted = (
            (meaning, other) for meaning, form in _meanings(label) for other in _MATCHES[form]
        )
        return next((self._by_meaning[key] for key in wanted if key in self._by_meaning), -1)

    def doubt(self, new: Sequence[object], column: object) -> str | None:
        """A warning, if one of some `new` labels may be another label over again."""
        spellings: dict[str, object] = {}
        for label in (*self.labels, *new):
            plain = plain_spelling(str(label)).removesuffix(".0").lstrip("0")
            if str(first := spellings.setdefault(plain, label)) != str(label):
                return (
                    f"In {column!r}, {shown(str(label))} and {shown(str(first))} are taken as two "
                    "levels. If they are one, spell them alike, or read the column with dtype=str."
                )
        if not new:
            return None
        if doubt := rounding_doubt(self.labels, column, new):
            return doubt
        styles = set(map(_date_style, self.labels))
        for label in new:
            style = _date_style(label)
            if (
                style not in styles
                and (style or None not in styles)
                and re.search(r"\d", str(label))
            ):
                return (
                    f"In {column!r}, {shown(label)} is taken as a new level, but the known ones "
                    f"are written like {shown(self.labels[0])}. If it is one of them, give it in "
                    "that form and time zone."
                )
        return None


def rounding_doubt(
    labels: Sequence[object], column: object, new: Sequence[object] = ()
) -> str | None:
    """A warning if two labels differ only by rounding. With `new` ones, it is of one of those."""
    every = [*labels, *new]
    if not any(isinstance(label, float) for label in every):
        return None
    values = np.unique([float(label) for label in every if isinstance(label, int | float)])
    values = values[np.isfinite(values)]
    low, high = values[:-1], values[1:]
    sizes = np.maximum(-low, high)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    # A float32 is exact in float64, and a number that was typed in has at most twelve digits.
    is_single = (single == values) & np.array([float(f"{v:.12g}") != v for v in values], bool)
    tolerance = np.where(is_single[:-1] | is_single[1:], SINGLE_ROUNDING, ROUNDING) * sizes
    # What should have cancelled to zero keeps an error as large as that of the other values.
    cancelled = (low <= 0) & (high >= 0) & (sizes <= np.finfo(float).eps * 4 * sizes.max(initial=0))
    close = ((high - low <= tolerance) | cancelled) & ((low % 1 != 0) | (high % 1 != 0))
    fresh = set(new)
    for a, b in zip(low[close].tolist(), high[close].tolist(), strict=True):
        if not new or a in fresh or b in fresh:
            return (
                f"In {column!r}, {a!r} and {b!r} differ only by rounding error, but are taken as "
                "two levels. If they are one, round the column."
            )
    return None


# The forms that each form is looked for among. As texts, "1.1" and "1.10" are two labels.
_MATCHES = {
    "number": ("number", "text"),
    "text": ("number",),
    "single": ("double", "digits"),
    "digits": ("single",),
    "duration": ("duration",),
    "double": ("single",),
    "instant": ("instant",),
    "clock": ("clock", "zoned clock"),
    "zoned clock": ("clock",),
    "plain": ("bytes",),
    "bytes": ("plain",),
}


def _meanings(label: object) -> list[tuple[Hashable, str]]:
    """What a label may stand for, each with the form that it is in."""
    if isinstance(label, float):
        single = _single(label)
        return [
            (Decimal(str(label)), "number"),
            (single, "single" if single == label else "double"),
        ]
    if isinstance(label, int):
        return [(int(label), "number")]
    text = str(label)
    if text.startswith("b'"):
        return [(text[2:-1], "bytes"), *_meanings(text[2:-1])]
    if _NUMBER.fullmatch(text):
        return [(Decimal(text), "text"), (_single(float(text)), "digits"), (text, "plain")]
    if _DURATION.fullmatch(text):
        return [(pd.Timedelta(text), "duration")]
    if text.lower() in _TRUTHS:
        return [(_TRUTHS[text.lower()], "text")]
    if moment := _moment(text):
        if moment.tzinfo is None:
            return [(moment, "clock")]
        return [(moment.astimezone(UTC), "instant"), (moment.replace(tzinfo=None), "zoned clock")]
    return [(text, "plain")]


def _single(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _moment(text: str) -> datetime | None:
    # Python keeps microseconds, so finer times could be mistaken for each other.
    if _DATE.fullmatch(text) and not re.search(r"\.\d{6}0*[1-9]", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    return None


def _date_style(label: object) -> str | None:
    """For a date, its time zone as far as that shows."""
    moment = _moment(str(label))
    return f"date {moment.tzname()}" if moment else None
