from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import FIXED, FORMULA, make
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMClassifier, PFLMRegressor


@pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
@parametrize_with_checks([PFLMRegressor(), PFLMClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_formula_with_weights(data):
    X, weights = data.drop(columns="y"), np.linspace(1, 4, 60)
    model = PFLMRegressor("fn(nir) + .", **FIXED).fit(X, data.y, sample_weight=weights)
    assert_allclose(model.predict(X), pflm.fit(FORMULA, data, weights=weights, **FIXED).fitted)
    assert list(model.feature_names_in_) == list(X)


@pytest.mark.parametrize("curves", [slice(0, 25), range(25), [slice(0, 25)]])
def test_column_positions(curves):
    case = make()
    X = np.hstack([case.X, case.Z])
    model = PFLMRegressor(curves=curves, grid=case.grid, mu=case.mu, lam=case.lam).fit(X, case.y)
    assert_allclose(model.predict(X), case.fit().fitted, atol=1e-6)


def test_pipeline_and_parallel_search(data):
    X = data.drop(columns=["y", "batch"])
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), PFLMRegressor("fn(nir) + age")
    )
    search = GridSearchCV(pipeline, {"pflmregressor__mu": [100, 0.01]}, n_jobs=2, cv=3)
    search.fit(X, data.y, pflmregressor__sample_weight=np.linspace(1, 2, 60))
    assert search.best_params_ == {"pflmregressor__mu": 0.01}
    labels = np.where(data.y > data.y.median(), "high", "low")
    assert (
        cross_val_score(PFLMClassifier(curves=slice(0, 20)), X, labels, scoring="roc_auc").mean()
        > 0.85
    )


def test_an_object_shaped_like_an_fdatagrid_is_a_curve():
    case = make(p=0)
    curves = SimpleNamespace(data_matrix=case.X[:, :, None], grid_points=(case.grid,))
    want = case.fit().slope()
    assert_allclose(pflm.fit_arrays(case.y, curves, mu=case.mu).slope(), want)
    assert_allclose(pflm.fit("y ~ fn(X)", {"y": case.y, "X": curves}, mu=case.mu).slope(), want)
    assert_allclose(
        PFLMRegressor(mu=case.mu).fit(curves, case.y).predict(curves), case.fit().fitted
    )
