"""The test that a group of scalars has no effect.

It is Wald's, from the estimates behind their intervals. For a quantile it is a score test.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..common.arrays import Array
from ..engine.cholesky import inverse_root
from ..engine.moments import RESPONSE
from ..engine.products import stacked
from .debiased import nodewise
from .mixture import Mixture
from .regression import Regression

NO_TEST = 0.0, np.nan


def _wald(adjusted: Regression, estimates: Array, covariance: Array) -> tuple[float, float]:
    """The degrees of freedom and the p-value."""
    from scipy.special import fdtrc

    if not (count := len(estimates)) or not np.isfinite(covariance).all():
        return NO_TEST
    white = inverse_root(covariance, np.zeros(count))
    ratio, residual_df = np.square(white @ estimates).sum() / count, adjusted.reference_df
    if adjusted.sandwich is not None:  # Hotelling's, since few groups may estimate the covariance.
        rest = adjusted.sandwich.count - count
        ratio, residual_df = (
            ratio * rest / max(adjusted.sandwich.count - 1, 1),
            min(residual_df, rest),
        )
    is_sound = len(white) == count and residual_df >= 1
    return count, float(fdtrc(count, min(residual_df, 1e10), ratio)) if is_sound else np.nan


def _widened(covariance: Array, reaches: list[tuple[Mixture, Array]]) -> Array:
    """By the doubt about the terms' kernels and mu, along axes that no recoding can turn."""
    if not reaches or not covariance.size or not np.isfinite(covariance).all():
        return covariance
    white, widened = inverse_root(covariance, np.zeros(len(covariance))), covariance.copy()
    for mixture, reach in reaches if len(white) else ():
        axes = np.linalg.svd(reach @ white.T, full_matrices=False)[2] @ white
        root = mixture.in_span(reach @ axes.T).root @ axes @ covariance
        widened += root.T @ root
    return widened


def direct_tests(
    adjusted: Regression, reaches: list[tuple[Mixture, Array]], groups: Sequence[Array]
) -> Array:
    """(group, [degrees of freedom, p-value]), where the regression has all scalars.

    It tests those combinations of a group's effects that no other columns can stand in for.
    """
    layout, (dropped, stand_ins) = adjusted.data.layout, adjusted.aliases
    n_eta, scale = layout.copies, np.sqrt(adjusted.moments.squares(adjusted.columns))
    scale[scale == 0] = 1.0
    dependences = stand_ins * scale[:, None] / scale[dropped]
    dependences[dropped, np.arange(len(dropped))] = -1.0
    found = np.empty((len(groups), 2))
    for out, members in zip(found, groups, strict=True):
        entries = stacked(members, n_eta)
        places = np.searchsorted(adjusted.columns, layout.scalars[entries])
        vectors, sizes, _ = np.linalg.svd(dependences[places])
        contrasts = vectors[:, np.count_nonzero(sizes > 1e-6) :].T * scale[places]
        covariance = contrasts @ adjusted.covariance.take(places).dense() @ contrasts.T
        own = [(mixture, reach[:, members] @ contrasts.T) for mixture, reach in reaches]
        out[:] = _wald(adjusted, contrasts @ adjusted.coef[places], _widened(covariance, own))
    return found


def nodewise_tests(adjusted: Regression, groups: Sequence[Array]) -> Array:
    """The same, with each group adjusted for the controls and for its own neighbours."""
    layout, by_size = adjusted.data.layout, dict[int, dict[int, Array]]()
    for k, members in enumerate(groups):
        columns = layout.scalars[stacked(members, layout.copies)]
        moments = adjusted.moments.block(columns, columns)
        columns = columns[inverse_root(moments, np.zeros(len(columns))).any(axis=0)]
        by_size.setdefault(len(columns), {})[k] = columns
    found = np.tile(NO_TEST, (len(groups), 1))
    for alike in (alike for size, alike in by_size.items() if size):
        results = zip(*nodewise(adjusted, np.array(list(alike.values()))), strict=True)
        found[list(alike)] = [_wald(adjusted, *each) for each in results]
    return found


def score_tests(controlled: Regression, groups: Sequence[Array], *, is_sparse: bool) -> Array:
    """The same, at the fit without each group.

    Wald's test needs the noise's density along each of a group's directions. Few rows show that,
    and it rejects several times too often.
    """
    scalars, found = controlled.data.layout.scalars, np.empty((len(groups), 2))
    is_in = np.array([np.isin(scalars[members], controlled.columns).any() for members in groups])
    for k in np.flatnonzero(is_in).tolist():
        null = controlled.without(own := scalars[groups[k]]).refitted()
        found[k] = nodewise_tests(null, [groups[k]])[0] if is_sparse else _score_test(null, own)
    # Those that are not among the controls all have the same null.
    found[~is_in] = nodewise_tests(controlled, list(compress(groups, ~is_in)))
    return found


def _score_test(null: Regression, columns: Array) -> tuple[float, float]:
    assert null.sandwich is not None
    plain = inverse_root(null.moments.block(columns, columns), np.zeros(len(columns)))
    left = null.leftover(np.append(RESPONSE, columns))
    shares, vectors = np.linalg.eigh(plain @ left[1:, 1:] @ plain.T)
    directions = vectors[:, shares > 1e-10].T @ plain
    by_row = null.sandwich.scores(directions @ null.residualised(columns))
    return _wald(null, directions @ left[1:, 0], by_row @ by_row.T)
