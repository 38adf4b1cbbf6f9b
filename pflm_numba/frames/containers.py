"""The boundary at which Polars and Arrow containers become pandas or NumPy ones.

| Container | Becomes |
|---|---|
| A Polars or Arrow table | A DataFrame |
| A Polars Series or an Arrow array | An unnamed Series, or an array if its lists have one size |
| A Polars Enum | An ordered categorical |
| A Polars Categorical | A categorical with sorted categories, as Polars itself sorts it |
| An Arrow dictionary, in pandas too | A categorical in the dictionary's order |

Neither library is imported until one of its objects is seen.
"""

from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import listed, warn

EXACT_INTEGER_LIMIT = 2**53  # float64 represents every integer below this exactly
# The name given to categories whose order may be accidental. It is carried along in the dtype.
_UNDECLARED = "undeclared order"


def converted(value: Any) -> Any:
    """Convert a Polars or Arrow container to pandas or NumPy. Other values pass through.

    A result whose index did not come from the user is marked: see `is_indexed`.
    """
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, pd.DataFrame):
        return _with_categoricals(value)
    if isinstance(value, pd.Series):
        if not _is_dictionary(value.dtype):
            return value
        series = pd.Series(_categorical(value), value.index, name=value.name)
        return series if is_indexed(value) else unindexed(series)
    if library == "narwhals":
        return converted(value.to_native())
    if library == "xarray" and isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return converted(value.data)
    if is_foreign_table(value):
        return unindexed(_arrow_table(value) if library == "pyarrow" else _to_pandas(value))
    if library == "polars" and hasattr(value, "to_frame"):
        if type(value.dtype).__name__ == "Array":
            return value.to_numpy()
        return unindexed(_to_pandas(value.to_frame()).iloc[:, 0].rename(None))
    if library == "pyarrow" and hasattr(value, "null_count"):
        return _arrow_column(value)
    if isinstance(value, pd.Categorical | pd.CategoricalIndex | pd.arrays.ArrowExtensionArray):
        return converted(unindexed(pd.Series(value).rename(None)))
    return value


def is_foreign_table(value: object) -> bool:
    return hasattr(type(value), "to_pandas") and hasattr(value, "schema")


def unindexed(value: Any) -> Any:
    """Mark a Series or DataFrame as having rows that are aligned by position, not by index."""
    value.attrs["indexed"] = False
    return value


def is_indexed(value: object) -> bool:
    """Whether the value is a Series or DataFrame whose rows are aligned by index."""
    return isinstance(value, pd.Series | pd.DataFrame) and bool(value.attrs.get("indexed", True))


def has_undeclared_order(dtype: object) -> bool:
    """Whether the dtype came from an Arrow dictionary that is neither sorted nor marked ordered."""
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.name == _UNDECLARED


def with_exact_integers(column: pd.Series, cells: Callable[[], list[Any]]) -> pd.Series:
    """The converted column, or exact Python integers if pandas' cast to float lost digits."""
    if column.dtype.kind != "f" or not column.abs().max() >= EXACT_INTEGER_LIMIT:
        return column
    exact = pd.Series(cells(), column.index, dtype=object)
    return exact if pd.api.types.infer_dtype(exact) in ("integer", "integer-na") else column


def _to_pandas(table: Any) -> pd.DataFrame:
    """Convert a table from Polars, or from any other library with `to_pandas`."""
    if not type(table).__module__.startswith("polars"):
        return _with_categoricals(table.to_pandas())
    try:
        frame = table.to_pandas()
    except (ImportError, ValueError):  # It needs pyarrow, which also lacks some dtypes.
        frame = pd.DataFrame(table.to_dict(as_series=False))
    for name, dtype in table.schema.items():
        kind = type(dtype).__name__
        if kind in ("Enum", "Categorical"):
            labels = dtype.categories if kind == "Enum" else table[name].drop_nulls().unique()
            order = labels.to_list() if kind == "Enum" else sorted(labels.to_list())
            frame[name] = frame[name].astype("category").cat.set_categories(order, kind == "Enum")
        elif "Int" in kind and frame[name].dtype.kind == "f":  # a null made it float
            frame[name] = with_exact_integers(frame[name], table[name].to_list)
    return frame


def _arrow_table(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    schema = table.schema
    frame = table.to_pandas(
        types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_dictionary(kind) else None
    )
    if _is_dictionary(frame.index.dtype):
        frame.index = pd.CategoricalIndex(_categorical(frame.index), name=frame.index.name)
    metadata = (schema.pandas_metadata or {}).get("columns", ())
    declared = {entry["name"] for entry in metadata if entry["pandas_type"] == "categorical"}
    frame = _with_categoricals(frame, declared)
    unique_names = set(frame.columns[~frame.columns.duplicated(keep=False)])
    for field in (field for field in schema if field.name in unique_names):
        name, from_polars = field.name, b"_PL_CATEGORICAL" in b"".join(field.metadata or ())
        if from_polars and isinstance(dtype := frame[name].dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.reorder_categories(sorted(dtype.categories))
        elif pa.types.is_integer(field.type) and table[name].null_count:
            frame[name] = with_exact_integers(frame[name], table[name].to_pylist)
    return frame


def _arrow_column(column: Any) -> pd.Series | Array:
    import pyarrow as pa

    is_tensor = isinstance(column.type, pa.FixedShapeTensorType)
    if not is_tensor and not pa.types.is_fixed_size_list(column.type):
        return unindexed(_arrow_table(pa.table({"": column})).iloc[:, 0].rename(None))
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    present = column.drop_null()
    if is_tensor:
        cells = present.to_numpy_ndarray()
    else:
        inner = np.asarray(_arrow_column(present.flatten()))
        cells = inner.reshape(len(present), column.type.list_size, *inner.shape[1:])
    if not column.null_count:
        return cells
    full = np.full((len(column), *cells.shape[1:]), np.nan, np.result_type(cells, float))
    full[np.asarray(column.is_valid())] = cells
    return full


def _is_dictionary(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _with_categoricals(frame: pd.DataFrame, declared: set[str] | None = None) -> pd.DataFrame:
    """Convert Arrow dictionary columns. Those in `declared` were pandas categoricals originally."""
    positions = [j for j, dtype in enumerate(frame.dtypes.tolist()) if _is_dictionary(dtype)]
    frame = frame.copy(deep=False) if positions else frame
    for j in positions:
        is_declared = str(frame.columns[j]) in (declared or ())
        frame.isetitem(j, _categorical(frame.iloc[:, j], declared=is_declared))
    return frame


def _categorical(column: pd.Series | pd.Index, *, declared: bool = False) -> pd.Categorical:
    """Merge the dictionaries of all chunks, whose values may repeat or be null."""
    import pyarrow as pa

    array, ordered = pa.array(column.array), column.dtype.pyarrow_dtype.ordered
    chunks = getattr(array, "chunks", [array]) or [pa.array([], array.type)]
    labels = [pd.Index(_arrow_column(chunk.dictionary), tupleize_cols=False) for chunk in chunks]
    categories = labels[0].append(labels[1:]).dropna().unique()
    chunk_codes = [categories.get_indexer(dictionary) for dictionary in labels]
    codes = np.concatenate(
        [
            np.append(recoding, -1)[np.asarray(chunk.indices.cast(pa.int64()).fill_null(-1))]
            for recoding, chunk in zip(chunk_codes, chunks, strict=True)
        ]
    )
    if not (ordered or declared or categories.is_monotonic_increasing):
        # dictionary_encode() orders values by first appearance, which must not make 0 the event.
        in_appearance_order = np.array_equal(
            pd.unique(codes[codes >= 0]), np.arange(len(categories))
        )
        if in_appearance_order and pd.api.types.is_numeric_dtype(categories):
            result = pd.Categorical.from_codes(codes, categories)
            return result.reorder_categories(categories.sort_values())
        categories = categories.rename(_UNDECLARED)
    result = pd.Categorical.from_codes(codes, categories, ordered)
    if ordered and any(not dictionary.equals(categories) for dictionary in labels):
        return result.reorder_categories(_merged_order(categories, chunk_codes))
    return result


def _merged_order(categories: pd.Index, chunk_codes: list[Array]) -> pd.Index:
    """Sort the categories topologically, to agree with each chunk's order in `chunk_codes`."""
    pairs = {
        pair for codes in chunk_codes for pair in pairwise(pd.unique(codes[codes >= 0]).tolist())
    }
    graph = TopologicalSorter[int](dict.fromkeys(range(len(categories)), ()))
    for before, after in pairs:
        graph.add(after, before)
    try:
        order = list(graph.static_order())
        is_unique = pairs.issuperset(pairwise(order))
    except CycleError:
        order, is_unique = list(range(len(categories))), False
    if not is_unique:
        warn(
            "The chunks of an ordered Arrow dictionary do not settle one order, so it is taken as "
            f"{listed(categories[order], 10)}. Give all chunks the same dictionary."
        )
    return categories[order]
