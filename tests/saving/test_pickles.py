"""Pickles of every release load, and new ones do not depend on the package's inside."""

import copy
import io
import json
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from releases import (
    MODELS,
    RESPONSES,
    SAVED,
    TERMS,
    assert_same,
    effects,
    intervals,
    readings,
    results,
)

import pflm_numba as pflm
from pflm_numba.inference import uncertainty
from pflm_numba.sklearn import PFLMRegressor

ROWS = pd.read_csv(SAVED / "pickled.csv")
CURVES, SCALARS = ROWS.filter(like="X_").to_numpy(), ROWS[["z1", "z2"]].to_numpy()


@pytest.fixture(autouse=True)
def no_cluster():
    with dask.config.set(scheduler="synchronous"):
        yield


def stored(version):
    return pickle.loads((SAVED / f"version{version}.pickle").read_bytes())


def round_trip(value):
    """The value after pickling, which must have named only this package's public classes."""

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("pflm_numba"):
                assert name in pflm.__all__ + pflm.sklearn.__all__, name
                assert module in ("pflm_numba", "pflm_numba.sklearn"), module
            return super().find_class(module, name)

    return Watcher(io.BytesIO(pickle.dumps(value))).load()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_pickle_opens_whole(version, name, tmp_path):
    found, (formula, options) = stored(version), MODELS[name]
    refit = pflm.fit(formula, ROWS, **options)
    for fit in (found["fits"][name], round_trip(found["fits"][name])):
        assert_same(readings(fit, ROWS), found["expected"][name])
        assert_same(intervals(fit, ROWS), intervals(refit, ROWS), rtol=1e-4)
        assert_allclose(fit.resid, refit.resid, atol=1e-5)
        assert_allclose(fit.predict(scale="link"), refit.predict(scale="link"), atol=1e-5)
    assert fit.plot.predicted().has_data()
    pyplot.close("all")
    fit.save(tmp_path / "fit")
    assert_same(intervals(pflm.load(tmp_path / "fit"), ROWS), intervals(fit, ROWS))


@pytest.mark.filterwarnings("ignore:.*shape in common")
def test_a_stored_pickle_with_every_kind_of_term_opens_whole():
    fit = round_trip(pickle.loads((SAVED / "terms.pickle").read_bytes()))
    assert_same(effects(fit, ROWS), effects(pflm.fit(TERMS[0], ROWS, **TERMS[1]), ROWS), rtol=1e-3)


def test_other_objects_of_the_first_release_open():
    found = stored(1)
    assert_same(readings(found["loaded"], ROWS), found["expected"]["gaussian"])
    assert "26 used" in str(found["loaded"].summary())
    term = found["term"]
    assert (term.mu, term.kernel, term.grid[0]) == (0.1, pflm.Matern(0.3), pd.Timestamp("2024"))
    assert int(found["complexity"]) == found["expected"]["dimension"]


def test_the_first_releases_dask_graphs_still_compute():
    # Only our own tasks are stored, since Dask's part of a graph does not outlast its version.
    found = stored(1)
    assert_allclose(found["frame_resid"](ROWS), found["expected"]["frame_resid"])
    part = found["array_join"]([ROWS.y.to_numpy(), SCALARS, CURVES])
    assert_allclose(found["array_fitted"](part), found["expected"]["array_fitted"])


def test_fits_to_dask_data_keep_their_lazy_results():
    frame = dd.from_pandas(
        ROWS.assign(fold=np.where(ROWS.id == 3, np.nan, ROWS.id % 2)), npartitions=3
    )
    options = {"missing": "ignore", "mu": 0.1}
    fits = [
        pflm.fit("y ~ fn(X) + g", frame, weights="w", offset=frame.z2, cv="fold", **options),
        pflm.fit_arrays(ROWS.y, da.from_array(CURVES, 15), SCALARS, weights=ROWS.w, **options),
    ]
    wants = [fit.resid.compute() for fit in fits]
    frame["y"] = 0.0
    for fit, want in zip(fits, wants, strict=True):
        assert len(want) == fit.nobs < len(ROWS)
        assert_allclose(round_trip(fit).resid.compute(), want)
        assert_allclose(round_trip(fit).conf_int(), fit.conf_int())


def test_estimators_and_loaded_fits_pickle(tmp_path):
    X = ROWS.drop(columns="y")
    model = PFLMRegressor("fn(X) + z1", kernel=pflm.Periodic()).fit(X, ROWS.y)
    assert_allclose(round_trip(model).predict(X), model.predict(X))
    model.fit_.save(tmp_path / "fit")
    assert str(round_trip(pflm.load(tmp_path / "fit")).summary()) == str(model.fit_.summary())


def test_copying_works_out_no_intervals_and_keeps_what_the_user_added(monkeypatch):
    fit = pflm.fit(
        "count ~ fn(X) + z1", ROWS, family="poisson", weights="id", weight_kind="frequency"
    )
    fit.note = "kept"
    with monkeypatch.context() as patch:
        patch.delattr(uncertainty, "adjusted_regression")
        copies = [round_trip(fit), copy.deepcopy(fit), copy.copy(fit)]
    for other in copies:
        assert other.note == "kept"
        assert_same(intervals(other, ROWS), intervals(fit, ROWS))


def test_a_newer_pickle_is_refused():
    state = pflm.fit("y ~ z1", ROWS).__getstate__() | {"version": 6}
    with pytest.raises(pflm.InputError, match=r"version 6.*Upgrade"):
        pflm.Fit.__new__(pflm.Fit).__setstate__(state)


@pytest.mark.parametrize("name", RESPONSES)
def test_a_stored_fit_of_every_response_opens_whole(name):
    stem = SAVED / "responses" / name
    want = json.loads(stem.with_suffix(".json").read_text())
    assert_same(results(pflm.load(stem.with_suffix(".pflm")), ROWS), want, rtol=1e-6)
    fit = round_trip(pickle.loads(stem.with_suffix(".pickle").read_bytes()))
    got = results(fit, ROWS)
    # A pickle's intervals are worked out anew.
    np.testing.assert_allclose(np.log(got.pop("mean")), np.log(want.pop("mean")), atol=0.7)
    assert_same(got, want, rtol=1e-3)
    assert fit.cv_fitted.shape == fit.fitted.shape
