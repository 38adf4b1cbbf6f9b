"""The response of new rows, coded as the training rows' was."""

from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError, listed, shown
from ..frames.columns import levels
from ..frames.combinations import Combinations
from ..frames.containers import converted
from ..frames.tables import Table, as_matrix, from_entries, name_of
from . import from_arrays
from .response import Response
from .strata import Strata


def new_response(response: Response, data: Table, y: Any, rows: Array) -> Array:
    """As `Response.apply` gives it, from the data or else from `y`, which `fit_arrays` would take.

    It is NaN where it is missing. Its strata are the data's own, which training need not have seen.
    """
    strata = np.zeros(len(data))
    if response.strata:
        strata = Strata.of(response.strata.columns, data).read(data)
    if y is not None and _is_computed(response):
        raise InputError(
            f"The response {response.name} is computed from {listed(_columns(response))}, so y= "
            "could mean either. Put those columns in the data instead."
        )
    source = data if y is None else _as_table(response, data, y)
    if missing := [name for name in _columns(response) if name not in source]:
        raise InputError(
            f"The data lacks the response's column {missing[0]!r}. Add it, or pass y=."
        )
    if response.classes and not response.numeric_encoding:
        return _class_codes(response, source, rows)
    raw = response.read(source)
    return response.apply(raw, rows & raw.notna().to_numpy().all(axis=1), strata, source, new=True)


def response_columns(y: Any, names: list[str]) -> dict[str, Any]:
    """Each of several responses' column of `y`: by name if it has them all, and else in order."""
    if y is None:
        return dict.fromkeys(names)
    y = as_matrix(converted(y))
    if np.shape(y)[1:] != (len(names),):
        raise InputError(
            f"y must have a column for each of {listed(names)}, but has shape {y.shape}."
        )
    if not isinstance(y, pd.DataFrame):
        return dict(zip(names, y.T, strict=True))
    labels = list(map(name_of, y.columns))
    order = map(labels.index, names) if set(labels) == set(names) else range(len(names))
    return {name: y.iloc[:, k] for name, k in zip(names, order, strict=True)}


def _columns(response: Response) -> list[str]:
    return response.encoding.variables if response.encoding else [response.name]


def _is_computed(response: Response) -> bool:
    encoding = response.encoding
    return bool(
        encoding and (response.labelling or "I(" in encoding.text or len(encoding.terms) < 2)
    )


def _as_table(response: Response, data: Table, y: Any) -> Table:
    """`y` stands for the response's columns, in the order in which the formula has them."""
    entries = from_arrays.response_entries(converted(y), {}, None, response.family.reading)[0]
    if len(entries) != len(names := _columns(response)):
        raise InputError(
            f"y must have a column for each of {listed(names)}, but has {len(entries)}."
        )
    pairs = zip(names, entries.values(), strict=True)
    return from_entries({name: data.per_row(values, "y") for name, values in pairs})


def _class_codes(response: Response, data: Table, rows: Array) -> Array:
    assert response.classes
    labels = levels(response.column(data))
    codes, is_missing = Combinations([response.classes]).positions([labels])
    for i in np.flatnonzero(rows & ~is_missing & (codes < 0))[:1]:
        raise InputError(
            f"{response.name!r} is {shown(labels.iloc[i])} in {data.row(i)}, but the model's "
            f"classes are {listed(response.classes)}."
        )
    return np.where(is_missing, np.nan, codes)
