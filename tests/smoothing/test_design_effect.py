"""Groups and folds, whose rows overstate the likelihood's information."""

import numpy as np
import pytest
from sklearn.model_selection import TimeSeriesSplit

import pflm_numba as pflm
from pflm_numba.smoothing import rule

GRID = np.linspace(0, 1, 40)


def sample(seed, count, size, correlation, curves=1, jitter=0.0):
    """Each group has one set of curves, and this fraction of the noise's variance."""
    rng, g = np.random.default_rng(seed), np.arange(count).repeat(size)
    shape = curves, count, len(GRID)
    X = (rng.normal(size=shape).cumsum(axis=2) / 6 + rng.normal(0, 0.2, shape))[:, g]
    X += jitter * rng.normal(size=X.shape)
    noise = correlation**0.5 * rng.normal(size=count)[g]
    noise += (1 - correlation) ** 0.5 * rng.normal(size=len(g))
    mean = X[0] @ np.sin(5 * GRID) / 12
    return {f"x{k}": each for k, each in enumerate(X)} | {"g": g, "y": mean + noise / 2}, mean


@pytest.fixture
def effects(monkeypatch):
    """The design effects that fits have found."""
    seen, find = [], rule.jackknife_design_effect
    monkeypatch.setattr(rule, "jackknife_design_effect", lambda w: seen.append(find(w)) or seen[-1])
    return seen


@pytest.mark.parametrize(("size", "correlation"), [(4, 0.9), (10, 0.3), (30, 0.5)])
def test_it_is_kishs_where_groups_have_one_curve(effects, size, correlation):
    for seed in range(12):
        pflm.fit("y ~ fn(x0)", sample(seed, 150, size, correlation)[0], groups="g")
    assert np.mean(effects) == pytest.approx(1 + (size - 1) * correlation, rel=0.25)


@pytest.mark.parametrize("how", ["groups", "labels", "time"])
def test_it_is_about_one_for_independent_rows(effects, how):
    options = {
        "groups": {"groups": np.arange(400) // 8},
        "labels": {"cv": np.arange(400) % 10},
        "time": {"cv": list(TimeSeriesSplit(4).split(np.arange(400)))},
    }[how]
    for seed in range(12):
        pflm.fit("y ~ fn(x0)", sample(seed, 400, 1, 0.0)[0], **options)
    assert 1 <= np.mean(effects) < 1.25


@pytest.mark.parametrize("curves", [1, 3, 5])
def test_replicates_predict_as_well_as_their_means(curves):
    formula, errors = "y ~ " + " + ".join(f"fn(x{k})" for k in range(curves)), []
    new, truth = sample(99, 500, 1, 0.0, curves)
    for seed in range(16):
        data, _ = sample(seed, 60, 5, 0.9, curves, jitter=0.02)
        means = {name: v.reshape(60, 5, *v.shape[1:]).mean(axis=1) for name, v in data.items()}
        fits = pflm.fit(formula, data, groups="g"), pflm.fit(formula, means)
        errors.append([np.sqrt(np.mean((fit.predict(new) - truth) ** 2)) for fit in fits])
    grouped, ideal = np.mean(errors, axis=0)
    assert grouped < 1.15 * ideal


def test_a_small_holdout_leaves_the_choice_mostly_to_the_likelihood():
    rng, rows = np.random.default_rng(0), np.arange(200)
    for _ in range(10):
        z = rng.uniform(size=200)
        data = {"z": z, "y": rng.normal(np.sin(9 * z), 0.5)}
        held = pflm.fit("y ~ s(z)", data, cv=[(rows[:195], rows[195:])])
        assert held.edf == pytest.approx(pflm.fit("y ~ s(z)", data, criterion="reml").edf, rel=0.15)


def test_it_does_not_depend_on_the_units_of_one_term(effects):
    data, _ = sample(0, 40, 5, 0.9, curves=2)
    for unit in (1e-3, 1e3):
        pflm.fit("y ~ fn(x0) + fn(x1)", data | {"x1": unit * data["x1"]}, groups="g")
    assert 1 < effects[0] == pytest.approx(effects[1], rel=1e-6)
