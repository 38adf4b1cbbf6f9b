"""Rows in memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..compiled.threads import map_threads
from .columns import Block, Columns, Dense
from .expansion import Expansion
from .loss import Expander, Loss
from .products import FoldSums, RowProducts, Summed, SummedSets
from .rows import ALL, Local, Null, Point, Query, Result, Rows, Spread, Task
from .splits import Split


@dataclass(frozen=True, eq=False)
class TableRows(Rows):
    loss: Loss
    intercept: bool
    table: Columns  # the first is all ones
    factors: Columns  # the random effects' columns
    y: Array
    weights: Array  # sum to 1 over all rows, of which these may be a part
    offset: Array
    groups: Array | None = None
    folds: Sequence[Split] = ()
    # What depends on neither the table nor the point, by fold. Restricted rows share it.
    _known: dict[Any, Any] = field(default_factory=dict)

    @property
    def fold_count(self) -> int:  # type: ignore[override]
        return len(self.folds)

    @cached_property
    def spread(self) -> Spread:  # type: ignore[override]
        return Spread.of(self.table.sums(self.weights), self.table.squares(self.weights))

    def with_folds(self, folds: Sequence[Split]) -> Self:
        return replace(self, folds=folds, _known={})

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, loss=loss, _known={})

    def restricted(self, blocks: Sequence[Block]) -> Self:
        return replace(self, table=self.table.restricted(blocks))

    def packed(self) -> Self:
        """With a table that is dense throughout in one array."""
        return replace(self, table=Dense(self.table.dense())) if self.table.arrays else self

    def at(self, rows: Array | slice) -> "TableRows":
        """Some of the rows, with their weights as they are."""
        given = self.table.at(rows), self.factors.at(rows), self.y[rows], self.weights[rows]
        return TableRows(self.loss, self.intercept, *given, self.offset[rows])

    def _once(self, key: object, build: Callable[[], Result]) -> Result:
        if key not in self._known:
            self._known[key] = build()
        found: Result = self._known[key]
        return found

    def fold_weights(self, fold: int) -> tuple[Array, Array]:
        """Of the training and of the test rows, on the scale on which the first sum to 1."""

        def build() -> tuple[Array, Array]:
            train, test = np.multiply(self.folds[fold].counts(len(self.weights)), self.weights)
            return train / train.sum(), test / train.sum()

        return (self.weights, 0 * self.weights) if fold == ALL else self._once(fold, build)

    def test_weight(self, fold: int) -> float:
        if fold == ALL:
            return 0.0
        _, test, shares = self.folds[fold]
        return float((self.weights[test] * (1 if shares is None else shares)).sum())

    def expander(self, query: Query) -> Expander:
        def build() -> Expander:
            weights = self.fold_weights(query.fold)[0]
            return self.loss.expander(self.y, weights, expected=query.exact)

        return self._once((query.fold, query.exact), build)

    def linear(self, coefs: Array, effects: Array) -> Array:
        """From (..., column) and (..., level) to (..., row), without the offset."""
        linear = self.table.times(coefs)
        return linear + self.factors.times(effects) if len(self.factors) else linear

    def evaluate(self, query: Query) -> "TableLocal":
        return TableLocal(self, query, self.linear(query.point.coef.T, query.point.effects.T))

    def finish(self, task: Task[Result], stop: Array | None = None) -> Result:
        """Answer its queries until it returns, or another thread has set `stop`."""
        try:
            query = next(task)
            while stop is None or not stop[0]:
                query = task.send(self.evaluate(query))
        except StopIteration as end:
            result: Result = end.value
            return result
        raise CancelledError

    def run(self, tasks: Sequence[Task[Result]]) -> list[Result]:
        return map_threads(self.finish, tasks)

    def total(self, function: Callable[["TableRows"], Result]) -> Result:
        return function(self)

    @property
    def zero(self) -> Point:
        depth = self.loss.depth
        return Point(np.zeros((len(self.table), depth)), np.zeros((len(self.factors), depth)))

    def start(self, mean: Array | None = None) -> "TableLocal":
        """`mean` is the `mean_response` of all rows, if these are not all."""
        if self.loss.quadratic:
            return TableLocal(self, Query(self.zero, exact=True), np.zeros((1, len(self.offset))))
        mean = self.loss.mean_response(self.y, self.weights) if mean is None else mean
        eta = np.atleast_2d(self.loss.start(self.y, mean))
        return TableLocal(self, Query(self.zero, exact=True), eta - self.offset)

    def null(self, fold: int = ALL) -> Null:
        loss, y, point = self.loss, self.y, self.zero

        def build() -> tuple[Array, float]:
            weights, intercepts = self.fold_weights(fold)[0], np.zeros(loss.depth)
            if self.intercept:
                intercepts = loss.null_intercept(y, self.offset, weights)
            deviance = loss.deviance(y, np.add.outer(intercepts, self.offset), weights).item()
            return intercepts, max(deviance, loss.least_null(loss.mean_response(y, weights)))

        point.coef[0], deviance = self._once((fold, "null"), build)
        return Null(point, deviance)


class TableLocal(Local):
    rows: TableRows

    def __init__(self, rows: TableRows, query: Query, linear: Array) -> None:
        self.rows, self.query, self.linear, self.eta = rows, query, linear, linear + rows.offset
        self.expansion: Expansion = rows.expander(query)(self.eta)

    @property
    def deviance(self) -> float:  # type: ignore[override]
        return self.expansion.deviance

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.expansion.rounding

    @cached_property
    def residual(self) -> Array:
        rows, residual, correct = self.rows, self.expansion.residual, self.query.correction
        return residual + correct(rows.table, rows.factors, self.expansion) if correct else residual

    @cached_property
    def score(self) -> Point:  # type: ignore[override]
        return Point(self.rows.table.sums(self.residual).T, self.rows.factors.sums(self.residual).T)

    @cached_property
    def products(self) -> RowProducts:  # type: ignore[override]
        rows = self.rows
        return RowProducts(rows.table, rows.factors, self.expansion, self.linear, self.residual)

    @property
    def pearson(self) -> float:  # type: ignore[override]
        return self.expansion.pearson(self.residual)

    @property
    def information(self) -> float:  # type: ignore[override]
        local = self.expansion
        trace = np.square(local.directions).sum(axis=1) @ local.curvatures.sum(axis=1)
        return float(trace * self.rows.loss.unit**2)

    @property
    def held_out(self) -> float:  # type: ignore[override]
        train, test = self.rows.fold_weights(self.query.fold)
        deviance = self.rows.loss.held_out_deviance(self.rows.y, self.eta, train, test)
        return float(deviance.item() / test.sum())

    def _on(self, rows: TableRows, kept: Array | slice = slice(None)) -> "TableLocal":
        return TableLocal(rows, self.query._replace(fold=ALL), self.linear[:, kept])

    def set_sums(self, row_sets: Sequence[Array | None]) -> SummedSets:
        """The cross-products of some sets of rows, or of all for None, at their own weights."""
        rows, whole = self.rows, self if self.query.fold == ALL else self._on(self.rows)

        def summed(kept: Array | None) -> Summed:
            return (whole if kept is None else self._on(rows.at(kept), kept)).products.summed()

        return whole.products.dense_sums(row_sets) or SummedSets.of(map_threads(summed, row_sets))

    def fold_sums(self, blocks: Sequence[Block] | None, folds: Sequence[int]) -> FoldSums:
        rows = self.rows if blocks is None else self.rows.restricted(blocks)
        local, splits, count = self._on(rows), [rows.folds[k] for k in folds], len(rows.weights)
        if not splits:
            return FoldSums([local.set_sums([None])[0]], [])
        tests = [split.test for split in splits]
        tested = np.bincount(np.concatenate(tests), minlength=count)
        if tested.max() <= 1 and all(each.train is None and each.shares is None for each in splits):
            # The usual case, in which one pass over the rows gives all.
            untested = [] if tested.all() else [np.flatnonzero(tested == 0)]
            return local.set_sums(tests + untested).by_fold(len(splits))

        def counted(counts: Array) -> Summed:
            own = replace(rows, weights=rows.weights * counts, _known={})
            return self._on(own).set_sums([np.flatnonzero(counts)])[0]

        train, test = zip(*(map(counted, split.counts(count)) for split in splits), strict=True)
        return FoldSums([local.set_sums([None])[0], *train], list(test))
