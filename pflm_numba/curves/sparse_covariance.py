"""Estimating the mean, covariance function and noise variance of sparsely observed curves.

A curve is b(t)'c, for a smooth basis b and coefficients c ~ N(m, S), as in the mixed model of Rice
and Wu (2001). With B the basis at the curve's times and v the noise variance, its values y have
covariance V = B S B' + v I. That is linear in S and v, so a Fisher scoring step regresses products
of residuals. For S, with (x) the Kronecker product, its information and right-hand side are

    sum of (A (x) A) / 2   and   sum of z z' / 2,     A = B'V^-1 B,   z = B'V^-1 (y - B m).

A prior shrinks S towards a multiple of a kernel K = R R': S = R (a I + E) R', where E is symmetric
with independent entries. Their variance and K maximise the marginal likelihood. The correction to
an initial mean is a regression of the same form, with the prior m = R e.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, block_diagonal, blocks, rows_by_label
from .gaps import regrid
from .mean_curve import smooth_mean
from .trapezoid import trapezoid_weights, unit_points
from .visits import Visits

# The basis size is the cube root of the number of observations, clipped to this range.
BASIS_SIZES = (10, 30)
# The prior variance of basis function k is (1 + (k / bandwidth)^2)^-3, the Matern 5/2 spectrum.
BANDWIDTHS = (1.0, 2.5, 6.0, 20.0)
# The first step's weights come from an initial guess, and the second's from the first. Further
# steps change little.
SCORING_STEPS = (2, 2)  # before and after the mean is smoothed again
MIN_NOISE = 1e-6  # relative to the values' variance; it keeps V well conditioned
_RIDGES = np.geomspace(1e2, 1e-12, 57)  # four per decade, relative to the largest eigenvalue


def basis_at_visits(
    basis: Array, grid: Array, visits: Visits
) -> Iterator[tuple[Array, Array, Array]]:
    """Evaluate `basis` at the observed times, in blocks of rows with equally many observations.

    Yields the row indices, the (row, visit, function) array, and the indices into `visits`.
    """
    for rows in rows_by_label(visits.counts) if visits.count else ():
        count = visits.counts[rows[0]]
        for part in blocks(len(rows), max(count, len(basis)) * len(basis)) if count else ():
            entries = visits.starts[rows[part], None] + np.arange(count)
            functions = regrid(basis, grid, visits.times[entries].ravel()).T
            yield rows[part], functions.reshape(*entries.shape, len(basis)), entries


def _basis(grid: Array, size: int) -> Array:
    """A constant, a line and cosines, orthonormal by the trapezoid rule: (function, point)."""
    points = unit_points(grid)
    sqrt_weights = np.sqrt(trapezoid_weights(points))
    cosines = np.cos(np.pi * np.outer(np.arange(size - 1), points))
    return np.asarray(
        np.linalg.qr((np.insert(cosines, 1, points, axis=0) * sqrt_weights).T)[0].T / sqrt_weights
    )


class _CurveBatch(NamedTuple):
    """Curves with equally many observations, reduced by QR to at most one per basis function."""

    functions: Array  # B, as (curve, visit, function)
    values: Array
    copies: Array  # frequency weights
    # The residual degrees of freedom that the reduction removed, which are pure noise.
    dropped: float
    dropped_rss: float  # their sum of squares

    @classmethod
    def of(cls, functions: Array, values: Array, copies: Array) -> "_CurveBatch":
        count, size = functions.shape[1:]
        if count <= size:
            return cls(functions, values, copies, 0.0, 0.0)
        upper = np.asarray(np.linalg.qr(np.dstack([functions, values]), mode="r"))
        dropped, dropped_rss = copies.sum() * (count - size), copies @ upper[:, size, size] ** 2
        return cls(upper[:, :size, :size], upper[:, :size, size], copies, dropped, dropped_rss)

    def inverses(self, factor: Array, noise: float) -> Array:
        """V^-1 for each curve, where S = F'F and F is `factor`."""
        loadings = self.functions @ factor.T
        return np.linalg.inv(loadings @ loadings.mT + noise * np.eye(self.values.shape[1]))


def _merged(parts: list[_CurveBatch]) -> list[_CurveBatch]:
    """Merge batches of equal size. Dense curves with gaps all reduce to the same size."""
    counts, merged = np.array([batch.values.shape[1] for batch in parts]), []
    for members in rows_by_label(counts):
        *arrays, dropped, dropped_rss = zip(*(parts[k] for k in members), strict=True)
        functions, values, copies = map(np.concatenate, arrays)
        merged.append(_CurveBatch(functions, values, copies, sum(dropped), sum(dropped_rss)))
    return merged


class _NormalEquations(NamedTuple):
    """The system `information @ coef = rhs`. The first `fixed` coefficients are unpenalised."""

    information: Array
    rhs: Array
    fixed: int

    def solve_by_reml(self) -> tuple[float, Array]:
        """Solve with the ridge penalty on the other coefficients that REML selects.

        Returns -2 log likelihood, up to a constant, and the coefficients. With d the eigenvalues of
        the Schur complement of the fixed block, and s the reduced right-hand side in its
        eigenbasis, the ridge r minimises the sum of log(1 + d / r) - s^2 / (d + r).
        """
        information, rhs, k = self
        inverse = np.linalg.pinv(information[:k, :k])
        loadings = inverse @ information[:k, k:]
        eigenvalues, eigenvectors = np.linalg.eigh(
            information[k:, k:] - information[k:, :k] @ loadings
        )
        eigenvalues, scores = eigenvalues.clip(0), (rhs[k:] - rhs[:k] @ loadings) @ eigenvectors
        ridges = (eigenvalues[-1] or 1.0) * _RIDGES[:, None]
        criteria = (np.log1p(eigenvalues / ridges) - scores**2 / (eigenvalues + ridges)).sum(axis=1)
        random = eigenvectors @ (scores / (eigenvalues + ridges[criteria.argmin()]))
        criterion = criteria.min() - rhs[:k] @ inverse @ rhs[:k]
        return float(criterion), np.append(inverse @ rhs[:k] - loadings @ random, random)


def _prior_sds(size: int) -> list[Array]:
    """The diagonal of R for each candidate kernel."""
    return [(1 + (np.arange(size) / width) ** 2) ** -1.5 for width in BANDWIDTHS]


def _gls_mean(curves: list[_CurveBatch], inverses: list[Array]) -> Array:
    """The mean's coefficients by penalised GLS. The intercept and slope are unpenalised."""
    size = curves[0].functions.shape[2]
    information, rhs = np.zeros((size, size)), np.zeros(size)
    for item, inverse in zip(curves, inverses, strict=True):
        solved = (item.copies[:, None, None] * inverse @ item.functions).reshape(-1, size)
        information += solved.T @ item.functions.reshape(-1, size)
        rhs += item.values.ravel() @ solved
    if size == 2:  # No coefficient is penalised.
        return np.linalg.lstsq(information, rhs)[0]
    candidates = []
    for sds in (np.append([1.0, 1.0], item[2:]) for item in _prior_sds(size)):
        regression = _NormalEquations(information * np.outer(sds, sds), rhs * sds, 2)
        criterion, coef = regression.solve_by_reml()
        candidates.append((criterion, sds * coef))
    return np.asarray(min(candidates, key=lambda item: item[0])[1])


def _scoring_equations(
    curves: list[_CurveBatch], inverses: list[Array], mean: Array, noise: float
) -> _NormalEquations:
    """The Fisher scoring equations for (v, svec S).

    svec S is the upper triangle of S, with the off-diagonal entries multiplied by sqrt(2).
    """
    i, j = np.triu_indices(size := len(mean))
    # Sums of the products of A's entries, and of z z'.
    outer, rhs = np.zeros((len(i), len(i))), np.zeros((size, size))
    # The information between v and S; then the information and right-hand side of v.
    cross, noise_sums = np.zeros((size, size)), np.zeros(2)
    for (functions, values, copies, dropped, dropped_rss), inverse in zip(
        curves, inverses, strict=True
    ):
        solved, residuals = inverse @ functions, (values - functions @ mean)[..., None]
        for part in blocks(len(copies), size * size):
            entries = (functions[part].mT @ solved[part])[:, i, j] * np.sqrt(copies[part, None])
            outer += entries.T @ entries
        scores = (solved.mT @ residuals)[..., 0]
        rhs += scores.T @ (copies[:, None] * scores)
        cross += solved.reshape(-1, size).T @ (copies[:, None, None] * solved).reshape(-1, size)
        noise_sums += [
            copies @ np.square(matrix).sum(axis=(1, 2)) for matrix in (inverse, inverse @ residuals)
        ]
        noise_sums += np.array([dropped, dropped_rss]) / noise**2
    pair_index, scales = np.zeros((size, size), np.int64), np.where(i == j, 1.0, np.sqrt(2))
    pair_index[i, j] = pair_index[j, i] = np.arange(len(i))
    # Between S[a, b] and S[c, d], the information is A[a, c] A[b, d] + A[a, d] A[b, c].
    products = outer[pair_index[np.ix_(i, i)], pair_index[np.ix_(j, j)]]
    products += outer[pair_index[np.ix_(i, j)], pair_index[np.ix_(j, i)]]
    information = np.empty((1 + len(i),) * 2)
    information[0] = information[:, 0] = np.append(noise_sums[0], cross[i, j] * scales)
    information[1:, 1:] = products * np.outer(scales, scales) / 2
    return _NormalEquations(information / 2, np.append(noise_sums[1], rhs[i, j] * scales) / 2, 1)


def _scoring_step(
    scoring: _NormalEquations, size: int, previous: Array | None
) -> tuple[Array, float]:
    """S and v after one scoring step. `previous` is the last factor of S, or None at first.

    Besides v and a, the variance of the random intercept and a multiple of the previous S are
    unpenalised. Otherwise the prior would shrink away a few dominant components, since the many
    null directions are estimated far more precisely.
    """
    (i, j), candidates = np.triu_indices(size), []
    scales, unpenalised = np.where(i == j, 1.0, np.sqrt(2)), [1.0 * (j == 0)]
    if previous is not None and len(previous):
        unpenalised.append((previous.T @ previous)[i, j] * scales)
    for sds in _prior_sds(size):
        # The map from (v, the unpenalised multiples, a, E) to (v, svec S).
        shapes = np.column_stack([*unpenalised, (i == j) * sds[i] ** 2, np.diag(sds[i] * sds[j])])
        design, k = block_diagonal([np.ones((1, 1)), shapes]), len(unpenalised) + 2
        design[:, :k] /= np.sqrt(np.vecdot(design.T[:k] @ scoring.information, design.T[:k]))
        information = design.T @ scoring.information @ design
        regression = _NormalEquations(information, scoring.rhs @ design, k)
        criterion, coef = regression.solve_by_reml()
        candidates.append((criterion, design @ coef))
    _, (noise, *entries) = min(candidates, key=lambda candidate: candidate[0])
    covariance = np.zeros((size, size))
    covariance[i, j] = covariance[j, i] = entries / scales
    return covariance, float(noise)


def _psd_factor(covariance: Array) -> Array:
    """F such that F'F is the nearest positive semidefinite matrix, in Frobenius norm."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1].clip(0)
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T[::-1])


def _batches(visits: Visits, copies: Array, basis: Array, grid: Array) -> list[_CurveBatch]:
    """Batch the curves by number of observations. `basis` holds b on the grid."""
    curves = []
    for rows, functions, entries in basis_at_visits(basis, grid, visits):
        curves.append(_CurveBatch.of(functions, visits.values[entries], copies[rows]))
    return _merged(curves)


class Process(NamedTuple):
    """A Gaussian process: the mean, plus standard normal scores times the factors, plus noise."""

    mean: Array
    factors: Array  # (factor, point)
    noise: float  # the measurement error variance

    def _evaluate(self, visits: Visits, grid: Array) -> Iterator[tuple[Array, Array, Array]]:
        """`basis_at_visits` for the mean, followed by the factors."""
        return basis_at_visits(np.vstack([self.mean, self.factors]), grid, visits)

    def _blup(self, basis: Array, values: Array) -> Array:
        """The scores (F'F + v I)^-1 F'(y - m) of one block, from its (row, visit) values."""
        factors, centred = basis[..., 1:], values[..., None] - basis[..., :1]
        ridge = self.noise * np.eye(len(self.factors))
        return np.linalg.solve(factors.mT @ factors + ridge, factors.mT @ centred)[..., 0]

    def scores(self, visits: Visits, grid: Array) -> Array:
        """The BLUP of the scores, with shape (row, factor). NaN for a row with no observation."""
        result = np.full((visits.count, len(self.factors)), np.nan)
        for rows, basis, entries in self._evaluate(visits, grid):
            result[rows] = self._blup(basis, visits.values[entries])
        return result

    def residuals(self, visits: Visits, grid: Array) -> Array:
        """Each observation minus the prediction of its curve at that time."""
        result = visits.values.copy()
        for _, basis, entries in self._evaluate(visits, grid):
            scores = self._blup(basis, visits.values[entries])
            result[entries] -= basis[..., 0] + np.vecdot(basis[..., 1:], scores[:, None])
        return result


def estimate_process(visits: Visits, copies: Array, grid: Array, mean: Array) -> Process:
    """Estimate the process from an initial `mean`, which may be far rougher than the basis."""
    weights = copies[visits.rows]
    residuals = visits.values - np.interp(visits.times, grid, mean)
    scale = np.sqrt(np.average(residuals**2, weights=weights))
    size = min(int(np.clip(np.cbrt(weights.sum()), *BASIS_SIZES)), len(grid))
    basis, guess = _basis(grid, size), _prior_sds(size)[1]
    factor, noise = np.diag(guess / np.linalg.norm(guess)), 0.3
    for stage, steps in enumerate(SCORING_STEPS):
        if stage:  # Removing each curve's predicted deviation leaves less noise around the mean.
            residuals = Process(mean, scale * factor @ basis, scale**2 * noise).residuals(
                visits, grid
            )
            mean = mean + smooth_mean(visits.times, residuals, weights, grid)
        residuals = (visits.values - np.interp(visits.times, grid, mean)) / scale
        curves = _batches(replace(visits, values=residuals), copies, basis, grid)
        for step in range(steps):
            inverses = [batch.inverses(factor, noise) for batch in curves]
            shift = _gls_mean(curves, inverses)
            scoring = _scoring_equations(curves, inverses, shift, noise)
            covariance, new_noise = _scoring_step(scoring, size, factor if stage or step else None)
            # Damp v: a step may overshoot zero, and the next would then overweight a few products.
            factor, noise = _psd_factor(covariance), max(new_noise, noise / 30, MIN_NOISE)
        mean = mean + scale * shift @ basis
    return Process(mean, scale * factor @ basis, float(scale**2 * noise))
