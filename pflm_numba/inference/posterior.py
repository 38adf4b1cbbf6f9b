"""The Gaussian error of slopes and predictions, in a form that needs no training rows."""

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
from .mixture import Evidence, Mixture, Mixtures
from .omitted import Omitted
from .ranef_posterior import RanefPosterior
from .regression import Regression

BAND_DRAWS = 4000  # of the largest standardised error, which place its upper quantiles within 1%


@dataclass(frozen=True, eq=False)
class Band:
    estimate: Array  # at the points of the basis's profile, as is `error`
    error: Array
    joint: Callable[[Array], Array]  # the covariance of the errors at some positions
    residual_df: float

    def widened(self, variance: Array, root: Array) -> "Band":
        """With a further error. `root` is (direction, point), and may hold only a part of it."""
        root = np.broadcast_to(root, (len(root), len(self.error)))

        def joint(some: Array) -> Array:
            return np.asarray(self.joint(some) + root[:, some].T @ root[:, some])

        return replace(self, error=np.sqrt(self.error**2 + variance), joint=joint)

    def about(self, centre: Array) -> "Band":
        """For another estimate, whose distance from this one then counts as error."""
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
        sizes, vectors = np.linalg.eigh(correlations)
        rng, kept = np.random.default_rng(0), sizes > 1e-6
        root = vectors[:, kept] * sizes[kept] ** 0.5
        maxima = np.abs(rng.standard_normal((BAND_DRAWS, kept.sum())) @ root.T).max(axis=1)
        if np.isfinite(self.residual_df):
            maxima /= np.sqrt(rng.chisquare(self.residual_df, BAND_DRAWS) / self.residual_df)
        return np.asarray(maxima)


class OmittedEffects(NamedTuple):
    means: Array  # of every scalar
    variances: Array  # of its effect, if the regression leaves it out


class Intercepts(NamedTuple):
    """Those of several linear predictors, at the columns' means."""

    values: Array
    covariance: Array  # with the other coefficients, and last with themselves

    @classmethod
    def of(
        cls, regression: Regression, centres: Array, order: Array, covariance: Array
    ) -> "Intercepts":
        moments, entries = regression.moments, np.append(0, regression.columns)
        loadings = moments.regression(moments.projections(entries))[1]
        loadings[(entries[1:] - 1) % moments.n_eta, np.arange(1, len(entries))] -= centres
        values, loadings = loadings @ np.append(1.0, -regression.coef), loadings[:, 1:]
        cross = -loadings @ covariance
        own = regression.level_covariance - cross @ loadings.T
        return cls(values, np.hstack([cross[:, order], own]))


class Thresholds(NamedTuple):
    """Those of ordered classes. The module `thresholds` works them out, and reads them."""

    values: Array
    covariance: Array
    with_coefs: Array  # their covariances with the coefficients, and last with the level
    with_levels: Array  # and with the random effects, given those


def coefficient_columns(regression: Regression) -> Array:
    """The regression's columns in a posterior's order: the terms', and then the scalars'."""
    layout = regression.data.layout
    scalars = layout.scalars[np.isin(layout.scalars, regression.columns)]
    return np.concatenate([*layout.terms, scalars])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the coefficients of each term's basis, then of some scalars.

    With `intercepts`, each of those has a coefficient for every linear predictor in turn. It is
    then read through the module `by_class`.
    """

    scalars: Array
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
    intercept_is_aliased: bool = False  # some scalars add up to a constant, and can stand in for it
    # (direction, scalar): estimable contrasts are orthogonal to these. None if none is known.
    undetermined: sparse.csr_array | None = None
    # None for new observations, and in the files of releases to 0.2.0.
    mixtures: Mixtures | None = None
    direction: Array = field(default_factory=partial(np.ones, 1))  # that `along` has taken

    @classmethod
    def of(cls, regression: Regression, omitted: Omitted | None = None) -> "Posterior":
        layout, columns = regression.data.layout, regression.columns
        scalars = np.flatnonzero(np.isin(layout.scalars, columns))
        order = np.searchsorted(columns, coefficient_columns(regression))
        n_eta, several, left_out = layout.copies, bool(layout.family.axes), None
        shifted, scale, moments = _centres(regression), regression.unit_variance, regression.moments
        means, covariance, ranef = shifted + layout.shift, regression.covariance, None
        covariance = Covariance(covariance.dense() + omitted.covariance) if omitted else covariance
        priors = [
            scale / regression.ridge[term[0] - 1] if len(term) else 0 for term in layout.terms
        ]
        if moments.ranef:
            ranef = RanefPosterior.of(
                moments, columns[order], shifted[columns[order]], regression.point.effects, scale
            )
            for j, variance in zip(ranef.components, ranef.covariance.diagonal(), strict=True):
                priors[j] = variance
        if omitted:
            variances = omitted.variances.reshape(-1, n_eta).mean(axis=1)
            left_out = OmittedEffects(means[layout.scalars[::n_eta]], variances)
        return cls(
            scalars=scalars[::n_eta] // n_eta,
            coef=regression.coef[order],
            covariance=covariance.take(order),
            centre=means[columns[order]],
            level=float(means[0]),
            level_variance=float(regression.level_covariance[0, 0]),
            prior_variances=list(map(float, priors)),
            dispersion=regression.dispersion,
            residual_df=regression.reference_df,
            omitted=left_out,
            ranef=ranef,
            intercepts=Intercepts.of(regression, shifted[columns], order, covariance.dense())
            if several
            else None,
            intercept_is_aliased=_spans_constant(regression, means[columns]),
        )

    def with_mixtures(self, regression: Regression, bases: list[Basis]) -> "Posterior":
        """They serve a given mu too, which may smooth more than the rows allow."""
        layout, evidence = regression.data.layout, []
        for term in layout.terms:
            own = term - 1 - layout.free
            given = self.covariance.take(own).dense(), self.centre[own]
            evidence.append(Evidence.of(regression, term, *given))
        return replace(self, mixtures=Mixtures(evidence))._with_scalars_excess(regression, bases)

    def _with_scalars_excess(self, regression: Regression, bases: list[Basis]) -> "Posterior":
        roots = [mixture.in_span(reach).root for mixture, reach in self.reaches(regression, bases)]
        if not roots:
            return self
        root = np.pad(np.vstack(roots), ((0, 0), (len(self.coef) - len(self.scalars), 0)))
        return replace(self, covariance=self.covariance.plus(root))

    def reaches(self, regression: Regression, bases: list[Basis]) -> list[tuple[Mixture, Array]]:
        """Each term's mixture, and (feature, scalar): how far its features go with each scalar.

        So far the scalar takes up what the term misses.
        """
        layout, found = regression.data.layout, []
        places = np.searchsorted(regression.columns, layout.scalars[self.scalars])
        for j, term in enumerate(layout.terms) if len(places) and layout.copies == 1 else ():
            if mixture := self.mixture(j, bases[j]):
                gram, ridge = mixture.evidence.gram, mixture.evidence.ridge
                units = np.zeros((len(regression.columns), len(term)))
                units[term - 1] = gram + ridge * np.eye(len(term))
                found.append((mixture, regression.white.solve(units)[places].T))
        return found

    def mixture(self, term: int, basis: Basis) -> Mixture | None:
        return self.mixtures.of(term, basis) if self.mixtures else None

    def has_columns(self, component: int) -> bool:
        return self.ranef is None or component not in self.ranef.components

    def row_blocks(self, predictors: Predictors) -> list[Predictors]:
        """So that no more than a few rows' `columns` are ever dense."""
        parts = blocks(len(predictors), len(self.coef) // 4, multiple=256) or [slice(0)]
        return [predictors.take(np.arange(len(predictors))[part]) for part in parts]

    def columns(self, predictors: Predictors, bases: list[Basis]) -> Array:
        """(row, column): what the coefficients multiply, centred."""
        features = [
            basis.project(predictors.inputs[j]).T
            for j, basis in enumerate(bases)
            if self.has_columns(j)
        ]
        return np.asarray(
            np.hstack([*features, as_dense(predictors.scalars[:, self.scalars])]) - self.centre
        )

    def term_variance(self, term: int, basis: Basis, inputs: Inputs) -> Array:
        """For each row: that of what a term's basis leaves out, and of its kernel and mu."""
        variance = self.prior_variances[term] * basis.unspanned_variance(inputs)
        if mixture := self.mixture(term, basis):
            for part in blocks(len(inputs), inputs.width + len(basis)):
                probe = partial(_at_rows, inputs.take(np.arange(len(inputs))[part]))
                variance[part] += mixture.about_mean(probe, self.direction).variances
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
        own, ones = np.split(vectors, [len(self.coef)], axis=-1)
        if not self.intercepts:
            return np.concatenate([self.covariance.times(own), self.level_variance * ones], axis=-1)
        lower = self.intercepts.covariance
        first = self.covariance.times(own) + ones @ lower[:, : len(self.coef)]
        return np.concatenate([first, vectors @ lower.T], axis=-1)

    def predict(self, predictors: Predictors, bases: list[Basis]) -> tuple[Array, Array]:
        """The linear predictor and its variance."""
        found = []
        for some in self.row_blocks(predictors):
            rows = np.column_stack([self.columns(some, bases), np.ones(len(some))])
            eta = rows @ np.append(self.coef, self.level) + some.offset
            variance = self.outside_variance(some, bases)
            if self.ranef:
                added, own, loadings = self.ranef.added(self.ranef.at_rows(some.inputs))
                eta, variance, rows = eta + added, variance + own, rows - loadings
            found.append([eta, (variance + np.vecdot(self.joint_times(rows), rows)).clip(0)])
        eta, variance = np.hstack(found)
        return eta, variance

    def band(
        self, bases: list[Basis], term: int, profile_of: Callable[[Basis], Profile], *, whole: bool
    ) -> Band:
        """The estimate and error of one term that has columns, along a profile.

        They are for a pointwise band, or for one that is to hold the `whole` function.
        """
        start = sum(len(basis) for j, basis in enumerate(bases[:term]) if self.has_columns(j))
        profile, prior = profile_of(bases[term]), self.prior_variances[term]
        (points, _, kernel, _), (values, unspanned) = profile, profile.reading
        columns = np.arange(start, start + len(values))
        covariance = self.covariance.take(columns).dense()
        variance = np.vecdot(values.T @ covariance, values.T) + prior * unspanned

        def joint(some: Array) -> Array:
            own = values[:, some]
            outside = kernel(points[some, None], points[some]) - own.T @ own if kernel else 0.0
            return np.asarray(own.T @ covariance @ own + prior * outside)

        band = Band(self.coef[columns] @ values, np.sqrt(variance.clip(0)), joint, self.residual_df)
        if not (mixture := self.mixture(term, bases[term])):
            return band
        excess = mixture.along(lambda basis: profile_of(basis).reading, self.direction, wary=whole)
        return band.widened(*excess)

    def level_band(self, term: int, codes: Array, direction: Array) -> Band:
        """The same for some levels of a random effect, in one combination of the predictors."""
        ranef = self.ranef
        assert ranef
        by = ranef.along(ranef.at_levels(term, codes), direction)
        loadings = by.T @ ranef.loadings.T
        variances = ranef.factor.covariances(by, by) + np.vecdot(
            self.joint_times(loadings), loadings
        )

        def joint(some: Array) -> Array:
            own = by[:, some].T @ ranef.factor.solve(by[:, some].toarray())
            return np.asarray(own + self.joint_times(loadings[some]) @ loadings[some].T)

        return Band(ranef.effects @ by, np.sqrt(variances.clip(0)), joint, self.residual_df)


def _at_rows(inputs: Inputs, basis: Basis) -> Reading:
    return Reading(basis.project(inputs), basis.unspanned_variance(inputs))


def _centres(regression: Regression) -> Array:
    """For each entry, and first for the response. With one intercept, they make it independent."""
    moments, layout = regression.moments, regression.data.layout
    means = regression.data.spread.means[1:].repeat(layout.copies) * layout.intercept
    centres, entries = np.append(0.0, means), np.append(0, regression.columns)
    if moments.intercept and not layout.family.axes:
        centres[entries] = moments.regression(moments.projections(entries))[1][0]
    return centres


def _spans_constant(regression: Regression, means: Array) -> bool:
    """Whether a column that varies is a sum of others only with a constant added."""
    dropped, stand_ins = regression.aliases
    spreads = regression.data.spread.deviations[
        1 + (regression.columns[dropped] - 1) // regression.moments.n_eta
    ]
    constants = np.abs(means[dropped] - means @ stand_ins)
    return bool(np.any((spreads > 0) & (constants > 1e-6 * (spreads + np.abs(means[dropped])))))
