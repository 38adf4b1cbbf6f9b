"""Grids, from numbers, dates, times and the names of columns."""

import datetime
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listed, shown
from .dataset import name_of

_POINT = (
    r"(?:(?P<date>\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?:Z|[-+]\d\d:\d\d)?)"
    r"|(?P<clock>\d\d?:\d\d(?::\d\d)?)"
    r"|(?P<number>[-+\u2212]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?))"
)
_UNIT = r"(?P<unit>(?:[_. ]*[(\[]?(?:1/)?(?:[^\W\d_]|[%°])[^\d_]*(?:[-^.]\d[)\]]?)?)?)"
_AFTER_PREFIX = re.compile(r"(?P<joint>\s*[_.]?\s*)" + _POINT + _UNIT)
_EPOCH = pd.Timestamp(0)


@dataclass(frozen=True, eq=False)
class Grid:
    """Points as floats: dates count days, and durations and times of day count hours."""

    values: Array
    kind: str = "number"
    zone: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, positions: Any) -> "Grid":
        return Grid(self.values[positions], self.kind, self.zone)

    def index(self) -> pd.Index:
        if self.kind == "number":
            return pd.Index(self.values)
        seconds = self.values * (86400 if self.kind == "date" else 3600)
        spans = pd.to_timedelta(np.round(seconds * 1e5).astype(np.int64) * 10, unit="us")
        if self.kind == "duration":
            return spans
        dates = _EPOCH + spans
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def domain(self) -> str:
        ends = self.take([self.values.argmin(), self.values.argmax()]).index()
        return " to ".join(f"{end:g}" if self.kind == "number" else name_of(end) for end in ends)


@dataclass(frozen=True)
class Point:
    """What a column's name says after the curve's prefix."""

    value: Any
    style: tuple[str, str, str]  # the joint, the kind of point and the unit
    text: str


def parse_point(text: str) -> Point | None:
    found = _AFTER_PREFIX.fullmatch(text)
    if not found:
        return None
    kind = next(kind for kind in ("date", "clock", "number") if found[kind])
    try:
        value = {
            "date": pd.Timestamp,
            "clock": lambda own: pd.Timedelta(own + ":00" * (own.count(":") == 1)),
            "number": lambda own: float(own.replace(",", ".").replace("\u2212", "-")),
        }[kind](found[kind])
    except ValueError:
        return None
    return Point(value, (found["joint"].strip(), kind, found["unit"].strip("_. ")), found[kind])


def split_name(name: str) -> tuple[str, Point] | None:
    """The shortest prefix after which a name is a point."""
    for cut in range(len(name)):
        if not name[:cut][-1:].isdigit() or not name[cut].isdigit():
            point = parse_point(name[cut:])
            if point:
                return name[:cut], point
    return None


def check_numerals(points: list[Point], names: list[str]) -> None:
    """Refuse names whose numbers can be read in two ways."""
    if points[0].style[1] != "number":
        return
    texts = {point.text for point in points}
    split = [k for k, point in enumerate(points) if re.search("[.,]", point.text)]
    whole = [point.value for point in points if not re.search("[.,]", point.text)]
    if not split or not whole:
        return
    if all(re.fullmatch(r"\d\d?[.,]\d{3}", points[k].text) for k in split) and min(whole) >= 100:
        raise InputError(
            f"Column {names[split[0]]!r} seems to have a thousands separator in its name. Remove "
            "it, so that it is not read as a decimal mark."
        )
    if all(points[k].text.endswith(".1") and points[k].text[:-2] in texts for k in split):
        raise InputError(
            f"Column {names[split[0]]!r} looks like pandas' renaming of a repeated column. Drop "
            "the repeat; if it is a real grid point, end its name in .10 instead."
        )


def grid_of(labels: Any) -> Grid | None:
    """The grid that some labels spell, or None if they are not all numbers, dates or times."""
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "fiu":
        return Grid(pd.Index(np.asarray(labels, float)).to_numpy(copy=True))
    cells = [label[-1] if isinstance(label, tuple) else label for label in pd.Index(labels)]
    if cells and all(isinstance(cell, str) for cell in cells):
        names = list(map(name_of, cells))
        first = split_name(names[0])
        if first is None or not all(name.startswith(first[0]) for name in names):
            return None
        found = (parse_point(name[len(first[0]) :]) for name in names)
        points = [point for point in found if point and point.style == first[1].style]
        if len(points) < len(names):
            return None
        check_numerals(points, names)
        cells = [point.value for point in points]
    if all(isinstance(cell, Real) for cell in cells):
        return Grid(np.array(cells, float))
    if all(isinstance(cell, datetime.time | datetime.timedelta) for cell in cells):
        spans = [cell.isoformat() if isinstance(cell, datetime.time) else cell for cell in cells]
        return Grid(np.array(pd.to_timedelta(spans) / pd.Timedelta(hours=1)), "duration")
    if all(isinstance(cell, datetime.date | pd.Period) for cell in cells):
        stamps = [cell.start_time if isinstance(cell, pd.Period) else cell for cell in cells]
        days = (pd.to_datetime(stamps, utc=True).tz_localize(None) - _EPOCH) / pd.Timedelta(days=1)
        zone = getattr(stamps[0], "tzinfo", None)
        return Grid(np.array(days), "date", None if zone is None else str(zone))
    return None


def given_grid(value: Any, what: str) -> Grid:
    grid = grid_of(value) if np.ndim(value) == 1 and len(value) else None
    if grid is None:
        raise InputError(
            f"The grid of {what} must be a sequence of numbers, dates or times, not {shown(value)}."
        )
    return grid


def ascending(grid: Grid, what: str, least: int = 2) -> Array:
    """The order that sorts a grid, which must have no repeats."""
    if len(grid) < least:
        raise InputError(f"{what} has {len(grid)} grid point(s); a curve needs at least two.")
    if not (np.abs(grid.values) < 1e100).all():
        raise InputError(f"The grid of {what} has a missing or infinite point. Drop that point.")
    order = np.argsort(grid.values, kind="stable")
    repeats = order[1:][np.diff(grid.values[order]) == 0]
    if len(repeats):
        raise InputError(
            f"The grid of {what} repeats {listed(map(name_of, grid.take(repeats).index()))}. "
            "Drop or average the repeated points."
        )
    return order
