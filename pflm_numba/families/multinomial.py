"""One of several classes, with the softmax link.

Adding the same to every class's linear predictor changes nothing, and the penalties are least when
they sum to zero. So the model is fitted on orthonormal contrasts, one fewer than the classes. The
penalties are the same on any such contrasts, which is why no class is special.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Array, check_allocation
from ..compiled.threads import map_threads, sum_threads
from ..errors import InputError, counted, listed, shown
from ..frames.columns import Level, levels
from ..frames.tables import Table
from .cuts import separates
from .interface import CoupledFamily, Expansion

FEW_ROWS = 5  # in a class
# The share of a class that some fold's training rows lack, and the least curvature between two.
ABSENT, LEAST_CURVATURE = 1e-12, 1e-12


def contrasts(count: int) -> Array:
    """(class, contrast): Helmert's, of unit length. Saved covariances are in these."""
    sizes = np.arange(1, count)
    signs = np.triu(np.ones((count, count - 1))) - np.eye(count, count - 1, -1) * sizes
    return np.asarray(signs / np.sqrt(sizes * (sizes + 1)))


def _log_softmax(scores: Array) -> Array:
    shifted = scores - scores.max(axis=-2, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=-2, keepdims=True)))


class _Softmax(Expansion):
    """Its Hessian is a sum over pairs of classes, in which nothing cancels when one is certain."""

    def __init__(self, basis: Array, codes: Array, eta: Array, weights: Array) -> None:
        self.basis, self.codes, self.weights = basis, codes, weights
        self.logs, self.own = _log_softmax(basis @ eta), (codes, np.arange(len(codes)))
        self.deviance = float(-2 * self.logs[self.own] @ weights)

    def at(self, eta: Array) -> Expansion:
        return _Softmax(self.basis, self.codes, eta, self.weights)

    @cached_property
    def shares(self) -> Array:
        return np.exp(self.logs)

    @cached_property
    def misses(self) -> Array:
        misses = -self.shares * self.weights
        misses[self.own] += self.weights
        return np.asarray(misses)

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.basis.T @ self.misses)

    def _pair_weights(self, pair: tuple[int, int]) -> Array:
        first, second = self.shares[list(pair)]
        return np.asarray((first * second + LEAST_CURVATURE) * self.weights)

    @cached_property
    def _pairs(self) -> tuple[list[tuple[int, int]], Array]:
        pairs = list(combinations(range(len(self.basis)), 2))
        return pairs, np.array([self.basis[a] - self.basis[b] for a, b in pairs])

    @cached_property
    def curvature(self) -> Array:
        terms = (
            np.outer(step**2, self._pair_weights(pair))
            for pair, step in zip(*self._pairs, strict=True)
        )
        return np.asarray(sum(terms))

    def times(self, eta: Array) -> Array:
        bent = self.basis.T @ (self.shares * self.in_parts(eta))
        return np.asarray((bent + LEAST_CURVATURE * len(self.basis) * eta) * self.weights)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        (pairs, steps), depth = self._pairs, self.basis.shape[1]
        shape = (len(left), len(left if right is None else right))
        mend = "Merge classes, or use fewer terms or a sketch."
        check_allocation((3, *shape, depth, depth), "The classes' cross-products", mend)
        products = np.empty((len(pairs), *shape))

        def fill(k: int) -> None:
            weights = self._pair_weights(pairs[k])
            scaled = left * (np.sqrt(weights) if right is None else weights)
            np.matmul(scaled, (scaled if right is None else right).T, out=products[k])

        if len(self.weights) * shape[0] * shape[1] > 10**7:
            map_threads(fill, range(len(pairs)))
        else:
            list(map(fill, range(len(pairs))))
        blocks = np.tensordot(products, steps[:, :, None] * steps[:, None], (0, 0))
        return blocks.transpose(0, 2, 1, 3).reshape(shape[0] * depth, shape[1] * depth)

    def squares(self, values: Array) -> Array:
        return np.asarray(np.square(values) @ self.curvature.T).ravel()

    def firth(self, values: Array, white: Array) -> Array:
        depth = self.basis.shape[1]
        inverse = (white.T @ white).reshape(len(values), depth, len(values), depth)
        offsets = self.basis[:, :, None] - self.basis.T @ self.shares  # (class, contrast, row)

        def leverages(pair: tuple[int, ...]) -> Array:
            a, b = pair
            block = np.ascontiguousarray(inverse[:, a, :, b])
            covariances = np.einsum("cr,cr->r", block @ values, values) * (1 + (a != b))
            return np.asarray(offsets[:, a] * offsets[:, b] * covariances)

        pairs = [(a, b) for a, b in np.ndindex(depth, depth) if a <= b]
        made_up = sum_threads(leverages, pairs) * self.shares * self.weights / 2
        return np.asarray(self.basis.T @ (made_up - self.shares * made_up.sum(axis=0)))

    @property
    def parts(self) -> tuple[Array, Array]:
        return np.maximum(self.shares, LEAST_CURVATURE) * self.weights, self.misses

    def in_parts(self, eta: Array) -> Array:
        scores = self.basis @ eta
        return np.asarray(scores - (self.shares * scores).sum(axis=-2, keepdims=True))


class Multinomial(CoupledFamily):
    """`y` is each row's position among the classes."""

    name = "multinomial"
    separable = has_classes = True
    no_interval = 'A new class has no useful interval. Pass kind="mean" for its probability.'
    basis = contrasts(2)

    @property
    def axes(self) -> tuple[int, ...]:
        return self.basis.shape[1:]

    def by_class(self, values: Array) -> Array:
        return np.asarray(self.basis @ values)

    def read(self, column: pd.Series, data: Table) -> pd.Series:
        return levels(column)

    def classes(self, column: pd.Series | None) -> list[Level]:
        if column is None:
            raise InputError("A multinomial response must be a column of labels. Add it as one.")
        classes: list[Level] = column.cat.remove_unused_categories().cat.categories.tolist()
        if len(classes) < 2:
            raise InputError(
                f"A multinomial response needs at least two classes, but {column.name!r} has "
                f"only {listed(classes)} in the usable rows."
            )
        return classes

    def with_classes(self, classes: list[Level] | None) -> Self:
        if classes is None or len(classes) < 2:
            raise ValueError("a multinomial response has at least two classes")
        return self.load({"basis": contrasts(len(classes))})

    def encode(self, column: pd.Series, classes: list[Level] | None) -> Array:
        places = pd.Index(classes, dtype=object).get_indexer(column.cat.categories)
        return np.asarray(np.append(places, -1)[column.cat.codes], float)

    def doubts(
        self, y: Array, copies: Array, name: str, classes: list[Level] | None
    ) -> Iterator[str]:
        assert classes
        sizes = np.bincount(y.astype(np.int64), copies, len(classes)).astype(np.int64)
        if len(classes) > max(sizes.sum() / 2, 10):
            raise InputError(
                f"{name!r} has {len(classes):,} distinct values in {len(y):,} rows, so they are "
                "no classes to learn. For a measurement, drop family=."
            )
        if len(rare := np.flatnonzero(sizes < FEW_ROWS)):
            told = ", ".join(f"{shown(classes[k])} ({counted(sizes[k], 'row')})" for k in rare[:5])
            yield (
                f"Some classes of {name!r} have very few rows: {told}{', ...' * (len(rare) > 5)}. "
                "Their probabilities and coefficients are poorly known. Merge or drop them."
            )

    def mean(self, eta: Array) -> Array:
        return np.exp(_log_softmax(eta))

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean * (1 - mean))

    def _indicators(self, y: Array) -> Array:
        return np.asarray(y == np.arange(len(self.basis))[:, None], float)

    def expansion(self, y: Array, eta: Array, weights: Array) -> Expansion:
        return _Softmax(self.basis, y.astype(np.int64), eta, weights)

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """A class that the fold has never seen says nothing of its penalties.

        Its rows count as the model without predictors has them, the same at every penalty.
        """
        codes, rows = y.astype(np.int64), np.flatnonzero(test)
        seen = np.bincount(codes, train)[codes[rows]] > 0
        shares = np.bincount(codes, train + test)[codes[rows]] / (train + test).sum()
        unseen = -2 * np.log(shares) @ (test[rows] * ~seen)
        return np.asarray(self.deviance(y[rows], eta[..., rows], test[rows] * seen) + unseen)

    def rough_regression(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        return self.basis.T @ self._indicators(y) * len(self.basis), weights / len(self.basis)

    def null_intercept(self, y: Array, offset: Array, weights: Array) -> Array:
        return np.asarray(np.log(np.maximum(self._indicators(y) @ weights, ABSENT)) @ self.basis)

    def raw_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(self._indicators(y) - self.mean(self.by_class(eta)))

    def event_rate(self, y: Array, weights: Array) -> float:
        """The rarest class's share, for each linear predictor."""
        return float((self._indicators(y) @ weights).min() * self.depth)

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        flags = [separates(values, y != k, y == k, any_cut) for k in range(len(self.basis))]
        return np.asarray(np.any(flags, axis=0))

    def classifies_perfectly(self, y: Array, scores: Array, any_cut: bool) -> bool:
        return bool((self.by_class(scores).argmax(axis=0) == y).all())

    def describe(self, classes: list[Level] | None) -> str:
        assert classes
        return f"multinomial, {len(classes)} classes: {listed(classes)}"
