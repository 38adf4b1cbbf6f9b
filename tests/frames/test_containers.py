"""Polars and Arrow containers give the fit that the same data gives in pandas."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.frames.containers import converted
from pflm_numba.sklearn import PFLMClassifier, PFLMRegressor

N, ORDER = 120, ["low", "mid", "high"]
RNG = np.random.default_rng(3)
X = RNG.normal(size=N)
GRADE = np.digitize(X + RNG.logistic(size=N), [-0.7, 0.7])
EVENT = (GRADE > 0).astype(int)
CURVES = RNG.normal(size=(N, 12)).cumsum(axis=1)
Y = CURVES.mean(axis=1) + GRADE + 0.1 * RNG.normal(size=N)
LOGIT = sm.Logit(EVENT, sm.add_constant(X)).fit(disp=0).params[1]


def dictionary(codes, labels, ordered=True):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), labels, ordered=ordered)


def in_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


DECLARED = {
    "enum": lambda codes, labels: pl.Series(np.array(labels)[codes], dtype=pl.Enum(labels)),
    "dictionary": dictionary,
    "chunks": lambda codes, labels: pa.chunked_array(
        [dictionary(codes[:50], labels), dictionary(codes[50:], labels)]
    ),
    "arrow series": lambda *given: in_pandas(dictionary(*given)),
    "arrow array": lambda *given: in_pandas(dictionary(*given)).array,
    "categorical": lambda codes, labels: pd.Categorical.from_codes(codes, labels, ordered=True),
}
declared = pytest.mark.parametrize("make", DECLARED.values(), ids=DECLARED)


@declared
def test_the_second_category_is_the_event(make):
    y, options = make(EVENT, ["well", "ill"]), {"family": "binomial", "lam": 0}
    for fit in (
        pflm.fit_arrays(y, None, X, **options),
        pflm.fit("y ~ x", {"x": pd.Series(X, np.arange(N) + 7).to_numpy(), "y": y}, **options),
    ):
        assert fit.classes == ["well", "ill"]
        assert fit.params.iloc[0] == pytest.approx(LOGIT, abs=1e-3)


@declared
def test_ordered_classes_keep_their_order(make):
    model = PFLMClassifier(family="ordinal", lam=0).fit(X[:, None], make(GRADE, ORDER))
    assert model.fit_.classes == ORDER
    assert_allclose(model.coef_, pflm.fit_arrays(GRADE, None, X, family="ordinal", lam=0).params)


@declared
def test_the_first_category_is_the_reference(make):
    g, means = make(GRADE, ORDER), np.array([Y[k == GRADE].mean() for k in range(3)])
    fit, bare = pflm.fit("y ~ g", {"y": Y, "g": g}, lam=0), pflm.fit_arrays(Y, None, g, lam=0)
    assert list(fit.params.index) == ["g[T.mid]", "g[T.high]"]
    for params in (fit.params, bare.params):
        assert_allclose(params, means[1:] - means[0], atol=1e-6)
    for found in (fit.predict({"g": g}), bare.predict_arrays(None, g)):
        assert_allclose(found, means[GRADE], atol=1e-6)


def test_dask_keeps_the_order():
    y = dictionary(EVENT, ["well", "ill"])
    frame = dd.from_pandas(pd.DataFrame({"x": X, "y": in_pandas(y)}), 3)
    options = {"family": "binomial", "lam": 0}
    for fit in (
        pflm.fit("y ~ x", frame, **options),
        pflm.fit_arrays(y, None, da.from_array(X[:, None], 50), **options),
    ):
        assert fit.params.iloc[0] == pytest.approx(LOGIT, abs=1e-3)


@pytest.mark.parametrize("route", [lambda frame: frame, pl.DataFrame.to_arrow])
def test_a_polars_categorical_is_sorted(route):
    labels = pl.Series(["c", "a", None, "b"], dtype=pl.Categorical)
    found = converted(route(pl.DataFrame({"g": labels}))).g
    assert found.cat.codes.tolist() == [2, 0, -1, 1]


def test_polars_needs_no_pyarrow(monkeypatch):
    def refuse(*_):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(pl.DataFrame, "to_pandas", refuse)
    found = converted(pl.Series(["high", None, "low"], dtype=pl.Enum(ORDER)))
    assert found.cat.codes.tolist() == [2, -1, 0] and found.cat.ordered


def test_chunks_with_dictionaries_of_their_own():
    chunks = [dictionary([0, 1], ["low", "high"]), dictionary([2, 1, None], ORDER)]
    assert converted(pa.chunked_array(chunks)).cat.codes.tolist() == [0, 2, 2, 1, -1]
    with pytest.warns(pflm.DataWarning, match="do not settle one order"):
        converted(pa.chunked_array([chunks[0], dictionary([0], ["high", "low"])]))


def test_a_dictionary_with_nulls_and_repeats():
    found = converted(dictionary([0, 1, 2, 3], ["b", None, "a", "b"]))
    assert found.cat.codes.tolist() == [0, -1, 1, 0]


def test_a_dictionary_in_the_order_of_the_rows():
    rows, options = np.argsort(-EVENT), {"family": "binomial", "lam": 0}
    numbers = pa.array(EVENT[rows]).dictionary_encode()
    fit = pflm.fit_arrays(numbers, None, X[rows], **options)
    assert fit.params.iloc[0] == pytest.approx(LOGIT, abs=1e-3)
    texts = pa.array(np.array(["no", "yes"])[EVENT[rows]]).dictionary_encode()
    with pytest.warns(pflm.DataWarning, match="The event is 'no'"):
        pflm.fit("y ~ x", pa.table({"y": texts, "x": X[rows]}), **options)


def test_a_table_from_pandas_keeps_its_categories_and_index():
    y = pd.Categorical.from_codes(EVENT, ["well", "ill"])
    frame = pd.DataFrame({"x": X, "y": y}, pd.CategoricalIndex(GRADE, name="grade"))
    table = pa.Table.from_pandas(frame)
    pd.testing.assert_frame_equal(converted(table), table.to_pandas())
    assert pflm.fit("y ~ x", table, family="binomial", lam=0).classes == ["well", "ill"]


@pytest.mark.parametrize("make", [pl.Series, pa.array, lambda values: pa.chunked_array([values])])
def test_values_for_each_row_are_matched_by_position(make):
    index, fixed = np.arange(N)[::-1], {"lam": [0.01, 0.1]}
    groups = np.arange(N) // 4
    given = {"weights": 1.0 + GRADE, "offset": X**2, "groups": groups, "cv": groups % 3}
    expected = pflm.fit_arrays(Y, None, X, **given, **fixed)
    given = {name: make(values) for name, values in given.items()}
    fit = pflm.fit_arrays(make(Y), None, pd.DataFrame({"z1": X}, index), **given, **fixed)
    assert_allclose(fit.cv_errors, expected.cv_errors)
    assert_allclose(fit.predict_arrays(None, make(X), offset=given["offset"]), expected.fitted)


@pytest.mark.parametrize(
    "make",
    [
        pl.Series,
        lambda values: pl.Series(values.tolist()),
        lambda values: pa.array(values.tolist()),
        lambda values: pa.chunked_array([values.tolist()], pa.list_(pa.float64(), 12)),
        pa.FixedShapeTensorArray.from_numpy_ndarray,
        lambda values: in_pandas(pa.array(values.tolist())),
    ],
)
def test_a_column_of_lists_holds_curves(make):
    expected, curves = pflm.fit_arrays(Y, CURVES, mu=0.1).fitted, make(CURVES)
    assert_allclose(pflm.fit_arrays(Y, curves, mu=0.1).predict_arrays(curves), expected)
    assert_allclose(pflm.fit_arrays(Y, [curves], mu=0.1).fitted, expected)
    assert_allclose(pflm.fit("y ~ fn(X)", {"y": Y, "X": curves}, mu=0.1).fitted, expected)
    model = PFLMRegressor(mu=0.1).fit(curves, Y)
    assert_allclose([model.predict(curves), model.predict(CURVES)], [expected, expected])


def test_a_missing_list_is_a_row_of_nan():
    cells = pa.array([[9, 9], [1, 2], None, [3, None]], pa.list_(pa.int64(), 2))[1:]
    assert_allclose(converted(cells), [[1, 2], [np.nan, np.nan], [3, np.nan]])


@pytest.mark.parametrize("make", [pl.Series, pa.array])
def test_long_integers_keep_their_digits(make):
    assert converted(make([2**60 + 1, None]))[0] == 2**60 + 1


def test_a_frame_of_many_blocks_gives_no_warning():
    frame = pd.concat([pd.Series(RNG.normal(size=N), name=f"X_{j}") for j in range(110)], axis=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.PerformanceWarning)
        PFLMRegressor("fn(X)", mu=0.1).fit(frame, Y)
        pflm.fit_arrays(Y, None, frame, lam=0.1)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(k)",
        "scale(k)",
        "I(k**2)",
        "I(k > 3)",
        "I(k & 1)",
        "x + offset(k)",
        "s(np.log(k) + x)",
    ],
)
def test_a_dictionary_of_integers_gives_arithmetic_its_values(term, tmp_path):
    plain = pd.DataFrame({"y": Y, "x": X, "k": np.arange(N) % 9 + 1})
    data = plain.assign(k=in_pandas(pa.array(plain.k).dictionary_encode()))
    fit, want = (pflm.fit(f"y ~ {term}", each, lam=0) for each in (data, plain))
    fit.save(tmp_path / "fit")
    for found in (fit.fitted, fit.predict(plain), pflm.load(tmp_path / "fit").predict(data)):
        assert_allclose(found, want.fitted, atol=1e-8)
    assert_allclose(fit.predict(plain.assign(k=10)), want.predict(plain.assign(k=10)), atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "dtype"),
    [
        ("y ~ I(g > 'low')", pl.Categorical),
        ("I(g > 'low') ~ y", pl.Categorical),
        ("y ~ I(g + 'a' == 'lowa')", pl.Enum(ORDER)),
    ],
)
def test_polars_categories_give_text_operations_their_values(formula, dtype):
    texts = np.array(ORDER)[GRADE]
    data = {"y": Y, "g": pl.Series(texts, dtype=dtype)}
    want = pflm.fit(formula, {"y": Y, "g": texts}, lam=0).fitted
    assert_allclose(pflm.fit(formula, data, lam=0).predict(data), want)


def test_a_comparison_that_ignores_the_declared_order_warns():
    g = pl.Series(np.array(ORDER)[GRADE], dtype=pl.Enum(ORDER))
    with pytest.warns(pflm.DataWarning, match="ignores the order"):
        fit = pflm.fit("y ~ I(g > 'lwo') + I(g > 'low')", {"y": Y, "g": g}, lam=0)
    assert_allclose(fit.fitted, pd.Series(Y).groupby(GRADE).transform("mean"), atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_response_with_some_of_its_levels():
    data = pd.DataFrame({"g": np.array(ORDER)[GRADE], "x": X})
    options = {"family": "binomial", "lam": 0, "missing": "ignore"}
    fit = pflm.fit("C(g, levels=['low', 'mid']) ~ x", data, **options)
    assert_allclose(fit.params, pflm.fit("g ~ x", data[GRADE < 2], **options).params)
