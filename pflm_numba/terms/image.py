"""image(X): the integral of an image times a slope, by the trapezoid rule each way."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix, blocks
from ..common.fields import Fields, Saved
from ..curves.grids import nearest_positions
from ..curves.images import ImageSource
from ..curves.transform_calls import TRANSFORMS, load_transforms, save_transforms, transforms_of
from ..curves.transforms import Transform, transformed
from ..curves.trapezoid import unit_points
from ..errors import InputError
from ..formula.term_calls import Syntax, TermCall, one_argument
from ..frames.tables import Table
from .surfaces.axes import Direction
from .surfaces.basis import SurfaceBasis
from .surfaces.surface import Surface
from .term import TermValues, Totals


class ImageBasis(SurfaceBasis):
    """The pixels are the masses."""

    def masses(self, values: Array) -> Matrix:
        return values

    def against(self, values: Array, first: Array, second: Array) -> Array:
        height, width = self.typical.shape
        if len(first) < len(second):  # Contract first along the axis with fewer functions.
            return np.asarray(first @ values.reshape(-1, height, width) @ second.T)
        along_rows = values.reshape(-1, width) @ second.T
        return np.asarray(first @ along_rows.reshape(-1, height, len(second)))


@dataclass(frozen=True, eq=False)
class Image(Surface):
    """Its inputs are the pixels, row by row."""

    kind = "image"
    syntax = Syntax(
        "image(X), image(np.log1p(X)) or image(X, grid=(rows, columns))",
        ("grid", "kernel", "mu"),
        one_argument,
    )
    basis_class = ImageBasis
    identifies_rows = has_slope = True
    saved: ClassVar[Fields] = {"name": str, "source": ImageSource.saved, "steps": TRANSFORMS}

    source: ImageSource
    steps: list[Transform]

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        (argument,) = call.arguments
        source = ImageSource.learn(argument.name, call.options.get("grid"), data, scope)
        steps = transforms_of(argument, source.grids[1].values)
        if not all(each.pointwise for each in steps):
            raise InputError(
                f"In image({argument.text}), only arithmetic and NumPy's elementwise functions can "
                "be used. Apply others beforehand."
            )
        return cls(f"image({argument.text})", source.columns, source, steps)

    @property
    def directions(self) -> tuple[Direction, Direction]:
        down, across = self.source.grids
        return Direction("row", "row", down), Direction("column", "column", across)

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def width(self) -> int:
        return len(self.source.down) * len(self.source.across)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        source, (values, empty, gaps) = self.source, self.source.read(data, scope)
        if self.steps and source.mask is not None:
            used = ~source.mask.ravel()
            pixels = transformed(values[:, used], self.steps, np.zeros(0), empty, data, self.name)
            values = np.zeros(values.shape)
            values[:, used] = pixels
        return TermValues(values, empty, {source.name: gaps})

    @property
    def signals(self) -> dict[tuple[str, ...], slice]:
        return {self.identity: slice(0, self.width)}

    @property
    def signal_names(self) -> list[str]:
        return [self.source.name]

    @property
    def signal_axis(self) -> tuple[Array, pd.Index]:
        assert self.source.mask is not None
        levels, used = [grid.index() for grid in self.source.grids], ~self.source.mask
        return np.flatnonzero(used), pd.MultiIndex(
            levels, np.nonzero(used), names=["row", "column"]
        )

    def input_name(self, position: int) -> str:
        return f"{self.name} at {self.source.pixel_name(position)}"

    @property
    def needs_totals(self) -> bool:
        return self.source.mask is None

    def totals(self, found: TermValues, usable: Array, weights: Array, counts: Array) -> Totals:
        """How many images have each pixel."""
        present = np.zeros(self.width, np.int64)
        for part in blocks(len(usable), self.width):
            present += (~np.isnan(found.values[part][usable[part]])).sum(axis=0)
        return Totals(len(weights), (present,))

    def with_totals(self, totals: Totals) -> Self:
        mask = (totals.parts[0] == 0).reshape(self.source.shape)
        return replace(self, source=replace(self.source, mask=mask))

    @property
    def lazy_refusal(self) -> str | None:
        return "With Dask, images must be in the data." if self.source.fingerprints else None

    def is_shown(self, down: Array, across: Array) -> Array:
        """Flag the points whose nearest pixel is not masked."""
        assert self.source.mask is not None
        nearest = [
            nearest_positions(points, unit_points(grid.values))
            for points, grid in zip((down, across), self.source.grids, strict=True)
        ]
        return np.asarray(~self.source.mask[np.ix_(*nearest)])

    @property
    def transforms(self) -> list[Transform]:
        return self.steps

    def save(self) -> Saved:
        return {
            "name": self.name,
            "source": self.source.save(),
            "steps": save_transforms(self.steps),
        }

    @classmethod
    def load(cls, saved: Saved) -> Self:
        source = ImageSource(**saved["source"])
        return cls(saved["name"], source.columns, source, load_transforms(saved["steps"]))
