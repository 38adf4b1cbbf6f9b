"""The random effects' covariance of maximum likelihood, by Laplace's approximation.

As in lme4, the parameters theta are the entries of a triangular relative covariance factor R, and
they minimise F of `engine.laplace` together with the coefficients. Let T be the effects' matrix of
effective degrees of freedom, and e = R^-1 delta. With sums over the levels, F / v has the gradient

    2 R^-T (T - u u' / v + e u' + u e')

in R. Penalised terms are integrated out too, which takes a little more from T. Unpenalised
coefficients are not: that would be REML.

The coefficients depend strongly on theta where levels are small, so alternating between the two
would crawl. Newton's method on the profile likelihood does not. Its Hessian S in theta, and the
coefficients' derivatives J, are finite differences of the gradient. They also give what the error
of theta adds to the coefficients' covariance, 2 J S^-1 J' (Kass and Steffey, 1989).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.laplace import Laplace, LaplaceQuadratic
from ..engine.least_squares import PenalizedLeastSquares, Vectors
from ..engine.moments import entries_of
from ..engine.newton import ARMIJO
from ..engine.prior import Prior, RandomEffects
from ..engine.rows import Point, Quadratic
from .covariances import VANISHED, noise_root

# Gains in minus twice the log likelihood: a gain of g moves a parameter by sqrt(g) standard errors.
# The search ends with a step of the first. If it stops short of the second, it has not converged.
# After a move of the third the Hessian is formed again, and until then BFGS updates it.
SETTLED, UNSETTLED, HESSIAN_MOVED = 1e-3, 0.02, 0.3
# In theta, 1 is the spread of the levels' own estimates, and the standard error is about
# 1 / sqrt(levels). A finite difference takes this fraction of that.
DIFFERENCE = 0.02
# The gradient vanishes at a variance of zero, so the diagonal of theta starts from at least this,
# over levels^(1/4). That is a third of its standard error there.
LEAST_START = 0.3
LEAST_DIAGONAL = 1e-3  # keeps R invertible during the search
MIN_CURVATURE = 0.5  # Along a flatter direction, steps and errors would far exceed 1.
SLIGHT = 0.05  # The Hessian is then off by about twice this, and standard errors by less.
MOST_STEPS, MOST_HALVINGS = 50, 10


class Variances(NamedTuple):
    ranef: RandomEffects
    point: Point  # near the minimum of F
    # (column, n_eta, parameter): their outer products add up to what theta adds to the covariance.
    error_root: Array
    gap: float  # in F, if the search has not converged, and else 0


class _Factor:
    """R = basis @ triangle for each set of correlated effects. Sets that are not free stay."""

    def __init__(self, ranef: RandomEffects, free: list[list[int]], approx: Quadratic) -> None:
        self.ranef, self.noise = ranef, noise_root(ranef, approx)
        self.basis, self.triangle = ranef.root.copy(), np.eye(len(ranef.mus))
        self.is_free = np.zeros(self.triangle.shape, bool)
        for members in free:
            # Principal directions, the largest first, so that a lost rank is the last column.
            block = np.ix_(members, members)
            vectors, sizes, _ = np.linalg.svd(np.linalg.solve(self.noise[block], ranef.root[block]))
            least = LEAST_START * ranef.counts[members[0]] ** -0.25
            self.basis[block] = self.noise[block] @ vectors * np.hypot(1, sizes)
            self.triangle[block] = np.diag(np.maximum(sizes / np.hypot(1, sizes), least))
            self.is_free[block] = np.tri(len(members), dtype=bool)
        effects, columns = np.nonzero(self.is_free)
        self.start, self.is_diagonal = self.triangle[self.is_free], effects == columns
        self.differences = DIFFERENCE / np.sqrt(np.take(ranef.counts, effects))

    def root(self, theta: Array) -> Array:
        triangle = self.triangle.copy()
        triangle[self.is_free] = theta
        return np.asarray(self.basis @ triangle)

    def invertible(self, theta: Array) -> Array:
        is_small = self.is_diagonal & (np.abs(theta) < LEAST_DIAGONAL)
        return np.where(is_small, LEAST_DIAGONAL, theta)

    def final(self, theta: Array, curvatures: Array) -> RandomEffects:
        """With no variance along a direction whose own is within the search's tolerance of zero."""
        is_zero = (curvatures * theta**2 < SETTLED) | (np.abs(theta) <= LEAST_DIAGONAL)
        if not (is_zero & self.is_diagonal).any():
            return self.ranef.with_root(self.root(theta))
        root = self.root(theta * ~is_zero)
        rest = VANISHED * self.noise.diagonal() * ~root.any(axis=1)
        return self.ranef.with_root(np.hstack([root, np.diag(rest)]))


@dataclass(frozen=True, eq=False)
class _Iterate:
    """F / v with the coefficients' ridge, at one theta and some coefficients."""

    theta: Array
    approx: LaplaceQuadratic
    prior: Prior
    factor: _Factor
    unit_variance: float

    @cached_property
    def least_squares(self) -> PenalizedLeastSquares:
        moments = self.approx.moments(self.prior.ranef)
        entries = entries_of(self.prior.columns, moments.n_eta)
        return PenalizedLeastSquares(moments, entries, self.prior.ridge.repeat(moments.n_eta))

    @cached_property
    def terms_gradient(self) -> Array:
        """That in R R' of the log determinant that integrating out the penalised terms adds."""
        model, root = self.least_squares, self.prior.ranef.root
        if not model.ridge.any():
            return np.zeros(root.shape)
        edf = model.ranef_edf - model.without(model.entries[model.ridge > 0]).ranef_edf
        return np.asarray(np.linalg.solve(root.T, np.linalg.solve(root.T, edf).T))

    @cached_property
    def terms_are_slight(self) -> bool:
        """Whether they take too little of any effect's edf to matter to the Hessian in theta."""
        root = self.prior.ranef.root
        taken = -(root.T @ self.terms_gradient @ root).diagonal()
        return not taken.any() or bool(
            (taken < SLIGHT * self.least_squares.ranef_edf.diagonal()).all()
        )

    def rise_from(self, other: "_Iterate") -> float:
        """The terms' part is by the trapezoid rule, which ignores the working weights' change."""
        own, others = (
            each.approx.deviance + each.prior.penalty(*each.approx.point) for each in (self, other)
        )
        moved = self.prior.ranef.covariance - other.prior.ranef.covariance
        terms = np.vdot(self.terms_gradient + other.terms_gradient, moved) / 2
        return (own - others) / self.unit_variance + float(terms)

    @cached_property
    def theta_gradient(self) -> Array:
        ranef, approx = self.prior.ranef, self.approx
        n_eta, inverse = approx.point.coef.shape[1], np.linalg.inv(ranef.root)
        u, shift = (
            ranef.times(inverse, each).ravel()
            for each in (approx.point.effects, approx.correction.shift)
        )
        inner = np.diag(np.multiply(ranef.counts, float(n_eta)))
        spherical = approx.moments(ranef).spherical
        for a, b in ((a, b) for members in ranef.joint for a in members for b in members if a <= b):
            first, second = ranef.span(a, n_eta), ranef.span(b, n_eta)
            products = u[first] @ (u + shift)[second] + shift[first] @ u[second]
            inner[a, b] -= spherical.trace(first, second) + products / self.unit_variance
            inner[b, a] = inner[a, b]
        gradient = 2 * (inverse.T @ inner + self.terms_gradient @ ranef.root)
        return np.asarray((self.factor.basis.T @ gradient)[self.factor.is_free])

    @cached_property
    def coef_gradient(self) -> Array:
        gradient, (columns, ridge, _) = -self.approx.score.coef, self.prior
        gradient[columns] += ridge[:, None] * self.approx.point.coef[columns]
        return np.asarray(2 * gradient / self.unit_variance)

    def newton_step(self, coef_gradient: Array) -> Point:
        """At fixed theta, with the modes following the coefficients."""
        model, (coef, effects) = self.least_squares, self.approx.point
        score = -self.unit_variance / 2 * coef_gradient[model.columns].ravel()
        solved = model.unscaled(model.solve(Vectors(score, np.zeros(effects.size))))
        step = Point(np.zeros(coef.shape), solved.effects)
        step.coef[model.columns] = solved.coef
        return step


class _Search:
    def __init__(self, approx: Quadratic, prior: Prior, factor: _Factor, variance: float) -> None:
        self.rows, self.prior, self.factor, self.unit_variance = (
            approx.rows,
            prior,
            factor,
            variance,
        )
        # J, for the modes too, with the parameters on the last axis.
        self.slopes = Point(*(np.zeros((*each.shape, len(factor.start))) for each in approx.point))

    def at(self, theta: Array, point: Point) -> _Iterate:
        ranef, variance = self.prior.ranef.with_root(self.factor.root(theta)), self.unit_variance
        # A finite difference magnifies the error of the modes by 1 / DIFFERENCE.
        approx = Laplace(self.rows, ranef, variance, DIFFERENCE * SETTLED * variance).evaluate(
            point
        )
        return _Iterate(theta, approx, self.prior._replace(ranef=ranef), self.factor, variance)

    def followed(self, point: Point, theta_step: Array) -> Point:
        return Point(*(at + by @ theta_step for at, by in zip(point, self.slopes, strict=True)))

    def hessian(self, here: _Iterate) -> Array:
        """S, made positive definite. Differences along the last J refine that too."""
        by_theta, by_coef = [], []
        for k, step in enumerate(np.diag(np.copysign(self.factor.differences, here.theta))):
            there = self.at(here.theta + step, self.followed(here.approx.point, step))
            if here.terms_are_slight:  # This spares their Gram matrix.
                vars(there)["terms_gradient"] = here.terms_gradient
            by_theta.append((there.theta_gradient - here.theta_gradient) / step[k])
            by_coef.append((there.coef_gradient - here.coef_gradient) / step[k])
            moves = there.approx.point.minus(here.approx.point), here.newton_step(by_coef[-1])
            for slopes, moved, refinement in zip(self.slopes, *moves, strict=True):
                slopes[..., k] = moved / step[k] + refinement
        hessian = by_theta + np.tensordot(by_coef, self.slopes.coef, 2)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return np.asarray(vectors * np.maximum(np.abs(values), MIN_CURVATURE) @ vectors.T)

    def gradient(self, here: _Iterate) -> Array:
        """That of the profile likelihood in theta, though the coefficients have not converged."""
        through_coef = np.tensordot(here.coef_gradient, self.slopes.coef, 2)
        return np.asarray(here.theta_gradient + through_coef)

    def backtracked(
        self, here: _Iterate, theta: Array, goal: Point, gain: float
    ) -> _Iterate | None:
        """The first point towards these that meets the Armijo condition."""
        # No entry of theta may move by more than its size, or 1.
        reach = np.abs(theta - here.theta) / np.maximum(np.abs(here.theta), 1)
        for length in 0.5 ** np.arange(MOST_HALVINGS) / max(reach.max(), 1):
            nearer = self.factor.invertible(here.theta + length * (theta - here.theta))
            there = self.at(nearer, here.approx.point.towards(goal, length))
            if there.rise_from(here) <= -ARMIJO * length * gain:
                return there
        return None


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """The update for the gradient's `change` over a step (Nocedal and Wright, 2006, 6.19)."""
    expected = hessian @ step
    if not step @ change > 0.1 * step @ expected:  # Too little curvature would be mostly error.
        return hessian
    added = np.outer(change, change) / (step @ change)
    return np.asarray(hessian + added - np.outer(expected, expected) / (step @ expected))


def ml_variances(
    start: Quadratic, prior: Prior, free: list[list[int]], unit_variance: float
) -> Variances:
    """From the joint mode. `free` has the sets of correlated effects whose covariance is open."""
    factor = _Factor(prior.ranef, free, start)
    search = _Search(start, prior, factor, unit_variance)
    here = search.at(factor.start, start.point)
    hessian = differenced = search.hessian(here)
    differenced_at = here.theta
    for _ in range(MOST_STEPS):
        gradient, step = search.gradient(here), here.newton_step(here.coef_gradient)
        theta = factor.invertible(here.theta - np.linalg.solve(hessian, gradient))
        gain = -(gradient @ (theta - here.theta) + np.vdot(here.coef_gradient, step.coef)) / 2
        goal = search.followed(Point(*map(np.add, here.approx.point, step)), theta - here.theta)
        if gain <= SETTLED:
            break
        there = search.backtracked(here, theta, goal, gain)
        if there is None:
            theta, goal = here.theta, here.approx.point
            break
        hessian = _bfgs(hessian, there.theta - here.theta, search.gradient(there) - gradient)
        here, moved = there, there.theta - differenced_at
        if max(gain, moved @ hessian @ moved / 2) > HESSIAN_MOVED:
            hessian = differenced = search.hessian(here)
            differenced_at = here.theta
    ranef = factor.final(theta, hessian.diagonal())
    effects = ranef.times(ranef.covariance @ ranef.precision, goal.effects)  # those that it allows
    error_root = search.slopes.coef @ np.linalg.cholesky(2 * np.linalg.inv(differenced))
    gap = float(gain) * unit_variance * (gain > UNSETTLED)
    return Variances(ranef, Point(goal.coef, effects), error_root, gap)
