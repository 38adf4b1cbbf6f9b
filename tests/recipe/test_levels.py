"""Classes made in a formula, levels that some responses lack, and labels that mislead."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.frames.codes import nonresponse_codes
from pflm_numba.frames.encoding import Encoding
from pflm_numba.frames.known_labels import rounding_warning
from pflm_numba.frames.tables import as_table
from pflm_numba.sklearn import PFLMRegressor

N, ORDER = 180, ["low", "mid", "high"]


@pytest.fixture
def data():
    rng = np.random.default_rng(5)
    x, k = rng.normal(size=N), np.arange(N) % 3
    score = x + rng.logistic(size=N)
    grade = np.digitize(score, [-1, 1])
    found = {"x": x, "k": k, "score": score, "grade": grade, "word": np.array(ORDER)[grade]}
    return pd.DataFrame(found).assign(site=np.array(list("pqr"))[k], y=score + 2 * k)


CALLS = [
    "pd.cut(score, [-np.inf, -1, 1, np.inf])",
    "pd.cut(score, [-99, -1, 1, 99], labels=ORDER)",
    "pd.Categorical(word, ORDER, ordered=True)",
    "C(word, levels=ORDER)",
    "np.digitize(score, [-1, 1])",
    "{grade + 1}",
]


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
@pytest.mark.parametrize("call", CALLS)
def test_classes_made_in_the_formula(data, call, family, tmp_path):
    fit = pflm.fit(f"{call} ~ x", data, family=family, lam=0)
    expected = pflm.fit("grade ~ x", data, family=family, lam=0).fitted
    fit.save(tmp_path / "fit")
    for each in (fit, pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(data[["x"]]), expected, atol=1e-8)


@pytest.mark.parametrize(
    "call",
    ["pd.cut(score, [-99, 1, 99])", "pd.Categorical(np.where(score > 1, 'a', 'b'), [*'ba'])"],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_two_classes_made_in_the_formula(data, call, lazy):
    given = dd.from_pandas(data, 3) if lazy else data
    fit = pickle.loads(pickle.dumps(pflm.fit(f"{call} ~ x", given, family="binomial", lam=0)))
    expected = smf.logit("I(1 * (score > 1)) ~ x", data).fit(disp=0)
    assert fit.params["x"] == pytest.approx(expected.params["x"], abs=2e-3)
    assert_allclose(fit.resid.compute() if lazy else fit.resid, expected.resid_response, atol=1e-3)


def test_rows_outside_the_bins_are_dropped(data):
    data.loc[0, "score"] = np.nan
    with pytest.warns(pflm.DataWarning, match="Dropped"):
        fit = pflm.fit("pd.cut(score, [-2, -1, 1, 99]) ~ x", data, family="ordinal", lam=0)
    assert fit.nobs == (data.score > -2).sum()


def test_quantile_classes_need_all_rows(data):
    assert len(pflm.fit("pd.qcut(score, 4) ~ x", data, family="ordinal", lam=0).classes) == 4
    with pytest.raises(pflm.InputError, match="depends on other rows"):
        pflm.fit("pd.qcut(score, 2) ~ x", dd.from_pandas(data, 3), family="binomial")


@pytest.mark.parametrize(
    "terms", ["g", "0 + g", "g * x", "g:x", "C(g, contr.sum)", "C(g, contr.treatment('__b')) * x"]
)
def test_levels_that_start_with_two_underscores(data, terms):
    data["g"] = np.array(["A", "__b", "__c__"])[data.k]
    fit = pflm.fit(f"y ~ {terms}", data, lam=0)
    expected = smf.ols("y ~ " + ("g * x" if "*" in terms else "g:x" if ":" in terms else "g"), data)
    assert_allclose(fit.predict(data), expected.fit().fittedvalues, atol=1e-5)


def test_an_earlier_fit_has_no_column_for_such_a_level(data):
    data["g"] = np.array(["A", "B", "__c"])[data.k]
    encoding: Encoding = pflm.fit("y ~ g * x", data, lam=0)._record.recipe.scalars.encoding
    earlier = replace(encoding, names=["g[T.B]", "x", "g[T.B]:x"])
    table = as_table(data)
    found = earlier.apply(earlier.read(table), np.ones(N, bool), table)
    assert_allclose(found.T, [data.k == 1, data.x, (data.k == 1) * data.x])


@pytest.mark.parametrize("terms", ["x + site", "x * C(k)", "site + s(x):site"])
def test_a_response_that_lacks_a_level(data, terms, tmp_path):
    lacking = data.k == 2
    data["b"] = data.score.mask(lacking)
    fit = pflm.fit(f"cbind(y, b) ~ {terms}", data, lam=0, missing="ignore")
    fit.save(tmp_path / "fit")
    for each in (fit, pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(data), fit.fitted, atol=1e-8)
    assert_allclose(fit.predict(dd.from_pandas(data, 2)).compute(), fit.fitted, atol=1e-8)
    for ask in (fit.predict_interval, fit.contributions, lambda new: fit.contrast(new, data[:1])):
        for rows in (data.index, data.index[lacking]):
            found = ask(data.loc[rows])
            assert found.xs("y", axis=1, level=-1).notna().any(axis=1).all()
            assert found.xs("b", axis=1, level=-1).isna().all(axis=1).equals(lacking[rows])
    assert fit.contrast(data, data[2:3]).estimate.isna().sum().tolist() == [0, N]
    with pytest.raises(pflm.InputError, match="a level that the model does not have"):
        fit.predict(data.assign(site="z", k=7))


def test_an_estimator_whose_response_lacks_a_level(data):
    y = data[["y"]].assign(b=data.score.mask(data.k == 2))
    model = PFLMRegressor("site", lam=0, missing="ignore").fit(data[["site"]], y)
    assert_allclose(model.predict(data[["site"]]), model.fit_.fitted)


def test_labels_of_another_type_in_an_interaction(data):
    fit = pflm.fit("y ~ g:x", data.assign(g=pd.Categorical(data.k)), lam=0)
    assert_allclose(fit.predict(data.assign(g=data.k.astype(str))), fit.fitted)


def test_a_response_that_lacks_the_reference_level(data):
    data["b"] = data.score.mask(data.k == 0)
    with pytest.warns(pflm.DataWarning) as told:
        fit = pflm.fit("cbind(y, b) ~ site", data, lam=0)
    assert any("first is 'p' for 'y' and 'q' for 'b'" in str(each.message) for each in told)
    with pytest.warns(pflm.DataWarning, match="For 'b'.* NaN in 60 rows"):
        assert_allclose(fit.predict_arrays(None, data[["site"]]), fit.fitted)
    with pytest.raises(pflm.InputError, match="Give Z as a frame"):
        fit.predict_arrays(None, np.zeros((3, 2)))


@pytest.mark.parametrize(
    ("classes", "codes"),
    [
        ([1, 2, 3, 4, 5, 9], [9]),
        ([-9, -8, 1, 2, 3, 98, 99], [-9, -8, 98, 99]),
        ([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 77], [77]),
        (["1", "2", "3", "-999"], ["-999"]),
        ([6, 7, 8, 9], []),
        ([1, 3, 9], []),
        ([-3, -2, -1, 0, 1], []),
        (list(range(90, 100)), []),
        ([0, 33, 66, 99], []),
        (ORDER, []),
    ],
)
def test_codes_among_classes(classes, codes):
    assert nonresponse_codes(classes) == codes


def test_a_code_in_an_ordinal_response(data):
    data.loc[:20, "grade"] = 99
    with pytest.warns(pflm.DataWarning, match="the class 99"):
        pflm.fit("grade ~ x", data, family="ordinal", lam=0)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("dose ~ x", "ordinal"),
        ("dose ~ x", "multinomial"),
        ("y ~ C(dose)", None),
        ("y ~ s(x):C(dose)", None),
        ("y ~ (1 | dose)", None),
        ("Surv(np.exp(y), k > 0) ~ x + strata(dose)", None),
    ],
)
def test_levels_that_differ_by_rounding(data, formula, family):
    data["dose"] = np.array([0.3, 0.1 + 0.2, 0.5, 1])[np.arange(N) % 4]
    with pytest.warns(pflm.DataWarning, match="0.3 and 0.30000000000000004 differ only by round"):
        pflm.fit(formula, data, family=family, lam=0)


def test_a_new_level_that_differs_by_rounding(data):
    fit = pflm.fit("y ~ (1 | dose)", data.assign(dose=np.array([0.1, 0.3, 0.5])[data.k]))
    with pytest.warns(pflm.DataWarning, match="only by rounding"):
        fit.predict({"dose": [0.1 + 0.2]})


def test_what_counts_as_rounding():
    for labels in ([0, 0.1 + 0.2 - 0.3, 1], [0.1, float(np.float32(0.1))], [1, 0.9999999999999999]):
        assert rounding_warning(labels, "g")
    for labels in ([0, 1e-12, 1e-9, 1], [1.7e9 + 0.001, 1.7e9 + 0.002], [2**60, 2**60 + 256, 0.5]):
        assert not rounding_warning(labels, "g")


def test_indicators_whose_zeros_are_nan(data):
    X = pd.DataFrame({"m": pd.arrays.SparseArray(np.where(data.k > 0, 1, np.nan)), "x": data.x})
    for terms in ("m + x", "m:x", "ridge(m + x)"):
        with pytest.warns(pflm.DataWarning, match="'m' has a fill value of NaN"):
            pflm.fit(f"y ~ {terms}", X.assign(y=data.y), missing="mean")
    with pytest.warns(pflm.DataWarning, match="'m' has a fill value of NaN"):
        PFLMRegressor(missing="mean").fit(X, data.y)


@pytest.mark.parametrize("term", ["entry", "s(entry)", "s(entry, x)", "s(x):entry"])
def test_the_time_of_entry_as_a_predictor(data, term):
    data = data.assign(entry=data.score.rank() / N, event=data.k > 0)
    data = data.assign(exit=data.entry + np.exp(data.x.to_numpy()[::-1]), same=data.entry)
    fit = pflm.fit(f"Surv(entry, exit, event) ~ {term}", data, lam=0)
    assert_allclose(fit.fitted, pflm.fit(f"Surv(same, exit, event) ~ {term}", data, lam=0).fitted)
    with pytest.raises(pflm.InputError, match="The response 'exit' is also"):
        pflm.fit("Surv(entry, exit, event) ~ s(exit)", data)
