"""Checking xarray coordinates. DataArrays are aligned by position, never by their labels."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, warn
from .containers import is_indexed


def is_data_array(value: object, ndim: int | None = None) -> bool:
    has_api = hasattr(type(value), "get_index") and hasattr(type(value), "dims")
    return has_api and getattr(value, "ndim", 0) > 0 and ndim in (None, getattr(value, "ndim", 0))


def as_curve(value: Any) -> Any:
    """A one-dimensional DataArray as a Series if it has a coordinate, else as an array."""
    if not is_data_array(value, 1):
        return value
    return value.to_pandas() if value.dims[0] in value.indexes else value.to_numpy()


class RowLabels(NamedTuple):
    name: str
    labels: pd.Index
    are_coordinates: bool


def row_labels(entries: Mapping[str, Any]) -> list[RowLabels]:
    """The row labels of each entry with an index, or with a coordinate on its first dimension."""
    labels = []
    for name, value in entries.items():
        if is_indexed(value):
            labels.append(RowLabels(name, value.index, False))
        elif is_data_array(value) and value.dims[0] in value.indexes:
            labels.append(RowLabels(name, value.get_index(value.dims[0]), True))
    return labels


def check_row_labels(labels: list[RowLabels]) -> None:
    """Raise if coordinates have the same labels in different orders; warn if the labels differ."""
    for first, second in combinations(labels if any(e.are_coordinates for e in labels) else (), 2):
        a, b = first.labels, second.labels
        if not (first.are_coordinates or second.are_coordinates) or len(a) != len(b) or a.equals(b):
            continue
        # The labels 0, 1, 2, ... may be only a default index, and so are no evidence.
        is_default = any(index.equals(pd.RangeIndex(len(a))) for index in (a, b))
        is_reordered = a.is_unique and b.is_unique and a.nlevels == b.nlevels and a.isin(b).all()
        both = f"{first.name!r} and {second.name!r}"
        advice = "Align them with .sel() or xr.align, or pass arrays to match by position."
        if is_reordered and (not is_default or (first.are_coordinates and second.are_coordinates)):
            raise InputError(f"{both} have the same row labels in different orders. {advice}")
        if is_reordered or not is_default:
            warn(f"{both} have different row labels, but are matched by position. {advice}")
            return


def check_row_dimension(entries: Mapping[str, Any]) -> None:
    """Raise if a DataArray has the data's row dimension anywhere but first."""
    along = {value.dims[0] for value in entries.values() if is_data_array(value, 1)} - {"dim_0"}
    for name, value in entries.items():
        if is_data_array(value) and value.dims[0] not in along:
            for dimension in along.intersection(value.dims):
                raise InputError(
                    f"The data's rows lie along {dimension!r}, which is not the first dimension of "
                    f"{name!r}. Call .transpose({dimension!r}, ...)."
                )
