"""The ridge regression on the terms and some scalars that all inference starts from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, block_diagonal
from ..estimate import Solution
from ..problem.coupled_moments import CoupledMoments
from ..problem.layout import RESPONSE
from ..problem.levels import Absorber, Levels
from ..problem.moments import AbsorbedMoments, Moments, RowMoments
from ..problem.observed import Observed
from ..problem.ridge import whitener
from ..terms.basis import Basis
from .laplace import laplace_pull
from .level_effects import LevelEffects
from .pass_refit import refit_by_passes
from .sandwich import FULL_LEVERAGE, ROUGHLY_FULL, Sandwich

# With fewer events than this for each coefficient, maximum likelihood exaggerates effects.
EVENTS_EACH = 10


@dataclass(frozen=True, eq=False)
class Regression:
    """A ridge regression of the response on some of the table's `columns`."""

    data: Observed
    moments: Moments
    columns: Array
    ridge: Array  # one for each of `columns`
    prior: Array  # the ridge that says how large the true coefficients are likely to be
    firth: bool = False  # whether a GLM's moments include Firth's correction
    one_step: bool = False  # whether they are to stay those of another fit

    @classmethod
    def on(cls, data: Observed, moments: Moments, ridge: Array, controls: Array) -> "Regression":
        """On the ridge block, and on the penalised scalars in `controls` with no penalty."""
        columns = np.concatenate([1 + np.arange(len(ridge)), controls])
        ridge = np.append(ridge, np.zeros(len(controls)))
        return cls(data, moments, columns, ridge, ridge)

    @classmethod
    def of_fit(cls, solution: Solution) -> "Regression":
        """Linearised at the solution, with a column for each coefficient."""
        data, layout, eta = solution.data, solution.data.layout, solution.eta
        active = layout.penalized[layout.sizes(solution.coef)[layout.penalized] != 0]
        moments = data.moments  # Of rows that are elsewhere, these are linearised already.
        if data.rows and eta is not None and layout.family.coupled:
            data = data.stacked(eta)
            moments = data.moments
        elif data.rows and eta is not None and not layout.family.least_squares:
            moments = data.rows.linearised(layout, eta)
        return cls.on(data, moments, data.layout.ridge(solution.mus), data.layout.copies_of(active))

    def without(self, columns: Array) -> "Regression":
        keep = ~np.isin(self.columns, columns)
        return replace(
            self, columns=self.columns[keep], ridge=self.ridge[keep], prior=self.prior[keep]
        )

    def absorbing(self, levels: Levels | None) -> "Regression":
        """The regression with these effects of the absorbed factor, in place of its own."""
        assert self.data.rows and isinstance(self.moments, RowMoments)
        data = replace(self.data, rows=replace(self.data.rows, levels=levels))
        return replace(self, data=data, moments=self.moments.absorbing(levels))

    @property
    def absorber(self) -> Absorber | None:
        return self.moments.absorber if isinstance(self.moments, AbsorbedMoments) else None

    @cached_property
    def random(self) -> Array:
        """Flags the columns of random effects."""
        layout = self.data.layout
        pairs = zip(layout.terms, layout.features, strict=True)
        columns = [term for term, basis in pairs if isinstance(basis, Basis) and basis.random]
        return np.isin(self.columns, np.concatenate([RESPONSE, *columns]))

    @property
    def events(self) -> float:
        """The total count, or that of the rarer class."""
        rows = self.data.rows
        assert rows is not None
        return self.data.mass * self.data.layout.family.event_rate(rows.y, rows.weights)

    def refitted(self) -> "Regression":
        """For a GLM, the same regression linearised at its own solution.

        That is the maximum likelihood's where it exists and events are plenty, else Firth's.
        With random effects, its coefficients are one Newton step on, towards Laplace's.
        """
        data, rows, layout = self.data, self.data.rows, self.data.layout
        if layout.family.least_squares or self.one_step:
            return self
        if rows is None:  # Tests then start from these moments too, which saves their passes.
            moments = refit_by_passes(data, self.columns, self.ridge)
            return replace(self, moments=moments, one_step=True)
        plain = self.moments.plain if isinstance(self.moments, CoupledMoments) else self.rows
        glm = rows.glm(layout, plain.centred(layout.sources(self.columns)), self.ridge, data.mass)
        firth = bool(self.firth or self.events < EVENTS_EACH * self.edf[~self.random].sum())
        refit = glm.solve(firth=firth)
        if refit.diverged:
            firth, refit = True, glm.solve(firth=True)
        correction = refit.correction
        if (rows.levels or self.random.any()) and not layout.family.coupled:
            columns, ridge = self.columns[self.random], self.ridge[self.random]
            dummies = rows.table[columns] + layout.shift[columns, None]
            unit = self.dispersion / data.mass
            pull = laplace_pull(layout.family, rows, refit.eta, dummies, ridge, unit)
            correction = correction + pull
        linearised = rows.linearised(layout, refit.eta, correction)
        return replace(self, moments=linearised, firth=firth)

    @cached_property
    def gram(self) -> Array:
        return self.moments.block(self.columns, self.columns)

    @cached_property
    def white(self) -> Array:
        return whitener(self.gram, self.ridge)

    @cached_property
    def inverse(self) -> Array:
        return np.asarray(self.white.T @ self.white)

    @cached_property
    def aliases(self) -> tuple[Array, Array]:
        """The places of the columns that others determine, and (column, place) by what sums."""
        dropped = np.flatnonzero(~self.white.any(axis=0))
        return dropped, self.inverse @ self.gram[:, dropped]

    def shares(self, columns: Array) -> Array:
        """Other columns' coordinates on the regression's whitened columns. See `whitener`."""
        return np.asarray(self.white @ self.moments.block(self.columns, columns))

    def leftover(self, columns: Array) -> Array:
        """The moments of the residuals of some columns, each regressed as the response is."""
        shares = self.shares(columns)
        return np.asarray(self.moments.block(columns, columns) - shares.T @ shares)

    @cached_property
    def coef(self) -> Array:
        return np.asarray(self.white.T @ self.shares(RESPONSE)[:, 0])

    @cached_property
    def edf(self) -> Array:
        """Each column's effective degrees of freedom."""
        variances = np.einsum("ij,ij->j", self.white, self.white)  # the inverse's diagonal
        return np.asarray((variances > 0) - variances * self.ridge).clip(0)

    @cached_property
    def level_effects(self) -> LevelEffects | None:
        """Those of an absorbed factor, with covariances for a `unit_variance` of 1."""
        if not (absorber := self.absorber):
            return None
        ones = np.full((1, self.data.nobs), float(self.data.layout.intercept))
        loadings = absorber.effects(np.vstack([self.rows.centred(self.columns), ones]))
        effects = absorber.effects(self.rows.centred(RESPONSE)[0])
        effects -= np.tensordot(self.coef, loadings[:-1], axes=1)
        return LevelEffects(absorber.levels.components, effects, absorber.inverse, loadings)

    @cached_property
    def level_edf(self) -> dict[int, float]:
        """The effective degrees of freedom of each absorbed component, by its place."""
        if not (self.absorber and (found := self.level_effects)):
            return {}
        variances = found.variances(block_diagonal([self.inverse, self.moments.level_white**2]))
        edf = (1 - variances * self.absorber.levels.mus**2).clip(0).sum(axis=0)
        return dict(zip(found.components, edf.tolist(), strict=True))

    @property
    def random_edf(self) -> float:
        return float(self.edf[self.random].sum() + sum(self.level_edf.values()))

    @property
    def total_edf(self) -> float:
        layout = self.data.layout
        intercepts = layout.copies * (layout.intercept and layout.family.has_level)
        return float(self.edf.sum() + sum(self.level_edf.values()) + intercepts)

    @cached_property
    def freedom(self) -> float:
        """The residual's degrees of freedom: the trace of (I - H)^2.

        Random effects leave a bias in the residual too, and so count as the trace of H.
        """
        random = self.random
        held_back = (self.white * (self.ridge * ~random)) @ self.white.T
        used = np.sum(self.white.any(axis=0) & ~random) - np.square(held_back).sum()
        return float(self.data.observations - used - self.random_edf - self.data.layout.intercept)

    @property
    def contrasts(self) -> float:
        """The number of observations, less the rank of the intercept and unpenalised columns."""
        fixed = np.sum((self.ridge == 0) & self.white.any(axis=0)) + self.data.layout.intercept
        return float(self.data.observations - fixed)

    @cached_property
    def dispersion(self) -> float:
        """The noise variance, or the factor on a GLM's variance."""
        explained = np.square(self.shares(RESPONSE)).sum() + self.ridge @ self.coef**2
        if self.absorber and self.level_effects:
            explained += self.absorber.levels.penalty(self.level_effects.effects)
        loss = max(self.moments.diagonal[0] - explained, 0.0)
        estimate = loss * self.data.mass / self.freedom if self.freedom > 0.5 else np.nan
        return self.data.layout.family.dispersion(float(estimate))

    @property
    def groups(self) -> Array | None:
        return None if self.data.rows is None else self.data.rows.groups

    @property
    def reference_freedom(self) -> float:
        """Degrees of freedom of the t distribution for an estimate over its error."""
        residual = self.freedom if self.data.layout.family.free_scale else np.inf
        return max(
            residual if self.sandwich is None else min(residual, self.sandwich.count - 1.0), 1.0
        )

    @cached_property
    def rows(self) -> RowMoments | CoupledMoments:
        if isinstance(self.moments, RowMoments | CoupledMoments):
            return self.moments
        rows = self.data.rows
        assert rows is not None
        return RowMoments(rows.table, rows.weights, self.data.layout.intercept)

    @cached_property
    def whitened_rows(self) -> Array:
        return np.asarray(self.white @ self.rows.decorrelated(self.rows.centred(self.columns)))

    def residualised(self, columns: Array) -> Array:
        """The residuals of some columns, each regressed as the response is: (column, row)."""
        values = self.rows.decorrelated(self.rows.centred(columns))
        return np.asarray(values - self.shares(columns).T @ self.whitened_rows)

    @property
    def weighted_residuals(self) -> Array:
        """(linear predictor, row). A coupled family must have been `refitted`."""
        if isinstance(self.rows, CoupledMoments):
            return np.atleast_2d(self.rows.loss.residual)
        return np.asarray(self.residualised(RESPONSE) * self.rows.weights)

    @cached_property
    def sandwich(self) -> Sandwich | None:
        """For groups or sampling weights, under which the model's own variances do not hold."""
        if self.groups is None and self.data.weighting.kind != "sampling":
            return None
        groups = np.arange(self.data.nobs) if self.groups is None else self.groups
        level = self.rows.level_white @ self.rows.ones * self.data.layout.intercept
        design, weights = np.vstack([self.whitened_rows, level]), self.rows.weights
        full = ROUGHLY_FULL if self.data.layout.family.coupled else FULL_LEVERAGE
        by_part = np.tile(groups, len(weights) // len(groups))
        return Sandwich.of(by_part, weights, design, self.residualised(RESPONSE)[0], full)

    @property
    def unit_variance(self) -> float:
        """The variance of a coefficient whose column has a mean square of 1."""
        if self.sandwich is not None and self.sandwich.count < 2:
            return np.nan  # One group says nothing of how groups vary.
        return self.dispersion / self.data.mass

    def _sandwich_covariance(self, influences: Array) -> Array:
        """The covariance of `influences @ weighted residuals`, estimated from the groups.

        Along a direction that only one group determines, it is the model's own.
        """
        assert self.sandwich is not None
        scores, unseen = self.sandwich.scores(influences), self.sandwich.unseen(influences)
        return np.asarray(scores @ scores.T + self.unit_variance * unseen @ unseen.T)

    @cached_property
    def covariance(self) -> Array:
        """The coefficients' sampling covariance, plus their squared bias under the prior.

        With `ridge` equal to `prior` and no groups, that is the Bayesian posterior covariance.
        """
        shrunk = np.flatnonzero(self.ridge)
        ridge, inverse = self.ridge[shrunk], self.inverse[:, shrunk]
        bias = self.unit_variance * (inverse * (ridge / self.prior[shrunk] * ridge)) @ inverse.T
        if self.sandwich is not None:
            return np.asarray(bias + self._sandwich_covariance(self.white.T @ self.whitened_rows))
        return np.asarray(bias + self.unit_variance * (self.inverse - inverse * ridge @ inverse.T))

    @property
    def level_covariance(self) -> Array:
        """That of the linear predictors at the columns' means, given the coefficients."""
        white = self.moments.level_white
        inverse = white.T @ white * self.data.layout.intercept
        if self.sandwich is None:
            return np.asarray(self.unit_variance * inverse)
        return self._sandwich_covariance(inverse @ self.rows.ones)
