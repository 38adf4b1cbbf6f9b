"""Fitting a regression's loss again with no lasso: by maximum likelihood, or Firth's method."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block, Columns
from ..engine.derivatives import Derivatives
from ..engine.firth import FirthQuadratic, FirthRows
from ..engine.leverage import Leverage
from ..engine.loss import RowLoss
from ..engine.memory_rows import MemoryQuadratic, MemoryRows
from ..engine.moments import Moments
from ..engine.newton import Minimum, no_worse_than, ridge_minimum
from ..engine.pass_rows import PassRows
from ..engine.prior import Prior
from ..engine.rows import ALL, Point, Quadratic, Query
from ..errors import warn

# The fit has converged when a step would lower the total deviance by less than this. Firth's steps
# converge only linearly, and a pass costs much. Those then stop a hundredth and a tenth of an
# error short, and the last step is taken on the moments alone.
SETTLED, FIRTH_SETTLED, PASSES_SETTLED = 1e-6, 1e-5, 1e-2
PENALISED_SETTLED = 0.1  # The step that promises this is taken, and leaves about its square.
# A step that gains nothing and still moves a row's linear predictor this far heads for infinity.
RUNAWAY = 0.1
# Passes show that otherwise. Near a maximum, each step gains far less than this share of the last.
CREEPING = 0.25
# And with less than this, the linear predictor has a standard error above 3 along the step.
LEAST_INFORMATION = 0.1
# From a fit with rows as certain as this, steps are too slight to show where they are heading.
COLLAPSED = 1e-7
# The curvature changes by a factor of e within one unit of the linear predictor. An expansion of it
# cannot be trusted over errors of more than two, as those of nearly separated levels are.
MOST_VARIANCE = 4.0


class Refit(NamedTuple):
    approx: Quadratic  # whose residuals have any correction
    firth: bool


def maximum_likelihood(rows: MemoryRows, prior: Prior, size: float, start: Point) -> Minimum | None:
    """None if it has no maximum. The weights stand for `size` observations."""
    (here,) = rows.run([no_worse_than(rows.null(), Query(start))])
    size /= rows.loss.unit
    if len(prior.ridge) and prior.ridge.all():  # Nothing can run away, so it need not be watched.
        return rows.run([ridge_minimum(prior, here, PENALISED_SETTLED / size)])[0]
    (found,) = rows.run([ridge_minimum(prior, here, SETTLED / size)])
    move = rows.linear(found.move.coef.T, found.move.effects.T)
    move -= 0.0 if rows.loss.has_level else move @ rows.weights
    return None if np.abs(move).max() > RUNAWAY and not rows.loss.has_minimum else found


def refit(near: Quadratic, prior: Prior, size: float, start: Point, *, firth: bool) -> Refit:
    """Firth's is the method if it is asked for, or if the likelihood has no maximum.

    `start` is a Newton step from `near`. Rows that are elsewhere have no Firth's method.
    """
    if isinstance(near.rows, PassRows):
        return Refit(_by_passes(near, prior, size), False)
    assert isinstance(near, MemoryQuadratic)
    whole, columns = near.rows, np.append(0, prior.columns)
    rows = whole.restricted([Block(columns)])
    prior = prior._replace(columns=np.arange(1, len(columns)))
    null, found, correction = rows.null().point, None, None
    if not firth:
        is_collapsed = (
            near.derivatives.curvatures < COLLAPSED / rows.loss.unit * rows.weights
        ).any()
        found = maximum_likelihood(
            rows, prior, size, null if is_collapsed else Point(start.coef[columns], start.effects)
        )
    if not found:
        (found,) = FirthRows.of(rows, prior, size).run(
            [ridge_minimum(prior, Query(null), FIRTH_SETTLED / size)]
        )
        assert isinstance(found.last, FirthQuadratic)
        correction = partial(_added, found.last.correction, None)
    point = whole.zero
    point.coef[columns], point.effects[:] = found.point
    return Refit(whole.evaluate(Query(point, exact=True, correction=correction)), bool(correction))


def _added(
    known: Array, more: Leverage | None, table: Columns, factors: Columns, approx: Derivatives
) -> Array:
    return known if more is None else known + more(table, factors, approx)


def towards_laplace(approx: Quadratic, moments: Moments, unit_variance: float) -> Quadratic:
    """With what integrating out the random effects changes, against holding them at their modes.

    The fit takes the modes, as mgcv does. With small levels that puts the other coefficients off by
    several standard errors. Laplace's approximation, which lme4 maximises, adds the log determinant
    of the effects' Hessian to the loss.
    """
    loss = approx.rows.loss
    has_noise = unit_variance > 0  # A saturated fit's is 0 or NaN.
    if not (moments.ranef and has_noise and (isinstance(loss, RowLoss) or loss.has_thresholds)):
        return approx
    leverage = Leverage(
        -unit_variance, ranef=moments.factor, most_variance=MOST_VARIANCE / unit_variance
    )
    if not isinstance(approx, MemoryQuadratic):
        return approx.rows.evaluate(approx.query._replace(correction=leverage))
    correction = partial(_added, approx.residual - approx.derivatives.residual, leverage)
    return approx.rows.evaluate(approx.query._replace(correction=correction))


def _by_passes(near: Quadratic, prior: Prior, size: float) -> Quadratic:
    rows, (coef, effects), kept = near.rows, near.point, np.append(0, prior.columns)
    assert isinstance(rows, PassRows)
    start = Point(np.zeros(coef.shape), effects)
    start.coef[kept] = coef[kept]
    # Scalars that the regression lacks must leave, even if the deviance rises for it.
    first = near if np.array_equal(start.coef, coef) else Query(start, exact=True)
    (found,) = rows.run([ridge_minimum(prior, first, PASSES_SETTLED / size)])
    *earlier, gain = size / 2 * np.array(found.decrements)
    plain = rows.training(rows.plain, ALL).matrix[1:, 1:]
    is_flat = gain < LEAST_INFORMATION * np.vdot(found.move.coef, plain @ found.move.coef)
    if is_flat or gain >= PASSES_SETTLED or (len(earlier) > 2 and gain > CREEPING * earlier[-1]):
        warn(
            "The outcomes seem separated: some coefficients grow without end once they are not "
            "penalised, so their intervals and tests mean little. Merge rare levels, or fit in "
            "memory, where Firth's correction applies."
        )
    return found.last
