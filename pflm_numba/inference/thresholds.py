"""The errors of ordered classes' thresholds, and of the probabilities that they give.

Given the linear predictor, the thresholds have an error of their own. They also follow it, and so
share in the errors of the coefficients and the random effects.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..design.design import Predictors
from ..engine.memory_rows import MemoryQuadratic
from ..engine.profiled import Profiled, with_ends
from ..terms.basis import Basis
from .posterior import Posterior, Thresholds, coefficient_columns
from .regression import Regression


def with_thresholds(posterior: Posterior, regression: Regression) -> Posterior:
    """The regression's posterior, which has its level already, with any thresholds."""
    approx, ranef = regression.approx, posterior.ranef
    if not isinstance(approx, MemoryQuadratic) or not isinstance(approx.derivatives, Profiled):
        return posterior
    rows, derivatives, (coef, effects) = approx.rows, approx.derivatives, regression.point
    linear = rows.linear(coef.T, effects.T)[0]
    values = derivatives.thresholds + derivatives.loadings @ (linear - approx.linear[0])
    values += posterior.level - rows.weights @ linear
    # The posterior compares every row with the average one.
    follows = derivatives.loadings - rows.weights
    gradients = rows.X.take(coefficient_columns(regression)).sums(follows)
    gradients, by_ranef = np.pad(gradients, ((0, 0), (0, 1))), rows.Z.sums(follows)
    with_levels = by_ranef
    if ranef:
        gradients -= by_ranef @ ranef.loadings.T
        with_levels = ranef.factor.solve(by_ranef.T).T
    with_coefs, inverse = posterior.joint_times(gradients), derivatives.white.T @ derivatives.white
    own = regression.unit_variance * inverse
    if regression.sandwich is not None:
        in_parts = derivatives.thresholds_in_parts().reshape(len(inverse), -1)
        own = regression.sandwich_covariance(inverse @ in_parts)
    covariance = own + with_coefs @ gradients.T + with_levels @ by_ranef.T
    return replace(posterior, thresholds=Thresholds(values, covariance, with_coefs, with_levels))


def _covariances(posterior: Posterior, columns: Array, by_ranef: sparse.csc_array | None) -> Array:
    """(threshold, row): with the linear predictors of some rows, from their centred `columns`."""
    assert posterior.thresholds
    with_coefs, with_levels = posterior.thresholds[2:]
    found = with_coefs[:, :-1] @ columns.T
    if (ranef := posterior.ranef) and by_ranef is not None:
        through = with_levels - with_coefs @ ranef.loadings
        found += through @ by_ranef - (through @ ranef.centre)[:, None]
    return np.asarray(found)


def thresholds_at_origin(posterior: Posterior, outside: float) -> tuple[Array, Array]:
    """Their estimates and variances, on the scale on which a row of zeros has `eta` 0.

    `outside` is that row's variance from all that has no coefficient.
    """
    assert posterior.thresholds
    (values, covariance, *_), ranef = posterior.thresholds, posterior.ranef
    row, nowhere = np.append(-posterior.centre, 1.0), None
    eta, variance = row @ np.append(posterior.coef, posterior.level), outside
    if ranef:
        added, own, loadings = ranef.added(nowhere := sparse.csc_array((len(ranef.effects), 1)))
        eta, variance, row = eta + added[0], variance + own[0], row - loadings[0]
    variance += posterior.joint_times(row) @ row
    shared = _covariances(posterior, -posterior.centre[None], nowhere)[:, 0]
    return values - eta, (covariance.diagonal() + variance - 2 * shared).clip(0)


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
    shared, covariance = np.pad(np.hstack(list(by_block)), ((1, 1), (0, 0))), np.pad(covariance, 1)
    ends = with_ends(values)[:, None]
    # The logs of the chances of lying below each threshold, and above it.
    below, above = -np.logaddexp(0, eta - ends), -np.logaddexp(0, ends - eta)
    inside = above[:-1] + below[1:] + np.log(-np.expm1(-np.diff(ends, axis=0).clip(1e-12)))
    beyond = np.logaddexp(below[:-1], above[1:])
    # The slopes of the log odds in each class's lower and upper threshold.
    lower, upper = (
        np.exp(each - inside - beyond) for each in (below[:-1] + above[:-1], below[1:] + above[1:])
    )
    own = covariance.diagonal()[:, None] + variance - 2 * shared
    between = covariance.diagonal(1)[:, None] + variance - shared[:-1] - shared[1:]
    variances = lower**2 * own[:-1] + upper**2 * own[1:] - 2 * lower * upper * between
    return inside - beyond, variances.clip(0)
