"""Files that are saved with inference=False, and what a file reveals."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from whole_models import table

import pflm_numba as pflm

ROWS = table(0, 140, ("normal", "normal"))


def test_a_wide_ridge_block_keeps_only_its_effects(tmp_path):
    rng = np.random.default_rng(0)
    data = {"m": (markers := rng.normal(size=(200, 1000))), "y": markers[:, :50].sum(axis=1)}
    fit, path = pflm.fit("y ~ ridge(m)", data), tmp_path / "fit.pflm"
    fit.save(path, inference=False)
    assert path.stat().st_size < 10 * 8 * 1000
    assert_allclose(pflm.load(path).predict(data), fit.fitted)


def test_estimates_stay_and_all_else_says_why_it_is_missing(tmp_path):
    fit, path = pflm.fit("y ~ fn(X) + s(a) + g + z0 + (1 | site)", ROWS), tmp_path / "fit.pflm"
    fit.save(path, inference=False)
    for slim in (pflm.load(path), pickle.loads(pickle.dumps(pflm.load(path)))):
        assert_allclose(slim.slope(grid=[0.5, 7]), fit.slope(grid=[0.5, 7]))
        assert_allclose(
            slim.contributions(ROWS, centered=True),
            fit.contributions(ROWS, centered=True),
            atol=1e-9,
        )
        assert_allclose(slim.score(ROWS), fit.score(ROWS), atol=1e-9)
        assert slim.params.equals(fit.params)
    calls = [
        slim.summary,
        slim.anova,
        slim.conf_int,
        slim.selectivity,
    ]
    calls += [
        lambda: slim.path,
        lambda: slim.save(path),
        slim.plot.slope,
        slim.plot.path,
        slim.plot,
    ]
    calls += [lambda each=each: each(ROWS) for each in (slim.predict_interval, slim.novelty)]
    for call in calls:
        with pytest.raises(pflm.InputError, match="inference=False"):
            call()
    for call in (slim.influence, slim.sd_interval):
        with pytest.raises(pflm.InputError, match="needs the training rows"):
            call()
    slim.save(path, inference=False)
    assert_allclose(pflm.load(path).predict(ROWS), fit.fitted)


def test_an_exact_gp_gives_back_its_responses_as_the_manual_warns(tmp_path):
    fit, path = pflm.fit("y ~ gp(X)", ROWS, tol=1e-12), tmp_path / "fit.pflm"
    fit.save(path, inference=False)
    slim = pflm.load(path)
    basis = slim.terms["gp(X)"]._basis
    # By the representer theorem, a row's weight in the fit is its residual over n mu^2.
    residuals = basis.mix[0] * slim.nobs * slim.mu**2
    responses = slim.predict(basis.landmarks.values) + residuals
    assert_allclose(np.sort(responses), np.sort(ROWS.y), atol=1e-4)
