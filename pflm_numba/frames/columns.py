"""Converting columns of any dtype to numbers or to factors."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix, blocks, dense_column, stored_coordinates
from ..compiled.threads import map_threads
from ..errors import InputError, InputTypeError, listed, shown, suggestion, warn
from .coordinates import is_data_array
from .tables import Table, has_number_dtype, is_fdatagrid, is_plain_number

Level: TypeAlias = str | int | float  # a factor level, as `normalise_level` returns it

LARGEST = 1e100
# Up to this many cells, converting the whole frame is cheaper than converting column by column.
SMALL_FRAME = 2**21
_NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
TEXT_ADVICE = (
    "If pandas misread the file, set decimal=, thousands=, na_values= or skiprows= in read_csv; "
    "or convert with pd.to_numeric."
)


def holds_numbers(column: pd.Series) -> bool:
    if has_number_dtype(column.dtype):
        return True
    if isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return False
    return pd.api.types.infer_dtype(column.dropna().to_numpy(object)) in _NUMBER_KINDS


def holds_curves(column: pd.Series) -> bool:
    if has_number_dtype(column.dtype):
        return False
    if is_fdatagrid(column.array):
        return True
    first = next(iter(column.dropna()), None)
    return isinstance(first, np.ndarray | pd.Series | list | tuple) or is_data_array(first, 1)


def numbers(column: pd.Series, what: str = "Column") -> Array:
    """The column as float64, with NaN where missing. Text must parse as numbers, or it raises."""
    if has_number_dtype(column.dtype):
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    cells = column.to_numpy(object)
    values = np.full(len(cells), np.nan)
    for i in np.flatnonzero(~pd.isna(cells)):
        cell = cells[i]
        try:
            if isinstance(cell, complex | np.complexfloating | np.datetime64 | np.ndarray):
                raise TypeError
            values[i] = float(
                cell.strip().replace("_", "?") or "nan" if isinstance(cell, str) else cell
            )
        except (TypeError, ValueError, OverflowError):
            advice = TEXT_ADVICE if isinstance(cell, str) else "Convert it to real numbers."
            raise InputTypeError(
                f"{what} {column.name!r} must hold numbers, but row {shown(column.index[i])} has "
                f"{shown(cell)}. {advice}"
            ) from None
    return values


def _select_columns(frame: pd.DataFrame, positions: Array) -> pd.DataFrame:
    """Select columns, by a slice if possible, since pandas may spend microseconds on each."""
    if (np.diff(positions) != 1).any():
        return frame.iloc[:, positions]
    is_all = len(positions) == frame.shape[1]
    return frame if is_all else frame.iloc[:, positions[0] : positions[-1] + 1]


def number_block(data: Table, positions: Array) -> tuple[Array, bool]:
    """The columns as one (row, column) float array, and whether it is a copy.

    Copies at most once.
    """
    frame, dtypes = data.frame, {data.dtypes[j] for j in positions}
    if (positions >= frame.shape[1]).any():  # sparse columns, for a term that needs them dense
        return np.column_stack([numbers(data.column_at(j)) for j in positions]), True
    uniform = dtypes in ({np.dtype(float)}, {np.dtype(np.float32)})
    is_small = frame.size <= SMALL_FRAME and 10 * len(positions) > max(frame.shape[1], 100)
    if is_small and dtypes != {np.dtype(np.float32)} and all(map(is_plain_number, dtypes)):
        values, indices = data.plain_numbers
        if (np.diff(indices := indices[positions]) == 1).all():
            return values[:, indices[0] : indices[-1] + 1], False
        return values[:, indices], True
    if uniform and (np.diff(positions) == 1).all():
        values = _select_columns(frame, positions).to_numpy()
        return values, not np.may_share_memory(values, frame.iloc[:, positions[0]].to_numpy())
    is_nearly_all = (
        not uniform and (np.diff(positions) == 1).all() and len(positions) > 0.9 * frame.shape[1]
    )
    if is_nearly_all and all(map(is_plain_number, set(data.dtypes))):
        # Converting a few extra columns is cheaper than selecting the wanted ones.
        return frame.to_numpy(float, copy=True)[:, positions[0] : positions[-1] + 1], True
    values = np.empty((len(data), len(positions)), dtypes.pop() if uniform else float, order="F")
    for part in blocks(len(positions), len(data)):
        if all(has_number_dtype(data.dtypes[j]) for j in positions[part]):
            selected = _select_columns(frame, positions[part])
            plain = all(is_plain_number(data.dtypes[j]) for j in positions[part])
            values[:, part] = (selected if plain else selected.astype(float)).to_numpy(values.dtype)
            continue
        for k in range(part.start, part.stop):
            values[:, k] = numbers(data.column_at(positions[k]))
    return values, True


def incomplete_rows(
    values: Matrix, data: Table, describe: Callable[[int], str], largest: float = LARGEST
) -> Array:
    """Mask of the rows of `values` with a NaN. Raises if any magnitude exceeds `largest`.

    Dense rows are screened by their sums of squares, and only suspect rows are inspected. In the
    error message, `describe(j)` names column j and `data` names the row.
    """

    def row_sums_of_squares(part: slice) -> Array:
        block = values[:, part] if by_columns else values[part]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(
                np.einsum("ij,ij->i", block, block) if by_columns else np.vecdot(block, block)
            )

    def too_large(value: float, row: int, column: int) -> InputError:
        return InputError(
            f"{describe(column)} is {value} in {data.row(row)}. Values must be finite and at most "
            f"{largest:.3g}: correct it, or set it to NaN for no data."
        )

    mask = np.zeros(values.shape[0], bool)
    if not values.size:
        return mask
    if not isinstance(values, np.ndarray):
        magnitudes = np.abs(values.data)
        for i, j in stored_coordinates(
            values, (magnitudes > largest) & ~data.unchecked[values.indices]
        )[:1]:
            raise too_large(values[i, j], i, j)
        mask[values.indices[~(magnitudes <= largest)]] = True
        return mask
    by_columns = values.strides[0] < values.strides[1]
    parts = map_threads(row_sums_of_squares, blocks(*values.shape[:: -1 if by_columns else 1]))
    totals = np.asarray(
        np.sum(parts, axis=0, dtype=float) if by_columns else np.concatenate(parts), float
    )
    suspects = np.flatnonzero(~(totals < largest**2))
    for part in blocks(len(suspects), values.shape[1]):
        block = values[suspects[part]].astype(float)
        block[(np.abs(block) > largest) & data.unchecked[suspects[part], None]] = np.nan
        for i, j in np.argwhere(np.abs(block) > largest)[:1]:
            raise too_large(block[i, j], suspects[part][i], j)
        mask[suspects[part]] = np.isnan(block).any(axis=1)
    return mask


def missing_by_column(values: Matrix, rows: Array) -> Iterator[tuple[int, Array]]:
    """Yield the index and NaN mask of each column that has a NaN within the mask `rows`."""
    if isinstance(values, np.ndarray):
        with_nan = np.flatnonzero(np.isnan(values[rows]).any(axis=0))
    else:
        with_nan = np.unique(
            stored_coordinates(values, np.isnan(values.data) & rows[values.indices])[:, 1]
        )
    for j in with_nan.tolist():
        yield j, np.isnan(dense_column(values, j)) & rows


def finite_numbers(column: pd.Series, data: Table) -> Array:
    values = numbers(column)
    is_missing = incomplete_rows(values[:, None], data, lambda _: repr(column.name))
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def levels(column: pd.Series) -> pd.Series:
    """The column as a factor (a pandas categorical). Text is stripped; blank text is missing."""
    if holds_curves(column):
        raise InputTypeError(f"Column {column.name!r} holds curves. Write fn({column.name}).")
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        codes, uniques = (
            (column.cat.codes, column.cat.categories) if ordered else pd.factorize(column)
        )
    except TypeError:
        raise InputTypeError(f"Column {column.name!r} holds neither numbers nor labels.") from None
    warn_of_lost_digits(uniques, column.name)
    if not ordered and uniques.dtype.kind in "iu":  # Integers need no normalising.
        ranks, categories = np.argsort(np.argsort(uniques)), np.sort(uniques).tolist()
        return _categorical_series(column, np.append(ranks, -1)[codes], categories)
    normalised = [normalise_level(level) for level in uniques.tolist()]
    categories = list(dict.fromkeys(level for level in normalised if level is not None))
    if not ordered:
        categories.sort(
            key=lambda level: (1, str(level)) if not isinstance(level, int | float) else (0, level)
        )
    code_of: dict[Level | None, int] = {level: k for k, level in enumerate(categories)}
    recoded = np.array([*(code_of.get(level, -1) for level in normalised), -1])[codes]
    return _categorical_series(column, recoded, categories)


def _categorical_series(column: pd.Series, codes: Array, labels: list[Level]) -> pd.Series:
    categories = pd.Categorical.from_codes(
        codes, pd.Index(labels, dtype=object, tupleize_cols=False)
    )
    return pd.Series(categories, index=column.index, name=column.name)


def unseen_level_error(
    name: str, level: object, row: object, known: Sequence[object]
) -> InputError:
    return InputError(
        f"{name} is {shown(level)} in row {shown(row)}, a level that the model does not have; it "
        f"knows {listed(known)}.{suggestion(level, known)} Recode it, or set it to NaN to skip "
        "the row."
    )


def warn_of_lost_digits(labels: pd.Index | pd.Series, name: object) -> None:
    """Warn of identifiers too long for a float. One NaN makes pandas cast integers to floats."""
    if labels.dtype.kind != "f" or not len(labels):
        return
    values = np.abs(labels.dropna().to_numpy(getattr(labels.dtype, "numpy_dtype", labels.dtype)))
    if np.spacing(values[np.isfinite(values)]).max(initial=0) > 1:
        warn(
            f"Column {name!r} has labels as large as {values.max():.3g}, whose last digits "
            f"are lost in {labels.dtype}, so different ones may count as one. Read it as text."
        )


def normalise_level(level: object) -> Level | None:
    """A level as a JSON-serialisable value that does not depend on the column's dtype."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    if isinstance(level, int | float):
        return level if level == level else None
    return unicodedata.normalize("NFC", str(level)).replace("\xa0", " ").strip() or None


def named_numbers(data: Table, names: list[str]) -> Array:
    """The named columns as one (row, column) array, which may be a view of the caller's data."""
    return number_block(data, data.positions_of(names))[0]
