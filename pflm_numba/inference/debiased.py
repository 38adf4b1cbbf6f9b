"""Estimates and errors for the scalars that selection does not invalidate.

Where the regression on all scalars can be fitted, they come from it, and assume no sparsity.
Otherwise each is a debiased lasso with the terms projected out. The first-stage lasso and the
nodewise lasso are both refitted on their supports, which leaves no first-order shrinkage.
"""

import math

import numpy as np

from ..arrays import Array, blocks
from ..compiled.lasso import LASSO
from ..compiled.path import Job, least_squares_paths
from ..compiled.threads import launch_stoppable
from ..problem.layout import RESPONSE
from ..problem.ridge import whitener
from ..progress import report
from ..tuning.forward_selection import forward_selection
from .regression import Regression

# A nodewise lasso looks at this many of the most correlated scalars.
CANDIDATES = 24
# A group cannot be left out to gauge an estimate that takes more than this share from it alone.
ONE_GROUPS_SHARE = 0.01


def _correlations(matrix: Array, floor: Array) -> Array:
    scale = np.sqrt(np.where(matrix.diagonal() > floor, matrix.diagonal(), np.inf))
    return np.asarray(matrix / scale / scale[:, None])


def _scaled_lasso(correlations: Array, nobs: float, count: int) -> Array:
    """For each matrix, which columns a lasso of the first on the rest selects.

    The threshold is the universal one for `count` scalars, with the noise level iterated.
    """
    tasks, size = len(correlations), correlations.shape[1] - 1
    noise, lams = np.ones(tasks), np.array([2 * math.sqrt(2 * math.log(count + 1) / nobs)])
    coefs = np.zeros((tasks, 1, 1, size + 1))
    for _ in range(3):
        factors, gaps = np.outer(noise, np.ones(size)), np.full((tasks, 1, 1), np.nan)
        job = Job(
            ridges=np.zeros((1, 0)),
            lams=lams,
            factors=factors,
            tolerances=np.full(tasks, 1e-9),
            coefs=coefs,
            gaps=gaps,
            chained=True,
            stage=LASSO,
            accelerate=None,
            max_iter=1000,
            certified=0,
        )
        launch_stoppable(least_squares_paths, tasks, correlations, job, tick=lambda: None)
        residual = np.insert(coefs[:, 0, 0, 1:], 0, -1.0, axis=1)
        noise = np.sqrt(np.einsum("ta,tab,tb->t", residual, correlations, residual).clip(1e-6))
    return np.asarray(coefs[:, 0, 0, 1:] != 0)


def select_controls(fit: Regression, terms_only: Regression) -> Array:
    """The penalised scalars that clearly bear on the response."""
    data, scalars = fit.data, fit.data.layout.penalized
    shares = terms_only.shares(np.concatenate([RESPONSE, scalars]))
    greedy = forward_selection(fit.moments, scalars, shares, data.observations).kept
    columns = np.concatenate([RESPONSE, np.union1d(greedy, np.intersect1d(fit.columns, scalars))])
    matrix = _correlations(terms_only.leftover(columns), 1e-12 * fit.moments.diagonal[columns])
    selected = columns[1:][_scaled_lasso(matrix[None], data.observations, len(scalars))[0]]
    return np.union1d(greedy, selected)


def direct_estimates(adjusted: Regression, columns: Array) -> Array:
    """(estimate, error) of columns of the regression; NaN where the data cannot give them.

    That is where other columns can stand in for one, or where it rests on a single group.
    """
    dropped = np.flatnonzero(~adjusted.white.any(axis=0))
    scale = np.sqrt(adjusted.gram.diagonal())
    stand_ins = np.abs(adjusted.inverse @ adjusted.gram[:, dropped]) * scale[:, None]
    unknown = (stand_ins > 1e-6 * scale[dropped]).any(axis=1) | ~adjusted.white.any(axis=0)
    table = np.column_stack([adjusted.coef, np.sqrt(adjusted.covariance.diagonal())])
    if adjusted.sandwich is not None:
        unseen = adjusted.white.T @ adjusted.sandwich.unseen(adjusted.whitened_rows)
        unknown |= np.square(unseen).sum(axis=1) > ONE_GROUPS_SHARE * adjusted.inverse.diagonal()
    table[unknown] = np.nan
    return np.asarray(table[np.searchsorted(adjusted.columns, columns)])


def nodewise_estimates(adjusted: Regression, columns: Array) -> Array:
    """(estimate, error) of scalars, each adjusted for the controls and for its own neighbours."""
    layout, moments = adjusted.data.layout, adjusted.moments
    terms_only = adjusted.without(layout.scalars)
    everything = np.arange(len(layout.shift))
    shares = terms_only.shares(everything)
    spread = moments.diagonal - np.square(shares).sum(axis=0)
    floor, scalars = 1e-12 * moments.diagonal, layout.penalized
    scale = np.sqrt(np.where(spread > floor, spread, np.inf))
    controls, size = (
        np.intersect1d(adjusted.columns, layout.scalars),
        min(CANDIDATES, len(scalars) - 1),
    )

    def left(a: Array, b: Array) -> Array:
        return np.asarray(moments.block(a, b) - shares[:, a].T @ shares[:, b])

    table = np.full((len(columns), 2), np.nan)
    for part in blocks(len(columns), max(len(scalars) // 4, 1000)):
        report("Debiasing", part.start, len(columns))
        closeness = np.abs(left(columns[part], scalars)) / scale[scalars]
        closeness[columns[part, None] == scalars] = -1
        nearest = scalars[np.argpartition(-closeness, max(size - 1, 0), axis=1)[:, :size]]
        nodes = np.column_stack([columns[part], nearest])
        matrices = np.array([_correlations(left(node, node), floor[node]) for node in nodes])
        chosen = _scaled_lasso(matrices, adjusted.data.observations, len(scalars))
        for k, node in enumerate(nodes):
            others = np.setdiff1d(np.union1d(controls, node[1:][chosen[k]]), node[:1])
            involved = np.concatenate([RESPONSE, node[:1], others])
            table[part.start + k] = _partial(
                adjusted, terms_only, involved, left(involved, involved)
            )
    return table


def _partial(adjusted: Regression, terms_only: Regression, columns: Array, left: Array) -> Array:
    """(estimate, error) of one scalar, adjusted for some others.

    `columns` is [response, that scalar, the others], and `left` their moments with the terms
    regressed out.
    """
    white = whitener(left[2:, 2:], np.zeros(len(left) - 2))
    weights = np.concatenate([[1.0], -white.T @ (white @ left[2:, 1])])
    information = weights @ left[1:, 1]
    if information <= 1e-10 * adjusted.moments.diagonal[columns[1]]:
        return np.full(2, np.nan)
    variance = adjusted.unit_variance * information
    if adjusted.sandwich is not None:
        score = weights[None] @ terms_only.residualised(columns[1:])
        if adjusted.sandwich.rests_on_one_group(score[0]):
            return np.full(2, np.nan)
        variance = np.square(adjusted.sandwich.scores(score)).sum()
    return np.asarray(np.array([weights @ left[1:, 0], np.sqrt(variance)]) / information)
