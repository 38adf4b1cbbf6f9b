"""The table of a problem: response, unpenalised scalars, terms' features, penalised scalars.

A table is stored as (column, row), and shifted by rough centres so that cross-products lose no
digits. The two middle parts form the ridge block. The first column is the response of least
squares; any other family leaves it zero until its loss is linearised.

With several linear predictors, a solution is (predictor, column). Tuning and inference see those
as one vector, through a `stacked` layout in which each column but the first stands several times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import HEAD_ROWS, Array, blocks, check_allocation
from ..compiled.threads import map_threads
from ..design import Design
from ..families.interface import Family
from ..model import Model
from ..terms.basis import Features

RESPONSE = np.zeros(1, np.int64)  # its column, as an index


@dataclass(frozen=True, eq=False)
class Layout:
    features: Sequence[Features]  # for each term
    unpenalized: Array
    intercept: bool
    family: Family
    shift: Array
    copies: int = 1  # how many times in a row each of the table's columns stands

    @classmethod
    def of(cls, design: Design, features: Sequence[Features]) -> "Layout":
        width = 1 + len(design.unpenalized) + sum(map(len, features))
        layout = cls(features, design.unpenalized, design.intercept, design.family, np.zeros(width))
        if not design.intercept:
            return layout
        sample = np.sort(layout.tabulate(design.head(HEAD_ROWS)), axis=1)
        shift = sample[:, sample.shape[1] // 2].copy()
        return replace(layout, shift=shift)

    def stacked(self) -> "Layout":
        """The layout with a column for each coefficient, of every linear predictor."""
        depth = self.family.depth
        shift = np.append(self.shift[0], np.repeat(self.shift[1:], depth))
        return replace(self, unpenalized=self.unpenalized.repeat(depth), shift=shift, copies=depth)

    def sources(self, columns: Array) -> Array:
        """The table's columns behind some of these, each once, in ascending order."""
        return np.unique((columns - 1) // self.copies + 1)

    def copies_of(self, sources: Array) -> Array:
        """All the columns that stand for some of the table's, of which none is the first."""
        return np.ravel(np.add.outer(1 + (sources - 1) * self.copies, np.arange(self.copies)))

    def sizes(self, coefs: Array) -> Array:
        """From (..., *axes, column) to each column's coefficient, or the norm of its several."""
        return np.linalg.norm(coefs, axis=-2) if self.family.axes else coefs

    @cached_property
    def widths(self) -> list[int]:
        return [self.copies * len(features) for features in self.features]

    @cached_property
    def free(self) -> int:
        return int(self.unpenalized.sum())

    @cached_property
    def terms(self) -> list[Array]:
        """Each term's columns."""
        ends = 1 + self.free + np.cumsum([0, *self.widths])
        return [np.arange(ends[j], ends[j + 1]) for j in range(len(self.features))]

    @cached_property
    def rank(self) -> int:
        """The width of the ridge block."""
        return self.free + sum(self.widths)

    @cached_property
    def penalized(self) -> Array:
        return np.arange(1 + self.rank, len(self.shift))

    @cached_property
    def scalars(self) -> Array:
        """The column of each scalar, in the user's order."""
        columns = np.empty(len(self.unpenalized), np.int64)
        columns[self.unpenalized] = 1 + np.arange(self.free)
        columns[~self.unpenalized] = self.penalized
        return columns

    def ridge(self, mus: Array | tuple[float, ...]) -> Array:
        """The ridge block's penalties, from one mu a term."""
        return np.repeat(np.square([0.0, *mus]), [self.free, *self.widths])

    def tabulate(self, design: Design) -> Array:
        shape = (len(self.shift), len(design))
        check_allocation(shape, "The table of features", "Use a sketch, or a Dask frame.")
        table, predictors = np.empty(shape), design.predictors
        table[0] = design.y - predictors.offset if self.family.least_squares else 0.0
        start = 1 + self.free
        for features, inputs in zip(self.features, predictors.inputs, strict=True):
            features.project(inputs, out=table[start : start + len(features)])
            start += len(features)
        table[:start] -= self.shift[:start, None]

        def copy_scalars(part: slice) -> None:
            columns = self.scalars[part]
            table[columns] = predictors.scalars[:, part].T - self.shift[columns, None]

        map_threads(copy_scalars, blocks(len(self.scalars), 4 * len(design), multiple=8))
        return table

    def model(self, coef: Array) -> Model:
        """The model whose coefficients on the table are `coef`, the intercept first."""
        coef = self.family.by_class(coef)
        intercept = coef[..., 0] + self.shift[0] - coef[..., 1:] @ self.shift[1:]
        terms = zip(self.features, (coef[..., columns] for columns in self.terms), strict=True)
        return Model.of(intercept, coef[..., self.scalars], terms)
