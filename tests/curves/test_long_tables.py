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


@pytest.mark.filterwarnings("ignore:.*counted on to 377")
@pytest.mark.parametrize("curve", ["v", "fpca(v)", "stretch(v)"])
@pytest.mark.parametrize("kept", [slice(None), KEPT], ids=["shared", "own"])
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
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
    local, utc = BERLIN.tz_localize(None), BERLIN.tz_convert(None)
    pairs = [(BERLIN, local), (BERLIN, utc), (local, BERLIN), (utc, BERLIN)]
    for train, new in [*pairs, (BERLIN, BERLIN.tz_convert("Asia/Tokyo"))]:
        fit = fitted(long(train)[kept], curve)
        assert_allclose(fit.predict(people(long(new)[kept])), fit.fitted, atol=1e-6)


def test_times_that_could_be_local_or_utc_are_local_with_a_warning():
    fit, middle = fitted(long(BERLIN), "fpca(v)"), np.abs(np.arange(1200) % 24 - 12) < 6
    want = fit.predict(people(long(BERLIN)[middle]))
    with pytest.warns(pflm.DataWarning, match="taken to be in Europe/Berlin"):
        assert_allclose(fit.predict(people(long(BERLIN.tz_localize(None))[middle])), want)
    want = fit.integral("fn(fpca(v))", BERLIN[3], BERLIN[9])
    with pytest.warns(pflm.DataWarning, match="taken to be in Europe/Berlin"):
        assert_allclose(fit.integral("fn(fpca(v))", "2024-01-10 03:00", "2024-01-10 09:00"), want)


def test_cells_without_a_zone_take_the_others():
    data = people(long(BERLIN))
    data["v"] = [cell.tz_localize(None) if k % 2 else cell for k, cell in enumerate(data.v)]
    with pytest.warns(pflm.DataWarning, match="Some cells"):
        fit = pflm.fit("y ~ fn(v)", data, mu=0.01, kernel="sobolev2")
    assert_allclose(fit.fitted, fitted(long(BERLIN)).fitted)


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
