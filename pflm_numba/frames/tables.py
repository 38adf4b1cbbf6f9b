"""Frames, tables and dicts behind one interface, with columns looked up by name."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, SupportsInt

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from ..common.arrays import Array, as_csc, dense_column
from ..errors import InputError, InputTypeError, listed, shown, suggestion
from .column_names import points_after
from .containers import converted, is_foreign_table, is_indexed, unindexed, with_all_digits
from .coordinates import RowLabels, as_curve, check_row_dimension, check_row_labels, row_labels

REPEATED = -1


def name_of(label: object) -> str:
    """What a formula calls a column: its label as text, without stray spaces."""
    if isinstance(label, tuple):
        return "_".join(map(name_of, levels_of(label)))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).replace("\ufeff", "").replace("\xa0", " ").strip().removesuffix(" 00:00:00")


def levels_of(label: tuple[object, ...]) -> list[object]:
    """The parts of a MultiIndex label that are not blank."""
    blank = ("", "nan", "None", "NaT")
    return [part for part in label if name_of(part) not in blank and "_level_" not in str(part)]


def has_labels(index: pd.Index) -> bool:
    """False for the 0, 1, 2, ... that pandas gives what has no labels, and for a slice of it."""
    return not isinstance(index, pd.RangeIndex) or (index.step != 1 and len(index) > 1)


def has_number_dtype(dtype: object) -> bool:
    return getattr(dtype, "kind", "O") in "fiub"


def is_plain_number(dtype: object) -> bool:
    """Whether it is one of NumPy's own, which has no pd.NA."""
    return isinstance(dtype, np.dtype) and has_number_dtype(dtype)


def is_lazy(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__") and type(value).__module__.startswith("dask")


def is_fdatagrid(value: object) -> bool:
    return hasattr(value, "data_matrix") and hasattr(value, "grid_points")


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """A sparse matrix with labels. A frame would spend an object on each of its many columns."""

    matrix: csc_array
    columns: list[Any]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def array_at(self, position: int) -> pd.arrays.SparseArray:
        return pd.arrays.SparseArray(dense_column(self.matrix, position), fill_value=0.0)

    def to_frame(self) -> pd.DataFrame:
        cells = {label: self.array_at(j) for j, label in enumerate(self.columns)}
        return unindexed(pd.DataFrame(cells, pd.RangeIndex(len(self))))


def sparse_numbers(matrix: Any) -> csc_array:
    """Any of SciPy's sparse matrices or arrays in our one form. A vector is a column."""
    if matrix.dtype.kind not in "fiub" or matrix.ndim > 2:
        raise InputTypeError(
            f"A sparse matrix must be a table of real numbers, but this is {matrix.dtype} of shape "
            f"{matrix.shape}."
        )
    return as_csc(matrix.reshape((matrix.shape[0], 1)) if matrix.ndim == 1 else matrix)


class Table:
    """A pandas, Polars or Arrow table, or a dict, with its columns looked up by name.

    `frame` has the one-dimensional columns, and `blocks` the two-dimensional entries. Any `sparse`
    columns follow the frame's. `indexed` says whether the frame's index came from the user.
    """

    sparse: SparseColumns | None = None  # for tables in the pickles of earlier releases
    coordinates: tuple[RowLabels, ...] = ()  # of the rows of any DataArrays among its entries

    def __init__(
        self,
        frame: pd.DataFrame,
        blocks: dict[str, pd.DataFrame | Array],
        indexed: bool = True,
        sparse: SparseColumns | None = None,
    ) -> None:
        self.frame, self.blocks, self.indexed, self.sparse = frame, blocks, indexed, sparse
        # Blocks and cells that learning has converted, kept for the reading that follows.
        self.converted: dict[str, Any] = {}
        self.unchecked = np.zeros(len(frame), bool)  # rows that are left out whatever they hold
        self.labels = frame.columns.tolist() + ([] if sparse is None else sparse.columns)
        self.names = list(map(name_of, self.labels))
        self.positions: dict[str, int] = {}
        for position, name in enumerate(self.names):
            self.positions[name] = REPEATED if name in self.positions else position

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    @cached_property
    def dtypes(self) -> list[Any]:
        beyond = len(self.names) - self.frame.shape[1]
        return [*self.frame.dtypes.tolist(), *[pd.SparseDtype(float, 0.0)] * beyond]

    @cached_property
    def plain_numbers(self) -> tuple[Array, Array]:
        """All the frame's columns of NumPy's real numbers, as floats, and each one's place or -1.

        Converting them together costs pandas far less than picking some out does.
        """
        kinds = {dtype: is_plain_number(dtype) for dtype in set(self.dtypes)}
        is_plain = np.array([kinds[dtype] for dtype in self.dtypes[: self.frame.shape[1]]])
        plain = self.frame if is_plain.all() else self.frame.iloc[:, np.flatnonzero(is_plain)]
        return plain.to_numpy(float), np.where(is_plain, is_plain.cumsum() - 1, -1)

    def head(self, count: int) -> "Table":
        """The frame's leading rows, without reading the names again."""
        head = copy.copy(self)
        vars(head).pop("plain_numbers", None)
        head.frame, head.blocks = self.frame.iloc[:count], {}
        if self.sparse is not None:
            head.sparse = SparseColumns(self.sparse.matrix[:count], self.sparse.columns)
        return head

    def without_checks(self, rows: Array) -> "Table":
        """The same table, in which the flagged rows may be infinite, or break a transform."""
        table = copy.copy(self)
        table.unchecked = rows
        return table

    def row(self, position: SupportsInt) -> str:
        return f"row {shown(self.frame.index[int(position)])}"

    def position(self, name: str) -> int:
        if (position := self.positions.get(name, REPEATED)) != REPEATED:
            return position
        if name in self:
            raise InputError(f"The data has several columns named {name!r}. Rename or drop one.")
        if name in self.blocks and self.blocks[name].ndim > 2:
            raise InputError(
                f"{name!r} holds images. Write image({name}), and rename any function of your own "
                "that is called image."
            )
        if name in self.blocks:
            raise InputError(f"{name!r} holds curves. Write fn({name}).")
        raise InputError(f"The data has no column {name!r}.{self.hint(name, self.names)}")

    def positions_of(self, names: list[str]) -> Array:
        return np.array([self.position(name) for name in names], np.int64)

    def column(self, name: str) -> pd.Series:
        return _filled(self.column_at(self.position(name)))

    def column_at(self, position: int) -> pd.Series:
        """As it is stored. Unlike `column`, it may be sparse."""
        name, beyond = self.names[position], position - self.frame.shape[1]
        if self.sparse is None or beyond < 0:
            column = self.frame.iloc[:, position]
            return (
                column
                if isinstance(column.name, str) and column.name == name
                else column.rename(name)
            )
        return pd.Series(self.sparse.array_at(beyond), self.frame.index, name=name)

    def hint(self, name: str, known: Iterable[str]) -> str:
        """A sentence on why `name` may be missing: a misspelling, or a misread file."""
        if name in self.frame.index.names:
            return " It is in the index: call data.reset_index()."
        if len(points_after(name, self.names)) > 1:
            return f" If you mean the curve in the columns named for it, write fn({name})."
        if any(header.count(mark) > 1 for header in self.names[:2] for mark in ";\t,|"):
            return (
                f" The names look like a whole header line ({shown(self.names[0])}): read the "
                "file with the right sep=."
            )
        return suggestion(name, known) or (
            f" The columns are {listed(self.names)}. If those are not the names in the file, "
            "check header=, skiprows=, sep= and encoding=."
        )

    def aligned(self, value: pd.Series | pd.DataFrame, what: str) -> pd.Series | pd.DataFrame:
        """A Series or frame with its rows matched to the data's by index, if the data has one."""
        index = self.frame.index
        if not self.indexed or not is_indexed(value) or value.index.equals(index):
            return value
        if not (value.index.is_unique and index.isin(value.index).all()):
            raise InputError(
                f"{what} is a {type(value).__name__} whose index does not match the data's. Align "
                "it, or pass .to_numpy() to match by position."
            )
        return value.reindex(index)

    def check_coordinates(self, value: Any, what: str) -> None:
        """Compare the row labels of a further value with the data's, if either is xarray's."""
        own = [RowLabels("data", self.frame.index, False)] if self.indexed else self.coordinates[:1]
        check_row_labels([*own, *row_labels({what: value})])

    def per_row(self, value: Any, option: str) -> pd.Series:
        """The values of an option that is a column's name, or has a value for each row."""
        if isinstance(value, str):
            return self.column(name_of(value))
        index, value = self.frame.index, converted(value)
        self.check_coordinates(value, option)
        value = self.aligned(value, option) if isinstance(value, pd.Series) else value
        if dimensions(value) != 1 or len(value) != len(self):
            raise InputError(
                f"{option} must name a column or have one value for each of {len(self)} rows."
            )
        return _filled(pd.Series(_values(value), index, name=option))


def _filled(column: pd.Series) -> pd.Series:
    """A sparse column with its fill value written out. One at a time takes little memory."""
    if not isinstance(column.dtype, pd.SparseDtype):
        return column
    return pd.Series(np.asarray(column.array), column.index, name=column.name)


def dimensions(value: Any) -> int:
    if is_fdatagrid(value):
        return 2
    if isinstance(value, list | tuple):
        rows = bool(value) and all(isinstance(row, list | tuple | np.ndarray) for row in value)
        return 2 if rows and len({np.shape(np.asarray(row, object)) for row in value}) == 1 else 1
    return len(value.shape) if hasattr(value, "shape") else int(isinstance(value, range))


def _values(value: Any) -> Any:
    """A column without its index."""
    if isinstance(value, np.ma.MaskedArray | list | tuple):
        value = with_all_digits(pd.Series(value), partial(list, value))
    if isinstance(value, pd.Series | pd.Index):
        return value.to_numpy() if isinstance(value.dtype, np.dtype) else value.array
    return value if isinstance(value, pd.api.extensions.ExtensionArray) else _plain_array(value)


def without_single_channel(value: Any) -> Any:
    """Time-series libraries hold curves as (cases, 1, time) or as (cases, time, 1)."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) != 3 or 1 not in shape[1:]:
        return value
    return value[:, 0, :] if shape[1] == 1 else value[:, :, 0]


def as_matrix(value: Any) -> pd.DataFrame | Array:
    """A two-dimensional entry as a frame if its columns have labels, else as an array."""
    if is_fdatagrid(value):
        if value.data_matrix.ndim != 3 or value.data_matrix.shape[2] != 1:
            raise InputError("An FDataGrid must hold curves of one variable and one coordinate.")
        return pd.DataFrame(value.data_matrix[:, :, 0], columns=value.grid_points[0], copy=False)
    value = converted(value)
    if isinstance(value, pd.DataFrame):
        return value
    if hasattr(value, "to_pandas") and dimensions(value) in (2, 3):  # xarray's keep their labels
        return value.to_pandas() if dimensions(value) == 2 else value
    if hasattr(value, "toarray"):
        raise InputTypeError(
            "Sparse matrices are supported only as the scalars Z of fit_arrays and predict_arrays. "
            "Pass .toarray(), or for scalars in a frame, pandas' sparse columns."
        )
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return _plain_array(list(map(as_matrix, value)))
    if isinstance(value, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(value.astype(float), np.nan))
    return _plain_array(value)


def _plain_array(value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"Rows must be of one length, unlike those of {shown(value)}.") from None
    if array.dtype.names:
        raise InputTypeError(
            f"A structured array, with the fields {listed(array.dtype.names)}, is no column or "
            "matrix. Give its fields by themselves, or pd.DataFrame() of it."
        )
    return array


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A frame with further columns, which shares the memory of the others."""
    joined = frame.copy(deep=False)
    with warnings.catch_warnings():
        # pandas objects to any insertion into a frame of many blocks, as read_csv makes them.
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        for name, values in columns.items():
            joined[name] = values
    return joined


def from_entries(
    entries: Mapping[Any, Any], frame: pd.DataFrame | SparseColumns | None = None, Z: Any = None
) -> Table:
    """Join columns and blocks of equal length, and the columns of `frame`, row by row.

    `Z` is what `frame` was made from.
    """
    given = {name_of(key): value for key, value in entries.items()}
    given |= {} if Z is None else {"Z": Z}
    check_row_dimension(given)
    check_row_labels(labels := row_labels(given))
    table = _joined(entries, frame)
    table.coordinates = tuple(each for each in labels if each.are_coordinates)
    return table


def _joined(entries: Mapping[Any, Any], frame: pd.DataFrame | SparseColumns | None) -> Table:
    entries = {key: converted(value) for key, value in entries.items()}
    sizes = {name_of(key): (value, dimensions(value)) for key, value in entries.items()}
    if len(sizes) < len(entries):
        raise InputError("The data has keys that differ only in spaces or type. Rename one.")
    if any(size == 0 for _, size in sizes.values()) and all(size < 2 for _, size in sizes.values()):
        # Single values make this one row, whose curves are one-dimensional.
        sizes = {
            name: (pd.Series([as_curve(value)]).array, 1) for name, (value, _) in sizes.items()
        }
    blocks = {name: as_matrix(value) for name, (value, size) in sizes.items() if size >= 2}
    columns = {name: _values(value) for name, (value, size) in sizes.items() if size == 1}
    parts = {**columns, **blocks, **({} if frame is None else {"Z": frame})}
    lengths = {len(part): name for name, part in parts.items()}
    if len(lengths) > 1:
        told = " and ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise InputError(f"The data's entries differ in their number of rows: {told}.")
    given: dict[str, Any] = {name: value for name, (value, _) in sizes.items()} | {" Z": frame}
    indexes = [(name.strip(), value.index) for name, value in given.items() if is_indexed(value)]
    for (first, before), (name, index) in pairwise(indexes):
        if not index.equals(before):
            raise InputError(
                f"{name!r} and {first!r} have different indexes, so their rows may not "
                "match. Align them, or pass arrays to match by position."
            )
    index = next((index for _, index in indexes), pd.RangeIndex(next(iter(lengths), 0)))
    cells = {
        name: columns[name] if size else value for name, (value, size) in sizes.items() if size < 2
    }
    if frame is None or isinstance(frame, SparseColumns):
        return Table(pd.DataFrame(cells, index=index), blocks, bool(indexes), frame)
    joined = frame.copy(deep=False)
    joined.index = index
    return Table(with_columns(joined, cells), blocks, bool(indexes))


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.Series):  # one row of a frame
        return Table(data.to_frame().T, {})
    if isinstance(data, Mapping):
        return from_entries(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return from_entries({name: data[name] for name in data.dtype.names})
    if isinstance(data, pd.DataFrame) or is_foreign_table(data):
        frame = converted(data)
        return Table(frame, {}, is_indexed(frame))
    if is_lazy(data):
        raise InputTypeError("This needs the data in memory: call compute() on a part of it.")
    raise InputTypeError(
        "data must be a pandas, Polars or Arrow table, or a dict of columns, not "
        f"{type(data).__name__}. For plain arrays use fit_arrays and predict_arrays."
    )
