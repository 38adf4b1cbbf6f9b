"""missing="mean", against frames that pandas has filled."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import frame

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMRegressor

WHOLE = frame(150, 8).rename(columns={"skewed": "y"})
NAMES, GAPS = [f"z{j + 1}" for j in range(8)], np.random.default_rng(0).random((150, 8)) < 0.1
GAPS[:, 1] = False
ROWS = WHOLE.assign(**WHOLE[NAMES].mask(GAPS))
NEW = WHOLE[:8].assign(**WHOLE[NAMES][:8].mask(np.eye(8) > 0))
GIVEN = {"mu": 0.1, "lam": 0.05, "tol": 1e-12}


@pytest.mark.parametrize("kind", ["dense", "sparse", "dask"])
@pytest.mark.parametrize(
    "right", ["z1 + ... + z8", "z1:sex + np.exp(z2) + group(z3 + z4)", "ridge(z1 + ... + z7) + z8"]
)
def test_gaps_take_the_weighted_means_of_the_rows_used(right, kind, tmp_path):
    data = ROWS.assign(y=ROWS.y.mask(ROWS.index == ROWS.copies.argmax()), copies=ROWS.copies - 1)
    used = data[data.y.notna() & (data.copies > 0)]
    means = used.loc[used.index.repeat(used.copies), NAMES].mean()
    given = (
        data.astype(dict.fromkeys(NAMES, pd.SparseDtype(float, 0))) if kind == "sparse" else data
    )
    before, options = given.copy(), GIVEN | {"weights": "copies"}
    options = {name: value for name, value in options.items() if name != "mu" or "ridge" in right}
    with dask.config.set(scheduler="synchronous"), pytest.warns(match="Dropped 1 row.*'y' in 1.$"):
        rows = dd.from_pandas(given, 3) if kind == "dask" else given
        fit = pflm.fit(f"y ~ {right}", rows, missing="mean", **options)
    want = pflm.fit(f"y ~ {right}", used.fillna(means), **options).predict(NEW.fillna(means))
    pd.testing.assert_frame_equal(given, before)
    fit.save(tmp_path / "fit")
    for each in (fit, pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.predict(NEW), want, atol=1e-5)


def test_arrays_blocks_and_the_estimator_are_filled_too():
    Z, filled = ROWS[NAMES].to_numpy(), ROWS[NAMES].fillna(ROWS[NAMES].mean()).to_numpy()
    want = pflm.fit_arrays(ROWS.y, None, filled, lam=0.05).predict_arrays(None, filled)
    assert_allclose(PFLMRegressor(missing="mean", lam=0.05).fit(Z, ROWS.y).predict(Z), want)
    block = pflm.fit("y ~ ridge(M)", {"y": ROWS.y, "M": Z}, missing="mean")
    assert_allclose(block.fitted, pflm.fit("y ~ ridge(M)", {"y": ROWS.y, "M": filled}).fitted)
    assert f"{GAPS.sum()} gaps filled by means" in str(block.summary())


@pytest.mark.parametrize("right", ["z1 + z3", "ridge(z1 + z3)"])
def test_the_warning_about_dropped_rows_points_to_it(right):
    with pytest.warns(pflm.DataWarning, match='Dropped.*missing="mean"'):
        pflm.fit(f"y ~ {right}", ROWS)


def test_labels_and_smooths_are_not_filled():
    data = ROWS.assign(code=(ROWS.clinic % 2).mask(GAPS[:, 2]))
    with pytest.warns(pflm.DataWarning, match=r"Dropped [^.]*\.$"):
        fit = pflm.fit("y ~ s(z1) + C(code) + z4", data, missing="mean")
    assert fit.nobs == np.sum(~GAPS[:, 0] & ~GAPS[:, 2])


@pytest.mark.parametrize(("value", "message"), [(np.nan, "'z2' has no value"), (np.inf, "finite")])
def test_a_column_without_a_mean_is_refused(value, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit("y ~ z1 + z2", ROWS.assign(z2=value), missing="mean")
