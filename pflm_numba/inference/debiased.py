"""Estimates and standard errors of the scalars that stay valid after selection.

Where all scalars are controls, they are that regression's, and assume no sparsity. Otherwise each
is a debiased lasso (Zhang and Zhang, 2014; van de Geer et al., 2014) with the terms regressed out.
The first-stage lasso and the nodewise lasso are both refitted on their supports, as in double
selection (Belloni, Chernozhukov and Hansen, 2014), which leaves no first-order shrinkage.
"""

import math

import numpy as np
from scipy import sparse

from ..common.arrays import Array, blocks
from ..common.progress import report
from ..compiled.path import Penalty, least_squares_paths, single_lam_job
from ..compiled.threads import launch_stoppable
from ..engine.cholesky import Cholesky
from ..engine.groups import singles
from ..engine.moments import RESPONSE
from ..engine.products import stacked
from ..families.interface import Family
from ..smoothing.forward_selection import forward_selection
from .covariance import Covariance
from .regression import Regression

NEIGHBOURS = 24  # A nodewise lasso chooses among this many of the most correlated scalars.
# The jackknife cannot gauge an estimate that owes more than this fraction of its variance to
# directions that one group alone determines.
ONE_GROUPS_FRACTION = 0.01
ROWS_A_CONFOUNDER = 20  # One more control for so many rows widens an interval by under 3%.


def _correlations(gram: Array, floor: Array) -> Array:
    """They are zero for a column whose variance is not above its `floor`."""
    scale = np.sqrt(np.where(gram.diagonal() > floor, gram.diagonal(), np.inf))
    return np.asarray(gram / scale / scale[:, None])


def _scaled_lasso(correlations: Array, nobs: float, count: int) -> Array:
    """For each matrix, flag the columns that a lasso of the first on the others selects.

    It is Sun and Zhang's (2012): the universal threshold for `count` scalars, times a noise level
    that is estimated in turn.
    """
    tasks, size = len(correlations), correlations.shape[1] - 1
    noise, threshold = np.ones(tasks), math.sqrt(2 * math.log(count + 1) / nobs)
    coefs, l2, groups = (
        np.zeros((tasks, size + 1)),
        np.zeros((tasks, 1, size)),
        singles(size, tasks),
    )
    for _ in range(3):
        penalty = Penalty(np.outer(threshold * noise, np.ones(size))[:, None, None], l2, groups)
        job = single_lam_job(penalty, np.full(tasks, 1e-9), coefs, None, 1000)
        launch_stoppable(least_squares_paths, tasks, correlations, job, tick=lambda: None)
        residual = np.insert(coefs[:, 1:], 0, -1.0, axis=1)
        noise = np.sqrt(np.einsum("ta,tab,tb->t", residual, correlations, residual).clip(1e-6))
    return np.asarray(coefs[:, 1:] != 0)


def select_controls(fit: Regression, terms_only: Regression) -> Array:
    """The penalised scalars that clearly bear on the response, or on the terms."""
    data, scalars = fit.data, fit.data.layout.penalized
    projected = terms_only.project(np.append(RESPONSE, scalars))
    greedy = forward_selection(fit.moments, scalars, projected, data).kept
    entries = np.append(RESPONSE, np.union1d(greedy, np.intersect1d(fit.entries, scalars)))
    matrix = _correlations(terms_only.schur(entries), 1e-12 * fit.moments.diagonal[entries])
    by_lasso = entries[1:][_scaled_lasso(matrix[None], data.observations, len(scalars))[0]]
    kept = np.concatenate([greedy, by_lasso, _confounders(terms_only, scalars, projected[:, 1:])])
    return data.layout.copies_of(data.layout.sources(kept))


def _confounders(terms_only: Regression, scalars: Array, projected: Array) -> Array:
    """The scalars that the terms predict far better than by chance, by falling partial R^2.

    A term can stand in for them, and selection then misses them however much they matter.
    """
    data, is_penalized = terms_only.data, terms_only.ridge > 0
    if not is_penalized.any():
        return scalars[:0]
    unpenalized = terms_only.without(terms_only.entries[is_penalized])
    by_unpenalized = np.square(unpenalized.project(scalars)).sum(axis=0)
    total = terms_only.moments.diagonal[scalars]
    residual = np.where(total - by_unpenalized > 1e-10 * total, total - by_unpenalized, np.inf)
    r_squared = (np.square(projected).sum(axis=0) - by_unpenalized) / residual
    # Laurent and Massart's (2000) bound on the largest of as many chi-squares.
    edf, tail = terms_only.edf[is_penalized].sum(), math.log(len(scalars)) + 3
    by_chance = (edf + 2 * math.sqrt(edf * tail) + 2 * tail) / data.rank
    best = np.argsort(-r_squared, kind="stable")[: data.nobs // ROWS_A_CONFOUNDER]
    return np.asarray(scalars[best[r_squared[best] > by_chance]])


def _table(family: Family, estimates: Array, covariances: Array) -> Array:
    """(scalar, [estimate, standard error]), and then the class if each has its own."""
    matrix = family.contrasts
    variances = np.einsum("ka,sab,kb->sk", matrix, covariances, matrix)
    table = np.stack([estimates @ matrix.T, np.sqrt(variances.clip(0))], axis=1)
    return table if family.axes else table[..., 0]


def undetermined(adjusted: Regression) -> sparse.csr_array:
    """(direction, entry): an estimable combination of the coefficients is orthogonal to these.

    They are the null space of the design matrix, and each coefficient that rests on a single group.
    """
    aliased, regressions = adjusted.aliases
    scale = np.sqrt(adjusted.moments.squares(adjusted.entries))
    null_space = regressions * (np.abs(regressions) * scale[:, None] > 1e-6 * scale[aliased])
    null_space[aliased, np.arange(len(aliased))] = -1.0
    on_one_group, chol = np.zeros(len(scale), bool), adjusted.chol
    if adjusted.sandwich is not None:
        unseen = chol.backward(adjusted.sandwich.along_full_leverage(adjusted.whitened_rows))
        on_one_group = np.square(unseen).sum(axis=1) > ONE_GROUPS_FRACTION * chol.variances
    units = sparse.eye_array(len(scale), format="csr")[np.flatnonzero(on_one_group)]
    return sparse.vstack([sparse.csr_array(null_space.T), units], "csr")


def direct_estimates(adjusted: Regression, covariance: Covariance, scalars: Array) -> Array:
    """The `_table` of some scalars, where all are controls. It is NaN for the `undetermined`.

    `covariance` is a `Posterior`'s, which has the terms first and then the scalars in their order.
    """
    layout = adjusted.data.layout
    stacked_scalars = stacked(scalars, layout.copies).reshape(len(scalars), -1)
    positions = np.searchsorted(adjusted.entries, layout.scalars[stacked_scalars])
    in_posterior = sum(layout.widths) + stacked_scalars
    covariances = covariance.entries(in_posterior[:, :, None], in_posterior[:, None])
    table = _table(layout.family, adjusted.coef[positions], covariances)
    table[np.isin(positions, undetermined(adjusted).indices).any(axis=1)] = np.nan
    return table


def nodewise_estimates(adjusted: Regression, scalars: Array) -> Array:
    """The `_table` of some scalars, each adjusted for the controls and for its own neighbours."""
    layout = adjusted.data.layout
    entries = layout.scalars[stacked(scalars, layout.copies)].reshape(len(scalars), -1)
    return _table(layout.family, *nodewise(adjusted, entries))


def nodewise(adjusted: Regression, entries: Array) -> tuple[Array, Array]:
    """The joint debiased estimates of each row of `entries`, and their covariance."""
    layout, moments = adjusted.data.layout, adjusted.moments
    terms_only, scalars = adjusted.without(layout.scalars), layout.penalized
    projected = terms_only.project(np.arange(len(layout.shift)))
    variances, floor = moments.diagonal - np.square(projected).sum(axis=0), 1e-12 * moments.diagonal
    scale = np.sqrt(np.where(variances > floor, variances, np.inf))
    controls = np.intersect1d(adjusted.entries, layout.scalars)
    count, width = min(NEIGHBOURS, len(scalars) - 1), entries.shape[1]

    def schur(first: Array, second: Array) -> Array:
        cross = projected[:, first].T @ projected[:, second]
        return np.asarray(moments.block(first, second) - cross)

    common = np.append(RESPONSE, controls)
    of_common = schur(common, common)

    def schur_of(involved: Array) -> Array:
        """Most of these entries are the `common` ones, whose block is computed only once."""
        is_new, at = ~np.isin(involved, common), np.searchsorted(common, involved) % len(common)
        block = of_common.take(at, axis=0).take(at, axis=1)
        block[is_new] = schur(involved[is_new], involved)
        block[:, is_new] = block[is_new].T
        return np.asarray(block)

    estimates, covariances = np.empty(entries.shape), np.empty((*entries.shape, width))
    for part in blocks(len(entries), width * max(len(scalars) // 4, 1000)):
        report("Debiasing", part.start, len(entries))
        targets = entries[part].ravel()
        closeness = np.abs(schur(targets, scalars)) / scale[scalars]
        for member in entries[part].repeat(width, axis=0).T:
            closeness[member[:, None] == scalars] = -1
        nearest = scalars[np.argpartition(-closeness, max(count - 1, 0), axis=1)[:, :count]]
        nodes = np.column_stack([targets, nearest])
        matrices = np.array([_correlations(schur(node, node), floor[node]) for node in nodes])
        supports = nearest * _scaled_lasso(matrices, adjusted.data.observations, len(scalars))
        for k, support in enumerate(supports.reshape(len(targets) // width, -1), part.start):
            neighbours = layout.copies_of(layout.sources(support[support > 0]))
            others = np.setdiff1d(np.union1d(controls, neighbours), entries[k])
            involved = np.concatenate([RESPONSE, entries[k], others])
            estimates[k], covariances[k] = _partial_regression(
                adjusted, terms_only, involved, schur_of(involved), width
            )
    return estimates, covariances


def _partial_regression(
    adjusted: Regression, terms_only: Regression, entries: Array, schur: Array, width: int
) -> tuple[Array | float, Array | float]:
    """The estimates and covariance of `width` entries, by the Frisch-Waugh-Lovell theorem.

    `entries` is [response, those, the others that they are adjusted for], and `schur` is their
    Gram matrix with the terms regressed out.
    """
    targets, others = slice(1, 1 + width), slice(1 + width, None)
    chol = Cholesky(schur[others, others], np.zeros(len(schur) - 1 - width))
    to_residuals = np.hstack([np.eye(width), -chol.solve(schur[others, targets]).T])
    information = to_residuals @ schur[1:, targets]
    scale = np.sqrt(adjusted.moments.diagonal[entries[targets]])
    if not scale.all() or np.linalg.eigvalsh(information / scale / scale[:, None])[0] <= 1e-10:
        return np.nan, np.nan
    meat = adjusted.unit_variance * information
    if (sandwich := adjusted.sandwich) is not None:
        residuals = to_residuals @ terms_only.residuals_of(entries[1:])
        centred = terms_only.rows.centred(entries[targets])
        if any(map(sandwich.rests_on_one_group, [*residuals, *centred])):
            return np.nan, np.nan
        by_group = sandwich.scores(residuals)
        meat = by_group @ by_group.T
    bread = np.linalg.inv(information)
    return bread @ to_residuals @ schur[1:, 0], bread @ meat @ bread
