"""Reading a term's curves, the same way for fitting and for prediction."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, listed, warn
from . import gaps
from .cells import Cells
from .columns import incomplete_rows, number_block
from .dataset import Dataset, as_matrix
from .grids import Grid, ascending, grid_of
from .locate import Found, locate

# How far, as a share of the domain, a subject's own times may run past the model's.
REACH = 0.1


@dataclass(frozen=True, eq=False)
class CurveReading:
    values: Array  # on the model's ascending grid
    empty: Array  # a flag for each row
    gap_counts: Array
    filled_shares: Array


@dataclass(frozen=True, eq=False)
class _Matrix:
    values: Array
    grid: Grid | None = None  # as its labels spell it
    names: list[str] | None = None
    copied: bool = False


@dataclass(frozen=True, eq=False)
class CurveSource:
    """What training learned about where a term's curves are."""

    name: str
    run: list[str] | None
    grid: Grid  # in the order of the training columns
    labelled: bool  # labels on other data are points of the same domain
    columns: list[str] | None = None  # the training columns' names, if they had any
    own_times: bool = False
    fingerprints: list[int] | None = None  # of an array from the caller's scope, and of its index

    @property
    def sorted_grid(self) -> Grid:
        return self.grid.take(np.argsort(self.grid.values))

    @classmethod
    def learn(
        cls, name: str, run: list[str] | None, grid: Grid | None, data: Dataset, scope: Any
    ) -> tuple["CurveSource", list[str]]:
        """The source, and the columns of the frame that it uses."""
        place, found = locate(name, run, data, scope)
        used, own_times, names = [], False, None
        if place == "columns":
            names, labels, width, used = found.names, found.grid, len(found.names), found.names
            if found.strays:
                warn(f"fn({name}) leaves out {listed(found.strays)}: not named like {names[0]!r}.")
        elif place == "cells":
            cells = Cells.read(found)
            if not cells.present:
                raise InputError(f"Column {name!r} holds no curve with any value.")
            own_times = not cells.shared
            labels = cells.common_grid() if own_times else cells.times[cells.present[0]]
            width = len(np.atleast_1d(np.asarray(cells.values[cells.present[0]])))
        else:
            matrix = _block(name, found, len(data))
            names, labels, width = matrix.names, matrix.grid, matrix.values.shape[1]
        if grid is not None and not own_times and len(grid) != width:
            raise InputError(
                f"The grid of {name!r} has {len(grid)} points, but its curves have {width}."
            )
        chosen = grid or labels or Grid(np.linspace(0, 1, width))
        ascending(chosen, f"curve {name!r}")
        marks = _fingerprints(found, data) if place == "scope" else None
        # With both, the labels are only counters, and say nothing of where a point lies.
        labelled = own_times or (grid is None) != (labels is None)
        return cls(name, run, chosen, labelled, names, own_times, marks), used

    def read(self, data: Dataset, scope: Any, grid: Grid | None = None) -> CurveReading:
        """The curves on the model's grid. `grid` says where a bare array's columns lie."""
        found: Any
        if (
            self.columns
            and self.name not in data.blocks
            and all(own in data for own in self.columns)
        ):
            place, found = "columns", Found(self.columns, self.grid)
        else:
            place, found = locate(self.name, self.run, data, scope if self.fingerprints else {})
        if place == "columns":
            values, copied = number_block(
                data, np.array([data.position(own) for own in found.names])
            )
            return self._finish(_Matrix(values, found.grid, found.names, copied), data, grid)
        if place == "cells":
            return self._read_cells(Cells.read(found), data)
        if place == "scope" and self.fingerprints:
            marks = _fingerprints(found, data)
            if marks[0] == self.fingerprints[0] and marks[1] != self.fingerprints[1]:
                raise InputError(
                    f"{self.name!r} in the caller's scope is still the training curves, but these "
                    f"are other rows. Put new curves in the data: {{**data, {self.name!r}: new}}."
                )
        matrix = _block(self.name, found, len(data))
        return self._finish(matrix, data, grid)

    def _read_cells(self, cells: Cells, data: Dataset) -> CurveReading:
        labels = cells.times[cells.present[0]] if cells.present else None
        if cells.shared and not (self.own_times and labels):
            return self._finish(
                _Matrix(cells.stacked(len(self.grid)), labels, copied=True), data, None
            )
        values, counts, shares = cells.interpolated(self.sorted_grid, REACH)
        empty = incomplete_rows(values, data, lambda _: f"Curve {self.name!r}")
        return CurveReading(values, empty, counts, shares)

    def _grid_for(self, matrix: _Matrix) -> Grid:
        if matrix.names and self.columns and sorted(matrix.names) == sorted(self.columns):
            place = {name: k for k, name in enumerate(self.columns)}
            return self.grid.take([place[name] for name in matrix.names])
        if matrix.grid and self.labelled:
            return matrix.grid
        if matrix.values.shape[1] != len(self.grid) or (matrix.names and self.columns):
            raise InputError(
                f"Curve {self.name!r} has other columns here ({matrix.values.shape[1]}) than in "
                f"the model ({len(self.grid)}), and nothing says where they lie. Give the model's "
                "points, or pass grid= to predict_arrays."
            )
        return self.grid

    def _finish(self, matrix: _Matrix, data: Dataset, grid: Grid | None) -> CurveReading:
        grid, target = grid or self._grid_for(matrix), self.sorted_grid
        if len(grid) != matrix.values.shape[1]:
            raise InputError(
                f"grid has {len(grid)} points, but the curves have {matrix.values.shape[1]}."
            )
        order = ascending(grid, f"curve {self.name!r}")

        def describe(j: int) -> str:
            return (
                f"Column {matrix.names[j]!r}"
                if matrix.names
                else f"Point {j} of curve {self.name!r}"
            )

        holes = np.flatnonzero(incomplete_rows(matrix.values, data, describe))
        matrix, grid = _sorted(matrix, order), grid.take(order)
        values = matrix.values.copy() if len(holes) and not matrix.copied else matrix.values
        counts, shares = gaps.fill(values, grid.values, holes)
        if grid.kind != target.kind or not np.array_equal(grid.values, target.values):
            self._check_domain(grid, target)
            values = gaps.regrid(values, grid.values, target.values)
        return CurveReading(values, counts == len(grid), counts, shares)

    def _check_domain(self, grid: Grid, target: Grid) -> None:
        """A coarser or finer grid may miss an end by up to a step, if that is a small share."""
        length = np.ptp(target.values)
        steps = np.maximum(np.diff(grid.values)[[0, -1]], np.diff(target.values)[[0, -1]])
        misses = np.abs(grid.values[[0, -1]] - target.values[[0, -1]])
        if grid.kind != target.kind or (misses > np.minimum(0.999 * steps, 0.02 * length)).any():
            raise InputError(
                f"Curve {self.name!r} runs from {grid.domain()}, but the model's domain is "
                f"{target.domain()}. Convert or cut its grid, or pad it with NaN columns."
            )


def _sorted(matrix: _Matrix, order: Array) -> _Matrix:
    if (np.diff(order) == 1).all():
        return matrix
    if (np.diff(order) == -1).all():
        return replace(matrix, values=matrix.values[:, ::-1])
    return replace(matrix, values=matrix.values[:, order], copied=True)


def _block(name: str, value: Any, rows: int) -> _Matrix:
    block = as_matrix(value)
    if block.ndim != 2 or len(block) != rows:
        raise InputError(
            f"Curves {name!r} have shape {block.shape}; the data needs ({rows}, points)."
        )
    if isinstance(block, np.ndarray) and block.dtype.kind == "f":
        return _Matrix(block)
    own = Dataset(pd.DataFrame(block), {})
    values, copied = number_block(own, np.arange(block.shape[1]))
    if isinstance(block, np.ndarray) or isinstance(block.columns, pd.RangeIndex):
        return _Matrix(values, copied=copied)
    for column in own.names:
        own.position(column)  # refuses a repeated name
    return _Matrix(values, grid_of(block.columns), own.names, copied)


def _fingerprints(curves: Any, data: Dataset) -> list[int]:
    sample = np.asarray(as_matrix(curves))[:: max(len(data) // 8, 1)]
    index = pd.util.hash_pandas_object(data.frame.index).to_numpy()
    return [zlib.crc32(sample.tobytes()), zlib.crc32(index.tobytes())]
