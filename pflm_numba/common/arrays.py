"""Array type aliases, helpers for dense and sparse matrices, and the allocation limit."""

import math
import os
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ..errors import InputError

Array: TypeAlias = NDArray[Any]
# Shape (row, column). A sparse matrix is always in the canonical form that `as_csc` returns.
Matrix: TypeAlias = Array | sparse.csc_array

MAX_BYTES = 16 * 2**30
BLOCK_CELLS = 2**19  # 4 MiB of float64
# The number of leading rows used to centre columns approximately and to size a basis. With Dask,
# the driver fetches them.
HEAD_ROWS = 64


@cache
def physical_memory() -> float:
    """In bytes. Infinite where the system does not say."""
    try:
        return max(os.sysconf("SC_PHYS_PAGES"), 0) * os.sysconf("SC_PAGE_SIZE") or math.inf
    except (AttributeError, ValueError, OSError):
        return math.inf


def check_memory(shape: tuple[int, ...], what: str, advice: str) -> None:
    """Raise if so many float64 values exceed the machine's memory. Call before the work starts."""
    if (size := 8 * math.prod(map(int, shape))) > physical_memory():
        raise InputError(
            f"{what} would take {size / 2**30:,.0f} GiB; this machine has "
            f"{physical_memory() / 2**30:,.0f} GiB. {advice}"
        )


def check_allocation(shape: tuple[int, ...], what: str, advice: str) -> None:
    """As `check_memory`, for one array, which must also be within `MAX_BYTES`."""
    size = 8 * math.prod(map(int, shape))
    if size > MAX_BYTES:
        raise InputError(
            f"{what} would take {size / 2**30:,.0f} GiB; the limit for one array is "
            f"{MAX_BYTES // 2**30} GiB. {advice}"
        )
    check_memory(shape, what, advice)


def blocks(count: int, width: int, multiple: int = 1) -> list[slice]:
    """Partition `count` rows of `width` entries into slices of about `BLOCK_CELLS` entries."""
    step = multiple * max(1, BLOCK_CELLS // max(width * multiple, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def evenly_spaced(count: int, most: int) -> Array:
    """The positions of at most `most` of `count` items, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def dense(values: ArrayLike) -> Array:
    """Convert to writable C-ordered float64, the only array type the Numba loops compile for."""
    result: Array = np.require(values, np.float64, ["C", "A", "W", "E"])
    return result


def as_dense(matrix: Matrix) -> Array:
    """Densify a sparse matrix. A dense one is returned without a copy."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def as_csc(matrix: Any) -> sparse.csc_array:
    """A canonical CSC copy: float64, sorted indices, no duplicates and no explicit zeros."""
    result = sparse.csc_array(matrix, copy=True)
    result.sum_duplicates()  # before the cast, as `toarray` does, so that True + True is True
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


def stored_coordinates(matrix: sparse.csc_array, flags: Array) -> Array:
    """The (row, column) pairs of the stored entries that `flags` selects, sorted by row."""
    entries = np.flatnonzero(flags)
    rows, columns = matrix.indices[entries], np.searchsorted(matrix.indptr, entries, "right") - 1
    return np.column_stack([rows, columns])[np.argsort(rows, kind="stable")]


def column_ranges(matrix: sparse.csc_array) -> Array:
    """Column minima and maxima, shape (2, column), counting implicit zeros and ignoring NaN."""
    counts = np.diff(matrix.indptr)
    extremes = np.tile(np.where(counts < matrix.shape[0], 0.0, np.nan), (2, 1))
    nonempty = np.flatnonzero(counts)
    for bound, ufunc in zip(extremes, (np.fmin, np.fmax), strict=True):
        bound[nonempty] = ufunc(
            bound[nonempty], ufunc.reduceat(matrix.data, matrix.indptr[nonempty])
        )
    return extremes


def hstack_matrices(parts: Sequence[Matrix], *, as_sparse: bool) -> Matrix:
    if as_sparse:
        return as_csc(sparse.hstack(list(map(sparse.csc_array, parts)), "csc"))
    return np.hstack(list(map(as_dense, parts)))


def block_diagonal(matrices: Sequence[Array]) -> Array:
    """Like `scipy.linalg.block_diag`, without its checks, which dominate on small matrices."""
    result = np.zeros([sum(matrix.shape[axis] for matrix in matrices) for axis in (0, 1)])
    row = column = 0
    for matrix in matrices:
        height, width = matrix.shape
        result[row : row + height, column : column + width] = matrix
        row, column = row + height, column + width
    return result


def rows_by_label(labels: Array) -> list[Array]:
    """The row indices of each distinct integer label, in ascending order of label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def rows_by_size(labels: Array) -> list[Array]:
    """Row indices by group, with groups of equal size stacked.

    `labels` holds integer codes. There is one array of shape (group, size) for each group size, in
    ascending order of size.
    """
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = sizes.cumsum() - sizes
    return [
        order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 0])
    ]


def vstack_matrices(parts: Sequence[Matrix]) -> Matrix:
    return np.vstack(parts) if isinstance(parts[0], np.ndarray) else as_csc(sparse.vstack(parts))
