"""The test that a group of scalars has no effect, as (group, [degrees of freedom, p-value]).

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
from .refit import refitted
from .regression import Regression

NO_TEST = 0.0, np.nan


def _whitener(covariance: Array) -> Array:
    """W with W C W' = I, which has a row for each dimension of C's range."""
    return inverse_root(covariance, np.zeros(len(covariance)))


def _wald(adjusted: Regression, estimates: Array, covariance: Array) -> tuple[float, float]:
    """An F test. With a sandwich it is Hotelling's, since few groups estimate the covariance."""
    from scipy.special import fdtrc

    if not (df := len(estimates)) or not np.isfinite(covariance).all():
        return NO_TEST
    whitener = _whitener(covariance)
    statistic, residual_df = np.square(whitener @ estimates).sum() / df, adjusted.reference_df
    if (sandwich := adjusted.sandwich) is not None:
        statistic *= (sandwich.count - df) / max(sandwich.count - 1, 1)
        residual_df = min(residual_df, sandwich.count - df)
    is_defined = len(whitener) == df and residual_df >= 1
    return df, float(fdtrc(df, min(residual_df, 1e10), statistic)) if is_defined else np.nan


def _with_excess(covariance: Array, confounding: list[tuple[Mixture, Array]]) -> Array:
    """Plus what each term's mixture adds, along axes that do not depend on the group's coding."""
    if not confounding or not covariance.size or not np.isfinite(covariance).all():
        return covariance
    whitener, widened = _whitener(covariance), covariance.copy()
    for mixture, loadings in confounding if len(whitener) else ():
        axes = np.linalg.svd(loadings @ whitener.T, full_matrices=False)[2] @ whitener
        root = mixture.in_span(loadings @ axes.T).root @ axes @ covariance
        widened += root.T @ root
    return widened


def direct_tests(
    adjusted: Regression, confounding: list[tuple[Mixture, Array]], groups: Sequence[Array]
) -> Array:
    """Where all scalars are controls. It tests the estimable combinations of a group's effects."""
    layout, (aliased, regressions) = adjusted.data.layout, adjusted.aliases
    scale = np.sqrt(adjusted.moments.squares(adjusted.entries))
    scale[scale == 0] = 1.0
    null_space = regressions * scale[:, None] / scale[aliased]
    null_space[aliased, np.arange(len(aliased))] = -1.0
    tests = np.empty((len(groups), 2))
    for test, members in zip(tests, groups, strict=True):
        entries = layout.scalars[stacked(members, layout.copies)]
        positions = np.searchsorted(adjusted.entries, entries)
        vectors, values, _ = np.linalg.svd(null_space[positions])
        contrasts = vectors[:, np.count_nonzero(values > 1e-6) :].T * scale[positions]
        covariance = contrasts @ adjusted.covariance.take(positions).dense() @ contrasts.T
        of_group = [(mixture, by[:, members] @ contrasts.T) for mixture, by in confounding]
        estimates = contrasts @ adjusted.coef[positions]
        test[:] = _wald(adjusted, estimates, _with_excess(covariance, of_group))
    return tests


def nodewise_tests(adjusted: Regression, groups: Sequence[Array]) -> Array:
    """With each group adjusted for the controls and for its own neighbours."""
    layout, by_rank = adjusted.data.layout, dict[int, dict[int, Array]]()
    for k, members in enumerate(groups):
        entries = layout.scalars[stacked(members, layout.copies)]
        entries = entries[_whitener(adjusted.moments.block(entries, entries)).any(axis=0)]
        by_rank.setdefault(len(entries), {})[k] = entries
    tests = np.tile(NO_TEST, (len(groups), 1))
    for batch in (batch for rank, batch in by_rank.items() if rank):
        results = zip(*nodewise(adjusted, np.array(list(batch.values()))), strict=True)
        tests[list(batch)] = [_wald(adjusted, *result) for result in results]
    return tests


def score_tests(pooled: Regression, groups: Sequence[Array], *, is_sparse: bool) -> Array:
    """Score tests, each at the fit without its group.

    Wald's test needs the noise's density along each of a group's directions. Few rows show that,
    and it rejects several times too often.
    """
    scalars, tests = pooled.data.layout.scalars, np.empty((len(groups), 2))
    has_controls = np.array([np.isin(scalars[members], pooled.entries).any() for members in groups])
    for k in np.flatnonzero(has_controls).tolist():
        null = refitted(pooled.without(entries := scalars[groups[k]]))
        tests[k] = nodewise_tests(null, [groups[k]])[0] if is_sparse else _score_test(null, entries)
    # For the other groups, the regression is the null model already.
    tests[~has_controls] = nodewise_tests(pooled, list(compress(groups, ~has_controls)))
    return tests


def _score_test(null: Regression, entries: Array) -> tuple[float, float]:
    assert null.sandwich is not None
    whitener = _whitener(null.moments.block(entries, entries))
    schur = null.schur(np.append(RESPONSE, entries))
    unexplained, vectors = np.linalg.eigh(whitener @ schur[1:, 1:] @ whitener.T)
    directions = vectors[:, unexplained > 1e-10].T @ whitener
    by_group = null.sandwich.scores(directions @ null.residuals_of(entries))
    return _wald(null, directions @ schur[1:, 0], by_group @ by_group.T)
