"""Arrays as time-series libraries lay them out, and what the estimators tell scikit-learn."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_predict
from sklearn.utils import get_tags

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMClassifier, PFLMRegressor

RNG = np.random.default_rng(2)
CURVES = RNG.normal(size=(90, 16)).cumsum(axis=1)
Y = CURVES[:, :8].mean(axis=1) + RNG.normal(size=90)


@pytest.mark.parametrize("X", [CURVES[:, None], CURVES[:, :, None]])
def test_one_channel_is_a_curve(X):
    expected = pflm.fit_arrays(Y, CURVES, mu=0.1).fitted
    for given in (X, [X], da.from_array(X, 40)):
        assert_allclose(pflm.fit_arrays(Y, given, mu=0.1).predict_arrays(X), expected, atol=1e-6)
    assert_allclose(pflm.fit("y ~ fn(X)", {"y": Y, "X": X}, mu=0.1).predict({"X": X}), expected)
    for curves in (None, slice(None)):
        model = PFLMRegressor(curves=curves, mu=0.1).fit(X, Y)
        assert_allclose(model.predict(X), expected)
        assert_allclose(CURVES @ model.coef_ + model.intercept_, expected)


def test_several_channels_are_said_to_be_an_image():
    X = np.stack([CURVES, CURVES[::-1]], axis=1)
    for fit in (lambda: pflm.fit_arrays(Y, X, mu=0.1), lambda: PFLMRegressor(mu=0.1).fit(X, Y)):
        with pytest.warns(pflm.DataWarning, match="taken as an image"):
            fit()
    pflm.fit_arrays(Y, X, grid=(range(2), range(16)), mu=0.1)
    pflm.fit_arrays(Y, X.reshape(90, 4, 8), mu=0.1)


def test_labels_that_scikit_learn_recodes():
    y = pd.Series(pd.qcut(Y, 3, labels=["low", "mid", "high"]))
    model, options = PFLMClassifier(family="ordinal", lam=0), {"method": "predict_proba", "cv": 2}
    with pytest.warns(pflm.DataWarning, match="alphabetical order 'high', 'low', 'mid'"):
        cross_val_predict(model, CURVES[:, :1], y, **options)
    cross_val_predict(model, CURVES[:, :1], y.cat.codes, **options)
    cross_val_predict(model, CURVES[:, :1], y, cv=2)


def test_tags_say_which_families_refuse_negative_responses():
    families = [None, "quantile", "poisson", "negbin", "gamma"]
    tags = [get_tags(PFLMRegressor(family=family)).target_tags for family in families]
    assert [each.positive_only for each in tags] == [False, False, True, True, True]
