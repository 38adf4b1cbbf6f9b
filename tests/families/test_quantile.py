"""Quantiles, against statsmodels, the conditions of the optimum, and simulations."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import d2_pinball_score, mean_pinball_loss

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMRegressor


def rows(n, seed=0, scalars=3):
    """The noise grows with x."""
    rng = np.random.default_rng(seed)
    X, Z = rng.normal(size=(n, 12)).cumsum(axis=1) / 3, rng.normal(size=(n, scalars))
    data = pd.concat([pd.DataFrame(X).add_prefix("X_"), pd.DataFrame(Z).add_prefix("z")], axis=1)
    data = data.assign(x=rng.random(n), mean=X.mean(axis=1))
    return data.assign(y=data["mean"] + data.z0 + (0.5 + data.x) * rng.normal(size=n))


ROWS, NEW = rows(400), rows(5000, seed=99)


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.8])
def test_estimates_and_errors_are_near_statsmodels(quantile):
    data = rows(3000)
    want = smf.quantreg("y ~ mean + z0 + x", data).fit(quantile)
    fit = pflm.fit("y ~ mean + z0 + x", data, family="quantile", quantile=quantile, lam=0)
    assert (np.abs(np.r_[fit.intercept, fit.params] - want.params) < want.bse).all()
    assert_allclose(fit.summary().scalars.se, want.bse[1:], rtol=0.25)


@pytest.mark.parametrize("solver", ["cd", "fista"])
def test_the_fit_minimises_the_smoothed_check_loss(solver):
    options = {"family": "quantile", "quantile": 0.8, "lam": 0.03, "l1_ratio": 0.6, "tol": 1e-10}
    fit = pflm.fit("y ~ z0 + z1 + z2 + x", ROWS, solver=solver, **options)
    loss, Z = fit._record.family.loss, ROWS[fit.params.index]
    pulls, sizes = loss.level - expit(-fit.resid / loss.width), fit.params * Z.std(ddof=0)
    gradient, is_in = pulls @ Z / len(Z) / Z.std(ddof=0) / 0.03, sizes != 0
    assert abs(pulls.mean()) < 1e-6 and 0 < is_in.sum() < 4 and (gradient[~is_in].abs() < 0.6).all()
    assert_allclose(gradient[is_in], (0.6 * np.sign(sizes) + 0.4 * sizes)[is_in], atol=1e-3)


@pytest.mark.parametrize("right", ["fn(X) + z0 + x", "s(mean) + ridge(z0 + ... + z39) + x"])
def test_new_rows_fall_below_at_the_stated_rate(right):
    new, options = rows(3000, 99, scalars=40), {"family": "quantile", "quantile": 0.9}
    fits = (pflm.fit(f"y ~ {right}", rows(150, seed, scalars=40), **options) for seed in range(10))
    assert np.mean([new.y < fit.predict(new) for fit in fits]) == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
def test_intervals_cover_the_effect_of_what_widens_the_noise():
    options = {"family": "quantile", "quantile": 0.9, "lam": 0}
    fits = (pflm.fit("y ~ mean + z0 + x", rows(300, seed), **options) for seed in range(60))
    lower, upper = np.transpose([fit.conf_int() for fit in fits], (2, 0, 1))
    truth = [1, 1, 1.2816]
    assert 0.9 < np.mean((lower < truth) & (truth < upper)) < 0.99


def test_the_median_resists_outliers():
    wild = ROWS.assign(y=ROWS.y + 1e6 * (ROWS.index % 25 == 0))
    clean, spoilt = (
        pflm.fit("y ~ fn(X) + z0 + z1", data, family="quantile") for data in (ROWS, wild)
    )
    assert np.std(clean.predict(NEW) - spoilt.predict(NEW)) < 0.1


@pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")  # about the repeated rows
def test_units_signs_and_repeated_rows_change_nothing():
    def fitted(data, quantile, **options):
        fit = pflm.fit(
            "y ~ fn(X) + z0 + x", data, family="quantile", quantile=quantile, lam=0, **options
        )
        return fit.predict(NEW[:9]), fit.summary().scalars.se

    counts = 1 + ROWS.index % 3
    want, errors = fitted(ROWS.loc[ROWS.index.repeat(counts)], 0.8)
    for unit in (1e-6, -1e6):
        data = ROWS.assign(y=unit * (ROWS.y + 100), w=counts)
        got = fitted(data, 0.8 if unit > 0 else 0.2, weights="w", weight_kind="frequency")
        assert_allclose(got[0] / unit - 100, want, atol=5e-3)
        assert_allclose(got[1] / abs(unit), errors, rtol=5e-3)


@pytest.mark.parametrize(
    "response", ["np.maximum(y, 1)", "np.round(y)", "I(mean + z0)", "I(0 * y + 3)"]
)
def test_ties_and_perfect_fits_converge(response):
    fit = pflm.fit(f"{response} ~ fn(X) + z0", ROWS, family="quantile", quantile=0.75)
    assert fit.converged and np.mean(fit.resid < -0.1) < 0.78 and np.mean(fit.resid < 0.1) > 0.72


def test_the_folds_report_the_plain_check_loss_and_the_rate():
    fit = pflm.fit("y ~ fn(X) + z0 + x", ROWS, family="quantile", quantile=0.9)
    assert fit.cv_error == pytest.approx(mean_pinball_loss(ROWS.y, fit.cv_fitted, alpha=0.9))
    assert f"{np.mean(ROWS.y < fit.cv_fitted):.1%} of rows below" in str(fit.summary())
    model = PFLMRegressor("fn(X) + z0 + x", family="quantile", quantile=0.9).fit(ROWS, ROWS.y)
    assert_allclose(model.predict(NEW), fit.predict(NEW))
    with pytest.raises(pflm.InputError, match="Fit two"):
        fit.predict_interval(NEW)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ROWS, {"family": "quantile", "quantile": 90}, "between 0 and 1"),
        (ROWS, {"family": "quantile", "quantile": [0.1, 0.9]}, "each by itself"),
        (ROWS, {"quantile": 0.9}, 'needs family="quantile"'),
        (dd.from_pandas(ROWS, 2), {"family": "quantile"}, "in memory"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit("y ~ z0", data, **options)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_an_elastic_net_finds_its_lam_in_any_unit(l1_ratio, unit):
    plain, scaled = (
        pflm.fit("y ~ z0 + z1", data, family="quantile", l1_ratio=l1_ratio)
        for data in (ROWS, ROWS.assign(y=unit * ROWS.y))
    )
    assert scaled.params["z0"] / unit == pytest.approx(plain.params["z0"], rel=0.1)


@pytest.mark.slow
def test_a_group_without_an_effect_is_seldom_found_in_a_far_quantile():
    def pvalue(seed, effect=0):
        x, noise = np.random.default_rng(seed).normal(size=(2, 200))
        data = {"y": effect * x**2 + noise, "x": x}
        fit = pflm.fit("y ~ group(bs(x, df=4))", data, family="quantile", quantile=0.9, lam=0)
        return fit.summary().scalar_groups.pvalue.item()

    assert np.mean([pvalue(seed) < 0.05 for seed in range(80)]) < 0.11
    assert pvalue(0, effect=1) < 1e-3


def test_the_estimator_scores_a_quantile_by_its_own_loss():
    Z, y = ROWS[["z0", "z1"]], ROWS.y
    model = PFLMRegressor(family="quantile", quantile=0.9).fit(Z, y)
    assert model.score(Z, y) == pytest.approx(d2_pinball_score(y, model.predict(Z), alpha=0.9))


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_errors_beside_terms_are_the_estimates_spread(quantile):
    formula, options = "y ~ fn(X) + s(z2) + z0 + z1", {"family": "quantile", "quantile": quantile}
    fits = (pflm.fit(formula, rows(200, seed), **options) for seed in range(80))
    found = pd.concat(fit.summary().scalars.assign(truth=[1, 0]) for fit in fits)
    spread = np.sqrt(np.mean((found.debiased - found.truth) ** 2))
    assert np.sqrt(np.mean(found.se**2)) == pytest.approx(spread, rel=0.15)
    assert found.se.max() < 2.5 * spread


def clinics(n, seed):
    """The noise's standard deviation is 0, 0.05, 1 and 20."""
    rng, clinic = np.random.default_rng(seed), np.arange(n) % 4
    noise = np.array([0, 0.05, 1, 20])[clinic] * rng.normal(size=n)
    return pd.DataFrame({"clinic": clinic, "day": rng.integers(0, 15, n), "y": clinic + noise})


@pytest.mark.parametrize(
    ("right", "options"),
    [("C(clinic)", {"lam": 0}), ("C(clinic)", {}), ("s(clinic) + (1 | day)", {})],
)
def test_a_band_holds_its_share_of_rows_whatever_their_spread(right, options):
    new, data = clinics(8000, 1), clinics(1600, 0)
    low, high = (
        pflm.fit(f"y ~ {right}", data, family="quantile", quantile=q, **options).predict(new)
        for q in (0.1, 0.9)
    )
    held = ((low <= new.y) & (new.y <= high)).groupby(new.clinic).mean()
    assert_allclose(held[1:], 0.8, atol=0.05)
    assert (high - low)[new.clinic == 0].abs().max() < 0.01


def test_local_scales_survive_a_pickle_and_give_local_errors():
    data = clinics(1600, 0).query("clinic > 0")
    fit = pflm.fit("y ~ 0 + C(clinic)", data, family="quantile", quantile=0.9, lam=0)
    errors = pickle.loads(pickle.dumps(fit)).summary().scalars.se
    assert_allclose(errors, fit.summary().scalars.se)
    # A sample quantile's asymptotic standard error is sqrt(q (1 - q) / n) over the density.
    assert_allclose(errors, np.array([0.05, 1, 20]) * (0.09 / 400) ** 0.5 / 0.1755, rtol=0.35)


@pytest.mark.parametrize("quantile", [0.2, 0.5, 0.9])
def test_r_squared_and_loglik_are_those_of_the_exact_check_loss(quantile):
    fit = pflm.fit("y ~ mean + z0 + x", ROWS, family="quantile", quantile=quantile, lam=0)
    loss = mean_pinball_loss(ROWS.y, fit.fitted, alpha=quantile)
    assert fit.r_squared == pytest.approx(
        d2_pinball_score(ROWS.y, fit.fitted, alpha=quantile), 1e-3
    )
    assert fit.loglik == pytest.approx(400 * (np.log(quantile * (1 - quantile) / loss) - 1))


@pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")  # about the repeated rows
def test_repeated_rows_do_not_shrink_the_bandwidth_to_nothing():
    few = rows(16, scalars=30)
    repeated = few.loc[few.index.repeat(1 + few.index % 4)]
    fit = pflm.fit("y ~ z0 + ... + z29", repeated, family="quantile")
    assert fit._record.family.loss.width > 0.05 * few.y.std()
