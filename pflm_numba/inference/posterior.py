"""The Gaussian error of slopes and predictions, in a form that needs no training rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, block_diagonal, blocks
from ..design import Predictors
from ..problem.coupled_moments import CoupledMoments
from ..terms.basis import Basis, Profile
from .level_effects import LevelEffects
from .omitted import Omitted
from .regression import Regression

# The largest standardised error along a slope is simulated at this many points, this often.
BAND_POINTS, BAND_DRAWS = 300, 4000


@dataclass(frozen=True, eq=False)
class Band:
    estimate: Array  # at the points of the basis's profile, as is `error`
    error: Array
    joint: Callable[[Array], Array]  # the covariance of the errors at some positions
    freedom: float

    def maxima(self) -> Array:
        """Simulated values of the largest standardised error, for a simultaneous band."""
        error = self.error
        some = np.unique(np.linspace(0, len(error) - 1, BAND_POINTS).round().astype(np.int64))
        if not len(some := some[error[some] > 0]):
            return np.zeros(1)
        sizes, vectors = np.linalg.eigh(self.joint(some) / error[some] / error[some, None])
        rng, kept = np.random.default_rng(0), sizes > 1e-6
        root = vectors[:, kept] * sizes[kept] ** 0.5
        maxima = np.abs(rng.standard_normal((BAND_DRAWS, kept.sum())) @ root.T).max(axis=1)
        if np.isfinite(self.freedom):
            maxima /= np.sqrt(rng.chisquare(self.freedom, BAND_DRAWS) / self.freedom)
        return np.asarray(maxima)


class OmittedEffects(NamedTuple):
    means: Array  # of every scalar
    variances: Array  # of its effect, if the regression leaves it out


class Intercepts(NamedTuple):
    """Those of several linear predictors, at the columns' means."""

    values: Array
    covariance: Array  # with the other coefficients, and last with themselves

    @classmethod
    def of(cls, regression: Regression, order: Array, covariance: Array) -> "Intercepts":
        assert isinstance(regression.moments, CoupledMoments)
        loadings = regression.moments.loadings(np.append(0, regression.columns))
        values, loadings = loadings @ np.append(1.0, -regression.coef), loadings[:, 1:]
        cross = -loadings @ covariance
        own = regression.level_covariance - cross @ loadings.T
        return cls(values, np.hstack([cross[:, order], own]))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the coefficients of each term's basis, then of some scalars.

    With `intercepts`, each of those has a coefficient for every linear predictor in turn. It is
    then read through the module `by_class`.
    """

    scalars: Array
    coef: Array
    covariance: Array
    centre: Array  # the columns' means
    level: float  # the linear predictor there
    level_variance: float
    prior_variances: list[float]  # of each term's directions that its basis leaves out
    dispersion: float
    freedom: float
    omitted: OmittedEffects | None
    levels: LevelEffects | None = None  # of an absorbed factor
    intercepts: Intercepts | None = None
    intercept_is_aliased: bool = False  # some scalars add up to a constant, and can stand in for it

    @classmethod
    def of(cls, regression: Regression, omitted: Omitted | None = None) -> "Posterior":
        layout, columns = regression.data.layout, regression.columns
        scalars = np.flatnonzero(np.isin(layout.scalars, columns))
        order = np.searchsorted(columns, np.concatenate([*layout.terms, layout.scalars[scalars]]))
        means, scale = regression.moments.mean + layout.shift, regression.unit_variance
        covariance = regression.covariance + (omitted.covariance if omitted else 0.0)
        priors = [
            scale / regression.prior[term[0] - 1] if len(term) else 0 for term in layout.terms
        ]
        if (levels := regression.level_effects) and regression.absorber:
            loadings = levels.loadings[np.append(order, -1)]
            levels = replace(levels, covariances=scale * levels.covariances, loadings=loadings)
            for j, mu in zip(levels.components, regression.absorber.levels.mus, strict=True):
                priors[j] = scale / mu**2
        depth, several, left_out = layout.copies, bool(layout.family.axes), None
        if omitted:
            variances = omitted.variances.reshape(-1, depth).mean(axis=1)
            left_out = OmittedEffects(means[layout.scalars[::depth]], variances)
        return cls(
            scalars=scalars[::depth] // depth,
            coef=regression.coef[order],
            covariance=covariance[np.ix_(order, order)],
            centre=means[columns[order]],
            level=float(means[0]),
            level_variance=float(regression.level_covariance[0, 0]),
            prior_variances=list(map(float, priors)),
            dispersion=regression.dispersion,
            freedom=regression.reference_freedom,
            omitted=left_out,
            levels=levels,
            intercepts=Intercepts.of(regression, order, covariance) if several else None,
            intercept_is_aliased=_spans_constant(regression, means[columns]),
        )

    def columns(self, predictors: Predictors, bases: list[Basis]) -> Array:
        """(row, column): what the coefficients multiply, centred."""
        pairs = zip(predictors.inputs, bases, strict=True)
        features = [basis.project(inputs).T for inputs, basis in pairs]
        return np.asarray(np.hstack([*features, predictors.scalars[:, self.scalars]]) - self.centre)

    def outside_variance(self, predictors: Predictors, bases: list[Basis]) -> Array:
        """Each row's variance from all that has no coefficient."""
        variance = np.zeros(len(predictors))
        for inputs, basis, prior in zip(
            predictors.inputs, bases, self.prior_variances, strict=True
        ):
            variance += prior * basis.unspanned_variance(inputs)
        if self.omitted is not None:
            means, variances = self.omitted
            for part in blocks(len(variance), len(means)):
                variance[part] += np.square(predictors.scalars[part] - means) @ variances
        return variance

    def predict(self, predictors: Predictors, bases: list[Basis]) -> tuple[Array, Array]:
        """The linear predictor and its variance."""
        rows = self.columns(predictors, bases)
        eta, ones = self.level + rows @ self.coef + predictors.offset, np.ones(len(rows))
        variance = np.zeros(len(rows))
        if self.levels:
            absorbed = [predictors.inputs[j] for j in self.levels.components]
            added, variance, loadings = self.levels.at_rows(absorbed)
            eta, rows, ones = eta + added, rows - loadings[:, :-1], ones - loadings[:, -1]
        variance += np.vecdot(rows @ self.covariance, rows) + self.level_variance * ones**2
        return eta, (variance + self.outside_variance(predictors, bases)).clip(0)

    def band(self, bases: list[Basis], term: int, profile: Profile) -> Band:
        """The estimate and error of one term along a profile of its basis."""
        if self.levels and term in self.levels.components:
            return self._level_band(self.levels, self.levels.components.index(term), profile.points)
        start, (points, values, kernel, unspanned, _) = sum(map(len, bases[:term])), profile
        columns = slice(start, start + len(values))
        prior = self.prior_variances[term] if kernel else 0.0
        # The prior's variance, with the posterior's in its place on the span of the basis.
        change = self.covariance[columns, columns] - prior * np.eye(len(values))
        variance = prior * kernel(points, points) if kernel else 0.0
        variance += 0.0 if unspanned is None else self.prior_variances[term] * unspanned
        error = np.sqrt((variance + np.vecdot(values.T @ change, values.T)).clip(0))

        def joint(some: Array) -> Array:
            outside = prior * kernel(points[some, None], points[some]) if kernel else 0.0
            return np.asarray(values[:, some].T @ change @ values[:, some] + outside)

        return Band(self.coef[columns] @ values, error, joint, self.freedom)

    def _level_band(self, levels: LevelEffects, effect: int, codes: Array) -> Band:
        covariance = block_diagonal([self.covariance, np.full((1, 1), self.level_variance)])
        error = np.sqrt(levels.variances(covariance)[codes, effect])

        def joint(some: Array) -> Array:
            loadings = levels.loadings[:, codes[some], effect]
            own = np.diag(levels.covariances[codes[some], effect, effect])
            return np.asarray(own + loadings.T @ covariance @ loadings)

        return Band(levels.effects[codes, effect], error, joint, self.freedom)


def _spans_constant(regression: Regression, means: Array) -> bool:
    """Whether a column that varies is a sum of others only with a constant added."""
    dropped, stand_ins = regression.aliases
    spreads = regression.moments.deviations[regression.columns[dropped]]
    constants = np.abs(means[dropped] - means @ stand_ins)
    return bool(np.any((spreads > 0) & (constants > 1e-6 * (spreads + np.abs(means[dropped])))))
