"""Presenting arrays as a table and a formula, so that `fit_arrays` and `fit` share one path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from ..errors import InputError, listed, shown, warn
from ..families.reading import Reading
from ..formula.arguments import Argument
from ..formula.parsing import Parsed
from ..formula.responses import ResponseCall
from ..formula.term_calls import TermCall
from ..formula.tokens import DOT, Piece, Token
from ..frames.columns import holds_curves, holds_numbers
from ..frames.containers import converted, unindexed
from ..frames.coordinates import as_curve, is_data_array
from ..frames.tables import (
    SparseColumns,
    Table,
    as_matrix,
    dimensions,
    from_entries,
    has_labels,
    is_lazy,
    name_of,
    sparse_numbers,
    without_single_channel,
)

# Images seldom have an aspect ratio of four. Recordings of a few channels, up to the 12 leads of an
# ECG, nearly always do, and those of many channels, such as an EEG, are longer still.
FEW_CHANNELS, NARROW, VERY_NARROW = 12, 4, 10


def by_term(value: Any, names: list[str] | None, several: bool, what: str) -> dict[str, Any]:
    """Normalise the argument `what` (a single value, a list or a dict) to a dict by curve name.

    `several` means that it is a list with an entry for each curve. Without `names`, the curves are
    named X, or X1, X2, ...
    """
    if isinstance(value, Mapping) and not issparse(value):
        entries = {name_of(key): entry for key, entry in value.items()}
        for name in entries.keys() - set(entries if names is None else names):
            raise InputError(f"{what} has an entry {name!r}, but the curves are {names}.")
        return entries
    values = list(value) if several else [] if value is None else [value]
    if names is None:
        names = [f"X{j + 1}" for j in range(len(values))] if several else ["X"] * len(values)
    if len(values) != len(names):
        raise InputError(
            f"{what} has {len(values)} entries, but there are {len(names)} sets of curves."
        )
    return dict(zip(names, values, strict=True))


def curve_entries(X: Any, names: list[str] | None = None) -> dict[str, Any]:
    """The argument `X` as a dict by curve name."""
    first = converted(X[0]) if isinstance(X, list | tuple) and X else None
    several = len(getattr(first, "shape", ())) >= 2 or hasattr(first, "data_matrix")
    several |= isinstance(first, pd.Series) and holds_curves(first)
    entries = by_term(X, names, several, "X")
    return {name: without_single_channel(converted(values)) for name, values in entries.items()}


def warn_of_channels(curves: dict[str, Any], grid: Any) -> None:
    """Warn of images whose shape suggests a multichannel time series."""
    for name, values in curves.items():
        shape: tuple[int, ...] = getattr(values, "shape", ())
        if len(shape) != 3 or (grid.get(name) if isinstance(grid, Mapping) else grid) is not None:
            continue
        short, long = sorted(shape[1:])
        if long >= short * (NARROW if short <= FEW_CHANNELS else VERY_NARROW):
            channel = f"{name}[:, k]" if shape[1] == short else f"{name}[:, :, k]"
            warn(
                f"{name!r} has shape {tuple(shape)}, and is taken as an image for each row, whose "
                f"slope is smooth along both sides. If its {short} channels are separate curves, "
                f"give fit_arrays a list of {channel}. To keep the images, give grid=(rows, "
                "columns)."
            )


def grid_entries(grid: Any, names: list[str]) -> dict[str, Any]:
    """The argument `grid` as a dict by curve name. A single grid applies to all curves."""
    if grid is not None and not names:
        raise InputError("grid is given, but there are no curves.")
    several = isinstance(grid, list | tuple) and any(
        entry is None or np.ndim(entry) for entry in grid[:1]
    )
    is_common = not several and not isinstance(grid, Mapping)
    return dict.fromkeys(names, grid) if is_common else by_term(grid, names, several, "grid")


def scalar_frame(Z: Any, names: list[str] | None = None) -> pd.DataFrame | SparseColumns | None:
    """The argument `Z` with labels. A bare array's columns get `names`, or z1, z2, ..."""
    if Z is None or isinstance(Z, SparseColumns):
        return Z
    if isinstance(Z, pd.Series):
        Z = Z.to_frame(Z.name if names is None and Z.name is not None else (names or ["z1"])[0])
    matrix = sparse_numbers(Z) if issparse(Z) else as_matrix(Z)
    if isinstance(matrix, pd.DataFrame):
        return matrix
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or (names is not None and matrix.shape[1] != len(names)):
        raise InputError(
            f"Z has shape {matrix.shape}; it needs (rows, {len(names) if names else 'scalars'})."
        )
    names = [f"z{j + 1}" for j in range(matrix.shape[1])] if names is None else names
    if issparse(matrix):
        return SparseColumns(matrix, names)
    return unindexed(pd.DataFrame(matrix, columns=pd.Index(names, dtype=object), copy=False))


def as_rows(curves: dict[str, Any], Z: Any, columns: list[str]) -> tuple[dict[str, Any], Any]:
    """Normalise the arguments of a prediction, so that a single row becomes a one-row table.

    Labels are kept. `columns` names the columns that the model's scalars read.
    """
    flat = [
        dimensions(values) == 1 and np.ndim(next(iter(values), 0)) == 0
        for values in curves.values()
    ]
    if (
        isinstance(Z, list | tuple)
        and Z
        and all(isinstance(row, pd.Series) and has_labels(row.index) for row in Z)
    ):
        Z = unindexed(pd.DataFrame(list(Z)))
    if is_data_array(Z, 1) and set(map(name_of, Z.get_index(Z.dims[0]))) >= set(columns):
        Z = Z.to_pandas()  # one row, whose coordinates name the scalars
    labelled = isinstance(Z, pd.Series) and has_labels(Z.index)
    if curves:
        one_row = all(flat)
    else:
        named = labelled and set(map(name_of, Z.index)) >= set(columns)
        one_row = dimensions(Z) == 1 and (named or len(columns) > 1)
    if one_row:
        return {name: _one_row(as_curve(curve)) for name, curve in curves.items()}, _one_row(Z)
    if isinstance(Z, pd.Series) and isinstance(Z.name, str) and columns != ["z1"]:
        return curves, Z.to_frame()
    if isinstance(Z, pd.Series) and len(columns) == 1 and not holds_numbers(Z):
        return curves, Z.to_frame(columns[0])  # Labels cannot be columns that are already encoded.
    return curves, Z


def _one_row(values: Any) -> Any:
    if issparse(values):
        return values.reshape((1, -1))
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if values is None or hasattr(values, "columns"):
        return values
    if not isinstance(values, pd.Series) or not has_labels(values.index):
        return np.reshape(as_matrix(values), (1, -1))
    return unindexed(values.to_frame().T)


def response_column(y: Any) -> Any:
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y[:, 0]
    if dimensions(y) != 1:
        description = f"its shape is {y.shape}" if hasattr(y, "shape") else f"it is {shown(y)}"
        raise InputError(f"y must have one value for each row, but {description}.")
    return y


def _response_names(y: Any, curves: dict[str, Any], Z: Any) -> list[str]:
    """Names for the responses: their labels, y, or y1, y2, ..., made unique by appending _."""
    labels: list[object] = [y.name if isinstance(y, pd.Series) and y.name is not None else "y"]
    if isinstance(y, pd.DataFrame):
        labels = list(y.columns) or ["y"]
    elif dimensions(y) == 2 and y.shape[1] > 1:
        labels = [f"y{k + 1}" for k in range(y.shape[1])]
    names, taken = [], set(curves)
    taken.update(map(name_of, [Z.name] if isinstance(Z, pd.Series) else getattr(Z, "columns", ())))
    for name in map(name_of, labels):
        while name in taken:
            name += "_"
        names.append(name)
        taken.add(name)
    return names


def response_entries(
    y: Any, curves: dict[str, Any], Z: Any, reading: Reading
) -> tuple[dict[str, Any], str | ResponseCall]:
    """The columns of `y`, and the response that they form: a name, or a call such as Surv."""
    if getattr(getattr(y, "dtype", None), "names", None):
        return _survival_entries(y)
    if is_lazy(y) and not hasattr(y, "chunks"):
        raise InputError("fit_arrays takes Dask arrays. For a Dask frame, use fit.")
    y = as_matrix(y) if dimensions(y) > 1 and not is_lazy(y) else y
    if (call := reading.call or reading.several) and dimensions(y) == 2 and y.shape[1] > 1:
        cells, names = y.iloc if isinstance(y, pd.DataFrame) else y, _response_names(y, curves, Z)
        names = names if reading.several else [f"y[:, {k}]" for k in range(y.shape[1])]
        columns = {name: cells[:, k] for k, name in enumerate(names)}
        return columns, ResponseCall(call, list(columns))
    name = _response_names(y, curves, Z)[0]
    return {name: response_column(y)}, name


def _survival_entries(y: Any) -> tuple[dict[str, Any], ResponseCall]:
    """Read a structured array in scikit-survival's format: an event indicator and the times."""
    events = [name for name in y.dtype.names if y.dtype[name].kind == "b"]
    times = [name for name in y.dtype.names if name not in events]
    if len(events) != 1 or len(times) not in (1, 2) or y.ndim != 1:
        raise InputError(
            f"y is a structured array with the fields {listed(y.dtype.names)}. For survival it "
            "needs one boolean field for the event, and a time or else a start and a stop."
        )
    columns = {f"y[{name!r}]": y[name] for name in times + events}
    return columns, ResponseCall("Surv", list(columns))


def training_set(
    y: Any, curves: dict[str, Any], Z: Any, reading: Reading
) -> tuple[Table, str | ResponseCall]:
    """The training arrays as one table, and the name or call of its response."""
    frame = scalar_frame(converted(Z))
    columns, response = response_entries(converted(y), curves, frame, reading)
    return from_entries(columns | curves, frame, Z), response


def formula_of(
    response: str | ResponseCall,
    curves: dict[str, Any],
    grid: Any,
    *,
    has_scalars: bool,
    intercept: bool,
) -> Parsed:
    """The formula equivalent to the arrays. It is built, not parsed, so any name is valid."""
    kinds = {name: "image" if dimensions(values) > 2 else "fn" for name, values in curves.items()}
    # An image's grid is a pair, which must not be mistaken for the grids of two curves.
    is_pair = list(kinds.values()) == ["image"] and not isinstance(grid, Mapping)
    grids = grid_entries(dict.fromkeys(kinds, grid) if is_pair else grid, list(kinds))
    terms = [f"{kind}({name})" for name, kind in kinds.items()] + ["Z"] * has_scalars
    call = None if isinstance(response, str) else response
    name = response if isinstance(response, str) else f"{response.function}(y)"
    return Parsed(
        call=call,
        formula=f"{name} ~ {' + '.join(terms) or '1'}{'' if intercept else ' - 1'}",
        response=[Token("name", name)],
        intercept=intercept,
        terms=[
            TermCall(kind, [Argument.named(name)], {"grid": grids.get(name)})
            for name, kind in kinds.items()
        ],
        scalars=[Piece("+", [DOT])] * has_scalars,
    )
