"""Prediction intervals where the noise varies with the prediction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm


def rows(n, seed, growth):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 2 * x + np.exp(growth * x) * rng.normal(size=n)})


def test_intervals_hold_at_both_ends_and_survive_saving(tmp_path):
    fit, new = pflm.fit("y ~ x", rows(1000, 0, 0.5), lam=0), rows(20_000, 1, 0.5)
    intervals = fit.predict_interval(new)
    held = new.y.between(intervals.lower, intervals.upper)
    assert_allclose(held.groupby(pd.qcut(new.x, 5), observed=True).mean(), 0.95, atol=0.025)
    fit.save(tmp_path / "fit.pflm")
    for copy in (pflm.load(tmp_path / "fit.pflm"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.predict_interval(new), intervals)


@pytest.mark.parametrize("right", ["1", "C(g)", "noise", "ridge(m)", "gp(x, mu=1e-4)", "x"])
@pytest.mark.parametrize("draw", ["normal", "exponential"])
def test_even_noise_keeps_the_classical_interval(right, draw):
    """A row's own noise must not pass for a change of scale, in a weak fit or a flexible one."""
    rng = np.random.default_rng(0)
    data = {
        "x": rng.normal(size=400),
        "noise": rng.normal(size=400),
        "g": rng.integers(2, size=400),
    }
    data |= {"m": rng.normal(size=(400, 800))}
    data["y"] = data["x"] / 2 + data["g"] / 4 + getattr(rng, draw)(size=400)
    assert pflm.fit(f"y ~ {right}", data)._uncertainty.noise_scale is None


def test_noise_that_the_weights_explain_is_not_counted_twice():
    data = rows(1000, 0, 0.5)
    assert pflm.fit("y ~ x", data, weights=np.exp(-data.x))._uncertainty.noise_scale is None


@pytest.mark.parametrize("kind", ["sampling", "frequency"])
def test_weights_that_favour_quiet_rows_do_not_narrow_the_intervals(kind):
    data, new = rows(2000, 0, 0.6), rows(20_000, 1, 0.6)
    fit = pflm.fit("y ~ x", data, lam=0, weights=np.where(data.x < 0, 5, 1), weight_kind=kind)
    intervals = fit.predict_interval(new)
    assert new.y.between(intervals.lower, intervals.upper).mean() == pytest.approx(0.95, abs=0.015)
