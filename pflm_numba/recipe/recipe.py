"""What training learns about turning data into predictors, as one value that prediction replays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, check_allocation
from ..curves.grids import Grid
from ..curves.source import CurveReading, CurveSource
from ..design import Curves, Predictors
from ..errors import InputError
from ..frames.columns import finite_numbers, incomplete_rows, number_block
from ..frames.encoding import Encoding
from ..frames.missing import Tally
from ..frames.scalars import Scalars
from ..frames.tables import Table
from .response import Response


@dataclass(frozen=True, eq=False)
class CurveTerm:
    source: CurveSource
    by: Encoding | None

    @property
    def names(self) -> list[str]:
        """One slope's name, or one for each column of `by`."""
        return (
            [f"{self.source.name}:{own}" for own in self.by.names]
            if self.by
            else [self.source.name]
        )


@dataclass(frozen=True, eq=False)
class Reading:
    """Data in numbers and labels, before anything learned is applied."""

    data: Table
    curves: list[CurveReading]
    plain: Array
    raw: list[pd.DataFrame]  # for each of the recipe's encodings
    offset: Array
    lacking: dict[str, Array] = field(default_factory=dict)  # rows without a value, by its name

    def note(self, name: str, rows: Any) -> None:
        if np.any(rows):
            self.lacking[name] = self.lacking.get(name, False) | np.asarray(rows)

    @property
    def complete(self) -> Array:
        return np.asarray(~np.any([np.zeros(len(self.data), bool), *self.lacking.values()], axis=0))


@dataclass(frozen=True, eq=False)
class Recipe:
    formula: str
    response: Response
    intercept: bool
    curves: list[CurveTerm]
    scalars: Scalars
    offsets: list[Encoding]
    offset_option: str | bool  # a column's name, or whether an array was given
    missing: str

    @property
    def encodings(self) -> list[Encoding]:
        optional = [self.scalars.encoding, *(term.by for term in self.curves)]
        return [own for own in optional if own] + self.offsets

    @property
    def all_encodings(self) -> list[Encoding]:
        """With the response's, if it has one."""
        return [own for own in (self.response.encoding, *self.encodings) if own]

    def with_encodings(self, encodings: list[Encoding]) -> "Recipe":
        """The recipe with others in the places of `encodings`."""
        rest = iter(encodings)
        scalars = replace(self.scalars, encoding=self.scalars.encoding and next(rest))
        curves = [replace(term, by=term.by and next(rest)) for term in self.curves]
        return replace(self, scalars=scalars, curves=curves, offsets=list(rest))

    def read(
        self, data: Table, scope: Mapping[str, Any], offset: Any, grids: Mapping[str, Grid] = {}
    ) -> Reading:
        shared: dict[int, CurveReading] = {}
        for source in (term.source for term in self.curves):
            if id(source) not in shared:
                shared[id(source)] = source.read(data, scope, grids.get(source.name))
        names = self.scalars.plain
        plain = number_block(data, np.array([data.position(name) for name in names], np.int64))[0]
        shift = self._offset(data, offset)
        curves = [shared[id(term.source)] for term in self.curves]
        reading = Reading(data, curves, plain, [own.read(data) for own in self.encodings], shift)
        for term, curve in zip(self.curves, curves, strict=True):
            reading.note(term.source.name, curve.empty)
        if incomplete_rows(plain, data, lambda j: f"Column {names[j]!r}").any():
            for j in np.flatnonzero(np.isnan(plain.sum(axis=0))):
                reading.note(names[j], np.isnan(plain[:, j]))
        for encoding, raw in zip(self.encodings, reading.raw, strict=True):
            for name, rows in zip(encoding.variables, raw.isna().to_numpy(bool).T, strict=True):
                reading.note(name, rows)
        reading.note("offset", np.isnan(shift))
        return reading

    def check_offset(self, given: Any) -> None:
        if given is not None and not self.offset_option:
            raise InputError("The model was fitted without offset=, so it takes none here.")
        if given is None and self.offset_option is True:
            raise InputError("The model was fitted with an offset, so it needs offset= here.")

    def _offset(self, data: Table, given: Any) -> Array:
        self.check_offset(given)
        if not self.offset_option:
            return np.zeros(len(data))
        column = data.per_row(self.offset_option if given is None else given, "offset")
        return finite_numbers(column, data)

    def predictors(self, reading: Reading, rows: Array) -> Predictors:
        """Every row's predictors, valid in the flagged `rows` unless `reading` then lacks them."""
        encoded = {}
        for encoding, raw in zip(self.encodings, reading.raw, strict=True):
            encoded[id(encoding)] = values = encoding.apply(raw, rows, reading.data)
            for j in np.flatnonzero(np.isnan(values[rows]).any(axis=0)):
                reading.note(encoding.terms[j], np.isnan(values[:, j]) & rows)
        scalars = reading.plain
        if self.scalars.encoding:
            order = self.scalars.order
            check_allocation((len(rows), len(order)), "The scalars", "Use fewer terms.")
            scalars = np.hstack([scalars, encoded[id(self.scalars.encoding)]])[:, order]
        curves = []
        for term, curve in zip(self.curves, reading.curves, strict=True):
            grid = term.source.sorted_grid.values
            multipliers = encoded[id(term.by)].T if term.by else [None]
            for name, by in zip(term.names, multipliers, strict=True):
                curves.append(Curves(name, curve.values, grid, by=by))
        offset = reading.offset + sum(encoded[id(own)].sum(axis=1) for own in self.offsets)
        return Predictors(curves, scalars, offset)

    def count_gaps(self, reading: Reading, kept: Array, tally: Tally) -> None:
        for term, curve in zip(self.curves, reading.curves, strict=True):
            tally.count_gaps(term.source.name, curve.gaps, kept, reading.data, self.missing)

    def replay(
        self, data: Table, scope: Mapping[str, Any], offset: Any, grids: Mapping[str, Grid] = {}
    ) -> tuple[Predictors, Array]:
        """The predictors of the rows that can be scored, and those rows' positions."""
        reading, tally = self.read(data, scope, offset, grids), Tally()
        predictors = self.predictors(reading, reading.complete)
        self.count_gaps(reading, reading.complete, tally)
        tally.tell(self.missing)
        rows = np.flatnonzero(reading.complete)
        return predictors.take(rows), rows
