"""The random effects' covariances, by restricted maximum likelihood, with all else as it is chosen.

Minus twice the log likelihood is the fit's part plus the log determinant of the Hessian, less that
of the prior. Both come from the factor. For a loss other than least squares that is Laplace's
approximation, and the Hessian moves with the fit. A `drift` allows for this, to first order.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from ..common.arrays import Array
from ..engine.level_factor import LevelFactor
from ..engine.prior import Levels
from ..engine.products import Summed
from ..engine.whitening import whitener
from .reml import Noise

# The range of a variance, as multiples of a typical level's noise: from none, to where the noise
# is lost in rounding.
LOWEST, HIGHEST = 1e-14, 1e11
# A variance of zero is a stationary point, so the search starts at least this far from it.
LEAST_START = 0.05
NO_LOSS, NO_GAIN = 1e-6, 1e-3  # in minus twice the log likelihood
FLAT = 3e-4  # a gradient that leaves a parameter about this many standard errors from its best
# In one box a root grows at most this many times, and the search takes so many steps before its
# units are out of date. A dozen boxes cross the whole range.
BOX, BOX_STEPS, MOST_BOXES = 4.0, 15, 40


class Likelihood:
    def __init__(
        self, sums: Summed, ridge: Array, used: Array, noise: Noise, drift: Array | None
    ) -> None:
        """`used` flags the entries of `sums` that are fitted, and `ridge` has their penalties.

        `drift` is half the log determinant's gradient, in those entries and then in the effects.
        """
        # Columns that others determine would leave the determinant to rounding.
        kept = np.flatnonzero(
            whitener(sums.matrix[1:, 1:] * used * used[:, None], ridge).any(axis=0)
        )
        order, self.noise, self.gram = np.append(1 + kept, 0), noise, sums.level_gram
        self.plain = sums.matrix[np.ix_(order, order)] + np.diag(np.append(ridge[kept], 0))
        self.plain[np.diag_indices(len(order))] *= 1 + 1e-14  # for rounding
        self.plain[-1, -1] += 1e-300
        self.with_levels = np.ascontiguousarray(sums.with_levels[:, order])
        self.drift = None if drift is None else (drift[kept], drift[len(ridge) :])

    def __call__(self, levels: Levels) -> float:
        factor = LevelFactor.of(self.gram, levels)
        shares = factor.whiten(self.with_levels)
        # With the response last, the last pivot is the penalised loss.
        root, failed = lapack.dpotrf(self.plain - shares.T @ shares, lower=True)
        if failed:
            return math.inf
        value = self.noise.deviance(np.array(root[-1, -1] ** 2)) + factor.log_determinant
        value += 2 * np.log(root.diagonal()[:-1]).sum()
        if self.drift:
            coef = root[-1, :-1]
            coef = (
                solve_triangular(root[:-1, :-1].T, coef, check_finite=False) if len(coef) else coef
            )
            effects = factor.transposed(shares[:, -1] - shares[:, :-1] @ coef)
            value += 2 * (self.drift[0] @ coef + self.drift[1] @ effects)
        return float(value)


class _Parameters:
    """A set of correlated effects has a triangle of them: a root of its covariance, near `levels`.

    The root is measured against the spread of a typical level's estimates, which is that covariance
    plus the noise. So any values will do, a variance of zero is no edge, and the deviance has about
    unit curvature in every direction, however large or correlated the effects are.
    """

    def __init__(self, levels: Levels, curvatures: list[Array]) -> None:
        """`curvatures` has a typical level's, for each set."""
        self.levels, self.curvatures, self.units = levels, curvatures, []
        self.noises, starts, sizes = np.ones(len(levels.mus)), [], []
        for members, curvature in zip(levels.joint, curvatures, strict=True):
            self.noises[members], white = curvature.diagonal(), np.linalg.cholesky(curvature).T
            axes, spreads, _ = np.linalg.svd(white @ levels.root[np.ix_(members, members)])
            self.units.append(np.linalg.solve(white, axes * np.hypot(spreads, 1)))
            start = np.diag(np.maximum(spreads / np.hypot(spreads, 1), LEAST_START))
            starts.append(start[np.tril_indices(len(members))])
            sizes.append(np.full(len(starts[-1]), 2 * math.sqrt(levels.counts[members[0]])))
        self.sizes = np.concatenate(sizes)  # what the root's entries are multiplied by
        self.start = np.concatenate(starts) * self.sizes

    def at(self, values: Array, given: dict[int, float]) -> Levels:
        """An effect whose mu is `given` takes only its correlations from the values."""
        root, values = np.zeros(self.levels.correlations.shape), values / self.sizes
        for members, unit, curvature in zip(
            self.levels.joint, self.units, self.curvatures, strict=True
        ):
            own, places = np.zeros(unit.shape), np.tril_indices(len(unit))
            own[places], values = np.split(values, [len(places[0])])
            own = unit @ own
            excess = max(np.vdot(own, curvature @ own) / HIGHEST, 1)
            root[np.ix_(members, members)] = own / math.sqrt(excess)
        covariance = root @ root.T + np.diag(LOWEST / self.noises)
        mus = covariance.diagonal() ** -0.5
        correlations = covariance * mus * mus[:, None]
        mus[list(given)] = list(given.values())
        return replace(self.levels, mus=mus, correlations=correlations)

    def on_edges(self, levels: Levels, members: list[int], given: dict[int, float]) -> list[Levels]:
        """With each of a set's variances at zero, and with its correlations of one rank less."""
        found = [levels.without(effect) for effect in members if effect not in given]
        largest = np.sqrt(self.noises / LOWEST)
        found = [replace(x, mus=np.where(np.isinf(x.mus), largest, x.mus)) for x in found]
        values, vectors = np.linalg.eigh(levels.correlations[np.ix_(members, members)])
        for lost in range(1, len(members)):
            lower = vectors[:, lost:] * values[lost:] @ vectors[:, lost:].T
            correlations = levels.correlations.copy()
            if (sizes := lower.diagonal()).min() > 0:
                correlations[np.ix_(members, members)] = (
                    lower / np.sqrt(sizes * sizes[:, None])
                ).clip(-1, 1)
                found.append(replace(levels, correlations=correlations))
        return found


def likeliest_levels(
    likelihood: Likelihood, sums: Summed, levels: Levels, allowed: Sequence[Array | None]
) -> Levels:
    """From `levels`, with each effect's mu among those `allowed`, if any are."""
    given = {
        k: float(values[0])
        for k, values in enumerate(allowed)
        if values is not None and len(values) == 1
    }
    curvatures = _typical_curvatures(levels, sums)
    found = _searched(likelihood, _Parameters(levels, curvatures), given)
    for effect, values in enumerate(allowed):
        if values is not None and len(values) > 1:
            tried = [
                replace(found, mus=np.where(np.arange(len(allowed)) == effect, mu, found.mus))
                for mu in values
            ]
            given[effect] = float(min(tried, key=likelihood).mus[effect])
            found = _searched(likelihood, _Parameters(found, curvatures), given)
    return found


def _typical_curvatures(levels: Levels, sums: Summed) -> list[Array]:
    found, gram = [], sparse.csr_array(sums.level_gram.matrix)
    for members in levels.joint:
        spans = [levels.span(effect, sums.depth) for effect in members]
        typical = np.array([[gram[a, b].diagonal().mean() for b in spans] for a in spans])
        own = np.where(typical.diagonal() > 0, typical.diagonal(), 1.0)
        np.fill_diagonal(typical, (1 + 1e-13) * own)  # for rounding
        found.append(typical)
    return found


def _searched(likelihood: Likelihood, parameters: _Parameters, given: dict[int, float]) -> Levels:
    """By quasi-Newton steps within a box, which follows the search.

    Far above its minimum the deviance rises slowly, and is rough from rounding. A long step that
    landed there would seem a gain, and never come back.
    """
    sets = parameters.levels.joint
    is_open = [len(members) > 1 or members[0] not in given for members in sets]
    free = np.repeat(is_open, [len(members) * (len(members) + 1) // 2 for members in sets])
    best, least = parameters.at(parameters.start, given), math.inf
    if not free.any():
        return best
    for _ in range(MOST_BOXES):
        found, deviance, is_flat = _best_in_box(likelihood, parameters, free, given)
        gain = least - deviance
        if gain > 0:
            best, least = found, deviance
        if is_flat or not gain > NO_GAIN:
            break
        parameters = _Parameters(best, parameters.curvatures)
    # An edge is where the search was heading, if the likelihood is no lower there.
    for members in sets:
        for k in range(2 * len(members) - 1):
            edges = parameters.on_edges(best, members, given)
            if k < len(edges) and likelihood(edges[k]) <= least + NO_LOSS:
                best = edges[k]
    return best


def _best_in_box(
    likelihood: Likelihood, parameters: _Parameters, free: Array, given: dict[int, float]
) -> tuple[Levels, float, bool]:
    """With its deviance, and whether the gradient vanishes there."""
    from scipy.optimize import minimize

    values = parameters.start.copy()
    first = likelihood(start := parameters.at(values, given))
    if not math.isfinite(first):
        return start, first, False

    def rise(tried: Array) -> float:
        values[free] = tried
        return min(likelihood(parameters.at(values, given)) - first, 1e10)

    found = minimize(
        rise,
        values[free],
        method="L-BFGS-B",
        bounds=np.outer(parameters.sizes[free], [-BOX, BOX]),
        options={"eps": FLAT / 4, "gtol": FLAT, "ftol": 1e-9, "maxls": 8, "maxiter": BOX_STEPS},
    )
    values[free] = found.x
    return parameters.at(values, given), first + found.fun, np.abs(found.jac).max() <= FLAT
