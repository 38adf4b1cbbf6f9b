"""Columns of dates, times and durations as numbers, in the units that grids have."""

import datetime
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.fields import Fields, Maybe, Number, OneOf, Saved
from ..curves.grids import Grid, given_grid, grid_of
from ..errors import InputError, InputTypeError, shown
from ..frames.tables import has_number_dtype

UNITS = {"date": pd.Timedelta(days=1), "duration": pd.Timedelta(hours=1)}


def as_times(column: pd.Series) -> pd.Series | None:
    """The column as datetime64 or timedelta64, or None. Clock times become durations."""
    dtype = column.dtype
    if isinstance(dtype, pd.DatetimeTZDtype | np.dtype) and dtype.kind in "Mm":
        return column
    if has_number_dtype(dtype):
        return None
    first = next(iter(column.dropna()), None)
    try:
        if isinstance(first, pd.Period):
            return column.astype(pd.PeriodDtype(first.freq)).dt.start_time
        if isinstance(first, datetime.time):
            return pd.to_timedelta(_cells(column).map(datetime.time.isoformat, na_action="ignore"))
        if isinstance(first, datetime.timedelta | np.timedelta64):
            return pd.to_timedelta(_cells(column))
        if isinstance(first, datetime.date | np.datetime64):
            zone = getattr(first, "tzinfo", None)
            dates = pd.to_datetime(_cells(column), utc=zone is not None)
            return dates if zone is None else dates.dt.tz_convert(zone)
    except (ValueError, TypeError) as error:
        raise InputTypeError(f"Column {column.name!r} mixes times with other values.") from error
    return None


def _cells(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), None)


@dataclass(frozen=True)
class TimeScale:
    """Dates count days from 1970 in UTC, so an instant is the same in any time zone."""

    saved: ClassVar[Fields] = {
        "kind": OneOf(*UNITS),
        "zone": Maybe(str),
        "first": Number(finite=True),
        "resolution": OneOf("s", "ms", "us", "ns"),
    }

    kind: str
    zone: str | None
    first: float  # the first training value. A cyclic term is shown over the period around it.
    resolution: str  # of the dtype, which .astype(int) in an expression counts in

    @classmethod
    def of(cls, column: pd.Series) -> "TimeScale | None":
        """The scale of a column of dates or durations, or None for any other column."""
        if (times := as_times(column)) is None or not len(times := times.dropna()):
            return None
        grid = grid_of([times.iloc[0]])
        assert grid is not None
        return cls(grid.kind, grid.zone, float(grid.values[0]), times.dt.unit)

    @property
    def _tzinfo(self) -> Any:
        return getattr(self.labels(np.zeros(1)), "tz", None)

    def times(self, column: pd.Series) -> pd.Series:
        """The column in the time zone of training. It must be of the same kind."""
        if column.isna().all():
            return pd.Series(pd.NaT, column.index, self.labels(np.zeros(1)).dtype)
        times = as_times(column)
        if times is None or times.dtype.kind != {"date": "M", "duration": "m"}[self.kind]:
            convert = "pd.to_datetime" if self.kind == "date" else "pd.to_timedelta"
            raise InputTypeError(
                f"{column.name!r} held {self.kind}s in training, but here it has "
                f"{shown(column.dropna().iloc[0])}. Convert it with {convert}."
            )
        if (getattr(times.dtype, "tz", None) is None) != (self.zone is None):
            had = f"the time zone {self.zone}" if self.zone else "no time zone"
            raise InputError(
                f"{column.name!r} had {had} in training, unlike here. Match that with "
                ".dt.tz_localize()."
            )
        return times if self.zone is None else times.dt.tz_convert(self._tzinfo)

    def numbers(self, column: pd.Series) -> Array:
        """The column in days or hours, with NaN where a value is missing."""
        times = self.times(column)
        values = (times if self.zone is None else times.dt.tz_convert(None)).to_numpy()
        spans = values - np.datetime64(0, "s") if self.kind == "date" else values
        return np.asarray(spans / np.timedelta64(int(UNITS[self.kind].total_seconds()), "s"))

    def given(self, points: Any, what: str) -> Array:
        """The option `grid` as numbers. Dates without a time zone get that of training."""
        grid = given_grid(points, what)
        if grid.kind != self.kind or not np.isfinite(grid.values).all():
            raise InputError(f"The grid of {what} must be {self.kind}s, not {shown(points)}.")
        times = grid.index()
        if grid.zone is None and self.zone is not None:
            times = times.tz_localize(self._tzinfo, np.ones(len(grid), bool), "shift_forward")
        return self.numbers(pd.Series(times, name="grid"))

    def labels(self, values: Array) -> pd.Index:
        return Grid(values, self.kind, self.zone).index()

    def cycle_start(self, period: float) -> float:
        """Where the period that is shown begins."""
        return self.first // period * period if self.kind == "date" else 0.0

    def save(self) -> Saved:
        return {name: getattr(self, name) for name in self.saved}

    @classmethod
    def load(cls, saved: Saved | None) -> "TimeScale | None":
        if saved is None:
            return None
        scale = cls(**saved)
        scale.labels(np.zeros(1))  # refuses an unknown time zone
        return scale
