"""Curves as the points that were measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.arrays import Array, check_allocation
from ..errors import warn
from ..frames.tables import Table
from .cells import Cells, check_reach
from .grids import Grid, nearest_positions

# Of the pairs of curves, the fraction whose spans must overlap. Even with only two visits each at
# random times, two thirds do.
LEAST_OVERLAP = 0.4


@dataclass(frozen=True, eq=False)
class Visits:
    """One entry for each measured value, by row and then by time."""

    count: int  # of the rows, some of which may have no entry
    rows: Array
    slots: Array  # the position of each among its row's points, the missing ones included
    times: Array
    values: Array
    kind: str  # of the times, as a `Grid` has it

    @classmethod
    def of_matrix(cls, values: Array, grid: Grid) -> "Visits":
        rows, slots = np.nonzero(~np.isnan(values))
        measured = values[rows, slots].astype(float)
        return cls(len(values), rows, slots, grid.values[slots], measured, grid.kind)

    @classmethod
    def of_cells(cls, cells: Cells) -> "Visits":
        rows, grids, values = zip(*cells.timed, strict=True)
        lengths = list(map(len, grids))
        whole = cls(
            count=len(cells.values),
            rows=np.repeat(rows, lengths),
            slots=np.concatenate(list(map(np.arange, lengths))),
            times=np.concatenate([grid.values for grid in grids]),
            values=np.concatenate(values, dtype=float),
            kind=grids[0].kind,
        )
        return whole.entries(~np.isnan(whole.values))

    @cached_property
    def counts(self) -> Array:
        """Of each row's entries."""
        return np.bincount(self.rows, minlength=self.count)

    @cached_property
    def starts(self) -> Array:
        """Each row's first entry, and last their number."""
        return np.append(0, self.counts.cumsum())

    def entries(self, kept: Array) -> "Visits":
        fields = ("rows", "slots", "times", "values")
        return replace(self, **{name: getattr(self, name)[kept] for name in fields})

    def without(self, rows: Array) -> "Visits":
        """With no entries in the flagged rows."""
        return self.entries(~rows[self.rows]) if rows.any() else self

    def take(self, rows: Array) -> "Visits":
        """The rows at some ascending positions."""
        kept = self.entries(np.isin(self.rows, rows))
        return replace(kept, count=len(rows), rows=np.searchsorted(rows, kept.rows))

    def followed_by(self, other: "Visits") -> "Visits":
        fields = ("slots", "times", "values")
        joined = {name: np.append(getattr(self, name), getattr(other, name)) for name in fields}
        rows = np.append(self.rows, self.count + other.rows)
        return Visits(self.count + other.count, rows, kind=self.kind, **joined)

    def nearest_on(self, grid: Grid) -> Array:
        """(row, point), for checks of the values. Of several at one point, the largest stands."""
        check_allocation((self.count, len(grid)), "The table of curves", "Give a coarser grid=.")
        places = nearest_positions(self.times, grid.values)
        matrix = np.full((self.count, len(grid)), np.nan)
        matrix[self.rows, places] = self.values
        hidden = np.flatnonzero(np.abs(matrix[self.rows, places]) < np.abs(self.values))
        hidden = hidden[np.argsort(np.abs(self.values[hidden]))]
        matrix[self.rows[hidden], places[hidden]] = self.values[hidden]
        return matrix

    def warn_of_little_overlap(self, name: str) -> None:
        rows = np.flatnonzero(self.counts > 1)
        firsts, lasts = self.times[self.starts[rows]], self.times[self.starts[rows + 1] - 1]
        pairs = len(rows) * (len(rows) - 1) // 2
        overlapping = pairs - np.searchsorted(np.sort(lasts), firsts).sum()
        if overlapping < LEAST_OVERLAP * pairs:
            warn(
                f"The curves of {name!r} hardly overlap in time: only {overlapping / pairs:.0%} of "
                "pairs do, so most of each curve is extrapolated. Count time from each subject's "
                f"own start, such as days since entry, or write stretch({name})."
            )

    def check_domain(self, grid: Grid, name: str, data: Table) -> None:
        for entry in (self.times.argmin(), self.times.argmax()) if len(self.times) else ():
            row = self.rows[entry]
            times = Grid(self.times[self.rows == row], self.kind, grid.zone)
            check_reach(times, grid, f"curve {name!r} in {data.row(row)}")
