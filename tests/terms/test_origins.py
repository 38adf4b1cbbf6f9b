"""A shift of a curve or a column that another term can absorb leaves the fit as it is."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pflm_numba as pflm

T = np.linspace(0, 1, 20)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 8)) @ np.array([np.cos(k * np.pi * T) / (1 + k) for k in range(8)])
Z, U, NOISE = RNG.normal(size=(3, 200))
G = RNG.choice(list("abc"), 200)
SCORE = X @ np.sin(3 * T) / 10
OTHERS = {f"n{k}": column for k, column in enumerate(RNG.normal(size=(60, 200)))}


def table(mean, shift=0.0, z=Z):
    curves = pd.DataFrame(X + shift, columns=[f"X_{k}" for k in range(20)])
    return curves.assign(y=mean + 0.2 * NOISE, z=z, u=U, g=G, **OTHERS)


@pytest.mark.parametrize(
    "terms", ["fn(X) * s(z)", "fn(X):s(z) + s(u, z)", "fn(X):s(z):g + s(z):g + g"]
)
def test_a_varying_slope_is_the_same_about_any_mean_curve(terms):
    mean = SCORE * np.sin(2 * Z)
    plain, shifted = (
        pflm.fit(f"y ~ {terms}", table(mean, shift), lam=0) for shift in (0, 273.15 + 50 * T)
    )
    assert_allclose(shifted.fitted, plain.fitted, atol=1e-3)


def test_a_varying_slope_acts_on_the_difference_from_the_mean_curve(tmp_path):
    rows = table(SCORE * np.sin(2 * Z), 273.15)
    pflm.fit("y ~ fn(X) * s(z)", rows).save(tmp_path / "fit")
    fit = pflm.load(tmp_path / "fit")
    slopes = fit.slope(grid={"z": Z[:4]}).to_numpy().T
    own = np.trapezoid((X[:4] - X.mean(axis=0)) * slopes)
    smooth = fit.effect("s(z)", Z[:4]).estimate
    assert_allclose(fit.predict(rows[:4]), fit.intercept + own + smooth, atol=1e-8)
    lazy = pflm.fit("y ~ fn(X) * s(z)", dd.from_pandas(rows, npartitions=2))
    assert_allclose(lazy.predict(rows), fit.predict(rows), atol=0.02)


def test_without_a_smooth_beside_it_a_varying_slope_keeps_the_origin():
    fit = pflm.fit("y ~ fn(X):s(z)", table(SCORE * np.sin(2 * Z), 1.0))
    slopes = fit.slope(grid={"z": Z[:4]}).to_numpy().T
    assert_allclose(fit.fitted[:4], fit.intercept + np.trapezoid((X[:4] + 1) * slopes))


@pytest.mark.parametrize(
    ("terms", "mean"), [("fn(X):g + g", SCORE * (G == "a")), ("fn(X) * z", SCORE * Z)]
)
def test_the_lasso_spares_the_scalars_that_absorb_a_shift(terms, mean):
    mean, formula = mean + OTHERS["n0"], f"y ~ {terms} + n0 + ... + n59"
    plain, near, far = (pflm.fit(formula, table(mean, shift)) for shift in (0, 5, 273.15))
    assert_allclose(far.fitted, near.fitted, atol=0.01)
    assert np.std(far.fitted - mean) < 1.15 * np.std(plain.fitted - mean)


def test_an_additive_surface_follows_a_steep_mean(tmp_path):
    mean, trend = 2 * np.sin(2 * X).mean(axis=1), 100 * np.sin(4 * T)
    plain, fit = (pflm.fit("y ~ af(X)", table(mean, shift)) for shift in (0, trend))
    assert np.std(fit.fitted - mean) < 1.15 * np.std(plain.fitted - mean)
    fit.save(tmp_path / "fit")
    fit, curve = pflm.load(tmp_path / "fit"), (X + trend)[0]
    # The surface is still shown against the curve's own values.
    surface = fit.effect("af(X)", {"value": curve}).estimate.to_numpy().reshape(20, 20)
    found = fit.predict(table(mean, trend)[:1]).item()
    assert found == pytest.approx(fit.intercept + np.trapezoid(surface.diagonal()))
    band = fit.effect("af(X)", {"point": 5, "value": trend[5] + np.array([-0.8, 0.8])})
    assert band.upper.iloc[0] < band.lower.iloc[1]
    fit.plot.effect("af(X)", ax=Figure().subplots())
    fit.plot.slices(ax=Figure().subplots())


def test_dask_spares_them_too():
    rows = table(SCORE * (G == "a") + OTHERS["n0"], 273.15)
    fit, lazy = (
        pflm.fit("y ~ fn(X):g + g + n0 + n1", data, lam=0.05, mu=0.01)
        for data in (rows, dd.from_pandas(rows, npartitions=2))
    )
    assert_allclose(lazy.predict(rows), fit.fitted, atol=1e-3)
    assert np.std(fit.resid) < 0.25


@pytest.mark.parametrize(("term", "effect"), [("fn(X)", SCORE), ("s(u)", np.sin(2 * U))])
def test_a_multiplier_far_from_zero_is_centred(term, effect, tmp_path):
    mean, formula = effect * (1 + Z), f"y ~ {term} * z"
    centred, rows = pflm.fit(formula, table(mean, z=Z - Z.mean())), table(mean, z=Z + 2000)
    pflm.fit(formula, rows).save(tmp_path / "fit")
    fit = pflm.load(tmp_path / "fit")
    assert_allclose(fit.predict(rows), centred.fitted, atol=1e-3)
    assert "z is at its mean" in " ".join(str(fit.summary()).split())
    lazy = pflm.fit(formula, dd.from_pandas(rows, npartitions=2))
    assert_allclose(lazy.predict(rows), centred.fitted, atol=0.1)


def test_a_dummy_keeps_its_origin():
    fit = pflm.fit("y ~ fn(X) * z", table(SCORE * (Z > 0), z=1.0 * (Z > 0)))
    assert abs(fit.integral("X").estimate) < 0.1


def test_a_varying_slope_that_nothing_centres_warns_far_from_zero():
    with pytest.warns(pflm.DataWarning, match=r"lie far from zero.*add s\(z\)"):
        pflm.fit("y ~ fn(X):s(z)", table(SCORE * Z, 273.15), mu=0.1)


def test_slopes_beside_random_intercepts_warn_far_from_zero():
    formula, mean = "y ~ fn(X):g + (1 | g)", SCORE * (G == "a")
    assert np.std(pflm.fit(formula, table(mean)).fitted - mean) < 0.1
    with pytest.warns(pflm.DataWarning, match="far from zero.*Centre the curves"):
        pflm.fit(formula, table(mean, 273.15))
