"""The array types used throughout, and limits on how large an array may get."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ..errors import InputError

Array: TypeAlias = NDArray[Any]
# (row, column). A sparse one is always as `as_csc` gives it.
Matrix: TypeAlias = Array | sparse.csc_array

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


def as_dense(matrix: Matrix) -> Array:
    """A dense matrix as it is, and a sparse one with its zeros filled in."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def as_csc(matrix: Any) -> sparse.csc_array:
    """A copy in float64, with sorted indices, no duplicates and no stored zeros."""
    result = sparse.csc_array(matrix, copy=True)
    result.sum_duplicates()  # in the matrix's own dtype, as `toarray` does: True twice is True
    result = result.astype(np.float64, copy=False)
    result.eliminate_zeros()
    return result


def dense_column(matrix: Matrix, position: int) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix[:, position]
    stored = slice(*matrix.indptr[position : position + 2])
    column = np.zeros(matrix.shape[0])
    column[matrix.indices[stored]] = matrix.data[stored]
    return column


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    return matrix[rows] if isinstance(matrix, np.ndarray) else as_csc(matrix[rows])


def stored_cells(matrix: sparse.csc_array, flags: Array) -> Array:
    """As `np.argwhere`, for `flags` of the stored entries: (cell, [row, column]), row by row."""
    entries = np.flatnonzero(flags)
    rows, columns = matrix.indices[entries], np.searchsorted(matrix.indptr, entries, "right") - 1
    return np.column_stack([rows, columns])[np.argsort(rows, kind="stable")]


def column_ranges(matrix: sparse.csc_array) -> Array:
    """(2, column): the least and the largest values, zeros included and NaN passed over."""
    counts = np.diff(matrix.indptr)
    ends = np.tile(np.where(counts < matrix.shape[0], 0.0, np.nan), (2, 1))
    filled = np.flatnonzero(counts)
    for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
        end[filled] = extreme(end[filled], extreme.reduceat(matrix.data, matrix.indptr[filled]))
    return ends


def side_by_side(parts: Sequence[Matrix], *, as_sparse: bool) -> Matrix:
    if as_sparse:
        return as_csc(sparse.hstack(list(map(sparse.csc_array, parts)), "csc"))
    return np.hstack(list(map(as_dense, parts)))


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


def rows_by_size(labels: Array) -> list[Array]:
    """For each number of rows that labels have, from the least: (label, row). Labels are codes."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = sizes.cumsum() - sizes
    return [
        order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 0])
    ]


def stacked_rows(parts: Sequence[Matrix]) -> Matrix:
    return np.vstack(parts) if isinstance(parts[0], np.ndarray) else as_csc(sparse.vstack(parts))
