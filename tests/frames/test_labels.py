"""Wherever input has labels they decide, and a column's name is never misread in silence."""

import datetime
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars
import pytest
from dateutil import tz
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import FIXED, FORMULA, make

import pflm_numba as pflm

CASE = make(points=20, p=2)
NM = np.arange(900, 940, 2)


def table(names):
    return pd.DataFrame(CASE.X, columns=names).assign(y=CASE.y)


def slope(formula, data):
    return pflm.fit(formula, data, **FIXED).slope()


def stamps(start, freq, layout):
    return list(pd.date_range(start, periods=20, freq=freq).strftime(layout))


def assert_even(got, step=None):
    """The slope of the twenty columns, in their order, on an even grid."""
    want = pflm.fit_arrays(CASE.y, CASE.X, **FIXED).slope().to_numpy()
    assert_allclose(got / np.abs(got).max(), want / np.abs(want).max(), atol=1e-6)
    assert step is None or got.index[1] - got.index[0] == step


# Order


@pytest.mark.parametrize("term", ["X", "X900:X938", "X938:X900"])
@pytest.mark.parametrize("order", [slice(None, None, -1), np.random.default_rng(0).permutation(20)])
def test_a_bare_array_is_in_the_training_columns_order(tmp_path, term, order):
    curves = table([f"X{k}" for k in NM]).iloc[:, :20].iloc[:, order]
    fit = pflm.fit(f"y ~ fn({term})", curves.assign(y=CASE.y), **FIXED)
    fit.save(tmp_path / "fit")
    assert_even(fit.slope())
    for model in (fit, pflm.load(tmp_path / "fit")):
        assert_allclose(model.predict_arrays(curves.to_numpy()), fit.fitted)
        assert_allclose(model.predict({next(iter(fit.terms)): curves.to_numpy()}), fit.fitted)


def test_one_row_as_a_series_is_matched_by_name():
    X, Z = table(NM).iloc[:, :20], pd.DataFrame(CASE.Z, columns=["age", "dose"])
    fit, plain = pflm.fit_arrays(CASE.y, X, Z, **FIXED), pflm.fit_arrays(CASE.y, None, Z, lam=0)
    for row in (Z.iloc[3, ::-1], Z.iloc[[3], ::-1], Z.iloc[3, ::-1].to_dict(), CASE.Z[3]):
        assert_allclose(fit.predict_arrays(X.iloc[3, ::-1], row), fit.fitted[[3]])
    assert_allclose(fit.predict_arrays(CASE.X[:2], [Z.iloc[0, ::-1], Z.iloc[1]]), fit.fitted[:2])
    assert_allclose(plain.predict_arrays(None, Z.iloc[3, ::-1]), plain.fitted[[3]])
    with pytest.raises(pflm.InputError, match="no column 'dose'"):
        fit.predict_arrays(X.iloc[3], Z.iloc[3].rename({"dose": "weight"}))
    with pytest.raises(pflm.InputError, match="no column 'age'"):
        pflm.fit_arrays(CASE.y, X, Z.age).predict_arrays(X, Z.dose)


@pytest.mark.parametrize("labels", [range(20), list("abcdefghijklmnopqrst"), NM])
@pytest.mark.parametrize("grid", [None, np.arange(20) ** 1.5])
def test_reordered_labels_at_prediction_are_followed_or_refused(labels, grid):
    X = pd.DataFrame(CASE.X, columns=labels)
    fit, backwards = pflm.fit_arrays(CASE.y, X, grid=grid, **FIXED), X.iloc[:, ::-1]
    if isinstance(labels, range) and grid is not None:
        with pytest.raises(pflm.InputError, match="domain"):
            fit.predict_arrays(backwards)
        return
    assert_allclose(fit.predict_arrays(backwards), fit.fitted)
    assert_allclose(fit.predict_arrays(backwards.iloc[3]), fit.fitted[[3]])
    assert_allclose(fit.predict(pd.DataFrame({"X": [backwards.iloc[3]]})), fit.fitted[[3]])


def test_a_frame_of_curves_in_scope_is_matched_by_index(data):
    nir, lab = data.filter(like="nir_"), data[["y", "age", "batch"]]
    for rows in (lab.sort_values("age"), lab[lab.age > 30]):
        want = pflm.fit(FORMULA, data.loc[rows.index], **FIXED).fitted
        fit = pflm.fit(FORMULA, rows, **FIXED)
        assert_allclose(fit.fitted, want)
        assert_allclose(fit.predict(rows), want)
    with pytest.raises(pflm.InputError, match="still the training curves"):
        fit.predict(lab[:5])
    nir = nir.set_axis(range(100, 160))
    with pytest.raises(pflm.InputError, match="index does not match"):
        pflm.fit(FORMULA, lab)
    # A table with no index can only be matched by position.
    got = pflm.fit(FORMULA, polars.from_pandas(lab), **FIXED).fitted
    assert_allclose(got, pflm.fit(FORMULA, data, **FIXED).fitted)


@pytest.mark.parametrize("whole", [False, True], ids=["columns", "block"])
def test_grid_never_mirrors_a_slope_in_silence(whole):
    def fitted(names, grid, flip=False):
        curves = table(names).iloc[:, :20].iloc[:, :: -1 if flip else 1]
        data = {"y": CASE.y, "X": curves} if whole else curves.assign(y=CASE.y)
        return pflm.fit("y ~ fn(X, grid=grid)", data, **FIXED).slope()

    named, counted = [f"X{k}" for k in NM], [f"X{k + 1}" for k in range(20)]
    assert_even(fitted(named, NM[::-1], flip=True))
    assert_even(fitted(named, NM[::-1] / 1000, flip=True))
    assert_even(fitted(counted, NM[::-1])[::-1])  # Counters say nothing of direction.
    for flip, grid in [(True, NM), (False, NM[::-1])]:
        with pytest.warns(pflm.DataWarning, match="The names decide"):
            assert_even(fitted(named, grid, flip))
    with pytest.warns(pflm.DataWarning, match="either order"):
        assert_even(fitted(named, range(20), flip=True))
    with pytest.warns(pflm.DataWarning, match="mirrored"):
        assert_even(fitted(named, range(20, 0, -1))[::-1])


@pytest.mark.parametrize("term", ["nir", "nir, grid=range(20)", "nir_900:nir_1090"])
@pytest.mark.parametrize("band", [slice(5, 6), slice(3, 9), slice(1, 19)])
def test_absent_columns_are_gaps(data, term, band):
    fits = {
        missing: pflm.fit(f"y ~ fn({term})", data, missing=missing, **FIXED)
        for missing in ("warn", "raise", "ignore")
    }
    without, blank = data.drop(columns=data.columns[band]), data.copy()
    blank.iloc[:, band] = np.nan
    messages = []
    for frame in (without, blank):
        with pytest.warns(pflm.DataWarning) as seen:
            fits["warn"].predict(frame)
        messages.append([str(warning.message) for warning in seen])
    assert messages[0] == messages[1]
    assert_allclose(fits["ignore"].predict(without), fits["ignore"].predict(blank))
    with pytest.raises(pflm.InputError, match="has a gap"):
        fits["raise"].predict(without)


def test_a_coarser_grid_is_no_gap_but_a_hole_in_a_finer_one_is():
    fit = pflm.fit_arrays(CASE.y, CASE.X, grid=NM, missing="raise")
    assert len(fit.predict_arrays(CASE.X[:, :8], grid=np.linspace(900, 938, 8))) == 60
    with pytest.raises(pflm.InputError, match="has a gap"):
        fit.predict_arrays(CASE.X, grid=np.r_[900:910, 929:939])


# Names


HALF_HOUR, DAY = pd.Timedelta(minutes=30), pd.Timedelta(days=1)
READ_RIGHTLY = {
    "midnight": (stamps("2024-01-01 21:00", "30min", "t_%H:%M"), HALF_HOUR),
    "hours": ([f"t{(k + 14) % 24}" for k in range(20)], 1),
    "new year": ([f"t_{(354 + k) % 365 + 1}" for k in range(20)], 1),
    "leap year": ([f"t_{(354 + k) % 366 + 1}" for k in range(20)], 1),
    "weeks": ([f"t_{(44 + k) % 52 + 1}" for k in range(20)], 1),
    "compact dates": (stamps("2023-12-22", "D", "t_%Y%m%d"), DAY),
    "short dates": (stamps("2023-12-22", "D", "t_%y%m%d"), DAY),
    "dotted dates": (stamps("2023-12-22", "D", "t%Y.%m.%d"), DAY),
    "underscored dates": (stamps("2023-12-22", "D", "t_%Y_%m_%d"), DAY),
    "days of the year": (stamps("2023-12-22", "D", "t_%Y%j"), DAY),
    "months and days": (stamps("2023-01-22", "D", "t_%m%d"), 1),
    "months and days at new year": (stamps("2023-12-22", "D", "t_%m%d"), 1),
    "years and weeks": (stamps("2023-10-02", "7D", "t_%G%V"), 7 * DAY),
    "days first": (stamps("2023-10-02", "7D", "t_%d%m%Y"), 7 * DAY),
    "months first": (stamps("2023-10-22", "D", "t_%m%d%Y"), DAY),
    "dates and times": (stamps("2023-12-31 20:00", "30min", "t_%Y%m%d%H%M"), HALF_HOUR),
    "compact times": (stamps("2024-01-01", "15min", "t_%H%M"), HALF_HOUR / 2),
    "compact times at night": (stamps("2024-01-01 21:00", "30min", "t_%H%M"), HALF_HOUR),
    "compact hours at night": (stamps("2024-01-01 14:00", "h", "t_%H%M"), 2 * HALF_HOUR),
    "dotted times": (stamps("2024-01-01 06:00", "30min", "t%H.%M"), HALF_HOUR),
    "decimal underscores": ([f"t{1100 + k / 2:g}".replace(".", "_") for k in range(20)], 0.5),
    "only underscores": ([f"t{1100.5 + k}".replace(".", "_") for k in range(20)], 1),
    "tenths": ([f"t{900.5 + k / 10:g}" for k in range(20)], None),
    "padded wavelengths": ([f"t{400 + 2 * k:04d}" for k in range(20)], 2),
}


@pytest.mark.parametrize("kind", READ_RIGHTLY)
def test_names_that_are_read_rightly(kind):
    names, step = READ_RIGHTLY[kind]
    data = table(names)
    # Plain numbers that start again are counted on, which only a run with its ends makes certain.
    doubtful = kind in ("hours", "new year", "leap year", "weeks", "months and days at new year")
    with pytest.warns(pflm.DataWarning, match="counted on") if doubtful else nullcontext():
        assert_even(slope("y ~ fn(t)", data), step)
        fit = pflm.fit_arrays(data.y, data[names], **FIXED)
    assert_even(slope(f"y ~ fn(`{names[0]}`:`{names[-1]}`)", data), step)
    assert_even(fit.slope(), step)
    assert_allclose(fit.predict_arrays(data[names[::-1]]), fit.fitted)


def test_months_and_a_given_grid_past_midnight():
    assert list(slope("y ~ fn(t)", table(stamps("2022-06", "MS", "t_%Y%m"))).index) == list(
        pd.date_range("2022-06", periods=20, freq="MS")
    )
    hours = [datetime.time((k + 14) % 24) for k in range(20)]
    assert_even(pflm.fit_arrays(CASE.y, CASE.X, grid=hours, **FIXED).slope())


@pytest.mark.parametrize(
    "points",
    [
        [*range(1300, 1320, 2), *range(1500, 1520, 2)],
        [*range(0, 38, 2), 72],
        [0, 0.1, 0.25, 0.5, *range(1, 17)],
        np.geomspace(1, 1e6, 20).round(3),
    ],
)
def test_uneven_grids_stay_as_they_are_named(points):
    assert_allclose(
        slope("y ~ fn(t)", table([f"t_{k:g}" for k in points])).index, points, rtol=1e-5
    )


def test_padded_counters_with_one_left_out_are_not_times():
    points = [*range(1, 8), *range(9, 22)]
    assert list(slope("y ~ fn(t)", table([f"t_{k:04d}" for k in points])).index) == points


def spectrum(*extra, step=2.0):
    data = table([f"X{900 + step * k:g}" for k in range(20)])
    for name in extra:
        data.insert(10, name, CASE.Z[:, 0])
    return data


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("fn(X)", spectrum("X1"), "takes in 'X1', far from"),
        ("fn(X)", spectrum("X2023", "X2024"), "'X2024', 'X2023', far from"),
        ("fn(X)", spectrum("X1", "X2", "X3"), "far from"),
        (
            "fn(X)",
            table([f"X{k // 6 * 100 + k % 6 * 10 + 400}" for k in range(20)]),
            "not dates or",
        ),
        ("fn(X)", table([f"X{2018 + k // 4}{k % 4 + 1}" for k in range(20)]), "not dates or times"),
        (
            "fn(X)",
            table([f"X{k:04d}" for k in [15, 30, 45, *range(100, 1800, 100)]]),
            "not dates or",
        ),
        ("fn(X)", table([f"X{(6 - k) % 24}" for k in range(20)]), "fall back at 'X23'"),
        ("fn(X, grid=(np.arange(20) + 18) % 24)", table([f"X{k}" for k in range(20)]), "count on"),
        ("fn(X) + X910", spectrum(), "takes in 'X910', which the model also names"),
        ("fn(X) + np.exp(X910)", spectrum(), "takes in 'X910'"),
        ("fn(X)", spectrum("X902.5.1", step=0.5), r"leaves out 'X902\.5\.1'"),
        ("fn(X900:X909.5)", spectrum("X902.5.1", step=0.5), r"leaves out 'X902\.5\.1'"),
        ("fn(X)", spectrum("X901.1", step=0.5), r"'X901\.1' looks like pandas' renaming"),
        ("fn(X)", spectrum("X902.1", "X902.2"), "looks like pandas' renaming"),
        ("fn(X)", spectrum("X902...5"), r"leaves out 'X902\.\.\.5'"),
        ("fn(X)", spectrum("X902_2"), "leaves out 'X902_2'"),
        ("fn(X)", spectrum("x919"), "leaves out 'x919'"),
        ("fn(X900:X938)", spectrum("X9l9"), "leaves out 'X9l9'"),
        ("fn(X)", table([f"X-{k}" for k in NM]), "minus sign"),
        ("fn(X)", table([f"X{k}" for k in np.roll(NM, 5)]), "fall back at 'X900'"),
        ("fn(`09:00`:`02:00`)", table(stamps("2024", "h", "%H:%M")), "not past midnight"),
    ],
)
def test_doubtful_names_warn(formula, data, message):
    with pytest.warns(pflm.DataWarning, match=message):
        pflm.fit(f"y ~ {formula}", data, **FIXED)


def test_a_stray_that_the_model_names_is_no_point_of_the_curve():
    data = spectrum("X1")
    for formula, options in [
        ("fn(X) + X1", {}),
        ("fn(X) + . - X1", {}),
        ("fn(X)", {"offset": "X1"}),
    ]:
        fit = pflm.fit(f"y ~ {formula}", data, **FIXED, **options)
        assert list(fit.slope().index) == list(NM)
        assert_allclose(fit.predict(data), fit.fitted)
    assert list(slope("X1 ~ fn(X)", data).index) == list(NM)


def test_other_columns_in_a_frame_of_curves():
    data = table(NM)
    with pytest.raises(pflm.InputError, match="response 'y' is also a column"), pytest.warns():
        pflm.fit_arrays(data.y, data)
    with pytest.warns(pflm.DataWarning, match="'id' is not named like the other"):
        pflm.fit_arrays(CASE.y, data.drop(columns="y").assign(id=range(60)))
    lettered = table(list("abcdefghijklmnopqrst")).drop(columns="y")
    with pytest.warns(pflm.DataWarning, match="takes in 'c'"):
        pflm.fit_arrays(CASE.y, lettered, lettered[["c"]])


@pytest.mark.parametrize("code", [-1.23e34, 9.96921e36, -3.4028235e38, 1e20])
@pytest.mark.parametrize("rows", [slice(None), slice(0, 30)])
def test_a_huge_no_data_code_is_a_gap(data, tmp_path, code, rows):
    blank = data.copy()
    data.iloc[rows, 5:7], blank.iloc[rows, 5:7] = code, np.nan
    with pytest.warns(pflm.DataWarning, match="code for no data"):
        pflm.fit(FORMULA, data, missing="ignore").save(tmp_path / "fit")
    want = pflm.fit(FORMULA, blank, missing="ignore").fitted
    assert_allclose(pflm.load(tmp_path / "fit").predict(data), want)


def test_a_code_that_starts_late_or_is_huge_only_beside_tiny_readings():
    case = make(n=200)
    fit, late, tiny = case.fit(), case.X.copy(), case.X * 1e-9
    late[150:, 5], tiny[:, 5] = 9.96921e36, -9999
    for call in (lambda: pflm.fit_arrays(case.y, late), lambda: fit.predict_arrays(late, case.Z)):
        with pytest.raises(pflm.InputError, match=r"row 150.*no data"):
            call()
    with pytest.warns(pflm.DataWarning, match="code for no data"):
        got = pflm.fit_arrays(case.y, tiny, missing="ignore")
    assert got.sigma == pytest.approx(pflm.fit_arrays(case.y, case.X).sigma, rel=0.02)


def test_large_units_are_no_code(data):
    scaled = data.assign(**{name: 1e30 * data[name] for name in data.filter(like="nir")})
    assert_allclose(pflm.fit(FORMULA, scaled).fitted, pflm.fit(FORMULA, data).fitted, atol=1e-4)


@pytest.mark.parametrize(
    ("grid", "pieces"),
    [
        (NM, 1),
        (np.r_[0:10, 50:60], 2),
        (np.r_[0:7, 20:26, 90:97], 3),
        (np.r_[0:10:1, 10:110:10], 1),
        (pd.bdate_range("2024", periods=20), 1),
        (pd.date_range("2024", periods=50)[np.r_[0:10, 40:50]], 2),
    ],
)
def test_plots_leave_a_removed_band_empty(grid, pieces):
    ax = pflm.fit_arrays(CASE.y, CASE.X, grid=grid).plot.slope(ax=Figure().subplots())
    assert np.isnan(ax.lines[-1].get_ydata()).sum() == pieces - 1
    assert len(ax.collections[0].get_paths()) == pieces


@pytest.mark.parametrize(
    "zone",
    [
        "dateutil/Europe/Paris",
        tz.tzutc(),
        tz.tzoffset("plant", 5400),
        datetime.timezone(datetime.timedelta(hours=-3), "local"),
    ],
)
def test_time_zones(tmp_path, zone):
    days = pd.date_range("2024-03-20", periods=20, tz=zone)
    pflm.fit_arrays(CASE.y, CASE.X, grid=days).save(tmp_path / "fit")
    got = pflm.load(tmp_path / "fit").slope().index
    assert [stamp.isoformat() for stamp in got] == [stamp.isoformat() for stamp in days]


def test_classes_that_are_named_by_their_bounds_are_labels():
    size = np.array(["<=20", "<=20", "20-50", ">50"] * 10)
    fit = pflm.fit("y ~ size", {"size": size, "y": np.sin(np.arange(40))}, lam=0)
    assert len(fit.params) == 2


def test_a_curve_with_a_longer_number_in_its_name_is_not_left_out():
    names = [f"ch{channel}_{k}" for channel in (1, 10) for k in range(8)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 17)), columns=[*names, "y"])
    assert len(pflm.fit("y ~ fn(ch1)", data).slope()) == 8
