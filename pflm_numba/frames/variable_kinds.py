"""The form in which formulaic gets each column: what it holds and how it is used decide its kind.

| Kind | Passed as |
|---|---|
| number | Floats |
| code | Floats for C(), made integers if all are whole so that levels read 2 and not 2.0 |
| integer, boolean, time | Their own dtype. The first two become numbers where floats serve |
| label | Categories without the unused ones, for a term of its own or for C() |
| category, ordered | Categories as declared, inside a call that can use them |
| string | Plain text, inside a call. Labels that later come as numbers are spelled out |
| text | The same for labels of mixed types, each of which keeps its own |
"""

import re

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..common.arrays import Array
from ..errors import InputError
from . import columns
from .containers import EXACT
from .known_labels import KnownLabels
from .tables import Table, name_of

CATEGORY_KINDS = ("category", "ordered")
LABEL_KINDS = ("label", *CATEGORY_KINDS, "string", "text")
KINDS = ("number", "code", "integer", "boolean", "time", *LABEL_KINDS)


def kind_of(column: pd.Series, use: str) -> str:
    """`use` is "term" for a column that stands alone, "declared" by C(), or a call's "argument"."""
    if not columns.holds_numbers(column):
        if use != "argument":
            return "label"
        if isinstance(column.dtype, pd.CategoricalDtype):
            return "ordered" if column.dtype.ordered else "category"
        if column.dtype.kind in "mM":
            return "time"
        return "string" if pd.api.types.infer_dtype(column.dropna()) == "string" else "text"
    holds = column.dtype.kind
    if holds == "O" and use == "declared" and (np.abs(columns.numbers(column)) >= EXACT).any():
        return "label"  # Decimals and Python's integers have more digits than any dtype.
    if holds == "O":
        holds = {"boolean": "b", "integer": "i"}.get(pd.api.types.infer_dtype(column.dropna()), "f")
    if use == "term" or holds == "f":
        return "code" if use == "declared" else "number"
    return "boolean" if holds == "b" else "integer"


def floats_serve(
    code: str, typed: Array | None, floats: Array | None, inputs: pd.DataFrame
) -> bool:
    """Whether a call should get its integers and booleans as floats, which cannot overflow.

    `typed` and `floats` are what it gives either way, or None if it fails.
    """
    if typed is None or floats is None:
        return floats is not None
    if typed.shape != floats.shape or "astype" in code:
        return False
    largest = np.abs(inputs.to_numpy(float)).max()
    if largest >= EXACT:  # Floats lose digits here, so only an overflow speaks for them.
        return bool(np.nanmax(np.abs(floats), initial=0) >= 2.0**63)
    # Booleans that give other values are used as logic. NumPy's functions give them three digits.
    return bool(largest > 1 or np.allclose(typed, floats, rtol=2e-3, equal_nan=True))


def read(column: pd.Series, kind: str, data: Table) -> Array | ExtensionArray:
    """The column's values for its kind, in a dtype that can mark them missing."""
    if kind in LABEL_KINDS:
        return columns.levels(column).array
    if kind == "time":
        if column.dtype.kind not in "mM" and column.notna().any():
            column = column.infer_objects()
            if column.dtype.kind not in "mM":
                raise InputError(
                    f"Column {column.name!r} must hold dates or times, as in training."
                )
        return column.array
    values = columns.finite_numbers(column, data)
    if kind == "code":
        columns.warn_of_lost_digits(column, column.name)
    if kind == "boolean":
        for i in np.flatnonzero(np.abs(values * (1 - values)) > 0)[:1]:
            raise InputError(
                f"Column {column.name!r} must be True or False, but is {values[i]:g} in "
                f"{data.row(i)}."
            )
    if kind == "integer" and (np.abs(values) >= EXACT).any():
        digits = (re.fullmatch(r"-?\d+", str(text)) for text in column.dropna())
        if not columns.holds_numbers(column) and all(digits):
            cells = [pd.NA if pd.isna(text) else int(text) for text in column]
            column = pd.Series(cells, dtype=object)
        if pd.api.types.infer_dtype(column.dropna()) != "integer":
            raise InputError(
                f"Column {column.name!r} held integers in training, and as floats such large ones "
                "cannot be told apart. Read it with dtype 'Int64'."
            )
        return pd.array(column.to_numpy(object), "UInt64" if np.nanmax(values) > 2**63 else "Int64")
    return values


def restored(
    values: pd.Series, kind: str, categories: list[object] | None, name: str
) -> Array | ExtensionArray:
    """What `read` gave, for rows that lack nothing, in the dtype that the kind calls for."""
    if kind == "label":
        return values.cat.remove_unused_categories().array
    if kind == "string":
        texts = list(map(name_of, values.cat.categories))
        return pd.Series(np.array(texts, object)[values.cat.codes]).array
    if kind == "text":
        return pd.Series(values.to_numpy(object)).array
    if kind not in LABEL_KINDS and isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(float)  # It was read before its call turned out to need numbers.
    if kind == "boolean":
        return values.to_numpy(bool)
    if categories is not None:
        known = pd.Index(categories, dtype=object)
        codes = KnownLabels(categories).places(values.cat.categories)[values.cat.codes]
        for i in np.flatnonzero(codes < 0)[:1]:
            raise columns.unseen_level(name, values.iloc[i], values.index[i], categories)
        return pd.Categorical.from_codes(codes, known.infer_objects(), kind == "ordered")
    if kind == "integer" and values.dtype.kind in "iu":
        return values.to_numpy(values.dtype.numpy_dtype)
    if kind in ("integer", "code") and ((values % 1 == 0) & (values.abs() < EXACT)).all():
        return values.to_numpy(np.int64)
    return values.array if kind == "time" else values.to_numpy(float)
