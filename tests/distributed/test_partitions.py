"""A Dask frame gives what the same frame gives in memory, however its rows are cut."""

import warnings
from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import FIXED, make

import pflm_numba as pflm

N = 200
ROWS = np.arange(N)
CASE = make(n=N, points=8, p=2)


@pytest.fixture(autouse=True)
def no_cluster():
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


def table(**columns):
    frame = pd.DataFrame(CASE.X).add_prefix("X_").assign(y=CASE.y, z=CASE.Z[:, 0])
    return frame.assign(**columns)


def cut(frame, ends):
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in pairwise([0, *ends, len(frame)])]
    return dd.from_delayed(parts, meta=frame.iloc[:0], verify_meta=False)


def outcome(formula, data, options):
    """The results or the refusal, and the warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", pflm.DataWarning)
        try:
            fit = pflm.fit(formula, data, **options)
            result = fit.conf_int().assign(coef=fit.params, sigma=fit.sigma, mu=fit.mu)
        except pflm.InputError as error:
            result = str(error)
    return result, [
        str(warning.message)[:90] for warning in seen if warning.category is pflm.DataWarning
    ]


def late(values, early):
    return pd.Series([early] * 150 + list(np.resize(np.array(values, object), 50)), dtype=object)


KNOTS = np.array([0.0, 1.0, 2.0])
CASES = {
    "many levels": ("g", table(g=[f"s{k % 30}" for k in ROWS]), {}),
    "an identifier later": ("g", table(g=[f"s{k * (k > 70)}" for k in ROWS]), {}),
    "numbers as text later": ("g", table(g=[f"{k}.5" if k > 70 else "n/a" for k in ROWS]), {}),
    "a misspelling later": ("g", table(g=late(["A", "b"], "a")), {}),
    "labels only later": ("g", table(g=late(["v", "u"], None)), {}),
    "booleans only later": ("I(~g)", table(g=late([True, False], None)), {}),
    "levels that descend": ("g * z", table(g=np.repeat(["w", "v"], 100)), {}),
    "declared order": (
        "g + I(g > 'w'):z",
        table(g=pd.Categorical(np.repeat(list("uvwv"), 50), list("wvux"), True)),
        {},
    ),
    "large integers": ("C(g)", table(g=2**60 + ROWS // 70), {}),
    "a constant as long as a partition": ("bs(z, knots=KNOTS)", table(), {}),
    "a no-data code": ("z", table(X_3=np.where(ROWS > 20, -1e30, CASE.X[:, 3])), {}),
    "thin curves": ("z", table().mask((ROWS % 60 == 1)[:, None] & (np.arange(10) < 6)), {}),
    "frequency weights": ("z", table(w=1 + ROWS % 5), {"weights": "w", "weight_kind": "frequency"}),
    # Only in memory do default folds keep repeated rows together, so lam is given.
    "replicates": ("z", table().iloc[ROWS % 70].reset_index(drop=True), {"lam": 0.02}),
    "replicates in given folds": (
        "z",
        table(f=ROWS % 5).iloc[ROWS % 70].reset_index(drop=True),
        {"cv": "f"},
    ),
    "too many slopes": ("fn(X):C(g)", table(g=ROWS // 5), {}),
}


@pytest.mark.parametrize("ends", [[], [0, 3, 3, 100], range(10, N, 10)], ids=["one", "odd", "many"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_results_refusals_and_warnings_are_those_in_memory(name, ends):
    terms, frame, options = CASES[name]
    formula = f"y ~ fn(X) + {terms}"
    (got, said), (want, expected) = (
        outcome(formula, data, options) for data in (cut(frame, ends), frame)
    )
    assert said == expected
    if isinstance(want, str):
        assert got == want
    else:
        pd.testing.assert_frame_equal(got, want, atol=1e-6)


@pytest.mark.parametrize("terms", ["g", "C(g)", "I(g.cat.codes)"])
def test_unknown_categories_are_in_the_order_of_the_computed_frame(terms):
    lazy = cut(table(g=np.repeat(list("wvuv"), 50)), [40, 120]).astype({"g": "category"})
    got, want = (pflm.fit(f"y ~ {terms}", data, lam=0).params for data in (lazy, lazy.compute()))
    pd.testing.assert_series_equal(got, want)


@pytest.mark.parametrize(
    "formula", ["I(y / y.max()) ~ z", "y ~ I(z / z.max())", "y ~ offset(z - z.min())"]
)
def test_what_depends_on_other_rows_is_refused(formula):
    with pytest.raises(pflm.InputError, match="other rows"):
        pflm.fit(formula, cut(table().sort_values("z"), [100]))


def test_lazy_prediction_refuses_at_once_what_it_cannot_do():
    frame, lazy = table(), cut(table(), [100])
    with pytest.warns(pflm.DataWarning):
        fit = pflm.fit("y ~ I(z / z.max())", frame)
    with pytest.raises(pflm.InputError, match="other rows"):
        fit.predict(lazy)
    fit = pflm.fit("y ~ fn(X)", lazy, offset=lazy.z)
    for data in (frame, lazy):
        with pytest.raises(pflm.InputError, match="needs offset="):
            fit.predict(data)
    assert_allclose(fit.predict(frame, offset="z"), fit.fitted.compute())


def test_curves_whose_times_change_in_a_later_partition_are_refused():
    times = [np.arange(8.0), np.r_[0, 0.5, 2:8]]
    cells = [pd.Series(row, times[k >= 100]) for k, row in enumerate(CASE.X)]
    with pytest.raises(pflm.InputError, match="one common grid"):
        pflm.fit("y ~ fn(X)", cut(pd.DataFrame({"y": CASE.y, "X": cells}), [100]))


def test_frames_beside_dask_arrays_keep_their_labels():
    X = pd.DataFrame(CASE.X, columns=[90, 80, 50, 40, 30, 25, 22, 10])
    Z, weights = pd.DataFrame(CASE.Z, columns=["age", "dose"]), pd.Series(1.0 + ROWS % 3)[::-1]
    want = pflm.fit_arrays(CASE.y, X, Z, weights=weights, **FIXED)
    fit = pflm.fit_arrays(da.from_array(CASE.y, 50), X, Z, weights=weights, **FIXED)
    pd.testing.assert_series_equal(fit.slope(), want.slope())
    pd.testing.assert_series_equal(fit.params, want.params)
    lazy_X, lazy_Z = da.from_array(CASE.X, 70), da.from_array(CASE.Z, 70)
    assert_allclose(fit.predict_arrays(lazy_X, Z[["dose", "age"]]).compute(), want.fitted)
    assert_allclose(fit.predict_arrays(X.iloc[:, ::-1], lazy_Z).compute(), want.fitted)
    with pytest.raises(pflm.InputError, match="different indexes"):
        pflm.fit_arrays(pd.Series(CASE.y)[::-1], lazy_X, Z)


def test_limits_are_refused_before_dummies_are_built():
    rows = np.arange(200_000)
    lazy = dd.from_pandas(pd.DataFrame({"y": rows, "id": rows // 2}), npartitions=2)
    with pytest.raises(pflm.InputError, match="limit is 1,000"):
        pflm.fit("y ~ C(id)", lazy)
    with pytest.raises(pflm.InputError, match="no sampling weights"):
        pflm.fit("y ~ 1", lazy, weights="id", weight_kind="sampling")


@pytest.mark.parametrize("lazy", ["y", "Z"])
def test_arrays_of_successes_and_failures(lazy):
    ill = np.random.default_rng(0).binomial(5, 1 / (1 + np.exp(-CASE.Z[:, 0])))
    arrays = {"y": np.column_stack([ill, 5 - ill]), "X": None, "Z": CASE.Z}
    want = pflm.fit_arrays(**arrays, family="binomial", lam=0)
    arrays[lazy] = da.from_array(arrays[lazy], chunks=(70, 1))
    got = pflm.fit_arrays(**arrays, family="binomial", lam=0)
    assert_allclose(got.conf_int(), want.conf_int(), rtol=1e-4)
    assert_allclose(got.resid.compute(), want.resid, atol=1e-3)
    assert got.loglik == pytest.approx(want.loglik, abs=1e-3)


def test_a_mask_for_weights_is_no_cause_to_warn():
    data = pd.DataFrame({"y": ROWS % 3, "z": CASE.Z[:, 0], "w": 1 * (ROWS % 5 > 0)})
    assert pflm.fit("y ~ z", dd.from_pandas(data, 2), family="poisson", weights="w").nobs == 160
