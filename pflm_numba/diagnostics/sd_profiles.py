"""Profile-likelihood intervals for the standard deviations of random effects.

An interval holds the values at which minus twice the log likelihood, minimised over the other
variances and correlations, is within the chi-square quantile of its minimum. The likelihood is the
one that estimated them: Laplace's approximation, or else REML. The other terms keep their mu.

With the effect put first, the covariance's Cholesky factor has its standard deviation in the
corner, and the other entries are nearly orthogonal to that. The inner minimisation is then short.
"""

import math
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..engine.moments import Moments
from ..engine.prior import Prior, RandomEffects
from ..engine.proximal_step import Solver
from ..engine.sparse_penalty import SparsePenalty
from ..inference.intervals import critical_value
from ..inference.regression import Regression
from ..smoothing.marginal import MixedModel

TOLERANCE = 1e-5  # of each fit, on the scale of minus twice the log likelihood
# Parameters are scaled to standard errors of about 1. With this gradient the deviance is then
# within 0.01 of its minimum. The second is the step of its finite differences.
GRADIENT, DIFFERENCE = 0.2, 0.02
CLOSE = 0.1  # A secant step from this error in the signed root leaves about a tenth of it.
MOST_STEPS = 30
NEARLY_ZERO = 1e-3  # standard errors: the variance that stands for none


class _Likelihood:
    """Minus twice the log likelihood, in the random effects' covariance and the dispersion."""

    def __init__(self, model: Regression) -> None:
        self.model, self.marginal = model, model.variances_fit
        self.is_scaled = model.data.layout.family.loss.quadratic  # It has a dispersion to profile.
        self.variance = self.marginal.unit_variance if self.marginal else model.unit_variance
        if self.marginal:
            ridge = model.ridge.reshape(-1, model.moments.n_eta).mean(axis=1)
            prior = Prior(model.columns[1:], ridge, model.moments.ranef)
            self.mixed = MixedModel(model.quadratic.rows, model.at_modes, prior, self.variance)

    def __call__(self, root: Array, log_dispersion: float) -> float:
        """`root` is the covariance's, and the dispersion is relative to the estimate."""
        model, variance = self.model, self.variance * math.exp(log_dispersion)
        ranef = model.moments.ranef.with_root(root / math.sqrt(variance))
        if self.marginal:
            self.mixed.prior = self.mixed.prior._replace(ranef=ranef)
            fit = self.mixed.fit(SparsePenalty.none(), TOLERANCE * variance, Solver())
            self.mixed.point = fit.laplace.point
            return fit.objective / variance
        model = replace(
            model, moments=Moments(model.moments.products, ranef, model.moments.intercept)
        )
        if self.is_scaled:
            return (
                model.prss / variance
                + model.log_determinant
                + model.error_contrasts * log_dispersion
            )
        model = model.pirls(TOLERANCE * variance)
        return (model.prss + model.excess_deviance) / variance + model.log_determinant


class _Profile:
    """The signed root of the likelihood ratio, in one effect's standard deviation."""

    def __init__(self, likelihood: _Likelihood, effect: int, free: list[list[int]]) -> None:
        model = likelihood.model
        ranef, self.likelihood, self.effect = model.moments.ranef, likelihood, effect
        information = model.moments.products.ranef_gram.matrix.diagonal()
        means = [
            information[ranef.span(k, model.moments.n_eta)].mean() for k in range(len(ranef.mus))
        ]
        self.noise = np.sqrt(likelihood.variance / np.maximum(means, 1e-300))  # of a level's mean
        self.root = _triangular(ranef, effect, likelihood.variance, self.noise)
        self.estimate = float(self.root[effect, effect])
        is_free = np.zeros(self.root.shape, bool)
        for members in free:
            order = sorted(members, key=lambda k: k != effect)
            is_free[np.ix_(order, order)] = np.tri(len(order), dtype=bool)
        is_free[effect, effect] = False
        self.is_free = is_free
        errors = np.hypot(np.linalg.norm(self.root, axis=1), self.noise) / np.sqrt(ranef.counts)
        self.error, self.errors = float(errors[effect]), errors[np.nonzero(is_free)[0]]
        self.nuisance = np.zeros(len(self.errors) + likelihood.is_scaled)
        self.least = self._minimum(self.estimate)

    def _deviance(self, nuisance: Array, sd: float) -> float:
        root, count = self.root.copy(), len(self.errors)
        root[self.is_free] += self.errors * nuisance[:count]
        root[self.effect, self.effect] = sd
        return self.likelihood(
            root, nuisance[count:].sum() / self.likelihood.model.error_contrasts**0.5
        )

    def _minimum(self, sd: float) -> float:
        from scipy.optimize import minimize

        if not len(self.nuisance):
            return self._deviance(self.nuisance, sd)
        options = {"gtol": GRADIENT, "eps": DIFFERENCE, "maxiter": MOST_STEPS}
        curvature = {"hess_inv0": np.eye(len(self.nuisance)) / 2}
        found = minimize(self._deviance, self.nuisance, (sd,), "BFGS", options=options | curvature)
        self.nuisance = found.x
        return float(found.fun)

    def bound(self, critical: float) -> float:
        """Where the signed root is `critical`, by the secant method.

        It is nearly linear in log(sd^2 + noise^2), as in a balanced design it is in the log of a
        mean square.
        """
        noise, self.nuisance = self.noise[self.effect], 0 * self.nuisance
        start, end = (math.log(math.hypot(sd, noise)) for sd in (self.estimate, 0))
        points = [(start, 0.0)]
        at = start + critical * self.error / math.hypot(self.estimate, noise) / math.sqrt(2)
        for _ in range(MOST_STEPS):
            at = max(at, end)
            sd = math.sqrt(max(math.exp(2 * at) - noise**2, 0))
            rise = self._minimum(max(sd, NEARLY_ZERO * self.error)) - self.least
            height = math.sqrt(max(rise, 0))
            if at == end and height <= abs(critical):
                return 0.0
            points.append((at, height))
            (last, low), (_, high) = points[-2:]
            slope = (high - low) / (at - last)
            step = (abs(critical) - height) / slope if slope * critical > 0 else at - start
            at += float(np.clip(step, -1, 1))
            if abs(abs(critical) - height) < CLOSE:
                return math.sqrt(max(math.exp(2 * at) - noise**2, 0))
        return math.inf if critical > 0 else 0.0


def _triangular(ranef: RandomEffects, first: int, variance: float, noise: Array) -> Array:
    """The Cholesky factor of the covariance, with one effect taken first."""
    order = sorted(range(len(noise)), key=lambda k: k != first)
    covariance, root = variance * ranef.covariance, np.empty((len(noise),) * 2)
    covariance += np.diag(1e-10 * (covariance.diagonal() + noise**2))  # It may be singular.
    root[np.ix_(order, order)] = np.linalg.cholesky(covariance[np.ix_(order, order)])
    return root


def sd_bounds(model: Regression, is_estimated: list[bool], level: float) -> Array:
    """(effect, [lower, upper]) for the effects that are flagged."""
    free = [
        members for members in model.moments.ranef.joint if all(is_estimated[k] for k in members)
    ]
    critical, likelihood = critical_value(level, math.inf), _Likelihood(model)
    profiles = (_Profile(likelihood, int(k), free) for k in np.flatnonzero(is_estimated))
    return np.array([[each.bound(-critical), each.bound(critical)] for each in profiles])
