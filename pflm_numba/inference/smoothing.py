"""How much the slopes are smoothed for intervals and tests, which is less than for prediction."""

from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..engine.moments import RESPONSE
from ..problem.observed import Solution
from ..tuning.spectrum import Noise, Spectrum
from ..tuning.working_model import must_select
from .regression import MANY, Regression


def for_inference(regression: Regression, solution: Solution) -> Regression:
    """The regression with each term smoothed less than the fit was, as intervals need.

    Its prior keeps the fit's mu. But where tuning held only a few of the scalars, it took the rest
    for noise, and this regression's own likelihood may ask for a smaller mu.
    """
    data, layout = regression.data, regression.data.layout
    if not layout.terms:
        return regression
    room, mus, lighter = data.observations / (2 * len(layout.terms)), [], []
    has_scalars = solution.lam > 0 and len(layout.penalized) > 0
    is_selected = has_scalars and must_select(data, len(layout.penalized))
    for j, (columns, mu) in enumerate(zip(layout.terms, solution.mus, strict=True)):
        criterion = solution.criteria[j]
        if solution.bases[j].random:
            mus.append(mu)
            lighter.append(mu)
            continue
        # The error of rows left out, or a prior shared with idle terms, may smooth too much too.
        by_error = criterion == "loo" and has_scalars and len(columns) <= MANY
        if len(columns) and (by_error or (criterion == "reml" and is_selected)):
            mu = min(mu, _likeliest_mu(regression, columns))
        mus.append(mu)
        lighter.append(
            _undersmoothed(regression.moments.block(columns, columns), mu, room, layout.copies)
        )
    controls = regression.ridge[layout.rank :]
    ridge, prior = (np.append(layout.ridge(tuple(values)), controls) for values in (lighter, mus))
    return replace(regression, ridge=ridge, prior=prior)


def _likeliest_mu(regression: Regression, term: Array) -> float:
    """The mu that REML picks for the columns `term`, given the rest of the regression."""
    data, others = regression.data, regression.without(term)
    left = others.leftover(np.concatenate([RESPONSE, term]))
    if np.trace(left[1:, 1:]) <= 1e-10 * regression.moments.squares(term).sum():
        return np.inf  # The controls determine the term's features.
    noise = Noise(data.effective_size, max(others.contrasts, 1), data.dispersion_limits)
    return Spectrum.of(left, np.eye(len(term)), noise).likeliest(None)[0]


def _rough_eigenvalues(gram: Array, mu: float) -> Array:
    """Of a large term's strongest features. The weak rest count as if they were orthogonal."""
    order = np.argsort(-gram.diagonal())
    strong, weak = np.split(order, [max(MANY, 2 * int(np.sum(gram.diagonal() > mu**2)))])
    values = np.linalg.eigvalsh(gram[np.ix_(strong, strong)])
    return np.asarray(np.append(values, gram.diagonal()[weak]).clip(0))


def _undersmoothed(gram: Array, mu: float, room: float, copies: int) -> float:
    """A smaller mu, for a slope with 1.15 edf + 2 degrees of freedom where the data has them.

    The best mu for prediction leaves a bias as large as the error, and was picked to suit the
    same data. Intervals at that mu are too short, most of all when the slope looks straight.
    """
    values = _rough_eigenvalues(gram, mu)
    mus = np.geomspace(mu, min(mu, np.sqrt(values.max(initial=0)) or mu) / 100, 200)
    edfs = (values / (values + mus[:, None] ** 2)).sum(axis=1)
    return float(np.exp(np.interp(min(1.15 * edfs[0] + 2 * copies, room), edfs, np.log(mus))))
