"""gp(...), against dense kernel ridge regression and against leaving rows out one by one."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import gram, kernel_ridge
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist

import pflm_numba as pflm
from pflm_numba.engine.columns import Dense
from pflm_numba.engine.splits import Split
from pflm_numba.smoothing.gp_kernels import RidgePath
from pflm_numba.terms.gp import GaussianProcess

GRID = np.linspace(0, 1, 30)
WEIGHTS = np.trapezoid(np.eye(30), GRID)


def bent(n, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 4)) / np.arange(1, 5)
    truth = np.sin(2 * scores[:, 0]) + 2 * scores[:, 1] ** 2
    X = scores @ np.cos(np.pi * np.outer(np.arange(4), GRID))
    return {"X": X, "z": rng.normal(size=n), "y": truth + noise * rng.normal(size=n)}, truth


def matern(*arguments):
    """The kernel of length 3, which is the one for a given mu."""
    scaled = [each / np.sqrt(each.var(axis=0).sum() * len(arguments)) for each in arguments]
    d = 5**0.5 * cdist(np.hstack(scaled), np.hstack(scaled)) / 3
    return (1 + d + d**2 / 3) * np.exp(-d)


def test_it_is_kernel_ridge_regression_in_the_distance_of_all_arguments():
    data, _ = bent(120)
    fit = pflm.fit("y ~ gp(X, z)", data, mu=0.01, tol=1e-12)
    K = matern(data["X"] * WEIGHTS**0.5, data["z"][:, None])
    fitted, objective = kernel_ridge(K, data["y"], 0.01)
    assert_allclose(fit.predict(data), fitted, atol=1e-7)
    assert fit.objective == pytest.approx(objective)
    assert fit.intercept == pytest.approx(data["y"].mean())


def test_a_given_kernel_sets_the_distance(tmp_path):
    data, _ = bent(120)
    values, vectors = np.linalg.eigh(gram(pflm.Matern(0.2), GRID))
    fitted, _ = kernel_ridge(matern(data["X"] * WEIGHTS @ vectors * values**0.5), data["y"], 0.01)
    fit = pflm.fit("y ~ gp(X)", data, mu=0.01, kernel=lambda s, t: pflm.Matern(0.2)(s, t))
    fit.save(tmp_path / "fit")
    assert_allclose(pflm.load(tmp_path / "fit").predict(data), fitted, atol=1e-6)


def test_the_chosen_kernel_can_be_given_back():
    data, _ = bent(100)
    fit = pflm.fit("y ~ gp(X)", data)
    term = fit.terms["gp(X)"]
    assert term.criterion == "loo"
    again = pflm.fit("y ~ gp(X, kernel=term.kernel, mu=term.mu)", data)
    assert_allclose(again.fitted, fit.fitted, atol=1e-7)
    with pytest.raises(pflm.InputError, match="only for the kernel= of gp"):
        pflm.fit("y ~ fn(X, kernel=term.kernel)", data)


@pytest.mark.parametrize("sketch", ["given", "ros"])
def test_a_sketch_restricts_the_fit_to_its_span(sketch):
    (data, _), S = bent(50), np.random.default_rng(0).normal(size=(9, 50))
    options = {"sketch": S} if sketch == "given" else {"sketch": "ros", "sketch_size": 9}
    fit = pflm.fit("y ~ gp(X)", data, mu=0.01, **options)
    if sketch == "ros":
        signs, kept = fit.terms["gp(X)"]._basis.hadamard
        S = (hadamard(64) * signs)[kept, :50]
    K = matern(data["X"] * WEIGHTS**0.5)
    fitted, _ = kernel_ridge(K @ S.T @ np.linalg.solve(S @ K @ S.T, S @ K), data["y"], 0.01)
    assert_allclose([fit.predict(data), fit.fitted], [fitted, fitted], atol=1e-7)


@pytest.mark.parametrize("groups", [None, np.arange(40) // 3, np.arange(40) % 7])
def test_closed_form_errors_are_those_of_refitting(groups):
    rng, mus = np.random.default_rng(0), np.array([1.0, 0.1, 0.01])
    columns, y, weights = rng.normal(size=(55, 40)), rng.normal(size=40), rng.uniform(1, 3, 40)
    held, labels = np.array([0, 0, 1, 2, 3.0]), np.arange(40)
    labels = labels if groups is None else groups
    folds = [Split(None, np.flatnonzero(labels == label)) for label in set(labels)]
    want = np.zeros(3)
    for k, mu in enumerate(mus):
        for _, test, _ in folds:
            weighted = columns * weights * ~np.isin(np.arange(40), test)
            ridge = np.diag(np.r_[held, np.full(50, mu**2)])
            coef = np.linalg.solve(weighted @ columns.T + ridge, weighted @ y)
            want[k] += weights[test] @ (y - coef @ columns)[test] ** 2
    path = RidgePath(Dense(np.vstack([np.ones(40), columns])), held, False, weights)
    got = path.left_out(y[None], mus, groups)
    assert_allclose(got, want, rtol=2e-3)


def error(fit, data, truth):
    return np.sqrt(np.mean((fit.predict(data) - truth) ** 2))


def test_it_finds_what_bends_and_loses_little_where_nothing_does():
    (train, before), (test, after) = bent(200), bent(500, seed=1)
    errors = [error(pflm.fit(f"y ~ {term}(X)", train), test, after) for term in ("gp", "fn")]
    assert errors[0] < errors[1] / 3
    train["y"] += train["X"][:, 3] - before
    assert error(pflm.fit("y ~ gp(X)", train), test, test["X"][:, 3]) < 0.3 / 4


def test_it_sees_through_scatter_and_baselines():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 120)
    amounts = rng.uniform(0, 1, (300, 2))
    peaks = np.exp(-(((grid - np.array([[0.3], [0.6], [0.8]])) / 0.02) ** 2))
    X = (amounts @ peaks[:2] + peaks[2]) * rng.lognormal(0, 0.5, (300, 1))
    y = np.sin(5 * amounts[:, 0]) * amounts[:, 1] + 0.02 * rng.normal(size=300)
    scattered = pflm.fit("y ~ gp(X)", {"y": y, "X": X + rng.normal(size=(300, 1))})
    assert scattered.terms["gp(X)"].kernel.parts[0].view.snv
    drift = 5 * rng.normal(size=(300, 5)) @ np.cos(np.outer(np.arange(5), 2 * grid))
    drifting = pflm.fit("y ~ gp(X)", {"y": y, "X": amounts @ peaks[:2] + drift})
    assert drifting.terms["gp(X)"].kernel.parts[0].view.detail


@pytest.mark.parametrize("how", ["groups", "cv"])
def test_rescans_are_not_memorised_once_they_are_declared(how):
    (data, _), (test, truth) = bent(60, noise=1), bent(300, seed=1)
    rows = np.repeat(np.arange(60), 4)
    X = data["X"][rows] + 1e-3 * np.random.default_rng(0).normal(size=(240, 30))
    labels = rows if how == "groups" else rows % 5
    fit = pflm.fit("y ~ gp(X)", {"y": data["y"][rows], "X": X}, **{how: labels})
    assert fit.edf < 30
    assert error(fit, test, truth) < 1.15 * error(pflm.fit("y ~ gp(X)", data), test, truth)


def test_classes_in_many_dimensions_are_not_interpolated():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(650, 150)) + rng.normal(size=(650, 1)) * np.sin(np.linspace(0, 3, 150))
    chance = 1 / (1 + np.exp(-4 * X.mean(axis=1)))
    train = {"X": X[:150], "y": rng.binomial(1, chance[:150])}
    assert (
        error(pflm.fit("y ~ gp(X)", train, family="binomial"), {"X": X[150:]}, chance[150:]) < 0.1
    )


@pytest.mark.slow
def test_many_rows_are_sketched_unasked_and_the_summary_says_so():
    (data, _), (test, truth) = bent(6000), bent(300, seed=1)
    small = {name: values[:, ::7] if name == "X" else values for name, values in data.items()}
    tracemalloc.start()
    fit = pflm.fit("y ~ gp(X)", small)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert fit.terms["gp(X)"].sketch_size < GaussianProcess.exact_rows
    assert "too many for the exact fit" in fit.summary().overview["Sketch"]
    assert peak < 2 * 8 * 6000**2
    assert error(fit, {"X": test["X"][:, ::7]}, truth) < 0.1


def test_a_column_that_shares_a_curves_name_is_taken_with_a_warning(data):
    with pytest.warns(pflm.DataWarning, match="`nir_900`:`nir_1090`"):
        fit = pflm.fit("y ~ gp(nir)", data.assign(nir=data.age))
    assert_allclose(fit.fitted, pflm.fit("y ~ gp(age)", data).fitted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gp()", "not understood"),
        ("gp(nir + age)", "not understood"),
        ("gp(nir, batch)", r"\(1 \| g\)"),
        ("gp(nir, y)", "response"),
        ("gp(nirr)", "Did you mean 'nir'"),
        ("gp(age * 0)", "differ"),
        ("gp(age, kernel='cosine')", "for curves"),
    ],
)
def test_refusals(data, text, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"y ~ {text}", data)


def test_its_effect_has_no_axis(data):
    with pytest.raises(pflm.InputError, match="contributions"):
        pflm.fit("y ~ gp(nir)", data).effect("gp(nir)")
