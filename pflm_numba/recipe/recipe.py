"""What training learns about turning data into predictors, as one value that prediction replays."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix
from ..design.design import Component, Predictors
from ..errors import InputError, counted, warn
from ..frames.codes import code_warnings
from ..frames.columns import finite_numbers, missing_by_column
from ..frames.encoding import Encoding
from ..frames.missing import MissingRows, Tally
from ..frames.scalars import Scalars
from ..frames.tables import Table
from ..terms.inputs import Inputs
from ..terms.kernels import Kernel
from ..terms.term import Term, TermValues, Totals
from .mean_filling import Fillable, Fills, filled
from .response import Response


@dataclass(frozen=True, eq=False)
class WrittenTerm:
    """A penalised term with what the formula multiplies it by, and its own options for tuning."""

    term: Term
    by: Encoding | None
    kernel: Kernel | None = None
    mu: Array | None = None
    joint: str | None = None  # the name of the correlated random effects that it is one of
    by_origin: float = 0.0  # what is taken from `by`, if that is one number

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
    fills: Fills | None = None  # once they are learned, if `missing` asks for them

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
        """With the response's, if it gives numbers."""
        return [each for each in (self.response.numeric_encoding, *self.encodings) if each]

    def map_encodings(self, change: Callable[[Encoding], Encoding]) -> "Recipe":
        """The recipe with each of `all_encodings` changed, and no other code."""

        def changed(encoding: Encoding | None) -> Encoding | None:
            return encoding and change(encoding)

        return replace(
            self,
            response=replace(self.response, encoding=changed(self.response.numeric_encoding)),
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
        by_mean = self.missing == "mean"
        plain, shift = self.scalars.read_plain(data, with_gaps=by_mean), self._offset(data, offset)
        raws = [encoding.read(data) for encoding in self.encodings]
        for term, found in values.items():
            if by_mean and term.mean_filled:
                values[term] = found = found._replace(lacking=np.zeros(len(data), bool))
            missing.note(term.name, found.lacking)
        if by_mean:
            self.scalars.checked(plain, data)
        else:
            self.scalars.note_missing(plain, data, missing)
        for encoding, raw in zip(self.encodings, raws, strict=True):
            spared = self._numbers if by_mean and encoding is self.scalars.encoding else ()
            for k, rows in enumerate(raw.isna().to_numpy(bool).T):
                missing.note(encoding.variables[k], rows & (k not in spared))
        missing.note("offset", np.isnan(shift))
        reading = Reading(data, [values[term] for term in terms], plain, raws, shift, missing)
        return self.with_gaps_filled(reading) if self.fills else reading

    # Filling gaps by means

    @property
    def needs_means(self) -> bool:
        return self.missing == "mean" and self.fills is None

    def _variables(self, *kinds: str) -> dict[int, str]:
        """The names of the encoded scalars' variables of some kinds, by their places."""
        encoding = self.scalars.encoding
        pairs = enumerate(zip(encoding.variables, encoding.kinds, strict=True)) if encoding else ()
        return {k: name for k, (name, kind) in pairs if kind in kinds}

    @property
    def _numbers(self) -> dict[int, str]:
        return self._variables("number")

    @property
    def _measured(self) -> dict[int, str]:
        """With the integers, which may yet turn out to serve as numbers."""
        return self._variables("number", "integer")

    @property
    def fillable_names(self) -> list[Sequence[str]]:
        """Of the plain scalars, of the encoded ones' variables, and of each block."""
        blocks = (each.term.mean_filled for each in self.terms)
        return [self.scalars.plain, list(self._measured.values()), *filter(None, blocks)]

    def could_fill(self, lacking: Iterable[str]) -> bool:
        """Whether means could stand in for any of these columns or terms."""
        blocks = [each.term.name for each in self.terms if each.term.mean_filled]
        known = {*self.scalars.plain, *self._numbers.values(), *blocks}
        return self.missing != "mean" and not known.isdisjoint(lacking)

    def fillable(self, reading: Reading) -> list[Fillable]:
        """The values that go with `fillable_names`."""
        places, variables = list(self._measured), np.zeros((len(reading.data), 0))
        if places:
            variables = reading.raw[0].iloc[:, places].to_numpy(float, na_value=np.nan)
        pairs = zip(self.terms, reading.terms, strict=True)
        blocks = [found.values for written, found in pairs if written.term.mean_filled]
        return list(map(Fillable, self.fillable_names, [reading.plain, variables, *blocks]))

    def with_gaps_filled(self, reading: Reading) -> Reading:
        assert self.fills
        plain, variables, *blocks = map(filled, self.fillable(reading), self.fills.means)
        raws, columns = list(reading.raw), dict(zip(self._measured, variables.T, strict=True))
        if self._numbers:
            raws[0] = raws[0].assign(**{raws[0].columns[k]: columns[k] for k in self._numbers})
        terms = [
            found._replace(values=blocks.pop(0)) if written.term.mean_filled else found
            for written, found in zip(self.terms, reading.terms, strict=True)
        ]
        # Bare arrays may hold encoded columns, which have no mean.
        reading.missing.note("Z", self.scalars.checked(plain, reading.data))
        return replace(reading, terms=terms, plain=plain, raw=raws)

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
            for by in (encoded[written.by].T - written.by_origin if written.by else [None])
        ]
        offset = reading.offset + sum(encoded[offset].sum(axis=1) for offset in self.offsets)
        return Predictors(inputs, scalars, offset)

    def count_gaps(
        self, read: Iterable[TermValues], kept: Array, data: Table, tally: Tally
    ) -> None:
        by_curve = {name: gaps for found in read for name, gaps in found.gaps.items()}
        for name, gaps in by_curve.items():
            tally.count_gaps(name, gaps, kept, data, self.missing)

    def unfitted_rows(self, reading: Reading) -> list[tuple[str, Array]]:
        """Each factor that has a level which only other responses had, with flags for its rows."""
        pairs = zip(self.encodings, reading.raw, strict=True)
        found = (each for own, raw in pairs for each in own.unfitted_rows(raw, reading.complete))
        return [(name, rows) for name, rows in found if rows.any()]

    def replay(
        self, data: Table, scope: Mapping[str, Any], offset: object
    ) -> tuple[Predictors, Array]:
        """The predictors of the rows that can be scored, and those rows' positions."""
        reading, tally = self.read(data, scope, offset), Tally()
        for name, rows in self.unfitted_rows(reading):
            reading.missing.note(name, rows)
            if self.missing != "ignore":
                warn(
                    f"No training row with this response had the level of {name!r} in "
                    f"{data.row(rows.argmax())}, so its results are NaN in "
                    f"{counted(int(rows.sum()), 'row')}."
                )
        predictors = self.predictors(reading, reading.complete)
        self.count_gaps(reading.terms, reading.complete, data, tally)
        tally.tell(self.missing)
        # A transform can hide a code from the check of the predictors' ranges.
        for doubt in islice(reading.code_warnings(reading.complete, only_transformed=True), 1):
            warn(doubt)
        rows = np.flatnonzero(reading.complete)
        return predictors.take(rows), rows
