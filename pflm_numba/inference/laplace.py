"""What integrating out the random effects changes, against holding them at their modes.

The fit takes the modes, as mgcv does. With small levels that puts the other coefficients off by
several standard errors. Laplace's approximation, which lme4 maximises, adds the log determinant of
the effects' Hessian to the loss, and so a pull on each row.
"""

import numpy as np

from ..arrays import Array
from ..families.interface import Family
from ..problem.observed import Rows
from ..problem.ridge import whitener

STEP = 1e-3  # in the linear predictor, for the curvature's derivative
# The curvature changes by a factor of e within one unit of the linear predictor. An expansion of it
# cannot be trusted over errors of more than two, as those of nearly separated levels are.
MOST_VARIANCE = 4.0


def laplace_pull(
    family: Family, rows: Rows, eta: Array, dummies: Array, ridge: Array, unit_variance: float
) -> Array:
    """Minus half that log determinant's gradient in `eta`.

    `dummies`, as (column, row), and `ridge` are those of the effects that are not absorbed.
    """
    below, curvature, above = (
        family.curvature(rows.y, eta + step, rows.weights) for step in (-STEP, 0, STEP)
    )
    variances, left = np.zeros(len(eta)), dummies  # of each row's effects, given the rest
    if levels := rows.levels:
        absorber, by = levels.under(curvature), levels.multipliers.T
        variances += np.einsum("rk,rkl,rl->r", by, absorber.inverse[levels.codes], by)
        left = absorber.residuals(dummies) if len(dummies) else dummies
    white = whitener(left * curvature @ dummies.T, ridge)
    variances += np.square(white @ left).sum(axis=0)
    trusted = np.minimum(unit_variance * variances, MOST_VARIANCE)
    return np.asarray((below - above) / (4 * STEP) * trusted)
