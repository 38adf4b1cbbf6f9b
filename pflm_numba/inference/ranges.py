"""The range of each predictor in training, by which prediction knows a value that is far out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..compiled.threads import map_threads
from ..design import Component, Predictors
from ..errors import counted, shown, warn
from ..frames.codes import MEND, fences, is_code
from ..terms.inputs import Inputs

# A point of a curve is far out at this many times its range beyond that range.
FAR = 20.0


class Range(NamedTuple):
    """Of each of some columns."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> "Range":
        return cls(values.min(axis=0).astype(float), values.max(axis=0).astype(float))

    def far_out(self, inputs: Inputs, curves: list[slice]) -> Array:
        """(cell, [row, column]): the codes for no data, and the `curves`' points that are FAR."""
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
            coded = is_code(values) & ((values < below[at]) | (values > above[at]))
            i, j = np.nonzero(far | coded)
            return np.column_stack([part.start + i, at[j]])

        return np.vstack([np.zeros((0, 2), np.int64), *map_threads(cells, inputs.blocks())])


@dataclass(frozen=True, eq=False)
class Ranges:
    """They come from a sample of the training rows."""

    terms: list[Range]  # of each component's inputs
    scalars: Array  # the positions of those that the model uses
    of_scalars: Range

    @classmethod
    def of(cls, sample: Predictors, scalars: Array) -> "Ranges":
        terms = [Range.of(inputs.block(slice(None))) for inputs in sample.inputs]
        return cls(terms, scalars, Range.of(sample.scalars[:, scalars]))

    def _findings(
        self, predictors: Predictors, components: list[Component], names: list[str]
    ) -> Iterator[tuple[Array, str]]:
        """For each term and for the scalars: the rows that are far out, and how the first is."""
        places = {component.term: j for j, component in enumerate(components)}
        tables: list[tuple[Range, Inputs, list[slice], Callable[[int], str]]] = [
            (self.terms[j], predictors.inputs[j], term.curve_spans, term.input_name)
            for term, j in places.items()
            if not term.random_effect
        ]
        if len(self.scalars):
            used = Inputs(predictors.scalars[:, self.scalars])
            tables.append((self.of_scalars, used, [], lambda j: repr(names[self.scalars[j]])))
        for known, inputs, curves, describe in tables:
            if len(cells := known.far_out(inputs, curves)):
                j = cells[0, 1]
                value, usual = inputs.block(cells[0, :1])[0, j], (known.low[j], known.high[j])
                told = f"{describe(j)} is {value:.6g}, against {usual[0]:.3g} to {usual[1]:.3g}"
                yield cells[:, 0], told

    def warn_of_far_rows(
        self,
        predictors: Predictors,
        labels: pd.Index,
        components: list[Component],
        names: list[str],
    ) -> None:
        """`labels` are those of the rows, and `names` those of all scalars."""
        if found := list(self._findings(predictors, components, names)):
            (rows, told), count = found[0], len(np.unique(np.hstack([rows for rows, _ in found])))
            warn(
                f"The data has {counted(count, 'row')} far outside the training data, where "
                f"predictions mean little. In row {shown(labels[rows[0]])}, {told} in training. "
                f"{MEND}"
            )
