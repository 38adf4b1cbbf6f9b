"""Variances where levels have few rows, or the family a spread of its own, against lme4 1.1."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import expit

import pflm_numba as pflm


def figures(formula, data, **options):
    fit = pflm.fit(formula, data, lam=0, **options)
    return fit, (fit.terms["(1 | g)"].sd, fit.summary().scalars.se["x"])


@pytest.mark.parametrize(
    ("seed", "levels", "each", "size", "want"),
    [(0, 30, 5, 10, (1.1817, 0.05022, 9.860)), (2, 100, 3, 3, (0.8991, 0.05157, 2.903))],
)
def test_theta_leaves_out_what_a_random_effect_explains(seed, levels, each, size, want):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(levels), each)
    x, _ = rng.normal(size=len(g)), rng.integers(8, size=len(g))
    mean = np.exp(2 + 0.3 * x + rng.normal(size=levels)[g])
    data = {"g": g, "x": x, "y": rng.negative_binomial(size, size / (size + mean))}
    fit, found = figures("y ~ x + (1 | g)", data, family="negbin")
    assert (*found, fit.theta) == pytest.approx(want, rel=0.05)


def test_theta_from_held_out_rows_leaves_it_out_too():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 6)
    M = rng.normal(size=(180, 30))
    mean = np.exp(3 + M.sum(axis=1) / 6 + rng.normal(size=30)[g])
    data = {"g": g, "M": M, "y": rng.negative_binomial(10, 10 / (10 + mean))}
    assert 5 < pflm.fit("y ~ ridge(M) + (1 | g)", data, family="negbin").theta < 20


@pytest.mark.parametrize(
    ("family", "want", "rel"),
    [("gaussian", (3.1196, 0.48483), 1e-3), ("poisson", (0.9978, 0.1593), 0.03)],
)
def test_a_few_repeated_levels_are_enough(family, want, rel):
    rng, g = np.random.default_rng(0), np.r_[np.arange(50), np.arange(4)]
    x, effects = rng.normal(size=50)[g], rng.normal(size=50)[g]
    responses = {
        "gaussian": x + 3 * effects + rng.normal(0, 0.3, 54),
        "poisson": rng.poisson(np.exp(3 + 0.3 * x + effects)),
    }
    _, found = figures("y ~ x + (1 | g)", {"g": g, "x": x, "y": responses[family]}, family=family)
    assert found == pytest.approx(want, rel=rel)


def one_level_each():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    eta = 0.5 * x + rng.normal(size=60)
    ill, count, w = (
        rng.binomial(30, expit(eta)),
        rng.poisson(np.exp(2 + eta)),
        rng.lognormal(0, 1.5, 60),
    )
    y = eta + rng.normal(size=60) / w**0.5
    return {"g": range(60), "x": x, "ill": ill, "well": 30 - ill, "count": count, "w": w, "y": y}


@pytest.mark.parametrize(
    ("left", "options", "want"),
    [
        ("cbind(ill, well)", {"family": "binomial"}, (0.9883, 0.15456)),
        ("count", {"family": "poisson"}, (0.9502, 0.14648)),
        ("y", {"weights": "w"}, (0.8307, 0.17481)),
    ],
)
def test_each_row_may_have_an_effect_where_its_own_noise_is_known(left, options, want):
    fit, found = figures(f"{left} ~ x + (1 | g)", one_level_each(), **options)
    assert found == pytest.approx(want, rel=0.03)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int())


@pytest.mark.parametrize(
    ("left", "family"),
    [("y", "gaussian"), ("w", "gamma"), ("count", "negbin"), ("I(ill > 15)", "binomial")],
)
def test_elsewhere_it_is_refused_unless_its_variance_is_given(left, family):
    formula = f"{left} ~ x + (1 | g)"
    with pytest.raises(pflm.InputError, match=f"single row, so in the {family} model"):
        pflm.fit(formula, one_level_each(), family=family)
    assert pflm.fit(formula, one_level_each(), family=family, mu=0.5, lam=0).converged


@pytest.mark.parametrize("levels", [40, 400], ids=["dense", "sparse"])
def test_intervals_beside_small_levels_are_centred_on_laplaces_estimates(levels):
    rng, g = np.random.default_rng(0), np.arange(3 * levels) // 3
    x = rng.normal(size=len(g))
    y = rng.poisson(np.exp(0.5 * x + rng.normal(size=levels)[g]))
    fit = pflm.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="poisson", lam=0)
    precision = fit.terms["(1 | g)"].mu ** 2 * len(g)

    def laplace(coef):
        fixed, effects = coef[0] + coef[1] * x, np.zeros(levels)
        for _ in range(50):
            mean = np.exp(fixed + effects[g])
            curvature = np.bincount(g, mean) + precision
            effects += (np.bincount(g, y - mean) - precision * effects) / curvature
        prior = precision * effects**2 + np.log(curvature)
        return mean.sum() - y @ np.log(mean) + prior.sum() / 2

    want = minimize(laplace, [fit.intercept, 0.5]).x
    assert_allclose([fit.intercept, *fit.params], want, atol=1e-4)
    assert_allclose(fit.conf_int(intercept=True).mean(axis=1), want, atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_covariances_of_any_size_and_rank_are_at_the_dense_likelihoods_maximum(seed):
    rng, g = np.random.default_rng(seed), np.arange(96) % 8
    design = np.column_stack([np.ones(96), rng.normal(5, 1, 96), rng.normal(size=96)])
    effects = rng.normal(size=(8, 3)) @ rng.normal(size=(3, 3)) * rng.choice([0, 0.3, 10], 3)
    y = np.vecdot(design, effects[g]) + rng.normal(size=96) * [1, 0.05][seed % 2]
    data = {"y": y, "x": design[:, 1], "z": design[:, 2], "g": g}
    fit, contrasts = pflm.fit("y ~ x + z + (x + z | g)", data, lam=0), null_space(design.T)

    def criterion(root):
        spread = design @ root.reshape(3, 3)
        covariance = contrasts.T @ (spread @ spread.T * (g[:, None] == g) + np.eye(96)) @ contrasts
        energy = y @ contrasts @ np.linalg.solve(covariance, y @ contrasts)
        return 93 * np.log(energy) + np.linalg.slogdet(covariance)[1]

    values, vectors = np.linalg.eigh(fit.terms["(x+z | g)"].cov / fit.sigma**2)
    got = (vectors * np.sqrt(values.clip(0))).ravel()
    assert criterion(got) < minimize(criterion, got + 0.03, options={"maxiter": 30}).fun + 0.002


def test_a_direction_that_fixed_effects_hold_has_no_variance():
    rng, g = np.random.default_rng(0), np.arange(200) % 10
    x = rng.normal(size=200)
    data = {"y": rng.normal(g / 3 + x * rng.normal(size=10)[g]), "x": x, "g": g}
    both, slopes = (pflm.fit(f"y ~ x + C(g) + ({own} | g)", data, lam=0) for own in ("x", "0 + x"))
    assert_allclose(both.fitted, slopes.fitted, atol=1e-3)
    assert both.terms["(x | g)"].sd.max() < 3
