"""The options integration="sum" and period=."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm

RNG = np.random.default_rng(0)
LAGS = pd.DataFrame(5 + RNG.normal(size=(300, 5)), columns=[f"x_{k}" for k in (0, 1, 2, 7, 14)])
ROWS = LAGS.assign(y=LAGS @ [1, 0.6, 0.3, 0, -0.2] + RNG.normal(0, 0.3, 300))
HOURS = RNG.uniform(-30, 100, 300)
DAY = pd.DataFrame({"h": HOURS, "y": np.abs(HOURS % 24 - 12) / 6 + RNG.normal(0, 0.2, 300)})


def test_a_sum_without_a_penalty_is_least_squares_on_the_columns(tmp_path):
    fit = pflm.fit('y ~ fn(x, integration="sum")', ROWS, mu=1e-7, kernel=pflm.Matern(0.01))
    want = pflm.fit("y ~ .", ROWS, lam=0)
    fit.save(tmp_path / "fit")
    for copy in (fit, pflm.load(tmp_path / "fit")):
        assert_allclose(copy.slope(), want.params, atol=1e-6)
        assert_allclose(copy.slope_band(), want.conf_int(), atol=5e-3)
        assert_allclose(copy.predict(ROWS), want.fitted, atol=1e-5)
    total = fit.integral("x", 1, 7)
    assert total.estimate == pytest.approx(want.params[1:4].sum())
    assert total.se**2 == pytest.approx(want.cov_params().to_numpy()[1:4, 1:4].sum(), rel=0.1)
    with pytest.raises(pflm.InputError, match="no point from 3 to 6"):
        fit.integral("x", 3, 6)


def test_a_sum_follows_the_transforms():
    rows = ROWS.assign(x_0=ROWS.x_0 + 9)
    fit = pflm.fit('y ~ fn(msc(x), integration="sum")', rows)
    curves = rows[LAGS.columns].to_numpy()
    slopes, levels = np.polyfit(curves.mean(axis=0), curves.T, 1)
    assert_allclose(fit.fitted, fit.intercept + ((curves.T - levels) / slopes).T @ fit.slope())


def test_a_smooth_with_a_period_repeats(tmp_path):
    fit, new = pflm.fit("y ~ s(h, period=24)", DAY), np.linspace(0, 24, 49)
    fit.save(tmp_path / "fit")
    for copy in (fit, pflm.load(tmp_path / "fit")):
        for shift in (-240, 0, 24e3):
            assert_allclose(copy.predict({"h": new + shift}), np.abs(new - 12) / 6, atol=0.2)
            assert_allclose(copy.effect("s(h)", new + shift), fit.effect("s(h)", new), atol=1e-6)
    assert fit.effect("s(h)").index[[0, -1]].tolist() == [0, 24]


def test_a_period_may_be_longer_than_the_data_shows():
    some = DAY[DAY.h % 24 < 15]
    fit = pflm.fit("y ~ s(h, period=24) + h", some)
    widths = fit.effect("s(h)", [7, 19.5, 23.999, 0]).diff(axis=1).upper.to_numpy()
    assert widths[1] > 2 * widths[0] and widths[2] == pytest.approx(widths[3], rel=0.02)


@pytest.mark.parametrize("period", ["12", "half_a_day"])
def test_a_slope_with_a_period_repeats(period):
    half_a_day, t = pd.Timedelta(hours=12), np.arange(24)  # noqa: F841
    X = RNG.normal(size=(200, 24))
    rows = pd.DataFrame(X, columns=[f"x_{k:02}:00" for k in t])
    rows["y"] = X @ np.sin(np.pi * t / 6) + RNG.normal(size=200)
    slope = pflm.fit(f"y ~ fn(x, period={period})", rows).slope().to_numpy()
    assert_allclose(slope[:12], slope[12:], atol=1e-6)
    assert_allclose(slope, np.sin(np.pi * t / 6), atol=0.15)


def test_both_run_on_dask():
    rows, formula = ROWS.assign(h=HOURS), 'y ~ fn(x, integration="sum") + s(h, period=24)'
    lazy, fit = pflm.fit(formula, dd.from_pandas(rows, npartitions=3)), pflm.fit(formula, rows)
    assert_allclose(lazy.predict(rows), fit.fitted, atol=1e-3)
    assert_allclose(lazy.integral(), fit.integral(), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x_0, period=0)", "period= of s"),
        ("s(x_0, period=True)", "the cycle's length"),
        ("fn(x, period='a year')", "period= of fn"),
        ("fn(x, period=7, kernel='cosine')", "With period=, the kernel"),
        ("fn(x, integration='simpson')", "is not one of"),
        ("s(np.floor(x_0), period=1)", "but for whole periods"),
    ],
)
def test_bad_options_are_refused(term, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"y ~ {term}", ROWS)
