"""What training learns about turning data into predictors, as one value that prediction replays."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix
from ..design.design import Component, Predictors
from ..errors import InputError, warn
from ..frames.codes import code_warnings
from ..frames.columns import finite_numbers, missing_by_column
from ..frames.encoding import Encoding
from ..frames.missing import MissingRows, Tally
from ..frames.scalars import Scalars
from ..frames.tables import Table
from ..terms.inputs import Inputs
from ..terms.kernels import Kernel
from ..terms.term import Term, TermValues, Totals
from .response import Response


@dataclass(frozen=True, eq=False)
class WrittenTerm:
    """A penalised term with what the formula multiplies it by, and its own options for tuning."""

    term: Term
    by: Encoding | None
    kernel: Kernel | None = None
    mu: Array | None = None
    joint: str | None = None  # the name of the correlated random effects that it is one of

    @property
    def components(self) -> list[Component]:
        """One, or one for each column of `by`."""
        names = list(map(self.term.part_name, self.by.names)) if self.by else [self.term.name]
        by_number = self.by is not None and not self.by.has_dummies
        return [
            Component(name, self.term, self.kernel, self.mu, by_number, self.joint)
            for name in names
        ]


@dataclass(frozen=True, eq=False)
class Reading:
    """Data in numbers and labels, before anything learned is applied."""

    data: Table
    terms: list[TermValues]  # for each of the recipe's
    plain: Matrix  # the scalars that need no encoding
    raw: list[pd.DataFrame]  # for each of the recipe's encodings
    offset: Array
    missing: MissingRows

    def code_warnings(self, usable: Array, *, only_transformed: bool = False) -> Iterator[str]:
        """A sentence on each curve whose measured values plainly hold a code for no data."""
        measured = {curve: raw for found in self.terms for curve, raw in found.measured.items()}
        for curve, raw in measured.items():
            if curve.transforms or not only_transformed:
                describe = replace(curve, text=curve.source.name, transforms=[]).input_name
                yield from code_warnings(raw.values, usable, self.data, describe, alike=True)

    @property
    def complete(self) -> Array:
        return self.missing.complete


@dataclass(frozen=True, eq=False)
class Recipe:
    formula: str
    response: Response
    intercept: bool
    terms: list[WrittenTerm]
    scalars: Scalars
    offsets: list[Encoding]
    offset_option: str | bool  # a column's name, or whether an array was given
    missing: str

    @property
    def components(self) -> list[Component]:
        return [component for written in self.terms for component in written.components]

    @property
    def encodings(self) -> list[Encoding]:
        """Those of the predictors: the scalars', each `by`, and each offset's."""
        optional = [self.scalars.encoding, *(written.by for written in self.terms)]
        return [encoding for encoding in optional if encoding] + self.offsets

    @property
    def all_encodings(self) -> list[Encoding]:
        """With the response's, if it has one."""
        return [encoding for encoding in (self.response.encoding, *self.encodings) if encoding]

    def map_encodings(self, change: Callable[[Encoding], Encoding]) -> "Recipe":
        """The recipe with each of `all_encodings` changed."""

        def changed(encoding: Encoding | None) -> Encoding | None:
            return encoding and change(encoding)

        return replace(
            self,
            response=replace(self.response, encoding=changed(self.response.encoding)),
            scalars=replace(self.scalars, encoding=changed(self.scalars.encoding)),
            terms=[replace(written, by=changed(written.by)) for written in self.terms],
            offsets=list(map(change, self.offsets)),
        )

    def map_terms(self, change: Callable[[Term], Term]) -> "Recipe":
        """The recipe with each term changed. A term that is written twice stays one."""
        changed = {term: change(term) for term in dict.fromkeys(each.term for each in self.terms)}
        return replace(self, terms=[replace(each, term=changed[each.term]) for each in self.terms])

    @property
    def needs_totals(self) -> bool:
        return any(written.term.needs_totals for written in self.terms)

    def with_totals(self, totals: list[Totals]) -> "Recipe":
        """The recipe once its terms have seen `totals`, which has an entry for each."""
        by_term = dict(zip((written.term for written in self.terms), totals, strict=True))
        return self.map_terms(
            lambda term: term.with_totals(by_term[term]) if term.needs_totals else term
        )

    def read(self, data: Table, scope: Mapping[str, Any], offset: object) -> Reading:
        """Take what the predictors need from `data`, and note the rows that lack any of it."""
        terms, missing = [written.term for written in self.terms], MissingRows(len(data))
        values = {term: term.read(data, scope) for term in dict.fromkeys(terms)}
        plain, shift = self.scalars.read_plain(data), self._offset(data, offset)
        raws = [encoding.read(data) for encoding in self.encodings]
        for term, found in values.items():
            missing.note(term.name, found.lacking)
        self.scalars.note_missing(plain, data, missing)
        for encoding, raw in zip(self.encodings, raws, strict=True):
            for name, rows in zip(encoding.variables, raw.isna().to_numpy(bool).T, strict=True):
                missing.note(name, rows)
        missing.note("offset", np.isnan(shift))
        return Reading(data, [values[term] for term in terms], plain, raws, shift, missing)

    def read_changed_terms(
        self, reading: Reading, before: "Recipe", scope: Mapping[str, Any]
    ) -> Reading:
        """The `reading` of the recipe `before`, with the terms that have changed read anew."""
        known = dict(zip((written.term for written in before.terms), reading.terms, strict=True))
        terms, missing = [written.term for written in self.terms], MissingRows(len(reading.data))
        for term in dict.fromkeys(terms):
            if term not in known:
                known[term] = term.read(reading.data, scope)
            missing.note(term.name, known[term].lacking)
        for name, rows in reading.missing:
            missing.note(name, rows)
        return replace(reading, terms=[known[term] for term in terms], missing=missing)

    def check_offset(self, given: object) -> None:
        if given is not None and not self.offset_option:
            raise InputError("The model was fitted without offset=, so it takes none here.")
        if given is None and self.offset_option is True:
            raise InputError("The model was fitted with an offset, so it needs offset= here.")

    def _offset(self, data: Table, given: object) -> Array:
        self.check_offset(given)
        if not self.offset_option:
            return np.zeros(len(data))
        column = data.per_row(self.offset_option if given is None else given, "offset")
        return finite_numbers(column, data)

    def predictors(self, reading: Reading, rows: Array) -> Predictors:
        """The predictors of every row, computed only for the flagged `rows`.

        A row for which a transform gives NaN is noted in `reading` as lacking.
        """
        encoded = {}
        as_sparse = not isinstance(reading.plain, np.ndarray) or self.scalars.are_mostly_zero
        for encoding, raw in zip(self.encodings, reading.raw, strict=True):
            sparse = as_sparse and encoding is self.scalars.encoding
            apply = encoding.apply_sparse if sparse else encoding.apply
            encoded[encoding] = values = apply(raw, rows, reading.data)
            for j, lacking in missing_by_column(values, rows):
                reading.missing.note(encoding.terms[j], lacking)
        scalars = reading.plain
        if self.scalars.encoding:
            scalars = self.scalars.joined(scalars, encoded[self.scalars.encoding])
        inputs = [
            Inputs(found.values, by=by)
            for written, found in zip(self.terms, reading.terms, strict=True)
            for by in (encoded[written.by].T if written.by else [None])
        ]
        offset = reading.offset + sum(encoded[offset].sum(axis=1) for offset in self.offsets)
        return Predictors(inputs, scalars, offset)

    def count_gaps(
        self, read: Iterable[TermValues], kept: Array, data: Table, tally: Tally
    ) -> None:
        by_curve = {name: gaps for found in read for name, gaps in found.gaps.items()}
        for name, gaps in by_curve.items():
            tally.count_gaps(name, gaps, kept, data, self.missing)

    def replay(
        self, data: Table, scope: Mapping[str, Any], offset: object
    ) -> tuple[Predictors, Array]:
        """The predictors of the rows that can be scored, and those rows' positions."""
        reading, tally = self.read(data, scope, offset), Tally()
        predictors = self.predictors(reading, reading.complete)
        self.count_gaps(reading.terms, reading.complete, data, tally)
        tally.tell(self.missing)
        # A transform can hide a code from the check of the predictors' ranges.
        for doubt in islice(reading.code_warnings(reading.complete, only_transformed=True), 1):
            warn(doubt)
        rows = np.flatnonzero(reading.complete)
        return predictors.take(rows), rows
