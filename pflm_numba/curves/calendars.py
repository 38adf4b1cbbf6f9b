"""Grids that count in a calendar: compact dates and times, and runs past midnight or New Year."""

import re

import numpy as np
import pandas as pd

from ..common.arrays import Array
from .grids import EPOCH, Grid
from .trapezoid import unit_points

# By their number of digits. Any run of these that parses is dates.
_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# These could be wavelengths too, so they must make the steps more even. Each has its digits, and
# the kind of grid that it gives. A month and day become a number, the day of the year.
_AMBIGUOUS = [
    ("%H%M", 4, "duration"),
    ("%H%M%S", 6, "duration"),
    ("%Y%m%d", 4, "number"),
    ("%Y%m", 6, "date"),
    ("%y%m%d", 6, "date"),
    ("%Y%j", 7, "date"),
    ("%G%V%u", 6, "date"),
    ("%Y%d%m", 4, "number"),
    ("%d%m%Y", 8, "date"),
    ("%m%d%Y", 8, "date"),
]
# Without leading zeros to tell, it takes this many uneven steps made even. A few windows of a
# spectrum, such as 400 to 450 and 500 to 550, look like as many hours.
LEAST_MENDED = 5
GAP_STEPS = 3  # A step so many times the next longest is a gap in the grid.
SEAM_STEPS = 1.5  # The step past midnight is like the others up to so many times their longest.
HOLE_STEPS = 2  # What sorting would leave between the two ends is a hole from so many times that.
# Days of a week; months; hours, half and quarter hours; weeks; degrees; days; minutes of a day.
_CYCLES = np.array([7, 12, 24, 48, 96, 52, 53, 360, 365, 366, 1440])


def compact_times(grid: Grid, texts: list[str], *, ambiguous: bool) -> tuple[Grid, bool]:
    """The dates or times that numbers such as 20231231, 0045 or 07.30 stand for, or the numbers.

    The flag says that the numbers were kept although they may be times. Without `ambiguous`,
    they are kept unless they are whole dates.
    """
    if grid.kind != "number" or len(grid) < 2:
        return grid, False
    regular = _regular_steps(grid.values)
    uneven = regular < len(grid) - 1
    if all(re.fullmatch(r"(19|20)\d\d\.?[1-4]", text) for text in texts):
        return grid, uneven  # quarters
    if all(re.fullmatch(r"\d+\.\d\d", text) for text in texts):
        texts = [text.replace(".", "") for text in texts]
    if not all(text.isascii() and text.isdigit() for text in texts):
        return grid, False
    widths = set(map(len, texts))
    if _look_like_dates(texts):
        return compact_dates(texts) or grid, False
    doubtful = False
    for layout, width, kind in _AMBIGUOUS if uneven else ():
        found = max(widths) <= width and _read([text.zfill(width) for text in texts], layout, kind)
        if not found:
            continue
        padded = widths == {width} and (width > 4 or any(text[0] == "0" for text in texts))
        now = _regular_steps(unwrapped(found, texts).values)
        mended = now - regular if now >= 0.75 * (len(grid) - 1) else 0
        if mended >= (1 if padded else LEAST_MENDED):
            return (found, False) if ambiguous else (grid, True)
        rolls_over = not np.allclose(
            unit_points(np.sort(found.values)), unit_points(np.sort(grid.values))
        )
        doubtful |= (padded and rolls_over) or mended > 1 or (mended == 1 and widths == {width})
    return grid, doubtful


def _look_like_dates(texts: list[str]) -> bool:
    in_range = all(text[:2] in ("19", "20") and text.isdigit() for text in texts)
    return in_range and max(map(len, texts)) in _DATES


def compact_dates(texts: list[str]) -> Grid | None:
    """The dates that numbers such as 20231231 stand for. Unlike 0045, even one of them tells."""
    return _read(texts, _DATES[max(map(len, texts))], "date") if _look_like_dates(texts) else None


def _read(texts: list[str], layout: str, kind: str) -> Grid | None:
    """The grid that `texts` spell in a `strptime` layout, or None if some do not fit it."""
    origin, ends_day = EPOCH, np.zeros(len(texts))
    if kind == "duration":
        ends_day = np.array([text.rstrip("0") == "24" for text in texts])
        texts = [
            "00" + text[2:] if end else text for text, end in zip(texts, ends_day, strict=True)
        ]
        origin = pd.Timestamp("1900")
    elif kind == "number":
        year = "2000" if "0229" in texts else "2001"
        texts, origin = [year + text for text in texts], pd.Timestamp(year) - pd.Timedelta(days=1)
    elif layout.endswith("%u"):
        texts = [text + "1" for text in texts]  # the week's Monday
    stamps = pd.to_datetime(texts, format=layout, errors="coerce")
    if stamps.isna().any() or not 1900 <= stamps.year.min() <= stamps.year.max() <= 2100:
        return None
    unit = pd.Timedelta(hours=1 if kind == "duration" else 24)
    return Grid(np.array((stamps - origin) / unit) + 24 * ends_day, kind)


def _regular_steps(values: Array) -> int:
    """How many steps are the usual one, give or take the lengths of months."""
    steps = np.diff(np.sort(values))
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    return int(np.sum(np.abs(steps - usual) <= 0.11 * usual))


def restart(values: Array, names: list[str] | None) -> int | None:
    """The position where a rising grid starts again, as 22, 23, 0, 1 does; else None.

    `names` are the columns' names. If they are in alphabetical order, that explains the drop.
    """
    drops = np.flatnonzero(values[1:] < values[:-1])
    if len(values) < 4 or len(drops) != 1 or values[-1] >= values[0]:
        return None
    # Sorting names as text can do the same: 10h, 11h, 12h, 1h, 2h.
    return None if names is not None and names == sorted(names) else int(drops[0]) + 1


def unwrapped(grid: Grid, names: list[str] | None = None) -> Grid:
    """A grid that runs past the end of a day, week or year, counted on from there."""
    values, at = grid.values, restart(grid.values, names)
    if at is None or grid.kind == "date" or values.min() < 0:
        return grid
    cycles, steps = np.array([24]), np.delete(np.diff(values), at - 1)
    if grid.kind == "number":
        cycles = _CYCLES[values[at] + _CYCLES - values[at - 1] <= SEAM_STEPS * steps.max()]
    cycles = cycles[(values.max() <= cycles) & (np.ptp(values) < cycles)]
    if not len(cycles):
        return grid
    cycle = cycles[np.abs(values[at] + cycles - values[at - 1] - np.median(steps)).argmin()]
    return Grid(values + cycle * (np.arange(len(values)) >= at), grid.kind, cycle=float(cycle))


def wrap_evidence(grid: Grid) -> tuple[bool, bool]:
    """For points in their given order, whether they run evenly past the end of a cycle; and
    whether they also leave a hole, as 22, 23, 0, 1 does and 2, 3, ..., 7, 1 does not.
    """
    counted_on = unwrapped(grid)
    if counted_on is grid or not counted_on.cycle:
        return False, False
    steps, is_seam = np.diff(counted_on.values), np.diff(grid.values) < 0
    is_even = bool(steps[is_seam].max() <= SEAM_STEPS * steps[~is_seam].max())
    return is_even, is_even and bool(grid.values[0] - grid.values[-1] >= HOLE_STEPS * steps.max())


def unwrapped_alone(grid: Grid) -> Grid:
    """As `unwrapped`, for one subject's few times: only if evenly, or to a shorter span."""
    counted_on = unwrapped(grid)
    is_shorter = np.ptp(counted_on.values) < np.ptp(grid.values)
    return counted_on if is_shorter or wrap_evidence(grid)[0] else grid


def common_start(values: Array, curves: Array) -> float:
    """The point at which several curves start, if they run past the end of a cycle.

    `values` has each curve's points together and in their given order, and `curves` numbers the
    curves. Without a start from which all are in order, it is the least value.
    """
    within = np.diff(curves) == 0
    falling = np.unique(curves[1:][within & (np.diff(values) < 0)])
    # Two points in descending order are no sign of a cycle.
    if not (np.bincount(curves)[falling] > 2).any():
        return float(values.min())
    earliest = values[np.searchsorted(curves, falling)].min()
    latest = values[np.searchsorted(curves, falling, "right") - 1].max()
    if latest >= earliest:
        return float(values.min())
    between = np.unique(values[(values >= latest) & (values <= earliest)])
    start = between[np.diff(between).argmax() + 1]
    counted_on = values + (np.ptp(values) + 1) * (values < start)
    return float(start if (np.diff(counted_on)[within] >= 0).all() else values.min())


def start_apart(values: Array, curves: Array) -> bool:
    """Whether each curve is in order from its own start. The arguments are `common_start`'s."""
    numbers = np.arange(curves[-1] + 1)
    falls = np.bincount(curves[1:], (np.diff(values) < 0) & (np.diff(curves) == 0), len(numbers))
    firsts, ends = (np.searchsorted(curves, numbers, side) for side in ("left", "right"))
    restarts = (falls == 1) & (values[ends - 1] < values[firsts])
    return bool(((falls == 0) | restarts).all() and (restarts & (ends - firsts > 3)).any())


def hidden_restart(grid: Grid) -> tuple[int, int] | None:
    """The positions around the gap in a grid like 0, 1, 2, 21, 22, 23, which may be one night."""
    order = np.argsort(grid.values)
    steps = np.diff(grid.values[order])
    if grid.cycle or len(grid) < 6 or not np.isfinite(steps).all():
        return None
    at = int(steps.argmax()) + 1
    least = 3 if grid.kind == "number" else 1  # on each side. Fewer are usual in follow-up times.
    if min(at, len(grid) - at) < least or steps.max() < GAP_STEPS * np.sort(steps)[-2]:
        return None
    cycle = unwrapped(grid.take(np.roll(order, -at))).cycle
    return (order[at - 1], order[at]) if cycle and steps.max() > cycle / 4 else None
