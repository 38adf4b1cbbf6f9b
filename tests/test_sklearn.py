from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from oracle import FIXED, FORMULA, make
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMClassifier, PFLMRegressor


def unequal_by_design(estimator):
    if estimator.curves is None:
        return {}
    reason = 'Only weight_kind="frequency" tunes mu as if rows were repeated.'
    forms = ("dense", "sparse")
    return {f"check_sample_weight_equivalence_on_{form}_data": reason for form in forms}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        kind(**settings)
        for kind in (PFLMRegressor, PFLMClassifier)
        for settings in ({}, {"formula": "."}, {"curves": slice(0, 2)})
    ],
    expected_failed_checks=unequal_by_design,
)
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model separates")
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


def test_an_estimator_never_reads_the_callers_variables(data):
    X, knot = data.filter(like="nir").to_numpy(), 40  # noqa: F841
    with pytest.raises(pflm.InputError, match="finds no curves"):
        PFLMRegressor("fn(X)").fit(X, data.y)
    with pytest.raises(pflm.InputError, match="finds no curves"):
        make_pipeline(StandardScaler(), PFLMRegressor("fn(X)")).fit(X, data.y)
    with pytest.raises(pflm.InputError, match="knot"):
        PFLMRegressor("I(age - knot)").fit(data, data.y)
    pipeline = make_pipeline(StandardScaler(), PFLMRegressor("fn(x)", **FIXED)).fit(X, data.y)
    want = pflm.fit_arrays(data.y, StandardScaler().fit_transform(X), **FIXED)
    assert_allclose(pipeline.predict(X[:5]), want.fitted[:5])


@pytest.mark.parametrize("settings", [{}, {"formula": "x0 + x1"}, {"curves": slice(0, 2)}])
@pytest.mark.parametrize("width", [3, 7])
def test_an_arrays_width_is_checked(settings, width):
    case = make(p=7)
    model = PFLMRegressor(**settings).fit(case.Z[:, :5], case.y)
    with pytest.raises(ValueError, match="expecting 5 features"):
        model.predict(case.Z[:, :width])


@pytest.mark.parametrize("convert", [pd.DataFrame, polars.from_pandas])
def test_positions_keep_their_labels(data, convert):
    X = data.drop(columns=["y", "batch", "nir_950"]).iloc[:, ::-1]
    model = PFLMRegressor(curves=slice(1, None), unpenalized="age", **FIXED).fit(convert(X), data.y)
    want = pflm.fit("y ~ fn(nir) + age", X.assign(y=data.y), unpenalized="age", **FIXED)
    pd.testing.assert_series_equal(model.fit_.slope(), want.slope(), check_names=False)
    pd.testing.assert_series_equal(model.fit_.params, want.params)
    assert_allclose(model.predict(convert(X)), want.fitted)
    assert_allclose(model.set_params(unpenalized="z1").fit(X, data.y).predict(X), want.fitted)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X.iloc[:, ::-1])


def test_numbers_as_labels_decide_at_prediction(data):
    X = data.filter(like="nir").set_axis(np.arange(900.0, 1100, 10), axis=1)
    for settings in ({"curves": slice(0, 18)}, {"formula": "fn(`900`:`1090`)"}):
        model = PFLMRegressor(**settings, **FIXED).fit(X, data.y)
        assert_allclose(model.predict(X.iloc[:, ::-1]), model.fit_.fitted)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"curves": slice(1, 21)},
        {"curves": [slice(12, 21), slice(1, 12)]},
        {"formula": "fn(nir) + age"},
        {"formula": "nir_950 + age"},
    ],
)
def test_coef_multiplies_the_inputs_columns(data, settings):
    X = data.drop(columns=["y", "batch"]).iloc[:, ::-1]
    model = PFLMRegressor(**settings, **FIXED).fit(X, data.y)
    assert_allclose(X @ model.coef_ + model.intercept_, model.predict(X))


@pytest.mark.parametrize("formula", ["age + batch", "np.log(age)", "fn(nir):age"])
def test_coef_is_absent_where_columns_are_encoded(data, formula):
    model = PFLMRegressor("age").fit(data, data.y)
    assert not hasattr(model.set_params(formula=formula).fit(data, data.y), "coef_")


def test_hundreds_of_numbered_scalars_warn_unless_meant():
    case = make(points=200)
    frame = pd.DataFrame(case.X).add_prefix("nm")
    for formula, X in [(None, case.X), (None, frame), (".", frame)]:
        with pytest.warns(pflm.DataWarning, match="200 numbered columns"):
            PFLMRegressor(formula, lam=1).fit(X, case.y)
    assert len(PFLMRegressor(curves=[], lam=1).fit(frame, case.y).fit_.params) == 200


def test_a_row_that_lacks_a_value_has_no_class(data):
    model = PFLMClassifier("age").fit(data, np.where(data.y > 2, "high", "low"))
    with pytest.warns(pflm.DataWarning, match="Row 1 lacks"):
        got = model.predict(pd.DataFrame({"age": [30, np.nan]}))
    assert list(pd.isna(got)) == [False, True]


@pytest.mark.parametrize("curve", ["deriv(nir)", "deriv(-nir / 2, 2, window=7)"])
def test_coef_allows_for_linear_transforms(data, curve):
    X = data.drop(columns=["y", "batch"]).iloc[:, ::-1]
    model = PFLMRegressor(f"fn({curve}) + age").fit(X, data.y)
    assert_allclose(X @ model.coef_ + model.intercept_, model.predict(X), atol=1e-8)
    assert not hasattr(PFLMRegressor("fn(snv(nir))").fit(X, data.y), "coef_")
