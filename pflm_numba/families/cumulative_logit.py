"""The loss of the proportional-odds model (McCullagh, 1980): logit P(y <= k) = t_k - eta.

With F the logistic distribution function, a row between the thresholds a < b has the probability

    F(b - eta) - F(a - eta) = F(eta - a) F(b - eta) (1 - exp(a - b)).

So its loss is a sum of three terms: a logistic loss for each threshold, and one for the gap b - a.
The thresholds are profiled out at each eta, by `compiled.thresholds`.
"""

from functools import partial

import numpy as np

from ..common.arrays import Array, check_allocation, dense
from ..common.caching import cached_property
from ..compiled.row_loss import MIN_CURVATURE, CompiledLoss, as_callback
from ..compiled.threads import run_here
from ..compiled.thresholds import fit_thresholds, ordinal_row_loop
from ..engine.cholesky import inverse_root
from ..engine.loss import Differentiator, Loss
from ..engine.memory_rows import MemoryRows
from ..engine.prior import Prior
from ..engine.profiled import Profiled, with_ends
from ..engine.rows import Point
from .class_scores import with_unseen_classes
from .threshold_rows import ThresholdRows

ALLOCATION_MESSAGE = "The thresholds' products", "Merge classes."


def log_probabilities(lower: Array, upper: Array, eta: Array) -> Array:
    """log P(lower < eta + logistic error <= upper), in product form to avoid cancellation."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_gap_factor = np.log(-np.expm1(np.where(upper > lower, lower - upper, 0.0)))
        return np.asarray(
            log_gap_factor - np.logaddexp(0, lower - eta) - np.logaddexp(0, eta - upper)
        )


class ObservedClasses:
    """The rows' class codes and the classes' total weights. Classes of zero weight are dropped."""

    def __init__(self, y: Array, weights: Array, count: int) -> None:
        totals = np.bincount(y.astype(np.int64), weights, count)
        self.weights, self.is_seen, self.totals = dense(weights), totals > 0, totals[totals > 0]
        self.codes = (self.is_seen.cumsum() - 1).clip(0)[y.astype(np.int64)]
        self.is_bounded = np.array([self.codes > 0, self.codes < len(self.totals) - 1])


class CumulativeLogit(Profiled):
    """The derivatives of the profiled loss.

    `tails` holds each row's probabilities of a lower and of a higher class. `gap_scores` holds the
    derivative of log(1 - exp(-gap)) for each class.
    """

    def __init__(self, observed: ObservedClasses, eta: Array) -> None:
        self.observed, self.tails = observed, np.empty((2, len(observed.weights)))
        arguments = observed.codes, dense(eta[0]), observed.weights, observed.totals
        ends = np.empty(len(observed.totals) + 1)
        self.deviance = 2 * run_here(fit_thresholds, *arguments, ends, self.tails)
        self.rounding = 1e-13 * (self.deviance + 0.01 * observed.totals.sum())
        self.thresholds = ends[1:-1] + observed.weights @ eta[0] / observed.totals.sum()
        self.gap_scores = 1 / np.expm1(np.diff(ends).clip(0, 700))

    @property
    def all_thresholds(self) -> Array:
        """The thresholds with their infinite ends. An empty class lies between two equal ones."""
        ends = with_ends(self.thresholds)
        return np.asarray(ends[np.append(0, self.observed.is_seen.cumsum())])

    @cached_property
    def residual(self) -> Array:  # type: ignore[override]
        return np.asarray(self.observed.weights * (self.tails[:1] - self.tails[1:]))

    @cached_property
    def _side_weights(self) -> Array:
        variances = self.tails * (1 - self.tails) + MIN_CURVATURE
        return np.asarray(variances * self.observed.is_bounded * self.observed.weights)

    @cached_property
    def curvatures(self) -> Array:  # type: ignore[override]
        return np.asarray(self._side_weights.sum(axis=0, keepdims=True))

    def _by_threshold(self, lower: Array | float, upper: Array | float) -> Array:
        """Scatter each row's values at its two thresholds into a (threshold, row) array."""
        codes, shape = self.observed.codes, (len(self.thresholds) + 2, len(self.observed.codes))
        check_allocation((8, *shape), *ALLOCATION_MESSAGE)
        scattered, rows = np.zeros(shape), np.arange(len(codes))
        scattered[codes, rows], scattered[codes + 1, rows] = lower, upper
        return scattered[1:-1]

    @cached_property
    def _cross_hessian(self) -> Array:
        return self._by_threshold(*self._side_weights)

    @cached_property
    def whitener(self) -> Array:  # type: ignore[override]
        gaps = np.diff(np.eye(len(self.thresholds)), axis=0)
        gap_curvatures = (self.observed.totals * self.gap_scores * (1 + self.gap_scores))[1:-1]
        return inverse_root(gaps.T * gap_curvatures @ gaps, self._cross_hessian.sum(axis=1))

    @cached_property
    def coupling_rows(self) -> Array:  # type: ignore[override]
        return np.asarray(self.whitener @ self._cross_hessian)

    def pearson(self, residual: Array) -> float:
        """The Pearson statistic's expectation, since the dispersion is known."""
        return float(self.observed.totals.sum())

    # Each of a row's three terms is a pseudo-observation. The first two depend on eta less a
    # threshold, and the last on the gap.

    def explicit(self, rows: MemoryRows, prior: Prior, start: Point) -> ThresholdRows:
        return ThresholdRows(rows, prior, start, self.thresholds, self.observed.codes)

    def thresholds_in_parts(self) -> Array:
        lower, upper = self._by_threshold(1.0, 0.0), self._by_threshold(0.0, 1.0)
        return np.stack([-lower, -upper, (upper - lower) * self.observed.is_bounded.all(0)], axis=1)

    def parts(self, residual: Array) -> tuple[Array, Array]:
        weights, gap_score = self.observed.weights, self.gap_scores[self.observed.codes]
        corrections = (residual - self.residual) * self._side_weights / self.curvatures.clip(1e-300)
        residuals = weights * self.tails * [[1], [-1]] + corrections
        part_weights = np.vstack([self._side_weights, weights * gap_score * (1 + gap_score)])
        return np.maximum(part_weights, MIN_CURVATURE * weights), np.vstack(
            [residuals, weights * gap_score]
        )

    def in_parts(self, eta: Array) -> Array:
        shifts = np.pad(eta @ self.loadings.T, [(0, 0)] * (eta.ndim - 1) + [(1, 1)])
        lower, upper = shifts[..., self.observed.codes], shifts[..., self.observed.codes + 1]
        has_parts = np.vstack([self.observed.is_bounded, self.observed.is_bounded.all(axis=0)])
        return np.asarray(np.concatenate([eta - lower, eta - upper, upper - lower], -2) * has_parts)

    @property
    def own_parts(self) -> Array:
        return np.pad(1.0 * self.observed.is_bounded, ((0, 1), (0, 0)))[None]

    def _gradient_of_weights(self, squares: Array) -> Array:
        """Half the gradient in `eta` of sum(pseudo-observations' weights * `squares`)."""
        gap_score = self.gap_scores[self.observed.codes]
        slopes = np.vstack([(2 * self.tails - 1) * [[1], [-1]], -1 - 2 * gap_score])
        lower, upper, gap = self.parts(self.residual)[0] * slopes * squares / 2
        via_thresholds = self._by_threshold(lower + gap, upper - gap).sum(axis=1) @ self.loadings
        return np.asarray(lower + upper - via_thresholds)[None]

    def curvature_gradient(self, covariances: Array) -> Array:
        """Ignores the thresholds' variance, which is small beside that of a random effect."""
        sides = self.observed.is_bounded * covariances[0]
        return self._gradient_of_weights(np.vstack([sides, 0 * covariances[0]]))

    def curvature_gradient_along(self, etas: Array) -> Array:
        return self._gradient_of_weights(np.square(self.in_parts(etas)).sum(axis=0))


class OrdinalLoss(Loss):
    """The proportional-odds log loss. `y` is each row's class index."""

    has_level, has_thresholds, is_compiled = False, True, True

    def __init__(self, classes: int) -> None:
        self.classes = classes

    @property
    def level_count(self) -> int:
        return self.classes - 1

    def differentiator(self, y: Array, weights: Array, *, expected: bool = True) -> Differentiator:
        return partial(CumulativeLogit, ObservedClasses(y, weights, self.classes))

    def compiled(self, y: Array, weights: Array) -> CompiledLoss:
        check_allocation((len(weights), self.classes, len(y)), *ALLOCATION_MESSAGE)
        shape, floors = np.array([self.classes], float), np.zeros(len(weights))
        return CompiledLoss(
            as_callback(ordinal_row_loop), shape, dense(y), floors, self.classes - 2
        )

    def thresholds(self, y: Array, eta: Array, weights: Array) -> Array:
        """The maximum-likelihood thresholds given `eta`, with the infinite ends."""
        return CumulativeLogit(ObservedClasses(y, weights, self.classes), eta[None]).all_thresholds

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        rows = np.flatnonzero(test)
        return np.asarray(self._deviances_at(rows, y, eta, train, test) @ test[rows])

    def held_out_deviances(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        return self._deviances_at(np.arange(len(y)), y, eta, train, test)

    def _deviances_at(self, rows: Array, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """Some rows' deviances, at the training rows' thresholds."""
        observed, codes = ObservedClasses(y, train, self.classes), y[rows].astype(np.int64)

        def deviances(one_eta: Array) -> Array:
            ends = CumulativeLogit(observed, one_eta).all_thresholds
            return -2 * log_probabilities(ends[codes], ends[codes + 1], one_eta[0, rows])

        by_fit = np.reshape(list(map(deviances, eta.reshape(-1, 1, len(y)))), (*eta.shape[:-1], -1))
        return with_unseen_classes(by_fit, rows, y, train, test)

    def initial_working_data(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        derivatives = self.differentiator(y, weights)(offset[None])
        curvature = derivatives.curvatures.sum()
        return derivatives.residual / weights / curvature, curvature * weights

    def mean_response(self, y: Array, weights: Array) -> Array:
        return np.bincount(y.astype(np.int64), weights, self.classes)
