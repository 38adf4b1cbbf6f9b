"""Finding and reading images: a 3-D array, a column of 2-D arrays, or a column for each pixel."""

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
from .image_arrays import Stack, check_size, counters, of_array, of_cells, size_of
from .labels import Labels, paired
from .pixel_columns import PixelColumns
from .source import check_fingerprints, fingerprints_of
from .trapezoid import unit_points


@dataclass(frozen=True, eq=False)
class ImageSource:
    """What training learned about where a term's images are."""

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
    down: Array  # where its rows lie, in the data's order
    across: Array  # and its columns
    labels: list[list[str]]  # of its rows and of its columns, if they had any
    columns: list[str]  # of the frame, if the pixels were there
    fingerprints: list[int] | None  # as a `CurveSource` has them
    largest: float = LARGEST
    mask: Array | None = None  # flags the pixels that no training image has, once that is known
    dimensions: list[str] | None = None  # the names of its two sides, if they had any

    @classmethod
    def learn(cls, name: str, grid: Any, data: Table, scope: Mapping[str, Any]) -> "ImageSource":
        place, found = _locate(name, data, scope)
        named = found if isinstance(found, PixelColumns) else None
        head = found.dropna().iloc[:HEAD_ROWS] if place == "cells" else found
        stack = _taken(name, place, head, data.head(HEAD_ROWS) if named else data, (0, 0))
        leading = stack.values[:HEAD_ROWS]
        down, across = _sides(name, grid, stack)
        code, ceiling = gaps.value_limits(leading.ravel()[:: 1 + 2 * (leading.size // 2**18)])
        source = cls(
            name=name,
            down=down,
            across=across,
            labels=stack.labels,
            columns=named.names if named else [],
            fingerprints=fingerprints_of(found, data) if place == "scope" else None,
            largest=min(code / 2 if code else ceiling, LARGEST),
            dimensions=stack.dimensions,
        )
        is_whole = not np.isnan(leading).any()
        return replace(source, mask=np.zeros(source.shape, bool)) if is_whole else source

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.down), len(self.across)

    @property
    def grids(self) -> tuple[Grid, Grid]:
        """Ascending, as `read` gives the pixels."""
        return Grid(np.sort(self.down)), Grid(np.sort(self.across))

    def on_grid(self, grid: Any) -> "ImageSource":
        """For bare arrays on the pair `grid`, which has the model's points in any order."""
        sides = _sides(self.name, grid, Stack(np.empty((0, *self.shape)), []))
        if all(map(np.array_equal, sides, (self.down, self.across))):
            return self
        pairs = zip(sides, self.grids, strict=True)
        if all(np.allclose(np.sort(side), own.values, rtol=1e-6, atol=0) for side, own in pairs):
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
        """(row, down, across), in the data's order."""
        place, found = _locate(self.name, data, scope if self.fingerprints else {})
        if place == "scope" and self.fingerprints:
            check_fingerprints(self.fingerprints, self.name, found, data)
        if place == "columns" and self.columns:
            found = found.within(self.labels, self.name)
            data.positions_of(self.columns)  # refuses data that lacks one
        for leading in getattr(found, "dims", ())[:1] if place in ("block", "scope") else ():
            if name_of(leading) in (self.dimensions or ()) and leading != "dim_0":
                raise InputError(
                    f"The first dimension of {self.name!r} is {leading!r}, a side of the model's "
                    "images. Transpose it so that the data's rows come first."
                )
        stack = _taken(self.name, place, found, data, self.shape).turned_to(self.dimensions)
        grids = [list(map(name_of, side)) for side in (self.down, self.across)]
        for known in [self.labels] if self.labels else [grids, counters(self.shape)]:
            if stack.labels and (images := stack.arranged(known, self.dimensions)) is not None:
                return images
        if stack.values.shape[1:] != self.shape:
            raise InputError(
                f"The images {self.name!r} are {size_of(stack.values.shape[1:])}, but the model's "
                f"are {size_of(self.shape)}. Resize or transpose them."
            )
        if self.labels and stack.labels:
            raise InputError(f"The images {self.name!r} have other labels than the model's.")
        return self._by_numbers(stack) if place == "columns" else stack.values

    def _by_numbers(self, stack: Stack) -> Array:
        """Pixel columns for a model whose images had no labels."""
        if not all(side.is_monotonic_increasing for side in stack.sides):
            warn(
                f"The columns of {self.name!r} do not ascend, and the model's images had no "
                "labels. They are put in ascending order. If that mirrors them, pass a bare array."
            )
        down, across = (side.argsort() for side in stack.sides)
        return np.asarray(stack.values[:, down][:, :, across])

    def read(self, data: Table, scope: Mapping[str, Any]) -> tuple[Array, Array, Gaps]:
        """(row, pixel); flags for the rows with no image; and what was filled.

        Masked pixels are zero. Until the mask is known, nothing is filled.
        """
        images = self._images(data, scope)
        for axis, side in enumerate((self.down, self.across), 1):
            images = images if (np.diff(side) > 0).all() else images.take(np.argsort(side), axis)
        values = images.reshape(len(images), len(self.down) * len(self.across))
        holes = incomplete_rows(
            values, data, lambda j: f"Pixel {self.pixel_name(j)} of {self.name!r}", self.largest
        )
        used = np.ones(values.shape[1], bool) if self.mask is None else ~self.mask.ravel()
        counts = np.zeros(len(values), np.int64)
        for row in np.flatnonzero(holes):
            counts[row] = np.count_nonzero(np.isnan(values[row]) & used)
        empty = counts == used.sum()
        if self.mask is not None and (holes.any() or not used.all()):
            values = np.array(values, order="C")
            values[:, ~used] = np.nan
            for row in np.flatnonzero((counts > 0) & ~empty):
                self._fill(values[row].reshape(self.shape))
            values[:, ~used] = 0.0
        return values, empty, Gaps(counts, counts / used.sum())

    def _fill(self, image: Array) -> None:
        """In place: along each row, and then down each column, for rows that had no value."""
        for lines, grid in zip((image, image.T), self.grids[::-1], strict=True):
            gaps.fill(lines, grid.values, np.flatnonzero(np.isnan(lines).any(axis=1)))

    def save(self) -> Saved:
        fields = {name: getattr(self, name) for name in self.saved if name != "dimensions"}
        return fields | ({"dimensions": self.dimensions} if self.dimensions else {})


def _locate(name: str, data: Table, scope: Mapping[str, Any]) -> tuple[str, Any]:
    """As `locate.locate` does for curves."""
    if name in data.blocks:
        return "block", data.blocks[name]
    column = data.column(name) if name in data else None
    if column is not None and (column.dtype == object or column.isna().all()):
        return "cells", column
    if named := PixelColumns.find(name, data):
        return "columns", named
    if column is not None:
        raise InputError(f"image({name}) needs images, but {name!r} has one value in each row.")
    if len(getattr(scope.get(name), "shape", ())) >= 2:
        return "scope", scope[name]
    raise InputError(
        f"image({name}) finds no images: no column or array {name!r}, and no columns named by row "
        f"and column, such as '{name}_3_7'.{data.hint(name, [*data.blocks, *data.names])}"
    )


def _taken(name: str, place: str, found: Any, data: Table, shape: tuple[int, int]) -> Stack:
    """The images at that place. `shape` serves if all are missing."""
    if place == "columns":
        return Stack(found.images(data), [pd.Index(found.down), pd.Index(found.across)])
    if place == "scope":
        data.check_coordinates(found, name)
    return of_cells(found, shape) if place == "cells" else of_array(name, found, len(data))


def _sides(name: str, grid: Any, stack: Stack) -> list[Array]:
    """Where the rows and the columns lie: as given, as labelled, or evenly from 0 to 1."""
    check_size(name, shape := stack.values.shape[1:])
    indexes = stack.sides if stack.labels else [None, None]
    if grid is None:
        sides = [_spelled(name, *each) for each in zip(indexes, shape, strict=True)]
    else:
        is_pair = isinstance(grid, tuple | list) and len(grid) == 2
        given = (
            [given_grid(each, repr(name)) for each in grid]
            if is_pair and all(map(np.ndim, grid))
            else []
        )
        if tuple(len(each) for each in given if each.kind == "number") != shape:
            raise InputError(
                f"The grid of the images {name!r} is a pair: {shape[0]} numbers for the rows, and "
                f"{shape[1]} for the columns."
            )
        labels = [Labels.read(i) if i is not None and has_labels(i) else None for i in indexes]
        sides = [paired(*each, name).values for each in zip(given, labels, strict=True)]
    for side in sides:
        ascending(Grid(side), f"the images {name!r}")
    return sides


def _spelled(name: str, index: pd.Index | None, size: int) -> Array:
    """Where the labels of one side lie. Dates and times keep their spacing, from 0 to 1."""
    if index is None or (written := grid_of(index)) is None:
        return np.linspace(0, 1, size)
    labels = Labels.read(index)
    if labels.doubts:
        warn(
            f"image({name}) may misread its labels. {' '.join(labels.doubts)} Change them, or say "
            "where the pixels lie with grid=."
        )
    grid = labels.grid or written
    if grid.kind == "number":
        return grid.values
    if len(np.unique(grid.values)) < size and written.kind != "number":
        return np.linspace(0, 1, size)
    points = unit_points(np.sort(grid.values))[np.argsort(np.argsort(grid.values))]
    offsets = written.values - written.values.min()
    in_proportion = np.allclose(offsets, points * offsets.max())
    return written.values if written.kind == "number" and in_proportion else points
