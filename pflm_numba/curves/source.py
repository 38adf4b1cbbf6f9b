"""Reading a term's curves, the same way for fitting and for prediction."""

import zlib
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..errors import InputError, warn
from ..formula.arguments import ALL_NUMBERED
from ..frames.columns import LARGEST, SMALL_FRAME, holds_curves, incomplete_rows
from ..frames.missing import Gaps
from ..frames.tables import Table, as_matrix, has_labels, name_of
from . import gaps
from .calendars import compact_dates
from .cells import Cells
from .grids import Grid, ascending
from .labels import WRAPPED_DURATIONS, Labels, paired, positions_among
from .locate import locate
from .matrix import Matrix
from .transforms import Completion
from .trapezoid import trapezoid_weights, unit_points
from .visits import Visits


@dataclass(frozen=True, eq=False)
class CurveReading:
    values: Array  # on the model's ascending grid
    empty: Array  # a flag for each row
    gaps: Gaps | None
    regridded: bool  # whether they came on another grid
    visits: Visits | None = None  # if they are to be completed. The values then have their gaps.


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
        *,
        ragged: bool,
    ) -> tuple["CurveSource", Labels | None]:
        """The source, and any columns of the frame that it uses. `ragged` curves are padded."""
        place, found = locate(name, run, data, scope, spoken_for)
        cells = Cells.of(found, data) if place == "cells" else None
        if cells and not cells.present:
            raise InputError(f"Column {name!r} holds no curve with any value.")
        if cells and not cells.shared:
            points, doubts = cells.calendar()
            times = paired(grid, None, name) if grid else cells.common_grid(points)
            ascending(times, f"curve {name!r}")
            if ragged and times.kind == "duration" and np.ptp(times.values) < 24:
                times = replace(times, cycle=24.0)  # Any curve may run past midnight.
                if not doubts and cells.wraps_durations():
                    doubts = [WRAPPED_DURATIONS]
            if doubts and grid is None:
                warn(
                    f"fn({name}) may misread its times. {' '.join(doubts)} Convert them, or say "
                    "which points to use with grid=."
                )
            source = cls(name, run, times, True, own_times=True)
            if not ragged:
                Visits.of_cells(cells.at(points)).warn_of_little_overlap(name)
            leading = np.hstack([np.asarray(cells.values[i]) for i in cells.present[:HEAD_ROWS]])
            return source._sized_by(leading), None
        if cells:
            matrix = Matrix.of_cells(cells, 0, ragged=ragged)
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
        gaps = np.isnan(matrix.values[:HEAD_ROWS])
        if not ragged and 2 * gaps.sum() > gaps.size:
            whole = Matrix.of_columns(found, data) if place == "columns" else matrix
            order = np.argsort(chosen.values)
            Visits.of_matrix(whole.values[:, order], chosen.take(order)).warn_of_little_overlap(
                name
            )
        source = cls(
            name=name,
            run=run,
            grid=chosen,
            # With both, the labels are only counters, and say nothing of where a point lies.
            labelled=(grid is None) != (spelled is None),
            columns=labels.names if labels else None,
            fingerprints=fingerprints_of(found, data) if place == "scope" else None,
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

    def _locate(self, data: Table, scope: Mapping[str, Any], *, afresh: bool) -> tuple[str, Any]:
        """As `locate`. The training columns serve if all are there, unless we look `afresh`."""
        whole = self.name in data.blocks or (
            self.name in data and holds_curves(data.column(self.name))
        )
        if not self.columns or whole or not all(name in data for name in self.columns):
            if self.name in data and data.column(self.name).isna().all():  # No row has a curve.
                return "cells", data.column(self.name)
            return locate(self.name, self.run, data, scope if self.fingerprints else {})
        if afresh and self.run in (None, ALL_NUMBERED):
            return locate(self.name, self.run, data, {}, set(data.names).difference(self.columns))
        return "columns", Labels(self.columns, self.grid)

    def _find(
        self, data: Table, scope: Mapping[str, Any], completion: Completion | None = None
    ) -> Matrix | Cells:
        """Cells only if they have their own times. A `completion` can use points that are new."""
        place, found = self._locate(data, scope, afresh=completion is not None)
        if place == "columns":
            return Matrix.of_columns(found, data)
        if place == "cells":
            cells = Cells.of(found, data)
            timed = cells.present and cells.times[cells.present[0]]
            ragged = completion is not None and completion.has_own_domain
            if cells.shared and not (self.own_times and timed):
                return Matrix.of_cells(cells, len(self.grid), ragged=ragged)
            if ragged and self.grid.cycle and cells.distinct[1].kind == "duration":
                cells = cells.each_unwrapped()
            elif not ragged or cells.distinct[1].kind == "number":
                cells = cells.at(self._points_of(cells))
            if not self.no_data:
                return cells
            cleaned = [cell if cell is None else self._without_codes(cell) for cell in cells.values]
            return replace(cells, values=cleaned)
        if place == "scope" and self.fingerprints:
            check_fingerprints(self.fingerprints, self.name, found, data)
        if isinstance(found, pd.DataFrame):
            self._check_orientation(found)
        matrix: Matrix | None = data.converted.pop(self.name, None)
        return matrix or Matrix.of_block(self.name, found, data, align=place == "scope")

    def _points_of(self, cells: Cells) -> Grid:
        """Where the distinct labels of curves with their own times lie on the model's grid."""
        labels, points = cells.distinct
        if self.columns and (named := self._named(list(map(name_of, labels)))):
            return named
        if (points.kind, self.grid.kind) == ("number", "date"):
            points = compact_dates(list(map(name_of, labels))) or points
        return points.aligned(self.grid, f"curve {self.name!r}")

    def _check_orientation(self, frame: pd.DataFrame) -> None:
        if not self.columns or not has_labels(frame.index) or len(frame) != len(self.columns):
            return
        down, across = (set(map(name_of, side)) for side in frame.axes)
        if down == set(self.columns) and not across <= down:
            raise InputError(f"The rows of {self.name!r} are the model's points. Transpose it.")

    def read(self, data: Table, scope: Mapping[str, Any], grid: Grid | None = None) -> CurveReading:
        """The curves on the model's grid. `grid` says where a bare array's columns lie."""
        if isinstance(found := self._find(data, scope), Matrix):
            return self._filled(*self._sorted(found, data, grid, 2))
        values, counts, shares = found.interpolated(self.sorted_grid)
        empty = incomplete_rows(values, data, lambda _: f"Curve {self.name!r}", self.largest)
        return CurveReading(values, empty, Gaps(counts, shares), regridded=True)

    def read_visits(
        self, data: Table, scope: Mapping[str, Any], grid: Grid | None, completion: Completion
    ) -> CurveReading:
        """The same without filling any gap, for a transform that completes the curves itself."""
        own, found = self.sorted_grid, self._find(data, scope, completion)
        if isinstance(found, Cells):
            visits = Visits.of_cells(found)
        else:
            if completion.has_own_domain and not grid:
                found, grid = self._of_any_length(found)
            matrix, grid, _ = self._sorted(found, data, grid, 1)
            visits = Visits.of_matrix(matrix.values, grid)
        values, gaps = visits.nearest_on(own), completion.gaps(visits)
        incomplete_rows(values, data, lambda _: f"Curve {self.name!r}", self.largest)
        empty, visits = visits.counts < completion.least, visits.without(data.unchecked)
        if not completion.has_own_domain:
            visits.check_domain(own, self.name, data)
        return CurveReading(values, empty, gaps, isinstance(found, Cells), visits)

    def _of_any_length(self, matrix: Matrix) -> tuple[Matrix, Grid | None]:
        """If the model's grid is even, other points can be told by their labels or their count."""
        even = self.grid.continued(matrix.values.shape[1])
        if not matrix.labels:
            return matrix, even
        if even is None or self.labelled or set(matrix.labels.names) <= set(self.columns or ()):
            return matrix, None
        return replace(matrix, labels=None), matrix.labels.grid or even

    def _without_codes(self, values: Array) -> Array:
        assert self.no_data is not None
        # Half, because a code that has been through float32 is no longer quite itself.
        return np.where((np.abs(values) > self.no_data / 2) & np.isfinite(values), np.nan, values)

    def _named(self, names: list[str]) -> Grid | None:
        """The points of these training columns, if all are such."""
        known = self.columns or list(map(str, range(len(self.grid))))
        # Other labels that are points of the domain lie where they say, and not at the nearest.
        if self.labelled and not set(known) >= set(names):
            return None
        positions = positions_among(names, known)
        return None if positions is None else self.grid.take(positions)

    def _grid_for(self, matrix: Matrix) -> Grid:
        """The point that each column of `matrix` lies at, from its labels or the training order."""
        labels, width = matrix.labels, matrix.values.shape[1]
        # A table with no names of its own has columns 0, 1, 2, ..., which may have been reordered.
        counted = not self.columns and not self.labelled and width == len(self.grid)
        if labels and (self.columns or counted) and (named := self._named(labels.names)):
            return named
        if labels and labels.grid and self.labelled:
            return labels.grid
        if width != len(self.grid) or (labels and self.columns):
            raise InputError(
                f"Curve {self.name!r} has other columns here ({width}) than in the model "
                f"({len(self.grid)}), and nothing says where they lie. Give the model's points, or "
                "pass grid= to predict_arrays."
            )
        return self.grid

    def _sorted(
        self, matrix: Matrix, data: Table, grid: Grid | None, least: int
    ) -> tuple[Matrix, Grid, Array]:
        """The checked curves on their own grid of at `least` so many points; the rows with gaps."""
        labels = matrix.labels
        grid = paired(grid, labels, self.name) if grid else self._grid_for(matrix)
        if len(grid) != matrix.values.shape[1]:
            raise InputError(
                f"grid has {len(grid)} points, but the curves have {matrix.values.shape[1]}."
            )
        grid = grid.aligned(self.grid, f"curve {self.name!r}")
        order = ascending(grid, f"curve {self.name!r}", least)

        def describe(j: int) -> str:
            return f"Column {labels.names[j]!r}" if labels else f"Point {j} of curve {self.name!r}"

        if self.no_data:
            matrix = replace(matrix, values=self._without_codes(matrix.values), copied=True)
        holes = np.flatnonzero(incomplete_rows(matrix.values, data, describe, self.largest))
        return matrix.sorted(order), grid.take(order), holes

    def _filled(self, matrix: Matrix, grid: Grid, holes: Array) -> CurveReading:
        """The curves without gaps, on the model's grid."""
        target = self.sorted_grid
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


def fingerprints_of(curves: Any, data: Table) -> list[int]:
    """Of an array in the caller's scope, and of the data's index."""
    values = np.asarray(as_matrix(curves))
    index = pd.util.hash_pandas_object(data.frame.index).to_numpy()
    return [zlib.crc32(values[:: max(len(values) // 8, 1)].tobytes()), zlib.crc32(index.tobytes())]


def check_fingerprints(known: list[int], name: str, curves: Any, data: Table) -> None:
    same_curves, same_rows = np.equal(fingerprints_of(curves, data), known)
    if same_curves and not same_rows:
        raise InputError(
            f"{name!r} in the caller's scope is still the training curves, but these "
            f"are other rows. Put new curves in the data: {{**data, {name!r}: new}}."
        )
