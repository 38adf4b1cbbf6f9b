"""Transforms inside terms, against the same done beforehand."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter

import pflm_numba as pflm
from pflm_numba.curves.derivatives import derivative

GRID = np.linspace(900, 1090, 40)


@pytest.fixture
def spectra():
    rng = np.random.default_rng(0)
    shapes = 20 + np.sin(GRID / 30) * 5 + rng.normal(size=(90, 40)).cumsum(axis=1) / 3
    X = shapes * rng.uniform(0.5, 2, (90, 1)) + rng.uniform(0, 3, (90, 1))
    return X, shapes[:, 10] - shapes[:, 25] + 0.1 * rng.normal(size=90)


def snv_of(X):
    return (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True)


def msc_of(X):
    gain, shift = np.polyfit(X[:60].mean(axis=0), X.T, 1)
    return (X - shift[:, None]) / gain[:, None]


def deriv_of(X, order, window=11):
    return savgol_filter(X, window, max(order, 2), order, GRID[1] - GRID[0])


@pytest.mark.parametrize("term", ["fn", "gp"])
@pytest.mark.parametrize(
    ("text", "made"),
    [
        ("snv(X)", snv_of),
        ("msc(X)", msc_of),
        ("deriv(X, 2, window=7)", lambda X: deriv_of(X, 2, 7)),
        ("snv(deriv(np.log1p(X)))", lambda X: snv_of(deriv_of(np.log1p(X), 1))),
        ("msc(np.sqrt(msc(X)))", lambda X: msc_of(np.sqrt(msc_of(X)))),
        ("-np.log10(X / 100)", lambda X: -np.log10(X / 100)),
    ],
)
def test_a_transform_equals_one_made_beforehand(spectra, term, text, made, tmp_path):
    X, y = spectra
    fit = pflm.fit(f"y ~ {term}({text}, grid=GRID)", {"y": y[:60], "X": X[:60]}, mu=1e-3)
    want = pflm.fit(f"y ~ {term}(X, grid=GRID)", {"y": y[:60], "X": made(X)[:60]}, mu=1e-3)
    fit.save(tmp_path / "fit")
    expected = want.predict({"X": made(X)[60:]})
    assert_allclose(pflm.load(tmp_path / "fit").predict({"X": X[60:]}), expected, atol=1e-4)
    assert_allclose(fit.predict_arrays(X[60:61]), expected[:1], atol=1e-4)


def test_msc_learns_from_the_rows_in_use_by_their_weights(spectra):
    X, y = spectra
    counts = np.arange(90) % 3
    rows = np.repeat(np.arange(90), counts)
    weighted = pflm.fit("y ~ fn(msc(X))", {"y": y, "X": X}, weights=counts, mu=0.01, tol=1e-12)
    with pytest.warns(pflm.DataWarning, match="near-copy"):
        repeated = pflm.fit("y ~ fn(msc(X))", {"y": y[rows], "X": X[rows]}, mu=0.01, tol=1e-12)
    assert_allclose(weighted.predict({"X": X}), repeated.predict({"X": X}), atol=1e-6)


@pytest.mark.parametrize(("order", "want"), [(1, lambda t: 6 * t - 2), (2, lambda t: 6 + 0 * t)])
def test_derivatives_of_a_parabola_are_exact_on_an_uneven_grid(order, want):
    grid = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.3, 50))
    assert_allclose(derivative((3 * grid**2 - 2 * grid)[None], grid, order, 7, 2)[0], want(grid))


def test_no_window_reaches_across_a_removed_band():
    grid = np.r_[0:20, 60:80].astype(float)
    assert_allclose(derivative((2 * grid + 100 * (grid > 40))[None], grid, 1, 11, 2), 2)


def test_a_curve_may_stand_both_plain_and_transformed(data):
    fit = pflm.fit("y ~ fn(nir) + fn(deriv(nir, window=5)) + .", data)
    assert list(fit.terms) == ["nir", "deriv(nir, window=5)"]
    assert list(fit.params.index) == ["age", "batch[T.b]", "batch[T.c]"]


def halved(X):
    return X / 2


def test_the_callers_own_function_keeps_its_name_and_needs_a_pickle(spectra, tmp_path):
    (X, y), snv = spectra, halved  # noqa: F841
    fit = pflm.fit("y ~ fn(snv(X))", {"y": y, "X": X}, mu=0.01)
    want = pflm.fit("y ~ fn(X)", {"y": y, "X": X / 2}, mu=0.01)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict({"X": X}), want.fitted)
    with pytest.raises(pflm.InputError, match=r"your function snv.*pickle"):
        fit.save(tmp_path / "fit")


def across_rows(X):
    return X - X.mean(axis=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fn(np.log(nir))", r"np\.log\(nir\) is nan in row \d+"),
        ("fn(deriv(nir, 1, window=4))", "odd number"),
        ("fn(deriv(nir, 1, window=41))", "curve's length"),
        ("fn(deriv(nir, -1))", "order"),
        ("fn(deriv(nir, width=3))", "width"),
        ("fn(snv(nir, 2))", "not understood"),
        ("fn(snv(nir * 0))", "flat"),
        ("fn(nir * age)", "not understood"),
        ("fn(across_rows(nir))", "other rows"),
        ("s(snv(age))", "needs a curve"),
        ("snv(nir)", r"fn\(snv\(X\)\)"),
    ],
)
def test_refusals(data, text, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"y ~ {text}", data)


@pytest.mark.filterwarnings("ignore:.*shape in common")
def test_an_empty_curve_is_dropped_and_not_blamed_on_the_transform(data):
    data = data.copy()
    data.loc[3, data.filter(like="nir").columns] = np.nan
    fit = pflm.fit("y ~ fn(msc(snv(nir)))", data, missing="ignore")
    assert fit.nobs == 59
    assert pd.isna(fit.predict(data)).to_numpy().nonzero()[0].tolist() == [3]


@pytest.mark.parametrize("step", [1e-6, 1e6, 1e9])
@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_a_derivative_is_exact_in_any_unit(order, step):
    points = np.arange(30.0)
    found = derivative(points[None] ** order, step * points, order, 11, max(order, 2))
    assert_allclose(found * step**order, math.factorial(order), rtol=1e-5)


@pytest.mark.parametrize("term", ["fn(msc(X))", "gp(deriv(msc(X)))"])
def test_msc_of_centred_curves_names_the_cause(spectra, term):
    X, y = spectra
    with pytest.raises(pflm.InputError, match="If they were centred"):
        pflm.fit(f"y ~ {term}", {"y": y, "X": X - X.mean(axis=0)})
    with pytest.warns(pflm.DataWarning, match="If they were centred"):
        pflm.fit(f"y ~ {term}", {"y": y, "X": X - X[:60].mean(axis=0)})
