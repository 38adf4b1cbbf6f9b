"""xarray's DataArrays as curves and images."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMRegressor

xr = pytest.importorskip("xarray")
rng = np.random.default_rng(0)
DOWN, ACROSS = np.array([9.0, 7, 4, 3, 1]), np.array([300.0, 310, 325, 330, 350])
IMAGES = rng.normal(size=(60, 5, 5))
Y = IMAGES[:, :2, 2:].sum(axis=(1, 2)) + 0.1 * rng.normal(size=60)
BARE = xr.DataArray(IMAGES, dims=("sample", "ex", "em"))
CUBE = BARE.assign_coords(ex=DOWN, em=ACROSS)


def test_coordinates_are_the_grid():
    want = pflm.fit_arrays(Y, IMAGES, grid=(DOWN, ACROSS)).slope()
    dataset = xr.Dataset({"X": CUBE, "y": ("sample", Y)})
    X = CUBE  # noqa: F841
    for fit in (
        pflm.fit("y ~ image(X)", {"X": CUBE, "y": Y}),
        pflm.fit("y ~ image(X)", dataset),
        pflm.fit("y ~ image(X)", pd.DataFrame({"y": Y})),
        pflm.fit_arrays(Y, CUBE),
        PFLMRegressor().fit(CUBE, Y).fit_,
    ):
        pd.testing.assert_frame_equal(fit.slope(), want)


@pytest.mark.parametrize(
    "cube", [CUBE, BARE, BARE.assign_coords(ex=DOWN, em=DOWN)], ids=["labelled", "bare", "equal"]
)
def test_dimensions_are_matched_by_name(cube, tmp_path):
    fit = pflm.fit("y ~ image(X)", {"X": cube, "y": Y})
    fit.save(tmp_path / "fit")
    turned = cube.transpose("sample", "em", "ex")
    turned = turned.sortby("ex") if cube.coords else turned
    cells = np.empty(60, object)
    for k in range(60):
        cells[k] = (turned if k % 2 else cube)[k]
    for model in (fit, pflm.load(tmp_path / "fit")):
        for new in (turned, IMAGES, cells):
            assert_allclose(model.predict({"X": new}), fit.fitted)
    assert_allclose(fit.predict_arrays(turned), fit.fitted)
    assert_allclose(PFLMRegressor().fit(cube, Y).predict(turned), fit.fitted)
    with pytest.raises(pflm.InputError, match="first dimension"):
        fit.predict({"X": cube[:5].transpose("ex", "sample", "em")})


def test_curves_have_their_coordinates_as_grid():
    curves, want = CUBE.isel(em=2), pflm.fit_arrays(Y, IMAGES[:, :, 2], grid=DOWN)
    for X in (curves, CUBE.isel(em=[2])):
        for fit in (pflm.fit("y ~ fn(X)", {"X": X, "y": Y}), pflm.fit_arrays(Y, X)):
            pd.testing.assert_series_equal(fit.slope(), want.slope())
            assert_allclose(fit.predict({"X": X.sortby("ex")}), want.fitted)
    with pytest.raises(pflm.InputError, match="Transpose"):
        fit.predict({"X": curves[:5].T})
    model = PFLMRegressor(curves=slice(None)).fit(curves, Y)
    assert_allclose(model.predict(curves.sortby("ex")), want.fitted)
    model = PFLMRegressor().fit(CUBE.isel(em=[2]), Y)
    assert_allclose(model.predict(CUBE.isel(em=[2]).sortby("ex")), want.fitted)


CURVES = CUBE.isel(em=2, drop=True).assign_coords(sample=rng.permutation(60) + 100)
LABELLED_Y = xr.DataArray(Y, coords={"sample": CURVES["sample"]})


@pytest.mark.parametrize("options", [{}, {"curves": slice(3)}, {"formula": "x0 + x1"}])
@pytest.mark.parametrize("labels", [DOWN, list("cabed")], ids=["numbers", "text"])
def test_estimators_match_columns_by_coordinates(options, labels):
    X = CURVES.assign_coords(ex=labels)
    model = PFLMRegressor(lam=0, **options).fit(X, Y)
    want = model.fit_.fitted
    for new in (X, X[:, ::-1], X[:, ::-1].to_pandas(), X[:, ::-1].expand_dims("channel", 1)):
        assert_allclose(model.predict(new), want, atol=1e-8)
    with pytest.warns(pflm.DataWarning, match="taken by position"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        assert_allclose(model.predict(X.assign_coords(ex=DOWN + 50)), want, atol=1e-8)


def test_an_estimator_of_a_frame_matches_coordinates():
    model = PFLMRegressor(lam=0).fit(CURVES.to_pandas(), Y)
    assert_allclose(model.predict(CURVES[:, ::-1]), model.fit_.fitted)


def test_single_curves_keep_their_coordinates():
    fit, turned = pflm.fit_arrays(Y, CURVES), CURVES[:, ::-1]
    assert_allclose(fit.predict_arrays(turned[0]), fit.fitted.iloc[0])
    assert_allclose(fit.predict({"X": turned[0], "other": 1.0}), fit.fitted.iloc[0])
    cells = np.empty(60, object)
    for k in range(60):
        cells[k] = turned[k]
    assert_allclose(fit.predict({"X": cells}), fit.fitted)
    pd.testing.assert_series_equal(pflm.fit("y ~ fn(X)", {"X": cells, "y": Y}).slope(), fit.slope())


def test_rows_in_another_order_are_refused():
    y, X = LABELLED_Y.sortby("sample"), CURVES
    for call in (
        lambda: pflm.fit_arrays(y, X),
        lambda: pflm.fit_arrays(y.to_pandas(), X),
        lambda: pflm.fit_arrays(y, None, X),
        lambda: pflm.fit_arrays(y, None, X[:, 0]),
        lambda: pflm.fit_arrays(Y, X, weights=y**2),
        lambda: pflm.fit("y ~ fn(X)", {"y": y, "X": X}),
        lambda: pflm.fit("y ~ fn(X)", y.to_dataframe("y")) if X.ndim else None,
        lambda: pflm.fit("y ~ image(X)", {"y": y, "X": CUBE.assign_coords(sample=X["sample"])}),
    ):
        with pytest.raises(pflm.InputError, match="different orders"):
            call()


def test_other_row_labels_warn_and_counters_do_not():
    want = pflm.fit_arrays(LABELLED_Y, CURVES).fitted
    assert_allclose(pflm.fit_arrays(pd.Series(Y), CURVES).fitted, want)
    with pytest.warns(pflm.DataWarning, match="matched by position"):
        assert_allclose(pflm.fit_arrays(pd.Series(Y, np.arange(60) + 7), CURVES).fitted, want)


def test_a_square_dataset_must_have_its_rows_first():
    with pytest.raises(pflm.InputError, match="transpose"):
        pflm.fit("y ~ fn(X)", xr.Dataset({"X": CURVES[:5].T, "y": LABELLED_Y[:5]}))


def test_predict_arrays_takes_the_grid_of_images():
    fit = pflm.fit_arrays(Y, IMAGES, grid=(DOWN, ACROSS))
    assert_allclose(fit.predict_arrays(IMAGES, grid=(DOWN, ACROSS)), fit.fitted)
    assert_allclose(fit.predict_arrays(IMAGES[:, ::-1], grid=(DOWN[::-1], ACROSS)), fit.fitted)
    with pytest.warns(pflm.DataWarning, match="other points"):
        fit.predict_arrays(IMAGES, grid=(DOWN + 1, ACROSS))
