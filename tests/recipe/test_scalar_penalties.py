"""Naming scalars in groups and in `penalty_factor`, and what a fit reports of them."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from responses import frame

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMRegressor

ROWS = frame(200, 6).assign(y=lambda rows: rows.skewed + (rows.clinic % 3 == 1) / 2)
ROWS["site"] = np.array(list("abc"))[ROWS.clinic % 3]


@pytest.mark.parametrize(
    ("group", "columns"),
    [
        ("group(site)", 2),
        ("group(z2 + ... + z5)", 4),
        ("group(bs(z2, df=5))", 5),
        ("group( site * z2 )", 5),
        ("z2 + site + group(z2:site)", 2),
        ("group(`z2` + I(z2**2))", 2),
        ("z2 + ... + z6 + group(z2 + z3)", 2),
    ],
)
def test_a_group_takes_any_scalar_terms(group, columns):
    table = pflm.fit(f"y ~ z1 + {group}", ROWS, lam=0.05).summary().scalar_groups
    assert table[["columns", "df"]].to_numpy().tolist() == [[columns, columns]]


def test_a_groups_test_is_the_f_test():
    table = pflm.fit("y ~ z1 + group(site) + group(z3 + z4)", ROWS).summary().scalar_groups
    whole = smf.ols("y ~ z1 + site + z3 + z4", ROWS).fit()
    without = (smf.ols(f"y ~ z1 + {rest}", ROWS).fit() for rest in ("z3 + z4", "site"))
    assert_allclose(table.pvalue, [whole.compare_f_test(each)[1] for each in without], rtol=1e-6)


def test_columns_that_others_determine_are_not_counted():
    data = ROWS.assign(both=ROWS.z3 + ROWS.z4, twin=ROWS.z5)
    fit = pflm.fit("y ~ z1 + twin + group(z3 + z4 + both) + group(z5 + z6)", data)
    whole = smf.ols("y ~ z1 + z3 + z4 + z5 + z6", data).fit()
    want = [whole.f_test(each).pvalue for each in ("z3 = z4 = 0", "z6 = 0")]
    assert fit.summary().scalar_groups.df.tolist() == [2, 1]
    assert_allclose(fit.summary().scalar_groups.pvalue, want, rtol=1e-5)


def test_with_more_scalars_than_rows_idle_groups_are_seldom_rejected(tmp_path):
    data = frame(120, 450)
    right = " + ".join(f"group(z{j} + z{j + 1} + z{j + 2})" for j in range(1, 450, 3))
    fit = pflm.fit(f"skewed ~ fn(X) + {right}", data)
    pvalues = fit._uncertainty.settled([]).group_table[:, 1]
    assert pvalues[0] < 1e-4 and np.mean(pvalues[1:] < 0.05) < 0.1
    fit.save(tmp_path / "fit")
    for copy in (pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(*(each.predict_interval(data[:3]) for each in (copy, fit)))


def test_a_function_or_a_column_named_group_keeps_its_meaning():
    data = ROWS.assign(group=ROWS.site)
    assert pflm.fit("y ~ group(group)", data, lam=0).params.index[0] == "group[T.b]"

    def group(values):
        return 2 * values

    assert pflm.fit("y ~ group(z1)", data, lam=0).summary().scalar_groups.empty


def test_a_factor_of_zero_is_unpenalized_however_it_is_given():
    formula = "y ~ z1 + z2 + group(site)"
    want = pflm.fit(formula, ROWS, lam=0.3, unpenalized=["z2", "site"]).params
    for factors in ({"z2": 0, "group(site)": 0}, {1: 0, "site": 0}, [1, 0, 0, 0]):
        assert_allclose(pflm.fit(formula, ROWS, lam=0.3, penalty_factor=factors).params, want)
    model = PFLMRegressor(formula[4:], lam=0.3, penalty_factor={"z2": 0, "site": 0})
    assert_allclose(model.fit(ROWS, ROWS.y).fit_.params, want)


@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_the_path_has_the_fit_at_each_lam(family):
    formula, lams = f"{'y' if family == 'gaussian' else 'kind'} ~ z1 + ... + z6", [0.4, 0.2, 0.1]
    options = {"family": family, "unpenalized": ["z6"], "l1_ratio": 0.8, "tol": 1e-10}
    path = pflm.fit(formula, ROWS, lam=lams, **options).path
    assert path.index.tolist() == lams and path.any().all() and "z6" in path
    for lam in lams:
        want = pflm.fit(formula, ROWS, lam=lam, **options).params.loc[path.columns.unique(0)]
        assert_allclose(path.loc[lam], want.to_numpy().ravel(), atol=1e-4)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("group(z1 + z2) + group(z2 + z3)", {}, "in one group only"),
        ("group(z1 + s(z2))", {}, r"s\(\) is none"),
        ("group(z1, z2)", {}, "sum of scalar terms"),
        ("z1 - group(z1)", {}, "sum of scalar terms"),
        ("group()", {}, "sum of scalar terms"),
        ("group(site):z1", {}, "stands alone"),
        ("0 + group(site)", {}, "Keep the intercept"),
        ("group(z1 + z2)", {"unpenalized": ["z1"]}, "take one penalty"),
        ("site", {"penalty_factor": {"site": 2, "site[T.b]": 1}}, "two values"),
        ("z1", {"penalty_factor": {"z11": 2}}, "Did you mean 'z1'"),
        ("z1", {"penalty_factor": {"z1": -1}}, "at least 0"),
        ("z1 + site", {"penalty_factor": [1, 2]}, "gives 3 scalars"),
        ("z1", {"l1_ratio": 1.5}, "from 0"),
        ("z1", {"l1_ratio": 0, "penalty": "relaxed"}, "selects nothing"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"y ~ {right}", ROWS, **options)


@pytest.mark.parametrize("option", [{"l1_ratio": 0.5}, {"penalty_factor": {"z1": 2}}])
def test_options_without_a_penalty_to_act_on_warn(option):
    with pytest.warns(pflm.DataWarning, match="has no effect"):
        pflm.fit("y ~ z1", ROWS, lam=0, **option)


def test_a_group_of_one_column_of_codes_gets_advice():
    data = {"y": np.arange(30.0) % 7, "site": np.arange(30) % 4}
    with pytest.warns(pflm.DataWarning, match=r"write group\(C\(site\)\)"):
        pflm.fit("y ~ group(site)", data)


def test_on_dask_that_advice_is_given_once():
    data = pd.DataFrame({"y": np.arange(30.0) % 7, "site": np.arange(30) % 4})
    with dask.config.set(scheduler="synchronous"), pytest.warns(pflm.DataWarning) as caught:
        pflm.fit("y ~ group(site)", dd.from_pandas(data, 3))
    assert sum("one column" in str(each.message) for each in caught) == 1
