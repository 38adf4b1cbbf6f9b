"""The n x n form: a ridge block with more features than there are rows, in the span of those.

By the representer theorem the coefficients are D^-1 Q a, where D has each feature's mu, and Q spans
the rows of the features over their mu. The penalty on `a` is then its sum of squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.path import Job
from ..engine.columns import Block
from ..engine.dense import orthonormal_columns
from ..engine.memory_rows import MemoryRows
from ..engine.prior import RandomEffects
from ..training.layout import Layout
from .fold_solver import Solutions
from .memory_folds import MemoryFolds
from .warm_start import WarmStart

# Finding the span costs about as much as it saves where the features are this many times the rows.
WIDER = 1.5


def is_wide(layout: Layout, nobs: int) -> bool:
    return layout.rank - layout.free > WIDER * nobs


class Span(NamedTuple):
    """At one value of mu."""

    basis: Array  # Q
    start: WarmStart  # whose rows have a table in which the span's columns stand for the features


class Spans:
    """Keeps those that were last asked for, which the folds and the final fit then share."""

    def __init__(self, layout: Layout, start: WarmStart) -> None:
        self.layout, self.start, self._known = layout, start, dict[bytes, Span]()

    def at(self, ridges: Array) -> list[Span]:
        self._known = {
            ridge.tobytes(): self._known.get(ridge.tobytes()) or self._span(ridge)
            for ridge in ridges
        }
        return [self._known[ridge.tobytes()] for ridge in ridges]

    def _span(self, ridge: Array) -> Span:
        layout, rows = self.layout, self.start.rows
        features = np.arange(1 + layout.free, 1 + layout.rank)
        mus = np.sqrt(ridge[layout.free :, None])
        basis = orthonormal_columns(rows.X.take(features).dense() / mus)
        chosen = [
            Block(np.arange(1 + layout.free)),
            Block(features, basis / mus),
            Block(layout.penalized),
        ]
        return Span(basis, WarmStart(rows.restricted(chosen).packed(), self.start.near))


class RowSpanFolds(MemoryFolds):
    """Solves each mu on the table of its span."""

    def __init__(
        self,
        layout: Layout,
        ranef: RandomEffects,
        rows: MemoryRows,
        folds: Sequence[int],
        spans: Spans,
    ) -> None:
        super().__init__(layout, ranef, rows, folds, spans.start)
        self.spans, self._narrow = spans, dict[WarmStart, MemoryFolds]()

    def _on(self, span: Span) -> MemoryFolds:
        rows = replace(self.rows, X=span.start.rows.X)
        narrow = MemoryFolds(self.layout, self.ranef, rows, self.folds, span.start)
        narrow.rank, narrow.screened = self.layout.free + span.basis.shape[1], self.screened
        return narrow

    def solve(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        first, last, spans = 1 + self.layout.free, 1 + self.rank, self.spans.at(job.ridges)
        self._narrow = {
            each.start: self._narrow.get(each.start) or self._on(each) for each in spans
        }
        for mu, (basis, start) in enumerate(spans):
            mus, narrow = np.sqrt(job.ridges[mu, first - 1 :]), self._narrow[start]
            fixed, features, scalars = np.split(found.coefs[:, [mu]], [first, last], axis=-1)
            coefs = np.ascontiguousarray(
                np.concatenate([fixed, features * mus @ basis, scalars], axis=-1)
            )
            own = Solutions(found.working, coefs, found.effects[:, mu : mu + 1])
            ridges = np.repeat([[0.0, 1.0]], [first - 1, basis.shape[1]], axis=1)
            thresholds = job.penalty.thresholds
            penalty = job.penalty._replace(
                thresholds=thresholds[:, [mu % thresholds.shape[1]]].copy()
            )
            narrow.solve(
                own,
                inner := job._replace(
                    ridges=ridges, penalty=penalty, coefs=coefs, gaps=job.gaps[:, [mu]].copy()
                ),
                tick,
            )
            fixed, features, scalars = np.split(coefs, [first, 1 + narrow.rank], axis=-1)
            found.coefs[:, [mu]] = np.concatenate(
                [fixed, features @ basis.T / mus, scalars], axis=-1
            )
            job.gaps[:, [mu]] = inner.gaps
