"""Intervals for binary and count responses where maximum likelihood struggles."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracle import make
from scipy.optimize import minimize
from scipy.special import expit

import pflm_numba as pflm


def frame(seed=0, n=150):
    rng = np.random.default_rng(seed)
    scalars = dict(zip("ab", rng.normal(size=(2, n)), strict=True))
    return {"X": make(seed, n).X, "g": np.resize(list("uvw"), n), **scalars}, rng


SEPARATED = {
    "by a number": ("binomial", lambda d, coin: d["a"] > 0.3),
    "by a sum": ("binomial", lambda d, coin: d["a"] > d["b"]),
    "a level of zeros": ("binomial", lambda d, coin: coin * (d["g"] != "v")),
    "a level of ones": ("binomial", lambda d, coin: coin | (d["g"] == "w")),
    "the reference level": ("binomial", lambda d, coin: coin * (d["g"] != "u")),
    "no counts in a level": ("poisson", lambda d, coin: (coin + 2) * (d["g"] != "v")),
    "no counts in the reference": ("poisson", lambda d, coin: 3 * coin * (d["g"] != "u")),
}


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"lam": 9}], ids=str)
@pytest.mark.parametrize("kind", SEPARATED)
@pytest.mark.filterwarnings("ignore::pflm_numba.ConvergenceWarning")
@pytest.mark.slow
def test_separation_warns_and_finds_no_effect_in_an_idle_curve(kind, options):
    family, outcome = SEPARATED[kind]
    for seed in range(2):
        data, rng = frame(seed)
        data["y"] = 1 * outcome(data, rng.integers(2, size=150))
        with pytest.warns(pflm.DataWarning, match="separate"):
            fit = pflm.fit("y ~ fn(X) + a + b + g", data, family=family, **options)
        assert fit.curve_pvalues["X"] > 0.005
        assert (np.abs(fit.conf_int()) < 200).all(axis=None)
        assert "Firth" in str(fit.summary())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_reference_level_separates_among_many_scalars_too(family):
    data, rng = frame(n=300)
    data |= {f"s{j}": rng.normal(size=300) for j in range(110)}
    data["y"] = rng.integers(2, size=300) * (data["g"] != "u")
    with pytest.warns(pflm.DataWarning, match="'g' separates"):
        pflm.fit("y ~ .", data, family=family, lam=0.1)


def test_without_an_intercept_only_a_cut_at_zero_separates():
    data = {"x": np.arange(1.0, 41), "y": np.arange(40) > 20}
    assert pflm.fit("y ~ x - 1", data, family="binomial").converged
    with pytest.warns(pflm.DataWarning, match="separates"):
        pflm.fit("y ~ I(x - 21.5) - 1", data, family="binomial")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_strong_effects_are_not_separation(family):
    data, rng = frame(n=600)
    mean = expit(5 * data["a"]) if family == "binomial" else np.exp(2 * data["a"] - 2)
    data["y"] = rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)
    fit = pflm.fit("y ~ a + b + g", data, family=family)
    assert "Firth" not in str(fit.summary())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_few_events_give_firths_estimates(family):
    case = make(n=50, p=8, family=family)
    y = case.y if family == "binomial" else case.y // 3
    design = sm.add_constant(case.Z - case.Z.mean(axis=0))

    def information(coef):
        mean = expit(design @ coef) if family == "binomial" else np.exp(design @ coef)
        return design.T * (mean * (1 - mean) if family == "binomial" else mean) @ design

    def penalised(coef):
        eta = design @ coef
        cumulant = np.logaddexp(0, eta) if family == "binomial" else np.exp(eta)
        return (cumulant - y * eta).sum() - np.linalg.slogdet(information(coef))[1] / 2

    want = minimize(penalised, np.zeros(9), method="BFGS", options={"gtol": 1e-7}).x
    got = pflm.fit_arrays(y, None, case.Z, family=family, lam=0.05).conf_int()
    assert_allclose(got.mean(axis=1), want[1:], atol=2e-3)
    if family == "binomial":
        errors = np.sqrt(np.linalg.inv(information(want)).diagonal())
        assert_allclose((got.upper - got.lower) / 2, 1.96 * errors[1:], rtol=2e-3)


@pytest.mark.parametrize("p", [300, 520])
def test_effects_keep_their_size_when_scalars_nearly_separate_by_chance(p):
    rng, found = np.random.default_rng(0), []
    for _ in range(4):
        Z = rng.normal(size=(600, p))
        y = Z[:, 0] + rng.logistic(size=600) > 0
        bounds = pflm.fit_arrays(y, None, Z, family="binomial", lam=0.1).conf_int()
        found.append([bounds.iloc[0].mean(), (bounds.prod(axis=1)[1:] > 0).mean()])
    effect, false_alarms = np.mean(found, axis=0)
    assert effect == pytest.approx(1, abs=0.25)
    assert false_alarms < 0.08


@pytest.mark.parametrize("rate", [40, 300, 1e6])
def test_the_refit_converges_from_however_far(rate):
    rng, rare = np.random.default_rng(0), np.arange(300) == 0
    data = pd.DataFrame({"a": rng.normal(size=300), "rare": rare * 1.0})
    y = np.where(rare, rate, rng.binomial(4, 0.5, 300))
    want = sm.GLM(y, sm.add_constant(data), sm.families.Poisson()).fit().conf_int()
    got = pflm.fit("y ~ a + rare", data.assign(y=y), family="poisson", lam=1e9)
    assert_allclose(got.conf_int(), want[1:], atol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_deviance_explained_is_against_the_null_model_with_its_offset(family):
    case, shift = make(n=400, p=2, family=family), np.linspace(-9, 3, 400)
    theirs = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    full, null = (
        sm.GLM(case.y, design, theirs, offset=shift).fit(
            start_params=np.zeros(design.shape[1]), method="lbfgs"
        )
        for design in (sm.add_constant(case.Z), np.ones((400, 1)))
    )
    fit = pflm.fit_arrays(case.y, None, case.Z, family=family, offset=shift, lam=0)
    assert f"{1 - full.deviance / null.deviance:.1%} of deviance" in fit.summary().overview["Fit"]


def test_a_flexible_term_that_only_orders_the_rows_is_no_separation():
    x = np.r_[np.linspace(-2, -1, 20), np.linspace(1, 2, 20)]
    fit = pflm.fit("y ~ gp(x)", {"y": x > 0, "x": x}, family="binomial", mu=0.3)
    assert 0.1 < fit.fitted[x < 0].max() < fit.fitted[x > 0].min() < 0.9
    assert "separates" not in str(fit.summary())


def test_among_many_scalars_only_those_in_the_fit_are_named():
    rng = np.random.default_rng(0)
    Z, y = 1.0 * (rng.random((100, 300)) < 0.03), np.arange(100) % 2
    assert not pflm.fit_arrays(y, None, Z, family="binomial", lam=100).selected
    Z[:, 7] = y * (np.arange(100) < 60)
    with pytest.warns(pflm.DataWarning, match=": 'z8' separates"):
        pflm.fit_arrays(y, None, Z, family="binomial", lam=0.3)
