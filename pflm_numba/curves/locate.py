"""Finding the columns that `fn(...)` stands for."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listed
from ..formula.arguments import ALL_NUMBERED
from ..frames.column_names import Point, numbered_after, points_after, prefixes_of, split_name
from ..frames.columns import holds_curves
from ..frames.tables import Table, is_fdatagrid, levels_of, name_of
from .calendars import restart
from .labels import Labels, strays


def _labels(points: dict[str, Point]) -> Labels:
    return Labels.of_points(list(points), list(points.values()))


def by_prefix(prefix: str, data: Table, spoken_for: Container[str]) -> Labels | None:
    """The columns named by `prefix` and a point, or None if there are none.

    A column far from the others is left out if it is among those `spoken_for` by other terms.
    """
    under = {
        name: parts[-1]
        for name, label in zip(data.names, data.labels, strict=True)
        if isinstance(label, tuple)
        and len(parts := levels_of(label)) > 1
        and name_of(parts[0]) == prefix
    }
    if under:
        return replace(Labels.read(list(under.values())), names=list(under))
    points = points_after(prefix, data.names)
    styles = {point.style: name for name, point in reversed(points.items())}
    if len(styles) > 1:
        raise InputError(
            f"fn({prefix}) is ambiguous: columns such as {listed(styles.values())} are named in "
            "different ways. Rename those that do not belong, or give the run: fn(`first`:`last`)."
        )
    if not points:
        return None
    found = _labels(points)
    far = [found.names[k] for k in strays(found.grid.values)] if found.grid else []
    others = [name for name in far if name in spoken_for]
    return _labels({k: v for k, v in points.items() if k not in others}) if others else found


def _between(first: str, last: str, data: Table) -> range:
    start, stop = data.position(first), data.position(last)
    return range(start, stop + 1) if start <= stop else range(start, stop - 1, -1)


def _in_calendar_order(names: list[str], points: list[Point]) -> Labels | None:
    """The labels in the data's order, if that runs past midnight or New Year; else None."""
    values = np.array([point.value for point in points])
    if (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return None
    found = Labels.of_points(names, points, named_run=True)
    rising = found.grid is not None and (np.diff(found.grid.values) > 0).all()
    return found if rising or restart(values, names) else None


def _within(head: Point, tail: Point, named: dict[str, Point]) -> dict[str, Point]:
    """The `named` points that a run with these ends is picked from; none if it is no such run."""
    alike = {name: point for name, point in named.items() if point.style == head.style}
    if not alike and not head.style.unit and len({point.style for point in named.values()}) == 1:
        alike = {k: v for k, v in named.items() if v.style.kind == head.style.kind}  # with a unit
    low, high = sorted([head.value, tail.value])
    return alike if sum(low <= point.value <= high for point in alike.values()) > 1 else {}


def by_run(run: list[str], data: Table, spoken_for: Container[str]) -> Labels:
    """The columns between two names: by their numbers if they have some, else by position."""
    first, last = run
    if run == ALL_NUMBERED:
        if found := by_prefix("", data, spoken_for):
            return found
        raise InputError("fn(:) takes all columns that are named by a number, and there are none.")
    for (prefix, head), (other, tail) in zip(prefixes_of(first), prefixes_of(last), strict=False):
        if (prefix, head.style) != (other, tail.style):
            continue
        points = _within(head, tail, points_after(prefix, data.names))
        # An end need not be a column. If it is one, it must be among the points.
        if not points or any(end in data and end not in points for end in run):
            continue
        if first in points and last in points:
            names = [name for j in _between(first, last, data) if (name := data.names[j]) in points]
            if whole := _in_calendar_order(names, [points[name] for name in names]):
                return whole
        low, high = sorted([head.value, tail.value])
        found = _labels(
            {name: point for name, point in points.items() if low <= point.value <= high}
        )
        ends = list(points.values())
        if (
            head.style.kind == "clock"
            and head.value > tail.value
            and ends[0].value < ends[-1].value
        ):
            doubt = f"It runs from {last} to {first} within one day, and not past midnight."
            return replace(found, doubts=[*found.doubts, doubt])
        return found
    return Labels.read([data.labels[j] for j in _between(first, last, data)])


def locate(
    name: str,
    run: list[str] | None,
    data: Table,
    scope: Mapping[str, Any],
    spoken_for: Container[str] = (),
) -> tuple[str, Any]:
    """Where the curve `name` is, and what is there.

    That is "cells" and a column of curves; "block" or "scope" and a two-dimensional entry of the
    data or of the caller; or "columns" and their `Labels`.
    """
    if name in data and holds_curves(data.column(name)):
        column = data.column(name)
        return ("block", column.array) if is_fdatagrid(column.array) else ("cells", column)
    if name in data.blocks:
        return "block", data.blocks[name]
    if found := by_run(run, data, spoken_for) if run else by_prefix(name, data, spoken_for):
        return "columns", found
    if name in data:
        raise InputError(
            f"fn({name}) needs curves, but column {name!r} has a single value in each row. If its "
            f"cells are lists saved as text, parse them; for a scalar, write {name} without fn()."
        )
    if len(getattr(scope.get(name), "shape", ())) >= 2 or is_fdatagrid(scope.get(name)):
        return "scope", scope[name]
    if near := numbered_after(name, data.names):
        raise InputError(
            f"fn({name}) finds columns such as {listed(near, 3)}, but their names are not a "
            f"grid. Rename them like '{name}_1.5', or take them as they stand: fn(`first`:`last`)."
        )
    prefixes = {
        split.prefix: None for split in map(split_name, data.names[:5000]) if split and split.prefix
    }
    raise InputError(
        f"fn({name}) finds no curves: no column or array {name!r}, and no columns such as "
        f"'{name}_1'.{data.hint(name, [*prefixes, *data.blocks, *data.names])}"
    )
