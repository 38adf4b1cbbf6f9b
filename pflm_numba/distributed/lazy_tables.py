"""Dask frames and arrays as lists of lazy tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from ..errors import InputError
from ..frames.tables import Table, as_matrix, from_entries, is_fdatagrid, is_lazy
from ..options import Options
from ..recipe import from_arrays

PER_ROW = ("weights", "offset", "cv")


class Task:
    """A function with its fixed arguments, which Dask is to pass on without looking inside."""

    def __init__(self, function: Callable[..., Any], *fixed: Any) -> None:
        self.call = partial(function, *fixed)

    def __call__(self, *args: Any) -> Any:
        return self.call(*args)

    def later(self, *args: Any) -> Any:
        return dask.delayed(self, pure=False)(*args)


@dataclass(frozen=True, eq=False)
class Partitions:
    lazy: list[Any]  # each computes to a pandas frame or a Table
    options: Options  # with each per-row option naming a column
    frame: Any = None  # the Dask frame, if the data was one

    @property
    def added_offset(self) -> bool:
        """Whether the offset was given as values, and became a column."""
        return bool(self.options.offset == "(offset)")


def _per_row(options: Options) -> tuple[dict[str, Any], Options]:
    """The options given as values for each row, and options that name them as columns instead."""
    given = {name: getattr(options, name) for name in PER_ROW}
    if hasattr(options.cv, "split") and not isinstance(options.cv, str):
        raise InputError(
            "With Dask, cv is a count or fold labels; a splitter needs all rows at once."
        )
    values = {name: own for name, own in given.items() if not isinstance(own, str | int | None)}
    labels: dict[str, Any] = {name: f"({name})" for name in values}
    named = replace(options, **labels)
    return {f"({name})": own for name, own in values.items()}, named


def of_frame(frame: Any, options: Options) -> Partitions:
    if not hasattr(frame, "columns"):
        raise InputError("fit takes a Dask frame. For Dask arrays, use fit_arrays.")
    columns, named = _per_row(options)
    for name, column in columns.items():
        if not hasattr(column, "map_partitions"):
            raise InputError(
                f"With a Dask frame, {name[1:-1]} must name a column or be a Dask Series."
            )
    frame = frame.assign(**columns) if columns else frame
    return Partitions(list(frame.to_delayed()), named, frame)


def _row_blocks(arrays: list[Any]) -> tuple[list[list[Any]], tuple[int, ...]]:
    """The arrays cut at the same rows, with whole rows in each block.

    None stays None, and pandas objects keep their labels.
    """
    lazy = [own for own in arrays if is_lazy(own)]
    if not all(isinstance(own, da.Array) for own in lazy):
        raise InputError("fit_arrays takes Dask arrays. For a Dask frame, use fit.")
    if any(np.isnan(own.shape).any() for own in lazy):
        raise InputError("A Dask array has unknown chunk sizes. Call compute_chunk_sizes() on it.")
    rows, cut = max(lazy, key=lambda own: own.size).chunks[0], []
    for own in arrays:
        if own is None:
            cut.append([None] * len(rows))
            continue
        if is_fdatagrid(own) or hasattr(own, "columns"):
            own = as_matrix(own)
        labelled = isinstance(own, pd.DataFrame | pd.Series)
        own = own if labelled or is_lazy(own) else da.from_array(as_matrix(own))
        if own.ndim == 0 or len(own) != sum(rows):
            raise InputError(
                f"The arrays differ in their rows: shape {own.shape} against {sum(rows)} rows."
            )
        if labelled:
            ends = pairwise(np.cumsum([0, *rows]))
            cut.append([dask.delayed(own.iloc[a:b], traverse=False) for a, b in ends])
        else:
            cut.append(list(own.rechunk((rows, *own.shape[1:])).to_delayed().ravel()))
    return [list(block) for block in zip(*cut, strict=True)], rows


def _join(response: str, names: list[str], block: list[Any]) -> Table:
    y, scalars, *rest = block
    entries = {response: from_arrays.response_column(y), **dict(zip(names, rest, strict=True))}
    return from_entries(entries, from_arrays.scalar_frame(scalars))


def of_arrays(
    response: str, y: Any, curves: dict[str, Any], Z: Any, options: Options
) -> Partitions:
    columns, named = _per_row(options)
    # As in memory, a Series of weights or the like is matched to the data by its index.
    if tables := [
        own for own in (y, Z, *curves.values()) if isinstance(own, pd.Series | pd.DataFrame)
    ]:
        rows = Table(pd.DataFrame(index=tables[0].index), {})
        for name, own in columns.items():
            columns[name] = rows.aligned(own, name[1:-1]) if isinstance(own, pd.Series) else own
    blocks, _ = _row_blocks([y, Z, *columns.values(), *curves.values()])
    join = Task(_join, response, [*columns, *curves])
    return Partitions([join.later(block) for block in blocks], named)


def as_array(lazy: list[Any], sizes: Any) -> Any:
    pairs = zip(lazy, sizes, strict=True)
    return da.concatenate([da.from_delayed(part, (size,), float) for part, size in pairs])


def map_row_blocks(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    blocks, rows = _row_blocks(arrays)
    return as_array([Task(function).later(block) for block in blocks], rows)
