"""Diagnostics for columns that a curve may have omitted or included by mistake."""

import re

import numpy as np

from ..errors import InputError, listed, warn
from ..frames.column_names import candidate_splits, parse_point, split_name
from ..frames.tables import Table, has_number_dtype
from .labels import Labels
from .source import CurveSource

# The affixes that mark a lagged variable: x_lag1, x.L1, x_tm1, lag_x_1.
_LAG_WORD = "(?:lag(?:ged|s)?|lead|shift(?:ed)?|prev(?:ious)?|past|back|minus)"
_LAG = re.compile(rf"(?:[_. ]*{_LAG_WORD}|[_. ][lmt]|(?<=[_. ]t)m)$|^{_LAG_WORD}[_. ]+|^l$", re.I)


def left_out(name: str, run: list[str] | None, labels: Labels, data: Table) -> list[str]:
    """The columns that seem to belong to a curve, but were not included."""
    taken = set(labels.names)
    others = [column for column in data.names if column not in taken]
    dotted = (column for column in others if "." in column)
    duplicates = [column for column in dotted if re.sub(r"\.\d+$", "", column) in taken]
    if run is None:
        alike = [column for column in others if _is_named_alike(column, name, labels)]
        return list(dict.fromkeys([*duplicates, *alike, *_lag_zero(name, labels, data)]))
    # Between the ends of a run, only the points of another curve are expected.
    in_order = labels.grid is None or len(set(np.sign(np.diff(labels.grid.values)))) == 1
    positions = [data.positions[column] for column in labels.names]
    inside = [
        column
        for column in data.names[min(positions) : max(positions)]
        if in_order and column not in taken
    ]
    prefix = next((split.prefix for split in candidate_splits(labels.names[0])), "")
    suspects = [
        column
        for column in inside
        if not (split := split_name(column)) or split.prefix.startswith(prefix)
    ]
    return list(dict.fromkeys([*duplicates, *suspects]))


def _stems(prefix: str) -> list[str]:
    """The possible names of lag 0, given the lags' prefix: x_t and x for x_t_minus_."""
    stems = [prefix.rstrip("_. ")]
    while (shorter := _LAG.sub("", stems[-1], count=1)) != stems[-1]:
        stems.append(shorter)
    return stems


def _lag_zero(prefix: str, labels: Labels, data: Table) -> list[str]:
    """Unnumbered columns that would be the point 0 of a grid that stops one step short of it."""
    if not labels.grid or labels.grid.kind != "number":
        return []
    lags = np.sort(labels.grid.values)
    if not 0 < np.abs(lags).min() <= np.diff(lags).min() * (1 + 1e-9):
        return []
    names = _stems(prefix)
    if not names[-1] and (split := split_name(labels.names[0])):  # lag1_x or L1.x
        names.append(split.point.style.unit)
    return [
        name
        for name in names
        if name in data and has_number_dtype(data.dtypes[data.positions[name]])
    ]


def _is_named_alike(column: str, prefix: str, labels: Labels) -> bool:
    if column.startswith(prefix):
        # A digit after a digit makes another name: ch10_5 is not a point of ch1.
        separator = "[_. ]+-?|-" if prefix[-1:].isdigit() else "[_. ]*-?"
        return bool(re.match(rf"(?:{separator})\d", column[len(prefix) :]))
    if not column.casefold().startswith(prefix.casefold()):
        return False
    # In a different case it may be another variable, unless it would fill a gap in the grid.
    point, grid = parse_point(column[len(prefix) :]), labels.grid
    if not point or not grid or point.style.separator or point.style.kind != "number":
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
    """Raise if a curve includes the response, and warn if it includes one of `others`.

    `taken` holds the columns of the data's frame that any term uses.
    """
    # Separate tables may have the same numeric labels without sharing any column.
    columns = [column for column in source.columns or [] if column in taken or not column.isdigit()]
    if both := [column for column in columns if column in response]:
        raise InputError(
            f"The response {both[0]!r} is also a column of a curve. Rename or drop it."
        )
    # A run between two grid points.
    has_explicit_ends = source.run and all(map(split_name, source.run))
    if (both := [column for column in columns if column in others]) and not has_explicit_ends:
        warn(
            f"fn({source.name}) takes in {listed(both)}, which the model also names apart from the "
            "curve. If it is no point of the curve, rename it; if it is, say so with a run: "
            "fn(`first`:`last`)."
        )
