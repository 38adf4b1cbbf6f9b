"""The Gaussian error of slopes and predictions, in a form that needs no training rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, blocks
from ..design import Predictors
from ..terms.basis import Basis
from .omitted import Omitted
from .regression import Regression

# The largest standardised error along a slope is simulated at this many points, this often.
BAND_POINTS, BAND_DRAWS = 300, 4000


@dataclass(frozen=True, eq=False)
class Band:
    estimate: Array  # at the points of the basis's profile, as is `error`
    error: Array
    maxima: Array  # simulated, for a simultaneous band


class OmittedEffects(NamedTuple):
    means: Array  # of every scalar
    variances: Array  # of its effect, if the regression leaves it out


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the coefficients of each term's basis, then of some scalars."""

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

    @classmethod
    def of(cls, regression: Regression, omitted: Omitted | None = None) -> "Posterior":
        layout, columns = regression.data.layout, regression.columns
        scalars = np.flatnonzero(np.isin(layout.scalars, columns))
        order = np.searchsorted(columns, np.concatenate([*layout.terms, layout.scalars[scalars]]))
        means, scale = regression.moments.mean + layout.shift, regression.unit_variance
        covariance = regression.covariance + (omitted.covariance if omitted else 0.0)
        return cls(
            scalars=scalars,
            coef=regression.coef[order],
            covariance=covariance[np.ix_(order, order)],
            centre=means[columns[order]],
            level=float(means[0]),
            level_variance=regression.level_variance,
            prior_variances=[
                float(scale / regression.prior[term[0] - 1]) if len(term) else 0.0
                for term in layout.terms
            ],
            dispersion=regression.dispersion,
            freedom=regression.reference_freedom,
            omitted=OmittedEffects(means[layout.scalars], omitted.variances) if omitted else None,
        )

    def predict(self, predictors: Predictors, bases: list[Basis]) -> tuple[Array, Array]:
        """The linear predictor and its variance."""
        pairs = list(zip(predictors.inputs, bases, strict=True))
        features = [basis.project(inputs).T for inputs, basis in pairs]
        rows = np.hstack([*features, predictors.scalars[:, self.scalars]]) - self.centre
        variance = np.vecdot(rows @ self.covariance, rows) + self.level_variance
        for (inputs, basis), prior in zip(pairs, self.prior_variances, strict=True):
            variance += prior * basis.unspanned_variance(inputs)
        if self.omitted is not None:
            means, variances = self.omitted
            for part in blocks(len(rows), len(means)):
                variance[part] += np.square(predictors.scalars[part] - means) @ variances
        return self.level + rows @ self.coef + predictors.offset, variance.clip(0)

    def band(self, bases: list[Basis], term: int) -> Band:
        """The estimate and error of one term along its profile."""
        start, (points, values, kernel) = sum(map(len, bases[:term])), bases[term].profile()
        columns = slice(start, start + len(values))
        prior = self.prior_variances[term] if kernel else 0.0
        # The prior's variance, with the posterior's in its place on the span of the basis.
        change = self.covariance[columns, columns] - prior * np.eye(len(values))
        variance = prior * kernel(points, points) if kernel else 0.0
        error = np.sqrt((variance + np.vecdot(values.T @ change, values.T)).clip(0))
        some = np.unique(np.linspace(0, len(points) - 1, BAND_POINTS).round().astype(np.int64))
        some, maxima = some[error[some] > 0], np.zeros(1)
        if len(some):
            joint = values[:, some].T @ change @ values[:, some]
            joint += prior * kernel(points[some, None], points[some]) if kernel else 0.0
            sizes, vectors = np.linalg.eigh(joint / error[some] / error[some, None])
            rng, kept = np.random.default_rng(0), sizes > 1e-6
            draws = (
                rng.standard_normal((BAND_DRAWS, kept.sum()))
                @ (vectors[:, kept] * sizes[kept] ** 0.5).T
            )
            maxima = np.abs(draws).max(axis=1)
            if np.isfinite(self.freedom):
                maxima /= np.sqrt(rng.chisquare(self.freedom, BAND_DRAWS) / self.freedom)
        return Band(self.coef[columns] @ values, error, maxima)
