"""Grids of observation points, parsed from numbers, dates, times and column names."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError, listed, shown, warn
from ..frames.column_names import check_numerals, parse_points
from ..frames.tables import name_of

EPOCH = pd.Timestamp(0)
GRID_KINDS = ("number", "date", "duration")
TEXT_DATES = (
    " Dates that are text must be parsed first: call pd.to_datetime with their format=, or read "
    "the file with parse_dates=."
)


@dataclass(frozen=True, eq=False)
class Grid:
    """Observation points as floats: dates in days, and durations and times of day in hours."""

    values: Array
    kind: str = "number"
    zone: str | None = None
    cycle: float | None = None  # the period, if the points were unwrapped; see `calendars`

    def __len__(self) -> int:
        return len(self.values)

    def take(self, positions: Array | list[int] | list[np.intp]) -> "Grid":
        return replace(self, values=self.values[positions])

    def continued(self, count: int) -> "Grid | None":
        """An equispaced grid continued or cut to `count` points. None if the grid is irregular."""
        steps = np.diff(self.values)
        if np.ptp(steps) > 1e-6 * abs(steps[0]):
            return None
        return replace(self, values=self.values[0] + steps[0] * np.arange(count))

    def index(self) -> pd.Index:
        if self.kind == "number":
            return pd.Index(self.values)
        seconds = self.values * (86400 if self.kind == "date" else 3600)
        spans = pd.to_timedelta(np.round(seconds * 1e5).astype(np.int64) * 10, unit="us")
        if self.kind == "duration":
            return spans
        dates = EPOCH + spans
        if self.zone is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(_readable_zone(self.zone))

    def name(self, position: int) -> str:
        """One point as text, for messages."""
        (point,) = self.take([position]).index()
        return f"{point:g}" if self.kind == "number" else str(point)

    def domain(self) -> str:
        ends = self.take([self.values.argmin(), self.values.argmax()]).index()
        return " to ".join(f"{end:g}" if self.kind == "number" else name_of(end) for end in ends)

    def aligned(self, target: "Grid", what: str) -> "Grid":
        """The same points, unwrapped as `target` is. Warns if only one of them has a time zone."""
        if self.kind != target.kind or not len(self) or not np.isfinite(self.values).all():
            return self
        if target.cycle:
            cut = (target.values.min() + target.values.max() - target.cycle) / 2
            early = (self.values >= 0) & (self.values < cut)
            return replace(target, values=self.values + target.cycle * early)
        if self.kind == "date" and (self.zone is None) != (target.zone is None):
            warn(
                f"The times of {what} have {'a' if self.zone else 'no'} time zone, unlike the "
                "model's. Those without one are taken to be in UTC. Use tz_localize to say which "
                "zone they are in."
            )
        return self

    def overshoot(self, points: Array) -> float:
        """How far the grid extends beyond the range of some ascending points."""
        return float(max(points[0] - self.values.min(), self.values.max() - points[-1], 0))

    def unit_positions(self, wanted: "Grid", what: str, term: str) -> Array:
        """Rescale `wanted` so that this ascending grid spans [0, 1]. The names are for errors."""
        values = wanted.aligned(self, what).values - self.values[0]
        if self.kind == "duration" and self.values[0] < 24 < self.values[-1]:  # past midnight
            values = np.where(values < 0, values + 24, values)
        points = values / np.ptp(self.values)
        if wanted.kind != self.kind or not (np.abs(points - 0.5) <= 0.5 + 1e-9).all():
            raise InputError(f"{what} must lie within the domain of {term!r}, {self.domain()}.")
        return np.asarray(points.clip(0, 1))


def nearest_positions(wanted: Array, points: Array) -> Array:
    """The index of the nearest of the ascending `points`, for each wanted value."""
    return np.asarray(np.interp(wanted, points, np.arange(len(points))).round(), np.int64)


def _days(stamps: Any) -> Array:
    """Days since the epoch, in UTC if the timestamps have a time zone."""
    spans = pd.to_datetime(stamps, utc=True).tz_localize(None) - EPOCH
    return np.array(spans / pd.Timedelta(days=1))


def _zone_name(stamp: Any) -> str | None:
    """A name for the stamp's time zone that pandas can parse, or else its offset from UTC."""
    if getattr(stamp, "tzinfo", None) is None:
        return None
    name = _readable_zone(str(stamp.tzinfo))
    try:
        if pd.Timestamp(stamp).tz_convert(name).utcoffset() == stamp.utcoffset():
            return name
    except (KeyError, ValueError, TypeError, OSError):
        pass
    return str(datetime.timezone(stamp.utcoffset()))


def _readable_zone(name: str) -> str:
    """Translate the repr of a dateutil time zone, which is a file path, into pandas' name."""
    match = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", name)
    return f"dateutil/{match[1]}" if match else name


def last_level(labels: Iterable[object]) -> list[Any]:
    """The labels, or the last level of a MultiIndex."""
    return [label[-1] if isinstance(label, tuple) else label for label in pd.Index(labels).tolist()]


def grid_of(labels: Iterable[object]) -> Grid | None:
    """Parse labels as a grid. Returns None unless all are numbers, dates or times."""
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "fiu":
        return Grid(np.array(labels, float))
    # Fast paths, since a long table has an index for each subject.
    if isinstance(labels, pd.TimedeltaIndex):
        return Grid(labels.to_numpy() / np.timedelta64(1, "h"), "duration")
    if isinstance(labels, pd.DatetimeIndex) and len(labels):
        return Grid(_days(labels), "date", _zone_name(labels[0]))
    cells = last_level(labels)
    if cells and all(isinstance(cell, str) for cell in cells):
        names = list(map(name_of, cells))
        points = parse_points(names)
        if points is None:
            return None
        check_numerals(points, names)
        cells = [point.value for point in points]
    if all(isinstance(cell, float | Real) for cell in cells):
        return Grid(np.array(cells, float))
    if all(isinstance(cell, datetime.time | datetime.timedelta) for cell in cells):
        spans = [cell.isoformat() if isinstance(cell, datetime.time) else cell for cell in cells]
        return Grid(np.array(pd.to_timedelta(spans) / pd.Timedelta(hours=1)), "duration")
    if all(isinstance(cell, datetime.date | pd.Period) for cell in cells):
        stamps = [cell.start_time if isinstance(cell, pd.Period) else cell for cell in cells]
        return Grid(_days(stamps), "date", _zone_name(stamps[0]))
    return None


def given_grid(value: Any, what: str) -> Grid:
    """Parse and validate the user's `grid=`."""
    try:
        grid = grid_of(value) if np.ndim(value) == 1 and len(value) else None
    except InputError:
        raise
    except (ValueError, OverflowError):  # ragged lists, and numbers beyond any float
        grid = None
    if grid is None:
        cells = list(value) if isinstance(value, tuple) or getattr(value, "ndim", 0) == 1 else value
        raise InputError(
            f"The grid of {what} must be a sequence of numbers, dates or times, not {shown(cells)}."
            + TEXT_DATES
            * (isinstance(cells, list) and any(isinstance(cell, str) for cell in cells))
        )
    return grid


def ascending(grid: Grid, what: str, min_points: int = 2) -> Array:
    """The permutation that sorts a grid. Raises if points are too few, repeated or not finite."""
    if len(grid) < min_points:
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
