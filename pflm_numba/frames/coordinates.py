"""The rows of xarray's DataArrays are matched by position, so their labels are only checked."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, warn
from .containers import is_indexed


def is_data_array(value: object, ndim: int | None = None) -> bool:
    found = hasattr(type(value), "get_index") and hasattr(type(value), "dims")
    return found and getattr(value, "ndim", 0) > 0 and ndim in (None, getattr(value, "ndim", 0))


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
    """Of the entries that have an index, or a coordinate along their first dimension."""
    found = []
    for name, value in entries.items():
        if is_indexed(value):
            found.append(RowLabels(name, value.index, False))
        elif is_data_array(value) and value.dims[0] in value.indexes:
            found.append(RowLabels(name, value.get_index(value.dims[0]), True))
    return found


def check_row_labels(found: list[RowLabels]) -> None:
    """Refuse coordinates that put the same rows in another order, and warn of different ones."""
    for first, second in combinations(found if any(e.are_coordinates for e in found) else (), 2):
        a, b = first.labels, second.labels
        if not (first.are_coordinates or second.are_coordinates) or len(a) != len(b) or a.equals(b):
            continue
        # 0, 1, 2, ... may only count the rows, and so proves nothing.
        is_counter = any(each.equals(pd.RangeIndex(len(a))) for each in (a, b))
        is_reordered = a.is_unique and b.is_unique and a.nlevels == b.nlevels and a.isin(b).all()
        both = f"{first.name!r} and {second.name!r}"
        mend = "Align them with .sel() or xr.align, or pass arrays to match by position."
        if is_reordered and (not is_counter or (first.are_coordinates and second.are_coordinates)):
            raise InputError(f"{both} have the same row labels in different orders. {mend}")
        if is_reordered or not is_counter:
            warn(f"{both} have different row labels, but are matched by position. {mend}")
            return


def check_row_dimension(entries: Mapping[str, Any]) -> None:
    """Refuse a DataArray that has the columns' dimension, but not as its first."""
    along = {value.dims[0] for value in entries.values() if is_data_array(value, 1)} - {"dim_0"}
    for name, value in entries.items():
        if is_data_array(value) and value.dims[0] not in along:
            for dimension in along.intersection(value.dims):
                raise InputError(
                    f"The data's rows lie along {dimension!r}, which is not the first dimension of "
                    f"{name!r}. Call .transpose({dimension!r}, ...)."
                )
