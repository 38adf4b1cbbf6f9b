"""Refitting a regression whose rows are elsewhere, one pass for each Newton step."""

import numpy as np

from ..arrays import Array
from ..errors import warn
from ..problem.layout import RESPONSE
from ..problem.moments import Moments
from ..problem.observed import Observed
from ..problem.passes import working_moments
from ..problem.ridge import whitener

MOST_PASSES = 30
# The last step is taken on the moments alone, once it would gain less deviance than this.
SETTLED = 1e-2
# Near a maximum, each step gains far less than this share of what the last one did.
CREEPING = 0.25
# With less, the linear predictor has a standard error above 3 along the step.
LEAST_INFORMATION = 0.1


def refit_by_passes(data: Observed, columns: Array, ridge: Array) -> Moments:
    """The moments linearised at the ridge regression on `columns`, starting from the fit's."""
    assert data.elsewhere
    moments, (coef, deviance, linearise, plain) = data.moments, data.elsewhere
    gains, length = [np.inf], 1.0
    for _ in range(MOST_PASSES):
        gram = moments.block(columns, columns)
        white, goal = whitener(gram, ridge), np.zeros(len(coef))
        goal[columns] = white.T @ (white @ moments.block(columns, RESPONSE)[:, 0])
        goal[0] = moments.mean[0] - moments.mean[1:] @ goal[1:]
        step, others = goal - coef, np.arange(1, len(coef))
        gain = (
            step[1:] @ moments.block(others, others) @ step[1:] + ridge @ step[columns] ** 2
        ) * data.mass
        if gain < SETTLED:
            break
        trial = coef + length * step
        lower, sums = linearise(trial)
        # Scalars that the regression lacks must leave, even if the deviance rises for it.
        leaving = np.delete(coef, np.append(0, columns)).any()
        if leaving or lower + ridge @ trial[columns] ** 2 <= deviance + ridge @ coef[columns] ** 2:
            moments = working_moments(data.layout, sums, moments.deviations)
            coef, deviance, length, gains = trial, lower, 1.0, [*gains, float(gain)]
        else:
            length /= 2
    flat = gain < LEAST_INFORMATION * (step @ plain @ step)
    if flat or gain >= SETTLED or (len(gains) > 2 and gain > CREEPING * gains[-1]):
        warn(
            "The outcomes seem separated: some coefficients grow without end once they are not "
            "penalised, so their intervals and tests mean little. Merge rare levels, or fit in "
            "memory, where Firth's correction applies."
        )
    return moments
