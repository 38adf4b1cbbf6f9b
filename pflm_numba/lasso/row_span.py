"""Paths in the n x n form of `engine/row_span.py`, for a ridge block far wider than the rows.

`RowSpanCholesky` would need no code here, but it cannot feed the compiled paths. With 100 rows, 800
features and 10 scalars, a cross-validated fit took nine times as long that way.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.arrays import Array
from ..compiled.path import PathJob
from ..engine.columns import side_by_side
from ..engine.row_span import row_span
from ..training.layout import Layout
from .fold_solver import Solutions
from .memory_folds import MemoryFolds
from .warm_start import WarmStart

# Finding the span costs about as much as it saves where the features are this many times the rows.
# That is earlier than for a single fit, since all folds and values of lam share it.
WIDER = 1.5


def is_wide(layout: Layout, nobs: int) -> bool:
    return layout.rank - layout.free > WIDER * nobs


class RowSpanFolds(MemoryFolds):
    """Solves each mu on a design matrix whose features are replaced by the span of their rows."""

    @cached_property
    def _reduced(self) -> dict[bytes, tuple[Array, MemoryFolds]]:
        """For each ridge of the last job: the basis Q of the span, and the folds on it."""
        return {}

    def _reduce(self, ridge: Array) -> tuple[Array, MemoryFolds]:
        layout, X, first = self.layout, self.rows.X, 1 + self.layout.free
        span = row_span(X, np.arange(first, 1 + self.rank), ridge[layout.free :])
        parts = [X.take(np.arange(first)), span.X, X.take(layout.penalized)]
        rows = replace(self.rows, X=side_by_side([part for part in parts if len(part)])).packed()
        warm_start = WarmStart(rows.with_folds([]), self.warm_start.eta)
        folds = MemoryFolds(layout, self.ranef, rows, self.folds, warm_start)
        folds.rank, folds.screened = layout.free + len(span.X), self.screened
        return span.basis, folds

    def solve(self, solutions: Solutions, job: PathJob, tick: Callable[[], None]) -> None:
        keys, first = [ridge.tobytes() for ridge in job.ridges], 1 + self.layout.free
        for stale in self._reduced.keys() - keys:
            del self._reduced[stale]
        for mu, (key, ridge) in enumerate(zip(keys, job.ridges, strict=True)):
            basis, folds = self._reduced[key] = self._reduced.get(key) or self._reduce(ridge)
            scales, thresholds = np.sqrt(ridge[first - 1 :]), job.penalty.thresholds
            free, features, scalars = np.split(job.coefs[:, [mu]], [first, 1 + self.rank], axis=-1)
            coefs = np.concatenate([free, features * scales @ basis, scalars], axis=-1).copy()
            thresholds = thresholds[:, [mu % thresholds.shape[1]]].copy()
            reduced = job._replace(
                ridges=np.repeat([[0.0, 1.0]], [first - 1, basis.shape[1]], axis=1),
                penalty=job.penalty._replace(thresholds=thresholds),
                coefs=coefs,
                gaps=job.gaps[:, [mu]].copy(),
            )
            effects = solutions.effects[:, mu : mu + 1]
            folds.solve(Solutions(solutions.working, coefs, effects), reduced, tick)
            free, spanned, scalars = np.split(coefs, [first, 1 + folds.rank], axis=-1)
            job.coefs[:, [mu]] = np.concatenate([free, spanned @ basis.T / scales, scalars], -1)
            job.gaps[:, [mu]] = reduced.gaps
