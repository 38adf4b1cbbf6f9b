"""Noticing columns that a curve should have taken, or should have left."""

import re

import numpy as np

from ..errors import InputError, listed, warn
from ..frames.column_names import parse_point, prefixes_of, split_name
from ..frames.tables import Table, has_number_dtype
from .labels import Labels
from .source import CurveSource

# What the names of lags add to their variable's, beside the number: x_lag1, x.L1, x_tm1, lag_x_1.
_LAG_WORD = "(?:lag(?:ged|s)?|lead|shift(?:ed)?|prev(?:ious)?|past|back|minus)"
_LAG = re.compile(rf"(?:[_. ]*{_LAG_WORD}|[_. ][lmt]|(?<=[_. ]t)m)$|^{_LAG_WORD}[_. ]+|^l$", re.I)


def left_out(name: str, run: list[str] | None, found: Labels, data: Table) -> list[str]:
    """Columns that look as if they belong to a curve, but were not taken."""
    taken = set(found.names)
    others = [column for column in data.names if column not in taken]
    dotted = (column for column in others if "." in column)
    repeats = [column for column in dotted if re.sub(r"\.\d+$", "", column) in taken]
    if run is None:
        alike = [column for column in others if _alike(column, name, found)]
        return list(dict.fromkeys([*repeats, *alike, *_lag_zero(name, found, data)]))
    # Between the ends of a run, only the points of another curve have a reason to stand.
    in_order = found.grid is None or len(set(np.sign(np.diff(found.grid.values)))) == 1
    places = [data.positions[column] for column in found.names]
    inside = [
        column
        for column in data.names[min(places) : max(places)]
        if in_order and column not in taken
    ]
    prefix = next((split.prefix for split in prefixes_of(found.names[0])), "")
    odd = [
        column
        for column in inside
        if not (split := split_name(column)) or split.prefix.startswith(prefix)
    ]
    return list(dict.fromkeys([*repeats, *odd]))


def _stems(prefix: str) -> list[str]:
    """The names that lag 0 may have beside lags with this prefix: for x_t_minus_, x_t and x."""
    stems = [prefix.rstrip("_. ")]
    while (shorter := _LAG.sub("", stems[-1], count=1)) != stems[-1]:
        stems.append(shorter)
    return stems


def _lag_zero(prefix: str, found: Labels, data: Table) -> list[str]:
    """Columns with no number that would be the point 0 of a grid which stops one step short."""
    if not found.grid or found.grid.kind != "number":
        return []
    lags = np.sort(found.grid.values)
    if not 0 < np.abs(lags).min() <= np.diff(lags).min() * (1 + 1e-9):
        return []
    names = _stems(prefix)
    if not names[-1] and (split := split_name(found.names[0])):  # lag1_x or L1.x
        names.append(split.point.style.unit)
    return [
        name
        for name in names
        if name in data and has_number_dtype(data.dtypes[data.positions[name]])
    ]


def _alike(column: str, prefix: str, found: Labels) -> bool:
    if column.startswith(prefix):
        # A digit that follows a digit makes another name: ch10_5 is no point of ch1.
        joint = "[_. ]+-?|-" if prefix[-1:].isdigit() else "[_. ]*-?"
        return bool(re.match(rf"(?:{joint})\d", column[len(prefix) :]))
    if not column.casefold().startswith(prefix.casefold()):
        return False
    # In other capitals it may be another variable, unless it would fill a place in the grid.
    point, grid = parse_point(column[len(prefix) :]), found.grid
    if not point or not grid or point.style.joint or point.style.kind != "number":
        return bool(re.match(r"[_. ]+-?\d", column[len(prefix) :]))
    return bool(
        grid.values.min() < point.value < grid.values.max() and point.value not in grid.values
    )


def warn_of_left_out(name: str, columns: list[str]) -> None:
    if columns:
        unnumbered = [column for column in columns if column in _stems(name)]
        warn(
            f"fn({name}) leaves out {listed(columns)}: not named like its other columns. Rename "
            "what belongs to the curve, and drop what repeats a column."
            + f" If {listed(unnumbered, 1)} is lag 0, number it so."
            * bool(unnumbered)
        )


def check_overlap(
    source: CurveSource, taken: set[str], response: set[str], others: set[str]
) -> None:
    """Refuse a curve that takes in the response, and warn if it takes in one of `others`.

    `taken` are the columns of the data's own frame that any term takes.
    """
    # Separate tables may both number their columns without sharing any.
    columns = [column for column in source.columns or [] if column in taken or not column.isdigit()]
    if both := [column for column in columns if column in response]:
        raise InputError(
            f"The response {both[0]!r} is also a column of a curve. Rename or drop it."
        )
    spelled_out = source.run and all(map(split_name, source.run))  # as a run between two numbers is
    if (both := [column for column in columns if column in others]) and not spelled_out:
        warn(
            f"fn({source.name}) takes in {listed(both)}, which the model also names apart from the "
            "curve. If it is no point of the curve, rename it; if it is, say so with a run: "
            "fn(`first`:`last`)."
        )
