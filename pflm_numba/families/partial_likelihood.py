"""Cox's (1975) partial likelihood and its derivatives, with Efron's (1977) correction for ties.

A row of weight w has the risk w exp(eta). At an event time, let R be the total risk of the risk
set, and D that of the d tied events, whose total weight is W. The negative log partial likelihood
is

    sum over times of (W / d) sum_{l < d} log(R - (l / d) D)  -  sum over events of w eta.

Breslow's approximation omits the term in D. The negative gradient in eta is the weighted martingale
residual. The Hessian is a diagonal of expected event counts, less a term that couples the rows of
each risk set. It is never formed, since a product with it takes O(n).
"""

import copy
from functools import partial

import numpy as np

from ..common.arrays import Array, blocks, dense
from ..common.caching import cached_property
from ..compiled.risk_sets import efron_sums, sums_at_risk, sums_over_times, times_hessian
from ..compiled.threads import map_threads, run_here
from ..engine.columns import Columns
from ..engine.derivatives import Derivatives, RanefGram
from ..engine.loss import Differentiator, Loss
from .follow_up import FollowUp, risk_sets

# The centred linear predictor is clipped to this, which keeps every sum of risks finite.
MAX_LOG_RISK = 300.0
# A column that keeps less than this fraction of its diagonal curvature is constant in every risk
# set.
UNINFORMATIVE = 1e-11
# Risk sets couple all random effects, but nearly with low rank: the k-th eigenvalue is about 1 /
# k^2 of the curvature. The rank starts here, and doubles until the last eigenvalue is below this.
INITIAL_RANK, MIN_EIGENVALUE = 8, 0.01


class Cohort:
    """The risk sets and tie counts of the weighted rows, which do not depend on eta."""

    def __init__(self, y: Array, weights: Array) -> None:
        rows = FollowUp.of(y)
        self.sets, count = risk_sets(rows)
        self.weights, self.normalised_weights = weights, weights / weights.sum()
        self.failures, copies = weights * rows.event, rows.copies * (weights > 0)
        self.tie_weights = np.bincount(self.sets.events, self.failures, count + 1)
        self.tie_sizes = np.bincount(self.sets.events, copies, count + 1)
        # Rescales the risk sets to count observations, whatever the scale of the weights.
        self.constant = self.failures.sum() * np.log(copies.sum() / weights.sum())

    def weighted_by_time(self, factors: Array) -> "Cohort":
        """With each event time's term multiplied by a factor, which is not negative."""
        cohort = copy.copy(self)
        cohort.failures = self.failures * factors[self.sets.events]
        cohort.tie_weights = self.tie_weights * factors
        return cohort


class PartialLikelihood(Derivatives):
    directions, couples_rows, parts_are_exact = np.ones((1, 1)), True, False

    def __init__(self, cohort: Cohort, eta: Array) -> None:
        self.cohort = cohort
        self.sets = cohort.sets
        self.centre = float(cohort.normalised_weights @ eta[0])
        eta = (eta[0] - self.centre).clip(-MAX_LOG_RISK, MAX_LOG_RISK)
        self.risks, ties = cohort.weights * np.exp(eta), cohort.tie_weights
        self.efron = np.zeros((5, len(ties)))
        (totals,), (tied,) = self._sums_at_risk(self.risks[None])
        log_denominators = run_here(efron_sums, totals, tied, ties, cohort.tie_sizes, self.efron)
        self.deviance = float(2 * (log_denominators + cohort.constant - cohort.failures @ eta))
        self.totals = totals

    @cached_property
    def inverse_totals(self) -> Array:
        has_events = self.cohort.tie_weights > 0
        return np.asarray(has_events / np.where(has_events, self.totals, 1.0))

    @cached_property
    def hazards(self) -> Array:
        """The increment of the cumulative baseline hazard at each event time."""
        return np.asarray(self.efron[0] * self.inverse_totals)

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return 1e-13 * float(abs(self.deviance) + abs(self.cohort.constant))

    @property
    def curvatures(self) -> Array:  # type: ignore[override]
        return self.curvature[None]

    @cached_property
    def curvature(self) -> Array:
        """Each row's expected number of events, weighted."""
        # Efron's, for the rows that fail at that time.
        tie_correction = self.efron[1:2] * self.inverse_totals
        return np.asarray(self.risks * self._sums_over_times(self.hazards[None], tie_correction)[0])

    @cached_property
    def residual(self) -> Array:  # type: ignore[override]
        return np.asarray(self.cohort.failures - self.curvatures)

    def _sums_at_risk(self, values: Array) -> Array:
        """The sums over each risk set, and over its events, as (2, column, time)."""
        sums = np.empty((2, len(values), self.efron.shape[1]))
        run_here(sums_at_risk, self.sets, dense(values), *sums)
        return sums

    def _sums_over_times(self, values: Array, at_event: Array | None = None) -> Array:
        """The sums over each row's times at risk, less `at_event` at its event: (column, row)."""
        sums = np.empty((len(values), len(self.risks)))
        at_event = 0 * values if at_event is None else at_event
        run_here(sums_over_times, self.sets, dense(values), dense(at_event), sums)
        return sums

    @cached_property
    def _hessian_factors(self) -> Array:
        return np.vstack([self.inverse_totals, self.efron[2:] * self.inverse_totals])

    def times(self, eta: Array) -> Array:
        values = dense(eta).reshape(-1, len(self.risks))
        products, risk_data = np.empty(values.shape), (self.sets, self.risks, self.curvature)
        run_here(times_hessian, *risk_data, self._hessian_factors, values, products)
        diagonal_part = np.einsum("cr,cr,r->c", values, values, self.curvature)
        products[np.vecdot(products, values) <= UNINFORMATIVE * diagonal_part] = 0.0
        return products.reshape(eta.shape)

    def _column_blocks(self, columns: Columns) -> list[Array]:
        return [np.arange(len(columns))[part] for part in blocks(*columns.shape, multiple=64)]

    def gram(self, left: Columns, right: Columns | None = None) -> Array:
        if right is not None and len(right) < len(left):
            return self.gram(right, left).T
        result = np.zeros((len(left), len(left if right is None else right)))
        informative = np.ones(len(left), bool)

        def fill(block: Array) -> None:
            products = self.times(left.take(block).dense())
            others = left.take(np.arange(block[-1] + 1)) if right is None else right
            result[block, : len(others)] = others.sums(products)
            informative[block] = products.any(axis=1)

        map_threads(fill, self._column_blocks(left)[::-1])
        if right is None:
            result = np.tril(result * informative)
            result += np.tril(result, -1).T
        return result

    def squares(self, columns: Columns) -> Array:
        def block_diagonal(part: Array) -> Array:
            values = columns.take(part).dense()
            return np.asarray(np.vecdot(self.times(values), values))

        return np.concatenate(
            [np.zeros(0), *map_threads(block_diagonal, self._column_blocks(columns))]
        )

    def ranef_gram(self, Z: Columns) -> RanefGram:
        """The coupling is a Nystrom approximation, so the Hessian is never understated."""
        uncoupled, count = super().ranef_gram(Z), len(Z)
        if not count:
            return uncoupled
        roots = np.sqrt(uncoupled.matrix.diagonal())
        scales = np.divide(1, roots, out=np.zeros(count), where=roots > 0)

        def times_coupling(vectors: Array) -> Array:
            eta = Z.times(vectors * scales)
            return np.asarray(Z.sums(self.curvature * eta - self.times(eta)) * scales)

        rank = count if isinstance(uncoupled.matrix, np.ndarray) else min(INITIAL_RANK, count)
        while True:  # ends at full rank, if not before
            test_matrix = np.random.default_rng(0).normal(size=(rank, count))
            basis = (
                np.linalg.qr(times_coupling(test_matrix).T)[0].T if rank < count else np.eye(count)
            )
            eigenvalues, vectors = np.linalg.eigh((images := times_coupling(basis)) @ basis.T)
            if rank == count or eigenvalues[0] < MIN_EIGENVALUE:
                break
            rank = min(2 * rank, count)
        kept = eigenvalues > 1e-12
        coupling = images.T @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]))
        return RanefGram(uncoupled.matrix, coupling * roots[:, None])

    def pearson(self, residual: Array) -> float:
        """The Pearson statistic's expectation, since the dispersion is known."""
        return float(self.cohort.weights.sum())

    def curvature_gradient(self, covariances: Array) -> Array:
        """For the Hessian's diagonal part only, which dominates for a factor with many levels."""
        return self.times(covariances[0]) / 2

    def curvature_gradient_along(self, etas: Array) -> Array:
        """Uses Breslow's approximation, in which tied events have the same risk set."""
        whitened = etas[:, 0]
        squared_norms = np.square(whitened).sum(axis=0)
        sums = (
            self._sums_at_risk(np.vstack([whitened, squared_norms]) * self.risks)[0]
            * self.inverse_totals
        )
        means, hazards = sums[:-1], self.cohort.tie_weights * self.inverse_totals
        # Expands a row's squared distance from a risk set's mean, less the set's average of that.
        constant = 2 * np.square(means).sum(axis=0) - sums[-1]
        accumulated = self._sums_over_times(
            np.vstack([means, np.ones_like(constant), constant]) * hazards
        )
        gradient = (
            squared_norms * accumulated[-2]
            - 2 * (whitened * accumulated[:-2]).sum(0)
            + accumulated[-1]
        )
        return np.asarray(self.risks * gradient / 2)[None]

    def parts(self, residual: Array) -> tuple[Array, Array]:
        """Two pseudo-observations per row, which together give its score residual.

        The first has the martingale residual. The second, of negligible weight, adds the rest of an
        event's score.
        """
        negligible = 1e-12 * self.cohort.weights
        weights = np.array([np.maximum(self.curvature, negligible), negligible])
        return weights, np.array([self.residual[0], self.cohort.failures])

    def cumulative_hazards(self) -> Array:
        """(2, row): each row's over its time at risk, before and after the jump at its event."""
        hazards = self.hazards[None]
        sums = self._sums_over_times(hazards.repeat(2, axis=0), hazards * [[1.0], [0.0]])
        return np.asarray(sums.clip(0) * self.risks / self.cohort.weights)

    def risk_set_means(self, values: Array) -> Array:
        """From (column, row) to (column, time): the means weighted by risk, with Efron's ties."""
        at_risk, failed = self._sums_at_risk(values * self.risks) * self.inverse_totals
        sums = self.efron[0] * at_risk - self.efron[1] * failed
        return np.asarray(sums / np.where(self.cohort.tie_weights > 0, self.cohort.tie_weights, 1))

    def hazard_gradients(self, values: Array) -> Array:
        """(column, time): minus the derivative of `hazards` in each column's coefficient."""
        at_risk, failed = self._sums_at_risk(values * self.risks) * self.inverse_totals
        return np.asarray((self.efron[2] * at_risk - self.efron[3] * failed) * self.inverse_totals)

    def in_parts(self, eta: Array) -> Array:
        values = eta.reshape(-1, len(self.risks))
        centred = self.times(values) / np.where(self.curvature > 0, self.curvature, np.inf)
        means = self.risk_set_means(values)
        remainder = (values - centred - means[:, self.sets.events]) * (self.cohort.failures > 0)
        return np.stack([centred, remainder], axis=1).reshape(*eta.shape[:-2], 2, len(self.risks))

    @property
    def own_parts(self) -> Array:
        return np.array([[[1.0], [0.0]]])

    def information_beyond_parts(self, etas: Array) -> Array:
        """The parts compare a row with its risk sets' average mean, about which those vary."""
        means, ties = self.risk_set_means(etas[:, 0]), self.efron[1] * self.inverse_totals
        moments = np.vstack([means, np.square(means).sum(axis=0)])
        sums = self.risks * self._sums_over_times(moments * self.hazards, moments * ties)
        squared_means = np.square(sums[:-1]).sum(axis=0) / self.curvature.clip(1e-300)
        return np.asarray(sums[-1] - squared_means).clip(0)


class CoxLoss(Loss):
    has_level = False

    def differentiator(self, y: Array, weights: Array, *, expected: bool = True) -> Differentiator:
        return partial(PartialLikelihood, Cohort(y, weights))

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """The cross-validated partial likelihood of Verweij and van Houwelingen (1993).

        It is the deviance of all rows less that of the training rows, since a test fold alone would
        have too small risk sets.
        """
        rows, all_weights = FollowUp.of(y), train + test
        trained = rows._replace(
            copies=rows.copies * train / np.where(all_weights > 0, all_weights, 1)
        )
        train_deviance = self.deviance(np.transpose(trained), eta, train)
        return np.asarray(self.deviance(y, eta, all_weights) - train_deviance)

    def _own_deviances(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """Up to a constant, each row's part of the full likelihood at the fitted baseline hazard.

        The partial likelihood is the profile of that.
        """
        weights = np.maximum(train + test, 1e-100)
        at = PartialLikelihood(Cohort(y, weights), eta[None])
        hazards = np.where(at.cohort.failures > 0, at.hazards[at.sets.events] * at.risks, weights)
        return np.asarray(2 * (at.curvature / weights - np.log(hazards / weights)))

    def mean_response(self, y: Array, weights: Array) -> Array:
        return np.array([weights @ FollowUp.of(y).event])

    def initial_working_data(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        rate = self.mean_response(y, weights)
        return self.residual(y, offset, weights) / weights / rate, rate * weights

    def deviance_scale(self, mean: Array) -> float:
        return float(mean[0])
