"""Estimates and errors for the scalars that selection does not invalidate.

Where the regression on all scalars can be fitted, they come from it, and assume no sparsity.
Otherwise each is a debiased lasso with the terms projected out. The first-stage lasso and the
nodewise lasso are both refitted on their supports, which leaves no first-order shrinkage.
"""

import math

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..common.progress import report
from ..compiled.path import Penalty, least_squares_paths, single_solutions
from ..compiled.threads import launch_stoppable
from ..engine.cholesky import Cholesky
from ..engine.groups import singles
from ..engine.moments import RESPONSE
from ..families.interface import Family
from ..smoothing.forward_selection import forward_selection
from .regression import Regression

# A nodewise lasso looks at this many of the most correlated scalars.
CANDIDATES = 24
# A group cannot be left out to gauge an estimate that takes more than this share from it alone.
ONE_GROUPS_SHARE = 0.01
ROWS_A_CONFOUNDER = 20  # So many more controls widen an interval by under 3%.


def _correlations(matrix: Array, floor: Array) -> Array:
    scale = np.sqrt(np.where(matrix.diagonal() > floor, matrix.diagonal(), np.inf))
    return np.asarray(matrix / scale / scale[:, None])


def _scaled_lasso(correlations: Array, nobs: float, count: int) -> Array:
    """For each matrix, which columns a lasso of the first on the rest selects.

    The threshold is the universal one for `count` scalars, with the noise level iterated.
    """
    tasks, size = len(correlations), correlations.shape[1] - 1
    noise, threshold = np.ones(tasks), math.sqrt(2 * math.log(count + 1) / nobs)
    coefs = np.zeros((tasks, size + 1))
    l2 = np.zeros((tasks, 1, size))
    groups = singles(size, tasks)
    for _ in range(3):
        penalty = Penalty(np.outer(threshold * noise, np.ones(size))[:, None, None], l2, groups)
        job = single_solutions(penalty, np.full(tasks, 1e-9), coefs, None, 1000)
        launch_stoppable(least_squares_paths, tasks, correlations, job, tick=lambda: None)
        residual = np.insert(coefs[:, 1:], 0, -1.0, axis=1)
        noise = np.sqrt(np.einsum("ta,tab,tb->t", residual, correlations, residual).clip(1e-6))
    return np.asarray(coefs[:, 1:] != 0)


def select_controls(fit: Regression, terms_only: Regression) -> Array:
    """The penalised scalars that clearly bear on the response, or on the terms."""
    data, scalars = fit.data, fit.data.layout.penalized
    shares = terms_only.projections(np.concatenate([RESPONSE, scalars]))
    greedy = forward_selection(fit.moments, scalars, shares, data).kept
    columns = np.concatenate([RESPONSE, np.union1d(greedy, np.intersect1d(fit.columns, scalars))])
    matrix = _correlations(terms_only.leftover(columns), 1e-12 * fit.moments.diagonal[columns])
    selected = columns[1:][_scaled_lasso(matrix[None], data.observations, len(scalars))[0]]
    kept = np.concatenate([greedy, selected, _confounders(terms_only, scalars, shares[:, 1:])])
    return data.layout.copies_of(data.layout.sources(kept))


def _confounders(terms_only: Regression, scalars: Array, shares: Array) -> Array:
    """Those that the terms predict far better than by chance, the closest first.

    A term can stand in for them, and selection then misses them however much they matter.
    """
    data, is_shrunk = terms_only.data, terms_only.ridge > 0
    if not is_shrunk.any():
        return scalars[:0]
    free = terms_only.without(terms_only.columns[is_shrunk]).projections(scalars)
    taken = np.square(free).sum(axis=0)
    left = terms_only.moments.diagonal[scalars] - taken
    closeness = (np.square(shares).sum(axis=0) - taken) / np.where(
        left > 1e-10 * (left + taken), left, np.inf
    )
    # Laurent and Massart's bound on the largest of as many chi-squares.
    edf, tail = terms_only.edf[is_shrunk].sum(), math.log(len(scalars)) + 3
    chance = (edf + 2 * math.sqrt(edf * tail) + 2 * tail) / data.rank
    closest = np.argsort(-closeness, kind="stable")[: data.nobs // ROWS_A_CONFOUNDER]
    return np.asarray(scalars[closest[closeness[closest] > chance]])


def _reported(family: Family, estimates: Array, covariances: Array) -> Array:
    """(scalar, [estimate, error]), and then the class if each has its own."""
    matrix = family.contrasts
    variances = np.einsum("ka,sab,kb->sk", matrix, covariances, matrix)
    table = np.stack([estimates @ matrix.T, np.sqrt(variances.clip(0))], axis=1)
    return table if family.axes else table[..., 0]


def undetermined(adjusted: Regression) -> sparse.csr_array:
    """(direction, column): an estimable combination of the coefficients is orthogonal to these.

    They are the null space of the design matrix, and each coefficient that rests on a single group.
    """
    dropped, stand_ins = adjusted.aliases
    scale = np.sqrt(adjusted.moments.squares(adjusted.columns))
    null = stand_ins * (np.abs(stand_ins) * scale[:, None] > 1e-6 * scale[dropped])
    null[dropped, np.arange(len(dropped))] = -1.0
    lone = np.zeros(len(scale), bool)
    if adjusted.sandwich is not None:
        unseen = adjusted.white.backward(adjusted.sandwich.unseen(adjusted.whitened_rows))
        lone = np.square(unseen).sum(axis=1) > ONE_GROUPS_SHARE * adjusted.white.variances
    units = sparse.eye_array(len(scale), format="csr")[np.flatnonzero(lone)]
    return sparse.vstack([sparse.csr_array(null.T), units], "csr")


def direct_estimates(adjusted: Regression, columns: Array) -> Array:
    """What is `_reported` of scalars of the regression; NaN for those that are `undetermined`.

    `columns` is (scalar, linear predictor).
    """
    places = np.searchsorted(adjusted.columns, columns)
    covariances = adjusted.covariance.entries(places[:, :, None], places[:, None])
    table = _reported(adjusted.data.layout.family, adjusted.coef[places], covariances)
    table[np.isin(places, undetermined(adjusted).indices).any(axis=1)] = np.nan
    return table


def nodewise_estimates(adjusted: Regression, columns: Array) -> Array:
    """The same, with each scalar adjusted for the controls and for its own neighbours."""
    return _reported(adjusted.data.layout.family, *nodewise(adjusted, columns))


def nodewise(adjusted: Regression, columns: Array) -> tuple[Array, Array]:
    """The joint estimates and covariance of each row of `columns`."""
    layout, moments = adjusted.data.layout, adjusted.moments
    terms_only = adjusted.without(layout.scalars)
    everything = np.arange(len(layout.shift))
    shares = terms_only.projections(everything)
    spread = moments.diagonal - np.square(shares).sum(axis=0)
    floor, scalars = 1e-12 * moments.diagonal, layout.penalized
    scale = np.sqrt(np.where(spread > floor, spread, np.inf))
    controls = np.intersect1d(adjusted.columns, layout.scalars)
    size = min(CANDIDATES, len(scalars) - 1)

    def left(a: Array, b: Array) -> Array:
        return np.asarray(moments.block(a, b) - shares[:, a].T @ shares[:, b])

    common = np.append(RESPONSE, controls)
    among_common, n_eta = left(common, common), columns.shape[1]

    def among(involved: Array) -> Array:
        """Most are those that every scalar is adjusted for."""
        is_new, places = ~np.isin(involved, common), np.searchsorted(common, involved) % len(common)
        found = among_common.take(places, axis=0).take(places, axis=1)
        found[is_new] = left(involved[is_new], involved)
        found[:, is_new] = found[is_new].T
        return np.asarray(found)

    estimates, covariances = np.empty(columns.shape), np.empty((*columns.shape, n_eta))
    for part in blocks(len(columns), n_eta * max(len(scalars) // 4, 1000)):
        report("Debiasing", part.start, len(columns))
        targets = columns[part].ravel()
        closeness = np.abs(left(targets, scalars)) / scale[scalars]
        for member in columns[part].repeat(n_eta, axis=0).T:
            closeness[member[:, None] == scalars] = -1
        nearest = scalars[np.argpartition(-closeness, max(size - 1, 0), axis=1)[:, :size]]
        nodes = np.column_stack([targets, nearest])
        matrices = np.array([_correlations(left(node, node), floor[node]) for node in nodes])
        chosen = nearest * _scaled_lasso(matrices, adjusted.data.observations, len(scalars))
        for k, found in enumerate(chosen.reshape(len(targets) // n_eta, -1), part.start):
            neighbours = layout.copies_of(layout.sources(found[found > 0]))
            others = np.setdiff1d(np.union1d(controls, neighbours), columns[k])
            involved = np.concatenate([RESPONSE, columns[k], others])
            estimates[k], covariances[k] = _partial(
                adjusted, terms_only, involved, among(involved), n_eta
            )
    return estimates, covariances


def _partial(
    adjusted: Regression, terms_only: Regression, columns: Array, left: Array, n_eta: int
) -> tuple[Array | float, Array | float]:
    """The estimates and covariance of `n_eta` columns, adjusted for some others.

    `columns` is [response, those, the others], and `left` their moments with the terms
    regressed out.
    """
    own, others = slice(1, 1 + n_eta), slice(1 + n_eta, None)
    white = Cholesky(left[others, others], np.zeros(len(left) - 1 - n_eta))
    weights = np.hstack([np.eye(n_eta), -white.solve(left[others, own]).T])
    information = weights @ left[1:, own]
    scale = np.sqrt(adjusted.moments.diagonal[columns[own]])
    if not scale.all() or np.linalg.eigvalsh(information / scale / scale[:, None])[0] <= 1e-10:
        return np.nan, np.nan
    spread = adjusted.unit_variance * information
    if adjusted.sandwich is not None:
        scores = weights @ terms_only.residualised(columns[1:])
        plain = terms_only.rows.centred(columns[own])
        if any(map(adjusted.sandwich.rests_on_one_group, [*scores, *plain])):
            return np.nan, np.nan
        by_group = adjusted.sandwich.scores(scores)
        spread = by_group @ by_group.T
    inverse = np.linalg.inv(information)
    return inverse @ weights @ left[1:, 0], inverse @ spread @ inverse
