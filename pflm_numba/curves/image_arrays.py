"""Images as one (row, down, across) array of floats, from a 3-D entry or a column of 2-D cells."""

from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..errors import InputError, InputTypeError, shown
from ..frames.columns import numbers
from ..frames.tables import as_matrix, has_labels

# Each side's factors, and a few tables of all pixels, then take under a gigabyte.
MOST_PIXELS, LONGEST_SIDE = 2**20, 2**14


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


def of_array(name: str, found: Any, count: int) -> Array:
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
    return _floats(found, name)


def of_cells(cells: pd.Series, shape: tuple[int, ...]) -> tuple[Array, list[pd.Index]]:
    """The images, and any labels of their rows and columns. `shape` serves if all are missing."""
    present = np.flatnonzero(cells.notna()).tolist()
    if not present:
        if not all(shape):
            raise InputError(f"Column {cells.name!r} holds no image.")
        return np.full((len(cells), *shape), np.nan), []
    first = cells.iloc[present[0]]
    shape = _image(cells, present[0]).shape
    check_size(cells.name, shape)
    check_allocation((len(cells), *shape), "The images", "Use a Dask array.")
    images = np.full((len(cells), *shape), np.nan)
    for i in present:
        if (image := _image(cells, i)).shape != shape:
            raise InputError(
                f"{_where(cells, i)} is {size_of(image.shape)}, but those before are "
                f"{size_of(shape)}. Resize them to one size, or pad with NaN."
            )
        are_frames = isinstance(first, pd.DataFrame) and isinstance(cells.iloc[i], pd.DataFrame)
        if are_frames and not all(map(pd.Index.equals, cells.iloc[i].axes, first.axes)):
            raise InputError(f"{_where(cells, i)} has other labels than those before.")
        images[i] = image
    is_labelled = isinstance(first, pd.DataFrame) and any(map(has_labels, first.axes))
    return images, first.axes if is_labelled else []


def _where(cells: pd.Series, position: int) -> str:
    return f"The image {cells.name!r} in row {shown(cells.index[position])}"


def _image(cells: pd.Series, position: int) -> Array:
    cell = cells.iloc[position]
    image = _floats(cell, cells.name) if pd.api.types.is_list_like(cell) else np.zeros(())
    if image.ndim != 2:
        found = f"has the shape {image.shape}" if image.ndim else f"is {shown(cell)}"
        raise InputTypeError(f"{_where(cells, position)} must have rows and columns, but {found}.")
    return image
