"""Dates, durations and expressions as the arguments of s()."""

import datetime
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.terms.expressions import Expression

RNG = np.random.default_rng(0)
DAYS, (A, B) = RNG.integers(0, 1400, 200), RNG.uniform(1, 3, (2, 200))
START = pd.Timestamp("2020-01-01")
ROWS = pd.DataFrame({"a": A, "b": B, "odd name": B, "n": DAYS, "g": RNG.choice(["p", "q"], 200)})
ROWS = ROWS.assign(day=START + pd.to_timedelta(DAYS, "D"), wait=pd.to_timedelta(DAYS, "h"))
ROWS = ROWS.assign(end=ROWS.day + ROWS.wait, flag=A > 2)
ROWS["y"] = np.cos(2 * np.pi * DAYS / 365.25) + np.sin(2 * A / B) + RNG.normal(0, 0.2, 200)
FIXED = {"mu": 0.01}


def fitted(term, rows=ROWS):
    return pflm.fit(f"y ~ {term}", rows, **FIXED).fitted


@pytest.mark.parametrize(
    "column",
    [
        ROWS.day,
        ROWS.day.astype("datetime64[s]"),
        ROWS.day.dt.date,
        ROWS.day.dt.to_period("D"),
        ROWS.day.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"),
        ROWS.day.astype("timestamp[ms][pyarrow]"),
        ROWS.day.dt.date.astype("date32[pyarrow]"),
        ROWS.wait,
        ROWS.wait.astype(object),
    ],
    ids=lambda column: str(column.dtype),
)
def test_times_are_fitted_as_their_numbers_are(column, tmp_path):
    rows = ROWS.assign(t=column.where(ROWS.index != 3))
    with pytest.warns(pflm.DataWarning):
        pflm.fit("y ~ s(t)", rows, **FIXED).save(tmp_path / "fit")
    fit = pflm.load(tmp_path / "fit")
    assert_allclose(fit.predict(rows.drop(3)), fitted("s(n)", ROWS.drop(3)), atol=1e-6)
    assert np.isnan(fit.predict(rows.loc[[3]])).all()
    effect = fit.effect("s(t)")
    assert effect.index.dtype.kind in "Mm"
    assert_allclose(fit.effect("s(t)", effect.index), effect, atol=1e-6)
    fit.plot.effect("s(t)", ax=Figure().subplots())


@pytest.mark.parametrize("period", ["365.25", "year"])
def test_a_cyclic_smooth_of_dates(period):
    year = pd.Timedelta(days=365.25)
    fit = pflm.fit(f"y ~ s(day, period={period}) + s(a / b)", ROWS)
    assert fit.sigma == pytest.approx(0.2, abs=0.03)
    shown = fit.effect("s(day)").index
    assert shown[-1] - shown[0] == year and shown[0] <= ROWS.day[0] <= shown[-1]
    found = fit.effect("s(day)", ["2021-01-01", "2030-07-02"]).estimate
    assert_allclose(np.diff(found), -2, atol=0.15)


def test_clock_times_count_hours():
    rows = ROWS.assign(t=[datetime.time(k % 24, 30) for k in DAYS], h=DAYS % 24 + 0.5)
    assert_allclose(fitted("s(t, period=24)", rows), fitted("s(h, period=24)", rows), atol=1e-8)


@pytest.mark.parametrize("term", ["s(t)", "s(t.dt.hour)"])
def test_an_instant_is_the_same_in_any_time_zone(term):
    rows = ROWS.assign(t=ROWS.end.dt.tz_localize("Asia/Tokyo"))
    fit = pflm.fit(f"y ~ {term}", rows, **FIXED)
    assert_allclose(fit.predict(rows.assign(t=rows.t.dt.tz_convert("UTC"))), fit.fitted)
    with pytest.raises(pflm.InputError, match="had the time zone Asia/Tokyo"):
        fit.predict(rows.assign(t=ROWS.end))
    with pytest.raises(pflm.InputError, match="held dates in training"):
        fit.predict(rows.assign(t=DAYS))


@pytest.mark.parametrize(
    ("code", "values"),
    [
        ("a / b", A / B),
        ("a-b", A - B),
        ("I(a - b)", A - B),
        ("np.log(a / `odd name`)", np.log(A / B)),
        ("np.maximum(a, b)", np.maximum(A, B)),
        ("np.where(g == 'p', a, -b)", np.where(ROWS.g == "p", A, -B)),
        ("np.where(~flag, a, b)", np.where(A <= 2, A, B)),
        ("n % 7", DAYS % 7),
        ("n ** 7 / b", DAYS**7.0 / B),
        ("np.round(a, 1)", A.round(1)),
        ("np.abs(a - a.mean())", np.abs(A - A.mean())),
        ("scale(a)", A),
        ("day.dt.dayofyear", ROWS.day.dt.day_of_year),
        ("(day - START).dt.days", DAYS),
        ("day - day.min()", DAYS),
        ("end - day", DAYS),
        ("wait / pd.Timedelta(days=1)", DAYS),
    ],
)
def test_an_expression_is_fitted_as_its_column_is(code, values, tmp_path):
    pflm.fit(f"y ~ s({code})", ROWS, **FIXED).save(tmp_path / "fit")
    fit, want = pflm.load(tmp_path / "fit"), fitted("s(v)", ROWS.assign(v=values))
    assert_allclose(fit.predict(ROWS[5:9]), want[5:9], atol=1e-6)
    assert len(fit.effect(f"s({code.replace('`', '')})")) == 101


def test_two_columns_and_a_varying_slope():
    rows = ROWS.assign(v=A / B, **{f"X_{k}": RNG.normal(size=200) for k in range(5)})
    for term, plain in [("s(day, a / b)", "s(n, v)"), ("fn(X) * s(day)", "fn(X) * s(n)")]:
        fit = pickle.loads(pickle.dumps(pflm.fit(f"y ~ {term}", rows, **FIXED)))
        assert_allclose(fit.predict(rows), fitted(plain, rows), atol=1e-4)
        name = list(fit.terms)[-1]
        effect = fit.effect(name, {"day": "2021-06-01"})
        assert effect.index.unique("day").tolist() == [pd.Timestamp("2021-06-01")]
        fit.plot.effect(name, ax=Figure().subplots())
        fit.plot.slices(name, ax=Figure().subplots())


def test_on_dask():
    lazy, terms = dd.from_pandas(ROWS, npartitions=3), "s(day) + s(a / b) + s(end.dt.hour)"
    fit = pflm.fit(f"y ~ {terms}", lazy, **FIXED)
    assert_allclose(fit.predict(lazy).compute(), fitted(terms), atol=1e-3)
    with pytest.raises(pflm.InputError, match="cannot take a statistic"):
        pflm.fit("y ~ s(np.abs(a - a.mean()))", lazy)


def test_a_function_of_two_columns_needs_a_pickle(tmp_path):
    def ratio(x, z):
        return x / z

    fit = pflm.fit("y ~ s(ratio(a, b))", ROWS, **FIXED)
    assert_allclose(fit.predict(ROWS), fitted("s(a / b)"))
    with pytest.raises(pflm.InputError, match="your function ratio"):
        fit.save(tmp_path / "fit")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("a.cumsum()", "may depend on other rows"),
        ("np.cumsum(a / b)", "may depend on other rows"),
        ("np.log(a - b)", "is nan in row"),
        ("a / c", "no column 'c'"),
        ("a / day", "cannot be evaluated"),
        ("g + g", "If it holds dates"),
        ("a.mean()", "the same in every row"),
    ],
)
def test_bad_expressions_are_refused(code, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"y ~ s({code})", ROWS)


@pytest.mark.parametrize("code", ["print(_pflm0_)", "_pflm0_.to_csv()", "(lambda: 1)()", "1 +"])
def test_a_saved_expression_is_only_arithmetic(code):
    saved = {"code": code, "columns": ["a"], "kinds": ["number"], "scales": [None], "own": []}
    with pytest.raises(ValueError, match="not plain arithmetic"):
        Expression.load(saved)


def test_an_expression_sees_dates_in_the_resolution_of_training():
    fit = pflm.fit("y ~ s(day.astype('int64') / 1e9)", ROWS, **FIXED)
    assert_allclose(fit.predict(ROWS.assign(day=ROWS.day.dt.as_unit("s"))), fit.fitted)


@pytest.mark.parametrize("term", ["s(m, period=12)", "s(m, x, period=(12, None))"])
def test_a_period_too_short_for_the_steps_warns(term):
    months = pd.period_range("2015-01", periods=96, freq="M")
    x, noise = np.random.default_rng(0).normal(size=(2, 96))
    data = pd.DataFrame({"m": months, "x": x, "y": np.cos(months.month * np.pi / 6) + noise / 10})
    with pytest.warns(pflm.DataWarning, match="12 days, but its values are at least 28 days"):
        pflm.fit(f"y ~ {term}", data)
    assert pflm.fit(f"y ~ {term.replace('12', '365.25')}", data).sigma < 0.15


def test_a_caret_is_refused_as_it_was_written():
    with pytest.raises(pflm.InputError, match=r"In x ?\^ ?2, "):
        pflm.fit("y ~ s(x^2)", {"x": np.arange(30), "y": np.arange(30.0)})
