"""Matching the labels of new data to the training levels, across types.

A label is first matched by its text, so that 7 and "7" are the same level. Failing that, it matches
the only training level with the same value as a number, boolean, timestamp or duration.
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
from .text_census import folded_spelling

# Leading zeros are excluded, since they mark an identifier.
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)(\.\d*)?([eE][-+]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_DURATION = re.compile(r"\d{1,5} days?(,? \d\d?:\d\d:\d\d(\.\d{1,9})?)?")
_BOOLEANS = {"true": 1, "false": 0}
AMBIGUOUS = -1
# Relative rounding error of a short computation, in double and in single precision.
ROUNDING, SINGLE_ROUNDING = 2.0**-44, 2.0**-22


class KnownLabels:
    """An index of the training levels, which `columns.levels` has normalised."""

    def __init__(self, labels: Sequence[object]) -> None:
        self.labels = labels
        self._by_text = {str(label): k for k, label in enumerate(labels)}

    @cached_property
    def _by_meaning(self) -> dict[Hashable, int]:
        positions: dict[Hashable, int] = {}
        for k, label in enumerate(self.labels):
            for meaning, form in _interpretations(label):
                positions[meaning, form] = AMBIGUOUS if (meaning, form) in positions else k
        return positions

    def indices_of(self, labels: Sequence[object]) -> Array:
        """Each label's position among the known levels, or -1."""
        return np.array([self._position_of(label) for label in labels], np.int64)

    def _position_of(self, label: object) -> int:
        if (position := self._by_text.get(str(label))) is not None:
            return position
        keys = (
            (meaning, other)
            for meaning, form in _interpretations(label)
            for other in _COMPARABLE_FORMS[form]
        )
        return next((self._by_meaning[key] for key in keys if key in self._by_meaning), -1)

    def duplicate_warning(self, new: Sequence[object], column: object) -> str | None:
        """A warning if two labels, among the known and the `new`, may denote the same level."""
        spellings: dict[str, object] = {}
        for label in (*self.labels, *new):
            folded = folded_spelling(str(label)).removesuffix(".0").lstrip("0")
            if str(first := spellings.setdefault(folded, label)) != str(label):
                return (
                    f"In {column!r}, {shown(str(label))} and {shown(str(first))} are taken as two "
                    "levels. If they are one, spell them alike, or read the column with dtype=str."
                )
        if not new:
            return None
        if warning := rounding_warning(self.labels, column, new):
            return warning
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


def rounding_warning(
    labels: Sequence[object], column: object, new: Sequence[object] = ()
) -> str | None:
    """A warning if two labels differ only by rounding error. Given `new`, one must be new."""
    all_labels = [*labels, *new]
    if not any(isinstance(label, float) for label in all_labels):
        return None
    values = np.unique([float(label) for label in all_labels if isinstance(label, int | float)])
    values = values[np.isfinite(values)]
    low, high = values[:-1], values[1:]
    magnitudes = np.maximum(-low, high)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    # Detect upcast float32: it is exact in float64, but unlike typed numbers has over twelve
    # digits.
    is_single = (single == values) & np.array([float(f"{v:.12g}") != v for v in values], bool)
    tolerance = np.where(is_single[:-1] | is_single[1:], SINGLE_ROUNDING, ROUNDING) * magnitudes
    # After cancellation to zero, the absolute error is on the scale of the other values.
    cancelled = (
        (low <= 0)
        & (high >= 0)
        & (magnitudes <= np.finfo(float).eps * 4 * magnitudes.max(initial=0))
    )
    close = ((high - low <= tolerance) | cancelled) & ((low % 1 != 0) | (high % 1 != 0))
    unseen = set(new)
    for a, b in zip(low[close].tolist(), high[close].tolist(), strict=True):
        if not new or a in unseen or b in unseen:
            return (
                f"In {column!r}, {a!r} and {b!r} differ only by rounding error, but are taken as "
                "two levels. If they are one, round the column."
            )
    return None


# The forms that each form may match. Text does not match text: "1.1" and "1.10" are two levels.
_COMPARABLE_FORMS = {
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


def _interpretations(label: object) -> list[tuple[Hashable, str]]:
    """The values that a label may denote, each paired with the form it was given in."""
    if isinstance(label, float):
        single = _to_float32(label)
        return [
            (Decimal(str(label)), "number"),
            (single, "single" if single == label else "double"),
        ]
    if isinstance(label, int):
        return [(int(label), "number")]
    text = str(label)
    if text.startswith("b'"):
        return [(text[2:-1], "bytes"), *_interpretations(text[2:-1])]
    if _NUMBER.fullmatch(text):
        return [(Decimal(text), "text"), (_to_float32(float(text)), "digits"), (text, "plain")]
    if _DURATION.fullmatch(text):
        return [(pd.Timedelta(text), "duration")]
    if text.lower() in _BOOLEANS:
        return [(_BOOLEANS[text.lower()], "text")]
    if stamp := _parse_datetime(text):
        if stamp.tzinfo is None:
            return [(stamp, "clock")]
        return [(stamp.astimezone(UTC), "instant"), (stamp.replace(tzinfo=None), "zoned clock")]
    return [(text, "plain")]


def _to_float32(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _parse_datetime(text: str) -> datetime | None:
    # Python keeps only microseconds, so finer timestamps could collide.
    if _DATE.fullmatch(text) and not re.search(r"\.\d{6}0*[1-9]", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    return None


def _date_style(label: object) -> str | None:
    """A key for the time zone of a date label, or None if the label is not a date."""
    stamp = _parse_datetime(str(label))
    return f"date {stamp.tzname()}" if stamp else None
