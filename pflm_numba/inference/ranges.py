"""The range of each covariate in training, by which prediction detects gross extrapolation."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix, column_ranges, stored_coordinates
from ..compiled.threads import map_threads
from ..design.design import Component, Predictors
from ..errors import counted, shown, warn
from ..frames.codes import MISSING_CODE_ADVICE, fences, is_missing_code
from ..terms.basis import Basis
from ..terms.inputs import Inputs
from ..terms.term import Span, Term

# A point of a curve is far out at this many times its range beyond that range.
FAR = 20.0


class Range(NamedTuple):
    """The least and the greatest value of each of some columns."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Matrix) -> "Range":
        if not isinstance(values, np.ndarray):
            return cls(*column_ranges(values))
        return cls(values.min(axis=0).astype(float), values.max(axis=0).astype(float))

    def far_out(self, inputs: Inputs, curves: list[slice], scales: Array | None = None) -> Array:
        """(cell, [row, column]): missing-value codes, and the `curves`' points that are FAR.

        The inputs have been multiplied by any `scales`.
        """
        width, reach = self.high - self.low, np.full(len(self.low), np.inf)
        for points in curves:
            # A point that hardly varied in training, by chance, must not make every row far out.
            width[points] = np.maximum(width[points], width[points].mean())
            reach[points] = FAR * width[points] if width[points].any() else np.inf
        below, above = fences(self.low, self.high, width)

        def cells(part: slice) -> Array:
            values = inputs.block(part)
            at = np.flatnonzero((values.min(axis=0) < below) | (values.max(axis=0) > above))
            values = values[:, at]
            far = (values < (self.low - reach)[at]) | (values > (self.high + reach)[at])
            measured = values if scales is None else (values / scales[at]).astype(np.float32)
            coded = is_missing_code(measured) & ((values < below[at]) | (values > above[at]))
            i, j = np.nonzero(far | coded)
            return np.column_stack([part.start + i, at[j]])

        return np.vstack([np.zeros((0, 2), np.int64), *map_threads(cells, inputs.blocks())])

    def codes_in(self, values: Matrix) -> Array:
        """(cell, [row, column]): missing-value codes, such as -999."""
        if isinstance(values, np.ndarray):
            return self.far_out(Inputs(values), [])
        limits = fences(self.low, self.high, self.high - self.low)
        below, above = (np.repeat(limit, np.diff(values.indptr)) for limit in limits)
        stored = values.data
        return stored_coordinates(
            values, is_missing_code(stored) & ((stored < below) | (stored > above))
        )

    def compared(self, name: str, value: float, column: int) -> str:
        """A clause that sets a value against its column's range."""
        return f"{name} is {value:.6g}, against {self.low[column]:.3g} to {self.high[column]:.3g}"


def _input_compared(term: Term, position: int, value: float, low: float, high: float) -> str:
    """`Range.compared` for a term's input. The range's ends get enough digits to differ."""
    digits = 3 if high - low > 0.1 * abs(high) else 7
    ends = " to ".join(term.shown_value(position, end, digits) for end in (low, high))
    return f"{term.input_name(position)} is {term.shown_value(position, value, 6)}, against {ends}"


def _extrapolated(span: Span, inputs: Inputs) -> Array:
    """(cell, [row, column]): the values at which a smooth is extrapolated far."""

    def cells(part: slice) -> Array:
        indices = np.argwhere(span.is_far(inputs.block(part)[:, span.inputs]))
        return np.asarray(indices + np.array([part.start, span.inputs.start]))

    return np.vstack([np.zeros((0, 2), np.int64), *map_threads(cells, inputs.blocks())])


@dataclass(frozen=True, eq=False)
class Ranges:
    """The ranges of all covariates, in a sample of the training rows."""

    terms: list[Range]  # of each component's inputs
    scalars: Array  # the positions of those that the model uses
    of_scalars: Range
    # The smooths' domains, from all training rows. They follow from the bases, and are not saved.
    spans: Mapping[Term, list[Span]] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Predictors, scalars: Array) -> "Ranges":
        terms = [Range.of(inputs.block(slice(None))) for inputs in sample.inputs]
        return cls(terms, scalars, Range.of(sample.scalars[:, scalars]))

    def with_spans(self, fitted: Iterable[tuple[Term, Basis]]) -> "Ranges":
        return replace(self, spans={term: term.spans(basis) for term, basis in fitted})

    def _far_rows(
        self, predictors: Predictors, components: list[Component], names: list[str]
    ) -> Iterator[tuple[Array, str]]:
        """For each term and for the scalars: the far rows, and a clause on the first."""
        positions = {component.term: j for j, component in enumerate(components)}
        for term, k in positions.items():
            if term.random_effect:
                continue
            ranges, inputs = self.terms[k], predictors.inputs[k]
            checks = [(ranges.far_out(inputs, list(term.signals.values()), term.scales), *ranges)]
            for span in self.spans.get(term, ()):
                low, high = np.zeros((2, term.width))
                low[span.inputs], high[span.inputs] = span.low, span.high
                checks.append((_extrapolated(span, inputs), low, high))
            for cells, low, high in (check for check in checks if len(check[0])):
                j = cells[0, 1]
                value = inputs.block(cells[0, :1])[0, j]
                yield cells[:, 0], _input_compared(term, j, value, low[j], high[j])
        used = predictors.scalars[:, self.scalars]
        if len(self.scalars) and len(cells := self.of_scalars.codes_in(used)):
            i, j = cells[0]
            name = repr(names[self.scalars[j]])
            yield cells[:, 0], self.of_scalars.compared(name, float(used[i, j]), j)

    def warn_of_far_rows(
        self,
        predictors: Predictors,
        labels: pd.Index,
        components: list[Component],
        names: list[str],
    ) -> None:
        """`labels` are those of the rows, and `names` those of all scalars."""
        if findings := list(self._far_rows(predictors, components, names)):
            count = len(np.unique(np.hstack([rows for rows, _ in findings])))
            rows, clause = findings[0]
            warn(
                f"The data has {counted(count, 'row')} far outside the training data, where "
                f"predictions mean little. In row {shown(labels[rows[0]])}, {clause} in training. "
                f"Check its unit. {MISSING_CODE_ADVICE}"
            )
