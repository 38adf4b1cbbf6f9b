"""Two ways to a smaller regression: the span of the rows, and doing without weak features."""

import numpy as np

from ..common.arrays import Array
from ..engine.cholesky import Cholesky
from ..engine.columns import Block
from ..engine.memory_rows import MemoryQuadratic
from ..engine.moments import Moments
from ..engine.products import on_columns
from ..engine.row_span import row_span
from ..engine.rows import Point, Quadratic
from ..training.layout import Layout

# The weakest features' degrees of freedom may add up to this share of their term's.
WEAK_SHARE = 0.1


class RowSpan:
    """A ridge regression's columns, as those with no penalty and then the span of the others.

    The layout is stacked. Any columns `beside` the regression come last in the new table.
    """

    def __init__(
        self,
        approx: Quadratic | None,
        layout: Layout,
        columns: Array,
        ridge: Array,
        beside: Array,
    ) -> None:
        assert isinstance(approx, MemoryQuadratic)
        self.whole, self.is_shrunk, self.n_eta = approx, ridge > 0, layout.copies
        free = np.append(0, layout.sources(columns[~self.is_shrunk]))
        features, last = layout.sources(columns[self.is_shrunk]), layout.sources(beside)
        mus = np.sqrt(ridge[self.is_shrunk][:: self.n_eta, None])
        self.span = row_span(approx.rows.X, features, mus[:, 0] ** 2).basis
        self.blocks = [Block(free), Block(features, self.span / mus), Block(last)]
        self.ridge = np.repeat(
            [0.0, 1.0], [np.sum(~self.is_shrunk), self.span.shape[1] * self.n_eta]
        )
        coef, effects = approx.point
        point = Point(
            np.vstack([coef[free], self.span.T @ (coef[features] * mus), coef[last]]), effects
        )
        # The linear predictor keeps what the span lacks of it, until the regression is refitted.
        rows = approx.rows.restricted(self.blocks).packed()
        self.approx = MemoryQuadratic(rows, approx.query._replace(point=point), approx.linear)

    def on_whole_table(self, approx: Quadratic) -> Quadratic:
        coef, effects = approx.point
        point = Point(on_columns(self.blocks, coef, len(self.whole.point.coef)), effects)
        return self.whole.rows.evaluate(approx.query._replace(point=point))

    def edf(self, white: Cholesky) -> Array:
        """Of the first columns, from the new ones' factor. The classes share a feature's evenly."""
        span, first, edf = self.span, np.sum(~self.is_shrunk), np.empty(len(self.is_shrunk))
        root = white.forward(np.eye(len(self.ridge))[:, first:]).T.reshape(span.shape[1], -1)
        learned = span - span @ (root @ root.T) / self.n_eta
        edf[~self.is_shrunk] = white.kept[:first]
        edf[self.is_shrunk] = np.vecdot(learned, span).repeat(self.n_eta)
        return edf.clip(0)


def weak_features(moments: Moments, columns: Array, ridge: Array) -> Array:
    """Those of one term's columns that barely move the fit."""
    strengths = (moments.squares(columns) / ridge).reshape(-1, moments.n_eta).mean(axis=1)
    order, allowance = strengths.argsort(), WEAK_SHARE * np.minimum(strengths, 1).sum()
    weak = order[strengths[order].cumsum() < allowance]
    return np.ravel(columns.reshape(-1, moments.n_eta)[weak])
