"""The ridge regression on the curves and some scalars that all inference starts from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, rows_by_label
from ..estimate import Estimate
from ..problem.moments import Moments, RowMoments
from ..problem.ridge import whitener
from ..problem.source import Observed
from ..problem.table import RESPONSE

NEWTON_STEPS = 4


def working_moments(data: Observed, eta: Array | None) -> Moments:
    """Least-squares moments: the data's own, or those of a GLM's working problem near `eta`."""
    if data.layout.family == "gaussian":
        return data.moments
    assert data.rows is not None and eta is not None
    return data.rows.linearised(data.layout, eta)


@dataclass(frozen=True, eq=False)
class Regression:
    data: Observed
    moments: Moments
    columns: Array
    ridge: Array  # one for each of `columns`
    prior: Array  # the ridge that says how large the true coefficients are likely to be

    @classmethod
    def on(cls, data: Observed, moments: Moments, ridge: Array, controls: Array) -> "Regression":
        """On the ridge block, and on the penalised scalars in `controls` with no penalty."""
        columns = np.concatenate([1 + np.arange(len(ridge)), controls])
        ridge = np.append(ridge, np.zeros(len(controls)))
        return cls(data, moments, columns, ridge, ridge)

    @classmethod
    def of_fit(cls, estimate: Estimate) -> "Regression":
        layout = estimate.data.layout
        active = layout.penalized[estimate.coef[layout.penalized] != 0]
        moments = working_moments(estimate.data, estimate.eta)
        return cls.on(estimate.data, moments, layout.ridge(estimate.mus), active)

    def without(self, columns: Array) -> "Regression":
        keep = ~np.isin(self.columns, columns)
        return replace(
            self, columns=self.columns[keep], ridge=self.ridge[keep], prior=self.prior[keep]
        )

    def refitted(self) -> "Regression":
        """For a GLM, the same regression linearised at its own solution."""
        own, rows = self, self.data.rows
        for _ in range(NEWTON_STEPS * (self.data.layout.family != "gaussian")):
            assert rows is not None
            eta = own.moments.mean[0] + own.coef @ own.rows.centred(own.columns) + rows.offset
            eta = eta.clip(-30, 15 if self.data.layout.family == "binomial" else 200)
            own = replace(own, moments=working_moments(own.data, eta))
        return own

    @cached_property
    def gram(self) -> Array:
        return self.moments.block(self.columns, self.columns)

    @cached_property
    def white(self) -> Array:
        return whitener(self.gram, self.ridge)

    @cached_property
    def inverse(self) -> Array:
        return np.asarray(self.white.T @ self.white)

    def shares(self, columns: Array) -> Array:
        return np.asarray(self.white @ self.moments.block(self.columns, columns))

    def leftover(self, columns: Array) -> Array:
        """The moments of what the regression leaves of some columns."""
        shares = self.shares(columns)
        return np.asarray(self.moments.block(columns, columns) - shares.T @ shares)

    @cached_property
    def coef(self) -> Array:
        return np.asarray(self.white.T @ self.shares(RESPONSE)[:, 0])

    @cached_property
    def edf(self) -> Array:
        """Each column's effective degrees of freedom."""
        return np.asarray(self.white.any(axis=0) - self.inverse.diagonal() * self.ridge).clip(0)

    @cached_property
    def freedom(self) -> float:
        """The residual's degrees of freedom: the trace of (I - H)^2."""
        held_back = (self.white * self.ridge) @ self.white.T
        used = len(self.white) - np.square(held_back).sum() + self.data.layout.intercept
        return float(self.data.nobs - used)

    @cached_property
    def dispersion(self) -> float:
        """The noise variance. A Poisson's rises above 1 if the counts are overdispersed."""
        family = self.data.layout.family
        explained = np.square(self.shares(RESPONSE)).sum() + self.ridge @ self.coef**2
        loss = max(self.moments.diagonal[0] - explained, 0.0)
        estimate = loss * self.data.nobs / self.freedom if self.freedom > 0.5 else np.nan
        return float(
            {"gaussian": estimate, "binomial": 1.0, "poisson": np.fmax(estimate, 1)}[family]
        )

    @property
    def groups(self) -> Array | None:
        return None if self.data.rows is None else self.data.rows.groups

    @property
    def reference_freedom(self) -> float:
        """Degrees of freedom of the t distribution for an estimate over its error."""
        own = self.freedom if self.data.layout.family == "gaussian" else np.inf
        return max(own if self.groups is None else min(own, float(self.groups.max())), 1.0)

    @cached_property
    def rows(self) -> RowMoments:
        if isinstance(self.moments, RowMoments):
            return self.moments
        rows = self.data.rows
        assert rows is not None
        return RowMoments(rows.table, rows.weights, self.data.layout.intercept)

    @cached_property
    def whitened_rows(self) -> Array:
        return np.asarray(self.white @ self.rows.centred(self.columns))

    def residualised(self, columns: Array) -> Array:
        """What the regression leaves of some columns, row by row."""
        return np.asarray(self.rows.centred(columns) - self.shares(columns).T @ self.whitened_rows)

    @cached_property
    def group_residuals(self) -> Array:
        """Weighted residuals of each group under the fit without it: the jackknife, or CR3."""
        assert self.groups is not None
        root = np.sqrt(self.rows.weights)
        level = root * self.data.layout.intercept / np.linalg.norm(root)
        leverage = np.vstack([self.whitened_rows * root, level]).T
        residuals = self.residualised(RESPONSE)[0] * root
        for own in rows_by_label(self.groups):
            vectors, sizes, _ = np.linalg.svd(leverage[own], full_matrices=False)
            gain = 1 / np.maximum(1 - sizes**2, 1e-4) - 1
            residuals[own] += vectors @ (gain * (residuals[own] @ vectors))
        return np.asarray(residuals * root)

    def group_scores(self, values: Array) -> Array:
        """For each row of `values`, its sum with the residuals within each group."""
        assert self.groups is not None
        sums = [np.bincount(self.groups, own * self.group_residuals) for own in values]
        return np.reshape(sums, (len(values), self.groups.max() + 1))

    @cached_property
    def covariance(self) -> Array:
        """The coefficients' sampling covariance, plus their squared bias under the prior.

        With `ridge` equal to `prior` and no groups, that is the Bayesian posterior covariance.
        """
        scale = self.dispersion / self.data.nobs
        pull = self.ridge**2 / np.where(self.prior > 0, self.prior, 1)
        if self.groups is None:
            return np.asarray(
                scale * (self.inverse + (self.inverse * (pull - self.ridge)) @ self.inverse)
            )
        scores = self.white.T @ self.group_scores(self.whitened_rows)
        return np.asarray(scores @ scores.T + scale * (self.inverse * pull) @ self.inverse)

    @property
    def level_variance(self) -> float:
        """The variance of the fit at the columns' means."""
        if not self.data.layout.intercept:
            return 0.0
        mass = self.moments.weights.sum() if isinstance(self.moments, RowMoments) else 1.0
        if self.groups is None:
            return float(self.dispersion / (self.data.nobs * mass))
        return float(np.square(self.group_scores(np.ones((1, self.data.nobs))) / mass).sum())
