"""Reading columns of which some are sparse, at the cost of the entries that they store."""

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
    """Whether it is that of a sparse column which lacks a value wherever it stores none."""
    return isinstance(dtype, pd.SparseDtype) and is_sparse(dtype) and pd.isna(dtype.fill_value)


def sparse_block(data: Table, positions: Array, *, store_missing: bool = False) -> sparse.csc_array:
    """Some columns side by side.

    A fill value of NaN could take up the whole matrix. So unless `store_missing`, those entries
    are left as zeros, and the caller must drop the `unfilled_rows`.
    """
    if data.sparse is not None and (positions >= data.frame.shape[1]).all():
        matrix, wanted = data.sparse.matrix, positions - data.frame.shape[1]
        return matrix if np.array_equal(wanted, np.arange(matrix.shape[1])) else matrix[:, wanted]
    dtypes = [data.dtypes[j] for j in positions]
    whole = [not _has_empty_fill(dtype, store_missing) for dtype in dtypes]
    check_allocation((len(data), sum(whole)), "The columns that are not sparse", FILL_HINT)
    entries = [_entries(data.column_at(j), full) for j, full in zip(positions, whole, strict=True)]
    rows, values = zip(*entries, strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    shape = (len(data), len(positions))
    return as_csc(sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape))


def _has_empty_fill(dtype: object, store_missing: bool) -> bool:
    """Whether a column's entries are only those that it stores."""
    if not isinstance(dtype, pd.SparseDtype) or not is_sparse(dtype):
        return False
    return not store_missing if fills_with_nan(dtype) else bool(dtype.fill_value == 0)


def _entries(column: pd.Series, whole: bool) -> tuple[Array, Array]:
    """The rows and values of the entries that are not zero, or unless `whole` of those stored."""
    if not whole:
        return column.array.sp_index.indices, column.array.sp_values.astype(float)
    values = numbers(column)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def fill_warnings(data: Table, names: Iterable[str]) -> Iterator[str]:
    """Of columns whose fill value is NaN where zero seems to be meant, so that gaps are no gaps.

    Such a column stores no zero, and is mostly left out or else holds indicators or counts.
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
    """Flag the rows for which a sparse column stores nothing."""
    flags = np.ones(len(data), bool)
    flags[data.column_at(position).array.sp_index.indices] = False
    return flags
