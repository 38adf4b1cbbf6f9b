"""The standard errors of ordered classes' thresholds, and of the probabilities that they give.

The thresholds are profiled out of the loss. Their covariance is the one given the linear predictor,
plus J V J', where J is their derivative in the coefficients and random effects, whose covariance
is V.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..design.design import Predictors
from ..engine.memory_rows import MemoryQuadratic
from ..engine.profiled import Profiled, with_ends
from ..terms.basis import Basis
from .marginal import coefficient_errors
from .posterior import Posterior, Thresholds, posterior_entries
from .regression import Regression


def with_thresholds(posterior: Posterior, regression: Regression) -> Posterior:
    """The regression's posterior, which has its level already, with any thresholds."""
    approx, ranef = regression.approx, posterior.ranef
    if not isinstance(approx, MemoryQuadratic) or not isinstance(approx.derivatives, Profiled):
        return posterior
    rows, derivatives, (coef, effects) = approx.rows, approx.derivatives, regression.at_modes
    linear = rows.linear(coef.T, effects.T)[0]
    marginal = regression.marginal
    values = marginal.thresholds if marginal else derivatives.thresholds
    values = values + derivatives.loadings @ (linear - approx.linear[0])
    values += posterior.level - rows.weights @ linear
    # The posterior compares every row with the average one.
    sensitivities = derivatives.loadings - rows.weights
    gradients = rows.X.take(posterior_entries(regression)).sums(sensitivities)
    gradients, by_ranef = np.pad(gradients, ((0, 0), (0, 1))), rows.Z.sums(sensitivities)
    with_levels = by_ranef
    if ranef:
        gradients -= by_ranef @ ranef.loadings.T
        with_levels = ranef.factor.solve(by_ranef.T).T
    with_coefs, inverse = (
        posterior.joint_times(gradients),
        derivatives.whitener.T @ derivatives.whitener,
    )
    conditional = regression.unit_variance * inverse
    if regression.sandwich is not None:
        in_parts = derivatives.thresholds_in_parts().reshape(len(inverse), -1)
        conditional = regression.sandwich.covariance(inverse @ in_parts, regression.unit_variance)
    covariance = conditional + with_coefs @ gradients.T + with_levels @ by_ranef.T
    # The variances' errors move the thresholds by more than they follow the rest.
    if marginal := regression.variances_fit:
        columns = posterior_entries(regression)
        errors, means = coefficient_errors(marginal, columns), regression.data.spread.means
        moves = marginal.error_root[len(rows.X) :, 0] - errors @ means[columns]
        followed = gradients[:, :-1] @ errors.T
        covariance += moves @ moves.T - followed @ followed.T
        with_coefs[:, :-1] += (moves - followed) @ errors
    return replace(posterior, thresholds=Thresholds(values, covariance, with_coefs, with_levels))


def _covariances(posterior: Posterior, columns: Array, by_ranef: sparse.csc_array | None) -> Array:
    """(threshold, row): the covariances with the linear predictors of some centred rows."""
    assert posterior.thresholds
    with_coefs, with_levels = posterior.thresholds[2:]
    covariances = with_coefs[:, :-1] @ columns.T
    if (ranef := posterior.ranef) and by_ranef is not None:
        with_effects = with_levels - with_coefs @ ranef.loadings
        covariances += with_effects @ by_ranef - (with_effects @ ranef.centre)[:, None]
    return np.asarray(covariances)


def thresholds_at_origin(posterior: Posterior, outside: float) -> tuple[Array, Array]:
    """The thresholds and their variances, on the scale on which a row of zeros has `eta` 0.

    `outside` is that row's variance from all that has no coefficient.
    """
    assert posterior.thresholds
    (values, covariance, *_), ranef = posterior.thresholds, posterior.ranef
    row, no_levels = np.append(-posterior.centre, 1.0), None
    eta, variance = row @ np.append(posterior.coef, posterior.level), outside
    if ranef:
        added, conditional, loadings = ranef.added(
            no_levels := sparse.csc_array((len(ranef.effects), 1))
        )
        eta, variance, row = eta + added[0], variance + conditional[0], row - loadings[0]
    variance += posterior.joint_times(row) @ row
    cross = _covariances(posterior, -posterior.centre[None], no_levels)[:, 0]
    return values - eta, (covariance.diagonal() + variance - 2 * cross).clip(0)


def class_log_odds(
    posterior: Posterior, predictors: Predictors, bases: list[Basis]
) -> tuple[Array, Array]:
    """(class, row): the log odds of each class against the rest, and their variances."""
    assert posterior.thresholds
    (values, covariance, *_), ranef = posterior.thresholds, posterior.ranef
    eta, variance = posterior.predict(predictors, bases)
    by_block = (
        _covariances(
            posterior,
            posterior.columns(some, bases),
            ranef.at_rows(some.inputs) if ranef else None,
        )
        for some in posterior.row_blocks(predictors)
    )
    cross, covariance = np.pad(np.hstack(list(by_block)), ((1, 1), (0, 0))), np.pad(covariance, 1)
    ends = with_ends(values)[:, None]
    # The logs of the probabilities of lying below each threshold, and above it.
    below, above = -np.logaddexp(0, eta - ends), -np.logaddexp(0, ends - eta)
    inside = above[:-1] + below[1:] + np.log(-np.expm1(-np.diff(ends, axis=0).clip(1e-12)))
    beyond = np.logaddexp(below[:-1], above[1:])
    # The delta method needs the log odds' derivatives in each class's lower and upper threshold.
    log_densities = below + above
    lower, upper = np.exp([log_densities[:-1], log_densities[1:]] - inside - beyond)
    at_ends = covariance.diagonal()[:, None] + variance - 2 * cross
    between = covariance.diagonal(1)[:, None] + variance - cross[:-1] - cross[1:]
    variances = lower**2 * at_ends[:-1] + upper**2 * at_ends[1:] - 2 * lower * upper * between
    return inside - beyond, variances.clip(0)
