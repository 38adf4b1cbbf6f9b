"""Ordered classes, against statsmodels and dense formulas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import frame
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pflm_numba as pflm
from pflm_numba.compiled.row_loss import evaluate_rows
from pflm_numba.families.cumulative_logit import OrdinalLoss
from pflm_numba.sklearn import PFLMClassifier

LABELS = ["poor", "fair", "good", "best"]
ROWS = frame(400).assign(z2=lambda rows: rows.z2 + 3)
ROWS["mark"] = pd.Categorical.from_codes(ROWS.grade, LABELS, ordered=True)
Z, EXACT = ROWS[["z1", "z2"]].to_numpy(), {"family": "ordinal", "lam": 0, "tol": 1e-12}


def chances(theta, Z):
    """From the coefficients and then the thresholds."""
    below = expit(theta[Z.shape[1] :] - (Z @ theta[: Z.shape[1]])[:, None])
    return np.diff(below, prepend=0, append=1)


def log_likelihoods(theta):
    return np.log(chances(theta, Z)[np.arange(len(Z)), ROWS.grade])


def test_the_fit_is_statsmodels():
    model = OrderedModel(ROWS.mark, ROWS[["z1", "z2"]], offset=ROWS.z3.to_numpy(), distr="logit")
    want = model.fit(method="newton", disp=False)
    fit = pflm.fit("mark ~ z1 + z2 + offset(z3)", ROWS, **EXACT)
    assert_allclose(fit.params, want.params[:2], rtol=1e-5)
    assert_allclose(fit.thresholds, model.transform_threshold_params(want.params)[1:-1], rtol=1e-5)
    assert_allclose([fit.loglik, fit.aic], [want.llf, want.aic])
    assert list(fit.thresholds.index) == ["poor|fair", "fair|good", "good|best"]
    below = expit(
        np.subtract.outer(fit.thresholds.to_numpy(), fit.predict(ROWS, scale="link").to_numpy())
    )
    assert_allclose(fit.predict(ROWS).cumsum(axis=1).iloc[:, :3], below.T)


@pytest.mark.parametrize("groups", [None, ROWS.index // 2])
def test_errors_of_thresholds_and_probabilities_follow_the_whole_hessian(groups):
    fit = pflm.fit("mark ~ z1 + z2", ROWS, groups=groups, **EXACT)
    theta, summary = np.r_[fit.params, fit.thresholds], fit.summary()
    covariance, slack = np.linalg.inv(-approx_hess(theta, lambda t: log_likelihoods(t).sum())), 1e-4
    if groups is not None:
        scores = approx_fprime(theta, log_likelihoods, centered=True).reshape(200, 2, -1).sum(1)
        covariance, slack = covariance @ scores.T @ scores @ covariance, 0.06
    errors = np.r_[summary.scalars.se, summary.thresholds.se]
    assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=slack)
    slopes = approx_fprime(theta, lambda t: logit(chances(t, Z[:5])).T.ravel(), centered=True)
    band = logit(fit.predict_interval(ROWS[:5], kind="mean"))
    halves = (band["upper"] - band["lower"]).to_numpy().T.ravel() / 2
    assert_allclose(halves, 1.96 * np.sqrt(np.vecdot(slopes @ covariance, slopes)), rtol=2 * slack)


def test_errors_beside_a_random_effect_are_those_of_its_dummies_under_its_prior():
    fit = pflm.fit("mark ~ z1 + z2 + (1 | clinic)", ROWS, mu=0.1, **EXACT)
    columns = np.hstack([Z, np.eye(12)[ROWS.clinic]])
    theta = np.r_[fit.params, fit.effect("(1 | clinic)").estimate, fit.thresholds]

    def objective(t):
        return 2 * t[2:14] @ t[2:14] - np.log(chances(t, columns)[ROWS.index, ROWS.grade]).sum()

    def log_determinant(t):
        below = np.pad(expit(t[14:] - (columns @ t[:14])[:, None]), ((0, 0), (1, 1)))
        weights = (below * (1 - below))[ROWS.index, [ROWS.grade, ROWS.grade + 1]].sum(axis=0)
        return np.log(np.bincount(ROWS.clinic, weights) + 4).sum() / 2

    # The effects are the modes. The rest maximises Laplace's approximation, with those following.
    hessian, drift = approx_hess(theta, objective), approx_fprime(theta, log_determinant)
    drift -= hessian[:, 2:14] @ np.linalg.solve(hessian[2:14, 2:14], drift[2:14])
    assert_allclose(approx_fprime(theta, objective, centered=True) + drift, 0, atol=1e-3)
    covariance = np.linalg.inv(hessian)
    assert_allclose(fit.summary().thresholds.se, np.sqrt(covariance.diagonal()[14:]), rtol=1e-3)
    slopes = approx_fprime(theta, lambda t: logit(chances(t, columns[:5])).T.ravel(), centered=True)
    band = logit(fit.predict_interval(ROWS[:5], kind="mean"))
    halves = (band["upper"] - band["lower"]).to_numpy().T.ravel() / 2
    assert_allclose(halves, 1.96 * np.sqrt(np.vecdot(slopes @ covariance, slopes)), rtol=0.01)


@pytest.mark.parametrize("size", [1, 30])
def test_the_profiled_loss_has_its_own_derivatives(size):
    rng, loss = np.random.default_rng(0), OrdinalLoss(4)
    y, weights = ROWS.grade.to_numpy(float)[:40], rng.random(40) / 20
    eta, along = size * (y + rng.normal(size=40)), rng.normal(size=(1, 40))
    here, before, after = (
        loss.differentiator(y, weights)(eta + k * 1e-5 * along) for k in (0, -1, 1)
    )
    assert (before.deviance - after.deviance) / 4e-5 == pytest.approx(np.vdot(here.residual, along))
    assert_allclose((before.residual - after.residual) / 2e-5, here.times(along), atol=1e-7)
    other = rng.normal(size=(1, 1, 40))
    change = np.vdot(other, after.times(other) - before.times(other)) / 4e-5
    assert change == pytest.approx(np.vdot(here.curvature_gradient_along(other), along), abs=1e-6)


@pytest.mark.parametrize("absent", [[], [0], [2], [1, 5], [0, 2, 3, 5]])
def test_the_compiled_loss_is_the_same(absent):
    rng, loss, y = np.random.default_rng(0), OrdinalLoss(6), np.arange(60.0) % 6
    eta, weights = y + rng.normal(size=60), rng.random(60) / 30 * ~np.isin(y, absent)
    scores, curvatures, pulls = np.ones(60), np.ones(60), np.ones((4, 60))
    value = evaluate_rows(loss.compiled(y, weights[None]), eta, weights, scores, curvatures, pulls)
    here, hessian = (
        loss.differentiator(y, weights)(eta[None]),
        np.diag(curvatures) - pulls.T @ pulls,
    )
    level = hessian.sum(axis=0)  # The solver's intercept takes this out.
    assert 2 * value == pytest.approx(here.deviance)
    assert_allclose(scores, here.residual[0])
    assert_allclose(
        hessian - np.outer(level, level) / level.sum(), here.times(np.eye(60)), atol=1e-10
    )


def test_a_huge_linear_predictor_keeps_the_thresholds_apart():
    y, weights = np.arange(12.0) % 4, np.full(12, 1 / 12)
    here = OrdinalLoss(4).differentiator(y, weights)(np.full((1, 12), 1e20))
    assert np.isfinite(here.times(np.eye(12))).all()


def test_two_classes_are_the_binomial_model():
    data, given = ROWS.assign(high=ROWS.grade > 1), {"mu": 0.1, "lam": 0.03, "tol": 1e-12}
    ordinal, binomial = (
        pflm.fit("high ~ fn(X) + z1 + z2 + z3", data, family=each, **given)
        for each in ("ordinal", "binomial")
    )
    assert_allclose(ordinal.fitted[True], binomial.fitted, atol=1e-5)
    assert ordinal.thresholds.item() == pytest.approx(-binomial.intercept, abs=1e-4)


def test_each_fold_has_its_own_thresholds():
    folds = ROWS.index % 3
    fit = pflm.fit("mark ~ z1 + z2", ROWS, **EXACT | {"lam": [0.05, 0.051], "cv": folds})
    for fold in range(3):
        own = pflm.fit("mark ~ z1 + z2", ROWS[folds != fold], **EXACT | {"lam": fit.lam})
        assert_allclose(fit.cv_fitted[folds == fold], own.predict(ROWS[folds == fold]), atol=1e-5)
    logs = np.log(fit.cv_fitted.to_numpy()[ROWS.index, ROWS.grade])
    assert fit.cv_error == pytest.approx(-2 * logs.mean())
    assert f"accuracy {np.mean(fit.cv_fitted.idxmax(axis=1) == ROWS.mark):.1%}" in str(
        fit.summary()
    )


def test_an_empty_class_is_left_out_and_a_rare_one_is_fitted():
    order = ["none", *LABELS[:2], "odd", *LABELS[2:]]
    mark = ROWS.mark.cat.set_categories(order).mask(ROWS.index == 0, "odd")
    with pytest.warns(pflm.DataWarning) as told:
        fit = pflm.fit("mark ~ fn(X) + z1 + z2", ROWS.assign(mark=mark), family="ordinal")
    for part in ("No usable row has the class 'none'", "'odd' (1 row)", "are in one fold"):
        assert any(part in str(each.message) for each in told)
    assert list(fit.fitted) == order[1:] and fit.fitted["odd"].mean() == pytest.approx(1 / 400, 0.1)
    assert np.isfinite(fit.cv_error) and np.isfinite(fit.summary().thresholds).all(axis=None)
    assert_allclose(fit.cv_fitted.sum(axis=1), 1)


def test_a_scalar_that_puts_the_classes_in_order_is_named():
    with pytest.warns(pflm.DataWarning, match="'top' separates"):
        fit = pflm.fit("mark ~ z1 + top", ROWS.assign(top=1 * (ROWS.grade == 3)), family="ordinal")
    assert np.isfinite(fit.conf_int()).all(axis=None)


def test_numbers_have_their_own_order_and_text_has_none():
    numbers = pd.Categorical(ROWS.grade * 2.5, [7.5, 0, 5, 2.5])
    fit = pflm.fit("mark ~ z1", ROWS.assign(mark=numbers), **EXACT)
    assert fit.classes == [0, 2.5, 5, 7.5] and fit.params.z1 > 0
    for text in (ROWS.mark.astype(str), ROWS.mark.cat.as_unordered()):
        with pytest.raises(pflm.InputError, match="ordered=True"):
            pflm.fit("mark ~ z1", ROWS.assign(mark=text), family="ordinal")
    with pytest.raises(pflm.InputError, match='"ordinal"'):
        pflm.fit("mark ~ z1", ROWS)
    with pytest.warns(pflm.DataWarning, match='"ordinal"'):
        pflm.fit("mark ~ z1", ROWS.assign(mark=numbers))
    with pytest.raises(pflm.InputError, match="in memory"):
        pflm.fit("mark ~ z1", dd.from_pandas(ROWS, 2), family="ordinal")


def test_the_classifier_sorts_its_columns_as_scikit_learn_does():
    model, fit = (
        PFLMClassifier(**EXACT).fit(Z, ROWS.mark),
        pflm.fit("mark ~ z1 + z2", ROWS, **EXACT),
    )
    assert list(model.classes_) == sorted(LABELS)
    assert_allclose(model.predict_proba(Z), fit.fitted[sorted(LABELS)], atol=1e-6)
    assert (model.predict(Z) == fit.fitted.idxmax(axis=1)).all()
    assert_allclose(model.coef_, fit.params, atol=1e-6)
