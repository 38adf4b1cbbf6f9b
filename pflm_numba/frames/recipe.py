"""What training learns about turning data into predictors, as one value that prediction replays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, check_allocation
from ..design import Curves, Predictors
from ..errors import InputError
from ..kernels import check_kernel
from ..options import Options, penalty_grid
from .aliases import Aliaser
from .columns import finite_numbers, incomplete_rows, number_block
from .curves import CurveReading, CurveSource
from .dataset import Dataset, name_of
from .encoding import Encoding
from .formula import FnCall, Parsed, Token
from .grids import Grid, given_grid
from .missing import Tally
from .response import Response
from .scalars import Scalars

MOST_CURVE_TERMS = 32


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

    data: Dataset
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

    def with_encodings(self, encodings: list[Encoding]) -> "Recipe":
        """The recipe with others in the places of `encodings`."""
        rest = iter(encodings)
        scalars = replace(self.scalars, encoding=self.scalars.encoding and next(rest))
        curves = [replace(term, by=term.by and next(rest)) for term in self.curves]
        return replace(self, scalars=scalars, curves=curves, offsets=list(rest))

    def read(
        self, data: Dataset, scope: Mapping[str, Any], offset: Any, grids: Mapping[str, Grid] = {}
    ) -> Reading:
        shared: dict[int, CurveReading] = {}
        for source in (term.source for term in self.curves):
            if id(source) not in shared:
                shared[id(source)] = source.read(data, scope, grids.get(source.name))
        names = self.scalars.plain
        plain = number_block(data, np.array([data.position(name) for name in names], np.int64))[0]
        offset = (
            self.offset_option if offset is None and isinstance(self.offset_option, str) else offset
        )
        if (offset is None) == bool(self.offset_option):
            need = (
                "with an offset, so it needs"
                if self.offset_option
                else "without offset=, so it takes no"
            )
            raise InputError(f"The model was fitted {need} offset= here.")
        shift = (
            np.zeros(len(data))
            if offset is None
            else finite_numbers(data.per_row(offset, "offset"), data)
        )
        curves = [shared[id(term.source)] for term in self.curves]
        reading = Reading(data, curves, plain, [own.read(data) for own in self.encodings], shift)
        for term, curve in zip(self.curves, curves, strict=True):
            reading.note(term.source.name, curve.empty)
        if incomplete_rows(plain, data, lambda j: f"Column {names[j]!r}").any():
            for j in np.flatnonzero(np.isnan(plain.sum(axis=0))):
                reading.note(names[j], np.isnan(plain[:, j]))
        for encoding, raw in zip(self.encodings, reading.raw, strict=True):
            for name, rows in zip(encoding.variables, raw.isna().to_numpy().T, strict=True):
                reading.note(name, rows)
        reading.note("offset", np.isnan(shift))
        return reading

    def predictors(self, reading: Reading, rows: Array) -> Predictors:
        """Every row's predictors, valid in the flagged `rows` unless `reading` then lacks them."""
        encoded = {}
        for encoding, raw in zip(self.encodings, reading.raw, strict=True):
            encoded[id(encoding)] = values = encoding.apply(raw, rows, reading.data)
            for j in np.flatnonzero(np.isnan(values[rows]).any(axis=0)):
                reading.note(encoding.terms[j], np.isnan(values[:, j]) & rows)
        scalars = reading.plain
        if self.scalars.encoding:
            check_allocation(
                (len(rows), len(self.scalars.order)), "The scalars", "Use fewer terms."
            )
            scalars = np.hstack([scalars, encoded[id(self.scalars.encoding)]])[
                :, self.scalars.order
            ]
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
            tally.count_gaps(term.source.name, curve, kept, reading.data, self.missing)

    def replay(
        self, data: Dataset, scope: Mapping[str, Any], offset: Any, grids: Mapping[str, Grid] = {}
    ) -> tuple[Predictors, Array]:
        """The predictors of the rows that can be scored, and those rows' positions."""
        reading, tally = self.read(data, scope, offset, grids), Tally()
        predictors = self.predictors(reading, reading.complete)
        self.count_gaps(reading, reading.complete, tally)
        tally.tell(self.missing)
        rows = np.flatnonzero(reading.complete)
        return predictors.take(rows), rows


def outline(
    formula: str, parsed: Parsed, data: Dataset, scope: Mapping[str, Any], options: Options
) -> tuple[Recipe, list[dict[str, Any]]]:
    """A recipe that has yet to learn its levels and transforms, and each `fn` term's options."""
    outside = Aliaser(data, scope)
    response = Response.of(parsed.response, options.family, outside)
    used = set(outside.columns)

    def encoding_of(tokens: list[Token]) -> Encoding:
        aliaser = Aliaser(data, scope)
        return Encoding.of(f"0 + {aliaser.rewrite(tokens)}", aliaser)

    calls: dict[tuple[Any, ...], tuple[FnCall, CurveSource]] = {}
    sources: dict[tuple[str, int], CurveSource] = {}
    for call in parsed.curves:
        grid = call.options.get("grid")
        if (call.name, id(grid)) not in sources:
            given = None if grid is None else given_grid(grid, repr(call.name))
            sources[call.name, id(grid)], own = CurveSource.learn(
                call.name, call.run, given, data, scope
            )
            for name in outside.columns.keys() & own:
                raise InputError(
                    f"The response {name!r} is also a column of fn({call.name}). Rename it."
                )
            used.update(own)
        key = (call.name, *call.by)
        if call.sign == "-":
            calls.pop(key, None)
        elif key in calls and (call.options or calls[key][0].options):
            raise InputError(f"fn({call.name}) appears twice with options of its own. Keep one.")
        else:
            calls[key] = (call, sources[call.name, id(grid)])
    curves = [
        CurveTerm(source, encoding_of(call.by) if call.by else None)
        for call, source in calls.values()
    ]
    offsets = [encoding_of(tokens) for tokens in parsed.offsets]
    named = (options.weights, options.groups, options.cv, options.offset)
    used.update(
        [name_of(own) for own in named if isinstance(own, str)], *(own.variables for own in offsets)
    )
    scalars = Scalars.of(parsed.scalars, parsed.intercept, data, scope, used)
    if response.name in scalars.plain:
        raise InputError(
            f"The response {response.name!r} is also a predictor. Take it off the right."
        )
    offset = options.offset if isinstance(options.offset, str) else options.offset is not None
    recipe = Recipe(
        formula, response, parsed.intercept, curves, scalars, offsets, offset, options.missing
    )
    return recipe, [_own_options(call) for call, _ in calls.values()]


def _own_options(call: FnCall) -> dict[str, Any]:
    if (kernel := call.options.get("kernel")) is not None:
        check_kernel(kernel)
    return {"kernel": kernel, "mu": penalty_grid("mu", call.options.get("mu"))}
