"""Dask frames and arrays as lists of lazy datasets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from ..errors import InputError
from ..frames import from_arrays
from ..frames.dataset import Dataset, as_dataset, from_entries, is_lazy
from ..options import Options

PREVIEW_ROWS = 1000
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
    lazy: list[Any]  # each computes to a pandas frame or a Dataset
    options: Options  # with each per-row option naming a column
    frame: Any = None  # the Dask frame, if the data was one

    def head(self) -> Dataset:
        """Leading rows of the first partition that has any."""
        for part in self.lazy:
            if len(found := Task(_leading).later(part).compute()):
                return found  # type: ignore[no-any-return]
        raise InputError("The data has no rows.")


def _leading(part: Any) -> Dataset:
    data = as_dataset(part)
    blocks = {name: block[:PREVIEW_ROWS].copy() for name, block in data.blocks.items()}
    return Dataset(data.frame.iloc[:PREVIEW_ROWS].copy(), blocks)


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
    """The arrays cut at the same rows, with whole rows in each block. None stays None."""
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
        own = own if is_lazy(own) else da.from_array(np.asarray(own))
        if own.ndim == 0 or len(own) != sum(rows):
            raise InputError(
                f"The arrays differ in their rows: shape {own.shape} against {sum(rows)} rows."
            )
        cut.append(list(own.rechunk((rows, *own.shape[1:])).to_delayed().ravel()))
    return [list(block) for block in zip(*cut, strict=True)], rows


def _join(columns: list[str], curves: list[str], block: list[Any]) -> Dataset:
    y, scalars, *rest = block
    entries = dict(zip(columns + curves, rest, strict=True))
    return from_entries({"y": np.ravel(y), **entries}, from_arrays.scalar_frame(scalars))


def of_arrays(y: Any, curves: dict[str, Any], Z: Any, options: Options) -> Partitions:
    if isinstance(Z, pd.DataFrame):
        raise InputError(
            "With Dask arrays, Z must be an array too. To keep names, use a Dask frame."
        )
    columns, named = _per_row(options)
    blocks, _ = _row_blocks([y, Z, *columns.values(), *curves.values()])
    join = Task(_join, list(columns), list(curves))
    return Partitions([join.later(block) for block in blocks], named)


def as_array(lazy: list[Any], sizes: Any) -> Any:
    pairs = zip(lazy, sizes, strict=True)
    return da.concatenate([da.from_delayed(part, (size,), float) for part, size in pairs])


def map_row_blocks(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    blocks, rows = _row_blocks(arrays)
    return as_array([Task(function).later(block) for block in blocks], rows)
