import tracemalloc
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import make
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

import pflm_numba as pflm
from pflm_numba.design.design import Design, Predictors
from pflm_numba.families import FAMILIES
from pflm_numba.lasso import problem, search
from pflm_numba.training import folds
from pflm_numba.training.copies import Copies


@pytest.mark.parametrize("penalty", ["lasso", "adaptive", "relaxed"])
@pytest.mark.parametrize(
    ("family", "p"), [("gaussian", 8), ("gaussian", 300), ("poisson", 8), ("binomial", 250)]
)
@pytest.mark.parametrize(
    "splitter", [KFold(3), TimeSeriesSplit(2, test_size=10)], ids=["kfold", "time"]
)
def test_each_fold_is_a_true_fit(penalty, family, p, splitter):
    case, weights = make(n=90, p=p, family=family), np.random.default_rng(1).uniform(0.5, 2, 90)
    mus, lams, pairs = [0.3, 0.01], [0.6, 0.3], list(splitter.split(np.zeros(90)))
    options = {"penalty": penalty, "weight_kind": "precision"}
    got = case.fit(
        mu=mus, lam=lams, cv=pairs if p > 8 else splitter, weights=weights, **options
    ).cv_errors
    for mu in mus:
        for lam in lams:
            total = 0
            for train, test in pairs:
                alone = case.rows(train).fit(mu=mu, lam=lam, weights=weights[train], **options)
                eta = alone.predict_arrays(case.X[test], case.Z[test], scale="link")
                total += weights[test] @ oracle.deviance(family, case.y[test], eta)
            want = total / sum(weights[test].sum() for _, test in pairs)
            assert got.loc[mu, lam] == pytest.approx(want, rel=1e-4)


def test_reml_maximises_the_dense_likelihood():
    case = make(p=3)
    contrasts = null_space(np.column_stack([np.ones(60), case.Z]).T)
    features, y = contrasts.T @ case.features, contrasts.T @ case.y

    def criterion(log_mu):
        covariance = np.eye(len(y)) + features @ features.T / (60 * np.exp(2 * log_mu))
        return (
            len(y) * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(covariance)[1]
        )

    want = np.exp(minimize_scalar(criterion, bounds=(-9, 0)).x)
    assert case.fit(mu=None, criterion="reml").mu == pytest.approx(want, rel=0.01)
    grid = [1, 0.1, 0.01, 0.001]
    assert case.fit(mu=grid, criterion="reml").mu == min(grid, key=lambda mu: criterion(np.log(mu)))


def test_reml_sees_past_strong_scalars_when_they_are_many():
    case = make(n=150, p=600)
    case.y += 5 * case.Z[:, 7]
    known = replace(case, Z=case.Z[:, [0, 1, 7]])
    assert case.fit(mu=None).mu == pytest.approx(known.fit(mu=None).mu, rel=0.2)


@pytest.mark.parametrize(("width", "rough"), [(0.015, True), (2, False)])
def test_auto_kernel_follows_the_slope(width, rough):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 400)
    X, slope = rng.normal(size=(600, 400)), np.exp(-(((t - 0.3) / width) ** 2))
    fit = pflm.fit_arrays(X @ slope / np.linalg.norm(slope) + 0.3 * rng.normal(size=600), X)
    assert (getattr(fit.terms["X"].kernel, "length_scale", 1) < 0.1) == rough
    assert np.corrcoef(fit.slope(), slope)[0, 1] > 0.8


def test_lam_grid_widens_when_the_best_is_on_its_edge():
    case = make()
    case.y += 3000 * case.Z[:, 3]
    fit = case.fit(lam=None)
    assert fit.cv_errors.columns[-1] < fit.lam < 1e-3 * fit.cv_errors.columns[0]


def test_mu_grid_widens_when_the_best_is_on_its_edge(monkeypatch):
    case = make(n=200, p=0)
    want = case.fit(mu=None, criterion="cv")
    around = search.MuGrid.around
    monkeypatch.setattr(search.MuGrid, "around", lambda mu, limits: around(100 * mu, limits))
    fit = case.fit(mu=None, criterion="cv")
    assert len(fit.cv_errors) > len(want.cv_errors) == 11
    assert fit.mu == pytest.approx(want.mu)


@pytest.mark.parametrize(
    ("family", "p", "cv"),
    [
        ("gaussian", 100, 30),
        ("gaussian", 100, ShuffleSplit(23, test_size=5, random_state=0)),
        ("gaussian", 200, 30),
        ("poisson", 100, 30),
    ],
)
def test_folds_solved_in_batches_equal_those_solved_at_once(monkeypatch, family, p, cv):
    case, options = make(n=150, p=p, family=family), {"lam": [0.3, 0.1], "cv": cv}
    batched = case.fit(**options).cv_errors
    monkeypatch.setattr(problem, "LEAST_BATCH", 1000)
    assert_allclose(batched, case.fit(**options).cv_errors, rtol=1e-5)


@pytest.mark.parametrize("cv", [500, LeaveOneOut()], ids=["count", "splitter"])
def test_leave_one_out_is_the_hat_matrixs_in_little_memory(cv):
    case = make(n=500, p=120)
    design = np.column_stack([np.ones(500), case.Z])
    hat = design @ np.linalg.pinv(design)
    pflm.fit_arrays(case.y, None, case.Z, lam=[9, 0])
    tracemalloc.start()
    fit = pflm.fit_arrays(case.y, None, case.Z, lam=[9, 0], cv=cv, tol=1e-12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    want = np.mean(((case.y - hat @ case.y) / (1 - hat.diagonal())) ** 2)
    assert fit.cv_errors[0].item() == pytest.approx(want, rel=1e-5)
    assert peak < 80 * case.Z.nbytes


def test_one_standard_error_rule():
    case, labels = make(n=100, p=20), np.arange(100) % 5
    least, sparse = (case.fit(lam=None, cv=labels, rule=rule) for rule in ("min", "1se"))
    by_fold = []
    for k in range(5):
        alone, test = case.rows(labels != k).fit(lam=least.lam), case.rows(labels == k)
        by_fold.append(np.mean((alone.predict_arrays(test.X, test.Z) - test.y) ** 2))
    errors = least.cv_errors.iloc[0]
    assert sparse.lam == errors.index[errors <= errors.min() + np.std(by_fold, ddof=1) / 5**0.5][0]
    assert sparse.lam > least.lam


def test_folds_keep_groups_together_and_classes_balanced():
    y, groups = np.r_[np.ones(10), np.zeros(90)], np.arange(100) // 2
    design = Design(
        y,
        FAMILIES["binomial"],
        [],
        Predictors([], y[:, None], y),
        np.ones(100),
        np.zeros(1, bool),
        True,
        groups=groups,
        cv=5,
    )
    for _, test, _ in folds.FoldPlan.of(design, 0, Copies(len(design))).splits(y, design.family):
        assert (len(test), y[test].sum(), len(set(groups[test]))) == (20, 2, 10)


def test_a_splitter_gets_the_groups():
    case, groups = make(), np.arange(60) // 4
    pairs = list(GroupKFold(3).split(case.X, groups=groups))
    got = case.fit(lam=None, cv=GroupKFold(3), groups=groups).cv_errors
    assert_allclose(got, case.fit(lam=None, cv=pairs).cv_errors)


def three_curves():
    a, b, c = make(1, n=150), make(2, n=150, points=12), make(3, n=150, points=40)
    return {"y": a.y + b.X[:, :3].mean(axis=1), "A": a.X, "B": b.X, "C": c.X, "z": a.Z[:, 0]}, a, b


def test_several_curves_each_have_their_own_settings():
    data, a, b = three_curves()
    formula = "y ~ fn(A, grid=a.grid, mu=0.03) + fn(B, grid=b.grid, kernel='cosine', mu=0.002)"
    fit = pflm.fit(formula, data, tol=1e-12)
    features = np.hstack([a.features / 0.03, replace(b, kernel="cosine").features / 0.002])
    features -= features.mean(axis=0)
    coef = np.linalg.solve(features.T @ features + 150 * np.eye(37), features.T @ data["y"])
    assert_allclose(fit.fitted, data["y"].mean() + features @ coef, atol=1e-6)
    assert [term.kernel for term in fit.terms.values()] == ["sobolev2", "cosine"]


@pytest.mark.parametrize("criterion", ["cv", "reml"])
def test_several_curves_cost_a_sum_of_grids_in_any_order(criterion):
    data = three_curves()[0]
    fit = pflm.fit("y ~ fn(A) + fn(B) + fn(C) + z", data, criterion=criterion)
    other = pflm.fit("y ~ z + fn(C) + fn(A) + fn(B)", data, criterion=criterion)
    assert_allclose(fit.fitted, other.fitted, atol=1e-6)
    assert len(fit.cv_errors) < 150
    assert fit.cv_errors.index.names == ["A", "B", "C"]


def test_a_slope_for_each_level_or_scaled_by_a_number():
    case, g = make(n=120), np.tile(["u", "v"], 60)
    data = {"y": case.y, "X": case.X, "g": g, "s": case.Z[:, 0]}
    parts = {
        "U": case.X * (g == "u")[:, None],
        "V": case.X * (g == "v")[:, None],
        "S": case.X * case.Z[:, :1],
    }
    fit = pflm.fit("y ~ fn(X):g + s:fn(X) + g", data, **oracle.FIXED)
    want = pflm.fit("y ~ fn(U) + fn(V) + fn(S) + g", data | parts, **oracle.FIXED)
    assert list(fit.terms) == ["X:g[u]", "X:g[v]", "X:s"]
    assert_allclose(fit.slope("X:g[v]"), want.slope("V"), atol=1e-7)
    assert_allclose(
        fit.predict({key: values[1:2] for key, values in data.items()}), want.fitted[1:2]
    )


def test_relaxed_refits_and_adaptive_reweights_the_selection():
    case = make(p=12, lam=0.25)
    lasso = case.fit()
    kept = np.flatnonzero(lasso.params)
    refit = replace(case, Z=case.Z[:, kept]).fit(lam=0)
    assert_allclose(case.fit(penalty="relaxed").fitted, refit.fitted, atol=1e-6)
    scales = abs(lasso.params.to_numpy()[kept]) / (case.lam / 2)
    weighted, adaptive = (
        replace(case, Z=case.Z[:, kept] * scales).fit(standardize=False),
        case.fit(penalty="adaptive"),
    )
    assert_allclose(adaptive.fitted, weighted.fitted, atol=1e-6)
    assert adaptive.objective == pytest.approx(weighted.objective)


@pytest.mark.slow
def test_second_stages_halve_the_lassos_error():
    errors = []
    for seed in range(25):
        data, truth = pflm.datasets.simulate(1024, points=100, random_state=seed)
        fits = {
            penalty: pflm.fit("y ~ fn(X) + .", data, penalty=penalty)
            for penalty in ("lasso", "adaptive", "relaxed")
        }
        errors.append(
            {penalty: ((fit.params - truth.params) ** 2).sum() for penalty, fit in fits.items()}
        )
    mean = pd.DataFrame(errors).mean()
    assert max(mean.adaptive, mean.relaxed) < mean.lasso / 2


@pytest.mark.parametrize(("example", "second"), [(1, 1 / 4), (2, (0.2 * 0.9998) ** 2)])
def test_simulated_examples(example, second):
    data, truth = pflm.datasets.simulate(20_000, example=example, p=3, points=120)
    curves, t = data.filter(like="X_").to_numpy(), truth.slope.index.to_numpy()
    assert np.trapezoid(curves * 2**0.5 * np.cos(2 * np.pi * t), t).var() == pytest.approx(
        second, rel=0.03
    )
    assert_allclose(
        truth.mean,
        np.trapezoid(curves * truth.slope.to_numpy(), t) + 2 * (data.z1 - data.z2),
        atol=1e-12,
    )
    assert (data.y - truth.mean).std() == pytest.approx(1, rel=0.03)


def sparse_problem(n, p, family="gaussian"):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, p))
    eta = Z[:, 2:6].sum(axis=1)
    return eta + rng.normal(size=n) if family == "gaussian" else eta > rng.logistic(size=n), Z


@pytest.mark.parametrize(
    ("family", "n", "p"), [("gaussian", 800, 300), ("gaussian", 200, 1500), ("binomial", 800, 300)]
)
def test_a_derived_path_stops_early_at_the_whole_paths_choice(family, n, p):
    y, Z = sparse_problem(n, p, family)
    fit = pflm.fit_arrays(y, None, Z, family=family)
    lams = fit.cv_errors.columns
    assert len(lams) < search.LAM_COUNT
    given = lams[0] * (lams[1] / lams[0]) ** np.arange(len(lams) + 8)
    whole = pflm.fit_arrays(y, None, Z, family=family, lam=given)
    assert whole.cv_errors.shape == (1, len(given))
    assert fit.lam == pytest.approx(whole.lam)
    assert_allclose(fit.cv_errors, whole.cv_errors.iloc[:, : len(lams)], rtol=1e-3)


@pytest.mark.parametrize(("n", "p"), [(1000, 300), (500, 300)])
def test_a_path_goes_on_to_a_signal_that_enters_after_the_error_has_risen(n, p):
    y, Z = sparse_problem(n, p)
    net = Z[:, 1].copy()
    Z[:, 1] = Z[:, 0] + 0.06 * net  # a gross weight beside its tare
    fit = pflm.fit_arrays(y + 3 * net, None, Z)
    assert {"z1", "z2"} <= set(fit.selected)
    assert fit.cv_error < 0.7 * 9


def test_a_path_is_whole_where_a_late_signal_cannot_be_ruled_out():
    y, Z = sparse_problem(400, 350)
    assert pflm.fit_arrays(y, None, Z).cv_errors.shape == (1, search.LAM_COUNT)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_unchecked_newton_steps_give_the_errors_of_tight_fits(family):
    case = make(n=2000, p=30, family=family)
    options = {"lam": np.geomspace(0.3, 1e-3, 30), "mu": [1, 0.1, 0.01]}
    quick, tight = case.fit(**options, tol=1e-6), case.fit(**options)
    assert_allclose(quick.cv_errors, tight.cv_errors, rtol=3e-4)
    excess = quick.objective - case.fit(mu=quick.mu, lam=quick.lam).objective
    assert -1e-11 <= excess <= quick.gap + 1e-11


@pytest.mark.parametrize("penalty", ["lasso", "relaxed", "adaptive"])
def test_a_path_that_has_gone_straight_gives_the_errors_of_tight_fits(penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = {"t": rng.exponential(np.exp(-x)), "e": rng.random(200) < 0.8, "x": x}
    quick, tight = (
        pflm.fit("Surv(t, e) ~ x", data, penalty=penalty, tol=tol) for tol in (1e-6, 1e-13)
    )
    assert_allclose(quick.cv_errors, tight.cv_errors, rtol=2e-4)


@pytest.mark.parametrize("right", ["year + x + u", "group(year + u) + x", "year + I(x + 900) + u"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_scalar_that_stands_in_for_the_intercept_does_not_end_the_path(family, right):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["x", "u"])
    data["year"] = rng.integers(2018, 2024, 300)
    data["y"] = {
        "gaussian": 2000 + 2 * data.x + rng.normal(size=300),
        "binomial": 2 + 2 * data.x + rng.logistic(size=300) > 0,
        "poisson": rng.poisson(np.exp(3 + 0.7 * data.x)),
    }[family]
    tuned, given = (
        pflm.fit(f"y ~ 0 + {right}", data, family=family, lam=lam)
        for lam in (None, np.geomspace(100, 1e-3, 30))
    )
    assert tuned.cv_error == pytest.approx(given.cv_error, rel=0.01)


@pytest.mark.parametrize("lam", [None, 0.01])
@pytest.mark.parametrize("right", ["u + x + v", "u + x + v + fn(X)"])
@pytest.mark.parametrize("size", [1e3, 1e5])
def test_a_huge_effect_does_not_hide_the_others(size, right, lam):
    rng = np.random.default_rng(0)
    data = dict(zip("uxv", rng.normal(size=(3, 300)), strict=True), X=rng.normal(size=(300, 10)))
    data["y"] = size * data["u"] + 2 * data["x"] + rng.normal(size=300)
    fit = pflm.fit(f"y ~ {right}", data, lam=lam)
    assert fit.params["x"] == pytest.approx(2, abs=0.2) and fit.sigma < 1.1
