"""Arrays are taken wherever data is."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from responses import frame
from scipy import sparse

import pflm_numba as pflm

ROWS = frame()
X, Z, Y = ROWS.filter(like="X_").to_numpy(), ROWS[["z1", "z2"]].to_numpy(), ROWS.skewed.to_numpy()
TABLE = {"X": X, "z1": Z[:, 0], "z2": Z[:, 1], "y": Y}


@pytest.mark.parametrize(
    ("parts", "data"),
    [((X, Z), (X, Z)), ((X, None), X), ((None, Z), Z), ((None, Z), sparse.csr_array(Z))],
)
def test_arrays_give_what_a_table_gives(parts, data):
    fit = pflm.fit_arrays(Y, *parts)
    methods = [fit.predict, fit.predict_interval, fit.contributions]
    for method in methods + [fit.novelty] * (parts[0] is not None):
        assert_allclose(method(data).astype(float), method(TABLE).astype(float))
    assert_allclose(fit.score(data, Y), fit.score(TABLE))
    first = tuple(None if part is None else part[0] for part in parts)
    assert_allclose(
        fit.contrast(data, first),
        fit.contrast(TABLE, {k: v[:1] for k, v in TABLE.items()}),
        atol=1e-9,
    )


def test_survival_and_lazy_prediction_take_arrays():
    y = ROWS[["time", "event"]].to_numpy(float)
    fit = pflm.fit_arrays(y, X, Z, family="cox")
    assert_allclose(fit.predict_survival((X, Z), 5, 0.9), fit.predict_survival(TABLE, 5, 0.9))
    assert f"{fit.score((X, Z), y).concordance:.3f}" in fit.summary().overview["Fit"]
    assert_allclose(
        fit.predict((da.from_array(X, 100), da.from_array(Z, 100))).compute(), fit.fitted
    )


def test_one_array_for_a_model_of_two_is_refused_but_by_novelty():
    fit = pflm.fit_arrays(Y, X, Z)
    with pytest.raises(pflm.InputError, match=r"as a pair, \(X, Z\)"):
        fit.predict_interval(X)
    assert fit.novelty(X).equals(fit.novelty((X, Z)))
    with pytest.raises(pflm.InputError, match="one value for each of 300 rows"):
        fit.score((X, Z), np.ones(3))
