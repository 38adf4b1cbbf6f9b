"""The test of proportional hazards of Grambsch and Therneau (1994), as in R's `cox.zph`.

A column x gets the coefficient b + c g(t), where g is one less the Kaplan-Meier curve, and the test
is the score test of c = 0. Let U[g] and I[g] be the score and the information with each event
time's term multiplied by g. With H the penalised information of the model's own columns X,

    score = U_x[g] - I_xX[g] H^-1 U_X,    variance = I_xx[g^2] - I_xX[g] H^-1 I_Xx[g].

A penalised term's column is its fitted contribution. An effect that changes sign has no such thing,
so the term is tested along its leading principal components too.
"""

from collections.abc import Mapping

import numpy as np

from ..common.arrays import Array, check_allocation
from ..engine.cholesky import inverse_root
from ..engine.least_squares import Vectors
from ..engine.memory_rows import MemoryQuadratic
from ..engine.rows import Query
from ..families.follow_up import FollowUp, kaplan_meier
from ..families.partial_likelihood import PartialLikelihood
from ..inference.controls import has_lasso
from ..inference.no_effect import MOST_FEATURES, Test, chi_square_test, combined
from ..inference.regression import Regression
from ..inference.sandwich import self_normalised_test
from ..inference.uncertainty import Uncertainty

COMPONENTS = 3  # A curve's level, tilt and bend. Each further one costs power.
UNTESTED = Test(np.nan, None, 0.0)


class _Scores:
    """The efficient scores of the interactions of some columns with time, and their variance."""

    def __init__(self, model: Regression, columns: Array) -> None:
        approx, ranef = model.quadratic, model.moments.ranef
        assert isinstance(approx, MemoryQuadratic)
        rows, plain = approx.rows, approx.derivatives
        assert isinstance(plain, PartialLikelihood)
        g = np.zeros(len(plain.cohort.tie_weights))
        g[plain.sets.events] = 1 - kaplan_meier(FollowUp.of(rows.y))
        g -= np.average(g, weights=plain.cohort.tie_weights)
        # The factors must not be negative, and everything is linear in them.
        shifted, squared = (
            PartialLikelihood(plain.cohort.weighted_by_time(each), approx.eta)
            for each in (1 + g, g**2)
        )
        cross = shifted.times(columns) - plain.times(columns)
        by_spherical = ranef.times(ranef.root.T, rows.Z.sums(cross).T)
        products = Vectors(rows.X.take(model.columns).sums(cross).T, by_spherical)
        solved = model.solve(products)
        step = rows.linear(*(each.T for each in model.point)) - approx.linear
        self.model, self.groups = model, rows.groups
        self.scores = columns @ (shifted.residual - plain.residual)[0] - cross @ step[0]
        self.variance = squared.times(columns) @ columns.T
        self.floors = 1e-9 * self.variance.diagonal()
        self.variance -= sum(a.T @ b for a, b in zip(products, solved, strict=True))
        self.by_row = None
        if model.groups is not None or not model.has_model_variances:
            coefs, effects = model.unscaled(solved)
            projected = model.linear(coefs)[:, 0] + rows.Z.times(effects[:, 0].T)
            self.by_row = _by_row(shifted, columns) - _by_row(plain, columns + projected)

    def test(self, positions: Array) -> Test:
        positions = positions[self.variance.diagonal()[positions] > self.floors[positions]]
        whitener = inverse_root(self.variance[np.ix_(positions, positions)])
        if not len(whitener):
            return UNTESTED
        scores = whitener @ self.scores[positions]
        if self.by_row is None:
            return chi_square_test(len(scores), scores @ scores / self.model.unit_variance)
        by_row = whitener @ self.by_row[positions]
        statistic, pvalue = self_normalised_test(
            scores, by_row, self.groups, np.ones(by_row.shape[1])
        )
        return Test(pvalue, None, len(scores), statistic)


def _by_row(likelihood: PartialLikelihood, columns: Array) -> Array:
    """(column, row): the weighted score residuals."""
    residuals = likelihood.parts(likelihood.residual)[1]
    return np.asarray((likelihood.in_parts(columns[:, None]) * residuals).sum(axis=1))


def _term_columns(model: Regression, term: Array, count: int) -> Array:
    """A term's contribution, and then the principal components of its first `count` features."""
    rows, leading = model.data.in_memory, term[:count]
    assert rows
    vectors = np.linalg.eigh(model.moments.block(leading, leading))[1][:, ::-1][:, :COMPONENTS]
    coefs = np.vstack(
        [model.point.coef[term, 0], np.pad(vectors.T, ((0, 0), (0, len(term) - count)))]
    )
    return rows.X.take(term).times(coefs)


def hazards_tests(
    uncertainty: Uncertainty, terms: Mapping[str, list[int]], scalars: Mapping[str, Array]
) -> dict[str, Test]:
    """For the `terms`, by their components, and for those `scalars` in the fit or the controls.

    The last test is that of the controls and the penalised terms' contributions together.
    """
    model, solution = uncertainty.for_tests, uncertainty.solution
    rows, layout = model.data.in_memory, model.data.layout
    assert rows
    if model.quadratic.query.correction:  # Without a lasso, R's test is at the fit itself.
        assert solution.approx
        point = (model.quadratic if has_lasso(solution) else solution.approx).point
        model = model.at(rows.evaluate(Query(point, exact=True)))
    is_control = np.isin(layout.scalars, model.entries)
    used = np.flatnonzero(is_control | (solution.coef[layout.scalars] != 0))
    check_allocation((12, len(used), len(rows.y)), "The scores by time", "Use fewer scalars.")
    parts, tested = [rows.X.take(layout.scalars[used]).dense()], dict[str, list[Array]]()
    for name, components in terms.items():
        own = []
        for j in (j for j in components if len(layout.terms[j])):
            basis = solution.bases[j]
            count = 0 if basis.exchangeable else min(len(basis) - basis.tailored, MOST_FEATURES)
            start = sum(map(len, parts))
            parts.append(_term_columns(model, layout.terms[j], count))
            own.append(start + np.arange(len(parts[-1])))
        if own:
            tested[name] = [np.array([each[0] for each in own]), np.concatenate(own)]
    together = np.concatenate([np.flatnonzero(is_control[used]), *(a for a, _ in tested.values())])
    for name, members in scalars.items():
        if len(positions := np.flatnonzero(np.isin(used, members))):
            tested[name] = [positions]
    if not tested:
        return {}
    tested["GLOBAL"] = [together]
    columns = np.vstack(parts)
    scores = _Scores(model, columns - (columns @ rows.weights)[:, None])
    return {name: _together(list(map(scores.test, sets))) for name, sets in tested.items()}


def _together(tests: list[Test]) -> Test:
    """Nested tests, of which those of equal rank are the same."""
    distinct = {test.df: test for test in tests if not np.isnan(test.pvalue)}
    return combined(list(distinct.values())) if distinct else tests[0]
