"""A term's mu beside the controls, where the fit's own would bias their estimates."""

from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..engine.moments import RESPONSE
from ..engine.noise import Noise
from ..smoothing.spectrum import Spectrum
from ..training.observed import Solution
from .regression import MANY, Regression

# It cuts the bias about fourfold, which puts it well within a scalar's error.
BLOCK_SHARE = 0.5
# With fewer rows than this for each scalar, smoothing selection holds only some of the scalars.
ROWS_EACH = 10


def beside_controls(regression: Regression, solution: Solution) -> Regression:
    """Tuning took the scalars that it did not select for noise, and so may smooth too much.

    The scalars' estimates would then take up what the terms leave.
    """
    data, layout, mus = regression.data, regression.data.layout, list(solution.mus)
    if solution.lam == 0 or not len(layout.penalized):
        return regression
    is_selected = len(layout.penalized) > min(data.observations / ROWS_EACH, data.rank / 2)
    for j, (columns, criterion) in enumerate(zip(layout.terms, solution.criteria, strict=True)):
        # The error of rows left out, or a prior shared with idle terms, may smooth too much too.
        by_error = criterion == "loo" and len(columns) <= MANY
        if len(columns) and (by_error or (criterion == "reml" and is_selected)):
            mus[j] = min(mus[j], _likeliest_mu(regression, columns))
    if mus == list(solution.mus):
        return regression
    return replace(
        regression, ridge=np.append(layout.ridge(tuple(mus)), regression.ridge[layout.rank :])
    )


def with_loose_blocks(regression: Regression, solution: Solution) -> Regression:
    """With a share of each ridge block's mu, unless that would come near to interpolating.

    A block shrinks all its columns, and scalars that go with those take up what is lost.
    """
    data, layout = regression.data, regression.data.layout
    pairs = zip(layout.terms, solution.bases, strict=True)
    blocks = [columns for columns, basis in pairs if basis.exchangeable and not basis.random]
    if not blocks or not len(layout.scalars) or 2 * len(regression.columns) > data.rank:
        return regression
    shares = np.where(np.isin(regression.columns, np.concatenate(blocks)), BLOCK_SHARE, 1.0)
    return replace(regression, ridge=regression.ridge * shares**2).refitted()


def _likeliest_mu(regression: Regression, term: Array) -> float:
    """The mu that REML picks for the columns `term`, given the rest of the regression."""
    data, others = regression.data, regression.without(term)
    left = others.leftover(np.concatenate([RESPONSE, term]))
    if np.trace(left[1:, 1:]) <= 1e-10 * regression.moments.squares(term).sum():
        return np.inf  # The controls determine the term's features.
    noise = Noise(data.effective_size, max(others.contrasts, 1), data.dispersion_limits)
    return Spectrum.of(left, np.eye(len(term)), noise).likeliest(None)[0]
