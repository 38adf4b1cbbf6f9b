"""Reading pandas' sparse columns in time proportional to their stored entries."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Array, as_csc, check_allocation
from .columns import numbers
from .tables import Table, has_number_dtype

FILL_HINT = "If the entries that a sparse column leaves out are zeros, give it fill_value=0."


def is_sparse(dtype: object) -> bool:
    return isinstance(dtype, pd.SparseDtype) and has_number_dtype(dtype)


def fills_with_nan(dtype: object) -> bool:
    """Whether the dtype is sparse with fill value NaN, so that unstored entries are missing."""
    return isinstance(dtype, pd.SparseDtype) and is_sparse(dtype) and pd.isna(dtype.fill_value)


def sparse_block(data: Table, positions: Array, *, store_missing: bool = False) -> sparse.csc_array:
    """The columns at `positions` as one CSC matrix.

    Storing a fill value of NaN could make the matrix dense. So unless `store_missing`, those
    entries are left as zeros, and the caller must drop the `unfilled_rows`.
    """
    if data.sparse is not None and (positions >= data.frame.shape[1]).all():
        matrix, wanted = data.sparse.matrix, positions - data.frame.shape[1]
        return matrix if np.array_equal(wanted, np.arange(matrix.shape[1])) else matrix[:, wanted]
    dtypes = [data.dtypes[j] for j in positions]
    is_dense = [not _can_skip_fill(dtype, store_missing) for dtype in dtypes]
    check_allocation((len(data), sum(is_dense)), "The columns that are not sparse", FILL_HINT)
    entries = [
        _entries(data.column_at(j), densify) for j, densify in zip(positions, is_dense, strict=True)
    ]
    rows, values = zip(*entries, strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    shape = (len(data), len(positions))
    return as_csc(sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape))


def _can_skip_fill(dtype: object, store_missing: bool) -> bool:
    """Whether a column's unstored entries can be left as implicit zeros."""
    if not isinstance(dtype, pd.SparseDtype) or not is_sparse(dtype):
        return False
    return not store_missing if fills_with_nan(dtype) else bool(dtype.fill_value == 0)


def _entries(column: pd.Series, densify: bool) -> tuple[Array, Array]:
    """The row indices and values of all nonzeros if `densify`, or else of the stored entries."""
    if not densify:
        return column.array.sp_index.indices, column.array.sp_values.astype(float)
    values = numbers(column)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def fill_warnings(data: Table, names: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each column whose fill value is NaN where zero was probably meant.

    Such a column stores no zero, and either is mostly unstored or holds indicators or counts.
    """
    for name in names if any(map(fills_with_nan, set(data.dtypes))) else ():
        if name not in data or not fills_with_nan(data.dtypes[position := data.position(name)]):
            continue
        stored = data.column_at(position).array.sp_values
        if not 0 < len(stored) < len(data) or not stored.all():
            continue
        if 2 * len(stored) < len(data) or not np.ptp(stored) or (stored == stored.round()).all():
            yield (
                f"Sparse column {name!r} has a fill value of NaN and stores no zero, so the "
                f"entries that it leaves out count as missing. {FILL_HINT}"
            )


def unfilled_rows(data: Table, position: int) -> Array:
    """Mask of the rows for which a sparse column stores no entry."""
    mask = np.ones(len(data), bool)
    mask[data.column_at(position).array.sp_index.indices] = False
    return mask
