"""Pixels in columns that are named by row and column: X_3_7, X_r3_c7, ex230_275.5."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..errors import InputError, listed, warn
from ..frames.columns import number_block
from ..frames.tables import Table, name_of
from .calendars import unwrapped
from .grids import Grid
from .labels import positions_among

_NUMBER, _WORD = r"(-?\d+(?:\.\d+)?)", r"[^\W\d_]*"
_BY_ROW_AND_COLUMN = re.compile(
    rf"(?:[_. \[(]{_WORD}_?)?{_NUMBER}(?:{_WORD}[_ ,:/]+{_WORD}_?|[^\W\d_]+){_NUMBER}{_WORD}[\])]?"
)
_WITH_DOTS = re.compile(r"[_.]?(\d+)\.(\d+)")  # as R names them


class PixelColumns(NamedTuple):
    """A pixel that has no column is missing in every image."""

    names: list[str]
    pixels: Array  # the position of each in an image, row by row
    down: Array  # in the order of the columns, if they have one
    across: Array

    @classmethod
    def find(cls, prefix: str, data: Table) -> "PixelColumns | None":
        rests = {name: name[len(prefix) :] for name in data.names if name.startswith(prefix)}
        for pattern in (_BY_ROW_AND_COLUMN, _WITH_DOTS):
            matches = {
                name: found for name, rest in rests.items() if (found := pattern.fullmatch(rest))
            }
            if matches:
                break
        else:
            return None
        odd = [
            name
            for name, rest in rests.items()
            if name not in matches and re.match(r"[_. ]*\d+\D+\d", rest)
        ]
        if odd:
            warn(f"image({prefix}) leaves out {listed(odd)}: not named like its other columns.")
        places = np.array([found.groups() for found in matches.values()], float)
        (down, rows), (across, columns) = _side(*places.T), _side(*places.T[::-1])
        named = cls(list(matches), rows * len(across) + columns, down, across)
        named._check(prefix, np.bincount(columns)[columns])
        return named

    def _check(self, prefix: str, heights: Array) -> None:
        """`heights` has, for each name, the number of pixels in its column of the image."""
        height = dict(zip(self.names, heights.tolist(), strict=True))
        for name, own in height.items():
            # pandas adds .1 to a name that the file repeats.
            if (first := re.sub(r"\.\d$", "", name)) != name and 2 * own <= height.get(first, 0):
                raise InputError(f"{name!r} looks like a repeat of {first!r}. Rename or drop one.")
        order = np.argsort(self.pixels, kind="stable")
        for k in np.flatnonzero(np.diff(self.pixels[order]) == 0)[:1]:
            twins = listed([self.names[j] for j in order[k : k + 2]])
            raise InputError(f"image({prefix}) has two columns for one pixel: {twins}. Drop one.")

    def within(self, labels: list[list[str]], prefix: str) -> "PixelColumns":
        """The same columns, in an image with these labels of its rows and its columns."""
        rows, columns = (
            positions_among(list(map(name_of, own)), known)
            for own, known in zip((self.down, self.across), labels, strict=True)
        )
        if rows is None or columns is None:
            raise InputError(
                f"The images {prefix!r} have rows or columns that the model's lack. Drop those."
            )
        i, j = divmod(self.pixels, len(self.across))
        down, across = (np.array(side, float) for side in labels)
        return PixelColumns(self.names, rows[i] * len(across) + columns[j], down, across)

    def images(self, data: Table) -> Array:
        """(row, down, across)."""
        shape = len(data), len(self.down), len(self.across)
        check_allocation(shape, "The images", "Name the columns by row and column.")
        order = np.argsort(self.pixels)
        values, _ = number_block(data, data.positions_of(self.names)[order])
        if len(order) == shape[1] * shape[2]:
            return values.reshape(shape)
        images = np.full((len(data), shape[1] * shape[2]), np.nan, values.dtype)
        images[:, self.pixels[order]] = values
        return images.reshape(shape)


def _side(own: Array, other: Array) -> tuple[Array, Array]:
    """One side's points and each column's position among them, from the columns' two numbers.

    They ascend, unless the columns descend along that side or run past the end of a cycle.
    """
    points, lines = np.unique(own), np.argsort(other, kind="stable")
    steps = np.diff(own[lines])[np.diff(other[lines]) == 0]
    if len(steps) and (steps < 0).all():
        points = points[::-1]
    elif unwrapped(Grid(appearing := pd.unique(own))).cycle:
        points = appearing
    return points, pd.Index(points).get_indexer(own)
