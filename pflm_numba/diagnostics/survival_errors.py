"""The standard error of a Cox model's cumulative hazard, as in R's `survfit` (Tsiatis, 1981).

For a row x, the estimate is L(t) = exp(x'b) L0(t), where L0 sums the baseline hazards. With V the
covariance of b, and m(t) = -d log L0(t) / db the average of the risk sets' means up to t,

    var L(t) = exp(2 x'b) [var(L0(t) | b) + L0(t)^2 (x - m(t))' V (x - m(t))].

The random effects count among b. With groups or sampling weights, the first part and its covariance
with b are a sandwich too, from each row's influence on L0.
"""

import numpy as np

from ..common.arrays import Array, blocks
from ..design.design import Predictors
from ..engine.columns import Columns
from ..engine.rows import Query
from ..families.distribution import SurvivalDistribution
from ..families.follow_up import FollowUp
from ..families.partial_likelihood import PartialLikelihood
from ..inference.posterior import posterior_entries
from ..inference.uncertainty import Uncertainty


class _Baseline:
    """L0 over some runs of event times, each from one of `firsts` up to one of `ends`."""

    def __init__(self, uncertainty: Uncertainty, firsts: Array, ends: Array) -> None:
        self.regression = regression = uncertainty.for_intervals
        rows = regression.data.in_memory
        assert rows
        likelihood = rows.evaluate(Query(regression.at_modes, exact=True)).derivatives
        assert isinstance(likelihood, PartialLikelihood)
        self.rows, self.likelihood, self.firsts, self.ends = rows, likelihood, firsts, ends
        self.hazards = self._summed(likelihood.hazards)
        self.increments = likelihood.efron[2] * likelihood.inverse_totals**2

    def _summed(self, by_time: Array) -> Array:
        sums = np.insert(by_time, 0, 0.0, axis=-1).cumsum(axis=-1)
        return np.asarray(sums[..., self.ends] - sums[..., self.firsts])

    def means(self, columns: Columns) -> Array:
        """m(t), as (run, column), less the columns' means."""
        sums = np.empty((len(columns), len(self.ends)))
        for part in blocks(*columns.shape, multiple=8):
            values = columns.take(np.arange(len(columns))[part]).dense()
            values = values - (values @ self.rows.weights)[:, None]
            sums[part] = self._summed(self.likelihood.hazard_gradients(values))
        return np.asarray((sums / self.hazards.clip(1e-300)).T)

    def errors(self) -> tuple[Array, Array]:
        """The variance of L0 given b, and its covariances with the posterior's coefficients."""
        regression, sandwich = self.regression, self.regression.sandwich
        variances = self._summed(self.increments) * regression.unit_variance
        covariances = np.zeros((len(self.ends), len(regression.entries)))
        if sandwich is None or regression.moments.ranef:  # Those account for the dependence.
            return variances, covariances
        order = np.searchsorted(regression.entries, posterior_entries(regression))
        on_coefs = sandwich.scores(regression.chol.backward(regression.whitened_rows))[order]
        count = len(self.rows.y)
        groups = np.arange(count) if self.rows.groups is None else self.rows.groups
        for part in blocks(len(self.ends), count):
            by_group = np.array([np.bincount(groups, each) for each in self._influences(part)])
            variances[part], covariances[part] = (
                np.vecdot(by_group, by_group),
                by_group @ on_coefs.T,
            )
        return variances, covariances

    def _influences(self, part: slice) -> Array:
        """(run, row): the row's martingale increments over the risk sets' totals."""
        at, follow_up = self.likelihood, FollowUp.of(self.rows.y)
        entry, leaving = follow_up.first.astype(np.int64), follow_up.last.astype(np.int64) + 1
        firsts, ends = self.firsts[part, None], self.ends[part, None]
        jumps = (
            at.cohort.failures * (at.hazards / at.cohort.tie_weights.clip(1e-300))[at.sets.events]
        )
        sums = np.append(0.0, self.increments.cumsum())
        exposure = sums[leaving.clip(firsts, ends)] - sums[entry.clip(firsts, ends)]
        return np.asarray(jumps * ((firsts < leaving) & (leaving <= ends)) - at.risks * exposure)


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
        risks = distribution.mean(np.minimum(eta - level, 300))[:, None]
        result[:, members] = risks * hazards, risks * np.sqrt(variances.clip(0))
    return result
