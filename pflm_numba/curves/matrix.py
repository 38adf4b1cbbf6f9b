"""Curves on a common grid as a matrix, from columns, cells or a two-dimensional entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError
from ..frames.columns import number_block
from ..frames.tables import Table, as_matrix, has_labels, without_single_channel
from .cells import Cells
from .labels import Labels


@dataclass(frozen=True, eq=False)
class CurveMatrix:
    values: Array  # (row, point)
    labels: Labels | None = None
    copied: bool = False  # if False, `values` is the caller's memory and must not be modified

    @classmethod
    def of_columns(cls, labels: Labels, data: Table) -> "CurveMatrix":
        values, copied = number_block(data, data.positions_of(labels.names))
        return cls(values, labels, copied)

    @classmethod
    def of_cells(cls, cells: Cells, width: int, *, ragged: bool) -> "CurveMatrix":
        labels = None if cells.labels is None else Labels.read(cells.labels)
        return cls(cells.stacked(width, ragged=ragged), labels, copied=True)

    @classmethod
    def of_block(cls, name: str, value: Any, data: Table, *, align: bool) -> "CurveMatrix":
        """Read a two-dimensional entry. With `align`, a frame's rows are aligned by index."""
        if align and isinstance(value, pd.DataFrame):
            value = data.aligned(value, repr(name))
        if align:
            data.check_coordinates(value, name)
        block = as_matrix(without_single_channel(value))
        if block.ndim != 2 or len(block) != len(data):
            raise InputError(
                f"Curves {name!r} have shape {block.shape}; the data needs ({len(data)}, points)."
                + f" For images, write image({name})." * (block.ndim == 3)
            )
        if isinstance(block, np.ndarray) and block.dtype.kind == "f":
            return cls(block)
        table = Table(block if isinstance(block, pd.DataFrame) else pd.DataFrame(block), {})
        values, copied = number_block(table, np.arange(block.shape[1]))
        if not has_labels(table.frame.columns):
            return cls(values, copied=copied)
        for column in table.names:
            table.position(column)  # raises for a duplicate name
        return cls(values, Labels.read(table.frame.columns), copied)

    def sorted(self, order: Array) -> "CurveMatrix":
        """The matrix with its columns in `order`, as a view if possible."""
        if (np.diff(order) == 1).all():
            return self
        if (np.diff(order) == -1).all():
            return CurveMatrix(self.values[:, ::-1], copied=self.copied)
        return CurveMatrix(self.values[:, order], copied=True)
