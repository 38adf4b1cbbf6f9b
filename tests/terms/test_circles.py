"""Terms with a period: the trapezoid rule on the circle, and data on a short arc."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMRegressor

GRIDS = {
    "even": np.arange(1.0, 13),
    "uneven": np.array([0.5, 1, 2.5, 3, 5, 6, 8, 9.5, 11]),
    "both ends": np.arange(0.0, 13),
    "two turns": np.arange(0.0, 24),
}


def circle_weights(grid, period=12):
    turn = period * np.ceil(np.ptp(grid) / period)
    return (np.append(grid[1:], grid[0] + turn) - np.append(grid[-1] - turn, grid[:-1])) / 2


def months(grid=GRIDS["even"], n=300):
    """The slope is 1 + sin(2 pi t / 12) / 2."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, len(grid)))
    y = X * (1 + np.sin(grid * np.pi / 6) / 2) @ circle_weights(grid) + rng.normal(0, 0.3, n)
    return pd.DataFrame(X, columns=[f"m_{t:g}" for t in grid]).assign(y=y, z=rng.random(n)), X


@pytest.mark.parametrize("options", [{}, {"sketch": "gaussian", "sketch_size": 24}])
@pytest.mark.parametrize("name", GRIDS)
def test_a_slope_is_integrated_round_the_circle(name, options, tmp_path):
    grid = GRIDS[name]
    (rows, X), weights = months(grid), circle_weights(grid)
    pflm.fit("y ~ fn(m, period=12)", rows, **options).save(tmp_path / "fit")
    fit = pflm.load(tmp_path / "fit")
    slope = fit.slope().to_numpy()
    assert_allclose(slope, 1 + np.sin(grid * np.pi / 6) / 2, atol=0.1)
    assert_allclose(fit.predict(rows), fit.intercept + X * slope @ weights, atol=1e-8)
    assert fit.integral().estimate == pytest.approx(slope @ weights)


def test_a_varying_slope_is_integrated_round_the_circle():
    rows, X = months()
    fit = pickle.loads(pickle.dumps(pflm.fit("y ~ fn(m, period=12):s(z)", rows)))
    slopes = fit.slope(grid={"z": rows.z[:3]}).to_numpy().T
    assert_allclose(fit.predict(rows[:3]), fit.intercept + (X[:3] * slopes).sum(axis=1))
    assert_allclose(slopes[0], 1 + np.sin(GRIDS["even"] * np.pi / 6) / 2, atol=0.1)


def test_an_additive_surface_is_integrated_round_the_circle():
    fit = pflm.fit("y ~ af(m, period=12)", months()[0])
    points = np.array([1, 6, 12, 12.5, 0.5])
    effect = fit.effect("af(m)", {"point": points, "value": [0, 1]})
    surface = effect.estimate.to_numpy().reshape(-1, 2)
    assert_allclose(np.diff(surface)[:, 0], 1 + np.sin(points * np.pi / 6) / 2, atol=0.1)
    assert_allclose(surface[-1], surface[-2])


def test_ranges_wrap():
    fit = pflm.fit("y ~ fn(m, period=12)", months()[0])
    slope = fit.slope()

    def total(*ends):
        return fit.integral("m", *ends).estimate

    winter = np.trapezoid(slope[[11.0, 12.0, 1.0, 2.0]])
    assert_allclose([total(11, 2), total(11, 14), total(-1, 2)], winter)
    assert_allclose([total(0, 12), total(5, 17), total(2, 11) + winter], slope.sum())
    assert total(None, 4.5) + total(4.5, None) == pytest.approx(slope.sum())
    assert total(12.25, 0.75) == pytest.approx(slope[[12.0, 1.0]].mean() / 2)
    assert total(3, 3) == 0
    assert_allclose(fit.slope(grid=[0, 13]), slope[[12.0, 1.0]])
    with pytest.raises(pflm.InputError, match="more than once"):
        total(1, 14)


def test_a_sum_wraps():
    fit = pflm.fit("y ~ fn(m, period=12, integration='sum')", months()[0])
    slope = fit.slope()
    assert fit.integral("m", 11, 2).estimate == pytest.approx(slope[[11.0, 12.0, 1.0, 2.0]].sum())
    assert fit.integral("m", 11).estimate == pytest.approx(slope[[11.0, 12.0]].sum())
    assert fit.integral().estimate == pytest.approx(slope.sum())


@pytest.mark.parametrize(
    ("labels", "period", "ends"),
    [
        ([f"{hour:02}:00" for hour in range(0, 24, 2)], 24, ("20:00", "02:00")),
        ([f"2024-03-{day:02}" for day in range(1, 13)], 12, ("2024-03-11", "2024-03-02")),
    ],
)
def test_dates_and_times_wrap(labels, period, ends):
    rows, _ = months()
    plain = pflm.fit("y ~ fn(m, period=12)", rows)
    rows.columns = [*(f"m_{label}" for label in labels), "y", "z"]
    found = pflm.fit(f"y ~ fn(m, period={period})", rows).integral("m", *ends)
    assert_allclose(found, plain.integral("m", 11, 2), rtol=1e-5)


def test_the_circle_on_dask():
    rows, _ = months()
    fit = pflm.fit("y ~ fn(m, period=12)", dd.from_pandas(rows, npartitions=2))
    assert_allclose(fit.slope(), 1 + np.sin(GRIDS["even"] * np.pi / 6) / 2, atol=0.1)


def test_a_grid_on_part_of_the_circle_warns():
    rows, X = months(grid := np.arange(4.0, 10))
    with pytest.warns(pflm.DataWarning, match="covers only 42% of its period"):
        fit = pflm.fit("y ~ fn(m, period=12)", rows)
    assert_allclose(fit.fitted, fit.intercept + X * fit.slope().to_numpy() @ circle_weights(grid))


def test_a_grid_that_overshoots_its_period_stays_open():
    rows, X = months(np.arange(16.0))
    fit = pflm.fit("y ~ fn(m, period=12)", rows)
    assert_allclose(fit.fitted, fit.intercept + np.trapezoid(X * fit.slope().to_numpy()))
    with pytest.raises(pflm.InputError, match="must not lie after"):
        fit.integral("m", 11, 2)


def across_the_seam(arc):
    rng = np.random.default_rng(0)
    u, v = rng.random((2, 300))
    rows = pd.DataFrame(
        {"u": u, "v": v, "lon": arc * (u - 0.5) % 360, "e": rng.normal(0, 0.2, 300)}
    )
    return rows.assign(wave=np.sin(8 * np.pi * u))


@pytest.mark.parametrize("arc", [0.1, 10, 60])
def test_a_short_arc_is_fitted_as_well_as_a_line(arc, tmp_path):
    rows = across_the_seam(arc)
    cases = [
        ("s(u)", "s(lon, period=360)", rows.wave),
        ("s(u, v)", "s(lon, v, period=(360, None))", rows.wave + np.cos(6 * rows.v)),
    ]
    for straight, cyclic, truth in cases:
        data = rows.assign(y=truth + rows.e)
        line, fit = (pflm.fit(f"y ~ {term}", data) for term in (straight, cyclic))
        assert np.std(fit.fitted - truth) < 1.2 * np.std(line.fitted - truth)
        fit.save(tmp_path / "fit")
        copy, seam = pflm.load(tmp_path / "fit"), {"lon": [1e-9, -1e-9], "v": [0.5, 0.5]}
        assert_allclose(copy.predict(rows.assign(lon=rows.lon - 720)), fit.fitted, atol=1e-6)
        assert np.ptp(copy.predict(seam)) < 1e-5


def test_the_kernel_of_a_short_arc_can_be_given_again():
    rows = across_the_seam(10).eval("y = wave + e")
    fit = pflm.fit("y ~ s(lon, period=360)", rows)
    term = fit.terms["s(lon)"]
    again = pflm.fit("y ~ s(lon, period=360)", rows, kernel=term.kernel, mu=term.mu)
    assert_allclose(again.fitted, fit.fitted, atol=1e-3)
    widths = fit.effect("s(lon)", [0, 180]).eval("upper - lower")
    assert widths[180] > 5 * widths[0]


@pytest.mark.parametrize("option", ["period=12", "integration='sum'"])
def test_the_estimators_coefficients_give_its_predictions(option):
    rows, X = months()
    model = PFLMRegressor(f"fn(m, {option})").fit(curves := rows.iloc[:, :12], rows.y)
    assert_allclose(model.intercept_ + X @ model.coef_, model.predict(curves))


def test_a_short_arc_is_resolved_with_a_given_mu_and_in_its_effect():
    rows = across_the_seam(10).eval("y = sin(6 * u) + e")
    assert pflm.fit("y ~ s(lon, period=360)", rows, mu=0.003).sigma < 0.22
    fit = pflm.fit("y ~ s(lon, period=360)", rows, kernel=pflm.Matern(0.01))
    effect = fit.effect("s(lon)").estimate
    assert_allclose(fit.intercept + np.interp(rows.lon, effect.index, effect), fit.fitted)
