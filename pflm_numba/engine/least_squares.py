"""Penalised weighted least squares: the one place where H = X'WX + S is factorised.

H is eliminated by blocks. `Moments` takes out the random effects and the intercepts, and `chol`
factorises what that leaves of the other columns, plus their ridge. Random effects are spherical
here, as in lme4: b = R u, where R is their relative covariance factor and the penalty is u'u.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from .cholesky import Cholesky, DowndatedCholesky, RowSpanCholesky
from .moments import RESPONSE, Moments
from .rows import Point

# A downdate beats a new factorisation from about this many entries, if at most this fraction go.
LEAST_DOWNDATED, MOST_REMOVED = 100, 0.4


class Vectors(NamedTuple):
    """Vectors in a model's own coordinates. Both parts may have a last axis for several."""

    coef: Array  # the intercepts, and then the entries
    spherical: Array  # u, laid out flat


@dataclass(frozen=True, eq=False)
class PenalizedLeastSquares:
    moments: Moments
    entries: Array  # of the moments: those with a coefficient, but for the intercepts
    ridge: Array  # the diagonal of S, for each of those

    @cached_property
    def chol(self) -> Cholesky:
        return self.moments.cholesky(self.entries, self.ridge)

    @cached_property
    def columns(self) -> Array:
        """The columns behind the coefficients, the intercept first. Each has `n_eta` entries."""
        n_eta = self.moments.n_eta
        return np.append(0, (self.entries[::n_eta] - 1) // n_eta + 1)

    def without(self, entries: Array) -> Self:
        """The submodel. Its factorisation comes from this one's, where that costs less."""
        stays = ~np.isin(self.entries, entries)
        submodel = replace(self, entries=self.entries[stays], ridge=self.ridge[stays])
        removed, chol = self.ridge[~stays], vars(self).get("chol")
        pays = len(stays) >= LEAST_DOWNDATED and 0 < len(removed) <= MOST_REMOVED * len(stays)
        if pays and chol and chol.factor is not None:
            vars(submodel)["chol"] = DowndatedCholesky(chol, stays)
        return submodel

    def in_row_span(self, others: Array) -> tuple["PenalizedLeastSquares", Array]:
        """The equivalent model on the span of a `RowSpanCholesky`, and other entries' places."""
        assert isinstance(self.chol, RowSpanCholesky)
        columns, places = self.moments.sources(others)
        moments, ridge, _ = self.moments.in_row_span(self.entries, self.ridge, columns)
        own, beside = np.split(np.arange(1, moments.width), [len(ridge)])
        narrow, moved = PenalizedLeastSquares(moments, own, ridge), others.copy()
        vars(narrow)["chol"], moved[others > 0] = self.chol.inner, beside[places]
        return narrow, moved

    def project(self, entries: Array) -> Array:
        """L^-1 X'W A, for other entries A or the response."""
        return self.chol.forward(self.moments.block(self.entries, entries))

    def schur(self, entries: Array, projected: Array | None = None) -> Array:
        """A'WA - A'WX H^-1 X'WA: their moments with the model regressed out."""
        if projected is None and isinstance(self.chol, RowSpanCholesky):
            narrow, entries = self.in_row_span(entries)
            return narrow.schur(entries)
        projected = self.project(entries) if projected is None else projected
        return np.asarray(self.moments.block(entries, entries) - projected.T @ projected)

    @cached_property
    def _absorbed(self) -> Array:
        return self.moments.projections(self.entries)

    def _completed(self, coef: Array, projections: Array | float) -> Vectors:
        """Back substitution for the intercepts and the random effects."""
        spherical, intercepts = self.moments.backward(projections - self._absorbed @ coef)
        return Vectors(np.concatenate([intercepts, coef]), spherical)

    def solve(self, right: Vectors) -> Vectors:
        """H^-1 times the right-hand sides."""
        with_ones, rest = np.split(right.coef, [self.moments.n_eta])
        first = self.moments.forward(right.spherical, with_ones)
        rest = ((rest - self._absorbed.T @ first).T * self.moments.varies(self.entries)).T
        return self._completed(self.chol.solve(rest), first)

    def regress(self, entries: Array, projected: Array | None = None) -> Vectors:
        """H^-1 X'W A: the fit to each of some entries, as if it were the response."""
        coef = self.chol.backward(self.project(entries) if projected is None else projected)
        return self._completed(coef, self.moments.projections(entries))

    @cached_property
    def _projected_response(self) -> Array:
        return self.project(RESPONSE)[:, 0]

    @cached_property
    def coef(self) -> Array:
        """The solution's entries."""
        return self.chol.backward(self._projected_response)

    @cached_property
    def solution(self) -> Vectors:
        return self._completed(self.coef, self.moments.projections(RESPONSE)[:, 0])

    def unscaled(self, vectors: Vectors) -> Point:
        """As (column, n_eta, ...) on `columns`, and with the random effects b in place of u."""
        (coef, spherical), ranef, n_eta = vectors, self.moments.ranef, self.moments.n_eta
        effects = ranef.times(ranef.root, spherical) if ranef else spherical
        return Point(*(v.reshape(len(v) // n_eta, n_eta, *v.shape[1:]) for v in (coef, effects)))

    @cached_property
    def prss(self) -> float:
        """The penalised residual sum of squares, kept clear of rounding."""
        explained = self._projected_response @ self._projected_response
        total = self.moments.block(RESPONSE, RESPONSE).item()
        return float(max(total - explained, 1e-14 * self.moments.products.ywy, 1e-300))

    @property
    def rss(self) -> float:
        penalty = self.ridge @ self.coef**2 + np.square(self.solution.spherical).sum()
        return max(self.prss - float(penalty), 1e-3 * self.prss * np.finfo(float).eps)

    @cached_property
    def log_determinant(self) -> float:
        """log det H - log det S, where S has only the penalised entries."""
        prior = np.log(self.ridge[self.ridge > 0]).sum()
        return self.moments.log_determinant + self.chol.log_determinant - float(prior)

    @cached_property
    def hat_root(self) -> Vectors:
        """Vectors whose outer products add up to H^-1, less the random effects' own inverse."""
        root, moments = self.chol.hat_root, self.moments
        count = len(moments.intercept_root)
        units = np.eye(moments.rank, len(root) + count, len(root) + count - moments.rank)
        units[:, : len(root)] = 0.0
        return self._completed(np.hstack([root.T, np.zeros((root.shape[1], count))]), units)

    @cached_property
    def edf(self) -> Array:
        """Each entry's effective degrees of freedom: the diagonal of I - H^-1 S."""
        shrinkage = self.chol.variances * self.ridge if self.ridge.any() else 0.0
        return np.asarray(self.chol.kept - shrinkage).clip(0)

    @cached_property
    def ranef_edf(self) -> Array:
        """(effect, effect): I - Var(u), summed over the levels. Its trace is their edf."""
        ranef, n_eta = self.moments.ranef, self.moments.n_eta
        edf = np.diag(np.multiply(ranef.counts, float(n_eta)))
        for a, b in ((a, b) for joint in ranef.joint for a in joint for b in joint if a <= b):
            first, second = ranef.span(a, n_eta), ranef.span(b, n_eta)
            shared = self.hat_root.spherical
            edf[a, b] -= self.moments.spherical.trace(first, second)
            edf[b, a] = edf[a, b] = edf[a, b] - np.vdot(shared[first], shared[second])
        return edf
