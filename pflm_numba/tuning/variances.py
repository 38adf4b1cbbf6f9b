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
NO_LOSS = 1e-6  # in minus twice the log likelihood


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
    """A set of correlated effects has a triangle of them, whose sinh is a root of its covariance.

    That is in the units of a typical level's noise. So any values will do, a variance of zero is no
    edge, and a large variance is searched on the scale of its logarithm.
    """

    def __init__(self, levels: Levels, sums: Summed) -> None:
        self.levels, self.units, gram = levels, [], sparse.csr_array(sums.level_gram.matrix)
        self.noises = np.ones(len(levels.mus))  # each effect's mean curvature in a level
        for members in levels.joint:
            spans = [levels.span(effect, sums.depth) for effect in members]
            typical = np.array([[gram[a, b].diagonal().mean() for b in spans] for a in spans])
            self.noises[members] = np.where(typical.diagonal() > 0, typical.diagonal(), 1.0)
            np.fill_diagonal(typical, (1 + 1e-13) * self.noises[members])
            self.units.append(np.linalg.cholesky(typical).T)

    def start(self) -> Array:
        found = []
        for members, unit in zip(self.levels.joint, self.units, strict=True):
            own = unit @ self.levels.root[np.ix_(members, members)]
            scaled = own @ own.T
            root = np.linalg.cholesky(scaled + 1e-12 * (1 + scaled.trace()) * np.eye(len(members)))
            np.fill_diagonal(root, np.maximum(root.diagonal(), LEAST_START))
            found.append(np.arcsinh(root[np.tril_indices(len(members))]))
        return np.concatenate(found)

    def at(self, values: Array, given: dict[int, float]) -> Levels:
        """An effect whose mu is `given` takes only its correlations from the values."""
        root, values = np.zeros(self.levels.correlations.shape), np.sinh(values)
        for members, unit in zip(self.levels.joint, self.units, strict=True):
            own, places = np.zeros(unit.shape), np.tril_indices(len(unit))
            own[places], values = np.split(values, [len(places[0])])
            root[np.ix_(members, members)] = np.linalg.solve(unit, own)
        covariance = root @ root.T + np.diag(LOWEST / self.noises)
        mus = covariance.diagonal() ** -0.5
        correlations = covariance * mus * mus[:, None]
        mus[list(given)] = list(given.values())
        return replace(self.levels, mus=mus, correlations=correlations)

    def on_edges(self, levels: Levels, members: list[int], given: dict[int, float]) -> list[Levels]:
        """With each of a set's variances at zero, and with its correlations of one rank less."""
        found = [levels.without(effect) for effect in members if effect not in given]
        found = [
            replace(
                each,
                mus=np.minimum(
                    each.mus, np.where(np.isinf(each.mus), np.sqrt(self.noises / LOWEST), np.inf)
                ),
            )
            for each in found
        ]
        values, vectors = np.linalg.eigh(levels.correlations[np.ix_(members, members)])
        for lost in range(1, len(members)):
            lower, correlations = (
                vectors[:, lost:] * values[lost:] @ vectors[:, lost:].T,
                levels.correlations.copy(),
            )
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
    found = _searched(likelihood, _Parameters(levels, sums), given)
    for effect, values in enumerate(allowed):
        if values is not None and len(values) > 1:
            tried = [
                replace(found, mus=np.where(np.arange(len(allowed)) == effect, mu, found.mus))
                for mu in values
            ]
            given[effect] = float(min(tried, key=likelihood).mus[effect])
            found = _searched(likelihood, _Parameters(found, sums), given)
    return found


def _searched(likelihood: Likelihood, parameters: _Parameters, given: dict[int, float]) -> Levels:
    from scipy.optimize import minimize

    sets, values = parameters.levels.joint, parameters.start()
    is_open = [len(members) > 1 or members[0] not in given for members in sets]
    free = np.repeat(is_open, [len(members) * (len(members) + 1) // 2 for members in sets])
    if not free.any():
        return parameters.at(values, given)
    first = likelihood(parameters.at(values, given))

    def rise(tried: Array) -> float:
        values[free] = tried
        return min(likelihood(parameters.at(values, given)) - first, 1e10)

    # The curvature grows with the number of levels, and a parameter's error falls with its root.
    options = {"eps": 1e-6, "gtol": 1e-4 * len(parameters.levels) ** 0.5, "ftol": 1e-9, "maxls": 8}
    reach = math.asinh(HIGHEST**0.5)
    least = 0.0
    if math.isfinite(first):
        found = minimize(
            rise,
            values[free].clip(-reach, reach),
            method="L-BFGS-B",
            bounds=[(-reach, reach)] * free.sum(),
            options=options,
        )
        values[free], least = found.x, found.fun
    best = parameters.at(values, given)
    # An edge is where the search was heading, if the likelihood is no lower there.
    for members in sets:
        for k in range(2 * len(members) - 1):
            edges = parameters.on_edges(best, members, given)
            if k < len(edges) and likelihood(edges[k]) <= first + least + NO_LOSS:
                best = edges[k]
    return best
