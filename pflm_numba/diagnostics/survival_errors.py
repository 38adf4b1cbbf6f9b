"""The standard error of a Cox model's cumulative hazard, as in R's `survfit` (Tsiatis, 1981).

For a row x, the estimate is L(t) = exp(x'b) L0(t), where L0 sums the baseline hazards. With V the
covariance of b, and m(t) = -d log L0(t) / db the average of the risk sets' means up to t,

    var L(t) = exp(2 x'b) [var(L0(t) | b) + L0(t)^2 (x - m(t))' V (x - m(t))].

The random effects count among b. With groups or sampling weights, the first part and its covariance
with b are a sandwich too, from each row's influence on L0.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Array, blocks, check_allocation
from ..design.design import Predictors
from ..engine.columns import Columns
from ..engine.rows import Query
from ..families.distribution import SurvivalDistribution
from ..families.follow_up import FollowUp
from ..families.partial_likelihood import MAX_LOG_RISK, PartialLikelihood
from ..inference.posterior import posterior_entries
from ..inference.uncertainty import Uncertainty


class _Baseline:
    """L0 over some sorted runs of event times, each from one of `firsts` up to one of `ends`."""

    def __init__(self, uncertainty: Uncertainty, firsts: Array, ends: Array) -> None:
        self.regression = regression = uncertainty.for_intervals
        rows = regression.data.in_memory
        assert rows
        likelihood = rows.evaluate(Query(regression.at_modes, exact=True)).derivatives
        assert isinstance(likelihood, PartialLikelihood)
        self.rows, self.likelihood, self.lengths = rows, likelihood, ends - firsts
        # For each stratum: its runs, and the event times that they span.
        splits = np.split(np.arange(len(firsts)), np.flatnonzero(np.diff(firsts)) + 1)
        self.strata = [
            (slice(runs[0], runs[-1] + 1), slice(firsts[runs[0]], ends[runs[-1]]))
            for runs in splits
        ]
        self.hazards = self._summed(likelihood.hazards)
        self.increments = likelihood.efron[2] * likelihood.inverse_totals**2

    def _summed(self, by_time: Array) -> Array:
        """Each stratum starts afresh, since another's last terms could swamp its first."""
        sums = np.empty((*by_time.shape[:-1], len(self.lengths)))
        for runs, times in self.strata:
            own = np.insert(by_time[..., times], 0, 0.0, axis=-1).cumsum(axis=-1)
            sums[..., runs] = own.take(self.lengths[runs], axis=-1)
        return sums

    def means(self, columns: Columns) -> Array:
        """m(t), as (run, column), less the columns' means."""
        shape = (len(self.lengths), len(columns))
        check_allocation((4, *shape), "The interval for survival", "Pass a few times=.")
        means = np.empty(shape[::-1])
        for part in blocks(*columns.shape, multiple=8):
            values = columns.take(np.arange(len(columns))[part]).dense()
            values = values - (values @ self.rows.weights)[:, None]
            sums = self._summed(self.likelihood.hazard_gradients(values))
            means[part] = sums / self.hazards.clip(1e-300)
        return means.T

    def errors(self) -> tuple[Array, Array]:
        """The variance of L0 given b, and its covariances with the posterior's coefficients."""
        regression, sandwich = self.regression, self.regression.sandwich
        variances = self._summed(self.increments) * regression.unit_variance
        covariances = np.zeros((len(self.lengths), len(regression.entries)))
        if sandwich is None or regression.moments.ranef:  # Those account for the dependence.
            return variances, covariances
        order = np.searchsorted(regression.entries, posterior_entries(regression))
        on_coefs = sandwich.scores(regression.chol.backward(regression.whitened_rows))[order]
        for runs, times in self.strata:
            by_time = self._sandwich(times.start, times.stop, on_coefs)
            variances[runs], covariances[runs] = (each[self.lengths[runs]] for each in by_time)
        return variances, covariances

    def _sandwich(self, first: int, end: int, on_coefs: Array) -> tuple[Array, Array]:
        """`errors` at each time of one stratum, from the groups' influences on b.

        A row's influence on L0 is the sum of its martingale increments over the risk sets' totals.
        So a group's is A - B S(t), where S sums `increments`, and A and B change only when one of
        its rows enters or leaves. The sums over groups then take one sweep through those changes.
        """
        at, follow_up = self.likelihood, FollowUp.of(self.rows.y)
        rows = np.flatnonzero((follow_up.last >= first) & (follow_up.first < end))
        spans = np.array([follow_up.first[rows], follow_up.last[rows] + 1], np.int64) - first
        S, times = np.append(0.0, self.increments[first:end].cumsum()), spans.clip(0, end - first)
        events = at.sets.events[rows]
        jumps = at.cohort.failures[rows] * at.hazards[events] * (events < end)
        on_B = at.risks[rows] * [[1], [-1]]
        on_A = on_B * S[times] + [[0], [1]] * jumps / at.cohort.tie_weights[events].clip(1e-300)
        order = np.argsort(times, axis=None, kind="stable")
        times, steps = times.ravel()[order], np.column_stack([on_A.ravel(), on_B.ravel()])[order]
        groups = np.tile(rows if self.rows.groups is None else self.rows.groups[rows], 2)[order]
        after = pd.DataFrame(steps).groupby(groups).cumsum().to_numpy()
        new, old = (each[:, [0, 0, 1]] * each[:, [0, 1, 1]] for each in (after, after - steps))
        AA, AB, BB = (np.bincount(times, each, len(S)) for each in (new - old).T)
        with_A, with_B = (
            sparse.csr_array((each, (times, groups)), (len(S), on_coefs.shape[1])) @ on_coefs.T
            for each in steps.T
        )
        variances = AA.cumsum() - 2 * S * _ending_at_zero(AB) + S**2 * _ending_at_zero(BB)
        return variances, with_A.cumsum(axis=0) - S[:, None] * _ending_at_zero(with_B)


def _ending_at_zero(steps: Array) -> Array:
    """Cumulative sums, taken from the end so that those of small, late risk sets are accurate."""
    return np.asarray(steps - steps[::-1].cumsum(axis=0)[::-1])


def cumulative_hazards(
    uncertainty: Uncertainty,
    distribution: SurvivalDistribution,
    rows: Predictors,
    strata: Array,
    times: Array,
) -> Array:
    """([estimate, standard error], row, time), from the regression behind all intervals."""
    result, posterior = np.zeros((2, len(rows), len(times))), uncertainty.adjusted
    if not result.size:
        return result
    used, codes = np.unique(strata, return_inverse=True)
    firsts, counts = map(np.array, zip(*distribution.elapsed(used, times), strict=True))
    pairs = np.column_stack([firsts.repeat(len(times)), (firsts[:, None] + counts).ravel()])
    distinct, runs = np.unique(pairs, axis=0, return_inverse=True)
    baseline, runs = _Baseline(uncertainty, *distinct.T), runs.reshape(counts.shape)
    training, bases, ranef = baseline.rows, uncertainty.solution.bases, posterior.ranef
    means = baseline.means(training.X.take(posterior_entries(baseline.regression)))
    means = np.pad(means, ((0, 0), (0, 1)))
    given, with_coefs = baseline.errors()
    of_means = np.zeros(len(means))
    if ranef:
        by_effect = baseline.means(training.Z)
        with_effects = ranef.factor.solve(by_effect.T)
        means, of_means = means - by_effect @ ranef.loadings.T, np.vecdot(by_effect, with_effects.T)
    with_means = posterior.joint_times(means)
    of_means += np.vecdot(with_means, means)
    level = posterior.level + training.weights @ training.offset  # that of `baseline.hazards`
    for code, at in enumerate(runs):
        members = np.flatnonzero(codes == code)
        some, hazards = rows.take(members), baseline.hazards[at]
        eta, variance = posterior.predict(some, bases)
        columns = np.pad(posterior.columns(some, bases), ((0, 0), (0, 1)))
        cross = np.zeros((len(members), len(at)))
        if ranef:
            Z = ranef.at_rows(some.inputs)
            columns = columns - ranef.added(Z)[2]
            cross += Z.T @ with_effects[:, at] - ranef.centre @ with_effects[:, at]
        cross += columns @ with_means[at].T
        covariances = columns[:, :-1] @ with_coefs[at].T - np.vecdot(means[at, :-1], with_coefs[at])
        variances = given[at] + 2 * hazards * covariances
        variances += hazards**2 * (variance[:, None] - 2 * cross + of_means[at])
        risks = distribution.mean(np.minimum(eta - level, MAX_LOG_RISK))[:, None]
        result[:, members] = risks * hazards, risks * np.sqrt(variances.clip(0))
    return result
