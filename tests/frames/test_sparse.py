"""Sparse scalars and factors of many levels give what dense columns do, without being dense."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMClassifier, PFLMRegressor

FIXED = {"mu": 0.05, "lam": 0.02, "tol": 1e-12}
CLOSE = {"rtol": 1e-4, "atol": 1e-4}


@pytest.fixture
def arrays():
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(120, 6)), rng.integers(1, 4, (120, 8)) * (rng.random((120, 8)) < 0.3)
    return Z[:, 0] - Z[:, 1] + X.mean(axis=1) + 0.3 * rng.normal(size=120), X, Z.astype(float)


@pytest.fixture
def frame(arrays):
    y, _, Z = arrays
    return pd.DataFrame(Z, columns=[f"z{j + 1}" for j in range(8)]).assign(y=y)


def as_sparse(frame, fill=0.0):
    return frame.astype(dict.fromkeys(frame.filter(like="z"), pd.SparseDtype(float, fill)))


def assert_same_fit(got, want):
    assert list(got.params.index) == list(want.params.index)
    assert_allclose(got.params, want.params, **CLOSE)
    assert_allclose(got.fitted, want.fitted, **CLOSE)


def told(call):
    """The result or the error's text, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pflm.DataWarning)
        try:
            result = call()
        except pflm.InputError as error:
            result = str(error)
    return result, [str(each.message) for each in caught if each.category is pflm.DataWarning]


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def untidy(Z):
    """With each entry in two halves, stored zeros, and indices out of order."""
    rows, columns = np.nonzero((Z != 0) | (np.arange(Z.size).reshape(Z.shape) % 7 == 0))
    order = np.lexsort([-columns, rows]).repeat(2)
    starts = np.searchsorted(rows[order], np.arange(len(Z) + 1))
    return sparse.csr_array((Z[rows, columns][order] / 2, columns[order], starts), Z.shape)


@pytest.mark.parametrize(
    "form",
    [
        *(sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix),
        *(sparse.dok_array, sparse.bsr_array, untidy),
        lambda Z: sparse.csr_array(Z.astype(np.uint8)),
        lambda Z: sparse.csr_array(Z.astype(np.float32)),
        lambda Z: untidy(Z).astype(bool),
    ],
)
def test_every_format_gives_the_dense_fit(arrays, form):
    y, X, Z = *arrays[:2], form(arrays[2])
    stored = Z.nnz
    got, want = (pflm.fit_arrays(y, X, z, **FIXED) for z in (Z, Z.toarray()))
    assert_same_fit(got, want)
    assert_allclose(want.predict_arrays(X, Z), want.fitted)
    assert Z.nnz == stored


def test_one_row_or_one_column(arrays):
    y, X, Z = arrays
    fit = pflm.fit_arrays(y, X, Z, **FIXED)
    for row in (sparse.coo_array(Z[3]), sparse.dok_matrix(Z[3:4])):
        assert_allclose(fit.predict_arrays(X[3], row), fit.fitted[3])
    got, want = (pflm.fit_arrays(y, X, z, **FIXED) for z in (sparse.coo_array(Z[:, 0]), Z[:, 0]))
    assert_same_fit(got, want)


def test_what_cannot_be_scalars_is_refused(arrays):
    y, X, Z = arrays
    with pytest.raises(pflm.InputError, match="real numbers"):
        pflm.fit_arrays(y, X, sparse.csr_array(Z * 1j))
    with pytest.raises(pflm.InputError, match="number of rows"):
        pflm.fit_arrays(y, X, sparse.csr_array(Z[1:]))
    with pytest.raises(pflm.InputError, match="toarray"):
        pflm.fit_arrays(y, sparse.csr_array(X))
    with pytest.raises(pflm.InputError, match=r"needs \(rows, 8\)"):
        pflm.fit_arrays(y, X, Z, **FIXED).predict_arrays(X, sparse.csr_array(Z[:, 1:]))


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e200, -999])
@pytest.mark.parametrize(
    "options", [{}, {"missing": "raise"}, {"weights": 1.0 * ~np.isin(np.arange(120), [5, 9])}]
)
def test_bad_entries_are_told_of_as_dense_ones_are(arrays, value, options):
    y, X, Z = arrays
    clean = pflm.fit_arrays(y, X, Z, **FIXED)
    Z[9, 0] = Z[5, 1] = Z[5, 6] = value

    def outcome(z):
        fit, said = told(lambda: pflm.fit_arrays(y, X, z, **FIXED, **options))
        return getattr(fit, "nobs", fit), said, told(lambda: clean.predict_arrays(X, z).round(8))

    np.testing.assert_equal(outcome(sparse.csr_array(Z)), outcome(Z))


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ z1 + ... + z8", "y ~ z3 + z1*z2 + C(z4) + z5"])
@pytest.mark.parametrize("fill", [0.0, 2.0, np.nan])
def test_sparse_columns_with_any_fill_value(frame, formula, fill):
    frame.loc[[4, 7], "z3"] = frame.loc[7, "z5"] = np.nan
    thin = as_sparse(frame, fill).assign(z5=frame.z5)
    (got, said), (want, expected) = (
        told(lambda rows=rows: pflm.fit(formula, rows, **FIXED)) for rows in (thin, frame)
    )
    assert said == expected and "Dropped 2 rows" in said[0]
    assert_same_fit(got, want)
    assert_allclose(want.predict(thin), want.predict(frame))


def test_all_that_is_asked_of_new_rows(frame):
    fit, thin = pflm.fit("y ~ .", frame, lam=0.1), as_sparse(frame)
    assert_allclose(fit.contributions(thin), fit.contributions(frame))
    assert_allclose(fit.predict_interval(thin), fit.predict_interval(frame))


@pytest.mark.parametrize(
    "options",
    [{"groups": np.arange(120) // 3}, {"weights": np.full(120, 2), "weight_kind": "frequency"}],
)
def test_folds_do_not_depend_on_the_form(arrays, options):
    y, _, Z = arrays
    got, want = (pflm.fit_arrays(y, None, z, **options) for z in (sparse.csr_array(Z), Z))
    assert_allclose(got.cv_fitted, want.cv_fitted, atol=0.01)


@pytest.mark.parametrize(
    "right", ["x + C(g)", "0 + C(g) + x", "x * C(g)", "C(g, contr.treatment(5)) + np.log(x)"]
)
def test_many_levels_give_formulaics_dummies(right):
    rng, g = np.random.default_rng(0), np.arange(400) % 100
    data = pd.DataFrame({"g": g, "x": rng.uniform(1, 2, 400)})
    data["y"] = data.x + rng.normal(size=100)[g] + rng.normal(size=400)
    dummies = pd.DataFrame(model_matrix(right, data))
    Z = dummies.drop(columns="Intercept", errors="ignore").astype(float).copy()
    got = pflm.fit(f"y ~ {right}", data, **FIXED)
    want = pflm.fit_arrays(data.y, None, Z, intercept="Intercept" in dummies, **FIXED)
    assert_same_fit(got, want)
    assert_allclose(got.predict(data.iloc[[7, 0]]), got.fitted[[7, 0]])
    with pytest.raises(pflm.InputError, match="a level that the model does not have"):
        got.predict(data.assign(g=100))


@pytest.mark.parametrize(
    "settings", [{}, {"curves": slice(6)}, {"formula": "fn(x0:x5) + . - x13 + I(x13**2)"}]
)
def test_estimators(arrays, settings):
    y, table = arrays[0], np.hstack(arrays[1:])
    got, want = (
        PFLMRegressor(**settings, **FIXED).fit(X, y) for X in (sparse.csr_matrix(table), table)
    )
    assert_same_fit(got.fit_, want.fit_)
    assert_allclose(got.predict(sparse.coo_array(table)), want.predict(table), **CLOSE)


def test_estimators_heed_fill_values(frame):
    X, y = frame.drop(columns="y"), frame.y > 0
    got, want = (PFLMClassifier(**FIXED).fit(rows, y) for rows in (as_sparse(X, 2.0), X))
    assert_same_fit(got.fit_, want.fit_)
    assert_array_equal(want.predict(as_sparse(X)), want.predict(X))
    with pytest.raises(ValueError, match="NaN"):
        want.predict(as_sparse(X.replace(0, np.nan), np.nan))


def test_beside_dask_arrays(arrays):
    y, X, Z = arrays
    lazy = pytest.importorskip("dask.array").from_array(X, chunks=(50, -1))
    got, want = (pflm.fit_arrays(y, lazy, z, **FIXED) for z in (sparse.coo_matrix(Z), Z))
    assert_allclose(got.params, want.params, **CLOSE)
    assert_allclose(got.predict_arrays(lazy, sparse.coo_matrix(Z)), want.fitted, **CLOSE)


def test_prediction_makes_nothing_dense():
    rng, width = np.random.default_rng(0), 2000
    places = np.arange(20_000).repeat(4), rng.integers(width, size=80_000)
    Z = sparse.csr_array((rng.normal(size=80_000), places), (20_000, width))
    fit = pflm.fit_arrays(rng.normal(size=100), None, Z[:100], lam=0.1)
    assert peak_bytes(lambda: fit.predict_arrays(None, Z)) < 8 * Z.shape[0] * width / 20


def test_a_factor_of_many_levels_has_no_dense_dummies():
    rng, count = np.random.default_rng(0), 300
    data = pd.DataFrame({"g": np.arange(50_000) % count, "y": rng.normal(size=50_000)})
    fit = pflm.fit("y ~ C(g)", data.head(2 * count), lam=0.1)
    assert peak_bytes(lambda: fit.predict(data)) < 8 * len(data) * count / 10
