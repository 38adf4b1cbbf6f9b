"""Images with a column for each pixel, named by row and column: X_3_7, X_r3_c7, ex230_275.5."""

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
    """The columns that hold an image's pixels. A pixel with no column is missing in every image."""

    names: list[str]
    pixels: Array  # each column's row-major index in the image
    down: Array  # the coordinates of the image's rows; see `_axis_points` for their order
    across: Array

    @classmethod
    def find(cls, prefix: str, data: Table) -> "PixelColumns | None":
        suffixes = {name: name[len(prefix) :] for name in data.names if name.startswith(prefix)}
        for pattern in (_BY_ROW_AND_COLUMN, _WITH_DOTS):
            matches = {
                name: match
                for name, suffix in suffixes.items()
                if (match := pattern.fullmatch(suffix))
            }
            if matches:
                break
        else:
            return None
        unmatched = [
            name
            for name, suffix in suffixes.items()
            if name not in matches and re.match(r"[_. ]*\d+\D+\d", suffix)
        ]
        if unmatched:
            warn(
                f"image({prefix}) leaves out {listed(unmatched)}: not named like its other columns."
            )
        coordinates = np.array([match.groups() for match in matches.values()], float)
        (down, rows), (across, columns) = (
            _axis_points(*coordinates.T),
            _axis_points(*coordinates.T[::-1]),
        )
        result = cls(list(matches), rows * len(across) + columns, down, across)
        result._check(prefix, np.bincount(columns)[columns])
        return result

    def _check(self, prefix: str, heights: Array) -> None:
        """Raise for duplicates. `heights` counts the pixels in each name's column of the image."""
        height = dict(zip(self.names, heights.tolist(), strict=True))
        for name, count in height.items():
            # pandas appends .1 to a duplicated name.
            if (first := re.sub(r"\.\d$", "", name)) != name and 2 * count <= height.get(first, 0):
                raise InputError(f"{name!r} looks like a repeat of {first!r}. Rename or drop one.")
        order = np.argsort(self.pixels, kind="stable")
        for k in np.flatnonzero(np.diff(self.pixels[order]) == 0)[:1]:
            duplicates = listed([self.names[j] for j in order[k : k + 2]])
            raise InputError(
                f"image({prefix}) has two columns for one pixel: {duplicates}. Drop one."
            )

    def within(self, labels: list[list[str]], prefix: str) -> "PixelColumns":
        """The same columns, positioned in an image whose axes have these `labels`."""
        rows, columns = (
            positions_among(list(map(name_of, points)), known)
            for points, known in zip((self.down, self.across), labels, strict=True)
        )
        if rows is None or columns is None:
            raise InputError(
                f"The images {prefix!r} have rows or columns that the model's lack. Drop those."
            )
        i, j = divmod(self.pixels, len(self.across))
        down, across = (np.array(side, float) for side in labels)
        return PixelColumns(self.names, rows[i] * len(across) + columns[j], down, across)

    def images(self, data: Table) -> Array:
        """The images, with shape (row, down, across)."""
        shape = len(data), len(self.down), len(self.across)
        check_allocation(shape, "The images", "Name the columns by row and column.")
        order = np.argsort(self.pixels)
        values, _ = number_block(data, data.positions_of(self.names)[order])
        if len(order) == shape[1] * shape[2]:
            return values.reshape(shape)
        images = np.full((len(data), shape[1] * shape[2]), np.nan, values.dtype)
        images[:, self.pixels[order]] = values
        return images.reshape(shape)


def _axis_points(along: Array, other: Array) -> tuple[Array, Array]:
    """The points of one axis, and each column's index among them.

    `along` and `other` are the columns' coordinates on this axis and on the other. The points
    ascend, unless the columns descend along this axis or wrap around a period.
    """
    points, lines = np.unique(along), np.argsort(other, kind="stable")
    steps = np.diff(along[lines])[np.diff(other[lines]) == 0]
    if len(steps) and (steps < 0).all():
        points = points[::-1]
    elif unwrapped(Grid(appearing := pd.unique(along))).cycle:
        points = appearing
    return points, pd.Index(points).get_indexer(along)
