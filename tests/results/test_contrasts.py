"""A contrast agrees with the summary, with `cov_params` and with the terms' own results."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from responses import RESPONSES, frame

import pflm_numba as pflm

ROWS = frame(200, 300).copy()
ROWS = ROWS.assign(y=np.log(ROWS.cost), block=ROWS.index // 4, rain=ROWS["count"])
FAMILIES = {"gaussian": ("y", "gaussian"), "poisson": ("rain", "poisson")} | RESPONSES
FIRST = ROWS.head(1)
MODELS = {
    "lasso": ("fn(X) + z1 + ... + z8", {"lam": 0.1}),
    "mixed": ("z1 + ... + z8 + (1 | clinic)", {"lam": 0}),
    "wide": ("fn(X) + z1 + ... + z300", {"lam": 0.3}),
    "survey": (
        "s(z9) + z1 + ... + z8",
        {"lam": 0.1, "groups": "block", "weights": "copies", "weight_kind": "sampling"},
    ),
}


def change(fit, **steps):
    return fit.contrast(FIRST.assign(**steps), FIRST.assign(**dict.fromkeys(steps, 0.0)))


def assert_is_the_summarys_row(fit, name):
    found, bounds = change(fit, **{name: 1.0}), fit.conf_int().loc[name]
    centre = (bounds["lower"] + bounds["upper"]) / 2
    error = np.sqrt(np.diag(fit.cov_params().loc[[name], [name]]))
    want = np.hstack([centre, error, bounds["lower"], bounds["upper"], fit.pvalues.loc[name]])
    assert_allclose(found.iloc[0], want, rtol=1e-7)


def cases():
    quick = {("gaussian", "wide"), ("multinomial", "lasso"), ("trials", "mixed"), ("cox", "survey")}
    for family in FAMILIES:
        for model in MODELS:
            marks = [] if (family, model) in quick else [pytest.mark.slow]
            yield pytest.param(family, model, marks=marks)


@pytest.mark.parametrize(("family", "model"), list(cases()))
def test_a_contrast_of_scalars_uses_the_summarys_estimates(family, model, tmp_path):
    (left, family), (right, options) = FAMILIES[family], MODELS[model]
    fit = pflm.fit(f"{left} ~ {right}", ROWS, family=family, **options)
    fit.save(tmp_path / "fit")
    for each in (fit, pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_is_the_summarys_row(each, "z1")
        assert_is_the_summarys_row(each, "z7")
        covariance = each.cov_params().loc[["z1", "z2"], ["z1", "z2"]].to_numpy()
        steps = np.kron([2, -1], np.eye(len(covariance) // 2))
        if model != "wide" or not np.isnan(covariance).any():
            found = np.ravel(change(each, z1=2.0, z2=-1.0).se)
            assert_allclose(found**2, np.diag(steps @ covariance @ steps.T))


def test_so_do_several_responses_and_dask():
    both = pflm.fit("cbind(y, skewed) ~ z1 + ... + z8", ROWS, lam=0.2)
    assert_allclose(change(both, z7=1.0).iloc[0, [5, 7]], both["skewed"].conf_int().loc["z7"])
    lazy = dd.from_pandas(ROWS[["rain", "z1", "z2", "z7"]], 2)
    assert_is_the_summarys_row(pflm.fit("rain ~ .", lazy, family="poisson", lam=0.2), "z7")


def test_a_term_and_a_scalar_add_up():
    fit = pflm.fit("y ~ fn(X) + z1 + ... + z8", ROWS, lam=0.3)
    curve = dict.fromkeys(ROWS.filter(like="X_"), 1.0)
    assert_allclose(change(fit, **curve).iloc[0], fit.integral())
    want = fit.integral().estimate + fit.summary().scalars.debiased["z2"]
    assert change(fit, z2=1.0, **curve).estimate.item() == pytest.approx(want)


def test_under_sparsity_unknown_covariances_are_bounded():
    fit = pflm.fit("y ~ z1 + ... + z300", ROWS, lam=0.3)
    first, second = change(fit, z20=1.0), change(fit, z30=-1.0)
    columns = ["estimate", "se"]
    assert_allclose(change(fit, z20=1.0, z30=-1.0)[columns], (first + second)[columns])
    # The sum of 300 debiased estimates would be all noise.
    found, link = fit.contrast(ROWS[1:40], FIRST), fit.predict(ROWS[:40])
    errors = np.sqrt(np.diag(fit.cov_params()))
    assert_allclose(found.estimate, link[1:] - link[0])
    assert found.se.max() < 0.1 * (ROWS.filter(like="z").diff().abs() @ errors).min()


def test_only_estimable_contrasts_of_aliased_scalars_are_given(tmp_path):
    rows = ROWS.assign(a=ROWS.z1, b=ROWS.z2, total=ROWS.z1 + ROWS.z2)
    with pytest.warns(pflm.DataWarning, match="aliased"):
        fit, want = pflm.fit("y ~ a + b + total", rows, lam=0), smf.ols("y ~ a + b", rows).fit()
    fit.save(tmp_path / "fit")
    steps = pd.DataFrame({"a": [1, 1, 1], "b": [0, 0, 1], "total": [1, 0, 0]})
    for each in (fit, pflm.load(tmp_path / "fit")):
        with pytest.warns(pflm.DataWarning, match="not estimable in 2 rows, such as row 1"):
            found = each.contrast(steps, 0 * steps)
        assert_allclose(found.iloc[0, :2], [want.params["a"], want.bse["a"]])
        assert found[1:].isna().all(axis=None)


@pytest.mark.parametrize("spline", ["cr(z2, df=6)", "cc(z2, df=5)", "poly(z2, 3)"])
def test_a_spline_that_holds_the_intercept_leaves_contrasts_estimable(spline):
    fit = pflm.fit(f"y ~ z1 + {spline}", ROWS, lam=0)
    assert_allclose(fit.contrast(ROWS, FIRST).estimate, fit.fitted - fit.fitted[0], atol=1e-6)
    found = fit.contrast(ROWS.iloc[[0] * 37].assign(z1=FIRST.z1.item() + 1), FIRST)
    assert_allclose(found.se, fit.summary().scalars.se["z1"])
