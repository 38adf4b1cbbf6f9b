"""Cox's partial likelihood around one linear predictor, with Efron's rule for ties."""

from functools import cached_property

import numpy as np

from ..arrays import Array, blocks, dense
from ..compiled.risk_sets import efron_sums, sums_at_risk, sums_over_times, times_hessian
from ..compiled.threads import map_threads, run_here, sum_threads
from .follow_up import FollowUp, risk_sets
from .interface import Expansion

# A log hazard is held this near the mean, which keeps every sum of hazards finite.
WIDEST = 300.0
# A column with less than this share of its curvature left is constant in every risk set.
UNINFORMATIVE = 1e-11


class Cohort:
    """All that the loss takes from the weighted rows, whatever the linear predictor."""

    def __init__(self, y: Array, weights: Array) -> None:
        rows = FollowUp.of(y)
        self.sets, count = risk_sets(rows)
        self.weights, self.shares = weights, weights / weights.sum()
        self.failures, copies = weights * rows.event, rows.copies * (weights > 0)
        self.tie_weights = np.bincount(self.sets.events, self.failures, count + 1)
        self.tie_sizes = np.bincount(self.sets.events, copies, count + 1)
        # Risk sets count observations, whatever the scale of the weights.
        self.constant = self.failures.sum() * np.log(copies.sum() / weights.sum())


class PartialLikelihood(Expansion):
    def __init__(self, cohort: Cohort, eta: Array) -> None:
        self.cohort, self.sets, self.centre = cohort, cohort.sets, float(cohort.shares @ eta)
        eta = (eta - self.centre).clip(-WIDEST, WIDEST)
        self.risks, ties = cohort.weights * np.exp(eta), cohort.tie_weights
        self.efron = np.zeros((5, len(ties)))
        (totals,), (tied,) = self._at_risk(self.risks[None])
        logs = run_here(efron_sums, totals, tied, ties, cohort.tie_sizes, self.efron)
        self.deviance = float(2 * (logs + cohort.constant - cohort.failures @ eta))
        self.inverse = np.divide(1, totals, out=np.zeros(len(ties)), where=ties > 0)
        # What each time adds to the cumulative hazard, and what a row that fails then is spared.
        self.hazards, self.spared = self.efron[:2] * self.inverse

    def at(self, eta: Array) -> "PartialLikelihood":
        return PartialLikelihood(self.cohort, eta)

    @cached_property
    def curvature(self) -> Array:
        """Each row's expected number of events, weighted."""
        return np.asarray(self.risks * self._over_times(self.hazards[None], self.spared[None])[0])

    @cached_property
    def residual(self) -> Array:
        return np.asarray(self.cohort.failures - self.curvature)

    def _at_risk(self, values: Array) -> Array:
        """(2, column, time): the sums over the rows at risk, and over those that fail."""
        sums = np.empty((2, len(values), self.efron.shape[1]))
        run_here(sums_at_risk, self.sets, dense(values), *sums)
        return sums

    def _over_times(self, values: Array, spared: Array | None = None) -> Array:
        """(column, row): the sums over each row's times at risk, less `spared` at its event."""
        sums, spared = (
            np.empty((len(values), len(self.risks))),
            0 * values if spared is None else spared,
        )
        run_here(sums_over_times, self.sets, dense(values), dense(spared), sums)
        return sums

    @cached_property
    def _factors(self) -> Array:
        return np.vstack([self.inverse, self.efron[2:] * self.inverse])

    def times(self, eta: Array) -> Array:
        values = dense(eta).reshape(-1, len(self.risks))
        products, known = np.empty(values.shape), (self.sets, self.risks, self.curvature)
        run_here(times_hessian, *known, self._factors, values, products)
        whole = np.einsum("cr,cr,r->c", values, values, self.curvature)
        products[np.vecdot(products, values) <= UNINFORMATIVE * whole] = 0.0
        return products.reshape(eta.shape)

    def _column_blocks(self, values: Array) -> list[slice]:
        return blocks(len(values), len(self.risks), multiple=64)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        result = np.zeros((len(left), len(left if right is None else right)))
        live = np.ones(len(left), bool)

        def fill(part: slice) -> None:
            products, others = self.times(left[part]), left[: part.stop] if right is None else right
            result[part, : len(others)], live[part] = products @ others.T, products.any(axis=1)

        map_threads(fill, self._column_blocks(left)[::-1])
        if right is None:
            result = np.tril(result * live)
            result += np.tril(result, -1).T
        return result

    def squares(self, values: Array) -> Array:
        def own(part: slice) -> Array:
            return np.asarray(np.vecdot(self.times(values[part]), values[part]))

        return np.concatenate([np.zeros(0), *map_threads(own, self._column_blocks(values))])

    def firth(self, values: Array, white: Array) -> Array:
        """Tied events are taken to face the same risk set."""

        def gradient(part: slice) -> Array:
            whitened = white[part] @ values
            lengths = np.square(whitened).sum(axis=0)
            sums = self._at_risk(np.vstack([whitened, lengths]) * self.risks)[0] * self.inverse
            means, hazards = sums[:-1], self.cohort.tie_weights * self.inverse
            # A row's squared distance from the mean of a risk set, less the usual one there.
            rest = 2 * np.square(means).sum(axis=0) - sums[-1]
            over = self._over_times(np.vstack([means, np.ones_like(rest), rest]) * hazards)
            return np.asarray(lengths * over[-2] - 2 * (whitened * over[:-2]).sum(0) + over[-1])

        parts = blocks(len(white), len(self.risks), multiple=64)
        return np.asarray(self.risks * sum_threads(gradient, parts) / 2)

    @property
    def parts(self) -> tuple[Array, Array]:
        """One has the martingale residual. The other, of no weight, completes an event's score."""
        slight = 1e-12 * self.cohort.weights
        weights = np.array([np.maximum(self.curvature, slight), slight])
        return weights, np.array([self.residual, self.cohort.failures])

    def in_parts(self, eta: Array) -> Array:
        values = eta.reshape(-1, len(self.risks))
        centred = self.times(values) / np.where(self.curvature > 0, self.curvature, np.inf)
        everyone, failed = self._at_risk(values * self.risks) * self.inverse
        means = self.efron[0] * everyone - self.efron[1] * failed
        means /= np.where(self.cohort.tie_weights > 0, self.cohort.tie_weights, 1)
        rest = (values - centred - means[:, self.sets.events]) * (self.cohort.failures > 0)
        return np.stack([centred, rest], axis=1).reshape(*eta.shape[:-1], 2, -1)
