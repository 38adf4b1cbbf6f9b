"""Band-pass kernels, against closed forms, fine quadrature and dense kernel ridge regression."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.terms import band_pass, kernels, slope_candidates
from pflm_numba.terms.band_pass import BandPass

UNEVEN = np.r_[0, np.sort(np.random.default_rng(0).random(148)), 1]
# The r-th derivative of a Matern process has the covariance polyval(SHAPES[r], d) * exp(-d).
SHAPES = {1: [-1, 1, 1], 2: [1 / 3, -2, 1, 1]}


def spectra(n, grid, seed=0):
    """Narrow peaks, the first of which is the response, on far larger smooth baselines."""
    rng = np.random.default_rng(seed)
    amounts, k = rng.normal(size=(n, 12)), np.arange(25)
    peaks = np.exp(-0.5 * ((grid - np.linspace(0.3, 0.7, 12)[:, None]) / 0.008) ** 2)
    baselines = (100 * rng.normal(size=(n, 25)) / (1 + k) ** 2) @ np.cos(np.pi * np.outer(k, grid))
    curves = amounts @ peaks + baselines + 0.01 * rng.normal(size=(n, len(grid)))
    return amounts[:, 0] + 0.05 * rng.normal(size=n), curves


@pytest.mark.parametrize("order", [1, 2])
def test_it_is_a_matern_derivative_reflected_at_both_ends(order):
    kernel, t = BandPass(0.1, order), np.linspace(0, 1, 41)
    lags = np.array([t[:, None] + sign * t + 2 * turn for sign in (1, -1) for turn in (-1, 0, 1)])
    d = np.abs(lags) * np.sqrt(3) / 0.1
    want = (np.polyval(SHAPES[order], d) * np.exp(-d)).sum(axis=0)
    constant = kernel.variances[0]
    assert_allclose(kernel(t[:, None], t), constant + (1 - constant) * want, atol=1e-4)


@pytest.mark.parametrize("cells", [2**20, 2**13])
def test_on_a_grid_it_integrates_the_linear_interpolant(cells, monkeypatch):
    monkeypatch.setattr(band_pass, "BLOCK_CELLS", cells)
    kernel, fine = BandPass(0.03, 2), np.union1d(UNEVEN, np.linspace(0, 1, 8001))
    curves, weights = spectra(3, UNEVEN)[1], kernels.trapezoid_weights(UNEVEN)
    masses = [np.interp(fine, UNEVEN, x) * kernels.trapezoid_weights(fine) for x in curves]
    scores = masses @ np.cos(np.pi * np.outer(fine, np.arange(512)))
    want, averaged = scores * kernel.variances @ scores.T, kernels.on_grid(kernel, UNEVEN)
    for smoothed in (
        kernels.integrate(averaged, curves, UNEVEN, weights),
        curves * weights @ averaged(UNEVEN[:, None], UNEVEN),
    ):
        assert_allclose(smoothed @ (curves * weights).T, want, atol=1e-3 * want.max())


@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("options", [{}, {"sketch": "gaussian", "sketch_size": 150}])
def test_a_fit_is_dense_kernel_ridge_regression(n, options):
    (y, X), kernel = spectra(n, UNEVEN), BandPass(0.01, 2)
    options = options and options | {"sketch_size": min(n, 150)}
    fit = pflm.fit_arrays(y, X, grid=UNEVEN, kernel=kernel, mu=1e-3, tol=1e-12, **options)
    masses = X * kernels.trapezoid_weights(UNEVEN)
    gram = masses @ oracle.gram(kernels.on_grid(kernel, UNEVEN), UNEVEN) @ masses.T
    assert_allclose(fit.fitted, oracle.kernel_ridge(gram, y, 1e-3)[0], atol=1e-5)
    assert_allclose(fit.intercept + masses @ fit.slope(), fit.fitted, atol=1e-7)
    between = np.linspace(0, 1, 37)
    assert_allclose(fit.slope(grid=between), np.interp(between, UNEVEN, fit.slope()), atol=1e-5)


def test_spectra_choose_one_which_can_be_given_again_and_saved(tmp_path):
    y, X = spectra(30, np.linspace(0, 1, 300))
    fit = pflm.fit_arrays(y, X)
    term = fit.terms["X"]
    assert term.kernel == BandPass(term.kernel.length_scale, term.kernel.order)
    assert "band-pass(" in str(fit.summary())
    again = pflm.fit_arrays(y, X, kernel=term.kernel, mu=term.mu)
    assert_allclose(again.fitted, fit.fitted, atol=1e-4)
    fit.save(tmp_path / "fit.pflm")
    for copy in (pflm.load(tmp_path / "fit.pflm"), pickle.loads(pickle.dumps(fit))):
        assert copy.terms["X"].kernel == term.kernel
        assert_allclose(copy.slope_band(), fit.slope_band(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("term", ["s(z)", "gp(X)", "fn(X):s(z)"])
def test_other_terms_take_it_as_any_function(term):
    y, X = spectra(40, np.linspace(0, 1, 20))
    data, kernel = {"y": y, "X": X, "z": np.linspace(0, 1, 40)}, BandPass(0.3, 1)
    fits = []
    for k in (kernel, kernel.__call__):  # noqa: B007
        fits.append(pflm.fit(f"y ~ {term[:-1]}, kernel=k)", data, mu=0.1, tol=1e-10))
    assert_allclose(fits[0].fitted, fits[1].fitted, atol=1e-4)


def test_the_choice_on_cosines_is_that_on_all_points(monkeypatch):
    """A removed band makes baselines jump, in the ranks of the points."""
    grid = np.delete(np.linspace(0, 1, 400), np.s_[40:90])
    y, X = spectra(400, grid)
    coarse = pflm.fit_arrays(y, X, grid=grid).terms["X"]
    monkeypatch.setattr(slope_candidates, "COSINES", (512,))
    fine = pflm.fit_arrays(y, X, grid=grid).terms["X"]
    assert isinstance(fine.kernel, BandPass) and coarse.kernel == fine.kernel
    assert coarse.mu == pytest.approx(fine.mu, rel=0.1)


def test_dask_chooses_as_memory_does():
    dd = pytest.importorskip("dask.dataframe")
    y, X = spectra(200, np.linspace(0, 1, 120))
    data = pd.DataFrame(X).add_prefix("X_").assign(y=y)
    lazy, fit = (pflm.fit("y ~ fn(X)", rows) for rows in (dd.from_pandas(data, 3), data))
    assert isinstance(fit.terms["X"].kernel, BandPass)
    assert lazy.terms["X"].kernel == fit.terms["X"].kernel
    assert_allclose(lazy.predict(data), fit.fitted, atol=1e-3)
