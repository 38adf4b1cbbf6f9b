"""Calendar grids: compact dates and times, and grids that wrap at midnight or New Year.

To *unwrap* a grid is to add one period to the points after the wrap, as `np.unwrap` does: the hours
22, 23, 0, 1 become 22, 23, 24, 25.
"""

import re

import numpy as np
import pandas as pd

from ..common.arrays import Array
from .grids import EPOCH, Grid
from .trapezoid import unit_points

# Keyed by number of digits. Labels that parse in one of these formats are always dates.
_DATE_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Labels in these formats could also be wavelengths, so parsing must make the spacing more regular.
# Each entry is (format, digits, kind of grid). A month and day become the day of the year.
_AMBIGUOUS_FORMATS = [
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
# Without leading zeros as evidence, parsing must make this many irregular steps regular. A few
# spectral windows, such as 400 to 450 and 500 to 550, would otherwise pass for hours.
MIN_REGULARISED = 5
GAP_STEPS = 3  # A step this many times the second longest is a gap in the grid.
WRAP_STEPS = 1.5  # The step across the wrap is regular up to this multiple of the longest other.
HOLE_STEPS = 2  # Sorting would leave a hole if the two ends are this many longest steps apart.
# Common periods: days of a week; months; hours, half and quarter hours; weeks; degrees; days of a
# year; minutes of a day.
_PERIODS = np.array([7, 12, 24, 48, 96, 52, 53, 360, 365, 366, 1440])


def compact_times(grid: Grid, texts: list[str], *, ambiguous: bool) -> tuple[Grid, bool]:
    """Reinterpret numbers such as 20231231, 0045 or 07.30 as dates or times, if they are such.

    Returns the grid, and whether the numbers were kept although they may be times. Unless
    `ambiguous`, only full dates are reinterpreted.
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
    may_be_times = False
    for pattern, width, kind in _AMBIGUOUS_FORMATS if uneven else ():
        parsed = max(widths) <= width and _parse_times(
            [text.zfill(width) for text in texts], pattern, kind
        )
        if not parsed:
            continue
        padded = widths == {width} and (width > 4 or any(text[0] == "0" for text in texts))
        regular_after = _regular_steps(unwrapped(parsed, texts).values)
        regularised = regular_after - regular if regular_after >= 0.75 * (len(grid) - 1) else 0
        if regularised >= (1 if padded else MIN_REGULARISED):
            return (parsed, False) if ambiguous else (grid, True)
        rolls_over = not np.allclose(
            unit_points(np.sort(parsed.values)), unit_points(np.sort(grid.values))
        )
        may_be_times |= (
            (padded and rolls_over) or regularised > 1 or (regularised == 1 and widths == {width})
        )
    return grid, may_be_times


def _look_like_dates(texts: list[str]) -> bool:
    in_range = all(text[:2] in ("19", "20") and text.isdigit() for text in texts)
    return in_range and max(map(len, texts)) in _DATE_FORMATS


def compact_dates(texts: list[str]) -> Grid | None:
    """Parse numbers such as 20231231 as dates. Unlike for 0045, a single label is conclusive."""
    return (
        _parse_times(texts, _DATE_FORMATS[max(map(len, texts))], "date")
        if _look_like_dates(texts)
        else None
    )


def _parse_times(texts: list[str], pattern: str, kind: str) -> Grid | None:
    """Parse `texts` with a `strptime` pattern. Returns None unless all of them match."""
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
    elif pattern.endswith("%u"):
        texts = [text + "1" for text in texts]  # the week's Monday
    stamps = pd.to_datetime(texts, format=pattern, errors="coerce")
    if stamps.isna().any() or not 1900 <= stamps.year.min() <= stamps.year.max() <= 2100:
        return None
    unit = pd.Timedelta(hours=1 if kind == "duration" else 24)
    return Grid(np.array((stamps - origin) / unit) + 24 * ends_day, kind)


def _regular_steps(values: Array) -> int:
    """The number of steps near the median step. The 11% tolerance covers the lengths of months."""
    steps = np.diff(np.sort(values))
    median = np.sort(steps)[(len(steps) - 1) // 2]
    return int(np.sum(np.abs(steps - median) <= 0.11 * median))


def wrap_index(values: Array, names: list[str] | None) -> int | None:
    """The index at which an ascending grid wraps, as in 22, 23, 0, 1; or None.

    `names` are the column names. If they are in lexicographic order, that explains the drop.
    """
    drops = np.flatnonzero(values[1:] < values[:-1])
    if len(values) < 4 or len(drops) != 1 or values[-1] >= values[0]:
        return None
    # A lexicographic sort gives the same pattern: 10h, 11h, 12h, 1h, 2h.
    return None if names is not None and names == sorted(names) else int(drops[0]) + 1


def unwrapped(grid: Grid, names: list[str] | None = None) -> Grid:
    """Unwrap a grid that passes the end of a day, week or year. Others are returned unchanged."""
    values, wrap = grid.values, wrap_index(grid.values, names)
    if wrap is None or grid.kind == "date" or values.min() < 0:
        return grid
    periods, steps = np.array([24]), np.delete(np.diff(values), wrap - 1)
    if grid.kind == "number":
        periods = _PERIODS[values[wrap] + _PERIODS - values[wrap - 1] <= WRAP_STEPS * steps.max()]
    periods = periods[(values.max() <= periods) & (np.ptp(values) < periods)]
    if not len(periods):
        return grid
    period = periods[np.abs(values[wrap] + periods - values[wrap - 1] - np.median(steps)).argmin()]
    return Grid(values + period * (np.arange(len(values)) >= wrap), grid.kind, cycle=float(period))


def wrap_evidence(grid: Grid) -> tuple[bool, bool]:
    """Two signs that points, in their given order, wrap around a period.

    The first is that the step across the wrap is regular. The second is that, in addition, sorting
    would leave a hole, as it would in 22, 23, 0, 1 but not in 2, 3, ..., 7, 1.
    """
    unwound = unwrapped(grid)
    if unwound is grid or not unwound.cycle:
        return False, False
    steps, is_wrap = np.diff(unwound.values), np.diff(grid.values) < 0
    is_even = bool(steps[is_wrap].max() <= WRAP_STEPS * steps[~is_wrap].max())
    return is_even, is_even and bool(grid.values[0] - grid.values[-1] >= HOLE_STEPS * steps.max())


def unwrapped_for_subject(grid: Grid) -> Grid:
    """Unwrap one subject's few times, but only if the wrap is regular or shortens their span."""
    unwound = unwrapped(grid)
    is_shorter = np.ptp(unwound.values) < np.ptp(grid.values)
    return unwound if is_shorter or wrap_evidence(grid)[0] else grid


def common_start(values: Array, curves: Array) -> float:
    """The common origin of several curves that wrap around a period.

    `curves` gives the curve of each of the `values`, which are grouped by curve and in their given
    order. If no origin puts every curve in ascending order, the result is the minimum.
    """
    within = np.diff(curves) == 0
    falling = np.unique(curves[1:][within & (np.diff(values) < 0)])
    # Two points in descending order are no evidence of a wrap.
    if not (np.bincount(curves)[falling] > 2).any():
        return float(values.min())
    earliest = values[np.searchsorted(curves, falling)].min()
    latest = values[np.searchsorted(curves, falling, "right") - 1].max()
    if latest >= earliest:
        return float(values.min())
    between = np.unique(values[(values >= latest) & (values <= earliest)])
    start = between[np.diff(between).argmax() + 1]
    unwound = values + (np.ptp(values) + 1) * (values < start)
    return float(start if (np.diff(unwound)[within] >= 0).all() else values.min())


def wrap_individually(values: Array, curves: Array) -> bool:
    """Whether some curves wrap and the others ascend. The arguments are as for `common_start`."""
    ids = np.arange(curves[-1] + 1)
    falls = np.bincount(curves[1:], (np.diff(values) < 0) & (np.diff(curves) == 0), len(ids))
    firsts, ends = (np.searchsorted(curves, ids, side) for side in ("left", "right"))
    restarts = (falls == 1) & (values[ends - 1] < values[firsts])
    return bool(((falls == 0) | restarts).all() and (restarts & (ends - firsts > 3)).any())


def sorted_wrap_gap(grid: Grid) -> tuple[int, int] | None:
    """The indices on either side of the gap in a sorted wrapped grid, like 0, 1, 2, 21, 22, 23."""
    order = np.argsort(grid.values)
    steps = np.diff(grid.values[order])
    if grid.cycle or len(grid) < 6 or not np.isfinite(steps).all():
        return None
    split = int(steps.argmax()) + 1
    min_points = 3 if grid.kind == "number" else 1  # on each side; follow-up times often have fewer
    if min(split, len(grid) - split) < min_points or steps.max() < GAP_STEPS * np.sort(steps)[-2]:
        return None
    period = unwrapped(grid.take(np.roll(order, -split))).cycle
    return (order[split - 1], order[split]) if period and steps.max() > period / 4 else None
