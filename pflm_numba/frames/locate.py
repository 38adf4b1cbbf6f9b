"""Finding the columns that `fn(...)` stands for."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, listed
from .columns import holds_curves
from .dataset import Dataset, is_fdatagrid, levels_of, name_of
from .grids import Grid, Point, check_numerals, grid_of, parse_point, split_name


@dataclass(frozen=True, eq=False)
class Found:
    """Columns of the frame that make a curve, and the grid that their names spell."""

    names: list[str]
    grid: Grid | None
    strays: tuple[str, ...] = ()  # named nearly like the others


def _points_after(prefix: str, data: Dataset) -> dict[str, Point]:
    named = (name for name in data.names if name.startswith(prefix))
    return {name: point for name in named if (point := parse_point(name[len(prefix) :]))}


def _in_order(points: dict[str, Point], strays: tuple[str, ...] = ()) -> Found:
    names = sorted(points, key=lambda name: points[name].value)
    check_numerals([points[name] for name in names], names)
    return Found(names, grid_of([points[name].value for name in names]), strays)


def by_prefix(prefix: str, data: Dataset) -> Found | None:
    under = {
        name: parts[-1]
        for name, label in zip(data.names, data.labels, strict=True)
        if isinstance(label, tuple)
        and len(parts := levels_of(label)) > 1
        and name_of(parts[0]) == prefix
    }
    if under:
        grid = grid_of(list(under.values()))
        order = np.arange(len(under)) if grid is None else np.argsort(grid.values, kind="stable")
        names = list(under)
        return Found([names[k] for k in order], None if grid is None else grid.take(order))
    points = _points_after(prefix, data)
    styles = {point.style: name for name, point in reversed(points.items())}
    if len(styles) > 1:
        raise InputError(
            f"fn({prefix}) is ambiguous: columns such as {listed(styles.values())} are named in "
            "different ways. Rename those that do not belong, or give the run: fn(`first`:`last`)."
        )
    near = re.compile(re.escape(prefix) + r"[_. ]+-?\d.*", re.IGNORECASE)
    strays = tuple(name for name in data.names if name not in points and near.fullmatch(name))
    return _in_order(points, strays) if points else None


def by_run(first: str, last: str, data: Dataset) -> Found:
    """The columns from one to the other: by their numbers if they have some, else by position."""
    head, tail = split_name(first), split_name(last)
    if head and tail and (head[0], head[1].style) == (tail[0], tail[1].style):
        low, high = sorted([head[1].value, tail[1].value])
        points = {
            name: point
            for name, point in _points_after(head[0], data).items()
            if point.style == head[1].style and low <= point.value <= high
        }
        values = {point.value for point in points.values()}
        if {low, high} <= values:
            return _in_order(points)
    start, stop = data.position(first), data.position(last)
    positions = range(start, stop + 1) if start <= stop else range(start, stop - 1, -1)
    return Found([data.names[j] for j in positions], grid_of([data.labels[j] for j in positions]))


def locate(name: str, run: list[str] | None, data: Dataset, scope: Any) -> tuple[str, Any]:
    """Where a term's curves are: "cells", "block", "columns" or "scope", and what is there."""
    if name in data and holds_curves(data.column(name)):
        column = data.column(name)
        return ("block", column.array) if is_fdatagrid(column.array) else ("cells", column)
    if name in data.blocks:
        return "block", data.blocks[name]
    if found := by_run(run[0], run[1], data) if run else by_prefix(name, data):
        return "columns", found
    if name in data:
        raise InputError(
            f"fn({name}) needs curves, but column {name!r} has a single value in each row. If its "
            f"cells are lists saved as text, parse them; for a scalar, write {name} without fn()."
        )
    if len(getattr(scope.get(name), "shape", ())) >= 2 or is_fdatagrid(scope.get(name)):
        return "scope", scope[name]
    prefixes = {own[0]: None for own in map(split_name, data.names[:5000]) if own and own[0]}
    raise InputError(
        f"fn({name}) finds no curves: no column or array {name!r}, and no columns such as "
        f"'{name}_1'.{data.hint(name, [*prefixes, *data.blocks, *data.names])}"
    )
