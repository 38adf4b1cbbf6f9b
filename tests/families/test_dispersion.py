"""Gamma, negative binomial and binomial-trial responses, against statsmodels and simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from responses import frame
from scipy.special import expit

import pflm_numba as pflm

ROWS, EXACT = frame(600), {"lam": 0, "tol": 1e-12}
DESIGN = sm.add_constant(ROWS[["z1", "z2"]])


def assert_same(fit, want):
    assert_allclose([fit.intercept, *fit.params], want.params, atol=1e-6)
    assert_allclose(fit.summary().scalars.se, want.bse[1:], rtol=1e-4)


def test_gamma_with_weights_and_an_offset():
    fit = pflm.fit("cost ~ z1 + z2", ROWS, family="gamma", weights="copies", offset="z3", **EXACT)
    family, weights = sm.families.Gamma(sm.families.links.Log()), ROWS.copies / ROWS.copies.mean()
    want = sm.GLM(ROWS.cost, DESIGN, family, offset=ROWS.z3, var_weights=weights).fit(tol=1e-14)
    assert_same(fit, want)
    assert fit.dispersion == pytest.approx(want.scale, rel=1e-4)


def test_gamma_does_not_depend_on_the_unit():
    a, b = (
        pflm.fit("cost ~ fn(X) + z1", ROWS.assign(cost=ROWS.cost * unit), family="gamma")
        for unit in (1e-9, 1e9)
    )
    assert_allclose(b.fitted / a.fitted, 1e18, rtol=1e-3)


def test_the_negative_binomial_and_its_theta():
    fit = pflm.fit("count ~ z1 + z2", ROWS, family="negbin", **EXACT)
    family = sm.families.NegativeBinomial(alpha=1 / fit.theta)
    assert_same(fit, sm.GLM(ROWS["count"], DESIGN, family).fit(tol=1e-14))
    joint = sm.NegativeBinomial(ROWS["count"], DESIGN).fit(disp=0)
    assert fit.theta == pytest.approx(1 / joint.params["alpha"], rel=0.02)


def test_theta_is_found_beside_a_curve_and_is_large_for_poisson_counts():
    data = frame(3000)
    fit = pflm.fit("count ~ fn(X) + z1 + ... + z4", data, family="negbin")
    assert fit.theta == pytest.approx(2, rel=0.12)
    data["count"] = np.random.default_rng(0).poisson(fit.fitted)
    assert pflm.fit("count ~ fn(X) + z1 + z2", data, family="negbin").theta > 50


def test_many_scalars_do_not_hide_the_spread():
    fit = pflm.fit("count ~ fn(X) + z1 + ... + z230", frame(200, 230, seed=19), family="negbin")
    assert 0.5 < fit.theta < 4


@pytest.mark.parametrize(("name", "family"), [("cost", "gamma"), ("count", "negbin")])
def test_new_rows_lie_within_their_intervals(name, family):
    new = frame(3000, seed=1)
    bounds = pflm.fit(f"{name} ~ fn(X) + z1 + z2", ROWS, family=family).predict_interval(new)
    assert 0.93 < new[name].between(bounds.lower, bounds.upper).mean() < 0.99


@given(st.integers(0, 10**6), st.sampled_from(["gamma", "negbin"]), st.sampled_from([4, 230]))
def test_the_gap_bounds_the_distance_to_the_optimum(seed, family, p):
    data, name = frame(80, p, seed), "cost" if family == "gamma" else "count"
    options = {"family": family, "mu": 0.05, "lam": 0.2}
    rough = pflm.fit(f"{name} ~ fn(X) + z1 + ... + z{p}", data, tol=1e-3, **options)
    variance = rough.fitted if family == "gamma" else 1 + rough.fitted / rough.theta
    pulls = 2 * (rough.resid / variance) @ (Z := data.filter(regex="^z")) / Z.std(ddof=0) / 80
    assert rough.converged and pulls.abs().max() < 0.25
    if family == "gamma":  # The other's objective moves with theta.
        exact = pflm.fit(rough.formula, data, tol=1e-12, **options)
        assert -1e-10 < rough.objective - exact.objective < rough.gap + 1e-10


@pytest.mark.filterwarnings("ignore:.*near-copy")
def test_trials_are_repeated_rows():
    options = {"family": "binomial", "mu": 0.02, "lam": 0.02, "tol": 1e-12}
    data = ROWS.assign(ill=ROWS.ill * (ROWS.index > 3), well=ROWS.well * (ROWS.index > 3))
    single = data.loc[data.index.repeat(data.ill + data.well)]
    single = single.assign(y=single.groupby(level=0).cumcount() < single.ill)
    got = pflm.fit("cbind(ill, well) ~ fn(X) + z1 + z2", data, **options)
    want = pflm.fit("y ~ fn(X) + z1 + z2", single, **options)
    assert got.nobs == len(data) - 4
    for read in (pflm.Fit.slope, pflm.Fit.slope_band, pflm.Fit.conf_int, lambda fit: fit.objective):
        assert_allclose(read(got), read(want), atol=1e-5)


def test_many_trials_do_not_make_room_for_more_scalars_than_rows():
    data = frame(100, 200)
    ill = np.random.default_rng(0).binomial(300, expit(data.X_3 - data.X_9 + data.z1))
    data = data.assign(ill=ill, well=300 - ill)
    fit = pflm.fit("cbind(ill, well) ~ fn(X) + z1 + ... + z200", data, family="binomial")
    assert fit.terms["X"].edf > 2 and fit.curve_pvalues["X"] < 0.01
    assert fit.conf_int()[:2].notna().all(axis=None)


@pytest.mark.parametrize(
    ("left", "family", "column", "value"),
    [
        ("cost", "gamma", "cost", 0),
        ("count", "negbin", "count", -1),
        ("count", "negbin", "count", 0.5),
        ("cbind(ill, well)", "binomial", "well", -1),
        ("cbind(ill, well)", "binomial", "ill", 0.5),
    ],
)
def test_impossible_responses_are_named(left, family, column, value):
    data = ROWS.assign(**{column: np.where(ROWS.index == 9, value, ROWS[column])})
    with pytest.raises(pflm.InputError, match=f"'{column}' is {value:.1f} in row 9"):
        pflm.fit(f"{left} ~ z1", data, family=family)
