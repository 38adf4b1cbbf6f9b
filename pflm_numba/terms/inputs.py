"""The numbers that a term is a function of."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import HEAD_ROWS, Array, blocks
from ..compiled.threads import sum_threads

FAR_FROM_ZERO = 10.0  # standard deviations. The mean then gives 99% of the rows' squared size.


@dataclass(frozen=True, eq=False)
class Inputs:
    """A row of numbers for each row of the data: a curve's values, say."""

    values: Array  # may be the caller's array, so it is never written to
    rows: Array | None = None  # the rows in use, so that dropping rows copies nothing
    by: Array | None = None  # what the term is multiplied by in each row, as in fn(X):g

    def __len__(self) -> int:
        return len(self.values if self.rows is None else self.rows)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def multipliers(self) -> Array:
        return np.ones(len(self)) if self.by is None else self.by

    @property
    def codes(self) -> Array:
        """For a random effect: each row's level, counted from 0; -1 for a new one."""
        return self.block(slice(None))[:, 0].astype(np.int64)

    def blocks(self, cost: int = 1) -> list[slice]:
        """The rows in blocks, which are smaller by the factor `cost`."""
        return blocks(len(self), cost * self.width, multiple=64)

    def block(self, part: slice | Array) -> Array:
        """Some of the rows, in float64."""
        values = np.asarray(self.values[part if self.rows is None else self.rows[part]], float)
        if values.itemsize not in values.strides or min(values.strides) < 0:
            values = values.copy()  # BLAS cannot read such strides.
        return values

    def is_off_centre(self, deviations: float, columns: slice = slice(None)) -> bool:
        """Whether the leading rows' mean lies over so many standard deviations from zero."""
        rows = self.block(slice(HEAD_ROWS))[:, columns]
        return bool(np.square(rows.mean(axis=0)).sum() > deviations**2 * rows.var(axis=0).sum())

    def scaled(self, part: slice | Array) -> Array:
        """Some rows times `by`. To a term that is linear in its inputs, these are the inputs."""
        return self.block(part) if self.by is None else self.block(part) * self.by[part, None]

    def combine(self, multipliers: Array) -> Array:
        """`multipliers @ scaled`: linear combinations of the rows, computed in blocks."""
        return sum_threads(lambda part: multipliers[..., part] @ self.scaled(part), self.blocks())

    def equals(self, other: "Inputs") -> bool:
        return all(np.array_equal(self.block(at), other.block(at)) for at in self.blocks()) and (
            np.array_equal(self.multipliers, other.multipliers)
        )

    def take(self, keep: Array) -> "Inputs":
        rows = keep if self.rows is None else self.rows[keep]
        return replace(self, rows=rows, by=None if self.by is None else self.by[keep])

    def some_in_use(self, most: int) -> Array:
        """At most `most` evenly spaced rows whose multiplier is not zero, as (row, input)."""
        used = np.flatnonzero(self.multipliers)
        return self.block(used[:: -(-len(used) // most) or 1])

    def compact(self) -> "Inputs":
        """A copy that stores only the rows in use."""
        if self.rows is not None and self.values.flags.f_contiguous:  # as a frame's columns are
            return Inputs(self.values.T.take(self.rows, axis=1).T, by=self.by)
        return Inputs(self.block(slice(None)), by=self.by)

    @classmethod
    def stacked(cls, parts: list["Inputs"]) -> "Inputs":
        by = [part.by for part in parts if part.by is not None]
        values = np.vstack([part.block(slice(None)) for part in parts])
        return cls(values, by=np.concatenate(by) if by else None)
