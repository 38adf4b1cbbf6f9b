"""Cox's partial likelihood around one linear predictor, with Efron's rule for ties."""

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

# A log hazard is held this near the mean, which keeps every sum of hazards finite.
WIDEST = 300.0
# A column with less than this share of its curvature left is constant in every risk set.
UNINFORMATIVE = 1e-11
# Risk sets tie all levels together, but along only a few directions: the k-th takes about 1 / k^2
# of the curvature. They are looked for so many at first, until the last takes less than this share.
FIRST_COUPLINGS, LEAST_COUPLING = 8, 0.01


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


class PartialLikelihood(Derivatives):
    directions, couples_rows = np.ones((1, 1)), True

    def __init__(self, cohort: Cohort, eta: Array) -> None:
        self.cohort, self.sets, self.centre = cohort, cohort.sets, float(cohort.shares @ eta[0])
        eta = (eta[0] - self.centre).clip(-WIDEST, WIDEST)
        self.risks, ties = cohort.weights * np.exp(eta), cohort.tie_weights
        self.efron = np.zeros((5, len(ties)))
        (totals,), (tied,) = self._at_risk(self.risks[None])
        logs = run_here(efron_sums, totals, tied, ties, cohort.tie_sizes, self.efron)
        self.deviance = float(2 * (logs + cohort.constant - cohort.failures @ eta))
        self.totals = totals

    @cached_property
    def inverse(self) -> Array:
        has_events = self.cohort.tie_weights > 0
        return np.asarray(has_events / np.where(has_events, self.totals, 1.0))

    @cached_property
    def hazards(self) -> Array:
        """What each time adds to the cumulative hazard."""
        return np.asarray(self.efron[0] * self.inverse)

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return 1e-13 * float(abs(self.deviance) + abs(self.cohort.constant))

    @property
    def curvatures(self) -> Array:  # type: ignore[override]
        return self.curvature[None]

    @cached_property
    def curvature(self) -> Array:
        """Each row's expected number of events, weighted."""
        spared = self.efron[1:2] * self.inverse  # by a row that fails at that time
        return np.asarray(self.risks * self._over_times(self.hazards[None], spared)[0])

    @cached_property
    def residual(self) -> Array:  # type: ignore[override]
        return np.asarray(self.cohort.failures - self.curvatures)

    def _at_risk(self, values: Array) -> Array:
        """(2, column, time): the sums over the rows at risk, and over those that fail."""
        sums = np.empty((2, len(values), self.efron.shape[1]))
        run_here(sums_at_risk, self.sets, dense(values), *sums)
        return sums

    def _over_times(self, values: Array, spared: Array | None = None) -> Array:
        """(column, row): the sums over each row's times at risk, less `spared` at its event."""
        sums = np.empty((len(values), len(self.risks)))
        spared = 0 * values if spared is None else spared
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

    def _column_blocks(self, columns: Columns) -> list[Array]:
        return [np.arange(len(columns))[part] for part in blocks(*columns.shape, multiple=64)]

    def gram(self, left: Columns, right: Columns | None = None) -> Array:
        if right is not None and len(right) < len(left):
            return self.gram(right, left).T
        result = np.zeros((len(left), len(left if right is None else right)))
        live = np.ones(len(left), bool)

        def fill(part: Array) -> None:
            products = self.times(left.take(part).dense())
            others = left.take(np.arange(part[-1] + 1)) if right is None else right
            result[part, : len(others)], live[part] = others.sums(products), products.any(axis=1)

        map_threads(fill, self._column_blocks(left)[::-1])
        if right is None:
            result = np.tril(result * live)
            result += np.tril(result, -1).T
        return result

    def squares(self, columns: Columns) -> Array:
        def own(part: Array) -> Array:
            values = columns.take(part).dense()
            return np.asarray(np.vecdot(self.times(values), values))

        return np.concatenate([np.zeros(0), *map_threads(own, self._column_blocks(columns))])

    def ranef_gram(self, factors: Columns) -> RanefGram:
        """The coupling is Nystrom's approximation, which never understates the Hessian."""
        plain, count = super().ranef_gram(factors), len(factors)
        if not count:
            return plain
        roots = np.sqrt(plain.matrix.diagonal())
        scales = np.divide(1, roots, out=np.zeros(count), where=roots > 0)

        def coupled(vectors: Array) -> Array:
            eta = factors.times(vectors * scales)
            return np.asarray(factors.sums(self.curvature * eta - self.times(eta)) * scales)

        rank = count if isinstance(plain.matrix, np.ndarray) else min(FIRST_COUPLINGS, count)
        while True:  # until the rank is full
            trial = np.random.default_rng(0).normal(size=(rank, count))
            basis = np.linalg.qr(coupled(trial).T)[0].T if rank < count else np.eye(count)
            sizes, vectors = np.linalg.eigh((images := coupled(basis)) @ basis.T)
            if rank == count or sizes[0] < LEAST_COUPLING:
                break
            rank = min(2 * rank, count)
        kept = sizes > 1e-12
        coupling = images.T @ (vectors[:, kept] / np.sqrt(sizes[kept]))
        return RanefGram(plain.matrix, coupling * roots[:, None])

    def pearson(self, residual: Array) -> float:
        """Its expectation, since the dispersion is known."""
        return float(self.cohort.weights.sum())

    def curvature_gradient(self, covariances: Array) -> Array:
        """That of the rows' own curvatures, which is nearly all for the effects of many levels."""
        return self.times(covariances[0]) / 2

    def curvature_gradient_along(self, etas: Array) -> Array:
        """Tied events are taken to face the same risk set."""
        whitened = etas[:, 0]
        lengths = np.square(whitened).sum(axis=0)
        sums = self._at_risk(np.vstack([whitened, lengths]) * self.risks)[0] * self.inverse
        means, hazards = sums[:-1], self.cohort.tie_weights * self.inverse
        # A row's squared distance from the mean of a risk set, less the usual one there.
        rest = 2 * np.square(means).sum(axis=0) - sums[-1]
        over = self._over_times(np.vstack([means, np.ones_like(rest), rest]) * hazards)
        gradient = lengths * over[-2] - 2 * (whitened * over[:-2]).sum(0) + over[-1]
        return np.asarray(self.risks * gradient / 2)[None]

    def parts(self, residual: Array) -> tuple[Array, Array]:
        """One has the martingale residual. The other, of no weight, completes an event's score."""
        slight = 1e-12 * self.cohort.weights
        weights = np.array([np.maximum(self.curvature, slight), slight])
        return weights, np.array([self.residual[0], self.cohort.failures])

    def in_parts(self, eta: Array) -> Array:
        values = eta.reshape(-1, len(self.risks))
        centred = self.times(values) / np.where(self.curvature > 0, self.curvature, np.inf)
        everyone, failed = self._at_risk(values * self.risks) * self.inverse
        means = self.efron[0] * everyone - self.efron[1] * failed
        means /= np.where(self.cohort.tie_weights > 0, self.cohort.tie_weights, 1)
        rest = (values - centred - means[:, self.sets.events]) * (self.cohort.failures > 0)
        return np.stack([centred, rest], axis=1).reshape(*eta.shape[:-2], 2, len(self.risks))


class CoxLoss(Loss):
    has_level = False

    def differentiator(self, y: Array, weights: Array, *, expected: bool = True) -> Differentiator:
        return partial(PartialLikelihood, Cohort(y, weights))

    def held_out_deviance(self, y: Array, eta: Array, train: Array, test: Array) -> Array:
        """Verweij and van Houwelingen's: a fold's own rows would make too small risk sets."""
        rows, both = FollowUp.of(y), train + test
        trained = rows._replace(copies=rows.copies * train / np.where(both > 0, both, 1))
        without = self.deviance(np.transpose(trained), eta, train)
        return np.asarray(self.deviance(y, eta, both) - without)

    def mean_response(self, y: Array, weights: Array) -> Array:
        return np.array([weights @ FollowUp.of(y).event])

    def rough_regression(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        rate = self.mean_response(y, weights)
        return self.residual(y, offset, weights) / weights / rate, rate * weights

    def deviance_scale(self, mean: Array) -> float:
        return float(mean[0])
