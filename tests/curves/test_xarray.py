"""xarray's DataArrays as curves and images."""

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
