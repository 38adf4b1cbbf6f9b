"""Fits on a cluster of two worker processes on loopback."""

import os
from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from oracle import make

import pflm_numba as pflm

pytestmark = pytest.mark.slow

FORMULA = "y ~ fn(X) + z1 + ... + z30 + site + bs(z31, df=4) + scale(z32)"


@pytest.fixture(scope="module", autouse=True)
def client():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as started,
    ):
        yield started


@pytest.fixture(scope="module")
def frame():
    data = pflm.datasets.simulate(900, p=32, points=300)[0]
    rows = np.arange(900)
    # Sorted levels: no partition sees them all.
    return data.assign(site=np.repeat(["c", "a", "b"], 300), fold=rows % 4, w=1.0 + rows % 3)


def cut(frame, ends, load=lambda part: part):
    parts = [dask.delayed(load)(frame.iloc[a:b]) for a, b in pairwise([0, *ends, len(frame)])]
    return dd.from_delayed(parts, meta=frame.iloc[:0], verify_meta=False)


def assert_same(got, want):
    assert (got.nobs, got.terms["X"].kernel) == (want.nobs, want.terms["X"].kernel)
    pd.testing.assert_series_equal(got.params, want.params, atol=1e-6, rtol=0)
    for read in (
        lambda f: f.slope(),
        lambda f: f.cv_errors,
        lambda f: f.conf_int(),
        lambda f: f.objective,
    ):
        assert_allclose(read(got), read(want), atol=1e-6)


@pytest.mark.parametrize("ends", [[], [0, 7, 7, 500, 900], range(100, 900, 100)])
@pytest.mark.parametrize(
    "options", [{}, {"cv": "fold", "weights": "w", "criterion": "cv"}], ids=["defaults", "search"]
)
def test_equals_the_fit_in_memory(frame, ends, options):
    assert_same(pflm.fit(FORMULA, cut(frame, ends), **options), pflm.fit(FORMULA, frame, **options))


def test_results_are_lazy_and_gaps_are_counted(frame, tmp_path):
    frame = frame.copy()
    frame.loc[[3, 600], "z1"] = frame.loc[[5, 700], "X_0"] = np.nan
    lazy = dd.from_pandas(frame, npartitions=3)
    with pytest.warns(pflm.DataWarning) as seen:
        fit = pflm.fit(FORMULA, lazy, weights=lazy.w)
    assert [str(warning.message)[:16] for warning in seen] == [
        "Dropped 2 rows f",
        "Filled 2 missing",
    ]
    want = pflm.fit(FORMULA, frame, weights="w", missing="ignore")
    pd.testing.assert_series_equal(fit.fitted.compute(), want.fitted)
    pd.testing.assert_series_equal(fit.resid.compute(), want.resid)
    pd.testing.assert_series_equal(want.predict(lazy).compute(), want.predict(frame))
    fit.save(tmp_path / "fit")
    assert str(pflm.load(tmp_path / "fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("n", [700, 40])
def test_arrays(n):
    case, labels = make(n=n, points=90), np.arange(n) % 3
    X, Z = da.from_array(case.X, chunks=(n // 3, 50)), da.from_array(case.Z, chunks=n // 2)
    fit = pflm.fit_arrays(da.from_array(case.y), X, Z, grid=case.grid, cv=da.from_array(labels))
    want = pflm.fit_arrays(case.y, case.X, case.Z, grid=case.grid, cv=labels)
    assert_same(fit, want)
    assert_allclose(fit.predict_arrays(X, Z).compute(), want.fitted, atol=1e-6)
    assert_allclose(fit.resid.compute(), want.resid, atol=1e-6)


def test_the_data_is_read_a_few_times_and_never_by_the_driver(frame, tmp_path):
    def load(part):
        with open(tmp_path / str(part.index[0]), "a") as log:
            print(os.getpid(), file=log)
        return part

    pflm.fit(FORMULA, cut(frame, [300, 600], load), criterion="cv")
    readers = (tmp_path / "600").read_text().split()
    assert len(readers) <= 5
    assert str(os.getpid()) not in readers


def test_a_worker_killed_mid_fit(frame, tmp_path):
    def load(part):
        if part.index[0] == 600:
            with open(tmp_path / "reads", "a") as log:
                log.write("x")
            if (tmp_path / "reads").read_text() == "xxx":
                os._exit(1)
        return part

    assert_same(pflm.fit(FORMULA, cut(frame, [300, 600], load)), pflm.fit(FORMULA, frame))
    assert len((tmp_path / "reads").read_text()) > 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"sketch": "ros"}, "Drop sketch"),
        (FORMULA, {"groups": "site"}, "groups is not supported"),
        (FORMULA, {"weights": np.ones(900)}, "name a column"),
        (FORMULA, {"cv": "z1"}, "at most 100 folds"),
        ("y ~ I(z1 - z1.mean())", {}, "depends on other rows"),
        ("y ~ C(z1) + C(z2)", {}, "limit is 1,000"),
        ("y ~ fn(X) + z99", {}, "no column 'z99'"),
    ],
)
def test_refusals(frame, formula, options, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(formula, cut(frame, [400]), **options)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(z1) + s(np.exp(z2)):site + z3", {"weights": "w"}),
        ("ridge(z1 + ... + z30) + fn(deriv(msc(X), 1))", {"cv": "fold"}),
        ("gp(msc(X), z1) + z2", {"sketch": "subsample", "sketch_size": 60}),
        ("gp(z1, z2) + s(z3)", {"cv": "fold"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*shape in common")
def test_other_terms_are_fitted_as_in_memory(frame, terms, options):
    frame = frame[:400].assign(site=np.repeat(["b", "a"], 200))
    got = pflm.fit(f"y ~ {terms}", cut(frame, [10, 10, 250]), **options)
    want = pflm.fit(f"y ~ {terms}", frame, **options)
    assert_allclose(got.predict(cut(frame, [99])).compute(), want.fitted, atol=2e-3)
    assert_allclose(got.predict_interval(frame[:5]), want.predict_interval(frame[:5]), atol=2e-3)


def test_a_ridge_block_wider_than_the_data_is_fitted_as_in_memory(frame):
    got, want = (
        pflm.fit("y ~ ridge(z1 + ... + z32)", data) for data in (cut(frame[:25], [9]), frame[:25])
    )
    assert_allclose(got.predict(frame), want.predict(frame), atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("gp(X)", {"sketch": "ros"}, "subsample"),
        ("gp(z1) + fn(X)", {"sketch": "subsample"}, r"fn\(X\) is exact"),
    ],
)
def test_terms_that_need_all_rows_at_once_are_refused(frame, terms, options, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"y ~ {terms}", cut(frame, [400]), **options)
