"""Tests of whole terms, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from responses import frame

import pflm_numba as pflm

ROWS = frame().assign(g=lambda rows: np.array(list("abc"))[rows.clinic % 3])


@pytest.mark.parametrize(
    "right", ["z1 * g * sex + bs(z2, df=4)", "z1 + g + z1:g + z2:z3", "g + z1:g"]
)
def test_least_squares_has_the_tests_of_type_two(right):
    got = pflm.fit(f"skewed ~ {right}", ROWS, lam=0).anova()
    want = sm.stats.anova_lm(smf.ols(f"skewed ~ {right}", ROWS).fit(), typ=2).drop("Residual")
    assert_allclose(got, want.loc[got.index, ["df", "F", "PR(>F)"]], rtol=1e-5)
    assert len(got) == len(want)


def test_a_glm_has_walds_chi_square():
    got = pflm.fit("event ~ z1 + g", ROWS, family="binomial", lam=0, tol=1e-12).anova()
    want = (
        smf.logit("I(1 * event) ~ z1 + g", ROWS).fit(disp=False).wald_test_terms(scalar=True).table
    )
    assert_allclose(got, want.loc[got.index, ["df_constraint", "statistic", "pvalue"]], rtol=1e-4)


def test_a_scalar_is_tested_over_all_classes():
    got = pflm.fit("kind ~ z1 + z3", ROWS, family="multinomial", lam=0, tol=1e-12).anova()
    want = sm.MNLogit(ROWS.kind, sm.add_constant(ROWS[["z1", "z3"]])).fit(disp=False)
    estimates, covariance = want.params.loc["z3"], want.cov_params().to_numpy()[2::3, 2::3]
    assert_allclose(
        got.loc["z3"][:2], [2, estimates @ np.linalg.solve(covariance, estimates)], 1e-4
    )


@pytest.mark.parametrize("options", [{}, {"family": "quantile"}, {"groups": "clinic"}])
def test_an_interactions_main_effect_does_not_depend_on_the_reference_level(options):
    first, second = (
        pflm.fit("skewed ~ z1 * g", rows, lam=0, **options).anova()
        for rows in (ROWS, ROWS.assign(g=ROWS.g.replace("a", "d")))
    )
    assert_allclose(first, second, rtol=1e-3, atol=1e-9)


def test_rows_are_named_as_the_formula_writes_the_terms(tmp_path):
    terms = ["fn(X):sex", "s(z3)", "(z4 | clinic)", "sex", "group(z1 + z2)", "g"]
    fit = pflm.fit(f"skewed ~ {' + '.join(terms)}", ROWS)
    table = fit.anova()
    assert sorted(table.index) == sorted(terms)
    assert table.pvalue["s(z3)"] == fit.curve_pvalues["s(z3)"]
    assert table.pvalue["sex"] == pytest.approx(fit.pvalues.filter(like="sex").item())
    assert table.pvalue["group(z1 + z2)"] == fit.summary().scalar_groups.pvalue.item()
    assert table.pvalue["fn(X):sex"] < 1e-6 < 0.01 < table.pvalue["(z4 | clinic)"]
    fit.save(tmp_path / "fit.pflm")
    assert_allclose(pflm.load(tmp_path / "fit.pflm").anova(), table)


def test_with_more_scalars_than_rows_a_factor_is_still_tested_whole():
    rows = frame(150, 200).assign(g=ROWS.g[:150])
    rows["skewed"] += 1.5 * (rows.g == "b")
    table = pflm.fit("skewed ~ fn(X) + z3 * g + sex + z4 + ... + z200 + z1 + z2", rows).anova()
    assert table.df[["g", "z3", "z3:g", "sex"]].tolist() == [2, 1, 2, 1]
    assert table.pvalue["g"] < 1e-6 < 0.01 < table.pvalue["z3:g"]


def test_an_aliased_term_has_no_test_and_says_so():
    with pytest.warns(pflm.DataWarning, match="no test for 'g', 'same'"):
        table = pflm.fit("skewed ~ z1 + g + same", ROWS.assign(same=ROWS.g), lam=0.01).anova()
    assert table.df.tolist() == [1, 0, 0]
