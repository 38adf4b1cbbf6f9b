"""Images are matched by their labels, as curves are."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm

rng = np.random.default_rng(0)
DOWN, ACROSS = np.array([20.1, 20.4, 20.9, 21.3, 22.0]), np.array([300.0, 310, 325, 330, 350])
IMAGES = rng.normal(size=(60, 5, 5))
Y = IMAGES[:, :2, 2:].sum(axis=(1, 2)) + 0.1 * rng.normal(size=60)
FRAMES = [pd.DataFrame(each, DOWN, ACROSS) for each in IMAGES]


def columns(images, down, across):
    names = [f"X_{a:g}_{b:g}" for a in down for b in across]
    return pd.DataFrame(images.reshape(len(images), -1), columns=names).assign(y=Y)


def cells(frames):
    column = np.empty(len(frames), object)
    for k, frame in enumerate(frames):
        column[k] = frame
    return pd.DataFrame({"X": column, "y": Y})


def fitted(data, grid=None):
    return pflm.fit("y ~ image(X, grid=grid)" if grid else "y ~ image(X)", data)


@pytest.fixture(scope="module")
def want():
    return fitted({"X": IMAGES, "y": Y}, (DOWN, ACROSS))


@pytest.mark.parametrize(("a", "b"), [(-1, 1), (1, -1), (-1, -1)])
def test_a_bare_array_is_in_the_order_of_the_training_columns(a, b, want):
    flipped = IMAGES[:, ::a, ::b]
    data = columns(flipped, DOWN[::a], ACROSS[::b])
    fit = fitted(data)
    assert_allclose(fit.slope(), want.slope(), atol=1e-6)
    for model in (fit, pickle.loads(pickle.dumps(fit)), fitted(dd.from_pandas(data, 2))):
        for new in ({"X": flipped}, columns(IMAGES, DOWN, ACROSS), cells(FRAMES)):
            assert_allclose(model.predict(new), want.fitted, atol=1e-5)
    assert_allclose(fitted(data, (DOWN[::a], ACROSS[::b])).slope(), want.slope(), atol=1e-6)


def test_a_masked_corner_does_not_hide_a_descending_side():
    masked = IMAGES.copy()
    masked[:, 0, :2] = np.nan
    fit = fitted(columns(masked, DOWN, ACROSS[::-1]).dropna(axis=1))
    assert_allclose(fit.predict({"X": masked}), fit.fitted)


def test_a_grid_against_descending_labels_warns_as_for_curves(want):
    with pytest.warns(pflm.DataWarning, match="The names decide"):
        fit = fitted(columns(IMAGES[:, ::-1], DOWN[::-1], ACROSS), (DOWN, ACROSS))
    assert_allclose(fit.slope(), want.slope(), atol=1e-6)


CHANGES = {
    "shuffled": lambda frame: frame.iloc[[3, 0, 4, 1, 2], ::-1],
    "csv": lambda frame: pd.read_csv(io.StringIO(frame.to_csv()), index_col=0),
    "float32": lambda frame: frame.set_axis(DOWN.astype(np.float32)),
    "prefixed": lambda frame: frame.add_prefix("X").iloc[:, ::-1],
    "transposed": lambda frame: frame.T,
    "no index": lambda frame: frame.reset_index(drop=True).iloc[:, ::-1],
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_equal_labels_match_in_any_order_or_type(change, want):
    changed = list(map(change, FRAMES))
    for model in (fitted(cells(FRAMES)), want):
        assert_allclose(model.predict(cells(changed)), want.fitted, atol=1e-6)
    assert_allclose(fitted(cells(FRAMES[:9] + changed[9:])).fitted, want.fitted, atol=1e-6)


def test_other_labels_are_refused():
    moved = [frame.set_axis(DOWN + 0.1) for frame in FRAMES]
    with pytest.raises(pflm.InputError, match="other labels than the model's"):
        fitted(cells(FRAMES)).predict(cells(moved))
    with pytest.raises(pflm.InputError, match="row 9 has other labels"):
        fitted(cells(FRAMES[:9] + moved[9:]))


def test_a_side_may_run_past_midnight():
    want = fitted({"X": IMAGES, "y": Y}, (np.arange(22, 27), ACROSS))
    with pytest.warns(pflm.DataWarning, match="counted on to 26"):
        fit = fitted(columns(IMAGES, [22, 23, 0, 1, 2], ACROSS))
    assert_allclose(fit.slope(), want.slope(), atol=1e-6)
    assert_allclose(fit.predict({"X": IMAGES}), want.fitted, atol=1e-6)


def test_a_side_of_dates_keeps_their_spacing(want):
    dates = pd.Timestamp("2023-12-01") + pd.to_timedelta(ACROSS - 300, "D")
    fit = fitted(cells([frame.set_axis(dates, axis=1) for frame in FRAMES]))
    assert_allclose(fit.fitted, want.fitted, atol=1e-6)


def test_columns_for_a_model_without_labels_go_by_their_numbers():
    fit = fitted({"X": IMAGES, "y": Y})
    with pytest.warns(pflm.DataWarning, match="put in ascending order"):
        assert_allclose(fit.predict(columns(IMAGES[:, ::-1], DOWN[::-1], ACROSS)), fit.fitted)


def test_the_labels_of_curves_match_as_text_beside_a_grid():
    curves = pd.DataFrame(IMAGES[:, 0], columns=ACROSS)
    fit = pflm.fit_arrays(Y, curves, grid=np.arange(5))
    text = curves.rename(columns="{:.1f}".format).iloc[:, ::-1]
    assert_allclose(fit.predict_arrays(text), fit.fitted)


@pytest.mark.parametrize("shape", [(60, 1, 25), (60, 25, 1)])
def test_a_single_channel_is_a_curve(shape):
    flat, deep = {"X": IMAGES.reshape(60, 25), "y": Y}, {"X": IMAGES.reshape(shape), "y": Y}
    want = pflm.fit("y ~ fn(X)", flat)
    assert_allclose(pflm.fit("y ~ fn(X)", deep).fitted, want.fitted)
    assert_allclose(want.predict(deep), want.fitted)
