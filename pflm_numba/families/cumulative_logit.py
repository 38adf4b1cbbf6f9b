"""The loss of ordered classes: logit P(class <= k) = threshold k - eta.

A row's loss is a sum of three parts, as `compiled.thresholds` shows: one for lying above its lower
threshold, one for lying below its upper one, and one for the gap between the two.
"""

from functools import partial

import numpy as np

from ..common.arrays import Array, check_allocation, dense
from ..common.caching import cached_property
from ..compiled.row_loss import LEAST_CURVATURE, CompiledLoss, by_address
from ..compiled.threads import run_here
from ..compiled.thresholds import fit_thresholds, profiled_rows
from ..engine.cholesky import inverse_root
from ..engine.loss import Differentiator, Loss
from ..engine.profiled import Profiled, with_ends

TOO_MANY = "The thresholds' products", "Merge classes."


def log_chances(lower: Array, upper: Array, eta: Array) -> Array:
    """Of lying between two thresholds, without the digits that a difference would lose."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.log(-np.expm1(np.where(upper > lower, lower - upper, 0.0)))
        return np.asarray(gap - np.logaddexp(0, lower - eta) - np.logaddexp(0, eta - upper))


class Ranks:
    """All that the loss takes from the weighted rows. Classes without weight are left out."""

    def __init__(self, y: Array, weights: Array, count: int) -> None:
        totals = np.bincount(y.astype(np.int64), weights, count)
        self.weights, self.is_seen, self.totals = dense(weights), totals > 0, totals[totals > 0]
        self.codes = (self.is_seen.cumsum() - 1).clip(0)[y.astype(np.int64)]
        self.has_sides = np.array([self.codes > 0, self.codes < len(self.totals) - 1])


class CumulativeLogit(Profiled):
    def __init__(self, ranks: Ranks, eta: Array) -> None:
        self.ranks, self.outside = ranks, np.empty((2, len(ranks.weights)))
        given = ranks.codes, dense(eta[0]), ranks.weights, ranks.totals
        ends = np.empty(len(ranks.totals) + 1)
        self.deviance = 2 * run_here(fit_thresholds, *given, ends, self.outside)
        self.rounding = 1e-13 * (self.deviance + 0.01 * ranks.totals.sum())
        self.thresholds = ends[1:-1] + ranks.weights @ eta[0] / ranks.totals.sum()
        self.pushes = 1 / np.expm1(np.diff(ends).clip(0, 700))

    @property
    def all_thresholds(self) -> Array:
        """With the infinite ends. A class without weight lies between two that are equal."""
        ends = with_ends(self.thresholds)
        return np.asarray(ends[np.append(0, self.ranks.is_seen.cumsum())])

    @cached_property
    def residual(self) -> Array:  # type: ignore[override]
        return np.asarray(self.ranks.weights * (self.outside[:1] - self.outside[1:]))

    @cached_property
    def _side_weights(self) -> Array:
        own = self.outside * (1 - self.outside) + LEAST_CURVATURE
        return np.asarray(own * self.ranks.has_sides * self.ranks.weights)

    @cached_property
    def curvatures(self) -> Array:  # type: ignore[override]
        return np.asarray(self._side_weights.sum(axis=0, keepdims=True))

    def _by_threshold(self, lower: Array | float, upper: Array | float) -> Array:
        """(threshold, row), from each row's values at its own two."""
        codes, shape = self.ranks.codes, (len(self.thresholds) + 2, len(self.ranks.codes))
        check_allocation((8, *shape), *TOO_MANY)
        found, rows = np.zeros(shape), np.arange(len(codes))
        found[codes, rows], found[codes + 1, rows] = lower, upper
        return found[1:-1]

    @cached_property
    def _products(self) -> Array:
        return self._by_threshold(*self._side_weights)

    @cached_property
    def white(self) -> Array:  # type: ignore[override]
        gaps = np.diff(np.eye(len(self.thresholds)), axis=0)
        links = (self.ranks.totals * self.pushes * (1 + self.pushes))[1:-1]
        return inverse_root(gaps.T * links @ gaps, self._products.sum(axis=1))

    @cached_property
    def pulls(self) -> Array:  # type: ignore[override]
        return np.asarray(self.white @ self._products)

    def pearson(self, residual: Array) -> float:
        """Its expectation, since the dispersion is known."""
        return float(self.ranks.totals.sum())

    # The three parts. The first two vary with eta less a threshold, and the last with the gap.

    def thresholds_in_parts(self) -> Array:
        lower, upper = self._by_threshold(1.0, 0.0), self._by_threshold(0.0, 1.0)
        return np.stack([-lower, -upper, (upper - lower) * self.ranks.has_sides.all(0)], axis=1)

    def parts(self, residual: Array) -> tuple[Array, Array]:
        weights, push = self.ranks.weights, self.pushes[self.ranks.codes]
        corrections = (residual - self.residual) * self._side_weights / self.curvatures.clip(1e-300)
        residuals = weights * self.outside * [[1], [-1]] + corrections
        own = np.vstack([self._side_weights, weights * push * (1 + push)])
        return np.maximum(own, LEAST_CURVATURE * weights), np.vstack([residuals, weights * push])

    def in_parts(self, eta: Array) -> Array:
        moves = np.pad(eta @ self.loadings.T, [(0, 0)] * (eta.ndim - 1) + [(1, 1)])
        lower, upper = moves[..., self.ranks.codes], moves[..., self.ranks.codes + 1]
        has_parts = np.vstack([self.ranks.has_sides, self.ranks.has_sides.all(axis=0)])
        return np.asarray(np.concatenate([eta - lower, eta - upper, upper - lower], -2) * has_parts)

    def _gradient_of_weights(self, squares: Array) -> Array:
        """Half the gradient in `eta` of the parts' weights times these, all added up."""
        push = self.pushes[self.ranks.codes]
        slopes = np.vstack([(2 * self.outside - 1) * [[1], [-1]], -1 - 2 * push])
        lower, upper, gap = self.parts(self.residual)[0] * slopes * squares / 2
        through = self._by_threshold(lower + gap, upper - gap).sum(axis=1) @ self.loadings
        return np.asarray(lower + upper - through)[None]

    def curvature_gradient(self, covariances: Array) -> Array:
        """Without the thresholds' own variance, which is slight beside that of a level's effect."""
        sides = self.ranks.has_sides * covariances[0]
        return self._gradient_of_weights(np.vstack([sides, 0 * covariances[0]]))

    def curvature_gradient_along(self, etas: Array) -> Array:
        return self._gradient_of_weights(np.square(self.in_parts(etas)).sum(axis=0))


class OrdinalLoss(Loss):
    """`y` is each row's position among the classes."""

    has_level, has_thresholds, is_compiled = False, True, True

    def __init__(self, classes: int) -> None:
        self.classes = classes

    @property
    def level_count(self) -> int:
        return self.classes - 1

    def differentiator(self, y: Array, weights: Array, *, expected: bool = True) -> Differentiator:
        return partial(CumulativeLogit, Ranks(y, weights, self.classes))

    def compiled(self, y: Array, weights: Array) -> CompiledLoss:
        check_allocation((len(weights), self.classes, len(y)), *TOO_MANY)
        shape, floors = np.array([self.classes], float), np.zeros(len(weights))
        return CompiledLoss(by_address(profiled_rows), shape, dense(y), floors, self.classes - 2)

    def thresholds(self, y: Array, eta: Array, weights: Array) -> Array:
        """Those that fit best, with the infinite ends."""
        return CumulativeLogit(Ranks(y, weights, self.classes), eta[None]).all_thresholds

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """With the training rows' thresholds. A class that they lack counts as in a multinomial."""
        ranks, rows = Ranks(y, train, self.classes), np.flatnonzero(test)
        codes, shares = y[rows].astype(np.int64), np.bincount(y.astype(np.int64), train + test)
        unseen = np.log(shares[codes] / shares.sum())

        def deviance(own: Array) -> float:
            ends = CumulativeLogit(ranks, own).all_thresholds
            logs = log_chances(ends[codes], ends[codes + 1], own[0, rows])
            return float(-2 * np.where(ranks.is_seen[codes], logs, unseen) @ test[rows])

        return np.reshape(list(map(deviance, eta.reshape(-1, 1, len(y)))), eta.shape[:-1])

    def rough_regression(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        local = self.differentiator(y, weights)(offset[None])
        curvature = local.curvatures.sum()
        return local.residual / weights / curvature, curvature * weights

    def mean_response(self, y: Array, weights: Array) -> Array:
        return np.bincount(y.astype(np.int64), weights, self.classes)
