"""Curves in long format, as in longitudinal data. A *visit* is one observation of a curve."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.arrays import Array, check_allocation
from ..errors import warn
from ..frames.tables import Table
from .cells import Cells, check_within_domain
from .grids import Grid, nearest_positions

# The fraction of pairs of curves whose time spans must overlap. Even with only two visits each at
# random times, two thirds do.
MIN_OVERLAP = 0.4


@dataclass(frozen=True, eq=False)
class Visits:
    """One entry for each observed value, sorted by row and then by time."""

    count: int  # the number of rows, some of which may have no entry
    rows: Array
    slots: Array  # each entry's index among its row's points, missing ones included
    times: Array
    values: Array
    kind: str  # of the times; one of `GRID_KINDS`

    @classmethod
    def of_matrix(cls, values: Array, grid: Grid) -> "Visits":
        rows, slots = np.nonzero(~np.isnan(values))
        measured = values[rows, slots].astype(float)
        return cls(len(values), rows, slots, grid.values[slots], measured, grid.kind)

    @classmethod
    def of_cells(cls, cells: Cells) -> "Visits":
        rows, grids, values = zip(*cells.timed, strict=True)
        lengths = list(map(len, grids))
        visits = cls(
            count=len(cells.values),
            rows=np.repeat(rows, lengths),
            slots=np.concatenate(list(map(np.arange, lengths))),
            times=np.concatenate([grid.values for grid in grids]),
            values=np.concatenate(values, dtype=float),
            kind=grids[0].kind,
        )
        return visits.entries(~np.isnan(visits.values))

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row."""
        return np.bincount(self.rows, minlength=self.count)

    @cached_property
    def starts(self) -> Array:
        """The index of each row's first entry, followed by the total, like CSR's `indptr`."""
        return np.append(0, self.counts.cumsum())

    def entries(self, kept: Array) -> "Visits":
        fields = ("rows", "slots", "times", "values")
        return replace(self, **{name: getattr(self, name)[kept] for name in fields})

    def without(self, rows: Array) -> "Visits":
        """The visits without the entries of the masked `rows`."""
        return self.entries(~rows[self.rows]) if rows.any() else self

    def take(self, rows: Array) -> "Visits":
        """The rows at some ascending indices, renumbered from 0."""
        kept = self.entries(np.isin(self.rows, rows))
        return replace(kept, count=len(rows), rows=np.searchsorted(rows, kept.rows))

    def concatenated(self, other: "Visits") -> "Visits":
        fields = ("slots", "times", "values")
        joined = {name: np.append(getattr(self, name), getattr(other, name)) for name in fields}
        rows = np.append(self.rows, self.count + other.rows)
        return Visits(self.count + other.count, rows, kind=self.kind, **joined)

    def nearest_on(self, grid: Grid) -> Array:
        """Snap to a (row, point) matrix, for validation.

        At a tie, the largest magnitude is kept.
        """
        check_allocation((self.count, len(grid)), "The table of curves", "Give a coarser grid=.")
        nearest = nearest_positions(self.times, grid.values)
        matrix = np.full((self.count, len(grid)), np.nan)
        matrix[self.rows, nearest] = self.values
        overwritten = np.flatnonzero(np.abs(matrix[self.rows, nearest]) < np.abs(self.values))
        overwritten = overwritten[np.argsort(np.abs(self.values[overwritten]))]
        matrix[self.rows[overwritten], nearest[overwritten]] = self.values[overwritten]
        return matrix

    def warn_of_little_overlap(self, name: str) -> None:
        rows = np.flatnonzero(self.counts > 1)
        firsts, lasts = self.times[self.starts[rows]], self.times[self.starts[rows + 1] - 1]
        pairs = len(rows) * (len(rows) - 1) // 2
        overlapping = pairs - np.searchsorted(np.sort(lasts), firsts).sum()
        if overlapping < MIN_OVERLAP * pairs:
            warn(
                f"The curves of {name!r} hardly overlap in time: only {overlapping / pairs:.0%} of "
                "pairs do, so most of each curve is extrapolated. Count time from each subject's "
                f"own start, such as days since entry, or write stretch({name})."
            )

    def check_domain(self, grid: Grid, name: str, data: Table) -> None:
        for entry in (self.times.argmin(), self.times.argmax()) if len(self.times) else ():
            row = self.rows[entry]
            times = Grid(self.times[self.rows == row], self.kind, grid.zone)
            check_within_domain(times, grid, f"curve {name!r} in {data.row(row)}")
