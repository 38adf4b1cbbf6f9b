"""Finding the columns that `fn(...)` refers to."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listed
from ..formula.arguments import ALL_NUMBERED
from ..frames.column_names import Point, candidate_splits, numbered_after, points_after, split_name
from ..frames.columns import holds_curves
from ..frames.tables import Table, is_fdatagrid, levels_of, name_of
from .calendars import wrap_index
from .labels import Labels, outlying_points


def _labels(points: dict[str, Point]) -> Labels:
    return Labels.of_points(list(points), list(points.values()))


def columns_by_prefix(prefix: str, data: Table, reserved_columns: Container[str]) -> Labels | None:
    """The columns named by `prefix` and a grid point, or None if there are none.

    A column with an outlying point is excluded if it is in `reserved_columns`, the columns of other
    terms.
    """
    nested = {
        name: parts[-1]
        for name, label in zip(data.names, data.labels, strict=True)
        if isinstance(label, tuple)
        and len(parts := levels_of(label)) > 1
        and name_of(parts[0]) == prefix
    }
    if nested:
        return replace(Labels.read(list(nested.values())), names=list(nested))
    points = points_after(prefix, data.names)
    styles = {point.style: name for name, point in reversed(points.items())}
    if len(styles) > 1:
        raise InputError(
            f"fn({prefix}) is ambiguous: columns such as {listed(styles.values())} are named in "
            "different ways. Rename those that do not belong, or give the run: fn(`first`:`last`)."
        )
    if not points:
        return None
    labels = _labels(points)
    outlying = [labels.names[k] for k in outlying_points(labels.grid.values)] if labels.grid else []
    excluded = [name for name in outlying if name in reserved_columns]
    return _labels({k: v for k, v in points.items() if k not in excluded}) if excluded else labels


def _between(first: str, last: str, data: Table) -> range:
    start, stop = data.position(first), data.position(last)
    return range(start, stop + 1) if start <= stop else range(start, stop - 1, -1)


def _in_calendar_order(names: list[str], points: list[Point]) -> Labels | None:
    """The labels in the data's order if they wrap at midnight or New Year, and otherwise None."""
    values = np.array([point.value for point in points])
    if (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return None
    labels = Labels.of_points(names, points, named_run=True)
    rising = labels.grid is not None and (np.diff(labels.grid.values) > 0).all()
    return labels if rising or wrap_index(values, names) else None


def _run_candidates(head: Point, tail: Point, named: dict[str, Point]) -> dict[str, Point]:
    """The `named` points in the style of a run's ends, or none if under two lie between them."""
    alike = {name: point for name, point in named.items() if point.style == head.style}
    if not alike and not head.style.unit and len({point.style for point in named.values()}) == 1:
        alike = {k: v for k, v in named.items() if v.style.kind == head.style.kind}  # with a unit
    low, high = sorted([head.value, tail.value])
    return alike if sum(low <= point.value <= high for point in alike.values()) > 1 else {}


def columns_by_run(run: list[str], data: Table, reserved_columns: Container[str]) -> Labels:
    """The columns between two names: by grid point if the names have one, else by position."""
    first, last = run
    if run == ALL_NUMBERED:
        if labels := columns_by_prefix("", data, reserved_columns):
            return labels
        raise InputError("fn(:) takes all columns that are named by a number, and there are none.")
    for (prefix, head), (other, tail) in zip(
        candidate_splits(first), candidate_splits(last), strict=False
    ):
        if (prefix, head.style) != (other, tail.style):
            continue
        points = _run_candidates(head, tail, points_after(prefix, data.names))
        # An end need not be a column. If it is one, it must be among the points.
        if not points or any(end in data and end not in points for end in run):
            continue
        if first in points and last in points:
            names = [name for j in _between(first, last, data) if (name := data.names[j]) in points]
            if wrapped := _in_calendar_order(names, [points[name] for name in names]):
                return wrapped
        low, high = sorted([head.value, tail.value])
        labels = _labels(
            {name: point for name, point in points.items() if low <= point.value <= high}
        )
        ends = list(points.values())
        if (
            head.style.kind == "clock"
            and head.value > tail.value
            and ends[0].value < ends[-1].value
        ):
            warning = f"It runs from {last} to {first} within one day, and not past midnight."
            return replace(labels, warnings=[*labels.warnings, warning])
        return labels
    return Labels.read([data.labels[j] for j in _between(first, last, data)])


def locate(
    name: str,
    run: list[str] | None,
    data: Table,
    scope: Mapping[str, Any],
    reserved_columns: Container[str] = (),
) -> tuple[str, Any]:
    """The kind of location of the curve `name`, and its content.

    The pair is ("cells", a column of curves), ("block", a two-dimensional entry of the data),
    ("scope", such a variable of the caller's) or ("columns", their `Labels`).
    """
    if name in data and holds_curves(data.column(name)):
        column = data.column(name)
        return ("block", column.array) if is_fdatagrid(column.array) else ("cells", column)
    if name in data.blocks:
        return "block", data.blocks[name]
    if (
        labels := columns_by_run(run, data, reserved_columns)
        if run
        else columns_by_prefix(name, data, reserved_columns)
    ):
        return "columns", labels
    if name in data:
        raise InputError(
            f"fn({name}) needs curves, but column {name!r} has a single value in each row. If its "
            f"cells are lists saved as text, parse them; for a scalar, write {name} without fn()."
        )
    if len(getattr(scope.get(name), "shape", ())) >= 2 or is_fdatagrid(scope.get(name)):
        return "scope", scope[name]
    if numbered := numbered_after(name, data.names):
        raise InputError(
            f"fn({name}) finds columns such as {listed(numbered, 3)}, but their names are not a "
            f"grid. Rename them like '{name}_1.5', or take them as they stand: fn(`first`:`last`)."
        )
    prefixes = {
        split.prefix: None for split in map(split_name, data.names[:5000]) if split and split.prefix
    }
    raise InputError(
        f"fn({name}) finds no curves: no column or array {name!r}, and no columns such as "
        f"'{name}_1'.{data.hint(name, [*prefixes, *data.blocks, *data.names])}"
    )
