"""The forms that images come in, their masks and gaps, and what is refused."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from surface_cases import over_image

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMRegressor

rng = np.random.default_rng(0)
IMAGES = rng.normal(size=(80, 4, 11))
Y = over_image(IMAGES * np.arange(11)) + 0.1 * rng.normal(size=80)


def named(pattern, images=IMAGES):
    names = [pattern.format(i, j) for i in range(4) for j in range(11)]
    return pd.DataFrame(images.reshape(len(images), -1), columns=names).assign(y=Y)


def in_cells(cells):
    return pd.DataFrame({"X": pd.Series(list(cells), dtype=object), "y": Y})


@pytest.fixture(scope="module")
def fit():
    return pflm.fit("y ~ image(X)", {"X": IMAGES, "y": Y})


FORMS = {
    "cells": lambda: in_cells(IMAGES),
    "frames": lambda: in_cells(map(pd.DataFrame, IMAGES)),
    "lists": lambda: {"X": IMAGES.tolist(), "y": Y},
    "polars": lambda: pl.DataFrame({"X": IMAGES.tolist(), "y": Y}),
    "shuffled columns": lambda: named("X_{}_{}").sample(frac=1, axis=1, random_state=0),
    "letters": lambda: named("X_r{}_c{}"),
    "brackets": lambda: named("X[{},{}]"),
    "dots": lambda: named("X.{}.{}"),
    "decimals": lambda: named("X{}0_{}.5"),
    "levels": lambda: named("X_{}_{}").set_axis(
        pd.MultiIndex.from_tuples([*(("X", *at) for at in np.ndindex(4, 11)), ("y", "", "")]),
        axis=1,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form, fit):
    data = FORMS[form]()
    other = pflm.fit("y ~ image(X)", data)
    assert_allclose(other.fitted, fit.fitted, atol=1e-6)
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-9)
    assert_allclose(other.predict({"X": IMAGES}), fit.fitted, atol=1e-6)


def test_the_slope_is_in_the_grids_units(fit):
    down, across = np.array([9.0, 5, 2, 0]), np.geomspace(1, 50, 11)
    own = pflm.fit("y ~ image(X, grid=(down, across))", {"X": IMAGES, "y": Y})
    slope = own.slope("X")
    assert_allclose(slope.index, down[::-1])
    parts = np.trapezoid(np.trapezoid(IMAGES[:, ::-1] * slope.to_numpy(), across), down[::-1])
    assert_allclose(own.intercept + parts, own.fitted)
    assert_allclose(pflm.fit_arrays(Y, IMAGES, grid=(down, across)).fitted, own.fitted)


def test_a_pixel_that_no_image_has_is_masked(tmp_path):
    mask = np.add.outer(np.arange(4), np.arange(11)) < 3
    masked = np.where(mask, np.nan, IMAGES)
    fit = pflm.fit("y ~ image(np.exp(X / 9))", {"X": masked, "y": Y})
    zeroed = pflm.fit("y ~ image(X)", {"X": np.where(mask, 0, np.exp(IMAGES / 9)), "y": Y})
    assert_allclose(fit.fitted, zeroed.fitted)
    assert (fit.slope().isna().to_numpy() == mask).all()
    fit.save(tmp_path / "fit")
    assert_allclose(pflm.load(tmp_path / "fit").predict({"X": IMAGES}), fit.fitted)
    absent = pflm.fit("y ~ image(np.exp(X / 9))", named("X_{}_{}", masked).dropna(axis=1))
    assert_allclose(absent.fitted, fit.fitted, atol=1e-6)


def test_other_missing_pixels_are_filled(fit):
    images, filled = IMAGES[:3].copy(), IMAGES[:3].copy()
    images[0, 1, 4], images[1, 2], images[2] = np.nan, np.nan, np.nan
    filled[0, 1, 4], filled[1, 2] = filled[0, 1, [3, 5]].mean(), filled[1, [1, 3]].mean(axis=0)
    with pytest.warns(pflm.DataWarning, match="Filled 12 missing values"):
        found = fit.predict({"X": images})
    assert_allclose(found[:2], fit.predict({"X": filled})[:2])
    assert np.isnan(found[2])
    assert np.isnan(images[0, 1, 4])


def test_scikit_learn_takes_an_array_of_images(fit):
    assert_allclose(PFLMRegressor().fit(IMAGES, Y).predict(IMAGES), fit.fitted)


def test_a_function_that_hides_the_term_is_pointed_to(monkeypatch):
    monkeypatch.setitem(globals(), "image", np.square)
    with pytest.raises(pflm.InputError, match="rename any function"):
        pflm.fit("y ~ image(X)", {"X": IMAGES, "y": Y})


def test_an_unusual_image_is_flagged(fit):
    assert fit.novelty({"X": IMAGES[:2] * [[[1]], [[5]]]}).flagged.tolist() == [False, True]


def with_repeated_header():
    data = named("X_{}_{}")
    return pd.read_csv(io.StringIO(pd.concat([data, data.X_1_2], axis=1).to_csv(index=False)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"X": IMAGES[:, 0], "y": Y}, r"needs \(80, rows, columns\)"),
        (lambda: {"X": IMAGES[..., None], "y": Y}, "each channel"),
        (lambda: {"X": IMAGES[:, :1], "y": Y}, "are curves"),
        (lambda: {"X": np.broadcast_to(1.0, (80, 2000, 2000)), "y": Y}, "the limit is"),
        (lambda: {"X": np.where(IMAGES > 3, np.inf, IMAGES), "y": Y}, "Pixel .* must be finite"),
        (lambda: {"X": np.where(IMAGES > 2.5, 1e30, IMAGES), "y": Y}, "set it to NaN"),
        (lambda: in_cells([*IMAGES[1:], IMAGES[0].T]), "row 79 is 11 x 4"),
        (lambda: in_cells(IMAGES[:, 0]), "must have rows and columns"),
        (lambda: in_cells(map(str, IMAGES)), "must have rows and columns"),
        (lambda: {"X": Y, "y": Y}, "one value in each row"),
        (lambda: named("Z_{}_{}"), "finds no images"),
        (lambda: named("X_{}_{}").assign(X_01_2=1.0), "two columns for one pixel"),
        (with_repeated_header, "looks like a repeat"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit("y ~ image(X)", make())


def test_images_of_another_size_are_refused(fit):
    with pytest.raises(pflm.InputError, match="11 x 4, but the model's are 4 x 11"):
        fit.predict({"X": IMAGES.mT})
    wider = named("X_{}_{}").assign(X_0_11=1.0)
    with pytest.raises(pflm.InputError, match="that the model's lack"):
        pflm.fit("y ~ image(X)", named("X_{}_{}")).predict(wider)


def test_frames_with_other_labels_are_refused():
    frames = [pd.DataFrame(each, list("abcd")) for each in IMAGES]
    fit = pflm.fit("y ~ image(X)", in_cells(frames))
    with pytest.raises(pflm.InputError, match="other labels than the model's"):
        fit.predict(in_cells(each.set_axis(list("abce")) for each in frames))


def test_a_list_of_masked_arrays_keeps_its_masks():
    masked = np.ma.masked_array(IMAGES, np.broadcast_to(np.eye(4, 11), IMAGES.shape))
    slope = PFLMRegressor().fit(list(masked), Y).fit_.slope()
    assert (slope.isna() == np.eye(4, 11)).all(axis=None)
