"""A smooth mean and covariance, and the noise, from a few noisy points of each curve.

A curve is b(t)'c, for some smooth functions b and c ~ N(m, S). Its values y, at which b is B, then
have the covariance V = B S B' + v I. That is linear in S and v, so a step of Fisher's scoring is a
regression of the residuals' products, with the information and the response

    sum of (A x A) / 2   and   sum of z z' / 2,     A = B'V^-1 B,   z = B'V^-1 (y - B m).

The prior makes S a smooth surface about a multiple of a kernel K = R R':  S = R (a I + E) R',
where E is symmetric with independent entries. Their variance and K are those of greatest marginal
likelihood. What a first mean lacks is a regression of the same kind, with the prior m = R e.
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

# The number of functions b grows as the cube root of the number of visits, within these.
SIZES = (10, 30)
# The kernels' variances fall as (1 + (k / width)^2)^-3 along the functions, as Matern's 5/2 do.
WIDTHS = (1.0, 2.5, 6.0, 20.0)
# The first step weighs products by a guess, and the next by its result. Later ones change little.
STEPS = (2, 2)  # before and after the mean's detail is revised
LEAST_NOISE = 1e-6  # of the values' variance, which keeps V far from singular
_RIDGES = np.geomspace(1e2, 1e-12, 57)  # four to a decade, times the largest eigenvalue


def at_visits(table: Array, grid: Array, visits: Visits) -> Iterator[tuple[Array, Array, Array]]:
    """Blocks of rows with equally many visits.

    Each has its rows; the table's functions, as (row, visit, function); and its entries.
    """
    for rows in rows_by_label(visits.counts) if visits.count else ():
        count = visits.counts[rows[0]]
        for part in blocks(len(rows), max(count, len(table)) * len(table)) if count else ():
            entries = visits.starts[rows[part], None] + np.arange(count)
            functions = regrid(table, grid, visits.times[entries].ravel()).T
            yield rows[part], functions.reshape(*entries.shape, len(table)), entries


def _functions(grid: Array, size: int) -> Array:
    """(function, point): a constant, a line, and then cosines, made orthonormal on the grid."""
    points = unit_points(grid)
    root = np.sqrt(trapezoid_weights(points))
    waves = np.cos(np.pi * np.outer(np.arange(size - 1), points))
    return np.asarray(np.linalg.qr((np.insert(waves, 1, points, axis=0) * root).T)[0].T / root)


class _Curves(NamedTuple):
    """Some with equally many visits, each reduced to no more than there are functions."""

    functions: Array  # B, as (curve, visit, function)
    values: Array
    copies: Array
    dropped: float  # the number of visits that were reduced away, which hold only noise
    energy: float  # and their sum of squares

    @classmethod
    def of(cls, functions: Array, values: Array, copies: Array) -> "_Curves":
        count, size = functions.shape[1:]
        if count <= size:
            return cls(functions, values, copies, 0.0, 0.0)
        upper = np.asarray(np.linalg.qr(np.dstack([functions, values]), mode="r"))
        dropped, energy = copies.sum() * (count - size), copies @ upper[:, size, size] ** 2
        return cls(upper[:, :size, :size], upper[:, :size, size], copies, dropped, energy)

    def inverses(self, factor: Array, noise: float) -> Array:
        """Of each one's V, where S is F'F for this factor F."""
        loadings = self.functions @ factor.T
        return np.linalg.inv(loadings @ loadings.mT + noise * np.eye(self.values.shape[1]))


def _merged(parts: list[_Curves]) -> list[_Curves]:
    """One for each number of visits, since dense curves with gaps all reduce to the same."""
    counts, merged = np.array([each.values.shape[1] for each in parts]), []
    for members in rows_by_label(counts):
        *arrays, dropped, energy = zip(*(parts[k] for k in members), strict=True)
        functions, values, copies = map(np.concatenate, arrays)
        merged.append(_Curves(functions, values, copies, sum(dropped), sum(energy)))
    return merged


class _Regression(NamedTuple):
    """The first `fixed` coefficients have no prior."""

    information: Array
    response: Array
    fixed: int

    def likeliest(self) -> tuple[float, Array]:
        """Minus twice the log likelihood at the others' best variance, and the coefficients."""
        information, response, k = self
        inverse = np.linalg.pinv(information[:k, :k])
        loadings = inverse @ information[:k, k:]
        values, vectors = np.linalg.eigh(information[k:, k:] - information[k:, :k] @ loadings)
        values, scores = values.clip(0), (response[k:] - response[:k] @ loadings) @ vectors
        ridges = (values[-1] or 1.0) * _RIDGES[:, None]
        criteria = (np.log1p(values / ridges) - scores**2 / (values + ridges)).sum(axis=1)
        random = vectors @ (scores / (values + ridges[criteria.argmin()]))
        criterion = criteria.min() - response[:k] @ inverse @ response[:k]
        return float(criterion), np.append(inverse @ response[:k] - loadings @ random, random)


def _roots(size: int) -> list[Array]:
    """The diagonal of each kernel's R."""
    return [(1 + (np.arange(size) / width) ** 2) ** -1.5 for width in WIDTHS]


def _mean(curves: list[_Curves], inverses: list[Array]) -> Array:
    """By generalised least squares, with no prior on its level and trend."""
    size = curves[0].functions.shape[2]
    information, response = np.zeros((size, size)), np.zeros(size)
    for each, inverse in zip(curves, inverses, strict=True):
        solved = (each.copies[:, None, None] * inverse @ each.functions).reshape(-1, size)
        information += solved.T @ each.functions.reshape(-1, size)
        response += each.values.ravel() @ solved
    if size == 2:  # Nothing has a prior.
        return np.linalg.lstsq(information, response)[0]
    found = []
    for root in (np.append([1.0, 1.0], each[2:]) for each in _roots(size)):
        regression = _Regression(information * np.outer(root, root), response * root, 2)
        criterion, coef = regression.likeliest()
        found.append((criterion, root * coef))
    return np.asarray(min(found, key=lambda each: each[0])[1])


def _scoring(
    curves: list[_Curves], inverses: list[Array], mean: Array, noise: float
) -> _Regression:
    """For v, and then S's upper triangle, whose entries off the diagonal are times sqrt(2)."""
    i, j = np.triu_indices(size := len(mean))
    # Sums of the products of A's entries, and of z z'.
    outer, response = np.zeros((len(i), len(i))), np.zeros((size, size))
    # The information between v and S; then v's own, and its response.
    cross, own = np.zeros((size, size)), np.zeros(2)
    for (functions, values, copies, dropped, energy), inverse in zip(curves, inverses, strict=True):
        solved, rest = inverse @ functions, (values - functions @ mean)[..., None]
        for part in blocks(len(copies), size * size):
            entries = (functions[part].mT @ solved[part])[:, i, j] * np.sqrt(copies[part, None])
            outer += entries.T @ entries
        scores = (solved.mT @ rest)[..., 0]
        response += scores.T @ (copies[:, None] * scores)
        cross += solved.reshape(-1, size).T @ (copies[:, None, None] * solved).reshape(-1, size)
        own += [copies @ np.square(each).sum(axis=(1, 2)) for each in (inverse, inverse @ rest)]
        own += np.array([dropped, energy]) / noise**2
    place, scales = np.zeros((size, size), np.int64), np.where(i == j, 1.0, np.sqrt(2))
    place[i, j] = place[j, i] = np.arange(len(i))
    # Between S[a, b] and S[c, d], the information is A[a, c] A[b, d] + A[a, d] A[b, c].
    products = outer[place[np.ix_(i, i)], place[np.ix_(j, j)]]
    products += outer[place[np.ix_(i, j)], place[np.ix_(j, i)]]
    information = np.empty((1 + len(i),) * 2)
    information[0] = information[:, 0] = np.append(own[0], cross[i, j] * scales)
    information[1:, 1:] = products * np.outer(scales, scales) / 2
    return _Regression(information / 2, np.append(own[1], response[i, j] * scales) / 2, 1)


def _covariance(scoring: _Regression, size: int, before: Array | None) -> tuple[Array, float]:
    """S and v after one step from the factor `before`, which is None for the first guess.

    Like v and a, the variance of the curves' level and a multiple of the last S have no prior. It
    would shrink a few strong modes away, since the many empty directions are known far better.
    """
    (i, j), found = np.triu_indices(size), []
    scales, free = np.where(i == j, 1.0, np.sqrt(2)), [1.0 * (j == 0)]
    if before is not None and len(before):
        free.append((before.T @ before)[i, j] * scales)
    for root in _roots(size):
        # From v, those, a and E, to v and S.
        shapes = np.column_stack([*free, (i == j) * root[i] ** 2, np.diag(root[i] * root[j])])
        design, k = block_diagonal([np.ones((1, 1)), shapes]), len(free) + 2
        design[:, :k] /= np.sqrt(np.vecdot(design.T[:k] @ scoring.information, design.T[:k]))
        information = design.T @ scoring.information @ design
        regression = _Regression(information, scoring.response @ design, k)
        criterion, coef = regression.likeliest()
        found.append((criterion, design @ coef))
    _, (noise, *entries) = min(found, key=lambda each: each[0])
    covariance = np.zeros((size, size))
    covariance[i, j] = covariance[j, i] = entries / scales
    return covariance, float(noise)


def _factor(covariance: Array) -> Array:
    """F, for which F'F is the nearest covariance matrix."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1].clip(0)
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T[::-1])


def _grouped(visits: Visits, copies: Array, table: Array, grid: Array) -> list[_Curves]:
    """`table` has the functions b on the grid."""
    curves = []
    for rows, functions, entries in at_visits(table, grid, visits):
        curves.append(_Curves.of(functions, visits.values[entries], copies[rows]))
    return _merged(curves)


class Process(NamedTuple):
    """Curves are the mean plus standard normal scores times the factors, seen with noise."""

    mean: Array
    factors: Array  # (factor, point)
    noise: float  # its variance

    def _at(self, visits: Visits, grid: Array) -> Iterator[tuple[Array, Array, Array]]:
        """As `at_visits`, for the mean and then the factors."""
        return at_visits(np.vstack([self.mean, self.factors]), grid, visits)

    def _predicted(self, table: Array, values: Array) -> Array:
        """The scores of one such block, from its values as (row, visit)."""
        factors, rest = table[..., 1:], values[..., None] - table[..., :1]
        ridge = self.noise * np.eye(len(self.factors))
        return np.linalg.solve(factors.mT @ factors + ridge, factors.mT @ rest)[..., 0]

    def scores(self, visits: Visits, grid: Array) -> Array:
        """(row, factor): their best linear prediction, or NaN for a row with no visit."""
        found = np.full((visits.count, len(self.factors)), np.nan)
        for rows, table, entries in self._at(visits, grid):
            found[rows] = self._predicted(table, visits.values[entries])
        return found

    def residuals(self, visits: Visits, grid: Array) -> Array:
        """Each value, less the prediction of its curve."""
        found = visits.values.copy()
        for _, table, entries in self._at(visits, grid):
            scores = self._predicted(table, visits.values[entries])
            found[entries] -= table[..., 0] + np.vecdot(table[..., 1:], scores[:, None])
        return found


def learned_process(visits: Visits, copies: Array, grid: Array, mean: Array) -> Process:
    """From a first `mean` on the grid, whose detail may be far finer than the functions b."""
    weights = copies[visits.rows]
    rest = visits.values - np.interp(visits.times, grid, mean)
    unit = np.sqrt(np.average(rest**2, weights=weights))
    size = min(int(np.clip(np.cbrt(weights.sum()), *SIZES)), len(grid))
    table, guess = _functions(grid, size), _roots(size)[1]
    factor, noise = np.diag(guess / np.linalg.norm(guess)), 0.3
    for turn, steps in enumerate(STEPS):
        if turn:  # Without the curves' own shapes, the mean's detail shows more clearly.
            rest = Process(mean, unit * factor @ table, unit**2 * noise).residuals(visits, grid)
            mean = mean + smooth_mean(visits.times, rest, weights, grid)
        rest = (visits.values - np.interp(visits.times, grid, mean)) / unit
        curves = _grouped(replace(visits, values=rest), copies, table, grid)
        for step in range(steps):
            inverses = [each.inverses(factor, noise) for each in curves]
            shift = _mean(curves, inverses)
            scoring = _scoring(curves, inverses, shift, noise)
            covariance, stepped = _covariance(scoring, size, factor if turn or step else None)
            # A step may overshoot zero, and the next would then weigh a few products far too much.
            factor, noise = _factor(covariance), max(stepped, noise / 30, LEAST_NOISE)
        mean = mean + unit * shift @ table
    return Process(mean, unit * factor @ table, float(unit**2 * noise))
