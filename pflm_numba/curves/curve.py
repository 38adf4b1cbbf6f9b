"""A functional covariate as a term uses it: located in the data, on one grid, and transformed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..common.arrays import Array
from ..common.fields import Count, Extra, Fields, Floats, ListOf, Maybe, Number, OneOf, Saved
from ..formula.arguments import ALL_NUMBERED, Argument
from ..frames.column_names import split_name
from ..frames.tables import Table
from .column_checks import left_out
from .grids import GRID_KINDS, Grid, ascending, given_grid
from .source import CurveReading, CurveSource
from .stretch import Stretch
from .transform_calls import TRANSFORMS, load_transforms, save_transforms, transforms_of
from .transforms import Completion, Transform, apply_transforms, transformed
from .trapezoid import unit_points


@dataclass(frozen=True, eq=False)
class Curve:
    saved: ClassVar[Fields] = {
        "name": str,
        "run": Maybe(ListOf(str, 2)),
        "grid": Floats("point", finite=True),
        "grid_kind": OneOf(*GRID_KINDS),
        "time_zone": Maybe(str),
        "cycle": Extra(Number(1, finite=True)),
        "labelled": bool,
        "columns": Maybe(ListOf(str, "point")),
        "own_times": bool,
        "fingerprints": Maybe(ListOf(Count(0), 2)),
        "no_data": Maybe(Number(0)),
        "largest": Number(0),
        "text": Extra(str),
        "transforms": Extra(TRANSFORMS),
    }

    text: str  # as written, with its transforms
    source: CurveSource
    transforms: list[Transform]
    columns: list[str]  # the columns of the data's frame that it uses
    left_out: list[str] = field(default_factory=list)  # columns that seem to belong to it
    array_grid: Grid | None = None  # the grid of a bare array, if it differs from the model's

    @classmethod
    def of(
        cls,
        argument: Argument,
        grid: object,
        data: Table,
        scope: Mapping[str, Any],
        reserved_columns: set[str],
    ) -> "Curve":
        name, run = argument.name, argument.run
        user_grid = None if grid is None else given_grid(grid, repr(name))
        ragged = any(call.name == Stretch.kind and not call.function for call in argument.calls)
        source, labels = CurveSource.learn(
            name, run, user_grid, data, scope, reserved_columns, ragged=ragged
        )
        transforms, text = transforms_of(argument, source.sorted_grid.values), argument.text
        if labels is None:
            return cls(text, source, transforms, [])
        if run == ALL_NUMBERED:  # Name it as if its ends had been written out.
            ends = np.argsort(source.grid.values)[[0, -1]]
            source = replace(source, name=":".join(labels.names[k] for k in ends))
            text = text.replace(name, source.name, 1)
        omitted = left_out(name, run, labels, data)
        return cls(text, source, transforms, labels.names, omitted)

    @property
    def width(self) -> int:
        return len(self.grid)

    @property
    def _completion(self) -> Completion | None:
        return next((step for step in self.transforms if isinstance(step, Completion)), None)

    @cached_property
    def grid(self) -> Grid:
        """The grid of the transformed values."""
        measured = self.source.sorted_grid
        return self._completion.grid_for(measured) if self._completion else measured

    @cached_property
    def points(self) -> Array:
        """The grid rescaled to [0, 1]."""
        return unit_points(self.grid.values)

    @property
    def identity(self) -> tuple[str, ...]:
        """A key that is equal for curves with the same values, however they were written."""
        steps = [step.identity for step in self.transforms]
        return (*(self.source.columns or [self.source.name]), *steps)

    @property
    def first_unfitted(self) -> int | None:
        """The index of the first transform that is not yet fitted to the training rows."""
        return next((k for k, step in enumerate(self.transforms) if step.needs_totals), None)

    def totals(
        self, reading: CurveReading, values: Array, usable: Array, weights: Array, counts: Array
    ) -> Any:
        """That transform's sufficient statistics, from the results of `read`. They are additive."""
        if (index := self.first_unfitted) is None:
            return 0
        return self.transforms[index].totals(values, reading.visits, usable, weights, counts)

    def with_totals(self, totals: Any) -> "Curve":
        """The curve with its first unfitted transform fitted to `totals`."""
        if (index := self.first_unfitted) is None:
            return self
        transforms = list(self.transforms)
        transforms[index] = transforms[index].with_totals(totals, self.grid, self.text)
        return replace(self, transforms=transforms)

    def read(self, data: Table, scope: Mapping[str, Any]) -> tuple[CurveReading, Array]:
        """The curves as measured, and their values after the transforms that are fitted so far."""
        fitted, grid = self.transforms[: self.first_unfitted], self.grid.values
        if (completion := self._completion) is None:
            reading = self.source.read(data, scope, self.array_grid)
            return reading, transformed(
                reading.values, fitted, grid, reading.empty, data, self.text
            )
        index = self.transforms.index(completion)
        reading = self.source.read_visits(data, scope, self.array_grid, completion)
        visits = reading.visits
        assert visits
        pointwise = apply_transforms(
            visits.values[:, None], fitted[:index], grid, visits.rows, data, self.text
        )
        reading = replace(reading, visits=(visits := replace(visits, values=pointwise[:, 0])))
        values = completion.complete(visits, grid)
        return reading, transformed(
            values, fitted[index + 1 :], grid, reading.empty, data, self.text
        )

    def input_name(self, position: int) -> str:
        return f"{self.text!r} at {self.grid.name(position)}"

    @property
    def axis_label(self) -> str:
        """The curve's name, with the unit of its grid if the data says what that is."""
        source = self.source
        unit = {"date": "date", "duration": "hours"}.get(self.grid.kind)
        if not unit and source.labelled and source.columns:
            split = split_name(source.columns[0])
            unit = split.point.style.unit.strip("()[]") if split else None
        return f"position along {source.name}" + (f" ({unit})" if unit else "")

    def save(self) -> Saved:
        source = self.source
        saved = {
            "name": source.name,
            "run": source.run,
            "grid": source.grid.values,
            "grid_kind": source.grid.kind,
            "time_zone": source.grid.zone,
            "labelled": source.labelled,
            "columns": source.columns,
            "own_times": source.own_times,
            "fingerprints": source.fingerprints,
            "no_data": source.no_data,
            "largest": source.largest,
        }
        if source.grid.cycle:
            saved["cycle"] = source.grid.cycle
        if self.text == source.name:
            return saved
        return saved | {"text": self.text, "transforms": save_transforms(self.transforms)}

    @classmethod
    def load(cls, saved: Saved) -> "Curve":
        grid = Grid(saved["grid"], saved["grid_kind"], saved["time_zone"], saved.get("cycle"))
        ascending(grid, saved["name"])  # raises for a repeated point
        grid.index()  # raises for an unknown time zone
        source = CurveSource(
            name=saved["name"],
            run=saved["run"],
            grid=grid,
            labelled=saved["labelled"],
            columns=saved["columns"],
            own_times=saved["own_times"],
            fingerprints=saved["fingerprints"],
            no_data=saved["no_data"],
            largest=saved["largest"],
        )
        transforms = load_transforms(saved.get("transforms") or [])
        return cls(saved.get("text") or source.name, source, transforms, source.columns or [])
