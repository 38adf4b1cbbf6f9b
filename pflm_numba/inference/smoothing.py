"""How much the slopes are smoothed for intervals and tests, which is less than for prediction."""

from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..problem.observed import Solution
from .regression import Regression


def for_inference(regression: Regression, solution: Solution) -> Regression:
    """The regression with each term smoothed less than the fit was, as intervals need.

    Its prior keeps the fit's mu.
    """
    data, layout = regression.data, regression.data.layout
    if not layout.terms:
        return regression
    room, mus, lighter = data.observations / (2 * len(layout.terms)), [], []
    for j, (columns, mu) in enumerate(zip(layout.terms, solution.mus, strict=True)):
        if solution.bases[j].random:
            mus.append(mu)
            lighter.append(mu)
            continue
        mus.append(mu)
        lighter.append(
            _undersmoothed(regression.moments.block(columns, columns), mu, room, layout.copies)
        )
    controls = regression.ridge[layout.rank :]
    ridge, prior = (np.append(layout.ridge(tuple(values)), controls) for values in (lighter, mus))
    return replace(regression, ridge=ridge, prior=prior)


def _undersmoothed(gram: Array, mu: float, room: float, copies: int) -> float:
    """A smaller mu, for a slope with 1.15 edf + 2 degrees of freedom where the data has them.

    The best mu for prediction leaves a bias as large as the error, and was picked to suit the
    same data. Intervals at that mu are too short, most of all when the slope looks straight.
    """
    values = np.linalg.eigvalsh(gram).clip(0)
    mus = np.geomspace(mu, min(mu, np.sqrt(values.max(initial=0)) or mu) / 100, 200)
    edfs = (values / (values + mus[:, None] ** 2)).sum(axis=1)
    return float(np.exp(np.interp(min(1.15 * edfs[0] + 2 * copies, room), edfs, np.log(mus))))
