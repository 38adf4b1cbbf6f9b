"""The two criteria against dense formulas and refits, and the rule that says when each is used."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import make
from scipy.optimize import minimize
from scipy.special import expit, gammaln

import pflm_numba as pflm
from pflm_numba.engine.leave_out import Units
from pflm_numba.smoothing import candidates
from pflm_numba.smoothing.criterion import Criterion
from pflm_numba.smoothing.quadratic_programme import solve_qp
from pflm_numba.smoothing.rule import Rule
from pflm_numba.smoothing.scan import scan


def negbin_terms(y, eta, theta):
    """Minus the log likelihood, the score and Fisher's information."""
    mean = np.exp(eta)
    ways = gammaln(y + theta) - gammaln(theta) + theta * np.log(theta)
    loss = (y + theta) * np.log(mean + theta) - y * eta - ways
    return loss.sum(), (y - mean) / (1 + mean / theta), mean / (1 + mean / theta)


def binomial_terms(y, eta, _):
    return (np.logaddexp(0, eta) - y * eta).sum(), y - expit(eta), expit(eta) * expit(-eta)


def laplace(terms, y, blocks, mus, theta=None):
    """Minus twice the log marginal likelihood, with a flat prior for the intercept."""
    design = np.column_stack(
        [np.ones(len(y)), *(b / mu for b, mu in zip(blocks, mus, strict=True))]
    )
    design[:, 1:] /= len(y) ** 0.5
    prior, coef = np.diag(np.arange(design.shape[1]) > 0), np.zeros(design.shape[1])
    for _ in range(30):
        loss, score, weights = terms(y, design @ coef, theta)
        hessian = design.T * weights @ design + prior
        step = np.linalg.solve(hessian, design.T @ score - prior @ coef)
        coef += step / max(np.abs(design @ step).max(), 1)
    return 2 * loss + coef[1:] @ coef[1:] + np.linalg.slogdet(hessian)[1]


@pytest.mark.parametrize("family", ["binomial", "negbin"])
def test_slopes_a_variance_and_theta_reach_laplaces_maximum_together(family):
    rng, g = np.random.default_rng(0), np.arange(240) // 6
    a, b = (make(seed, n=240, p=0) for seed in (1, 2))
    eta = (a.y - a.y.mean()) / a.y.std() + b.y / b.y.std() / 2 + rng.normal(size=40)[g]
    y = rng.binomial(1, expit(eta))
    y = rng.negative_binomial(4, 4 / (4 + np.exp(1 + eta / 2))) if family == "negbin" else y
    formula, data = "y ~ fn(A, grid=a.grid) + fn(B, grid=b.grid) + (1 | g)", {"A": a.X, "B": b.X}
    fit = pflm.fit(
        formula, data | {"y": y, "g": g}, family=family, kernel="sobolev2", criterion="reml"
    )
    terms = negbin_terms if family == "negbin" else binomial_terms

    def criterion(logs):
        return laplace(
            terms, y, [a.features, b.features, np.eye(40)[g]], np.exp(logs[:3]), np.exp(logs[3])
        )

    got = np.log(
        [*(term.mu for term in fit.terms.values()), fit.theta if family == "negbin" else 1]
    )
    assert criterion(got) < minimize(criterion, got, tol=1e-2).fun + 0.05


@pytest.fixture
def selected(monkeypatch):
    """Fits a model, and gives the working model of its smoothing selection, with the result."""

    def fit(*args, **options):
        seen, best_fit = [], Rule.best_fit

        def spy(rule, working):
            seen.append((working, best_fit(rule, working)))
            return seen[-1][1]

        monkeypatch.setattr(Rule, "best_fit", spy)
        pflm.fit(*args, **options)
        return seen[-1]

    return fit


def sample(family, n=60):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, 12)).cumsum(axis=1), rng.normal(size=n)
    eta = X[:, 3:8].mean(axis=1) / 2 + z / 2
    responses = {
        "gaussian": rng.normal(eta),
        "binomial": rng.binomial(1, expit(eta)),
        "multinomial": (np.outer(eta, [-1, 0, 1]) + rng.gumbel(size=(n, 3))).argmax(axis=1),
    }
    return {
        "y": responses[family],
        "X": X,
        "z": z,
        "g": np.arange(n) // 3,
        "w": rng.uniform(1, 2, n),
    }


@pytest.mark.parametrize(
    ("units", "extra"),
    [
        ("gcv", ""),
        ("gcv", "(1 | g)"),
        ("rows", ""),
        ("groups", ""),
        ("folds", ""),
        ("folds", "(1 | g)"),
    ],
)
def test_a_profile_is_the_criteria_of_the_models_along_it(selected, units, extra, monkeypatch):
    monkeypatch.setattr(candidates, "NEGLIGIBLE", 0.0)
    data, formula = sample("gaussian"), f"y ~ fn(X) + s(w) + z + {extra or 1}"
    working, best = selected(
        formula, data, weights="w", weight_kind="precision", cv=np.arange(60) % 4
    )
    units = Units("rows", data["g"]) if units == "groups" else Units(units)
    (first, second), noise, profile = best.picks, working.noise, working.profile(best, 0)
    eigenvalues, components = profile.components(working.terms[0].components(first.kernel)[1])
    spectrum, mus = profile.spectrum(eigenvalues, components), first.mu * np.array([10, 1, 0.1])
    ranef = best.model.moments.ranef
    models = [
        working.trial([first._replace(mu=mu), second], ranef, working.start).model for mu in mus
    ]
    want = [noise.deviance(model.leave_out(units, noise).sum()) for model in models]
    assert_allclose(profile.left_out(units, spectrum, components, mus), want, rtol=1e-6)
    assert np.ptp(spectrum.criterion(mus) - [model.reml(noise, 1.0) for model in models]) < 1e-6


@pytest.mark.parametrize("units", ["rows", "groups", "folds"])
def test_a_scan_ends_near_the_exact_minimum_of_its_kernel(selected, units):
    data = sample("gaussian")
    working, best = selected("y ~ fn(X) + s(w) + z", data, cv=np.arange(60) % 4)
    criterion = Criterion(0.5, Units("rows", data["g"]) if units == "groups" else Units(units))
    profile, term = working.profile(best, 0), working.terms[0]
    pick = scan(term, profile, criterion, best.picks[0], wide=True).pick
    eigenvalues, components = profile.components(term.components(pick.kernel)[1])
    spectrum, mus = profile.spectrum(eigenvalues, components), pick.mu * np.geomspace(1e2, 1e-2, 81)
    left_out = profile.left_out(criterion.units, spectrum, components, mus)
    exact = criterion.combined(spectrum.criterion(mus), left_out)
    assert exact[40] < exact.min() + 0.1


@pytest.mark.parametrize("n", [40, 2000])
def test_two_terms_reach_the_minimum_of_the_dense_rule(n):
    a, b = (make(seed, n=n, p=0) for seed in (1, 2))
    y = a.y + b.y
    fit = pflm.fit_arrays(y, [a.X, b.X], grid=[a.grid, b.grid], kernel="sobolev2")

    def rule(logs):
        X = np.hstack([np.ones((n, 1)), a.features / np.exp(logs[0]), b.features / np.exp(logs[1])])
        penalty = np.diag(np.arange(X.shape[1]) > 0)
        hessian = X.T @ X / n + penalty
        leverages = np.vecdot(X, np.linalg.solve(hessian, X.T).T) / n
        residuals = y - X @ np.linalg.solve(hessian, X.T @ y / n)
        reml = (n - 1) * np.log(y @ residuals) + np.linalg.slogdet(hessian)[1]
        return (reml + (n - 1) * np.log(np.sum((residuals / (1 - leverages)) ** 2))) / 2

    got = np.log([term.mu for term in fit.terms.values()])
    assert rule(got) < minimize(rule, got, method="Nelder-Mead", tol=0.01).fun + 0.1


def test_one_ruined_scan_does_not_choose_the_smoothing():
    """It has to be extrapolated to, so its left-out error would dwarf that of all other rows."""
    errors = np.zeros(2)
    for seed in range(6):
        rng, t = np.random.default_rng(seed), np.linspace(0, 1, 60)
        X = rng.normal(size=(400, 60)).cumsum(axis=1) / 8 + rng.normal(0, 0.05, (400, 60))
        truth, X[0] = X @ np.sin(9 * t) / 10, X[0] + rng.normal(0, 5, 60)
        y = truth + rng.normal(0, 0.1, 400)
        for k, criterion in enumerate(["auto", "reml"]):
            fit = pflm.fit_arrays(y[:100], X[:100], criterion=criterion)
            errors[k] += np.std(fit.predict_arrays(X[100:]) - truth[100:])
    assert errors[0] < 1.15 * errors[1]


@pytest.mark.parametrize(
    ("formula", "family", "n", "options", "want"),
    [
        ("fn(X)", "gaussian", 60, {}, "loo"),
        ("fn(X)", "binomial", 600, {}, "loo"),
        ("fn(X)", "binomial", 60, {"criterion": "reml"}, "reml"),
        ("fn(X)", "gaussian", 60, {"groups": "g"}, "cv"),
        ("fn(X)", "gaussian", 60, {"weights": "w", "weight_kind": "sampling"}, "loo"),
        ("gp(X)", "gaussian", 60, {}, "loo"),
    ],
)
def test_each_criterion_is_used_where_the_manual_says(formula, family, n, options, want):
    fit = pflm.fit(f"y ~ {formula}", sample(family, n), family=family, **options)
    assert [term.criterion for term in fit.terms.values()] == [want]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_gp_neither_memorises_nor_gives_up_rows_that_count_as_several(family):
    data, rng = sample("gaussian", 120), np.random.default_rng(1)
    mean = np.exp(data["X"][:, 3:8].mean(axis=1) / 2)
    data |= {"count": rng.poisson(mean), "t": rng.exponential(1 / mean), "e": np.ones(120)}
    left = {"gaussian": "y", "poisson": "count", "cox": "Surv(t, e)"}[family]
    options = {"family": family, "weights": rng.integers(1, 6, 120), "weight_kind": "frequency"}
    assert 1 < pflm.fit(f"{left} ~ gp(X)", data, **options).edf < 30


@pytest.mark.parametrize("seed", range(4))
def test_a_few_shares_of_several_trials_are_not_interpolated(seed):
    rng = np.random.default_rng(seed)
    X, trials = rng.normal(size=(15, 40)), rng.integers(2, 6, 15)
    data = {"X": X, "ill": (ill := rng.binomial(trials, 0.5)), "well": trials - ill}
    assert pflm.fit("cbind(ill, well) ~ fn(X)", data, family="binomial").edf < 10


@pytest.mark.filterwarnings("ignore:The model separates")
@pytest.mark.parametrize("active", [10, 1])
def test_many_curves_from_few_rows_are_classed_nearly_as_well_as_by_the_truth(active):
    y, shape, shortfalls = np.arange(2080) % 2, np.sin(np.linspace(0, 3, 20)), []
    for seed in range(6):  # One fit's shortfall has a standard deviation of about 0.02.
        curves = np.random.default_rng(seed).normal(size=(10, 2080, 20))
        curves[:active] += np.outer(y, shape) * 0.8 / active**0.5
        fit = pflm.fit_arrays(y[:80], list(curves[:, :80]), family="binomial")
        best = (scores := curves[:active, 80:].sum(axis=0) @ shape) > scores.mean()
        got = fit.predict_arrays(list(curves[:, 80:])) > 0.5
        shortfalls.append(np.mean(best == y[80:]) - np.mean(got == y[80:]))
    assert np.mean(shortfalls) < 0.06


@pytest.mark.parametrize("formula", ["y ~ fn(X)", "y ~ fn(X) + fn(W)"])
def test_without_noise_rounding_does_not_choose_the_kernel(formula):
    (X, W), t = np.random.default_rng(0).normal(size=(2, 200, 30)), np.linspace(0, 1, 30)
    fit = pflm.fit(formula, {"y": np.trapezoid(X * t, t), "X": X, "W": W})
    assert_allclose(fit.slope("X", grid=[0.33, 0.67]), [0.33, 0.67], atol=1e-4)


def test_searched_terms_move_together_and_are_drawn_as_one():
    data = sample("gaussian") | {"W": make(n=60).X}
    fit = pflm.fit("y ~ fn(X) + fn(W)", data, criterion="cv")
    tried = fit.cv_errors.index.to_frame()
    assert_allclose(tried.X / tried.W, fit.terms["X"].mu / fit.terms["W"].mu)
    assert len(fit.plot.cv().lines[0].get_xdata()) == len(tried) >= 11


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_programme_agrees_with_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 5))
    gradient = 3 * rng.normal(size=5)
    normals = rng.normal(size=(9, 5))
    hessian, floors = root @ root.T, -rng.uniform(size=9) * (np.arange(9) > 1)
    within = {"type": "ineq", "fun": lambda x: normals @ x - floors}
    want = minimize(
        lambda x: x @ (gradient + hessian @ x / 2), np.zeros(5), constraints=within, tol=1e-12
    ).x
    assert_allclose(solve_qp(gradient, hessian, normals, floors), want, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_inference_in_the_span_of_the_rows_is_that_on_all_features(monkeypatch, family):
    rng = np.random.default_rng(0)
    curves, z = list(rng.normal(size=(4, 40, 30))), rng.normal(size=(40, 1))
    y = (
        np.arange(40) % 3
        if family == "multinomial"
        else rng.normal(curves[0].mean(axis=1) * 5 + z[:, 0])
    )

    def results():
        fit = pflm.fit_arrays(
            y,
            curves,
            None if family == "multinomial" else z,
            family=family,
            mu=0.02,
            kernel=pflm.Matern(0.01),
        )
        return fit.summary().curves

    spanned = results()
    monkeypatch.setattr("pflm_numba.engine.moments.WIDE", np.inf)
    whole = results()
    assert_allclose(spanned.edf, whole.edf, rtol=1e-6)
    assert_allclose(spanned.pvalue, whole.pvalue, rtol=0.1, atol=0.005)


@pytest.mark.parametrize("n", [60, 600])
def test_two_classes_are_tuned_alike_in_both_families(n):
    data = sample("binomial", n)
    one, two = (pflm.fit("y ~ fn(X)", data, family=name) for name in ("binomial", "multinomial"))
    assert_allclose(one.fitted, two.fitted[1], atol=0.03)


@pytest.mark.parametrize("extra", ["", " + (1 | g)"])
def test_rows_of_many_trials_are_not_interpolated(extra):
    """Each has one degree of freedom to give, however many observations it counts as."""
    rng, trials = np.random.default_rng(0), np.full(100, 40)
    data = {"z": rng.uniform(size=100), "M": rng.normal(size=(100, 120)), "g": np.arange(100) % 10}
    data["ill"] = rng.binomial(trials, expit(np.sin(5 * data["z"])))
    data["well"] = trials - data["ill"]
    assert pflm.fit(f"cbind(ill, well) ~ s(z) + ridge(M){extra}", data, family="binomial").edf < 35


@pytest.mark.parametrize("term", ["s(a)", "fn(X)", "ridge(X)"])
def test_the_means_of_groups_are_not_interpolated(term):
    """Their leverages would round to 1, and their left-out errors to the noise within them."""
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    a, X = rng.uniform(size=30), rng.normal(size=(30, 50)).cumsum(axis=1) / 5
    means = (np.sin(5 * a) if "a" in term else X.mean(axis=1)) + rng.normal(0, 0.5, 30)
    data = {"y": means[g] + rng.normal(0, 0.1, 300), "a": a[g], "X": X[g]}
    assert pflm.fit(f"y ~ {term}", data, groups=g).edf < 15


@pytest.mark.parametrize("term", ["s(a)", "s(a, b)"])
def test_low_counts_are_not_fitted_by_noise(term):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = {"a": rng.uniform(size=300), "b": rng.uniform(size=300), "y": rng.poisson(0.1, 300)}
        assert pflm.fit(f"y ~ {term}", data, family="poisson").edf < 12
