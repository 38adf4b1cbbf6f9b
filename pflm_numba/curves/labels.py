"""From the labels of a curve's columns, and any `grid=`, to where each column lies."""

import datetime
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import listed, warn
from ..frames.column_names import (
    Point,
    check_numerals,
    likely_repeats,
    renamed_repeat,
    spelled_points,
    split_name,
)
from ..frames.tables import name_of
from .calendars import compact_times, hidden_restart, restart, unwrapped
from .grids import Grid, grid_of, last_parts, nearest_positions

# Up to three points at an end are strays if they lie this many steps from the rest.
STRAY_STEPS = 20
# Labels within this fraction of the least step are equal but for float32 or printed decimals.
SAME_POINT = 0.01
WRAPPED_DURATIONS = "Its durations start again, so they are counted on past 24 hours."


@dataclass(frozen=True, eq=False)
class Labels:
    """The columns of a curve, in the data's order."""

    names: list[str]
    grid: Grid | None  # None if the names are not all numbers, dates or times
    doubts: list[str] = field(default_factory=list)  # how the grid may be misread

    @classmethod
    def read(cls, labels: Collection[object], *, pooled: bool = False) -> "Labels":
        """`pooled` labels are the times of many curves together, each of which has its own.

        Those may be far apart. And 0730 stays a number, since a new curve's few times could not
        show that it is a time.
        """
        parts = last_parts(labels)
        names = list(map(name_of, labels.tolist() if isinstance(labels, pd.Index) else labels))
        if not all(isinstance(part, str) for part in parts):
            is_flat = (
                isinstance(labels, pd.Index)
                and isinstance(labels.dtype, np.dtype)
                and labels.dtype != object
            )
            grid = grid_of(labels if is_flat else parts)
            texts = names if is_flat else list(map(name_of, parts))
            found = cls._of_grid(names, grid, texts, [], pooled=pooled)
            if found.grid and found.grid.cycle and are_durations(parts):
                found.doubts.append(WRAPPED_DURATIONS)
            return found
        points = spelled_points(list(map(name_of, parts))) if parts else None
        if not points:
            return cls._of_grid(names, None, [], [])
        return cls.of_points(names, points, pooled=pooled)

    @classmethod
    def of_points(
        cls, names: list[str], points: list[Point], *, named_run: bool = False, pooled: bool = False
    ) -> "Labels":
        """From the columns' names, and the point that each spells.

        With `named_run`, the formula has said where the columns start and end.
        """
        check_numerals(points, names)
        doubts = []
        if points[0].style.kind == "number":
            doubts = [renamed_repeat(names[k]) for k in likely_repeats(points)[:1]]
            values = np.sort([point.value for point in points])
            # Lags count back from zero. Far from it, a hyphen more likely joins name and number.
            if points[0].style.joint == "" and values[-1] < -3 * np.diff(values).max(initial=0) < 0:
                doubts.append(f"The hyphen in {names[0]!r} is read as a minus sign.")
            elif re.fullmatch(r"(19|20)\d\d-\d\d", names[0]):
                doubts.append(f"{names[0]!r} is read as a negative number, and not as a month.")
        grid = grid_of([point.value for point in points])
        return cls._of_grid(
            names, grid, [point.text for point in points], doubts, named_run, pooled
        )

    @classmethod
    def _of_grid(
        cls,
        names: list[str],
        grid: Grid | None,
        texts: list[str],
        doubts: list[str],
        named_run: bool = False,
        pooled: bool = False,
    ) -> "Labels":
        if grid is None:
            return cls(names, None, _why_no_grid(names))
        grid, may_be_times = compact_times(grid, texts, ambiguous=not pooled)
        before, grid = grid, unwrapped(grid, names)
        if grid is not before and grid.kind == "number" and not named_run:
            doubts.append(
                f"Its numbers start again, so they are counted on to {grid.values[-1]:g}."
            )
        if may_be_times:
            doubts.append(f"Names such as {names[0]!r} are read as numbers, not dates or times.")
        if at := restart(grid.values, names) or restart(-grid.values, names):
            doubts.append(f"The points fall back at {names[at]!r}, and are put in ascending order.")
        elif gap := hidden_restart(grid):
            last, first = (names[k] for k in gap)
            doubts.append(
                f"It has no points from {last!r} to {first!r}. If it runs past midnight or New "
                f"Year, put its points in order of time, from {first!r}, or give full dates."
            )
        if not pooled and (far := [names[k] for k in strays(grid.values)]):
            doubts.append(f"It takes in {listed(far)}, far from its other points.")
        return cls(names, grid, doubts)


def are_durations(labels: Collection[object]) -> bool:
    """Unlike clock times, these seldom start again at midnight."""
    return isinstance(next(iter(labels), None), datetime.timedelta | np.timedelta64)


def positions_among(names: list[str], known: list[str]) -> Array | None:
    """Where each of some labels is among the `known` ones, or None unless all are there.

    Labels match by their text, or else by the points that they spell, as 300 and "300.0" do.
    """
    place = {name: k for k, name in enumerate(known)}
    if place.keys() >= set(names):
        return np.array([place[name] for name in names], np.int64)
    own, target = grid_of(names), grid_of(known)
    if not own or not target or own.kind != target.kind or len(target) < 2:
        return None
    prefixes = {split.prefix for split in map(split_name, (names[0], known[0])) if split}
    if len(prefixes - {""}) > 1 or (own.zone is None) != (target.zone is None):
        return None
    order = np.argsort(target.values)
    found = order[nearest_positions(own.values, target.values[order])]
    slack = SAME_POINT * np.diff(target.values[order]).min()
    are_near = (np.abs(target.values[found] - own.values) <= slack).all()
    return found if are_near and len(set(found)) == len(found) else None


def _why_no_grid(names: list[str]) -> list[str]:
    """What to say of names that are mostly numbered, but do not spell one grid."""
    if 2 * sum(any(map(str.isdigit, name)) for name in names) <= len(names) or len(names) < 3:
        return []
    forms = [found and (found.prefix, found.point.style) for found in map(split_name, names)]
    usual = Counter(forms).most_common(1)[0][0]
    odd = [name for name, form in zip(names, forms, strict=True) if form != usual]
    which = f"{listed(odd)} is not named like the other columns" if odd else "The names are no grid"
    return [f"{which}, so all are taken as evenly spaced points, in the data's order."]


def strays(values: Array) -> Array:
    """Positions of up to three points at an end that are far from all the others."""
    order, found = np.argsort(values), []
    for inward in (order, order[::-1]) if len(values) >= 6 else ():
        steps = np.abs(np.diff(values[inward[:8]]))
        count = max(
            (k for k in (1, 2, 3) if steps[k - 1] > STRAY_STEPS * steps[k:].max()), default=0
        )
        found += list(inward[:count])
    return np.array(found, np.int64)


def paired(given: Grid, labels: Labels | None, name: str) -> Grid:
    """The user's `grid=`, ordered so that its k-th point belongs to the k-th column.

    It warns where the order is in doubt, or runs against the columns' names.
    """
    if given.kind != "number":
        given = unwrapped(given)
    elif unwrapped(given) is not given:
        warn(
            f"The grid of {name!r} falls back and starts again, and is put in ascending order. For "
            "a run past midnight or New Year, count on: 23, 24, 25."
        )
    if labels is None or labels.grid is None or len(given) != len(labels.grid) or len(given) < 2:
        return given
    numbers, ranks = labels.grid.values, np.argsort(np.argsort(labels.grid.values, kind="stable"))
    rising, direction = _direction(numbers), _direction(given.values)
    ordered = given.take(np.argsort(given.values))
    slack = np.diff(np.sort(numbers)).min() / 2
    if given.kind == labels.grid.kind and (np.abs(ordered.values[ranks] - numbers) <= slack).all():
        if rising * direction < 0:
            warn(
                f"The grid of {name!r} has the points that its columns are named by, in the "
                "opposite order. The names decide; to follow the grid, pass a bare array."
            )
        return ordered.take(ranks)
    counters = numbers.min() in (0, 1) and (np.diff(np.sort(numbers)) == 1).all()
    if direction and rising <= 0 and not restart(numbers, labels.names):
        # The columns are out of order, so the grid goes by their numbers. A descending grid
        # beside descending wavenumbers is already in the columns' order.
        by_position = rising < 0 and direction < 0 and not counters
        if rising < 0 and not by_position:
            warn(
                f"The columns of {name!r} descend, so its grid could be in either order. It is "
                f"taken by their numbers: {labels.names[-1]!r} gets its first point. If that "
                "mirrors the slope, pass a bare array; if not, sort the columns."
            )
        given = given if by_position else given.take(ranks)
    if _direction(given.values[np.argsort(numbers)]) < 0 and not counters:
        low, high = numbers.argmin(), numbers.argmax()
        warn(
            f"The grid of {name!r} runs against its columns' names, so the slope is mirrored: "
            f"{labels.names[low]!r} lies at the top of the grid and {labels.names[high]!r} at the "
            "bottom. If that is not meant, reverse the grid; if it is, pass a bare array."
        )
    return given


def _direction(values: Array) -> int:
    """1 if ascending, -1 if descending, else 0."""
    steps = np.diff(values)
    return int((steps > 0).all()) - int((steps < 0).all())
