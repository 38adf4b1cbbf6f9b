"""`Rows` that are held in memory, and their quadratic approximation."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..compiled.threads import map_threads
from .columns import Block, Columns, Dense
from .derivatives import Derivatives
from .loss import Differentiator, Loss
from .products import CrossProducts, FoldSums, RowProducts, Summed, SummedSets
from .rows import ALL, Null, Point, Quadratic, Query, Result, Rows, Spread, Task
from .splits import Split

# The whole Gram matrix is formed for up to this many entries, or up to the second limit if rows
# outnumber columns. With several classes, the first also limits the columns.
MOST_SUMMED, MOST_SUMMED_IF_TALL = 400, 2000


@dataclass(frozen=True, eq=False)
class MemoryRows(Rows):
    loss: Loss
    intercept: bool
    X: Columns  # the design matrix; column 0 is all ones
    Z: Columns  # the random effects' columns
    y: Array
    weights: Array  # sum to 1 over the whole data, of which these rows may be a part
    offset: Array
    groups: Array | None = None
    folds: Sequence[Split] = ()
    # A cache, by fold, of what depends on neither X nor the point. Restricted rows share it.
    _known: dict[Any, Any] = field(default_factory=dict)

    @property
    def fold_count(self) -> int:  # type: ignore[override]
        return len(self.folds)

    @cached_property
    def spread(self) -> Spread:  # type: ignore[override]
        return Spread.of(self.X.sums(self.weights), self.X.squares(self.weights))

    def with_folds(self, folds: Sequence[Split]) -> Self:
        return replace(self, folds=folds, _known={})

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, loss=loss, _known={})

    def restricted(self, blocks: Sequence[Block]) -> Self:
        return replace(self, X=self.X.restricted(blocks))

    def packed(self) -> Self:
        """The same rows with X in one array, if all its parts are dense."""
        return replace(self, X=Dense(self.X.dense())) if self.X.arrays else self

    def at(self, rows: Array | slice) -> "MemoryRows":
        """A subset of the rows. Their weights are not renormalised."""
        subset = self.X.at(rows), self.Z.at(rows), self.y[rows], self.weights[rows]
        return MemoryRows(self.loss, self.intercept, *subset, self.offset[rows])

    def _once(self, key: object, build: Callable[[], Result]) -> Result:
        if key not in self._known:
            self._known[key] = build()
        value: Result = self._known[key]
        return value

    def fold_weights(self, fold: int) -> tuple[Array, Array]:
        """The training weights and the test weights, scaled so that the former sum to 1."""

        def build() -> tuple[Array, Array]:
            train, test = np.multiply(self.folds[fold].counts(len(self.weights)), self.weights)
            return train / train.sum(), test / train.sum()

        return (self.weights, 0 * self.weights) if fold == ALL else self._once(fold, build)

    def test_weight(self, fold: int) -> float:
        if fold == ALL:
            return 0.0
        _, test, fractions = self.folds[fold]
        return float((self.weights[test] * (1 if fractions is None else fractions)).sum())

    def differentiator(self, query: Query) -> Differentiator:
        def build() -> Differentiator:
            weights = self.fold_weights(query.fold)[0]
            return self.loss.differentiator(self.y, weights, expected=query.exact)

        return self._once((query.fold, query.exact), build)

    def linear(self, coefs: Array, effects: Array) -> Array:
        """X coefs + Z effects, as (..., row): the linear predictor without the offset."""
        linear = self.X.times(coefs)
        return linear + self.Z.times(effects) if len(self.Z) else linear

    def evaluate(self, query: Query) -> "MemoryQuadratic":
        return MemoryQuadratic(self, query, self.linear(query.point.coef.T, query.point.effects.T))

    def finish(self, task: Task[Result], stop: Array | None = None) -> Result:
        """Run a task to its end, unless another thread sets `stop`."""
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

    def total(self, function: Callable[["MemoryRows"], Result]) -> Result:
        return function(self)

    @property
    def zero(self) -> Point:
        n_eta = self.loss.n_eta
        return Point(np.zeros((len(self.X), n_eta)), np.zeros((len(self.Z), n_eta)))

    def start(self, mean: Array | None = None) -> "MemoryQuadratic":
        """`mean` is the `mean_response` of the whole data, if these rows are a part of it."""
        if self.loss.quadratic:
            return MemoryQuadratic(
                self, Query(self.zero, exact=True), np.zeros((1, len(self.offset)))
            )
        mean = self.loss.mean_response(self.y, self.weights) if mean is None else mean
        eta = np.atleast_2d(self.loss.start(self.y, mean))
        start = MemoryQuadratic(self, Query(self.zero, exact=True), eta - self.offset)
        start.is_at_point = False
        return start

    def null(self, fold: int = ALL) -> Null:
        loss, y, point = self.loss, self.y, self.zero

        def build() -> tuple[Array, float]:
            weights, intercepts = self.fold_weights(fold)[0], np.zeros(loss.n_eta)
            if self.intercept:
                intercepts = loss.null_intercept(y, self.offset, weights)
            deviance = loss.deviance(y, np.add.outer(intercepts, self.offset), weights).item()
            return intercepts, max(deviance, loss.min_null_deviance(loss.mean_response(y, weights)))

        point.coef[0], deviance = self._once((fold, "null"), build)
        return Null(point, deviance)


class MemoryQuadratic(Quadratic):
    rows: MemoryRows

    def __init__(self, rows: MemoryRows, query: Query, linear: Array) -> None:
        self.rows, self.query, self.linear, self.eta = rows, query, linear, linear + rows.offset
        self.derivatives: Derivatives = rows.differentiator(query)(self.eta)

    @property
    def deviance(self) -> float:  # type: ignore[override]
        return self.derivatives.deviance

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.derivatives.rounding

    @cached_property
    def residual(self) -> Array:
        rows, residual, correct = self.rows, self.derivatives.residual, self.query.correction
        return residual + correct(rows.X, rows.Z, self.derivatives) if correct else residual

    @cached_property
    def score(self) -> Point:  # type: ignore[override]
        return Point(self.rows.X.sums(self.residual).T, self.rows.Z.sums(self.residual).T)

    @cached_property
    def products(self) -> RowProducts:  # type: ignore[override]
        rows = self.rows
        return RowProducts(rows.X, rows.Z, self.derivatives, self.linear, self.residual)

    @cached_property
    def _all_products(self) -> Summed | None:
        """All cross-products, if forming them once costs less than forming some several times."""
        return self.products.summed() if self._is_narrow else None

    @property
    def _is_narrow(self) -> bool:
        (width, count), n_eta = self.rows.X.shape, self.rows.loss.n_eta
        is_tall = width <= count and width * n_eta <= MOST_SUMMED_IF_TALL
        return width * n_eta <= MOST_SUMMED or (is_tall and (n_eta == 1 or width <= MOST_SUMMED))

    def products_of(self, blocks: Sequence[Block]) -> CrossProducts:
        return (self._all_products or self.products).restricted(blocks)

    @cached_property
    def pearson(self) -> float:  # type: ignore[override]
        return self.derivatives.pearson(self.residual)

    @property
    def information(self) -> float:  # type: ignore[override]
        approx = self.derivatives
        trace = np.square(approx.directions).sum(axis=1) @ approx.curvatures.sum(axis=1)
        return float(trace * self.rows.loss.unit**2)

    @property
    def held_out(self) -> float:  # type: ignore[override]
        train, test = self.rows.fold_weights(self.query.fold)
        deviance = self.rows.loss.held_out_deviance(self.rows.y, self.eta, train, test)
        return float(deviance.item() / test.sum())

    def _on(self, rows: MemoryRows, kept: Array | slice = slice(None)) -> "MemoryQuadratic":
        return MemoryQuadratic(rows, self.query._replace(fold=ALL), self.linear[:, kept])

    def set_sums(self, row_sets: Sequence[Array | None]) -> SummedSets:
        """The cross-products of each set of rows (None for all), with unnormalised weights."""
        rows, whole = self.rows, self if self.query.fold == ALL else self._on(self.rows)

        def summed(kept: Array | None) -> Summed:
            return (whole if kept is None else self._on(rows.at(kept), kept)).products.summed()

        return whole.products.dense_sums(row_sets) or SummedSets.of(map_threads(summed, row_sets))

    @cached_property
    def _all_fold_sums(self) -> FoldSums | None:
        """Of every column and fold, if combining them costs less than a pass over the rows."""
        (width, count), folds = self.rows.X.shape, self.rows.fold_count
        is_small = self._is_narrow and folds * width * self.rows.loss.n_eta <= count
        return self.fold_sums(None, range(folds)) if is_small else None

    def fold_sums(self, blocks: Sequence[Block] | None, folds: Sequence[int]) -> FoldSums:
        if blocks and len(folds) == self.rows.fold_count and (sums := self._all_fold_sums):
            return sums.restricted(blocks)
        rows = self.rows if blocks is None else self.rows.restricted(blocks)
        approx, splits, count = self._on(rows), [rows.folds[k] for k in folds], len(rows.weights)
        if not splits:
            return FoldSums([approx.set_sums([None])[0]], [])
        tests = [split.test for split in splits]
        tested = np.bincount(np.concatenate(tests), minlength=count)
        if tested.max() <= 1 and all(
            each.train is None and each.fractions is None for each in splits
        ):
            # The usual case of disjoint test sets, for which one pass over the rows is enough.
            untested = [] if tested.all() else [np.flatnonzero(tested == 0)]
            return approx.set_sums(tests + untested).by_fold(len(splits))

        def counted(counts: Array) -> Summed:
            reweighted = replace(rows, weights=rows.weights * counts, _known={})
            return self._on(reweighted).set_sums([np.flatnonzero(counts)])[0]

        train, test = zip(*(map(counted, split.counts(count)) for split in splits), strict=True)
        return FoldSums([approx.set_sums([None])[0], *train], list(test))
