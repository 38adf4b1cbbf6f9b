"""Images as one (row, down, across) array of floats, from a 3-D entry or a column of 2-D cells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..errors import InputError, InputTypeError, shown
from ..frames.columns import numbers
from ..frames.tables import as_matrix, has_labels, name_of
from .labels import positions_among

# Each side's factors, and a few tables of all pixels, then take under a gigabyte.
MOST_PIXELS, LONGEST_SIDE = 2**20, 2**14


class Stack(NamedTuple):
    """Images, with the labels of their rows and of their columns if the container has such."""

    values: Array  # (image, down, across)
    sides: list[pd.Index]

    @property
    def labels(self) -> list[list[str]]:
        """Of both sides as text; none if neither has its own."""
        is_labelled = any(map(has_labels, self.sides))
        return [list(map(name_of, side)) for side in self.sides if is_labelled]

    @property
    def dimensions(self) -> list[str] | None:
        """The names of the two sides, if they tell them apart."""
        names = [name_of(side.name) for side in self.sides if side.name is not None]
        return names if len(set(names)) == 2 else None

    def turned_to(self, dimensions: list[str] | None) -> "Stack":
        """Transposed if it has these two dimensions in the other order."""
        return self.transposed() if dimensions and self.dimensions == dimensions[::-1] else self

    def transposed(self) -> "Stack":
        return Stack(self.values.mT, self.sides[::-1])

    def arranged(self, labels: list[list[str]], dimensions: list[str] | None) -> Array | None:
        """The values with their sides in the order of `labels`, or None if they have others."""
        own = self.turned_to(dimensions)
        found = own._in_order(labels)
        is_settled = dimensions and own.dimensions == dimensions
        return own.transposed()._in_order(labels) if found is None and not is_settled else found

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
    """The last two axes of a frame or of an xarray DataArray."""
    if isinstance(value, pd.DataFrame):
        return list(value.axes)
    return [value.get_index(name) for name in getattr(value, "dims", ())[-2:]]


def size_of(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def check_size(name: str, shape: tuple[int, ...]) -> None:
    if min(shape) < 2:
        raise InputError(f"The images {name!r} are {size_of(shape)}, and so are curves. Use fn().")
    if shape[0] * shape[1] > MOST_PIXELS or max(shape) > LONGEST_SIDE:
        raise InputError(
            f"The images {name!r} are {size_of(shape)}; the limit is {MOST_PIXELS:,} pixels, and "
            f"{LONGEST_SIDE:,} along a side. Average blocks of pixels."
        )


def _floats(values: Any, name: str) -> Array:
    array = np.asarray(as_matrix(values))
    if array.dtype.kind in "fiub":
        return array if array.dtype.kind == "f" else array.astype(float)
    if array.ndim == 1 and array.size and np.ndim(array[0]):  # as Arrow gives nested lists
        return _floats(array.tolist(), name)
    return numbers(pd.Series(array.ravel(), name=name), "The pixels of").reshape(array.shape)


def of_array(name: str, found: Any, count: int) -> Stack:
    shape = np.shape(found)
    if len(shape) != 3 or shape[0] != count:
        mends = {
            2: f" Reshape flat images, and give one as {name}[None]. For curves, write fn().",
            4: " Give each channel or slice its own name and term.",
        }
        raise InputError(
            f"The images {name!r} have shape {shape}; the data needs ({count}, rows, columns)."
            + mends.get(len(shape), "")
        )
    check_size(name, shape[1:])
    return Stack(_floats(found, name), _sides_of(found))


def of_cells(cells: pd.Series, shape: tuple[int, ...]) -> Stack:
    """Labelled cells are arranged as the first is. `shape` serves if all are missing."""
    present = np.flatnonzero(cells.notna()).tolist()
    if not present:
        if not all(shape):
            raise InputError(f"Column {cells.name!r} holds no image.")
        return Stack(np.full((len(cells), *shape), np.nan), [])
    first = _image(cells, present[0])
    shape, labels, dimensions = first.values.shape[1:], first.labels, first.dimensions
    check_size(cells.name, shape)
    check_allocation((len(cells), *shape), "The images", "Use a Dask array.")
    images = np.full((len(cells), *shape), np.nan)
    for i in present:
        own = _image(cells, i).turned_to(dimensions)
        image: Array | None = own.values
        if not all(map(pd.Index.equals, own.sides, first.sides)) and own.labels:
            image = own.arranged(labels or counters(shape), dimensions)
        if image is None and own.values.shape[1:] == shape:
            raise InputError(f"{_where(cells, i)} has other labels than those before.")
        if image is None or image.shape[1:] != shape:
            raise InputError(
                f"{_where(cells, i)} is {size_of(own.values.shape[1:])}, but those before are "
                f"{size_of(shape)}. Resize them to one size, or pad with NaN."
            )
        images[i] = image[0]
    return Stack(images, first.sides)


def counters(shape: tuple[int, ...]) -> list[list[str]]:
    """The labels that pandas gives the sides of an array."""
    return [list(map(str, range(size))) for size in shape]


def _where(cells: pd.Series, position: int) -> str:
    return f"The image {cells.name!r} in row {shown(cells.index[position])}"


def _image(cells: pd.Series, position: int) -> Stack:
    cell = cells.iloc[position]
    image = _floats(cell, cells.name) if pd.api.types.is_list_like(cell) else np.zeros(())
    if image.ndim != 2:
        found = f"has the shape {image.shape}" if image.ndim else f"is {shown(cell)}"
        raise InputTypeError(f"{_where(cells, position)} must have rows and columns, but {found}.")
    return Stack(image[None], _sides_of(cell))
