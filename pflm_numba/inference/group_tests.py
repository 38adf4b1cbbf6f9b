"""The test that some scalars have no effect, as (hypothesis, [df, p-value, chi-square]).

It is Wald's, from the estimates behind their intervals. For a quantile it is a score test. A term
within an interaction takes the test of type II, in the model without its higher-order relatives.
Wald's statistic for that is the one for the term and its relatives, less the one for those alone
(as in the `Anova` of R's car).
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.cholesky import inverse_root
from ..engine.least_squares import PenalizedLeastSquares
from ..engine.moments import RESPONSE
from ..engine.products import stacked
from .debiased import nodewise
from .mixture import Mixture
from .refit import refitted
from .regression import Regression

NO_TEST = 0.0, np.nan, np.nan


class Hypothesis(NamedTuple):
    """Both are positions among the scalars."""

    members: Array
    relatives: Array = np.zeros(0, np.int64)  # the columns of the interactions that contain them

    @property
    def columns(self) -> Array:
        return np.append(self.relatives, self.members)


def _wald(
    adjusted: Regression, estimates: Array, covariance: Array, relatives: Array | None = None
) -> tuple[float, float, float]:
    """An F test. With a sandwich it is Hotelling's, since few groups estimate the covariance.

    `relatives` has the independent combinations of the estimates that are not tested.
    """
    from scipy.special import fdtrc

    if not np.size(estimates) or not np.isfinite(covariance).all():
        return NO_TEST
    relatives = np.zeros((0, len(estimates))) if relatives is None else relatives
    if not (df := len(estimates) - len(relatives)):
        return NO_TEST
    whitener, untested = (
        inverse_root(covariance),
        inverse_root(relatives @ covariance @ relatives.T),
    )
    squares = np.square(whitener @ estimates).sum()
    squares = max(squares - np.square(untested @ relatives @ estimates).sum(), 0.0)
    statistic, residual_df = squares / df, adjusted.reference_df
    if (sandwich := adjusted.sandwich) is not None:
        statistic *= (sandwich.count - df) / max(sandwich.count - 1, 1)
        residual_df = min(residual_df, sandwich.count - df)
    if len(whitener) < len(estimates) or not residual_df >= 1:
        return df, np.nan, np.nan
    return df, float(fdtrc(df, min(residual_df, 1e10), statistic)), statistic * df


def _with_excess(covariance: Array, confounding: list[tuple[Mixture, Array]]) -> Array:
    """Plus what each term's mixture adds, along axes that do not depend on the group's coding."""
    if not confounding or not covariance.size or not np.isfinite(covariance).all():
        return covariance
    whitener, widened = inverse_root(covariance), covariance.copy()
    for mixture, loadings in confounding if len(whitener) else ():
        axes = np.linalg.svd(loadings @ whitener.T, full_matrices=False)[2] @ whitener
        root = mixture.in_span(loadings @ axes.T).root @ axes @ covariance
        widened += root.T @ root
    return widened


def _estimable(null_space: Array) -> Array:
    """Orthonormal rows that are orthogonal to the columns of `null_space`."""
    vectors, values, _ = np.linalg.svd(null_space)
    return np.asarray(vectors[:, np.count_nonzero(values > 1e-6) :].T)


def direct_tests(
    adjusted: Regression, confounding: list[tuple[Mixture, Array]], hypotheses: Sequence[Hypothesis]
) -> Array:
    """Where all scalars are controls. It tests the estimable combinations of their effects."""
    layout, (aliased, regressions) = adjusted.data.layout, adjusted.aliases
    scale = np.sqrt(adjusted.moments.squares(adjusted.entries))
    scale[scale == 0] = 1.0
    null_space = regressions * scale[:, None] / scale[aliased]
    null_space[aliased, np.arange(len(aliased))] = -1.0
    tests = np.empty((len(hypotheses), 3))
    for test, hypothesis in zip(tests, hypotheses, strict=True):
        columns, count = hypothesis.columns, len(hypothesis.relatives) * layout.copies
        entries = layout.scalars[stacked(columns, layout.copies)]
        positions = np.searchsorted(adjusted.entries, entries)
        estimable = _estimable(null_space[positions])
        relatives = _estimable(null_space[positions[:count]]) @ estimable[:, :count].T
        contrasts = estimable * scale[positions]
        covariance = contrasts @ adjusted.covariance.take(positions).dense() @ contrasts.T
        of_group = [(mixture, by[:, columns] @ contrasts.T) for mixture, by in confounding]
        estimates = contrasts @ adjusted.coef[positions]
        test[:] = _wald(adjusted, estimates, _with_excess(covariance, of_group), relatives)
    return tests


def _independent(adjusted: Regression, hypothesis: Hypothesis) -> tuple[Array, Array]:
    """The entries of the members, and of the relatives, without any that the others span."""
    layout, moments = adjusted.data.layout, adjusted.moments
    members, relatives = (layout.scalars[stacked(each, layout.copies)] for each in hypothesis)
    members = members[inverse_root(moments.block(members, members)).any(axis=0)]
    if not len(relatives):
        return members, relatives
    given = PenalizedLeastSquares(moments, members, np.zeros(len(members))).schur(relatives)
    varies = given.diagonal() > 1e-10 * moments.squares(relatives)
    return members, relatives[inverse_root(given * np.outer(varies, varies)).any(axis=0)]


def nodewise_tests(adjusted: Regression, hypotheses: Sequence[Hypothesis]) -> Array:
    """With each hypothesis's scalars adjusted for the controls and for their own neighbours."""
    by_ranks: dict[tuple[int, int], dict[int, Array]] = {}
    for k, hypothesis in enumerate(hypotheses):
        members, relatives = _independent(adjusted, hypothesis)
        by_ranks.setdefault((len(members), len(relatives)), {})[k] = np.append(relatives, members)
    tests = np.tile(NO_TEST, (len(hypotheses), 1))
    for (rank, count), batch in by_ranks.items():
        if rank:
            results = zip(*nodewise(adjusted, np.array(list(batch.values()))), strict=True)
            relatives = np.eye(count, count + rank)
            tests[list(batch)] = [_wald(adjusted, *result, relatives) for result in results]
    return tests


def score_tests(pooled: Regression, hypotheses: Sequence[Hypothesis], *, is_sparse: bool) -> Array:
    """Score tests, each at the fit without its scalars and their relatives.

    Wald's test needs the noise's density along each of a group's directions. Few rows show that,
    and it rejects several times too often.
    """
    scalars, tests = pooled.data.layout.scalars, np.empty((len(hypotheses), 3))
    has_controls = np.array(
        [np.isin(scalars[each.columns], pooled.entries).any() for each in hypotheses]
    )
    for k in np.flatnonzero(has_controls).tolist():
        each = hypotheses[k]
        null, entries = refitted(pooled.without(scalars[each.columns])), scalars[each.members]
        tests[k] = nodewise_tests(null, [each])[0] if is_sparse else _score_test(null, entries)
    # For the others, the regression is the null model already.
    tests[~has_controls] = nodewise_tests(pooled, list(compress(hypotheses, ~has_controls)))
    return tests


def _score_test(null: Regression, entries: Array) -> tuple[float, float, float]:
    assert null.sandwich is not None
    whitener = inverse_root(null.moments.block(entries, entries))
    schur = null.schur(np.append(RESPONSE, entries))
    unexplained, vectors = np.linalg.eigh(whitener @ schur[1:, 1:] @ whitener.T)
    directions = vectors[:, unexplained > 1e-10].T @ whitener
    by_group = null.sandwich.scores(directions @ null.residuals_of(entries))
    return _wald(null, directions @ schur[1:, 0], by_group @ by_group.T)
