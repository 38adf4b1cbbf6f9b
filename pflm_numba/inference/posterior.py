"""The Gaussian posterior of the coefficients, in a form that needs no training rows.

The columns are centred, so that a single intercept is independent of the other coefficients. A
row's variance is x'Vx, plus the prior variance of all that has no coefficient: the directions that
a truncated basis leaves out, the scalars that are not controls, and the levels that are new.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array, as_dense, blocks
from ..design.design import Predictors
from ..terms.basis import Basis, Profile, Reading
from ..terms.inputs import Inputs
from .covariance import Covariance
from .marginal import coefficient_errors, level_errors
from .mixture import Evidence, Mixture, Mixtures
from .omitted import Omitted
from .ranef_posterior import RanefPosterior
from .regression import Regression

BAND_DRAWS = 4000  # of the largest standardised error, which place its upper quantiles within 1%


@dataclass(frozen=True, eq=False)
class Band:
    """A function's estimate and standard error at some points."""

    estimate: Array
    error: Array
    joint: Callable[[Array], Array]  # the covariance of the errors at some positions
    residual_df: float

    def widened(self, variance: Array, root: Array) -> "Band":
        """Plus an independent error. `root` is (direction, point), and may explain only a part."""
        root = np.broadcast_to(root, (len(root), len(self.error)))

        def joint(some: Array) -> Array:
            return np.asarray(self.joint(some) + root[:, some].T @ root[:, some])

        return replace(self, error=np.sqrt(self.error**2 + variance), joint=joint)

    def about(self, centre: Array) -> "Band":
        """Centred on another estimate, whose distance from this one counts as bias."""
        offset = self.estimate - centre
        return replace(self.widened(offset**2, offset[None]), estimate=centre)

    def maxima(self) -> Array:
        """Simulated values of the largest standardised error, for a simultaneous band."""
        error = self.error
        if not len(some := np.flatnonzero(error > 0)):
            return np.zeros(1)
        correlations = self.joint(some) / error[some] / error[some, None]
        # What `joint` lacks of a variance counts as independent.
        np.fill_diagonal(correlations, 1.0)
        values, vectors = np.linalg.eigh(correlations)
        rng, kept = np.random.default_rng(0), values > 1e-6
        root = vectors[:, kept] * values[kept] ** 0.5
        maxima = np.abs(rng.standard_normal((BAND_DRAWS, kept.sum())) @ root.T).max(axis=1)
        if np.isfinite(self.residual_df):
            maxima /= np.sqrt(rng.chisquare(self.residual_df, BAND_DRAWS) / self.residual_df)
        return np.asarray(maxima)


class OmittedEffects(NamedTuple):
    means: Array  # of every scalar
    variances: Array  # of its effect, if the regression leaves it out


class Intercepts(NamedTuple):
    """The intercepts of several linear predictors, at the columns' means."""

    values: Array
    covariance: Array  # with the other coefficients, and last with themselves

    @classmethod
    def of(
        cls, regression: Regression, centres: Array, order: Array, covariance: Array
    ) -> "Intercepts":
        moments, entries = regression.moments, np.append(0, regression.entries)
        loadings = moments.regression(moments.projections(entries))[1]
        loadings[(entries[1:] - 1) % moments.n_eta, np.arange(1, len(entries))] -= centres
        values, loadings = loadings @ np.append(1.0, -regression.coef), loadings[:, 1:]
        cross = -loadings @ covariance
        among = regression.level_covariance - cross @ loadings.T
        return cls(values, np.hstack([cross[:, order], among]))


class Thresholds(NamedTuple):
    """The thresholds of ordered classes. The module `thresholds` computes them, and reads them."""

    values: Array
    covariance: Array
    with_coefs: Array  # their covariances with the coefficients, and last with the level
    with_levels: Array  # their covariances with the random effects, given the coefficients


def posterior_entries(regression: Regression) -> Array:
    """The regression's entries in a posterior's order: the terms', and then the scalars'."""
    layout = regression.data.layout
    scalars = layout.scalars[np.isin(layout.scalars, regression.entries)]
    return np.concatenate([*layout.terms, scalars])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the coefficients of each term's basis, and then of some scalars.

    With `intercepts`, each of those has a coefficient for every linear predictor in turn. It is
    then read through the module `by_class`.
    """

    scalars: Array  # the positions of those that have a coefficient
    coef: Array
    covariance: Covariance
    centre: Array  # the columns' means
    level: float  # the linear predictor there
    level_variance: float
    prior_variances: list[float]  # of each term's directions that its basis leaves out
    dispersion: float
    residual_df: float
    omitted: OmittedEffects | None
    ranef: RanefPosterior | None = None
    intercepts: Intercepts | None = None
    thresholds: Thresholds | None = None
    # The level's covariances with the coefficients. Only the variances' errors bring any.
    level_covariances: Array | None = None
    intercept_is_aliased: bool = False  # some scalars add up to a constant, and can stand in for it
    # (direction, scalar): estimable contrasts are orthogonal to these. None if none is known.
    undetermined: sparse.csr_array | None = None
    # None for new observations, and in the files of releases to 0.2.0.
    mixtures: Mixtures | None = None
    direction: Array = field(default_factory=partial(np.ones, 1))  # as `by_class.along` sets it

    @classmethod
    def of(cls, regression: Regression, omitted: Omitted | None = None) -> "Posterior":
        layout, entries = regression.data.layout, regression.entries
        scalars = np.flatnonzero(np.isin(layout.scalars, entries))
        order = np.searchsorted(entries, posterior_entries(regression))
        n_eta, omitted_effects, intercepts = layout.copies, None, None
        shifted, scale, moments = _centres(regression), regression.unit_variance, regression.moments
        means, covariance, ranef = shifted + layout.shift, regression.covariance, None
        covariance = Covariance(covariance.dense() + omitted.covariance) if omitted else covariance
        priors = [
            scale / regression.ridge[term[0] - 1] if len(term) else 0 for term in layout.terms
        ]
        if moments.ranef:
            ranef = RanefPosterior.of(
                moments, entries[order], shifted[entries[order]], regression.at_modes.effects, scale
            )
            for j, variance in zip(ranef.components, ranef.covariance.diagonal(), strict=True):
                priors[j] = variance
        if omitted:
            variances = omitted.variances.reshape(-1, n_eta).mean(axis=1)
            omitted_effects = OmittedEffects(means[layout.scalars[::n_eta]], variances)
        if layout.family.axes:
            intercepts = Intercepts.of(regression, shifted[entries], order, covariance.dense())
        posterior = cls(
            scalars=scalars[::n_eta] // n_eta,
            coef=regression.coef[order],
            covariance=covariance.take(order),
            centre=means[entries[order]],
            level=float(means[0]),
            level_variance=float(regression.level_covariance[0, 0]),
            prior_variances=list(map(float, priors)),
            dispersion=regression.dispersion,
            residual_df=regression.reference_df,
            omitted=omitted_effects,
            ranef=ranef,
            intercepts=intercepts,
            intercept_is_aliased=_spans_constant(regression, means[entries]),
        )
        return posterior._with_level_errors(regression, shifted)

    def _with_level_errors(self, regression: Regression, centres: Array) -> "Posterior":
        """Those from the variances' errors, which the coefficients' covariance has already."""
        marginal, moments = regression.variances_fit, regression.moments
        if marginal is None or not regression.data.layout.family.loss.has_level:
            return self
        entries = posterior_entries(regression)
        errors = coefficient_errors(marginal, entries)
        levels = level_errors(marginal, entries, centres)
        if not self.intercepts:
            variance = self.level_variance + float(np.square(levels).sum())
            return replace(self, level_variance=variance, level_covariances=levels[:, 0] @ errors)
        # `Intercepts.of` has taken them to follow the coefficients by regression.
        followed = errors @ moments.regression(moments.projections(entries))[1].T
        followed = levels - marginal.error_root[0].T - followed
        covariance = self.intercepts.covariance + levels.T @ np.hstack([errors, levels])
        covariance -= followed.T @ np.hstack([errors, followed])
        return replace(self, intercepts=self.intercepts._replace(covariance=covariance))

    def with_mixtures(
        self, regression: Regression, bases: list[Basis], design_effect: float
    ) -> "Posterior":
        """With each term's mixture, whose excess widens the scalars' covariance too.

        A term with a given mu has one as well, since that may smooth more than the data allow.
        """
        layout, evidence = regression.data.layout, []
        for term in layout.terms:
            positions = term - 1 - layout.free
            covariance, centre = self.covariance.take(positions).dense(), self.centre[positions]
            evidence.append(Evidence.of(regression, term, covariance, centre, design_effect))
        mixed = replace(self, mixtures=Mixtures(evidence))
        if not (confounding := mixed.confounding(regression, bases)):
            return mixed
        root = np.vstack([mixture.in_span(loadings).root for mixture, loadings in confounding])
        if len(root) > len(self.scalars):  # It has rows for every kernel's features.
            root = np.asarray(np.linalg.qr(root, mode="r"))
        root = np.pad(root, ((0, 0), (len(self.coef) - len(self.scalars), 0)))
        return replace(mixed, covariance=self.covariance.plus(root))

    def confounding(
        self, regression: Regression, bases: list[Basis]
    ) -> list[tuple[Mixture, Array]]:
        """Each term's mixture, and (feature, scalar): its features' regression on the scalars.

        Those loadings turn an error in the term's coefficients into omitted-variable bias.
        """
        layout, pairs = regression.data.layout, []
        scalars = np.searchsorted(regression.entries, layout.scalars[self.scalars])
        for j, term in enumerate(layout.terms) if len(scalars) and layout.copies == 1 else ():
            if mixture := self.mixture(j, bases[j]):
                precision = np.zeros((len(regression.entries), len(term)))
                gram, _, ridge, *_ = mixture.evidence
                precision[term - 1] = gram + ridge * np.eye(len(term))
                pairs.append((mixture, regression.chol.solve(precision)[scalars].T))
        return pairs

    def mixture(self, term: int, basis: Basis) -> Mixture | None:
        return self.mixtures.of(term, basis) if self.mixtures else None

    def has_columns(self, component: int) -> bool:
        """False for a random effect, which `ranef` holds instead."""
        return self.ranef is None or component not in self.ranef.components

    def row_blocks(self, predictors: Predictors) -> list[Predictors]:
        """The rows in blocks, so that only a few rows' `columns` are ever dense."""
        parts = blocks(len(predictors), len(self.coef) // 4, multiple=256) or [slice(0)]
        return [predictors.take(np.arange(len(predictors))[part]) for part in parts]

    def columns(self, predictors: Predictors, bases: list[Basis]) -> Array:
        """The centred design matrix of some rows, as (row, column)."""
        features = [
            basis.project(predictors.inputs[j]).T
            for j, basis in enumerate(bases)
            if self.has_columns(j)
        ]
        return np.asarray(
            np.hstack([*features, as_dense(predictors.scalars[:, self.scalars])]) - self.centre
        )

    def term_variance(self, term: int, basis: Basis, inputs: Inputs) -> Array:
        """Each row's variance from truncating a term's basis, and from its kernel and mu."""
        variance = self.prior_variances[term] * basis.unspanned_variance(inputs)
        if mixture := self.mixture(term, basis):
            for part in blocks(len(inputs), inputs.width + len(basis)):
                rows = partial(_at_rows, inputs.take(np.arange(len(inputs))[part]))
                variance[part] += mixture.about_mean(rows, self.direction).variances
        return variance

    def outside_variance(self, predictors: Predictors, bases: list[Basis]) -> Array:
        """Each row's variance from all that has no coefficient."""
        variance = np.zeros(len(predictors))
        for j, (inputs, basis) in enumerate(zip(predictors.inputs, bases, strict=True)):
            variance += self.term_variance(j, basis, inputs)
        if self.ranef:
            variance += self.ranef.cross_variance(predictors.inputs)
        if self.omitted is not None:
            (means, variances), scalars = self.omitted, predictors.scalars
            if not isinstance(scalars, np.ndarray):
                squares = (scalars * scalars) @ variances - 2 * scalars @ (means * variances)
                return np.asarray(variance + squares + means**2 @ variances)
            for part in blocks(len(variance), len(means)):
                variance[part] += np.square(scalars[part] - means) @ variances
        return variance

    def joint_times(self, vectors: Array) -> Array:
        """Each row of `vectors`, times the covariance of the coefficients and intercepts."""
        slopes, ones = np.split(vectors, [len(self.coef)], axis=-1)
        if self.intercepts:
            lower = self.intercepts.covariance
        elif self.level_covariances is not None:
            lower = np.append(self.level_covariances, self.level_variance)[None]
        else:
            return np.concatenate([self.covariance.times(slopes), self.level_variance * ones], -1)
        first = self.covariance.times(slopes) + ones @ lower[:, : len(self.coef)]
        return np.concatenate([first, vectors @ lower.T], axis=-1)

    def predict(self, predictors: Predictors, bases: list[Basis]) -> tuple[Array, Array]:
        """The linear predictor and its variance."""
        parts = []
        for some in self.row_blocks(predictors):
            rows = np.column_stack([self.columns(some, bases), np.ones(len(some))])
            eta = rows @ np.append(self.coef, self.level) + some.offset
            variance = self.outside_variance(some, bases)
            if self.ranef:
                added, conditional, loadings = self.ranef.added(self.ranef.at_rows(some.inputs))
                eta, variance, rows = eta + added, variance + conditional, rows - loadings
            parts.append([eta, (variance + np.vecdot(self.joint_times(rows), rows)).clip(0)])
        eta, variance = np.hstack(parts)
        return eta, variance

    def band(
        self, bases: list[Basis], term: int, profile_of: Callable[[Basis], Profile], *, whole: bool
    ) -> Band:
        """Of one term that has columns, along a profile.

        It is for a pointwise band, or for a simultaneous one that is to hold the `whole` function.
        """
        start = sum(len(basis) for j, basis in enumerate(bases[:term]) if self.has_columns(j))
        profile, prior = profile_of(bases[term]), self.prior_variances[term]
        (points, _, kernel, _), (values, unspanned) = profile, profile.reading
        columns = np.arange(start, start + len(values))
        covariance = self.covariance.take(columns).dense()
        variance = np.vecdot(values.T @ covariance, values.T) + prior * unspanned

        def joint(some: Array) -> Array:
            features = values[:, some]
            spanned = features.T @ covariance @ features
            if not kernel:
                return np.asarray(spanned)
            outside = kernel(points[some, None], points[some]) - features.T @ features
            return np.asarray(spanned + prior * outside)

        band = Band(self.coef[columns] @ values, np.sqrt(variance.clip(0)), joint, self.residual_df)
        if not (mixture := self.mixture(term, bases[term])):
            return band
        excess = mixture.along(lambda basis: profile_of(basis).reading, self.direction, wary=whole)
        return band.widened(*excess)

    def level_band(self, term: int, codes: Array, direction: Array) -> Band:
        """Of some levels of a random effect, in one combination of the linear predictors."""
        ranef = self.ranef
        assert ranef
        Z = ranef.along(ranef.at_levels(term, codes), direction)
        loadings = Z.T @ ranef.loadings.T
        variances = ranef.factor.covariances(Z, Z) + np.vecdot(self.joint_times(loadings), loadings)

        def joint(some: Array) -> Array:
            conditional = Z[:, some].T @ ranef.factor.solve(Z[:, some].toarray())
            return np.asarray(conditional + self.joint_times(loadings[some]) @ loadings[some].T)

        return Band(ranef.effects @ Z, np.sqrt(variances.clip(0)), joint, self.residual_df)


def _at_rows(inputs: Inputs, basis: Basis) -> Reading:
    return Reading(basis.project(inputs), basis.unspanned_variance(inputs))


def _centres(regression: Regression) -> Array:
    """The means of the response and of each entry. With one intercept they are the GLS means."""
    moments, layout = regression.moments, regression.data.layout
    means = regression.data.spread.means[1:].repeat(layout.copies) * layout.intercept
    centres, entries = np.append(0.0, means), np.append(0, regression.entries)
    if moments.intercept and not layout.family.axes:
        centres[entries] = moments.regression(moments.projections(entries))[1][0]
    return centres


def _spans_constant(regression: Regression, means: Array) -> bool:
    """Whether a column that varies is a combination of others only with a constant added."""
    aliased, regressions = regression.aliases
    columns = 1 + (regression.entries[aliased] - 1) // regression.moments.n_eta
    deviations = regression.data.spread.deviations[columns]
    constants = np.abs(means[aliased] - means @ regressions)
    return bool(np.any((deviations > 0) & (constants > 1e-6 * (deviations + abs(means[aliased])))))
