"""Columns whose cells are whole curves: arrays on one grid, or Series with their own times."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..errors import InputError, InputTypeError, shown, warn
from ..frames.columns import numbers
from ..frames.coordinates import as_curve
from ..frames.tables import Table, as_table, is_plain_number, name_of
from .calendars import common_start, start_apart, unwrapped_alone, wrap_evidence
from .grids import TEXT_DATES, Grid, ascending, given_grid, grid_of
from .labels import Labels, are_durations

# Curves with more distinct times than this, and than twice the longest has, share an even grid.
MOST_POINTS = 200
# How far, as a share of the domain, a subject's own times may run past the model's.
REACH = 0.1


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's values, or None, and its times if the cells are Series."""

    name: str
    index: pd.Index
    values: list[Array | None]
    times: list[Grid | None]
    indexes: list[pd.Index]  # of the Series, less each that equals the one before

    @classmethod
    def of(cls, column: pd.Series, data: Table) -> "Cells":
        """They are slow to read, and training does so several times, so the table keeps them."""
        if (key := f"cells of {column.name}") not in data.converted:
            data.converted[key] = cls._read(column)
        cells: Cells = data.converted[key]
        return cells

    @classmethod
    def _read(cls, column: pd.Series) -> "Cells":
        values: list[Array | None] = []
        times: list[Grid | None] = []
        indexes: list[pd.Index] = []
        grid = None
        for row, cell in zip(column.index, map(as_curve, column.to_numpy(object)), strict=True):
            values.append(_cell_values(cell, column.name, row))
            timed = isinstance(cell, pd.Series) and len(cell) > 0
            if timed and not (indexes and cell.index.equals(indexes[-1])):
                indexes.append(cell.index)
                if (grid := grid_of(cell.index)) is None and len(indexes) > 1:
                    raise InputError(
                        f"The curve {column.name!r} in row {shown(row)} has other labels than the "
                        "one before, and they are not times. Give all cells the same index."
                        + TEXT_DATES
                    )
            times.append(grid if timed else None)
        if len({grid.zone is None for grid in times if grid and grid.kind == "date"}) > 1:
            warn(
                f"Some cells of {column.name!r} have no time zone, unlike others, and are taken to "
                "be in UTC. Use tz_localize to say which zone they are in."
            )
        return cls(column.name, column.index, values, times, indexes)

    @property
    def labels(self) -> pd.Index | None:
        """Of the last cell that is a Series."""
        return self.indexes[-1] if self.indexes else None

    def where(self, i: int) -> str:
        return f"curve {self.name!r} in row {shown(self.index[i])}"

    @property
    def present(self) -> list[int]:
        return [i for i, cell in enumerate(self.values) if cell is not None]

    @property
    def shared(self) -> bool:
        return len({id(self.times[i]) for i in self.present}) <= 1

    def stacked(self, width: int, *, ragged: bool) -> Array:
        """Cells on one grid as a matrix. `width` serves if all are missing, or are padded."""
        lengths = {len(cell): i for i, cell in enumerate(self.values) if cell is not None}
        if len(lengths) > 1 and not ragged:
            (a, i), (b, j) = list(lengths.items())[:2]
            raise InputError(
                f"The {self.where(i)} has {a} values but row {shown(self.index[j])} has {b}. Pad "
                "with NaN, make each cell a Series indexed by its own times, or write "
                f"stretch({self.name})."
            )
        least = width if ragged and self.labels is None else 0
        matrix = np.full((len(self.values), max(max(lengths, default=width), least)), np.nan)
        for row, cell in zip(matrix, self.values, strict=True):
            if cell is not None:
                row[: len(cell)] = cell
        return matrix

    @cached_property
    def timed(self) -> list[tuple[int, Grid, Array]]:
        """For each row with a curve: its position, its ascending times, and their values."""
        found: list[tuple[int, Grid, Array]] = []
        for i in self.present:
            grid, values = self.times[i], self.values[i]
            if grid is None or values is None or (found and grid.kind != found[0][1].kind):
                raise InputTypeError(
                    f"The {self.where(i)} is not a Series indexed by times like the other cells."
                )
            order = ascending(grid, f"the {self.where(i)}", least=1)
            found.append((i, grid.take(order), values[order]))
        return found

    @cached_property
    def distinct(self) -> tuple[pd.Index, Grid]:
        """The labels of all cells together, in order of time, and the points that they spell."""
        _, first, _ = self.timed[0]
        grids = list(dict.fromkeys(grid for grid in self.times if grid))
        times = replace(first, values=np.concatenate([grid.values for grid in grids]))
        kept = _distinct(times, np.arange(len(grids)).repeat(list(map(len, grids))))
        labels = self.indexes[0].append(self.indexes[1:])
        return labels[kept], times.take(kept)

    def at(self, points: Grid) -> "Cells":
        """The same cells, with each of the `distinct` labels at the corresponding point."""
        spelled = self.distinct[1].values
        if points.kind == self.distinct[1].kind and np.array_equal(points.values, spelled):
            return self
        order = np.argsort(spelled)
        ordered = spelled[order]
        moved = {
            grid: points.take(order[np.searchsorted(ordered, grid.values)])
            for grid in set(self.times)
            if grid
        }
        return replace(self, times=[grid and moved[grid] for grid in self.times])

    def calendar(self) -> tuple[Grid, list[str]]:
        """Where the `distinct` labels lie when read as a wide table's are, and any doubts."""
        labels, spelled = self.distinct
        if spelled.kind == "date":
            return spelled, []
        found = Labels.read(labels, pooled=True)
        return (found.grid, found.doubts) if found.grid else (spelled, [])

    def each_unwrapped(self) -> "Cells":
        """The same cells, with each one's times of day counted on from its own start."""
        return replace(self, times=[grid and unwrapped_alone(grid) for grid in self.times])

    def wraps_durations(self) -> bool:
        """Whether `each_unwrapped` moves any that are not clock times."""
        moves = (grid and unwrapped_alone(grid) is not grid for grid in dict.fromkeys(self.times))
        return are_durations(self.indexes[0]) and any(moves)

    def common_grid(self, points: Grid) -> Grid:
        """For curves whose `distinct` labels lie at these points."""
        union = np.unique(points.values)
        most = max(MOST_POINTS, 2 * max(map(len, self.indexes)))
        values = union if len(union) <= most else np.linspace(union[0], union[-1], most)
        return replace(points, values=values)

    def interpolated(self, target: Grid) -> tuple[Array, Array, Array]:
        """The curves on `target`, each one's count of NaN, and the share of it that is made up."""
        points, count = target.values, len(self.values)
        check_allocation((count, len(points)), f"Curve {self.name!r}", "Give a coarser grid=.")
        matrix, length = np.full((count, len(points)), np.nan), points[-1] - points[0]
        gaps, shares = np.zeros(count, np.int64), np.zeros(count)
        for i, grid, values in self.timed:
            check_reach(grid, target, self.where(i))
            if np.isinf(values).any():
                raise InputError(f"The {self.where(i)} has an infinite value. Set it to NaN.")
            seen = ~np.isnan(values)
            if seen.any():
                times = grid.values[seen]
                matrix[i] = np.interp(points, times, values[seen])
                gaps[i] = (~seen).sum()
                covered = np.ptp(times.clip(points[0], points[-1])) / length
                shares[i] = max(1 - covered, 1 - seen.mean())
        return matrix, gaps, shares


def _distinct(times: Grid, curves: Array) -> Array:
    """The position of each distinct time among those of some curves, in order of time.

    That is from their common start, if from there they run evenly past the end of a cycle.
    """
    points, firsts = np.unique(times.values, return_index=True)
    turned = np.roll(firsts, -np.searchsorted(points, common_start(times.values, curves)))
    return turned if times.kind != "duration" or wrap_evidence(times.take(turned))[0] else firsts


def check_reach(times: Grid, target: Grid, where: str) -> None:
    """Refuse a curve whose ascending times run far past the model's domain."""
    first, last = target.values[[0, -1]]
    if times.kind != target.kind or times.overshoot(target.values) > REACH * (last - first):
        raise InputError(
            f"The {where} runs from {times.domain()}, outside the model's domain, "
            f"{target.domain()}. Convert its times, or cut it to that domain."
        )


def _cell_values(cell: Any, name: Hashable, row: Hashable) -> Array | None:
    if not isinstance(cell, np.ndarray | pd.Series | list | tuple):
        if pd.isna(cell) is True:
            return None
    elif not len(np.atleast_1d(cell) if isinstance(cell, np.ndarray) else cell):
        return None
    elif isinstance(cell, list | tuple) or cell.ndim == 1:
        if type(cell) in (np.ndarray, pd.Series) and is_plain_number(getattr(cell, "dtype", None)):
            return np.asarray(cell, float)
        return numbers(pd.Series(cell).rename(name), f"In row {shown(row)}, curve")
    raise InputTypeError(
        f"Each cell of {name!r} must be one curve, but row {shown(row)} has {shown(cell)}."
        + f" For images, write image({name})." * (getattr(cell, "ndim", 0) == 2)
    )


def _in_time_order(times: pd.Index, grid: Grid, subjects: Array) -> Array:
    """A long table's rows by subject and time, or in their own order if they run past midnight.

    Order is weak evidence, since baseline rows are often appended last. So the times must also
    leave a hole that wrapping closes, or else fill the cycle with each subject's rows together.
    """
    rows = np.argsort(subjects, kind="stable")
    given, curves = grid.take(rows), subjects[rows]
    if grid.kind != "date" and start_apart(given.values, curves):
        pooled = _distinct(given, curves)
        if given.values[pooled[0]] > given.values.min():
            runs = [_as_labelled(times[rows[pooled]], given.take(pooled))]
        else:  # Times of day may have no common start, as those of shifts do.
            each = np.split(given.values, np.flatnonzero(np.diff(curves)) + 1)
            runs = [Grid(own, grid.kind) for own in each if own[-1] < own[0] and len(own) > 3]
            runs = runs if grid.kind == "duration" else []
        is_even, has_hole = 2 * np.sum([(False, False), *map(wrap_evidence, runs)], 0) > len(runs)
        if has_hole or (is_even and (np.diff(subjects) >= 0).all()):
            return rows
    return np.lexsort([grid.values, subjects])


def _as_labelled(labels: pd.Index, spelled: Grid) -> Grid:
    """The points with 0730 as a time of day where a wide table's would be, but not counted on."""
    read = Labels.read(labels).grid
    if read is None or read.kind == spelled.kind or not read.cycle:
        return spelled
    return Grid(read.values % read.cycle, read.kind)


def curves_from_long(data: Any, id: Hashable, time: Hashable, value: Hashable) -> pd.Series:
    """Gather a long table into one curve for each subject.

    Parameters
    ----------
    data : DataFrame, Polars or Arrow table, or dict
        One row for each measurement.
    id, time, value : column names
        Who was measured, when (numbers, dates, times of day or durations), and the result. Times
        that start again at midnight or New Year need each subject's rows in order of time.

    Returns
    -------
    Series
        Indexed by `id` and named `value`. Each cell is a Series indexed by that subject's times.

    Examples
    --------
    >>> visits = pd.DataFrame({"who": [1, 1, 2, 2], "age": [3, 5, 2, 6], "cm": [95, 109, 88, 116]})
    >>> children = pd.DataFrame({"who": [1, 2], "score": [0.3, 0.8]})
    >>> children.join(curves_from_long(visits, "who", "age", "cm"), on="who").cm[1].to_dict()
    {2: 88.0, 6: 116.0}
    """
    table = as_table(data)
    ids, times, values = (table.column(name_of(name)) for name in (id, time, value))
    for column in (ids, times):
        for i in np.flatnonzero(column.isna())[:1]:
            raise InputError(f"Column {column.name!r} is missing in {table.row(i)}. Drop that row.")
    codes, subjects = pd.factorize(ids)
    grid = given_grid(times, repr(value))
    order, points = _in_time_order(pd.Index(times), grid, codes), grid.values
    for i in order[1:][(np.diff(codes[order]) == 0) & (np.diff(points[order]) == 0)][:1]:
        raise InputError(
            f"{shown(id)} {shown(ids.iloc[i])} has two values at {shown(time)} "
            f"{shown(times.iloc[i])} ({table.row(i)}). Drop or average the repeats."
        )
    measured = pd.Series(numbers(values), index=pd.Index(times)).iloc[order]
    ends = np.searchsorted(codes[order], np.arange(len(subjects) + 1))
    cells = np.empty(len(subjects), object)
    for k in range(len(subjects)):
        cells[k] = measured.iloc[ends[k] : ends[k + 1]]
    return pd.Series(cells, index=pd.Index(subjects, name=id), name=value)
