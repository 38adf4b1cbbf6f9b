"""Integrals, contrasts, the scalars' covariance, and predictions for the population."""

import datetime
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from responses import RESPONSES, frame

import pflm_numba as pflm
from pflm_numba.inference.mixture import Evidence

pytestmark = pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
ROWS, CURVE = frame(240), [f"X_{t}" for t in range(12)]
ROWS = ROWS.assign(y=np.log(ROWS.cost) + ROWS.clinic % 3, block=ROWS.index // 4)
FAMILIES = [("y", "gaussian"), ("count", "poisson"), *RESPONSES.values()]


def raised(rows, by=1.0):
    return rows.assign(**{name: rows[name] + by for name in CURVE})


@pytest.mark.parametrize(("left", "family"), FAMILIES)
@pytest.mark.parametrize("options", [{}, {"groups": "block", "weights": "copies"}])
@pytest.mark.slow
def test_the_answers_agree_with_the_fit_and_survive_saving(left, family, options, tmp_path):
    formula = f"{left} ~ fn(X) + s(z3) + z1 + z2 + (1 | clinic)"
    fit, rows = pflm.fit(formula, ROWS, family=family, **options), ROWS[:5]
    whole, shifted = fit.integral("X"), fit.contrast(raised(rows), rows)
    assert_allclose(whole.loc["estimate"], np.trapezoid(fit.slope(), axis=0), atol=1e-9)
    assert_allclose(shifted.iloc[3], np.ravel(whole), rtol=1e-5, atol=1e-9)
    link = fit.predict(rows, scale="link")
    shift = fit.conf_int().upper / 2 + fit.conf_int().lower / 2 - fit.params
    link += rows[["z1", "z2"]] @ shift
    assert_allclose(fit.contrast(rows, rows[2:3]).estimate, link - link.iloc[2], atol=1e-9)
    errors = fit.summary().scalars.se
    assert_allclose(np.diag(fit.cov_params()), errors**2)
    fit.save(tmp_path / "fit")
    for copy in (pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.integral("X", 2, 7.5), fit.integral("X", 2, 7.5), rtol=1e-6)
        assert_allclose(copy.contrast(rows, ROWS[5:10]), fit.contrast(rows, ROWS[5:10]), rtol=1e-6)
        assert_allclose(copy.cov_params(), fit.cov_params(), rtol=1e-6)


def test_scalars_are_those_of_statsmodels():
    rows, formula = ROWS.assign(event=1 * ROWS.event), "event ~ z1 + z2 + sex"
    fit = pflm.fit(formula, rows, family="binomial", lam=0, tol=1e-12)
    want, names = smf.glm(formula, rows, family=sm.families.Binomial()).fit(), fit.params.index
    assert_allclose(fit.cov_params(), want.cov_params().loc[names, names], rtol=1e-3)
    got = fit.contrast({"z1": [2], "z2": [0], "sex": ["m"]}, {"z1": [0], "z2": [1], "sex": ["f"]})
    test = want.t_test("2 * z1 - z2 + sex[T.m] = 0")
    expected = [test.effect.item(), test.sd.item(), *test.conf_int()[0], test.pvalue]
    assert_allclose(got.iloc[0], expected, rtol=1e-3)


def test_errors_without_the_mixture_are_those_of_the_dense_posterior(monkeypatch):
    monkeypatch.setattr(Evidence, "of", lambda *_: None)
    kernel, mu, t = pflm.Matern(0.2), 0.05, np.linspace(0, 1, 12)
    fit = pflm.fit("y ~ fn(X) + z1 + (1 | clinic, mu=0.1)", ROWS, kernel=kernel, mu=mu, lam=0)
    weights, root = np.trapezoid(np.eye(12), t), np.linalg.cholesky(kernel(t[:, None], t))
    parts = ROWS[CURVE].to_numpy() * weights @ root, np.eye(12)[ROWS.clinic], ROWS[["z1"]]
    design = np.column_stack([*parts, np.ones(240)])
    ridge = 240 * np.repeat([mu**2, 0.01, 0], [12, 12, 2])
    covariance = fit.dispersion * np.linalg.inv(design.T @ design + np.diag(ridge))
    differences = design[:6] - design[9]
    want = np.sqrt(np.vecdot(differences @ covariance, differences))
    assert_allclose(fit.contrast(ROWS[:6], ROWS[9:10]).se, want, rtol=1e-3)


def test_an_integral_between_grid_points_follows_straight_lines():
    fit, fine = pflm.fit("y ~ fn(X)", ROWS), np.linspace(2.3, 7.9, 57)
    want = np.trapezoid(np.interp(fine, range(12), fit.slope()), fine)
    assert fit.integral(start=2.3, stop=7.9).estimate == pytest.approx(want)
    for ends, message in [
        ((5, 4), "after stop"),
        ((-1, 4), "within the domain"),
        (("a", 4), "start"),
    ]:
        with pytest.raises(pflm.InputError, match=message):
            fit.integral("X", *ends)


def test_a_range_may_run_past_midnight():
    names = {name: f"X_{(20 + k) % 24:02}:00" for k, name in enumerate(CURVE)}
    fit = pflm.fit("y ~ fn(X)", ROWS.rename(columns=names))
    want = pflm.fit("y ~ fn(X)", ROWS).integral("X", 2, 6)
    assert_allclose(fit.integral("X", "22:00", datetime.time(2)), want, rtol=1e-4)


def test_rows_and_references_are_paired_by_position():
    fit, rows = pflm.fit("y ~ fn(X) + z1", ROWS), ROWS[:4].set_axis(list("abcd"))
    found = fit.contrast(rows.assign(z1=[1, np.nan, 1, 1]), rows.assign(z1=[0, 0, np.nan, 1]))
    assert list(found.index) == list("abcd")
    debiased = fit.summary().scalars.debiased.z1
    assert_allclose(found.estimate, [debiased, np.nan, np.nan, 0], atol=1e-12)
    assert found.loc["d", ["se", "pvalue"]].tolist() == pytest.approx([0, 1])
    with pytest.raises(pflm.InputError, match="reference has 2 rows, but the data has 4"):
        fit.contrast(rows, rows[:2])
    with pytest.raises(pflm.InputError, match="reference lacks a value"):
        fit.contrast(rows, rows[:1].assign(z1=np.nan))


def test_new_levels_differ_by_their_prior_and_strata_have_no_ratio():
    fit = pflm.fit("y ~ z1 + (1 | clinic)", ROWS)
    found = fit.contrast({"z1": [0, 0], "clinic": [77, 99]}, {"z1": [0], "clinic": [99]})
    assert_allclose(found.se, [2**0.5 * fit.terms["(1 | clinic)"].sd, 0], rtol=0.01)
    cox = pflm.fit("Surv(time, event) ~ z1 + strata(sex)", ROWS)
    with pytest.raises(pflm.InputError, match="different strata"):
        cox.contrast({"z1": [0], "sex": ["f"]}, {"z1": [0], "sex": ["m"]})


def test_with_many_scalars_only_the_controls_have_covariances():
    rows = frame(80, 150)
    fit = pflm.fit("np.log(cost) ~ z1 + ... + z150", rows)
    found, widths = fit.cov_params(), fit.conf_int().diff(axis=1).upper
    assert_allclose(widths / np.sqrt(np.diag(found)), 4, rtol=0.01)
    assert np.isfinite(found.z1.z2) and np.isnan(found.z1.z150)


@pytest.mark.parametrize(("left", "family"), [FAMILIES[0], RESPONSES["multinomial"]])
def test_the_population_is_a_level_that_is_new(left, family):
    fit = pflm.fit(f"{left} ~ (z2 | clinic) + fn(X) + z1", ROWS, family=family)
    want, bare = fit.predict(ROWS.assign(clinic=-1)), ROWS.drop(columns=["clinic", "z2"])
    assert_allclose(fit.predict(bare, random=False), want)
    assert_allclose(fit.predict(random=False), want, rtol=1e-6)
    assert_allclose(fit.predict(dd.from_pandas(bare, npartitions=2), random=False).compute(), want)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_file_answers_too(version):
    fit = pflm.load(Path(__file__).parents[1] / "saved" / f"version{version}.pflm")
    name, errors = next(iter(fit.terms)), fit.conf_int().diff(axis=1).upper
    found = fit.integral(name)
    assert found.lower < found.estimate < found.upper
    assert np.ptp(errors / np.sqrt(np.diag(fit.cov_params()))) < 1e-9
