"""Why a standard error is NaN, or means nothing, as sentences for the summary and for warnings."""

import math

import numpy as np

from ..errors import listed
from ..fitting.record import Record
from ..inference.uncertainty import AnyUncertainty

_MEND = "Raise mu or lam, or drop terms."
_ONE_GROUP = "All rows are in one group, so there are no standard errors, intervals or tests."
_SATURATED = (
    "No residual degrees of freedom are left to estimate the noise, so it is unknown, as is each "
    f"error, interval and test that needs it. {_MEND}"
)
ALIASED_INTERCEPT = "The intercept has no interval: some scalars add up to a constant."


def _interpolated(record: Record, edf: float) -> list[str]:
    """The copies of a row leave degrees of freedom, but no residual."""
    has_copies = (record.observations or 0) > record.nobs
    if not (has_copies and record.family.distribution.free_scale) or record.nobs - edf > 0.5:
        return []
    return [
        f"The fit interpolates its {record.nobs:,} rows, and their copies under the frequency "
        f"weights show no noise, so the noise level and the intervals are far too small. {_MEND}"
    ]


def of_noise(record: Record, estimate: float) -> list[str]:
    """For an estimate of the noise variance or the dispersion."""
    return [_SATURATED] if math.isnan(estimate) else _interpolated(record, record.edf)


def of_errors(record: Record, uncertainty: AnyUncertainty) -> list[str]:
    """For all that comes from the debiased regression."""
    if record.groups == 1:
        return [_ONE_GROUP]
    if math.isnan(uncertainty.dispersion):
        return [_SATURATED]
    # Under sparsity that regression has only a few of the fit's scalars.
    dropped = np.count_nonzero(record.model.sizes) if uncertainty.assumes_sparsity else 0
    return _interpolated(record, record.edf - float(dropped))


def of_new_responses(record: Record, uncertainty: AnyUncertainty) -> list[str]:
    """For prediction intervals, which come from the fit's own regression."""
    noise = record.variance if record.family.loss.quadratic else 0.0
    own = of_noise(record, noise + uncertainty.selected.dispersion)
    return [_ONE_GROUP] if record.groups == 1 else own


def of_scalars(record: Record, uncertainty: AnyUncertainty) -> list[str]:
    """For a table of all scalars."""
    names, found = record.recipe.scalars.names, of_errors(record, uncertainty)
    estimates = np.atleast_2d(uncertainty.scalars(np.arange(len(names)))[:, 0].T)
    lacking = [names[j] for j in np.flatnonzero(np.isnan(estimates).any(axis=0))]
    if lacking and record.groups != 1:
        found.append(
            f"There is no interval or test for {listed(lacking)}. Such a scalar is constant, is "
            "determined by the rest of the model, or rests on one group or row alone."
        )
    return found
