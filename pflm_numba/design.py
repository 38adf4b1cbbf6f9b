"""The numbers that a model is fitted to, free of pandas."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array, blocks
from .compiled.threads import map_threads, rows_per_small_product, sum_threads
from .curves.trapezoid import trapezoid_weights, unit_points
from .families.interface import Family
from .terms.kernels import Kernel

Split = tuple[Array | None, Array]  # training rows (None: all the others), test rows


@dataclass(frozen=True, eq=False)
class Curves:
    """One functional term's data. `values` may be the caller's own array, and is only read."""

    name: str
    values: Array
    grid: Array
    kernel: Kernel | None = None  # this term's own choice, as is `mu`
    mu: Array | None = None
    rows: Array | None = None  # those of `values` in use, so that dropping rows copies nothing
    by: Array | None = None  # what each curve is multiplied by

    def __len__(self) -> int:
        return len(self.values if self.rows is None else self.rows)

    @cached_property
    def points(self) -> Array:
        return unit_points(self.grid)

    @cached_property
    def weights(self) -> Array:
        return trapezoid_weights(self.points)

    def blocks(self) -> list[slice]:
        return blocks(len(self), len(self.grid), multiple=64)

    def block(self, part: slice | Array) -> Array:
        """Some of the curves, in float64."""
        values = np.asarray(self.values[part if self.rows is None else self.rows[part]], float)
        if values.itemsize not in values.strides or min(values.strides) < 0:
            values = values.copy()  # BLAS cannot read such strides.
        return values if self.by is None else values * self.by[part, None]

    def take(self, keep: Array) -> "Curves":
        rows = keep if self.rows is None else self.rows[keep]
        return replace(self, rows=rows, by=None if self.by is None else self.by[keep])

    def project(self, functions: Array, out: Array | None = None) -> Array:
        """The integral of every curve (columns) against every function (rows)."""
        result = np.empty((len(functions), len(self))) if out is None else out
        columns = np.ascontiguousarray((functions * self.weights).T)
        stack = rows_per_small_product(*columns.shape)

        def fill(part: slice) -> None:
            block = self.block(part)
            if stack and block.flags.c_contiguous and len(block) % stack == 0:
                products = block.reshape(-1, stack, block.shape[1]) @ columns
                result[:, part] = products.reshape(len(block), -1).T
            else:
                np.matmul(columns.T, block.T, out=result[:, part])

        map_threads(fill, self.blocks())
        return result

    def combine(self, multipliers: Array) -> Array:
        """Sums of the curves, with one set of multipliers in each row."""
        return sum_threads(lambda part: multipliers[..., part] @ self.block(part), self.blocks())


@dataclass(frozen=True, eq=False)
class Predictors:
    curves: list[Curves]
    scalars: Array  # (row, scalar)
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, keep: Array) -> "Predictors":
        if len(keep) == len(self):
            return self
        curves = [term.take(keep) for term in self.curves]
        return Predictors(curves, self.scalars[keep], self.offset[keep])


@dataclass(frozen=True, eq=False)
class Design:
    y: Array
    family: Family
    predictors: Predictors
    weights: Array  # positive, on any scale
    unpenalized: Array  # a flag for each scalar
    intercept: bool
    groups: Array | None = None  # integer codes
    cv: Any = None  # a count, an integer label for each row, or a list of splits

    def __len__(self) -> int:
        return len(self.y)

    @property
    def curves(self) -> list[Curves]:
        return self.predictors.curves

    def head(self, count: int) -> "Design":
        rows = np.arange(min(count, len(self)))
        return replace(
            self,
            y=self.y[rows],
            predictors=self.predictors.take(rows),
            weights=self.weights[rows],
            groups=None,
            cv=None,
        )
