"""Dask frames and arrays as lists of lazy tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from scipy.sparse import issparse

from ..common.arrays import Array
from ..design.options import Options
from ..errors import InputError
from ..frames.containers import converted, is_indexed
from ..frames.tables import (
    SparseColumns,
    Table,
    as_matrix,
    from_entries,
    is_fdatagrid,
    is_lazy,
    sparse_numbers,
)
from ..recipe import from_arrays

if TYPE_CHECKING:
    import dask.dataframe as dd

PER_ROW_OPTIONS = ("weights", "offset", "cv")
# A partition, once computed.
Part: TypeAlias = pd.DataFrame | Table


class Task:
    """A partial function that is opaque to Dask, which would otherwise traverse its arguments."""

    def __init__(self, function: Callable[..., Any], *fixed: object) -> None:
        self.call = partial(function, *fixed)

    def __call__(self, *args: object) -> Any:
        return self.call(*args)

    def later(self, *args: object) -> Delayed:
        return dask.delayed(self, pure=False)(*args)


class RowBlocks(NamedTuple):
    """Arrays split into the same blocks of rows. A block is lazy, or None for an absent array."""

    scalars: list[Delayed | None]
    entries: list[dict[str, Delayed | None]]  # the other arrays, by name
    sizes: list[int]


@dataclass(frozen=True, eq=False)
class Partitions:
    """Training data in Dask: a frame, or else arrays, of which one is the `response`."""

    options: Options  # with each per-row option naming a column
    frame: "dd.DataFrame | None" = None
    arrays: RowBlocks | None = None
    response: str = ""

    @cached_property
    def lazy(self) -> list[Delayed]:
        """The partitions, each of which computes to a pandas frame or a `Table`."""
        if self.frame is not None:
            return list(self.frame.to_delayed())
        assert self.arrays
        return list(map(Task(_join, self.response).later, self.arrays.scalars, self.arrays.entries))

    @property
    def added_offset(self) -> bool:
        """Whether the offset was given as values, and became a column."""
        return bool(self.options.offset == "(offset)")


def _options_as_columns(options: Options) -> tuple[dict[str, Any], Options]:
    """Turn options given as per-row values into columns, and options that name those columns."""
    supplied = {name: converted(getattr(options, name)) for name in PER_ROW_OPTIONS}
    if hasattr(options.cv, "split") and not isinstance(options.cv, str):
        raise InputError(
            "With Dask, cv is a count or fold labels; a splitter needs all rows at once."
        )
    values = {
        name: value for name, value in supplied.items() if not isinstance(value, str | int | None)
    }
    labels: dict[str, Any] = {name: f"({name})" for name in values}
    named = replace(options, **labels)
    return {f"({name})": value for name, value in values.items()}, named


def of_frame(frame: Any, options: Options) -> Partitions:
    if not hasattr(frame, "columns"):
        raise InputError("fit takes a Dask frame. For Dask arrays, use fit_arrays.")
    columns, named = _options_as_columns(options)
    for name, column in columns.items():
        if not hasattr(column, "map_partitions"):
            raise InputError(
                f"With a Dask frame, {name[1:-1]} must name a column or be a Dask Series."
            )
    # A copy, since the fit keeps it and the caller may yet assign to theirs.
    return Partitions(named, frame=frame.assign(**columns) if columns else frame.copy())


def _row_blocks(scalars: Any, entries: dict[str, Any]) -> RowBlocks:
    """Rechunk all arrays to the row chunks of the largest lazy one, with all columns in a block."""
    lazy = [array for array in (scalars, *entries.values()) if is_lazy(array)]
    if not all(isinstance(array, da.Array) for array in lazy):
        raise InputError("fit_arrays takes Dask arrays. For a Dask frame, use fit.")
    if any(np.isnan(array.shape).any() for array in lazy):
        raise InputError("A Dask array has unknown chunk sizes. Call compute_chunk_sizes() on it.")
    sizes = list(max(lazy, key=lambda array: array.size).chunks[0])
    split = {name: _split_rows(array, sizes) for name, array in entries.items()}
    by_block = [{name: parts[k] for name, parts in split.items()} for k in range(len(sizes))]
    return RowBlocks(_split_rows(scalars, sizes), by_block, sizes)


def _split_rows(array: Any, sizes: list[int]) -> list[Delayed | None]:
    """Split an array into lazy blocks of rows. None stays None, and pandas objects keep labels."""
    if array is None:
        return [None] * len(sizes)
    if is_fdatagrid(array) or hasattr(array, "columns"):
        array = as_matrix(array)
    labelled = isinstance(array, pd.DataFrame | pd.Series)
    if issparse(array):
        array = sparse_numbers(array).tocsr()
    elif not labelled and not is_lazy(array):
        array = da.from_array(as_matrix(array))
    if array.ndim == 0 or array.shape[0] != sum(sizes):
        raise InputError(
            f"The arrays differ in their rows: shape {array.shape} against {sum(sizes)} rows."
        )
    if not is_lazy(array):
        rows, bounds = array.iloc if labelled else array, pairwise(np.cumsum([0, *sizes]))
        return [dask.delayed(rows[a:b], traverse=False) for a, b in bounds]
    return list(array.rechunk((tuple(sizes), *array.shape[1:])).to_delayed().ravel())


def _join(response: str, scalars: Any, entries: dict[str, Any]) -> Table:
    # In a pickle of an earlier release, the response may still be a matrix of one column.
    entries = entries | {response: from_arrays.response_column(entries[response])}
    frame = from_arrays.scalar_frame(scalars)
    # The preview takes and concatenates rows of pandas frames, so sparse columns become one.
    return from_entries(entries, frame.to_frame() if isinstance(frame, SparseColumns) else frame)


def of_arrays(y: dict[str, Any], curves: dict[str, Any], Z: Any, options: Options) -> Partitions:
    """Partition the arguments of `fit_arrays`. `y` maps the response's column names to arrays."""
    columns, named = _options_as_columns(options)
    # As in memory, a Series of weights or the like is matched to the data by its index.
    arrays = (*y.values(), Z, *curves.values())
    if tables := [array for array in arrays if is_indexed(array)]:
        rows = Table(pd.DataFrame(index=tables[0].index), {})
        for name, column in columns.items():
            columns[name] = (
                rows.aligned(column, name[1:-1]) if isinstance(column, pd.Series) else column
            )
    blocks = _row_blocks(Z, y | columns | curves)
    return Partitions(named, arrays=blocks, response=next(iter(y)))


def as_array(lazy: list[Delayed], sizes: list[int], shape: tuple[int, ...] = ()) -> da.Array:
    pairs = zip(lazy, sizes, strict=True)
    return da.concatenate([da.from_delayed(part, (size, *shape), float) for part, size in pairs])


def map_row_blocks(
    function: Callable[[Any, dict[str, Any]], Array],
    scalars: Any,
    entries: dict[str, Any],
    shape: tuple[int, ...],
) -> da.Array:
    """Map `function(scalars, entries)` lazily over blocks of rows. One row's result has `shape`."""
    blocks = _row_blocks(scalars, entries)
    return as_array(
        list(map(Task(function).later, blocks.scalars, blocks.entries)), blocks.sizes, shape
    )
