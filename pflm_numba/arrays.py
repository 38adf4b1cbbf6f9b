"""The array type used throughout, and limits on how large an array may get."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Array: TypeAlias = NDArray[Any]

MAX_BYTES = 16 * 2**30
BLOCK_CELLS = 2**19
# The leading rows that give rough centres and size a basis. With Dask, the driver fetches these.
HEAD_ROWS = 64


def check_allocation(shape: tuple[int, ...], what: str, mend: str) -> None:
    """Refuse a float64 working array beyond `MAX_BYTES` before anything is allocated."""
    size = 8 * math.prod(map(int, shape))
    if size > MAX_BYTES:
        raise InputError(
            f"{what} would take {size / 2**30:,.0f} GiB; the limit for one array is "
            f"{MAX_BYTES // 2**30} GiB. {mend}"
        )


def blocks(count: int, width: int, multiple: int = 1) -> list[slice]:
    """Cut `count` rows of `width` cells into slices of a few megabytes."""
    step = multiple * max(1, BLOCK_CELLS // max(width * multiple, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def dense(values: ArrayLike) -> Array:
    """Writable C-ordered float64: the one array type that the loops are compiled for."""
    result: Array = np.require(values, np.float64, ["C", "A", "W", "E"])
    return result


def block_diagonal(matrices: Sequence[Array]) -> Array:
    """As SciPy's `block_diag`, whose checks take far longer than this on small matrices."""
    result = np.zeros([sum(matrix.shape[axis] for matrix in matrices) for axis in (0, 1)])
    row = column = 0
    for matrix in matrices:
        height, width = matrix.shape
        result[row : row + height, column : column + width] = matrix
        row, column = row + height, column + width
    return result


def rows_by_label(labels: Array) -> list[Array]:
    """The positions of each distinct integer label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
