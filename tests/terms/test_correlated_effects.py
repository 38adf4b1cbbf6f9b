"""(x | g), and crossed factors in every family."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from whole_models import RESPONSES, table

import pflm_numba as pflm


def slopes(covariance, count=40, each=8, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(count * each) // each
    x, z = rng.normal(size=(2, len(g)))
    effects = rng.multivariate_normal(np.zeros(3), covariance, count)[g]
    y = x + np.vecdot(effects, np.column_stack([x**0, x, z])) + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


FULL = [[1, -0.4, 0.2], [-0.4, 0.6, 0], [0.2, 0, 0.5]]


@pytest.mark.parametrize(("effects", "count"), [("x", 40), ("x + z", 80), ("0 + x + z", 30)])
@pytest.mark.slow
def test_the_covariance_is_the_mixed_models(effects, count):
    data = slopes(FULL, count)
    want = smf.mixedlm("y ~ x", data, groups="g", re_formula=effects).fit(
        method="powell", ftol=1e-12
    )
    fit = pflm.fit(f"y ~ x + ({effects} | g)", data, lam=0)
    joint = fit.terms[f"({effects} | g)"]
    assert_allclose(joint.cov, want.cov_re, atol=2e-3)
    assert list(joint.cov) == ["Intercept", "x", "z"][effects[0] == "0" :][: len(joint.cov)]
    assert_allclose(fit.fitted, want.fittedvalues, atol=2e-3)
    assert_allclose(fit.sigma**2, want.scale, rtol=2e-3)
    assert f"in ({effects} | g): {joint.corr.iloc[0, 1]:.3f}" in str(fit.summary())


def test_the_origin_of_the_slope_changes_nothing():
    data = slopes(FULL)
    later = data.assign(x=2000 + 3 * data.x)
    fits = [pflm.fit("y ~ x + (1 + x | g)", each, lam=0) for each in (data, later)]
    assert_allclose(fits[0].fitted, fits[1].fitted, atol=2e-3)
    new = [each.assign(g=-1) for each in (data, later)]
    assert_allclose(*map(pflm.Fit.predict_interval, fits, new), atol=0.01)
    assert fits[1].terms["(1 + x | g)"] is fits[1].terms["(x | g)"]
    assert_allclose(fits[0].edf, fits[1].edf, rtol=1e-3)
    assert_allclose(fits[1].terms["(x | g)"].sd.x * 3, fits[0].terms["(x | g)"].sd.x, rtol=1e-3)


@pytest.mark.parametrize("z", ["1e5 + z", "2 * x", "0 * x + 1"])
def test_effects_that_rounding_would_confuse_are_refused(z):
    data = slopes(FULL).eval(f"z = {z}")
    with pytest.raises(pflm.InputError, match="Subtract its mean"):
        pflm.fit("y ~ x + (x + z | g)", data)


def test_a_new_level_has_the_whole_covariance(tmp_path):
    fit = pflm.fit("y ~ (x | g)", slopes(FULL, 400), lam=0)
    fit.save(tmp_path / "fit")
    rows, cov = np.array([[1, -2], [1, 2]]), fit.terms["(x | g)"].cov.to_numpy()
    for copy in (fit, pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        widths = copy.predict_interval({"x": rows[:, 1], "g": ["new"] * 2}, kind="mean").diff(
            axis=1
        )
        assert_allclose(widths.upper / 2 / 1.96, np.sqrt(np.vecdot(rows @ cov, rows)), rtol=0.01)
        assert_allclose(copy.terms["(x | g)"].cov, cov)


def test_edges_are_reported_plainly():
    rng, g, x = np.random.default_rng(0), np.arange(240) // 8, np.tile(np.arange(8.0) - 3.5, 30)
    noise = rng.normal(size=(30, 8))
    line = np.linalg.qr(np.vander(x[:8], 2))[0]
    noise = (noise - noise @ line @ line.T).ravel()  # No level's own line owes anything to it.
    data = {"g": g, "x": x, "y": rng.normal(size=30)[g] * (1 - x / 2) + noise, "noise": noise}
    tied, idle = (pflm.fit(f"{y} ~ x + (x | g)", data, lam=0) for y in ("y", "noise"))
    assert tied.terms["(x | g)"].corr.iloc[0, 1] == pytest.approx(-1, abs=1e-12)
    assert "have a correlation of -1" in " ".join(str(tied.summary()).split())
    assert not idle.terms["(x | g)"].cov.any(axis=None)
    assert "variance of (1 | g) is estimated as 0" in " ".join(str(idle.summary()).split())
    assert np.isfinite([tied.conf_int(), idle.conf_int()]).all()


def test_a_given_mu_leaves_the_correlation_to_the_data():
    joint = pflm.fit("y ~ x + (x | g, mu=0.07)", slopes(FULL), lam=0).terms["(x | g)"]
    assert [part.mu for part in joint.parts] == [0.07, 0.07] and joint.corr.iloc[0, 1] < -0.2


@pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
@pytest.mark.parametrize(("left", "family"), [RESPONSES[k] for k in (0, 1, 3, 6, 7)])
def test_large_crossed_factors_meet_the_optimality_conditions(left, family):
    data = table(0, 900, ("normal", "normal")).assign(h=lambda data: data.index % 130)
    formula = f"{left} ~ a + (1 | subject, mu=0.05) + (1 | h, mu=0.03) + (1 | site, mu=0.1)"
    fit = pflm.fit(formula, data, family=family, lam=0, tol=1e-12)
    for name, term in fit.terms.items():
        sums = fit.resid.groupby(data[name[5:-1]]).sum() / len(data)
        assert_allclose(sums, term.mu**2 * fit.effect(name)["estimate"], atol=1e-7)


@pytest.mark.parametrize(("left", "family"), [RESPONSES[k] for k in (0, 2, 4, 6)])
@pytest.mark.slow
def test_dask_equals_memory(left, family):
    data = table(1, 600, ("normal", "normal")).sort_values("site", ignore_index=True)
    data["h"], formula = (
        [f"h{k % 120}" for k in data.index],
        f"{left} ~ a + b + (b | site) + (1 | h)",
    )
    with dask.config.set(scheduler="synchronous"):
        lazy = pflm.fit(formula, dd.from_pandas(data, 3), family=family, cv="fold")
        plain = pflm.fit(formula, data, family=family, cv="fold")
        assert_allclose(lazy.fitted.compute(), plain.fitted, rtol=0.02, atol=0.01)
        assert_allclose(lazy.resid.compute(), plain.resid, rtol=0.02, atol=0.05)
    lazy = pickle.loads(pickle.dumps(lazy))
    assert_allclose(lazy.terms["(b | site)"].cov, plain.terms["(b | site)"].cov, atol=3e-3)
    assert_allclose(lazy.conf_int(), plain.conf_int(), atol=5e-3)
    assert_allclose(lazy.effect("(1 | h)"), plain.effect("(1 | h)"), atol=0.02)
    assert_allclose(lazy.curve_pvalues, plain.curve_pvalues, atol=0.05)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sd", [10, 1000])
def test_effects_far_above_the_noise_are_the_analysis_of_variances(sd, seed):
    rng, (g, h) = np.random.default_rng(seed), np.indices((50, 7)).reshape(2, -1)
    y = sd * (rng.normal(size=50)[g] + rng.normal(size=7)[h]) + rng.normal(size=350)
    fit, y = pflm.fit("y ~ (1 | g) + (1 | h)", {"y": y, "g": g, "h": h}), y.reshape(50, 7)
    noise = np.square(y - y.mean(0) - y.mean(1)[:, None] + y.mean()).sum() / (49 * 6)
    want = [y.mean(1).var(ddof=1) - noise / 7, y.mean(0).var(ddof=1) - noise / 50]
    assert_allclose([term.sd**2 for term in fit.terms.values()], want, rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_large_correlated_effects_are_the_spread_of_each_levels_own_fit(seed):
    rng, (g, row) = np.random.default_rng(seed), np.indices((12, 8)).reshape(2, -1)
    design = np.column_stack([np.ones(8), rng.normal(5, 1, 8), rng.normal(size=8)])
    y = (100 + rng.normal(size=(12, 3)) @ rng.normal(0, 200, (3, 3))) @ design.T
    y += rng.normal(size=y.shape)
    data = {"y": y.ravel(), "g": g, "x": design[row, 1], "z": design[row, 2]}
    fit = pflm.fit("y ~ x + z + (x + z | g)", data, lam=0)
    own, squares = np.linalg.lstsq(design, y.T)[:2]
    want = np.cov(own) - squares.mean() / 5 * np.linalg.inv(design.T @ design)
    assert_allclose(fit.terms["(x + z | g)"].cov, want, atol=0.01 * want.max())
    assert_allclose(fit.params, own.mean(axis=1)[1:], rtol=1e-3)


def test_the_columns_of_one_term_are_correlated_too():
    data = slopes(FULL).assign(f=lambda rows: np.where(rows.x > 0, "hi", "lo"))
    apart, coded = (pflm.fit(f"y ~ f + ({by} | g)", data, lam=0) for by in ("0 + f", "f"))
    assert_allclose(apart.fitted, coded.fitted, atol=2e-3)
    assert apart.terms["(0 + f | g)"].cov.shape == (2, 2)
    for terms in ("(0 + f || g)", "(0 + x | g) + (0 + x || g)"):
        assert "Correlations" not in str(pflm.fit(f"y ~ f + {terms}", data).summary())
