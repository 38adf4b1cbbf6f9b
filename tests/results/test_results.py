"""Out-of-fold predictions, likelihood figures, the intercept's interval, and what is shown."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from responses import frame
from scipy import stats
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import RepeatedKFold, TimeSeriesSplit

import pflm_numba as pflm

ROWS, EXACT = frame(200, 300), {"lam": 0, "tol": 1e-12}
ROWS = ROWS.assign(y=np.log(ROWS.cost), sick=np.where(ROWS.ill > ROWS.well, "case", "control"))
DESIGN = sm.add_constant(ROWS[["z1", "z2"]])
LEFTS = [
    ("y", "gaussian"),
    ("sick", "binomial"),
    ("count", "poisson"),
    ("kind", "multinomial"),
    ("Surv(time, event)", "cox"),
]


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("terms", ["z1 + z2", "z1 + ... + z300"])
@pytest.mark.parametrize(("left", "family"), LEFTS[:4])
def test_cv_fitted_is_each_folds_own_fit(left, family, terms):
    formula, folds = f"{left} ~ fn(X) + {terms}", ROWS.index % 3
    formula += " + offset(z3 / 4)" * (family != "multinomial")
    options = {"family": family, "mu": 0.03, "tol": 1e-11}
    fit = pflm.fit(formula, ROWS, lam=[0.2, 0.4], cv=folds, **options)
    own = pflm.fit(formula, ROWS[folds != 1], lam=fit.lam, **options)
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.cv_fitted[folds == 1], own.predict(ROWS[folds == 1]), rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("fn(X) + z1 + ... + z9", {"rule": "1se", "penalty": "relaxed"}),
        ("gp(X) + (1 | id) + z1", {}),
        ("fn(X) + z1", {"cv": 200}),
    ],
)
def test_cv_fitted_gives_cv_error(terms, options):
    fit = pflm.fit(f"y ~ {terms}", ROWS.assign(id=ROWS.index % 60), weights="copies", **options)
    error = np.average((ROWS.y - fit.cv_fitted) ** 2, weights=ROWS.copies)
    assert error == pytest.approx(fit.cv_error, rel=1e-4)


def test_cv_fitted_with_other_folds_or_none():
    ahead = pflm.fit("y ~ z1", ROWS, cv=TimeSeriesSplit(3)).cv_fitted
    assert ahead.isna().tolist() == [True] * 50 + [False] * 150
    repeated = pflm.fit("y ~ z1", ROWS, cv=RepeatedKFold(n_repeats=3, random_state=0))
    assert (repeated.cv_fitted - repeated.fitted).abs().max() < 0.3
    assert pflm.fit("y ~ z1", ROWS, lam=0).cv_fitted is None
    with pytest.raises(pflm.InputError, match="With Dask"):
        _ = pflm.fit("y ~ z1", dd.from_pandas(ROWS, 2)).cv_fitted


@pytest.mark.parametrize(
    ("left", "options", "model"),
    [
        ("y", {}, lambda: sm.OLS(ROWS.y, DESIGN)),
        ("y", {"weights": "copies"}, lambda: sm.WLS(ROWS.y, DESIGN, ROWS.copies)),
        ("event", {"family": "binomial"}, lambda: sm.Logit(ROWS.event, DESIGN)),
        ("count", {"family": "poisson"}, lambda: sm.Poisson(ROWS["count"], DESIGN)),
        ("kind", {"family": "multinomial"}, lambda: sm.MNLogit(ROWS.kind, DESIGN)),
    ],
)
def test_likelihood_figures_agree_with_statsmodels(left, options, model, tmp_path):
    want = model().fit(**{"disp": 0} if "family" in options else {})
    pflm.fit(f"{left} ~ z1 + z2", ROWS, **options, **EXACT).save(tmp_path / "fit")
    fit = pflm.load(tmp_path / "fit")
    assert_allclose([fit.loglik, fit.aic, fit.bic], [want.llf, want.aic, want.bic])
    if left == "y":
        assert fit.r_squared == pytest.approx(want.rsquared)
    if left in ("y", "event"):
        assert_allclose(fit.conf_int(intercept=True), want.conf_int(), atol=1e-4)


def test_the_likelihoods_of_the_other_families():
    def fit(left, family):
        return pflm.fit(f"{left} ~ z1 + z2", ROWS, family=family, **EXACT)

    trials, counts = fit("cbind(ill, well)", "binomial"), fit("count", "negbin")
    want = stats.binom.logpmf(ROWS.ill, ROWS.ill + ROWS.well, trials.fitted).sum()
    assert trials.loglik == pytest.approx(want)
    share = counts.theta / (counts.theta + counts.fitted)
    assert counts.loglik == pytest.approx(
        stats.nbinom.logpmf(ROWS["count"], counts.theta, share).sum()
    )
    costs = fit("cost", "gamma")
    want = stats.gamma.logpdf(ROWS.cost, 1 / costs.objective, scale=costs.fitted * costs.objective)
    assert costs.loglik == pytest.approx(want.sum())
    times = fit("Surv(time, event)", "cox")
    want = sm.PHReg(ROWS.time, ROWS[["z1", "z2"]], ROWS.event, ties="efron").fit().llf
    assert_allclose([times.loglik, times.bic], [want, 2 * np.log(ROWS.event.sum()) - 2 * want])
    lazy = pflm.fit("count ~ z1 + z2", dd.from_pandas(ROWS, 2), family="poisson", **EXACT)
    assert lazy.loglik == pytest.approx(fit("count", "poisson").loglik)


def test_the_intercepts_interval_is_that_of_a_row_of_zeros():
    zeros, fit = ROWS[:1].filter(regex="^(X_|z1$)") * 0, pflm.fit("y ~ fn(X) + z1", ROWS)
    assert_allclose(fit.conf_int(intercept=True)[:1], fit.predict_interval(zeros, kind="mean"))
    assert "95% interval" in fit.summary().overview["Intercept"]
    classes = pflm.fit("kind ~ 1", ROWS, family="multinomial").conf_int(intercept=True)
    shares, centring = ROWS.kind.value_counts().sort_index(), np.eye(3) - 1 / 3
    errors = np.sqrt(centring**2 @ (1 / shares))
    assert_allclose((classes.upper - classes.lower).iloc[0], 2 * 1.96 * errors, rtol=1e-3)
    with pytest.raises(pflm.InputError, match="no intercept"):
        pflm.fit("y ~ z1 - 1", ROWS).conf_int(intercept=True)


@pytest.mark.parametrize(("left", "family"), LEFTS)
def test_prediction_with_no_data_and_centred_contributions(left, family, tmp_path):
    fit = pflm.fit(f"{left} ~ fn(X):sex + s(z1) + z2 + sex", ROWS, family=family, lam=0)
    for scale in ("response", "link"):
        assert_allclose(fit.predict(scale=scale), fit.predict(ROWS, scale=scale), atol=1e-8)
    fit.save(tmp_path / "fit")
    parts = pflm.load(tmp_path / "fit").contributions(ROWS, centered=True)
    assert (
        parts.drop(columns="Intercept", level=0 if family == "multinomial" else None)
        .mean()
        .abs()
        .max()
        < 1e-9
    )
    assert_allclose(parts.sum(axis=1), fit.contributions(ROWS).sum(axis=1), atol=1e-9)
    with pytest.raises(pflm.InputError, match="no training rows"):
        pflm.load(tmp_path / "fit").predict()


@pytest.mark.parametrize(("left", "family"), LEFTS)
def test_a_scalar_that_does_not_enter_is_shown_but_not_selected(left, family):
    for name in ("z7", "z8", "z9", "z10", "z11", "z12"):
        fit = pflm.fit(f"{left} ~ fn(X) + {name}", ROWS, family=family)
        size = np.abs(fit.params.to_numpy()).max()
        assert size > 1e-4 if fit.selected else size == 0
        assert f"\n{name} " in str(fit.summary())
    assert pflm.fit("y ~ I(1e9 * z1)", ROWS).selected


def test_the_summary_says_how_to_choose_the_event():
    fit = pflm.fit("sick ~ z1", ROWS, family="binomial")
    assert "write I(sick == 'case') on the left" in " ".join(str(fit.summary()).split())
    turned = pflm.fit("I(sick == 'case') ~ z1", ROWS, family="binomial", lam=fit.lam)
    assert_allclose(turned.fitted, 1 - fit.fitted, atol=1e-3)


def test_a_term_has_either_name():
    fit = pflm.fit("y ~ fn(X)*sex", ROWS)
    for label, name in zip(fit.contributions(ROWS).columns[1:3], fit.terms, strict=True):
        assert fit.terms[label] is fit.terms[name] and label in fit.terms
        assert_allclose(fit.slope(label), fit.effect(label).estimate)
    assert fit.slope_band("fn(X):sex[T.m]").equals(fit.slope_band("X:sex[T.m]"))
    assert fit.terms.get("fn(W)") is None


@pytest.mark.parametrize("unit", ["", " nm"])
def test_runs_of_numbered_columns(unit):
    names = {f"X_{k}": f"{898.5 + 10 * k}{unit}" for k in range(12)}
    data = ROWS[["y", "z1", *names]].rename(columns=names)
    inside = pflm.fit("y ~ fn(`900`:`1000`)", data)
    assert inside.slope().index[[0, -1]].tolist() == [908.5, 998.5]
    everything = pflm.fit("y ~ fn(:) + .", data)
    assert list(everything.terms) == [f"898.5{unit}:1008.5{unit}"] and len(everything.params) == 1
    assert_allclose(everything.predict(data), pflm.fit("y ~ fn(X) + z1", ROWS).fitted, atol=1e-5)
    assert len(pflm.fit("y ~ fn(snv(:))", data).slope()) == 12
    assert everything.plot.slope().get_xlabel().endswith(" (nm)" if unit else "1008.5")
    for terms, message in [("fn(`1`:`9`)", "no column '1'"), ("fn(`z1`:`z9`)", "no column 'z9'")]:
        with pytest.raises(pflm.InputError, match=message):
            pflm.fit(f"y ~ {terms}", data)
    with pytest.raises(pflm.InputError, match="there are none"):
        pflm.fit("y ~ fn(:)", ROWS)


def test_a_row_outside_a_splines_range_is_extrapolated_with_a_warning():
    fit, new = pflm.fit("y ~ bs(z1, df=3)", ROWS, **EXACT), pd.DataFrame({"z1": [0, 1, 9]})
    with pytest.warns(pflm.DataWarning, match="1 row outside that, such as 9") as caught:
        assert_allclose(fit.predict(new), np.polyval(np.polyfit(ROWS.z1, ROWS.y, 3), new.z1))
    assert caught[0].filename == __file__


def test_the_plot_of_predictions():
    fit = pflm.fit("y ~ fn(X) + z1", ROWS)
    points = fit.plot.predicted().collections[0].get_offsets()
    assert_allclose(points, np.column_stack([ROWS.y, fit.cv_fitted]))
    fit = pflm.fit("event ~ z1", ROWS, family="binomial")
    (text,) = fit.plot.predicted().get_legend().get_texts()
    assert text.get_text() == f"AUC {roc_auc_score(ROWS.event, fit.cv_fitted):.3f}"
    points = pflm.fit("Surv(time, event) ~ z1", ROWS).plot.predicted().collections[0].get_offsets()
    assert_allclose(points.sum(axis=0), ROWS.event.sum())
