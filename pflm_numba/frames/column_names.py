"""What a column's name says: a prefix, then a number, date or time, then perhaps a unit."""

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
    """How a point is written. The columns of one curve share it."""

    joint: str  # what stands between the prefix and the point
    kind: str  # "number", "date" or "clock"
    unit: str


class Point(NamedTuple):
    """What a column's name says after the curve's prefix."""

    value: float | pd.Timestamp | pd.Timedelta
    style: Style
    text: str


class SplitName(NamedTuple):
    prefix: str
    point: Point


_PLAIN_STYLES = {joint: Style(joint, "number", "") for joint in ("_", ".")}


def parse_point(text: str) -> Point | None:
    # Nearly every name ends like "_900", and a curve has thousands.
    if (style := _PLAIN_STYLES.get(text[:1])) and (digits := text[1:]).isdecimal():
        return Point(float(digits), style, digits)
    found = _AFTER_PREFIX.fullmatch(text)
    if not found:
        return None
    kind = "number" if found["number"] else "date" if found["date"] else "clock"
    text = found[kind]
    value: float | pd.Timestamp | pd.Timedelta
    try:
        if kind == "date":
            value = pd.Timestamp(text.replace(found["mark"], "-", 2))
        elif kind == "clock":
            value = pd.Timedelta(text + ":00" * (text.count(":") == 1))
        else:
            value = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return Point(value, Style(found["joint"].strip(), kind, found["unit"].strip("_. ")), text)


def split_name(name: str) -> SplitName | None:
    """A name cut into the shortest prefix and a point: "nir_900" gives "nir" and 900."""
    for cut in range(len(name)):
        if not name[:cut][-1:].isdigit() or not name[cut].isdigit():
            point = parse_point(name[cut:])
            if point:
                return SplitName(name[:cut], point)
    return None


def prefixes_of(name: str) -> list[SplitName]:
    """Each way to split a name. In "x1100_5" the underscore may be a decimal mark, or not."""
    spellings = dict.fromkeys([_UNDERSCORE_IN_NUMBER.sub(".", name), name])
    return [found for found in map(split_name, spellings) if found]


def numbered_after(prefix: str, names: list[str]) -> list[str]:
    """The names in which a number follows the prefix, whether or not they spell a grid."""
    return [name for name in names if re.match(re.escape(prefix) + r"[_. ]*\d", name)]


def points_after(prefix: str, names: list[str]) -> dict[str, Point]:
    """The names that are the prefix and a point, in their order."""
    rests = {name: name[len(prefix) :] for name in names if name.startswith(prefix)}
    points = {name: point for name, rest in rests.items() if (point := parse_point(rest))}
    if len(points) == len(rests):
        return points
    # Tools that tidy names write 1100.5 as 1100_5. But so are a channel and its time written, so
    # the underscore is a decimal mark only if that makes the grid even.
    dotted = {
        name: parse_point(_UNDERSCORE_IN_NUMBER.sub(".", rest)) for name, rest in rests.items()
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


def spelled_points(names: list[str]) -> list[Point] | None:
    """The point of each name, if all have one prefix and are written alike."""
    for prefix, _ in prefixes_of(names[0]):
        points = points_after(prefix, names)
        if len(points) == len(set(names)) and len({point.style for point in points.values()}) == 1:
            return [points[name] for name in names]
    return None


def check_numerals(points: list[Point], names: list[str]) -> None:
    """Refuse names whose numbers can be read in two ways."""
    if points[0].style.kind != "number":
        return
    texts = {point.text for point in points}
    split = [k for k, point in enumerate(points) if "." in point.text or "," in point.text]
    whole = [point.value for point in points if "." not in point.text and "," not in point.text]
    if not split or not whole:
        return
    if all(re.fullmatch(r"\d\d?[.,]\d{3}", points[k].text) for k in split) and min(whole) >= 100:
        raise InputError(
            f"Column {names[split[0]]!r} seems to have a thousands separator in its name. Remove "
            "it, so that it is not read as a decimal mark."
        )
    if all(points[k].text.endswith(".1") and points[k].text[:-2] in texts for k in split):
        raise InputError(renamed_repeat(names[split[0]]))


def renamed_repeat(name: str) -> str:
    return (
        f"Column {name!r} looks like pandas' renaming of a repeated column. Drop the repeat; if it "
        "is a real grid point, add a 0 to its decimals."
    )


def likely_repeats(points: list[Point]) -> list[int]:
    """The positions of points such as 901.1 beside 901, which pandas makes of repeated names.

    There are none if the grid has other steps that small.
    """
    texts, suspects = {point.text for point in points}, []
    for k, point in enumerate(points):
        whole, _, decimal = point.text.partition(".")
        if len(decimal) == 1 and decimal != "0" and whole != "0" and whole in texts:
            run = (f"{whole}.{digit}" for digit in range(1, int(decimal)))
            suspects += [k] * (texts.issuperset(run) and f"{whole}.4" not in texts)
    if not suspects:
        return []
    steps = np.diff(np.sort(np.delete([point.value for point in points], suspects)))
    return suspects if (steps > 0.11).all() else []
