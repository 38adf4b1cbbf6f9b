"""`Rows` out of memory, which are reached only through passes that sum over them.

A pass gives every query its exact deviance and gradient, so the optimum is the true one. A Hessian
costs far more, so only a few queries, the anchors, get one, and each other borrows the nearest.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..common.arrays import Array, blocks
from ..common.caching import cached_property
from .columns import Block
from .loss import AdditiveLoss, Loss
from .memory_rows import MemoryRows
from .products import CrossProducts, FoldSums, Summed, SummedSets
from .rows import ALL, Null, Point, Quadratic, Query, Result, Rows, Spread, Task

# Limits on a pass's Hessians. Within them, the Hessians cost about as much as the gradients.
FEWEST_ANCHORS, MOST_ANCHORS = 3, 32


def fold_parts(rows: MemoryRows) -> list[Array | None]:
    """The row sets that a pass sums separately: each fold's test rows, or else all rows."""
    return [split.test for split in rows.folds] or [None]


@dataclass(frozen=True, eq=False)
class _PassSums:
    """The result of a pass: deviances and scores by query, and cross-products by anchor."""

    deviances: Array  # (query, [training rows, test rows])
    scores: Array
    ranef_scores: Array
    sums: list[SummedSets]

    @classmethod
    def of(cls, queries: list[Query], anchors: list[int], rows: MemoryRows) -> "_PassSums":
        coefs, effects = (np.array([query.point[k].T for query in queries]) for k in (0, 1))
        held_out, folds = np.array([[query.fold] for query in queries]), np.zeros(len(rows.weights))
        for fold, split in enumerate(rows.folds):
            folds[split.test] = fold
        deviances, scores, by_ranef = np.zeros((len(queries), 2)), 0 * coefs, 0 * effects
        for part in blocks(len(folds), 8 * len(queries) * rows.loss.n_eta):
            chunk, loss = rows.at(part), rows.loss
            eta = (chunk.linear(coefs, effects) + chunk.offset).reshape(len(coefs), *loss.axes, -1)
            tested = chunk.weights * (folds[part] == held_out)
            trained = chunk.weights - tested
            deviances += loss.deviance(chunk.y, eta, np.array([trained, tested])).T
            residuals = loss.residual(chunk.y, eta, np.ones(1)).reshape(len(coefs), loss.n_eta, -1)
            residuals *= trained[:, None]
            scores += chunk.X.sums(residuals)
            by_ranef += chunk.Z.sums(residuals)
        at_anchors = (queries[k]._replace(fold=ALL, exact=True) for k in anchors)
        sums = [rows.evaluate(query).set_sums(fold_parts(rows)) for query in at_anchors]
        return cls(deviances, scores, by_ranef, sums)

    def __add__(self, other: "_PassSums") -> "_PassSums":
        return _PassSums(
            self.deviances + other.deviances,
            self.scores + other.scores,
            self.ranef_scores + other.ranef_scores,
            [a + b for a, b in zip(self.sums, other.sums, strict=True)],
        )


def _on_blocks(
    chosen: Sequence[Block], function: Callable[[MemoryRows], Result], rows: MemoryRows
) -> Result:
    return function(rows.restricted(chosen))


def _with_loss(loss: Loss, function: Callable[[MemoryRows], Result], rows: MemoryRows) -> Result:
    return function(rows.with_loss(loss))


@dataclass(eq=False)
class PassRows(Rows):
    loss: AdditiveLoss
    intercept: bool
    one_pass: Callable[[Callable[[MemoryRows], Any]], Any]
    plain: SummedSets  # the `fold_parts` under the observation weights, with n_eta = 1
    # Their IRLS cross-products: at the start, and later at the anchor with the least test error.
    known: SummedSets
    null_fit: Callable[[], tuple[Array, float]]  # all rows' intercepts and deviance
    least_error: float = np.inf

    by_passes = True

    @property
    def fold_count(self) -> int:  # type: ignore[override]
        return len(self.plain) * (len(self.plain) > 1)

    @cached_property
    def test_weights(self) -> Array:
        return np.asarray(self.plain.matrices[:, 1, 1])

    def test_weight(self, fold: int) -> float:
        return float(self.test_weights[fold])

    def training_weight(self, fold: int) -> float:
        """The fraction of the total weight that is in the fold's training rows."""
        return 1.0 if fold == ALL else float(np.delete(self.test_weights, fold).sum())

    def training(self, parts: SummedSets, fold: int) -> Summed:
        """The sums of a fold's training rows, with weights that sum to 1."""
        return parts.weighted((np.arange(len(parts)) != fold)[None] / self.training_weight(fold))[0]

    def spread_of(self, fold: int) -> Spread:
        sums = self.training(self.plain, fold)
        return Spread.of(sums.with_ones[0], sums.squares)

    @property
    def spread(self) -> Spread:  # type: ignore[override]
        return self.spread_of(ALL)

    @property
    def zero(self) -> Point:
        n_eta, (effects, width) = self.loss.n_eta, self.known.with_ranef.shape[1:]
        return Point(np.zeros(((width - 1) // n_eta, n_eta)), np.zeros((effects // n_eta, n_eta)))

    def total(self, function: Callable[[MemoryRows], Result]) -> Result:
        result: Result = self.one_pass(function)
        return result

    def null(self, fold: int = ALL) -> Null:
        point = self.zero
        point.coef[0], deviance = self.null_fit()
        return Null(point, deviance)

    def start(self, fold: int = ALL) -> Quadratic:
        start = PassQuadratic(self, Query(self.zero, fold), self.known, {})
        start.is_at_point = False
        return start

    def quadratic_at(self, query: Query, sums: CrossProducts) -> Quadratic:
        """The approximation with the gradient that the `known` sums imply. It takes no pass."""
        assert isinstance(sums, Summed)
        approx, (coef, effects) = PassQuadratic(self, query, self.known, {}), query.point
        residual = np.append(1.0, -coef)
        by_ranef = sums.with_ranef @ residual - sums.ranef_gram.times(effects.ravel())
        approx.deviance = self.null_fit()[1]
        approx.score = Point(sums.residual_products(coef, effects), by_ranef.reshape(effects.shape))
        return approx

    def with_loss(self, loss: Loss) -> Self:
        def one_pass(function: Callable[[MemoryRows], Any]) -> Any:
            return self.one_pass(partial(_with_loss, loss, function))

        assert isinstance(loss, AdditiveLoss)
        return replace(self, loss=loss, one_pass=one_pass)

    def restricted(self, chosen: Sequence[Block]) -> Self:
        def one_pass(function: Callable[[MemoryRows], Any]) -> Any:
            return self.one_pass(partial(_on_blocks, chosen, function))

        plain, known = (each.restricted(chosen) for each in (self.plain, self.known))
        return replace(self, one_pass=one_pass, plain=plain, known=known)

    def run(self, tasks: Sequence[Task[Result]]) -> list[Result]:
        results: dict[int, Result] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while answers:
            queries = {}
            for k, answer in answers.items():
                try:
                    queries[k] = tasks[k].send(answer)
                except StopIteration as end:
                    results[k] = end.value
            answers = dict(zip(queries, self._evaluate(list(queries.values())), strict=True))
        return [results[k] for k in range(len(tasks))]

    def _anchors(self, queries: list[Query]) -> dict[int, Array]:
        """Anchors by farthest-point traversal, each with its squared distances to all queries."""
        points = np.array([query.point.coef.ravel() for query in queries])
        hessian, width = self.known.matrices[:, 1:, 1:].sum(axis=0), points.shape[1]

        def distances(k: int) -> Array:
            return np.asarray(np.vecdot((points - points[k]) @ hessian, points - points[k]))

        count = min(max(len(points) * (width + 100) // width**2, FEWEST_ANCHORS), MOST_ANCHORS)
        first = [k for k, query in enumerate(queries) if query.exact] or [len(queries) - 1]
        anchors = {k: distances(k) for k in first}
        while (
            len(anchors) < count and (nearest := np.min(list(anchors.values()), axis=0)).max() > 0
        ):
            anchors[int(nearest.argmax())] = distances(int(nearest.argmax()))
        return anchors

    def _evaluate(self, queries: list[Query]) -> list[Quadratic]:
        if not queries:
            return []
        anchors, approximations = self._anchors(queries), list[Quadratic]()
        answers = self.total(partial(_PassSums.of, queries, list(anchors)))
        sums = dict(zip(anchors, answers.sums, strict=True))
        shared: dict[int, dict[Hashable, Any]] = {k: {} for k in anchors}
        # The Hessian at a point that overshot says little of any other.
        ceiling = 2 * answers.deviances[list(anchors)].sum(axis=1).min()
        ceiling = max(ceiling, 2 * self.null_fit()[1]) if len(anchors) > 1 else ceiling
        reliable = [k for k in anchors if answers.deviances[k].sum() <= ceiling] or list(anchors)
        for k, query in enumerate(queries):
            anchor = k if k in anchors else min(reliable, key=lambda a: anchors[a][k])
            fraction = self.training_weight(query.fold)
            approx = PassQuadratic(self, query, sums[anchor], shared[anchor])
            approx.deviance = float(answers.deviances[k, 0]) / fraction
            approx.score = Point(
                answers.scores[k].T / fraction, answers.ranef_scores[k].T / fraction
            )
            if query.fold != ALL:
                approx.held_out = float(answers.deviances[k, 1] / self.test_weights[query.fold])
                if k == anchor and not query.exact and approx.held_out < self.least_error:
                    self.least_error, self.known = approx.held_out, sums[k]
            approximations.append(approx)
        return approximations


class PassQuadratic(Quadratic):
    rows: PassRows
    held_out = np.nan

    def __init__(
        self, rows: PassRows, query: Query, parts: SummedSets, shared: dict[Hashable, Any]
    ) -> None:
        self.rows, self.query, self.parts, self._shared = rows, query, parts, shared

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return 1e-12 * abs(self.deviance) + 1e-15 * self.products.ywy

    @property
    def pearson(self) -> float:  # type: ignore[override]
        coef, effects = self.point
        residual = np.append(-1.0, coef)[:, None]
        return float(self.products.quadratic(residual, effects.reshape(-1, 1))[0, 0])

    @property
    def information(self) -> float:  # type: ignore[override]
        return float(self.products.with_ones.trace())

    @property
    def products(self) -> Summed:  # type: ignore[override]
        return self.shared("products", lambda: self.rows.training(self.parts, self.query.fold))

    def shared(self, key: Hashable, build: Callable[[], Result]) -> Result:
        if (key := (key, self.query.fold)) not in self._shared:
            self._shared[key] = build()
        value: Result = self._shared[key]
        return value

    def fold_sums(self, chosen: Sequence[Block], folds: Sequence[int]) -> FoldSums:
        sums = self.parts.restricted(chosen).by_fold(len(self.parts) * bool(folds))
        train, test = sums.train, sums.test
        return FoldSums([train[0], *(train[1 + k] for k in folds)], [test[k] for k in folds])
