"""Wald's test that a group of scalars has no effect, from the estimates behind their intervals."""

from collections.abc import Sequence

import numpy as np

from ..common.arrays import Array
from ..engine.products import stacked
from ..engine.whitening import whitener
from .debiased import nodewise
from .posterior import Posterior
from .regression import Regression

NO_TEST = 0.0, np.nan


def _wald(adjusted: Regression, estimates: Array, covariance: Array) -> tuple[float, float]:
    """The degrees of freedom and the p-value."""
    from scipy.special import fdtrc

    if not (count := len(estimates)) or not np.isfinite(covariance).all():
        return NO_TEST
    white = whitener(covariance, np.zeros(count))
    ratio, freedom = np.square(white @ estimates).sum() / count, adjusted.reference_freedom
    if adjusted.sandwich is not None:  # Hotelling's, since few groups may estimate the covariance.
        rest = adjusted.sandwich.count - count
        ratio, freedom = ratio * rest / max(adjusted.sandwich.count - 1, 1), min(freedom, rest)
    is_sound = len(white) == count and freedom >= 1
    return count, float(fdtrc(count, min(freedom, 1e10), ratio)) if is_sound else np.nan


def direct_tests(adjusted: Regression, posterior: Posterior, groups: Sequence[Array]) -> Array:
    """(group, [degrees of freedom, p-value]), where the regression has all scalars.

    It tests those combinations of a group's effects that no other columns can stand in for.
    """
    layout, (dropped, stand_ins) = adjusted.data.layout, adjusted.aliases
    depth, scale = layout.copies, np.sqrt(adjusted.moments.squares(adjusted.columns))
    scale[scale == 0] = 1.0
    dependences = stand_ins * scale[:, None] / scale[dropped]
    dependences[dropped, np.arange(len(dropped))] = -1.0
    found, first = np.empty((len(groups), 2)), len(posterior.coef) - len(layout.scalars)
    for out, members in zip(found, groups, strict=True):
        entries = stacked(members, depth)
        places = np.searchsorted(adjusted.columns, layout.scalars[entries])
        vectors, sizes, _ = np.linalg.svd(dependences[places])
        contrasts = vectors[:, np.count_nonzero(sizes > 1e-6) :].T * scale[places]
        covariance = posterior.covariance.take(first + entries).dense()
        estimates = contrasts @ posterior.coef[first + entries]
        out[:] = _wald(adjusted, estimates, contrasts @ covariance @ contrasts.T)
    return found


def nodewise_tests(adjusted: Regression, groups: Sequence[Array]) -> Array:
    """The same, with each group adjusted for the controls and for its own neighbours."""
    layout, by_size = adjusted.data.layout, dict[int, dict[int, Array]]()
    for k, members in enumerate(groups):
        columns = layout.scalars[stacked(members, layout.copies)]
        moments = adjusted.moments.block(columns, columns)
        columns = columns[whitener(moments, np.zeros(len(columns))).any(axis=0)]
        by_size.setdefault(len(columns), {})[k] = columns
    found = np.tile(NO_TEST, (len(groups), 1))
    for alike in (alike for size, alike in by_size.items() if size):
        results = zip(*nodewise(adjusted, np.array(list(alike.values()))), strict=True)
        found[list(alike)] = [_wald(adjusted, *each) for each in results]
    return found
