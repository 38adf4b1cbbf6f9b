"""The times of long tables: midnight, New Year, time zones, and subjects that hardly overlap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm

rng = np.random.default_rng(0)
VALUES = rng.normal(size=(50, 3)) @ np.cos(np.outer(range(3), np.linspace(0, 3, 24)))
Y = VALUES[:, 4:15].mean(axis=1) + 0.05 * rng.normal(size=50)
VALUES += 0.05 * rng.normal(size=VALUES.shape)
KEPT = rng.random(VALUES.size) < 0.8
NIGHT = pd.date_range("2024-01-01 22:00", periods=24, freq="20min")
WINTER = pd.date_range("2023-12-20", periods=24)
BERLIN = pd.date_range("2024-01-10", periods=24, freq="h", tz="Europe/Berlin")


def long(times):
    ids, times = np.arange(50).repeat(24), pd.Index(times)[np.tile(np.arange(24), 50)]
    return pd.DataFrame({"id": ids, "t": times, "v": VALUES.ravel()})


def people(rows):
    return pd.DataFrame({"y": Y}).join(pflm.curves_from_long(rows, "id", "t", "v"))


def fitted(rows, curve="v"):
    return pflm.fit(f"y ~ fn({curve})", people(rows), mu=0.01, kernel="sobolev2", missing="ignore")


TIMES = {
    "clock": NIGHT.time,
    "text": NIGHT.strftime("%H:%M"),
    "durations": NIGHT - NIGHT.normalize(),
    "compact dates": WINTER.strftime("%Y%m%d").astype(int),
    "day of year": WINTER.day_of_year,
}


@pytest.mark.filterwarnings("ignore:.*counted on (to 377|past 24 hours)")
@pytest.mark.parametrize("curve", ["v", "fpca(v)", "stretch(v)"])
@pytest.mark.parametrize("kept", [slice(None), KEPT], ids=["shared", "own"])
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
@pytest.mark.filterwarnings("ignore:.*curves unlike those of training")
def test_times_count_on_past_midnight_and_new_year(times, kept, curve):
    fit, want = (fitted(long(each)[kept], curve) for each in (times, 100 + np.arange(24)))
    assert_allclose(fit.fitted, want.fitted, atol=1e-5)
    if curve != "stretch(v)":  # New rows need no order, nor a visit before the turn.
        late = np.flatnonzero(KEPT & (np.arange(1200) % 24 > 13))[::-1]
        new, counted = (people(long(each).iloc[late]) for each in (times, 100 + np.arange(24)))
        for model in (fit, pickle.loads(pickle.dumps(fit))):
            assert_allclose(model.predict(new), want.predict(counted), atol=1e-5)


@pytest.mark.parametrize("kept", [slice(None), KEPT], ids=["shared", "own"])
def test_a_night_whose_rows_are_out_of_order_warns(kept):
    with pytest.warns(pflm.DataWarning, match="no points from '05:40:00' to '22:00:00'"):
        fitted(long(NIGHT.time)[kept].sort_values("t"))


def test_compact_clock_times_are_read_or_doubted():
    rows = long(NIGHT.strftime("%H%M"))
    assert np.ptp(fitted(rows).slope().index) == pd.Timedelta("7h40min")
    with pytest.warns(pflm.DataWarning, match="read as numbers"):
        fitted(rows[KEPT])


def test_whole_days_that_start_at_other_hours_share_the_clock():
    rows = long(pd.date_range("2024", periods=24, freq="h").time)
    turned = rows.iloc[np.lexsort([(rows.index - rows.id) % 24, rows.id])]
    assert_allclose(fitted(turned).fitted, fitted(rows).fitted)


def test_stretch_counts_each_shift_from_its_own_start():
    rows = long(np.arange(24))
    clock = (pd.Timestamp("2024") + pd.to_timedelta(rows.id + rows.t / 3, "h")).dt.round("s")
    found = fitted(rows.assign(t=clock.dt.time), "stretch(v)")
    assert_allclose(found.fitted, fitted(rows, "stretch(v)").fitted, atol=0.01)


@pytest.mark.parametrize("curve", ["v", "fpca(v)"])
@pytest.mark.parametrize("kept", [slice(None), KEPT], ids=["shared", "own"])
def test_times_with_and_without_a_zone(kept, curve):
    utc = BERLIN.tz_convert(None)
    for train, new in [(BERLIN, utc), (utc, BERLIN)]:
        fit, rows = fitted(long(train)[kept], curve), people(long(new)[kept])
        for count in (50, 1):
            with pytest.warns(pflm.DataWarning, match="taken to be in UTC"):
                assert_allclose(fit.predict(rows[:count]), fit.fitted[:count], atol=1e-6)
    tokyo = people(long(BERLIN.tz_convert("Asia/Tokyo"))[kept])
    fit = fitted(long(BERLIN)[kept], curve)
    assert_allclose(fit.predict(tokyo), fit.fitted, atol=1e-6)


def test_times_that_could_be_local_are_utc_with_a_warning():
    fit, middle = fitted(long(BERLIN), "fpca(v)"), np.abs(np.arange(1200) % 24 - 12) < 6
    want = fit.predict(people(long(BERLIN)[middle]))
    with pytest.warns(pflm.DataWarning, match="taken to be in UTC"):
        assert_allclose(fit.predict(people(long(BERLIN.tz_convert(None))[middle])), want)
    want = fit.integral("fn(fpca(v))", BERLIN[3], BERLIN[9])
    with pytest.warns(pflm.DataWarning, match="taken to be in UTC"):
        assert_allclose(fit.integral("fn(fpca(v))", "2024-01-10 02:00", "2024-01-10 08:00"), want)


def test_cells_without_a_zone_are_utc_beside_others_too():
    data = people(long(BERLIN))
    data["v"] = [cell.tz_convert(None) if k % 2 else cell for k, cell in enumerate(data.v)]
    with pytest.warns(pflm.DataWarning, match="Some cells"):
        fit = pflm.fit("y ~ fn(v)", data, mu=0.01, kernel="sobolev2")
    assert_allclose(fit.fitted, fitted(long(BERLIN)).fitted)


FOLLOW_UP = {
    "minutes": pd.to_timedelta(5 * np.arange(24), "min"),
    "hours": pd.to_timedelta(np.arange(24), "h"),
    "clock": pd.date_range("2024", periods=24, freq="h").time,
    "visits": np.arange(1, 25),
}


def baseline_last(rows):
    return pd.concat([rows[rows.index % 24 > 0], rows[rows.index % 24 == 0]])


@pytest.mark.parametrize("curve", ["v", "stretch(v)"])
@pytest.mark.parametrize("kept", [slice(None), KEPT], ids=["shared", "own"])
@pytest.mark.parametrize("times", FOLLOW_UP.values(), ids=FOLLOW_UP)
def test_baseline_rows_may_come_last(times, kept, curve):
    rows = long(times)[kept]
    pd.testing.assert_series_equal(
        fitted(baseline_last(rows), curve).slope(), fitted(rows, curve).slope()
    )


@pytest.mark.parametrize("curve", ["v", "stretch(v)"])
def test_a_baseline_that_is_last_in_each_subject_is_not_a_day_later(curve):
    rows = long(FOLLOW_UP["minutes"])[KEPT]
    turned, want = baseline_last(rows).sort_values("id", kind="stable"), fitted(rows, curve)
    assert_allclose(fitted(turned, curve).fitted, want.fitted)
    data = {"y": Y, "v": pd.Series([own.set_index("t").v for _, own in turned.groupby("id")])}
    fit = pflm.fit(f"y ~ fn({curve})", data, mu=0.01, kernel="sobolev2", missing="ignore")
    assert_allclose(fit.fitted, want.fitted)


@pytest.mark.parametrize("curve", ["v", "stretch(v)"])
@pytest.mark.parametrize("kept", [slice(None), KEPT], ids=["shared", "own"])
@pytest.mark.parametrize("times", [TIMES["durations"], (np.arange(24) + 12) % 24])
def test_wrapped_durations_and_numbers_warn(times, kept, curve):
    with pytest.warns(pflm.DataWarning, match="start again"):
        fitted(long(times)[kept], curve)


def test_a_night_needs_no_subject_together():
    rows = long(NIGHT.time)
    by_time = rows.iloc[np.argsort(rows.index % 24, kind="stable")]
    assert_allclose(fitted(by_time).fitted, fitted(rows).fitted)


def test_dates_as_text():
    assert_allclose(fitted(long(WINTER.astype(str))).fitted, fitted(long(WINTER)).fitted)
    with pytest.raises(pflm.InputError, match=r"20/12/2023.*pd\.to_datetime"):
        people(long(WINTER.strftime("%d/%m/%Y")))


@pytest.mark.filterwarnings("ignore:fpca")
@pytest.mark.parametrize("curve", ["v", "fpca(v)"])
def test_subjects_that_hardly_overlap_warn(curve):
    rows = long(np.arange(24))
    rows["t"] += 7 * rows.id
    with pytest.warns(pflm.DataWarning, match="only 12% of pairs"):  # (49 + 48 + 47) / 1225
        fitted(rows, curve)
    wide = rows.pivot(index="id", columns="t", values="v").add_prefix("v_").assign(y=Y)
    with pytest.warns(pflm.DataWarning, match="only 12% of pairs"):
        pflm.fit(f"y ~ fn({curve})", wide, mu=0.01, missing="ignore")
    fitted(rows, "stretch(v)")


def test_two_random_visits_each_overlap_enough():
    rows = long(np.arange(24)).groupby("id").sample(2, random_state=0)
    assert fitted(rows).nobs == 50
