"""Scores of new and held-out rows, against scikit-learn, and the comparison of fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES, frame
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import pflm_numba as pflm

ROWS, NEW = frame().assign(fold=np.arange(300) % 4), frame(200, seed=1)


def test_numbers_have_the_figures_of_a_calibration():
    fit = pflm.fit("skewed ~ fn(X) + z1", ROWS)
    errors, y = fit.predict(NEW) - NEW.skewed, NEW.skewed
    rmse = np.sqrt(np.mean(errors**2))
    want = [rmse, errors.mean(), metrics.r2_score(y, y + errors), errors.std(), y.std() / rmse]
    assert_allclose(fit.score(NEW), [*want, stats.iqr(y) / rmse])
    weighted = fit.score(NEW, weights="copies")
    assert_allclose(weighted[:3], fit.score(NEW.loc[NEW.index.repeat(NEW.copies)])[:3])
    assert f"R-squared {fit.score().r_squared:.3f}" in fit.summary().overview["Cross-validated"]


@pytest.mark.parametrize(
    ("left", "family"), [("kind", "multinomial"), ("grade", "ordinal"), ("sex", "binomial")]
)
def test_classes_have_the_figures_of_scikit_learn(left, family):
    fit = pflm.fit(f"{left} ~ z1 + z2", ROWS, family=family, lam=0)
    y, chances = NEW[left], fit.predict(NEW).to_numpy()
    table = np.c_[1 - chances, chances] if family == "binomial" else chances
    squares = np.square(table - pd.get_dummies(y)).sum(axis=1).mean() / (1 + (family == "binomial"))
    want = [
        metrics.log_loss(y, table),
        squares,
        np.mean(np.take(fit.classes, table.argmax(1)) == y),
    ]
    assert_allclose(fit.score(NEW), [*want, metrics.roc_auc_score(y, chances, multi_class="ovr")])
    with pytest.raises(pflm.InputError, match="but the model's classes are"):
        fit.score(NEW.assign(**{left: "other"}))
    assert np.isfinite(fit.score(NEW[y == fit.classes[0]])[:3]).all()


def test_trials_are_scored_one_by_one():
    fit = pflm.fit("cbind(ill, well) ~ z1", ROWS, family="binomial")
    y, chances, weights = (
        np.repeat([1, 0], 200),
        np.tile(fit.predict(NEW), 2),
        np.r_[NEW.ill, NEW.well],
    )
    scorers = metrics.log_loss, metrics.brier_score_loss, metrics.roc_auc_score
    want = [scorer(y, chances, sample_weight=weights) for scorer in scorers]
    assert_allclose(fit.score(NEW)[["log_loss", "brier", "auc"]], want)


def test_other_families_have_their_own_losses():
    for left, family, loss in [
        ("count", "poisson", metrics.mean_poisson_deviance),
        ("cost", "gamma", metrics.mean_gamma_deviance),
    ]:
        fit = pflm.fit(f"{left} ~ z1", ROWS, family=family)
        assert fit.score(NEW).deviance == pytest.approx(loss(NEW[left], fit.predict(NEW)))
    fit = pflm.fit("skewed ~ z1", ROWS, family="quantile", quantile=0.8)
    want = metrics.mean_pinball_loss(NEW.skewed, fit.predict(NEW), alpha=0.8)
    assert fit.score(NEW).check_loss == pytest.approx(want)


@pytest.mark.parametrize("shift", [0, 1])
def test_survival_has_harrells_concordance_under_either_coding(shift):
    rows, new = (each.assign(event=each.event + shift) for each in (ROWS, NEW))
    fit = pflm.fit("Surv(time, event) ~ z1 + z2", rows)
    risk, (t, e) = fit.predict(new).to_numpy(), (NEW.time.to_numpy(), NEW.event.to_numpy())
    pairs = e[:, None] & ((t[:, None] < t) | ((t[:, None] == t) & ~e))
    assert fit.score(new).concordance == pytest.approx(np.mean((risk[:, None] > risk)[pairs]))
    with pytest.raises(pflm.InputError, match="an event in some row"):
        fit.score(new.assign(event=shift))


@pytest.mark.parametrize(("left", "family"), RESPONSES.values(), ids=RESPONSES)
def test_held_out_scores_are_the_cross_validated_error(left, family):
    fit = pflm.fit(f"{left} ~ fn(X) + z1 + z2", ROWS, family=family)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        loss = each.score().filter(regex="deviance|loss")
        assert loss.item() * (1 + ("log_loss" in loss)) == pytest.approx(fit.cv_error)
        assert_allclose(each.cv_fitted, fit.cv_fitted)


def test_an_untuned_fit_runs_its_folds_on_demand():
    fit = pflm.fit("skewed ~ z1 + z2", ROWS, lam=0, cv="fold")
    held_out = cross_val_predict(
        LinearRegression(), ROWS[["z1", "z2"]], ROWS.skewed, cv=PredefinedSplit(ROWS.fold)
    )
    for each in (pickle.loads(pickle.dumps(fit)), fit):
        assert each.score().rmse ** 2 == pytest.approx(np.mean((held_out - ROWS.skewed) ** 2))
    assert fit.cv_error is None
    assert fit.cv_fitted is None
    with pytest.raises(pflm.InputError, match=r"at least 5 rows.*Fit again with another cv"):
        pflm.fit("skewed ~ z1", ROWS[:4], lam=0).score()


def test_a_pickle_refits_its_folds_under_the_same_penalty():
    options = {"lam": 0.3, "l1_ratio": 0.5, "penalty_factor": {"z1": 3}, "standardize": False}
    fit = pflm.fit("skewed ~ z1 + z2 + group(z3 + z4)", ROWS, **options)
    assert_allclose(pickle.loads(pickle.dumps(fit)).score(), fit.score(), atol=1e-6)


def test_incomplete_new_rows_are_left_out_with_a_warning():
    fit = pflm.fit("skewed ~ z1", ROWS)
    gappy = NEW.assign(z1=NEW.z1.mask(NEW.index == 0), skewed=NEW.skewed.mask(NEW.index == 1))
    with pytest.warns(pflm.DataWarning, match="missing in 2 rows of 200"):
        assert_allclose(fit.score(gappy), fit.score(NEW[2:]))
    with pytest.raises(pflm.InputError, match="lacks the response's column 'skewed'"):
        fit.score(NEW.drop(columns="skewed"))
    with pytest.raises(pflm.InputError, match="go with new data"):
        fit.score(weights="copies")


def test_a_transformed_response_is_scored_on_its_own_scale():
    fit = pflm.fit("np.log(cost) ~ z1", ROWS)
    assert fit.score(NEW).bias == pytest.approx(np.mean(fit.predict(NEW) - np.log(NEW.cost)))
    with pytest.raises(pflm.InputError, match="computed from"):
        fit.score(NEW, np.log(NEW.cost))


def test_several_responses_get_a_column_each():
    fit = pflm.fit("cbind(skewed, cost) ~ z1", ROWS)
    assert_allclose(fit.score(NEW).cost, fit["cost"].score(NEW))
    assert_allclose(fit.score(NEW[["z1"]], NEW[["cost", "skewed"]]), fit.score(NEW))
    table = pflm.compare([fit, pflm.fit("cbind(skewed, cost) ~ z1 + z2", ROWS)])
    assert_allclose(table.cv_error.iloc[0], fit.cv_error)


def squared_errors(fit):
    return (fit.cv_fitted - ROWS.skewed) ** 2


@pytest.mark.parametrize("groups", [None, "clinic"])
def test_the_standard_error_is_that_of_the_paired_errors(groups):
    small, large = (
        pflm.fit(f"skewed ~ {right}", ROWS, groups=groups, cv=ROWS.clinic % 4)
        for right in ("z1", "z1 + z2")
    )
    table, differences = pflm.compare([small, large]), squared_errors(small) - squared_errors(large)
    sums = (differences - differences.mean()).groupby(ROWS.clinic if groups else ROWS.index).sum()
    want = [
        small.cv_error,
        differences.mean(),
        sums.std() * len(sums) ** 0.5 / 300,
        small.edf,
        small.aic,
    ]
    assert_allclose(table.loc["skewed ~ z1"], want)
    assert table.loc["skewed ~ z1 + z2", ["difference", "se"]].tolist() == [0, 0]


def test_all_fits_take_the_folds_that_keep_levels_whole():
    rows = ROWS.assign(skewed=ROWS.skewed + ROWS.clinic)
    fixed, mixed = (
        pflm.fit(f"skewed ~ z1 + {term}", rows, lam=0) for term in ("C(clinic)", "(1 | clinic)")
    )
    table = pflm.compare({"fixed": fixed, "mixed": mixed})
    assert table.cv_error["mixed"] == pytest.approx(mixed.cv_error)
    assert table.cv_error["fixed"] > 3 * fixed.score().rmse ** 2


def test_counts_are_compared_by_their_likelihood():
    fits = {
        family: pflm.fit("count ~ z1", ROWS, family=family, cv="fold")
        for family in ("poisson", "negbin")
    }
    table, mean, theta = pflm.compare(fits), fits["negbin"].cv_fitted, fits["negbin"].theta
    logs = [
        stats.poisson.logpmf(ROWS["count"], fits["poisson"].cv_fitted),
        stats.nbinom.logpmf(ROWS["count"], theta, theta / (theta + mean)),
    ]
    assert_allclose(table.cv_error, -2 * np.mean(logs, axis=1))


def test_ordered_and_unordered_classes_can_be_compared():
    fits = [
        pflm.fit("grade ~ z1 + z2", ROWS, family=family, cv="fold")
        for family in ("ordinal", "multinomial")
    ]
    assert_allclose(pflm.compare(fits).cv_error, [fit.cv_error for fit in fits])


@pytest.mark.parametrize(
    ("formula", "rows", "options", "message"),
    [
        ("cost ~ z1", ROWS[1:], {}, "300 and 299 rows"),
        ("np.log(cost) ~ z1", ROWS, {}, "differ in their responses"),
        ("cost ~ z1", ROWS[::-1], {}, "order of their rows"),
        ("cost ~ z1", ROWS, {"family": "gamma"}, "different scales"),
        ("cost ~ z1", ROWS, {"weights": "copies"}, "weight the rows differently"),
        ("cost ~ z1", ROWS, {"cv": "clinic"}, "different folds"),
        ("cost ~ z1", ROWS, {"groups": "clinic"}, "folds and groups"),
    ],
)
def test_what_cannot_be_compared_is_refused(formula, rows, options, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.compare([pflm.fit("cost ~ z1", ROWS, cv="fold"), pflm.fit(formula, rows, **options)])


def test_frequency_weights_score_as_repeated_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30), "k": rng.integers(1, 6, 30)})
    data["y"] = data.x + rng.normal(size=30)
    fit = pflm.fit("y ~ x", data, weights="k", weight_kind="frequency")
    repeated = data.loc[data.index.repeat(data.k)]
    assert_allclose(fit.score(data, weights="k"), fit.score(repeated), atol=1e-12)
