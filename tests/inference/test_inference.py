from dataclasses import replace
from functools import partial

import intervals
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracle import make
from scipy import stats

import pflm_numba as pflm
from pflm_numba.terms.band_pass import BandPass


def test_with_few_scalars_and_no_curve_intervals_are_the_full_regressions():
    case, weights = make(), np.linspace(1, 3, 60)
    design = np.column_stack([np.ones(60), case.Z])
    inverse = np.linalg.inv(design.T * weights @ design)
    coef = inverse @ (design.T * weights) @ case.y
    error = np.sqrt(inverse.diagonal() * (weights @ (case.y - design @ coef) ** 2) / 53)
    fit = pflm.fit_arrays(case.y, None, case.Z, lam=0.5, weights=weights)
    assert_allclose(fit.conf_int(0.9), np.transpose(stats.t.interval(0.9, 53, coef, error))[1:])
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(coef / error), 53)[1:])


def test_prediction_intervals_without_penalties_are_the_textbook_ones():
    case = make(p=1)
    design, data = np.column_stack([np.ones(60), case.Z]), {"y": case.y, "z": case.Z[:, 0]}
    leverage, fit = (design @ np.linalg.pinv(design)).diagonal(), pflm.fit("y ~ z", data, lam=0)
    for kind, variance in (("mean", leverage), ("observation", 1 + leverage)):
        want = stats.t.interval(
            0.95, 58, fit.fitted, np.sqrt(variance * (fit.resid @ fit.resid) / 58)
        )
        assert_allclose(fit.predict_interval(data, kind=kind), np.transpose(want))


def test_grouped_errors_are_the_jackknifes():
    case, groups = make(p=2), np.arange(60) // 5
    design = np.column_stack([np.ones(60), case.Z])
    coefs = np.array(
        [np.linalg.lstsq(design[groups != k], case.y[groups != k])[0] for k in range(13)]
    )
    scores = coefs[:12] - coefs[12]
    fit = pflm.fit_arrays(case.y, None, case.Z, lam=0, groups=groups)
    assert_allclose(fit.summary().scalars.se, np.linalg.norm(scores, axis=0)[1:])


def test_edf_is_the_trace_of_the_hat_matrix():
    case = make()
    fit = case.fit()
    columns = np.hstack([case.features, case.Z[:, fit.params != 0]])
    columns -= columns.mean(axis=0)
    ridge = np.diag(60 * case.mu**2 * (np.arange(columns.shape[1]) < 25))
    shares = np.linalg.solve(columns.T @ columns + ridge, columns.T @ columns).diagonal()
    assert (fit.terms["X"].edf, fit.edf) == pytest.approx((shares[:25].sum(), shares.sum() + 1))
    assert fit.sigma**2 == pytest.approx(fit.resid @ fit.resid / (60 - fit.edf))


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        intervals.Setting("tall", 120, 10),
        intervals.Setting("wide", 120, 130),
        intervals.Setting("grouped", 160, 10, group_size=4),
        intervals.Setting("counts", 200, 10, family="poisson"),
        intervals.Setting("dense", 100, 60, dense=True),
        intervals.Setting("dense binary", 200, 25, family="binomial", dense=True),
        intervals.Setting("many levels", 120, 10, level_size=2),
    ],
    ids=lambda setting: setting.name,
)
def test_coverage_in_a_small_simulation(setting):
    found = intervals.measure(setting, 30)
    assert found[["zero", "non-zero", "band", "mean", "new row"]].min() > 87
    assert found["whole band"] >= 80
    assert found["zero"] < 99
    assert found["curve test"] < 20


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_real_effect_is_found(family):
    case = make(n=600, family=family)
    fit = case.fit(mu=None)
    assert fit.curve_pvalues["X"] < 1e-3
    point, whole = fit.slope_band(), fit.slope_band(simultaneous=True)
    assert (
        (whole.lower < point.lower) & (point.lower < point.upper) & (point.upper < whole.upper)
    ).all()
    assert_allclose(case.fit(mu=None, grid=case.grid * 10).slope_band() * 10, point, atol=1e-6)


def test_a_slope_shrunk_to_nothing_still_has_a_band():
    case = replace(make(), y=np.random.default_rng(1).normal(size=60))
    band = case.fit(mu=1e3).slope_band()
    assert (band.upper - band.lower).min() * np.ptp(case.grid) > 0.1


@pytest.mark.parametrize("p", [6, 200])
def test_scalars_that_cannot_be_told_apart_get_no_interval(p):
    case = make(p=p)
    case.Z[:, 3], case.Z[:, 4] = 2 * case.Z[:, 0], 7
    with pytest.warns(pflm.DataWarning, match="no interval or test"):
        bounds = case.fit().conf_int()
    assert list(bounds.index[bounds.lower.isna()]) == ["z1", "z4", "z5"]
    with pytest.raises(pflm.InputError, match="level must"):
        case.fit().conf_int(95)


def subjects(seed, n=120):
    """Two rows a subject, whose level moves both y and a scalar of no effect."""
    rng, subject = np.random.default_rng(seed), np.arange(n) // 2
    level = rng.normal(size=n // 2)[subject]
    x, y = level + rng.normal(size=(2, n)) * [[0.5], [1]]
    return {"id": subject, "x": x, "y": y, "X": make(seed, n).X}


@pytest.mark.parametrize("options", [{}, {"lam": 0}, {"rule": "1se"}, {"penalty": "relaxed"}])
def test_a_factor_of_many_levels_is_adjusted_for_whole(options):
    data = subjects(0)
    want = sm.OLS(data["y"], np.column_stack([data["x"], np.eye(60)[data["id"]]])).fit()
    fit = pflm.fit("y ~ x + C(id)", data, **options)
    assert_allclose(fit.conf_int().loc["x"], want.conf_int()[0])
    assert "sparsity" not in str(fit.summary())


@pytest.mark.parametrize(("n", "p"), [(100, 60), (100, 95), (1300, 1100)])
def test_dense_effects_get_the_full_regressions_intervals(n, p):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, p))
    y = Z @ rng.normal(0, 0.2, p) + rng.normal(size=n)
    want = sm.OLS(y, sm.add_constant(Z)).fit().conf_int()[1:]
    assert_allclose(pflm.fit_arrays(y, None, Z, lam=0.5).conf_int(), want, atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_lam_zero_is_unpenalized_with_a_curve_too(family):
    data = subjects(1)
    data["y"] = np.round(np.exp(2 + data["y"] / 4 + data["X"][:, 9] / 5))
    zero, free = (
        pflm.fit("y ~ fn(X) + x + C(id)", data, family=family, tol=1e-10, **options)
        for options in ({"lam": 0}, {"unpenalized": ["x", "id"]})
    )
    for read in (lambda f: f.params, lambda f: f.conf_int(), lambda f: f.slope_band()):
        assert_allclose(read(zero), read(free), atol=1e-4)


def test_selection_is_declared_and_what_it_leaves_out_widens_the_mean():
    rng = np.random.default_rng(0)
    Z = pd.DataFrame(rng.normal(size=(400, 300))).add_prefix("z")
    mean = Z @ rng.normal(0, 0.08, 300)
    fit = pflm.fit("y ~ .", Z[:150].assign(y=mean + rng.normal(size=400)).dropna())
    assert "assume sparsity" in " ".join(str(fit.summary()).split())
    assert intervals.inside(fit.predict_interval(Z[150:], kind="mean"), mean[150:]).mean() > 0.85


def test_one_group_gives_no_interval_or_test():
    with pytest.warns(pflm.DataWarning, match="one group"):
        fit = make().fit(groups=np.zeros(60))
    with pytest.warns(pflm.DataWarning, match=r"fn\(X\) has no test: there are too few groups"):
        tests = fit.curve_pvalues
    with pytest.warns(pflm.DataWarning, match="in one group"):
        results = fit.pvalues, tests, fit.conf_int(), fit.slope_band(simultaneous=True)
    for result in results:
        assert result.isna().all(axis=None)


@pytest.mark.parametrize("p", [3, 200])
def test_a_scalar_that_one_group_determines_gets_no_test(p):
    case, groups = make(p=p), np.arange(60) // 4
    case.Z[:, 2] = groups == 3
    with pytest.warns(pflm.DataWarning, match="no interval or test"):
        assert list(np.flatnonzero(case.fit(groups=groups).pvalues.isna())) == [2]


@pytest.mark.parametrize(
    "text", ["fn(X) + g + fn(X):g", "fn(X)*g", "g*fn(X)", "g + fn(X):g + fn(X)"]
)
def test_slopes_by_level_are_differences_from_a_main_slope(text):
    case, g = make(n=600), np.tile(["u", "v", "w"], 200)
    signal = case.X @ np.sin(np.linspace(0, 3, 25)) / 25
    data = {"y": signal * (1 + (g == "v")) + case.Z[:, 3] / 5, "X": case.X, "g": g}
    parts = {level: case.X * (g == level)[:, None] for level in "vw"}
    fit, want = (
        pflm.fit(f"y ~ {text}", data),
        pflm.fit("y ~ fn(X) + fn(v) + fn(w) + g", data | parts),
    )
    assert set(fit.terms) == {"X", "X:g[T.v]", "X:g[T.w]"}
    assert_allclose(fit.predict(data), want.fitted, atol=1e-5)
    assert fit.curve_pvalues[["X", "X:g[T.v]"]].max() < 1e-6
    assert fit.curve_pvalues["X:g[T.w]"] > 0.01


def test_a_second_factor_of_slopes_gives_differences_too():
    case = make()
    data = {"y": case.y, "X": case.X, "g": np.tile(["u", "v"], 30), "h": np.arange(60) % 3}
    got = list(pflm.fit("y ~ fn(X):h + fn(X):g + fn(X):C(h)", data, mu=1).terms)
    assert got == ["X:h", "X:g[u]", "X:g[v]", "X:C(h)[T.1]", "X:C(h)[T.2]"]


def test_an_alpha_given_for_a_level_warns():
    fit = make(p=0).fit()
    for call in (fit.conf_int, fit.summary, lambda level: fit.slope_band(level=level)):
        with pytest.warns(pflm.DataWarning, match=r"you may mean 0\.95"):
            call(0.05)


@pytest.mark.parametrize("lam", [0, None])
def test_an_intercept_that_scalars_can_stand_in_for_has_no_interval(data, lam, tmp_path):
    fit = pflm.fit("y ~ cr(age, df=5)", data, lam=lam)
    fit.save(tmp_path / "fit")
    for each in (fit, pflm.load(tmp_path / "fit")):
        with pytest.warns(pflm.DataWarning, match="no interval"):
            assert each.conf_int(intercept=True).loc["Intercept"].isna().all()
        assert "add up to a constant" in each.summary().overview["Intercept"]


@pytest.mark.parametrize("idle", ["I(2 * age)", "I(0 * age + 5)"])
def test_other_redundant_scalars_leave_the_intercept_its_interval(data, idle):
    want = sm.OLS(data.y, sm.add_constant(data.age)).fit().conf_int().iloc[0]
    with pytest.warns(pflm.DataWarning, match="aliased"):
        fit = pflm.fit(f"y ~ age + {idle}", data, lam=0)
    with pytest.warns(pflm.DataWarning, match="no interval or test"):
        assert_allclose(fit.conf_int(intercept=True).iloc[0], want)


def test_the_summary_says_what_the_intercepts_interval_is_centred_on(data):
    want = sm.OLS(data.y, sm.add_constant(data.nir_1000 + 50)).fit().params["const"]
    summary = pflm.fit("y ~ I(nir_1000 + 50)", data, lam=9).summary()
    assert f"debiased {want:.4g}," in summary.overview["Intercept"]


def test_scalars_that_go_with_a_ridge_block_take_little_of_its_effect():
    rng, shifts = np.random.default_rng(0), []
    for _ in range(20):
        block = rng.normal(size=(200, 40))
        part = block @ rng.normal(size=40) / 40**0.5
        scalars = {f"z{j}": rng.normal(size=200) + part / 4 for j in range(1, 6)}
        data = {"y": part + rng.normal(size=200), "a": block, **scalars}
        table = pflm.fit("y ~ ridge(a) + z1 + ... + z5", data).summary().scalars
        shifts.append(np.mean(table.debiased / table.se))
    assert abs(np.mean(shifts)) < 0.45  # At the fit's own mu it is about 0.7.


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_without_a_lasso_intervals_are_centred_on_the_fit(family):
    rng = np.random.default_rng(0)
    block, z = rng.normal(size=(200, 30)), rng.random(200)
    x = rng.normal(size=200) + 3 * block.mean(axis=1)
    data = {"M": block, "z": z, "x": x, "y": rng.poisson(np.exp(1 + 2 * block.mean(axis=1) + z))}
    fit = pflm.fit("y ~ ridge(M) + s(z) + x", data, family=family, lam=0)
    centres = fit.conf_int(intercept=True).mean(axis=1)
    assert_allclose(centres, [fit.intercept, fit.params.x], atol=1e-4)
    bounds = fit.predict_interval(data, kind="mean")
    link = bounds if family == "gaussian" else np.log(bounds)
    assert_allclose(link.mean(axis=1), fit.predict(data, scale="link"), atol=1e-3)
    assert "debiased" not in fit.summary().overview["Intercept"]


def test_without_a_lasso_a_scalars_variance_includes_the_ridge_blocks_bias():
    rng = np.random.default_rng(0)
    block = stats.zscore(rng.normal(size=(100, 20)))
    x = rng.normal(size=100) + 3 * block.mean(axis=1)
    y = 5 * block.mean(axis=1) + rng.normal(size=100)
    fit = pflm.fit("y ~ ridge(M) + x", {"y": y, "M": block, "x": x}, mu=0.5, lam=0)
    design, penalty = np.column_stack([x - x.mean(), block]), np.diag([0] + [100 * 0.5**2] * 20)
    inverse = np.linalg.inv(design.T @ design + penalty)
    coef, residual_maker = inverse @ design.T @ y, np.eye(100) - 0.01 - design @ inverse @ design.T
    dispersion = np.square(residual_maker @ y).sum() / np.square(residual_maker).sum()
    bias = inverse @ penalty @ (coef + inverse @ penalty @ coef)
    want = dispersion * inverse[0, 0] + bias[0] ** 2
    assert fit.params.x == pytest.approx(coef[0])
    assert want * (1 - 1e-6) < fit.summary().scalars.se.x ** 2 < 1.3 * want


def test_the_summary_gives_the_centre_of_an_interval_that_firths_correction_moves():
    x = np.random.default_rng(0).normal(size=60)
    fit = pflm.fit("y ~ x", {"y": 1 * (np.arange(60) < 5), "x": x}, family="binomial", lam=0)
    centre = fit.conf_int(intercept=True).loc["Intercept"].mean()
    assert f"debiased {centre:.4g}," in fit.summary().overview["Intercept"]
    assert "Firth" in str(fit.summary())


def test_a_quantiles_random_effect_is_tested_alike_by_frequencies_and_by_repeated_rows():
    rng, g = np.random.default_rng(0), np.arange(200) % 20
    y = 0.2 * rng.normal(size=20)[g] + rng.normal(size=200)
    data = pd.DataFrame({"y": y, "g": g, "w": rng.choice([1, 3], 200, p=[0.8, 0.2])})
    fit = partial(pflm.fit, "y ~ (1 | g)", family="quantile", mu=0.3)
    weighted = fit(data, weights="w", weight_kind="frequency")
    repeated = fit(data.loc[data.index.repeat(data.w)])
    assert_allclose(weighted.curve_pvalues, repeated.curve_pvalues, rtol=0.02)


def test_a_band_pass_kernel_does_not_hide_an_effect_of_the_curves_level():
    rng = np.random.default_rng(0)
    level, peaks = rng.normal(size=(200, 1)), rng.normal(size=(200, 100))
    data = {"X": level + peaks, "y": level[:, 0] + rng.normal(size=200), "g": np.arange(200) // 8}
    fit = pflm.fit("y ~ fn(X)", data, groups="g", kernel=BandPass(0.03, 2))
    assert fit.curve_pvalues["X"] < 1e-3


@pytest.mark.slow
def test_choosing_a_surfaces_kernel_does_not_inflate_its_test():
    pvalues = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        data = {"a": rng.random(400), "b": rng.random(400), "y": rng.normal(size=400)}
        pvalues.append(pflm.fit("y ~ s(a, b)", data).curve_pvalues.iloc[0])
    assert 0.02 < np.mean(np.less(pvalues, 0.05)) < 0.07
