"""The *kind* of a variable: the dtype that formulaic receives, given its content and its use.

| Kind | Passed as |
|---|---|
| number | Floats |
| code | Floats for C(), made integers if all are whole so that levels read 2 and not 2.0 |
| integer, boolean, time | Their own dtype. The first two may be cast to floats, to avoid overflow |
| label | A factor with unused levels dropped, for a main effect or for C() |
| category, ordered | Categories as declared, inside a call that can use them |
| string | Plain text, inside a call. Labels that are numbers in new data become text |
| text | Python objects, inside a call, for labels of mixed types |
"""

import re

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..common.arrays import Array
from ..errors import InputError
from . import columns
from .containers import EXACT_INTEGER_LIMIT
from .known_labels import KnownLabels
from .tables import Table, name_of

CATEGORY_KINDS = ("category", "ordered")
LABEL_KINDS = ("label", *CATEGORY_KINDS, "string", "text")
KINDS = ("number", "code", "integer", "boolean", "time", *LABEL_KINDS)


def kind_of(column: pd.Series, use: str) -> str:
    """The kind of a column that is used as a "term", "declared" in C(), or a call's "argument"."""
    if not columns.holds_numbers(column):
        if use != "argument":
            return "label"
        if isinstance(column.dtype, pd.CategoricalDtype):
            return "ordered" if column.dtype.ordered else "category"
        if column.dtype.kind in "mM":
            return "time"
        return "string" if pd.api.types.infer_dtype(column.dropna()) == "string" else "text"
    dtype_kind = column.dtype.kind
    if (
        dtype_kind == "O"
        and use == "declared"
        and (np.abs(columns.numbers(column)) >= EXACT_INTEGER_LIMIT).any()
    ):
        return "label"  # Decimals and Python integers can exceed every dtype's precision.
    if dtype_kind == "O":
        dtype_kind = {"boolean": "b", "integer": "i"}.get(
            pd.api.types.infer_dtype(column.dropna()), "f"
        )
    if use == "term" or dtype_kind == "f":
        return "code" if use == "declared" else "number"
    return "boolean" if dtype_kind == "b" else "integer"


def should_cast_to_float(
    code: str, typed: Array | None, floats: Array | None, inputs: pd.DataFrame
) -> bool:
    """Whether a call should receive its integers and booleans as floats, which cannot overflow.

    `typed` and `floats` are its results with the original dtypes and with floats, or None on
    failure.
    """
    if typed is None or floats is None:
        return floats is not None
    if typed.shape != floats.shape or "astype" in code:
        return False
    largest = np.abs(inputs.to_numpy(float)).max()
    if (
        largest >= EXACT_INTEGER_LIMIT
    ):  # Floats lose digits here, so use them only to avoid an overflow.
        return bool(np.nanmax(np.abs(floats), initial=0) >= 2.0**63)
    # Booleans whose results differ are used as logical values. The tolerance allows for NumPy's
    # ufuncs, which evaluate booleans in float16.
    return bool(largest > 1 or np.allclose(typed, floats, rtol=2e-3, equal_nan=True))


def read(column: pd.Series, kind: str, data: Table) -> Array | ExtensionArray:
    """The column's values for its kind, in a dtype that can represent missing values."""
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
    if kind == "integer" and (np.abs(values) >= EXACT_INTEGER_LIMIT).any():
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
    """Convert complete cases from `read` to the dtype that formulaic receives for this kind."""
    if kind == "label":
        return values.cat.remove_unused_categories().array
    if kind == "string":
        texts = list(map(name_of, values.cat.categories))
        return pd.Series(np.array(texts, object)[values.cat.codes]).array
    if kind == "text":
        return pd.Series(values.to_numpy(object)).array
    if kind not in LABEL_KINDS and isinstance(values.dtype, pd.CategoricalDtype):
        # It was read as a factor before its call proved to need numbers.
        values = values.astype(float)
    if kind == "boolean":
        return values.to_numpy(bool)
    if categories is not None:
        known = pd.Index(categories, dtype=object)
        codes = KnownLabels(categories).indices_of(values.cat.categories)[values.cat.codes]
        for i in np.flatnonzero(codes < 0)[:1]:
            raise columns.unseen_level_error(name, values.iloc[i], values.index[i], categories)
        return pd.Categorical.from_codes(codes, known.infer_objects(), kind == "ordered")
    if kind == "integer" and values.dtype.kind in "iu":
        return values.to_numpy(values.dtype.numpy_dtype)
    if (
        kind in ("integer", "code")
        and ((values % 1 == 0) & (values.abs() < EXACT_INTEGER_LIMIT)).all()
    ):
        return values.to_numpy(np.int64)
    return values.array if kind == "time" else values.to_numpy(float)
