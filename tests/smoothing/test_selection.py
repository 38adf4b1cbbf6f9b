"""Choosing kernels and mu for several terms, and by the folds' error."""

import numpy as np
import pytest
from oracle import deviance, make
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import expit

import pflm_numba as pflm
from pflm_numba.engine.splits import Split
from pflm_numba.training.folds import at_most


def test_several_terms_reach_the_dense_likelihoods_maximum():
    cases = [make(seed, n=120, p=0) for seed in range(3)]
    cases[1].X += cases[0].X / 2
    y = sum(case.y for case in cases)
    contrasts = null_space(np.ones((1, 120)))
    kernels = [(f := contrasts.T @ case.features) @ f.T / 120 for case in cases]

    def criterion(log_mus):
        covariance = np.eye(119) + np.tensordot(np.exp(-2 * log_mus), kernels, axes=1)
        energy = y @ contrasts @ np.linalg.solve(covariance, y @ contrasts)
        return 119 * np.log(energy) + np.linalg.slogdet(covariance)[1]

    curves, grids = [case.X for case in cases], [case.grid for case in cases]
    fit = pflm.fit_arrays(y, curves, grid=grids, kernel="sobolev2", criterion="reml")
    got = np.log([term.mu for term in fit.terms.values()])
    assert criterion(got) < minimize(criterion, got).fun + 0.05


def test_many_folds_are_merged_without_parting_their_rows():
    folds = [Split(None, np.arange(2 * k, 2 * k + 2)) for k in range(25)]
    merged = at_most(10, folds)
    assert sorted(np.concatenate([fold.test for fold in merged])) == list(range(50))
    assert all(2 * len(set(fold.test // 2)) == len(fold.test) for fold in merged)
    forward = [Split(np.arange(k), np.array([k])) for k in range(5, 40)]
    assert [fold.test[0] for fold in at_most(3, forward)] == [5, 22, 39]


@pytest.mark.parametrize("spread", [0, 0.02])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.slow
def test_groups_keep_several_curves_from_memorising_replicates(family, spread):
    ratios = []
    for seed in range(3):
        rng, rows, t = np.random.default_rng(seed), np.repeat(np.arange(80), 3), np.arange(40) / 40
        curves = rng.normal(size=(3, 600, 40)).cumsum(axis=2)
        eta = (curves[0] @ np.sin(3 * t) + curves[1] @ np.sin(5 * t)) / 70
        y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))
        scans = list(curves[:, rows] + spread * rng.normal(size=(3, 240, 40)))
        Z = rng.normal(size=(600, 1))
        fit = pflm.fit_arrays(y[rows], scans, Z[rows], family=family, groups=rows)
        guess = fit.predict_arrays(list(curves[:, 80:]), Z[80:], scale="link")
        ratios.append(deviance(family, y[80:], guess).sum() / deviance(family, y, eta)[80:].sum())
        assert {term.criterion for term in fit.terms.values()} == {"cv"}
    assert np.mean(ratios) < 1.35


def test_groups_cost_one_path_and_still_give_an_error_to_draw():
    case, groups = make(n=120), np.arange(120) // 4
    open_mu = {"mu": None, "groups": groups}
    assert len(case.fit(lam=None, **open_mu).cv_errors) == 1
    assert len(case.fit(lam=None, criterion="cv", **open_mu).cv_errors) >= 11
    assert case.fit(**open_mu).plot.cv().get_xlabel() == "mu of X"


def test_a_given_mu_stays_while_the_folds_review_the_others():
    case, rows = make(n=40, p=0), np.repeat(np.arange(40), 3)
    data = {"y": case.y[rows], "A": case.X[rows], "B": make(1, n=40).X[rows], "id": rows}
    fit = pflm.fit("y ~ fn(A) + fn(B, mu=0.5)", data, groups="id")
    assert (fit.terms["B"].mu, fit.terms["B"].criterion) == (0.5, "given")
    assert fit.terms["A"].edf < 15


def test_a_slope_for_each_of_many_levels_matches_separate_fits():
    rng, t, level = np.random.default_rng(0), np.linspace(0, 1, 30), np.arange(1200) // 100
    X = rng.normal(size=(1200, 30)).cumsum(axis=1)
    y = (X * np.sin(np.outer(2 + level % 5, t))).mean(axis=1) + 0.3 * rng.normal(size=1200)
    fit = pflm.fit("y ~ fn(X):C(g) + C(g)", {"y": y, "X": X, "g": level}, lam=0)
    apart = [pflm.fit_arrays(y[level == k], X[level == k]).fitted for k in range(12)]
    # They pool the noise, which can tip one level's choice of kernel.
    assert np.std(fit.fitted - np.concatenate(apart)) < 0.04


def many_curves(seed, count, n, slopes):
    """Training data, new rows and their true means, if the first curves have these slopes."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 40)
    X = rng.normal(size=(count, n + 500, 40)).cumsum(axis=2)
    effects = [curve @ np.cos(k * np.pi * t) for curve, k in zip(X, slopes, strict=False)]
    mean = sum(effect / effect.std() for effect in effects)
    train, new = ({f"x{k}": x[rows] for k, x in enumerate(X)} for rows in (np.s_[:n], np.s_[n:]))
    return train | {"y": rng.normal(mean[:n], 0.5)}, new, mean[n:]


@pytest.mark.parametrize(("count", "n", "slopes"), [(8, 200, (1, 9)), (30, 80, (1, 2, 1, 2))])
def test_idle_curves_do_not_swamp_a_few_unlike_ones(count, n, slopes):
    for seed in range(6):
        train, new, truth = many_curves(seed, count, n, slopes)
        fit = pflm.fit("y ~ " + " + ".join(f"fn(x{k})" for k in range(count)), train)
        assert np.mean((fit.predict(new) - truth) ** 2) < 0.15 * truth.var()
