"""The restricted likelihood of an absorbed factor's variances, with all else as it is chosen."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array
from ..problem.levels import Absorber
from ..problem.moments import cross_sums
from ..problem.ridge import whitener
from .reml import Noise

# The range of mu squared, as multiples of the largest level's moment: from rounding to no effect.
LOWEST, HIGHEST = 1e-11, 1e7


def likeliest_mus(
    absorber: Absorber,
    table: Array,
    ridge: Array,
    allowed: Sequence[Array | None],
    noise: Noise,
) -> Array:
    """Each effect's mu, given the others', among those `allowed` if any are.

    `table` has the response and then the other columns, whose penalties are `ridge`.
    """
    from scipy.optimize import minimize_scalar

    plain = cross_sums(table, absorber.weights, [np.arange(table.shape[1])])[0, 1:, 1:]
    sums = absorber.levels.sums(table, absorber.weights)
    # Columns that others determine would leave the determinant to rounding.
    kept = np.flatnonzero(whitener(plain[1:, 1:], ridge).any(axis=0))
    order, mus = np.append(1 + kept, 0), absorber.levels.mus.copy()
    plain, sums = plain[np.ix_(order, order)] + np.diag(np.append(ridge[kept], 0)), sums[order]

    def criterion(log_mu: float, effect: int) -> float:
        tried = absorber.at(np.where(np.arange(len(mus)) == effect, math.exp(log_mu), mus))
        moments = plain - tried.taken(sums)
        # With the response last, the last pivot is the penalised loss. The floor is for rounding.
        moments[np.diag_indices_from(moments)] += 1e-14 * plain.diagonal() + 1e-300
        factor, failed = lapack.dpotrf(moments.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            return 1e300
        fit = noise.deviance(np.array(factor[-1, -1] ** 2))
        return float(fit + 2 * np.log(factor.diagonal()[:-1]).sum() + tried.log_determinant)

    for effect, values in enumerate(allowed):
        top = absorber.gram[:, effect, effect].max()
        if values is not None:
            mus[effect] = min(values, key=lambda mu: criterion(math.log(mu), effect))
        elif top > 0:
            bounds = np.log([top * LOWEST, top * HIGHEST]) / 2
            found = minimize_scalar(
                criterion, bounds=bounds, args=(effect,), options={"xatol": 2e-4}
            )
            mus[effect] = math.exp(found.x)
    return np.asarray(mus)
