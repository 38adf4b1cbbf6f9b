"""Parsing a column name into a prefix, a grid point (number, date or time) and a unit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError

_POINT = (
    r"(?:(?P<date>\d{4}(?P<mark>[-_./])\d\d(?P=mark)\d\d"
    r"(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?:Z|[-+]\d\d:\d\d)?)"
    r"|(?P<clock>\d\d?:\d\d(?::\d\d)?)"
    r"|(?P<number>[-+\u2212]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?))"
)
_UNIT = r"(?P<unit>(?:[_. ]*[(\[]?(?:1/)?(?:[^\W\d_]|[%°])[^\d_]*(?:[-^.]\d[)\]]?)?)?)"
_AFTER_PREFIX = re.compile(r"(?P<joint>\s*[_.]?\s*)" + _POINT + _UNIT)
_UNDERSCORE_IN_NUMBER = re.compile(r"(?<=\d)_(?=\d+\D*$)")


class Style(NamedTuple):
    """The format of a grid point in a name. All columns of a curve have the same style."""

    separator: str  # the separator between the prefix and the point
    kind: str  # "number", "date" or "clock"
    unit: str


class Point(NamedTuple):
    """The grid point that follows the prefix in a column name."""

    value: float | pd.Timestamp | pd.Timedelta
    style: Style
    text: str


class SplitName(NamedTuple):
    prefix: str
    point: Point


_PLAIN_STYLES = {separator: Style(separator, "number", "") for separator in ("_", ".")}


def parse_point(text: str) -> Point | None:
    # Fast path: most names end like "_900", and a curve has thousands.
    if (style := _PLAIN_STYLES.get(text[:1])) and (digits := text[1:]).isdecimal():
        return Point(float(digits), style, digits)
    match = _AFTER_PREFIX.fullmatch(text)
    if not match:
        return None
    kind = "number" if match["number"] else "date" if match["date"] else "clock"
    text = match[kind]
    value: float | pd.Timestamp | pd.Timedelta
    try:
        if kind == "date":
            value = pd.Timestamp(text.replace(match["mark"], "-", 2))
        elif kind == "clock":
            value = pd.Timedelta(text + ":00" * (text.count(":") == 1))
        else:
            value = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return Point(value, Style(match["joint"].strip(), kind, match["unit"].strip("_. ")), text)


def split_name(name: str) -> SplitName | None:
    """Split a name at the shortest prefix that leaves a point: "nir_900" gives "nir" and 900."""
    for cut in range(len(name)):
        if not name[:cut][-1:].isdigit() or not name[cut].isdigit():
            point = parse_point(name[cut:])
            if point:
                return SplitName(name[:cut], point)
    return None


def candidate_splits(name: str) -> list[SplitName]:
    """All readings of a name. In "x1100_5" the underscore may or may not be a decimal mark."""
    spellings = dict.fromkeys([_UNDERSCORE_IN_NUMBER.sub(".", name), name])
    return [split for split in map(split_name, spellings) if split]


def numbered_after(prefix: str, names: list[str]) -> list[str]:
    """The names in which a digit follows the prefix, whether or not they form a grid."""
    return [name for name in names if re.match(re.escape(prefix) + r"[_. ]*\d", name)]


def points_after(prefix: str, names: list[str]) -> dict[str, Point]:
    """The point of each name that consists of the prefix and a point, in the order of `names`."""
    suffixes = {name: name[len(prefix) :] for name in names if name.startswith(prefix)}
    points = {name: point for name, suffix in suffixes.items() if (point := parse_point(suffix))}
    if len(points) == len(suffixes):
        return points
    # Name cleaners write 1100.5 as 1100_5, but so are a channel and a time written. The underscore
    # is therefore a decimal mark only if that makes the grid nearly equispaced.
    dotted = {
        name: parse_point(_UNDERSCORE_IN_NUMBER.sub(".", suffix))
        for name, suffix in suffixes.items()
    }
    decimal = {
        name: point for name, point in dotted.items() if point and point.style.kind == "number"
    }
    if len(decimal) <= max(len(points), 2) or len({point.style for point in decimal.values()}) > 1:
        return points
    steps = np.diff(np.sort([point.value for point in decimal.values()]))
    if steps.min() <= 0 or np.sort(steps)[int(0.95 * (len(steps) - 1) + 0.5)] > 1.5 * steps.min():
        return points
    return decimal


def parse_points(names: list[str]) -> list[Point] | None:
    """The point of each name, or None unless all have the same prefix and style."""
    for prefix, _ in candidate_splits(names[0]):
        points = points_after(prefix, names)
        if len(points) == len(set(names)) and len({point.style for point in points.values()}) == 1:
            return [points[name] for name in names]
    return None


def check_numerals(points: list[Point], names: list[str]) -> None:
    """Raise if the names seem to have thousands separators, or pandas' suffixes for duplicates."""
    if points[0].style.kind != "number":
        return
    texts = {point.text for point in points}
    fractional = [k for k, point in enumerate(points) if "." in point.text or "," in point.text]
    integers = [point.value for point in points if "." not in point.text and "," not in point.text]
    if not fractional or not integers:
        return
    if (
        all(re.fullmatch(r"\d\d?[.,]\d{3}", points[k].text) for k in fractional)
        and min(integers) >= 100
    ):
        raise InputError(
            f"Column {names[fractional[0]]!r} seems to have a thousands separator in its name. "
            "Remove it, so that it is not read as a decimal mark."
        )
    if all(points[k].text.endswith(".1") and points[k].text[:-2] in texts for k in fractional):
        raise InputError(renamed_duplicate_message(names[fractional[0]]))


def renamed_duplicate_message(name: str) -> str:
    return (
        f"Column {name!r} looks like pandas' renaming of a repeated column. Drop the repeat; if it "
        "is a real grid point, add a 0 to its decimals."
    )


def likely_duplicates(points: list[Point]) -> list[int]:
    """The indices of points such as 901.1 beside 901, which is how pandas renames duplicates.

    The result is empty if the grid has other steps as small as 0.1.
    """
    texts, suspects = {point.text for point in points}, []
    for k, point in enumerate(points):
        integer_part, _, decimal = point.text.partition(".")
        if len(decimal) == 1 and decimal != "0" and integer_part != "0" and integer_part in texts:
            earlier = (f"{integer_part}.{digit}" for digit in range(1, int(decimal)))
            suspects += [k] * (texts.issuperset(earlier) and f"{integer_part}.4" not in texts)
    if not suspects:
        return []
    steps = np.diff(np.sort(np.delete([point.value for point in points], suspects)))
    return suspects if (steps > 0.11).all() else []
