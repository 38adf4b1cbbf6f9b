"""The preprocessing from data to predictors, learned in training and reapplied in prediction.

A `Recipe` plays the part of R's `terms` object with its `xlevels`, and a `ModelFrame` holds the
variables that it reads.
"""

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
from .mean_filling import Fills, Imputable, mean_imputed
from .response import Response


@dataclass(frozen=True, eq=False)
class WrittenTerm:
    """A penalised term with its `by` variable and its own tuning options."""

    term: Term
    by: Encoding | None
    kernel: Kernel | None = None
    mu: Array | None = None
    joint: str | None = None  # the name of its block of correlated random effects
    by_origin: float = 0.0  # subtracted from a numeric `by` to centre it

    @property
    def components(self) -> list[Component]:
        """One component, or one for each column of `by`."""
        names = list(map(self.term.part_name, self.by.names)) if self.by else [self.term.name]
        by_number = self.by is not None and not self.by.has_dummies
        return [
            Component(name, self.term, self.kernel, self.mu, by_number, self.joint)
            for name in names
        ]


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """The variables as numbers and factors, before encoding."""

    data: Table
    terms: list[TermValues]  # for each of the recipe's terms
    plain: Matrix  # the scalars that need no encoding
    raw: list[pd.DataFrame]  # for each of the recipe's encodings
    offset: Array
    missing: MissingRows

    def code_warnings(self, usable: Array, *, only_transformed: bool = False) -> Iterator[str]:
        """Yield a warning for each curve whose measurements have an evident missing-value code."""
        measured = {curve: raw for values in self.terms for curve, raw in values.measured.items()}
        for curve, raw in measured.items():
            if curve.transforms or not only_transformed:
                describe = replace(curve, text=curve.source.name, transforms=[]).input_name
                yield from code_warnings(raw.values, usable, self.data, describe, pooled=True)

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
    offset_option: str | bool  # a column name, or whether an array was given
    missing: str
    fills: Fills | None = None  # the means for missing="mean", once learned

    @property
    def components(self) -> list[Component]:
        return [component for written in self.terms for component in written.components]

    @property
    def encodings(self) -> list[Encoding]:
        """The encodings of the predictors, in order: the scalars, each `by`, each offset."""
        optional = [self.scalars.encoding, *(written.by for written in self.terms)]
        return [encoding for encoding in optional if encoding] + self.offsets

    @property
    def all_encodings(self) -> list[Encoding]:
        """`encodings`, preceded by the response's if that is numeric."""
        return [
            encoding for encoding in (self.response.numeric_encoding, *self.encodings) if encoding
        ]

    def map_encodings(self, change: Callable[[Encoding], Encoding]) -> "Recipe":
        """Apply `change` to each of `all_encodings`. Any other encoding is dropped."""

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
        """Apply `change` to each distinct term, so that a term written twice stays one object."""
        changed = {
            term: change(term) for term in dict.fromkeys(written.term for written in self.terms)
        }
        return replace(
            self, terms=[replace(written, term=changed[written.term]) for written in self.terms]
        )

    @property
    def needs_totals(self) -> bool:
        return any(written.term.needs_totals for written in self.terms)

    def with_totals(self, totals: list[Totals]) -> "Recipe":
        """The recipe with its terms fitted to `totals`, which has an entry for each term."""
        by_term = dict(zip((written.term for written in self.terms), totals, strict=True))
        return self.map_terms(
            lambda term: term.with_totals(by_term[term]) if term.needs_totals else term
        )

    def read(self, data: Table, scope: Mapping[str, Any], offset: object) -> ModelFrame:
        """Read the predictors' variables from `data`, and record the incomplete rows."""
        terms, missing = [written.term for written in self.terms], MissingRows(len(data))
        values = {term: term.read(data, scope) for term in dict.fromkeys(terms)}
        by_mean = self.missing == "mean"
        plain, offsets = (
            self.scalars.read_plain(data, with_gaps=by_mean),
            self._offset(data, offset),
        )
        raws = [encoding.read(data) for encoding in self.encodings]
        for term, term_values in values.items():
            if by_mean and term.mean_filled:
                values[term] = term_values = term_values._replace(lacking=np.zeros(len(data), bool))
            missing.note(term.name, term_values.lacking)
        if by_mean:
            self.scalars.checked(plain, data)
        else:
            self.scalars.note_missing(plain, data, missing)
        for encoding, raw in zip(self.encodings, raws, strict=True):
            imputed = (
                self._numeric_variables if by_mean and encoding is self.scalars.encoding else ()
            )
            for k, rows in enumerate(raw.isna().to_numpy(bool).T):
                missing.note(encoding.variables[k], rows & (k not in imputed))
        missing.note("offset", np.isnan(offsets))
        reading = ModelFrame(data, [values[term] for term in terms], plain, raws, offsets, missing)
        return self.with_gaps_filled(reading) if self.fills else reading

    # Mean imputation

    @property
    def needs_means(self) -> bool:
        return self.missing == "mean" and self.fills is None

    def _variables(self, *kinds: str) -> dict[int, str]:
        """The names of the encoded scalars' variables of some kinds, keyed by position."""
        encoding = self.scalars.encoding
        pairs = enumerate(zip(encoding.variables, encoding.kinds, strict=True)) if encoding else ()
        return {k: name for k, (name, kind) in pairs if kind in kinds}

    @property
    def _numeric_variables(self) -> dict[int, str]:
        return self._variables("number")

    @property
    def _imputable_variables(self) -> dict[int, str]:
        """The numeric variables and the integer ones, which may yet be cast to floats."""
        return self._variables("number", "integer")

    @property
    def fillable_names(self) -> list[Sequence[str]]:
        """The column names of the plain scalars, the encoded variables, and each block."""
        blocks = (written.term.mean_filled for written in self.terms)
        return [self.scalars.plain, list(self._imputable_variables.values()), *filter(None, blocks)]

    def could_fill(self, names: Iterable[str]) -> bool:
        """Whether mean imputation, if it were requested, would apply to any of these names."""
        blocks = [written.term.name for written in self.terms if written.term.mean_filled]
        known = {*self.scalars.plain, *self._numeric_variables.values(), *blocks}
        return self.missing != "mean" and not known.isdisjoint(names)

    def fillable(self, reading: ModelFrame) -> list[Imputable]:
        """The values that correspond to `fillable_names`."""
        positions, variables = list(self._imputable_variables), np.zeros((len(reading.data), 0))
        if positions:
            variables = reading.raw[0].iloc[:, positions].to_numpy(float, na_value=np.nan)
        pairs = zip(self.terms, reading.terms, strict=True)
        blocks = [term_values.values for written, term_values in pairs if written.term.mean_filled]
        return list(map(Imputable, self.fillable_names, [reading.plain, variables, *blocks]))

    def with_gaps_filled(self, reading: ModelFrame) -> ModelFrame:
        assert self.fills
        plain, variables, *blocks = map(mean_imputed, self.fillable(reading), self.fills.means)
        raws, columns = (
            list(reading.raw),
            dict(zip(self._imputable_variables, variables.T, strict=True)),
        )
        if self._numeric_variables:
            raws[0] = raws[0].assign(
                **{raws[0].columns[k]: columns[k] for k in self._numeric_variables}
            )
        terms = [
            term_values._replace(values=blocks.pop(0)) if written.term.mean_filled else term_values
            for written, term_values in zip(self.terms, reading.terms, strict=True)
        ]
        # Bare arrays may hold columns that are already encoded, which have no stored mean.
        reading.missing.note("Z", self.scalars.checked(plain, reading.data))
        return replace(reading, terms=terms, plain=plain, raw=raws)

    def read_changed_terms(
        self, reading: ModelFrame, previous: "Recipe", scope: Mapping[str, Any]
    ) -> ModelFrame:
        """Update a `reading` made by the recipe `previous`, rereading only the changed terms."""
        known = dict(zip((written.term for written in previous.terms), reading.terms, strict=True))
        terms, missing = [written.term for written in self.terms], MissingRows(len(reading.data))
        for term in dict.fromkeys(terms):
            if term not in known:
                known[term] = term.read(reading.data, scope)
            missing.note(term.name, known[term].lacking)
        for name, rows in reading.missing:
            missing.note(name, rows)
        return replace(reading, terms=[known[term] for term in terms], missing=missing)

    def check_offset(self, offset: object) -> None:
        if offset is not None and not self.offset_option:
            raise InputError("The model was fitted without offset=, so it takes none here.")
        if offset is None and self.offset_option is True:
            raise InputError("The model was fitted with an offset, so it needs offset= here.")

    def _offset(self, data: Table, offset: object) -> Array:
        self.check_offset(offset)
        if not self.offset_option:
            return np.zeros(len(data))
        column = data.per_row(self.offset_option if offset is None else offset, "offset")
        return finite_numbers(column, data)

    def predictors(self, reading: ModelFrame, rows: Array) -> Predictors:
        """The predictors of every row, computed only within the mask `rows`.

        A row for which a transform gives NaN is recorded in `reading` as incomplete.
        """
        encoded = {}
        as_sparse = not isinstance(reading.plain, np.ndarray) or self.scalars.prefers_sparse
        for encoding, raw in zip(self.encodings, reading.raw, strict=True):
            sparse = as_sparse and encoding is self.scalars.encoding
            apply = encoding.apply_sparse if sparse else encoding.apply
            encoded[encoding] = values = apply(raw, rows, reading.data)
            for j, is_nan in missing_by_column(values, rows):
                reading.missing.note(encoding.terms[j], is_nan)
        scalars = reading.plain
        if self.scalars.encoding:
            scalars = self.scalars.joined(scalars, encoded[self.scalars.encoding])
        inputs = [
            Inputs(term_values.values, by=by)
            for written, term_values in zip(self.terms, reading.terms, strict=True)
            for by in (encoded[written.by].T - written.by_origin if written.by else [None])
        ]
        offset = reading.offset + sum(encoded[offset].sum(axis=1) for offset in self.offsets)
        return Predictors(inputs, scalars, offset)

    def count_gaps(
        self, read: Iterable[TermValues], kept: Array, data: Table, tally: Tally
    ) -> None:
        by_curve = {name: gaps for values in read for name, gaps in values.gaps.items()}
        for name, gaps in by_curve.items():
            tally.count_gaps(name, gaps, kept, data, self.missing)

    def unfitted_rows(self, reading: ModelFrame) -> list[tuple[str, Array]]:
        """The name and row mask of each factor with a level seen only with other responses."""
        pairs = zip(self.encodings, reading.raw, strict=True)
        masks = (
            pair
            for encoding, raw in pairs
            for pair in encoding.unfitted_rows(raw, reading.complete)
        )
        return [(name, rows) for name, rows in masks if rows.any()]

    def replay(
        self, data: Table, scope: Mapping[str, Any], offset: object
    ) -> tuple[Predictors, Array]:
        """Apply the recipe to new data. Returns the complete rows' predictors and indices."""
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
        tally.issue_warnings(self.missing)
        # A transform can hide a missing-value code from the extrapolation check.
        for message in islice(reading.code_warnings(reading.complete, only_transformed=True), 1):
            warn(message)
        rows = np.flatnonzero(reading.complete)
        return predictors.take(rows), rows
