"""Reading a term's curves, the same way for fitting and for prediction."""

import zlib
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..errors import InputError, warn
from ..frames.columns import LARGEST, SMALL_FRAME, holds_curves, incomplete_rows
from ..frames.missing import Gaps
from ..frames.tables import Table, as_matrix
from . import gaps
from .cells import Cells
from .grids import Grid, ascending
from .labels import Labels, paired
from .locate import locate
from .matrix import Matrix
from .trapezoid import trapezoid_weights, unit_points

# How far, as a share of the domain, a subject's own times may run past the model's.
REACH = 0.1


@dataclass(frozen=True, eq=False)
class CurveReading:
    values: Array  # on the model's ascending grid
    empty: Array  # a flag for each row
    gaps: Gaps
    regridded: bool  # whether they came on another grid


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
    no_data: float | None = None  # values about this large are codes for a gap
    largest: float = LARGEST  # and values above this are refused

    @property
    def sorted_grid(self) -> Grid:
        return self.grid.take(np.argsort(self.grid.values))

    @classmethod
    def learn(
        cls,
        name: str,
        run: list[str] | None,
        grid: Grid | None,
        data: Table,
        scope: Mapping[str, Any],
        spoken_for: Container[str],
    ) -> tuple["CurveSource", Labels | None]:
        """The source, and the columns of the frame that it uses, if it uses any."""
        place, found = locate(name, run, data, scope, spoken_for)
        cells = Cells.read(found) if place == "cells" else None
        if cells and not cells.present:
            raise InputError(f"Column {name!r} holds no curve with any value.")
        if cells and not cells.shared:
            times = grid or cells.common_grid()
            ascending(times, f"curve {name!r}")
            leading = np.hstack([np.asarray(cells.values[i]) for i in cells.present[:HEAD_ROWS]])
            return cls(name, run, times, True, own_times=True)._sized_by(leading), None
        if cells:
            matrix = Matrix.of_cells(cells, 0)
        elif place == "columns":
            matrix = Matrix.of_columns(
                found, data if data.frame.size <= SMALL_FRAME else data.head(HEAD_ROWS)
            )
        else:
            matrix = data.converted[name] = Matrix.of_block(
                name, found, data, align=place == "scope"
            )
        labels, width = matrix.labels, matrix.values.shape[1]
        spelled = labels and labels.grid
        if grid is not None and len(grid) != width:
            raise InputError(
                f"The grid of {name!r} has {len(grid)} points, but its curves have {width}."
            )
        if grid is None and labels and labels.doubts:
            warn(
                f"fn({name}) may misread its columns. {' '.join(labels.doubts)} Rename or drop "
                "columns, or say where they lie with grid=."
            )
        given = grid and paired(grid, labels, name)
        chosen = given or spelled or Grid(np.linspace(0, 1, width))
        ascending(chosen, f"curve {name!r}")
        source = cls(
            name=name,
            run=run,
            grid=chosen,
            # With both, the labels are only counters, and say nothing of where a point lies.
            labelled=(grid is None) != (spelled is None),
            columns=labels.names if labels else None,
            fingerprints=_fingerprints(found, data) if place == "scope" else None,
        )
        return source._sized_by(matrix.values[:HEAD_ROWS]), found if place == "columns" else None

    def _sized_by(self, leading: Array) -> "CurveSource":
        """The source with `no_data` and `largest` set from the values of the first curves."""
        code, ceiling = gaps.value_limits(leading)
        if code:
            warn(
                f"Curve {self.name!r} has values of size {code:g}, vastly more than its others. "
                "They are taken as a code for no data, and so as gaps. Set them to NaN to say so."
            )
        return replace(self, no_data=code, largest=min(ceiling, LARGEST))

    def read(self, data: Table, scope: Mapping[str, Any], grid: Grid | None = None) -> CurveReading:
        """The curves on the model's grid. `grid` says where a bare array's columns lie."""
        found: Any
        whole = self.name in data.blocks or (
            self.name in data and holds_curves(data.column(self.name))
        )
        if self.columns and not whole and all(name in data for name in self.columns):
            place, found = "columns", Labels(self.columns, self.grid)
        else:
            place, found = locate(self.name, self.run, data, scope if self.fingerprints else {})
        if place == "columns":
            return self._finish(Matrix.of_columns(found, data), data, grid)
        if place == "cells":
            return self._read_cells(Cells.read(found), data)
        if place == "scope" and self.fingerprints:
            same_curves, same_rows = np.equal(_fingerprints(found, data), self.fingerprints)
            if same_curves and not same_rows:
                raise InputError(
                    f"{self.name!r} in the caller's scope is still the training curves, but these "
                    f"are other rows. Put new curves in the data: {{**data, {self.name!r}: new}}."
                )
        matrix = data.converted.pop(self.name, None)
        matrix = matrix or Matrix.of_block(self.name, found, data, align=place == "scope")
        return self._finish(matrix, data, grid)

    def _without_codes(self, values: Array) -> Array:
        assert self.no_data is not None
        # Half, because a code that has been through float32 is no longer quite itself.
        return np.where((np.abs(values) > self.no_data / 2) & np.isfinite(values), np.nan, values)

    def _read_cells(self, cells: Cells, data: Table) -> CurveReading:
        timed = cells.present and cells.times[cells.present[0]]
        if cells.shared and not (self.own_times and timed):
            return self._finish(Matrix.of_cells(cells, len(self.grid)), data, None)
        if self.no_data:
            cleaned = [cell if cell is None else self._without_codes(cell) for cell in cells.values]
            cells = replace(cells, values=cleaned)
        values, counts, shares = cells.interpolated(self.sorted_grid, REACH)
        empty = incomplete_rows(values, data, lambda _: f"Curve {self.name!r}", self.largest)
        return CurveReading(values, empty, Gaps(counts, shares), regridded=True)

    def _grid_for(self, matrix: Matrix) -> Grid:
        """The point that each column of `matrix` lies at, from its labels or the training order."""
        labels, width = matrix.labels, matrix.values.shape[1]
        # A table with no names of its own has columns 0, 1, 2, ..., which may have been reordered.
        counted = not self.columns and not self.labelled and width == len(self.grid)
        if labels and (self.columns or counted):
            place = {name: k for k, name in enumerate(self.columns or map(str, range(width)))}
            if place.keys() >= set(labels.names):
                return self.grid.take([place[name] for name in labels.names])
        if labels and labels.grid and self.labelled:
            return labels.grid
        if width != len(self.grid) or (labels and self.columns):
            raise InputError(
                f"Curve {self.name!r} has other columns here ({width}) than in the model "
                f"({len(self.grid)}), and nothing says where they lie. Give the model's points, or "
                "pass grid= to predict_arrays."
            )
        return self.grid

    def _finish(self, matrix: Matrix, data: Table, grid: Grid | None) -> CurveReading:
        """Check, sort and fill the curves, and move them to the model's grid."""
        labels, target = matrix.labels, self.sorted_grid
        grid = paired(grid, labels, self.name) if grid else self._grid_for(matrix)
        if len(grid) != matrix.values.shape[1]:
            raise InputError(
                f"grid has {len(grid)} points, but the curves have {matrix.values.shape[1]}."
            )
        order = ascending(grid, f"curve {self.name!r}")

        def describe(j: int) -> str:
            return f"Column {labels.names[j]!r}" if labels else f"Point {j} of curve {self.name!r}"

        if self.no_data:
            matrix = replace(matrix, values=self._without_codes(matrix.values), copied=True)
        holes = np.flatnonzero(incomplete_rows(matrix.values, data, describe, self.largest))
        matrix, grid = matrix.sorted(order), grid.take(order)
        values = matrix.values.copy() if len(holes) and not matrix.copied else matrix.values
        counts, shares = gaps.fill(values, grid.values, holes)
        empty = counts == len(grid)
        if grid.kind == target.kind and np.array_equal(grid.values, target.values):
            return CurveReading(values, empty, Gaps(counts, shares), regridded=False)
        self._check_domain(grid, target)
        absent = gaps.absent(grid.values, target.values)
        shares += trapezoid_weights(unit_points(target.values))[absent].sum()
        values = gaps.regrid(values, grid.values, target.values)
        return CurveReading(values, empty, Gaps(counts + absent.sum(), shares), regridded=True)

    def _check_domain(self, grid: Grid, target: Grid) -> None:
        """Refuse a grid whose ends are not those of `target`, give or take a small step."""
        length = np.ptp(target.values)
        steps = np.maximum(np.diff(grid.values)[[0, -1]], np.diff(target.values)[[0, -1]])
        misses = np.abs(grid.values[[0, -1]] - target.values[[0, -1]])
        if grid.kind != target.kind or (misses > np.minimum(0.999 * steps, 0.02 * length)).any():
            raise InputError(
                f"Curve {self.name!r} runs from {grid.domain()}, but the model's domain is "
                f"{target.domain()}. Convert or cut its grid, or pad it with NaN columns."
            )


def _fingerprints(curves: Any, data: Table) -> list[int]:
    values = np.asarray(as_matrix(curves))
    index = pd.util.hash_pandas_object(data.frame.index).to_numpy()
    return [zlib.crc32(values[:: max(len(values) // 8, 1)].tobytes()), zlib.crc32(index.tobytes())]
