"""Images as one (image, down, across) float array, from a 3-D entry or a column of 2-D cells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..errors import InputError, InputTypeError, shown
from ..frames.columns import numbers
from ..frames.tables import as_matrix, has_labels, name_of
from .labels import positions_among

# Within these limits, the factors of each axis and a few arrays of all pixels take under a
# gigabyte.
MAX_PIXELS, MAX_SIDE = 2**20, 2**14


class ImageStack(NamedTuple):
    """A stack of images, with the labels of both axes if the container has any."""

    values: Array  # (image, down, across)
    sides: list[pd.Index]  # the index of each axis

    @property
    def labels(self) -> list[list[str]]:
        """The labels of both axes as text, or an empty list if neither is labelled."""
        is_labelled = any(map(has_labels, self.sides))
        return [list(map(name_of, side)) for side in self.sides if is_labelled]

    @property
    def dimensions(self) -> list[str] | None:
        """The names of the two axes, if both are named and they differ."""
        names = [name_of(side.name) for side in self.sides if side.name is not None]
        return names if len(set(names)) == 2 else None

    def oriented(self, dimensions: list[str] | None) -> "ImageStack":
        """The stack, transposed if its axes are the `dimensions` in reverse order."""
        return self.transposed() if dimensions and self.dimensions == dimensions[::-1] else self

    def transposed(self) -> "ImageStack":
        return ImageStack(self.values.mT, self.sides[::-1])

    def arranged(self, labels: list[list[str]], dimensions: list[str] | None) -> Array | None:
        """The values with both axes reordered to match `labels`, or None if the labels differ."""
        stack = self.oriented(dimensions)
        values = stack._in_order(labels)
        has_named_axes = dimensions and stack.dimensions == dimensions
        return (
            stack.transposed()._in_order(labels)
            if values is None and not has_named_axes
            else values
        )

    def _in_order(self, labels: list[list[str]]) -> Array | None:
        values = self.values
        if values.shape[1:] != tuple(map(len, labels)):
            return None
        for axis, (side, known) in enumerate(zip(self.sides, labels, strict=True), 1):
            if not has_labels(side) or (names := list(map(name_of, side))) == known:
                continue
            positions = positions_among(names, known)
            if positions is None or len(set(positions)) < len(known):
                return None
            values = values.take(np.argsort(positions), axis)
        return values


def _sides_of(value: Any) -> list[pd.Index]:
    """The indexes of the last two axes of a frame or an xarray DataArray."""
    if isinstance(value, pd.DataFrame):
        return list(value.axes)
    return [value.get_index(name) for name in getattr(value, "dims", ())[-2:]]


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def check_size(name: str, shape: tuple[int, ...]) -> None:
    if min(shape) < 2:
        raise InputError(
            f"The images {name!r} are {shape_text(shape)}, and so are curves. Use fn()."
        )
    if shape[0] * shape[1] > MAX_PIXELS or max(shape) > MAX_SIDE:
        raise InputError(
            f"The images {name!r} are {shape_text(shape)}; the limit is {MAX_PIXELS:,} pixels, and "
            f"{MAX_SIDE:,} along a side. Average blocks of pixels."
        )


def _as_floats(values: Any, name: str) -> Array:
    array = np.asarray(as_matrix(values))
    if array.dtype.kind in "fiub":
        return array if array.dtype.kind == "f" else array.astype(float)
    if array.ndim == 1 and array.size and np.ndim(array[0]):  # as Arrow gives nested lists
        return _as_floats(array.tolist(), name)
    return numbers(pd.Series(array.ravel(), name=name), "The pixels of").reshape(array.shape)


def stack_of_array(name: str, images: Any, count: int) -> ImageStack:
    shape = np.shape(images)
    if len(shape) != 3 or shape[0] != count:
        advice = {
            2: f" Reshape flat images, and give one as {name}[None]. For curves, write fn().",
            4: " Give each channel or slice its own name and term.",
        }
        raise InputError(
            f"The images {name!r} have shape {shape}; the data needs ({count}, rows, columns)."
            + advice.get(len(shape), "")
        )
    check_size(name, shape[1:])
    return ImageStack(_as_floats(images, name), _sides_of(images))


def stack_of_cells(cells: pd.Series, shape: tuple[int, ...]) -> ImageStack:
    """Stack a column of images, aligned to the first one. `shape` applies if all are missing."""
    present = np.flatnonzero(cells.notna()).tolist()
    if not present:
        if not all(shape):
            raise InputError(f"Column {cells.name!r} holds no image.")
        return ImageStack(np.full((len(cells), *shape), np.nan), [])
    first = _image(cells, present[0])
    shape, labels, dimensions = first.values.shape[1:], first.labels, first.dimensions
    check_size(cells.name, shape)
    check_allocation((len(cells), *shape), "The images", "Use a Dask array.")
    images = np.full((len(cells), *shape), np.nan)
    for i in present:
        stack = _image(cells, i).oriented(dimensions)
        image: Array | None = stack.values
        if not all(map(pd.Index.equals, stack.sides, first.sides)) and stack.labels:
            image = stack.arranged(labels or default_labels(shape), dimensions)
        if image is None and stack.values.shape[1:] == shape:
            raise InputError(f"{_where(cells, i)} has other labels than those before.")
        if image is None or image.shape[1:] != shape:
            raise InputError(
                f"{_where(cells, i)} is {shape_text(stack.values.shape[1:])}, but those before are "
                f"{shape_text(shape)}. Resize them to one size, or pad with NaN."
            )
        images[i] = image[0]
    return ImageStack(images, first.sides)


def default_labels(shape: tuple[int, ...]) -> list[list[str]]:
    """pandas' default labels for each axis, as text."""
    return [list(map(str, range(size))) for size in shape]


def _where(cells: pd.Series, position: int) -> str:
    return f"The image {cells.name!r} in row {shown(cells.index[position])}"


def _image(cells: pd.Series, position: int) -> ImageStack:
    cell = cells.iloc[position]
    image = _as_floats(cell, cells.name) if pd.api.types.is_list_like(cell) else np.zeros(())
    if image.ndim != 2:
        shape = f"has the shape {image.shape}" if image.ndim else f"is {shown(cell)}"
        raise InputTypeError(f"{_where(cells, position)} must have rows and columns, but {shape}.")
    return ImageStack(image[None], _sides_of(cell))
