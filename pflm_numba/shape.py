"""Estimating a parameter of the loss, such as the negative binomial's theta, along with the fit."""

import numpy as np

from .arrays import Array
from .errors import ConvergenceWarning, warn
from .estimate import Estimate, estimate, estimate_again
from .families.interface import Family
from .inference.regression import Regression
from .options import Options
from .problem.source import Source

# The penalties are tuned anew while the shape changes the rows' weights by more than this share.
RETUNED, MOST_TUNINGS = 0.2, 4
SETTLED, MOST_FITS = 1e-4, 30


def estimate_with_shape(source: Source, options: Options) -> Estimate:
    """Fit and shape take turns. The estimate's layout has the family that it was fitted with."""
    design = source.head
    if not design.family.has_shape:
        return estimate(source, options)
    y, weights, offset = design.y, design.weights / design.weights.sum(), design.predictors.offset
    counts = weights * source.weighting.mass(source.nobs, design.family)

    def change(old: Family, new: Family, eta: Array) -> float:
        before, after = (family.curvature(y, eta, weights) for family in (old, new))
        return float(np.abs(after - before).sum() / before.sum())

    null = design.family.null_intercept(y, offset, weights) + offset
    family = design.family.with_best_shape(y, null, counts, 1.0)
    result, tunings = estimate(source.with_family(family), options), 1
    for _ in range(MOST_FITS):
        eta = result.solution.eta
        assert eta is not None
        edf = Regression.of_fit(result.solution).total_edf
        family, before = family.with_best_shape(y, eta, counts, edf), family
        if (moved := change(before, family, eta)) <= SETTLED:
            return result
        if moved > RETUNED and tunings < MOST_TUNINGS:
            result, tunings = estimate(source.with_family(family), options), tunings + 1
        else:
            result = estimate_again(result, source.with_family(family), options)
    if moved > RETUNED / 10:  # Smaller moves come of a scalar that enters and leaves in turn.
        warn(f"The {family.name} model's theta did not settle. Give lam.", ConvergenceWarning)
    return result
