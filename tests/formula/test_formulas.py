import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import FIXED, FORMULA

import pflm_numba as pflm


def names(formula, data, **options):
    return list(pflm.fit(formula, data, **FIXED | options).params.index)


@pytest.mark.parametrize(
    "terms",
    [
        "age + batch",
        "age * batch",
        "age + age:batch",
        "batch - 1",
        "0 + age + batch",
        "C(batch, contr.sum) + np.log(age)",
        "bs(age, df=4) + poly(nir_900, 2)",
        "cr(age, df=3, constraints='center') + scale(nir_910)",
        "(age + batch + nir_900) ** 2 - age:batch",
        "batch / age",
        "I(age ** 2) + {age / 2 + nir_900} + I(batch == 'a')",
        "age + nir_900 + batch - nir_900",
    ],
)
def test_scalar_terms_are_formulaics(data, terms):
    matrix = formulaic.model_matrix(terms, data)
    fit = pflm.fit(f"y ~ {terms}", data, lam=0)
    assert set(fit.params.index) == set(matrix.columns) - {"Intercept"}
    assert_allclose(fit.fitted, matrix @ np.linalg.lstsq(matrix, data.y)[0], atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data.iloc[[7]]), fit.fitted[[7]])


def test_terms_keep_their_written_order(data):
    got = names("y ~ age:nir_910 + batch + nir_900 + np.log(age)", data)
    assert got == ["batch[T.b]", "batch[T.c]", "nir_900", "np.log(age)", "age:nir_910"]


def test_the_dots(data):
    wide = data.assign(**{f"z{k:02d}": data.age**0.5 * k % 7 for k in range(8, 13)})
    assert names("y ~ z08 + ... + z12", wide) == ["z08", "z09", "z10", "z11", "z12"]
    assert names("y ~ z08+...+z12 - (z09 + ... + z11)", wide) == ["z08", "z12"]
    assert names("y ~ (z08 + ... + z10):age", wide) == ["z08:age", "z09:age", "z10:age"]


def test_the_dot_leaves_out_what_is_otherwise_used(data):
    data = data.assign(w=1.0, id=np.arange(60) // 2, x=data.age % 5, other=list(np.ones((60, 4))))
    got = names("np.exp(y / 9) ~ fn(nir) + . + np.log(age) - batch", data, weights="w", groups="id")
    assert got == ["x", "np.log(age)"]
    assert names("y ~ .:age - fn(nir)", data[["y", "x", "age", "nir_900", "nir_910"]]) == [
        "age",
        "x:age",
    ]


@pytest.mark.parametrize(
    "name",
    [
        "a b",
        "1/0",
        "__import__('os').abort()",
        "tick`",
        "class",
        "C",
        "np",
        "Intercept",
        "a:b",
        "_pflm0_",
        "{x}",
        ".",
        "é",
    ],
)
def test_column_names_are_data(data, name):
    want = pflm.fit(FORMULA, data, **FIXED).fitted
    for column in ("age", "batch"):
        fit = pflm.fit("y ~ fn(nir) + .", data.rename(columns={column: name}), **FIXED)
        assert_allclose(fit.fitted, want)
        assert any(column.startswith(name) for column in fit.params.index)


def test_odd_names_inside_calls(data):
    odd = data.rename(columns={"age": "Age (years)", "batch": "lab.batch"})
    got = names("y ~ np.log(`Age (years)`) + C(lab.batch) + center(Q('Age (years)'))", odd)
    assert got[:2] == ["np.log(Age (years))", "C(lab.batch)[T.b]"]


def test_where_curves_may_be(data):
    curves, t = data.filter(like="nir_"), np.arange(900, 1100, 10)
    rest, X = data.drop(columns=curves.columns), curves.to_numpy()
    want = pflm.fit(FORMULA, data, **FIXED).slope()
    for term, source in [
        ("fn(`nir_900`:`nir_1090`)", data[sorted(data)]),
        ("fn(`1090`:`900`)", rest.join(curves.set_axis(t, axis=1))),
        ("fn(X, grid=t)", rest.assign(X=list(X))),
        ("fn(X, grid=t)", rest.assign(X=X.tolist())),
        ("fn(X)", rest.assign(X=[pd.Series(row, t) for row in X])),
        ("fn(X, grid=t[::-1])", {**rest, "X": X[:, ::-1]}),
        ("fn(X)", {**rest, "X": curves}),
        ("fn(X, grid=t)", rest),
    ]:
        fit = pflm.fit(f"y ~ {term} + age + batch", source, **FIXED)
        pd.testing.assert_series_equal(fit.slope(), want, check_names=False)
        assert_allclose(fit.predict(source), fit.fitted)


def test_a_run_of_unnumbered_columns_is_taken_by_position(data):
    lettered = data.set_axis([*"abcdefghijklmnopqrst", "y", "age", "batch"], axis=1)
    fit = pflm.fit("y ~ fn(a:t) + age + batch", lettered, **FIXED)
    assert_allclose(fit.predict(lettered.iloc[:, ::-1]), pflm.fit(FORMULA, data, **FIXED).fitted)


def test_training_curves_in_scope_are_not_used_for_other_rows(data):
    X = data.filter(like="nir_").to_numpy()
    fit = pflm.fit("y ~ fn(X)", data[["y"]], **FIXED)
    with pytest.raises(pflm.InputError, match="still the training curves"):
        fit.predict(data[["y"]].iloc[::-1])
    assert_allclose(fit.predict({"X": X[:3]}), fit.fitted[:3])


def test_constants_and_functions_from_the_callers_scope(data):
    def shifted(x, by):
        return x - by

    scale, knot = 3, 40  # noqa: F841
    fit = pflm.fit("y ~ shifted(age, by=knot) + scale(nir_900)", data, lam=0)
    assert_allclose(fit.fitted, pflm.fit("y ~ age + nir_900", data, lam=0).fitted)


def test_a_term_that_depends_on_other_rows_warns(data):
    with pytest.warns(pflm.DataWarning, match=r"center\(\)"):
        pflm.fit("y ~ I(age - age.mean())", data)


def test_unpenalized_takes_terms(data):
    assert pflm.fit(FORMULA, data, lam=99, unpenalized="batch").selected == [
        "batch[T.b]",
        "batch[T.c]",
    ]
    assert len(pflm.fit("y ~ age + C(batch)", data, lam=99, unpenalized=["batch"]).selected) == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ fn(nir) + aeg", "no column 'aeg'. Did you mean 'age'"),
        ("y ~ np.log(aeg)", "Did you mean 'age'"),
        ("y ~ fn(nri)", "Did you mean 'nir'"),
        ("y ~ fn(age)", "single value"),
        ("y ~ fn(nir) * age * batch", r"fn\(X\):g"),
        ("y ~ fn(np.cumsum(nir))", "not understood"),
        ("y ~ fn(nir, kernal='cosine')", "no option 'kernal'"),
        ("y ~ fn(nir, grid=[1, 2])", "2 points.*20"),
        ("y ~ fn(nir, grid=nothing)", "nothing"),
        ("y ~ z1 + ... + z999999999", "at most 1,000,000"),
        ("y ~ z9 + ... + z1", "upward"),
        ("y ~ z1 + ... + x9", "differ only"),
        ("y ~ age + ...", "between two"),
        ("y ~ (.) ** 9", "more than 20,000"),
        ("y ~ age +", "ends in"),
        ("y ~ (age", "brackets"),
        ("y + age ~ batch", "one column"),
        ("y ~ y + age", "also a predictor"),
        ("age + batch", "response ~ terms"),
        ("y ~ np.log(age - age)", "np.log.*-inf in row 0"),
        ("y ~ C(batch, levels=['a', 'b'])", "'c' in row 2"),
    ],
)
@pytest.mark.filterwarnings("ignore:Data has categories", "ignore:Constructing a Categorical")
def test_refusals(data, formula, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(formula, data)
