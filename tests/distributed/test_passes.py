"""Families other than the Gaussian on Dask, where each Newton step is a pass over the rows."""

import pickle
import re

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from responses import frame

import pflm_numba as pflm

ROWS = frame(1500).assign(fold=lambda rows: rows.index % 4)
# Sorted, so that the first partition holds one class.
ROWS = ROWS.assign(sick=np.where(ROWS.ill > ROWS.well, "yes", "no")).sort_values("sick")
CASES = [
    ("sick", "binomial", 25),
    ("cbind(ill, well)", "binomial", 25),
    ("count", "poisson", 25),
    ("cost", "gamma", 60),
    ("count", "negbin", 90),
    ("kind", "multinomial", 60),
]


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def lazy(reads, data=ROWS):
    def part(k):
        reads.append(k)
        return data[500 * k : 500 * (k + 1)]

    return dd.from_map(part, range(3), meta=data[:0])


@pytest.mark.parametrize(("left", "family", "most"), CASES)
@pytest.mark.slow
def test_the_fit_is_that_in_memory_after_a_few_passes(left, family, most):
    reads, formula = [], f"{left} ~ fn(X) + z1 + ... + z4"
    got, want = (pflm.fit(formula, data, family=family, cv="fold") for data in (lazy(reads), ROWS))
    assert got.converged and got.classes == want.classes
    assert_allclose(got.cv_errors, want.cv_errors, rtol=3e-3)
    got = pickle.loads(pickle.dumps(pflm.fit(formula, dd.from_pandas(ROWS, 2), family=family)))
    assert_allclose(got.conf_int(), want.conf_int(), atol=2e-3)
    assert reads.count(2) <= most


@pytest.mark.parametrize("intercept", ["", "- 1"])
def test_weights_and_an_offset(intercept):
    formula = f"count ~ fn(X) + z1 + z2 + offset(z3 / 3) {intercept}"
    options = {"weights": "copies", "weight_kind": "frequency", "mu": 0.02, "lam": 0.02}
    got, want = (
        pflm.fit(formula, data, family="poisson", tol=1e-10, **options) for data in (lazy([]), ROWS)
    )
    assert_allclose(got.fitted.compute(), want.fitted, rtol=1e-4)
    assert_allclose(got.slope_band(), want.slope_band(), atol=1e-3)
    assert got.summary().overview["Fit"] == want.summary().overview["Fit"]


WHOLE = ROWS.assign(a=ROWS.z1.round(), b=ROWS.z2.round(), coin=ROWS.index % 2)


@pytest.mark.parametrize("lam", [0, 0.01])
@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        (WHOLE.a > 0, "binomial", "'a' separates"),
        (WHOLE.coin * (WHOLE.clinic > 0), "binomial", "'C.clinic.' separates"),
        (WHOLE.coin * (WHOLE.clinic != 3), "poisson", "T.3.' separates"),
        (np.where(WHOLE.a == WHOLE.b, WHOLE.coin, WHOLE.a > WHOLE.b), "binomial", "seem separated"),
    ],
)
@pytest.mark.slow
def test_separation_warns(y, family, message, lam, recwarn):
    pflm.fit("y ~ a + b + C(clinic)", lazy([], WHOLE.assign(y=1 * y)), family=family, lam=lam)
    assert any(re.search(message, str(each.message)) for each in recwarn)


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("Surv(time, event)", None, "in memory"),
        ("kind", "binomial", "exactly two classes"),
        ("I(0 * count)", "poisson", "0 in every usable row"),
        ("z2", "poisson", "must be a count"),
    ],
)
def test_refusals(left, family, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"{left} ~ z1", lazy([]), family=family)


def test_a_fold_that_holds_every_event_warns():
    data = WHOLE.assign(y=WHOLE.coin * (WHOLE.fold == 1))
    with pytest.warns(pflm.DataWarning, match="only one outcome"):
        pflm.fit("y ~ z1", lazy([], data), family="binomial", cv="fold", lam=[1, 0.1])
