"""Locating and reading images: a 3-D array, a column of 2-D arrays, or a column for each pixel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..common.fields import Count, Extra, Fields, Flags, Floats, ListOf, Maybe, Number, Saved
from ..errors import InputError, warn
from ..frames.columns import LARGEST, incomplete_rows
from ..frames.missing import Gaps
from ..frames.tables import Table, has_labels, name_of
from . import gaps
from .grids import Grid, ascending, given_grid, grid_of
from .image_arrays import (
    ImageStack,
    check_size,
    default_labels,
    shape_text,
    stack_of_array,
    stack_of_cells,
)
from .labels import Labels, match_grid_to_columns
from .pixel_columns import PixelColumns
from .source import check_fingerprints, fingerprints_of
from .trapezoid import unit_points


@dataclass(frozen=True, eq=False)
class ImageSource:
    """Where a term's images are in the data, and their grid, as learned in training."""

    saved: ClassVar[Fields] = {
        "name": str,
        "down": Floats("image_row", finite=True),
        "across": Floats("image_column", finite=True),
        "labels": ListOf(ListOf(str)),
        "columns": ListOf(str, "named"),
        "fingerprints": Maybe(ListOf(Count(0), 2)),
        "largest": Number(0),
        "mask": Flags("image_row", "image_column"),
        "dimensions": Extra(ListOf(str, 2)),
    }

    name: str
    down: Array  # the coordinates of the image's rows, in the data's order
    across: Array  # the coordinates of its columns
    labels: list[list[str]]  # of both axes, if they were labelled
    columns: list[str]  # the frame's columns, if each pixel had one
    fingerprints: list[int] | None  # as in `CurveSource`
    largest: float = LARGEST
    mask: Array | None = None  # the pixels missing from every training image; None until known
    dimensions: list[str] | None = None  # the names of the two axes, if any

    @classmethod
    def learn(cls, name: str, grid: Any, data: Table, scope: Mapping[str, Any]) -> "ImageSource":
        location, content = _locate(name, data, scope)
        pixel_columns = content if isinstance(content, PixelColumns) else None
        head = content.dropna().iloc[:HEAD_ROWS] if location == "cells" else content
        stack = _read_stack(
            name, location, head, data.head(HEAD_ROWS) if pixel_columns else data, (0, 0)
        )
        leading = stack.values[:HEAD_ROWS]
        down, across = _axis_coordinates(name, grid, stack)
        code, ceiling = gaps.value_limits(leading.ravel()[:: 1 + 2 * (leading.size // 2**18)])
        source = cls(
            name=name,
            down=down,
            across=across,
            labels=stack.labels,
            columns=pixel_columns.names if pixel_columns else [],
            fingerprints=fingerprints_of(content, data) if location == "scope" else None,
            largest=min(code / 2 if code else ceiling, LARGEST),
            dimensions=stack.dimensions,
        )
        is_complete = not np.isnan(leading).any()
        return replace(source, mask=np.zeros(source.shape, bool)) if is_complete else source

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.down), len(self.across)

    @property
    def grids(self) -> tuple[Grid, Grid]:
        """The grids of both axes, ascending, in the order in which `read` returns pixels."""
        return Grid(np.sort(self.down)), Grid(np.sort(self.across))

    def on_grid(self, grid: Any) -> "ImageSource":
        """The source for bare arrays on `grid`, a pair with the model's points in any order."""
        sides = _axis_coordinates(self.name, grid, ImageStack(np.empty((0, *self.shape)), []))
        if all(map(np.array_equal, sides, (self.down, self.across))):
            return self
        pairs = zip(sides, self.grids, strict=True)
        if all(
            np.allclose(np.sort(side), known.values, rtol=1e-6, atol=0) for side, known in pairs
        ):
            return replace(self, down=sides[0], across=sides[1], labels=[])
        warn(
            f"The grid of the images {self.name!r} has other points than the model's, and is "
            "ignored. Interpolate the images onto the model's points."
        )
        return self

    def pixel_name(self, position: int) -> str:
        (down, across), (i, j) = self.grids, divmod(position, len(self.across))
        return f"({down.values[i]:g}, {across.values[j]:g})" if self.labels else f"({i}, {j})"

    def _images(self, data: Table, scope: Mapping[str, Any]) -> Array:
        """The images, with shape (row, down, across) and axes in the training data's order."""
        location, content = _locate(self.name, data, scope if self.fingerprints else {})
        if location == "scope" and self.fingerprints:
            check_fingerprints(self.fingerprints, self.name, content, data)
        if location == "columns" and self.columns:
            content = content.within(self.labels, self.name)
            data.positions_of(self.columns)  # raises if a column is absent
        for leading in getattr(content, "dims", ())[:1] if location in ("block", "scope") else ():
            if name_of(leading) in (self.dimensions or ()) and leading != "dim_0":
                raise InputError(
                    f"The first dimension of {self.name!r} is {leading!r}, a side of the model's "
                    "images. Transpose it so that the data's rows come first."
                )
        stack = _read_stack(self.name, location, content, data, self.shape).oriented(
            self.dimensions
        )
        grids = [list(map(name_of, side)) for side in (self.down, self.across)]
        for known in [self.labels] if self.labels else [grids, default_labels(self.shape)]:
            if stack.labels and (images := stack.arranged(known, self.dimensions)) is not None:
                return images
        if stack.values.shape[1:] != self.shape:
            raise InputError(
                f"The images {self.name!r} are {shape_text(stack.values.shape[1:])}, but the "
                f"model's are {shape_text(self.shape)}. Resize or transpose them."
            )
        if self.labels and stack.labels:
            raise InputError(f"The images {self.name!r} have other labels than the model's.")
        return self._sorted_by_labels(stack) if location == "columns" else stack.values

    def _sorted_by_labels(self, stack: ImageStack) -> Array:
        """Sort pixel columns by their numbers, for a model whose images had no labels."""
        if not all(side.is_monotonic_increasing for side in stack.sides):
            warn(
                f"The columns of {self.name!r} do not ascend, and the model's images had no "
                "labels. They are put in ascending order. If that mirrors them, pass a bare array."
            )
        down, across = (side.argsort() for side in stack.sides)
        return np.asarray(stack.values[:, down][:, :, across])

    def read(self, data: Table, scope: Mapping[str, Any]) -> tuple[Array, Array, Gaps]:
        """The (row, pixel) matrix, a mask of the rows with no image, and the imputed gaps.

        Masked pixels are zero. Nothing is imputed until the mask is known.
        """
        images = self._images(data, scope)
        for axis, side in enumerate((self.down, self.across), 1):
            images = images if (np.diff(side) > 0).all() else images.take(np.argsort(side), axis)
        values = images.reshape(len(images), len(self.down) * len(self.across))
        incomplete = incomplete_rows(
            values, data, lambda j: f"Pixel {self.pixel_name(j)} of {self.name!r}", self.largest
        )
        used = np.ones(values.shape[1], bool) if self.mask is None else ~self.mask.ravel()
        counts = np.zeros(len(values), np.int64)
        for row in np.flatnonzero(incomplete):
            counts[row] = np.count_nonzero(np.isnan(values[row]) & used)
        empty = counts == used.sum()
        if self.mask is not None and (incomplete.any() or not used.all()):
            values = np.array(values, order="C")
            values[:, ~used] = np.nan
            for row in np.flatnonzero((counts > 0) & ~empty):
                self._fill(values[row].reshape(self.shape))
            values[:, ~used] = 0.0
        return values, empty, Gaps(counts, counts / used.sum())

    def _fill(self, image: Array) -> None:
        """Interpolate in place along each row, and then down each column to fill empty rows."""
        for lines, grid in zip((image, image.T), self.grids[::-1], strict=True):
            gaps.fill(lines, grid.values, np.flatnonzero(np.isnan(lines).any(axis=1)))

    def save(self) -> Saved:
        fields = {name: getattr(self, name) for name in self.saved if name != "dimensions"}
        return fields | ({"dimensions": self.dimensions} if self.dimensions else {})


def _locate(name: str, data: Table, scope: Mapping[str, Any]) -> tuple[str, Any]:
    """The kind of location of the images and its content, as `locate.locate` gives for curves."""
    if name in data.blocks:
        return "block", data.blocks[name]
    column = data.column(name) if name in data else None
    if column is not None and (column.dtype == object or column.isna().all()):
        return "cells", column
    if pixel_columns := PixelColumns.find(name, data):
        return "columns", pixel_columns
    if column is not None:
        raise InputError(f"image({name}) needs images, but {name!r} has one value in each row.")
    if len(getattr(scope.get(name), "shape", ())) >= 2:
        return "scope", scope[name]
    raise InputError(
        f"image({name}) finds no images: no column or array {name!r}, and no columns named by row "
        f"and column, such as '{name}_3_7'.{data.hint(name, [*data.blocks, *data.names])}"
    )


def _read_stack(
    name: str, location: str, content: Any, data: Table, shape: tuple[int, int]
) -> ImageStack:
    """Read the images that `_locate` found. `shape` applies if all are missing."""
    if location == "columns":
        return ImageStack(content.images(data), [pd.Index(content.down), pd.Index(content.across)])
    if location == "scope":
        data.check_coordinates(content, name)
    return (
        stack_of_cells(content, shape)
        if location == "cells"
        else stack_of_array(name, content, len(data))
    )


def _axis_coordinates(name: str, grid: Any, stack: ImageStack) -> list[Array]:
    """The coordinates of both axes: from `grid`, from the labels, or equispaced on [0, 1]."""
    check_size(name, shape := stack.values.shape[1:])
    indexes = stack.sides if stack.labels else [None, None]
    if grid is None:
        sides = [_coordinates_from_labels(name, *axis) for axis in zip(indexes, shape, strict=True)]
    else:
        is_pair = isinstance(grid, tuple | list) and len(grid) == 2
        user_grids = (
            [given_grid(axis, repr(name)) for axis in grid]
            if is_pair and all(map(np.ndim, grid))
            else []
        )
        if tuple(len(axis) for axis in user_grids if axis.kind == "number") != shape:
            raise InputError(
                f"The grid of the images {name!r} is a pair: {shape[0]} numbers for the rows, and "
                f"{shape[1]} for the columns."
            )
        labels = [Labels.read(i) if i is not None and has_labels(i) else None for i in indexes]
        sides = [
            match_grid_to_columns(*axis, name).values
            for axis in zip(user_grids, labels, strict=True)
        ]
    for side in sides:
        ascending(Grid(side), f"the images {name!r}")
    return sides


def _coordinates_from_labels(name: str, index: pd.Index | None, size: int) -> Array:
    """The coordinates of one axis. Dates and times are rescaled to [0, 1]."""
    if index is None or (literal := grid_of(index)) is None:
        return np.linspace(0, 1, size)
    labels = Labels.read(index)
    if labels.warnings:
        warn(
            f"image({name}) may misread its labels. {' '.join(labels.warnings)} Change them, or "
            "say where the pixels lie with grid=."
        )
    grid = labels.grid or literal
    if grid.kind == "number":
        return grid.values
    if len(np.unique(grid.values)) < size and literal.kind != "number":
        return np.linspace(0, 1, size)
    points = unit_points(np.sort(grid.values))[np.argsort(np.argsort(grid.values))]
    offsets = literal.values - literal.values.min()
    in_proportion = np.allclose(offsets, points * offsets.max())
    return literal.values if literal.kind == "number" and in_proportion else points
