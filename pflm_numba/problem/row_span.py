"""The n x n form: a ridge block with more features than there are rows, in the span of those.

By the representer theorem the coefficients are D^-1 Q a, where D has each feature's mu, and Q spans
the rows of the features over their mu. The penalty on `a` is then its sum of squares.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..common.arrays import Array
from ..compiled.path import Job
from ..engine.columns import Block
from ..engine.prior import Levels
from ..engine.table_rows import TableRows
from .layout import Layout
from .samples import Solutions
from .table_samples import TableSamples

# Finding the span costs about as much as it saves where the features are this many times the rows.
WIDER = 1.5


def is_wide(layout: Layout, nobs: int) -> bool:
    return layout.rank - layout.free > WIDER * nobs


class RowSpanSamples(TableSamples):
    """Solves each mu on a table in which the span's columns stand for the features."""

    def __init__(
        self, layout: Layout, levels: Levels, rows: TableRows, folds: Sequence[int]
    ) -> None:
        super().__init__(layout, levels, rows, folds)
        self._spans: dict[bytes, tuple[Array, TableSamples]] = {}

    def _span(self, mus: Array) -> tuple[Array, TableSamples]:
        first, last = 1 + self.layout.free, 1 + self.rank
        features = np.arange(first, last)
        basis = np.linalg.qr(self.rows.table.take(features).dense() / mus[:, None])[0]
        chosen = [
            Block(np.arange(first)),
            Block(features, basis / mus[:, None]),
            Block(self.layout.penalized),
        ]
        rows = self.rows.restricted(chosen)
        narrow = TableSamples(self.layout, self.levels, rows.packed(), self.folds)
        narrow.rank, narrow.screened = self.layout.free + basis.shape[1], self.screened
        return basis, narrow

    def solve(self, found: Solutions, job: Job, tick: Callable[[], None]) -> None:
        first, last, spans = 1 + self.layout.free, 1 + self.rank, {}
        for mu, ridge in enumerate(job.ridges):
            mus, key = np.sqrt(ridge[first - 1 :]), ridge.tobytes()
            basis, narrow = spans[key] = self._spans.get(key) or self._span(mus)
            fixed, features, scalars = np.split(found.coefs[:, [mu]], [first, last], axis=-1)
            coefs = np.ascontiguousarray(
                np.concatenate([fixed, features * mus @ basis, scalars], axis=-1)
            )
            own = Solutions(found.working, coefs, found.effects[:, mu : mu + 1])
            ridges = np.repeat([[0.0, 1.0]], [first - 1, basis.shape[1]], axis=1)
            narrow.solve(
                own,
                inner := job._replace(ridges=ridges, coefs=coefs, gaps=job.gaps[:, [mu]].copy()),
                tick,
            )
            fixed, features, scalars = np.split(coefs, [first, 1 + narrow.rank], axis=-1)
            found.coefs[:, [mu]] = np.concatenate(
                [fixed, features @ basis.T / mus, scalars], axis=-1
            )
            job.gaps[:, [mu]] = inner.gaps
        self._spans = spans
