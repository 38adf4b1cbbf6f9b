"""Copies of a row agree without noise, which must not pass for a signal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm

pytestmark = pytest.mark.filterwarnings("ignore:.*copy:pflm_numba.DataWarning")


def table(n=50):
    """One smooth component under white noise, so that a term has room for every row."""
    rng = np.random.default_rng(4)
    score = rng.normal(size=n)
    X = np.outer(score, np.cos(np.linspace(0, 2, 81))) + rng.normal(0, 0.3, (n, 81))
    y = score + rng.normal(size=n)
    rest = {"y": y, "z": score, "P": list(X.reshape(n, 9, 9)), "w": rng.integers(1, 6, n)}
    rest |= {"grade": np.digitize(y, [-0.7, 0.7]), "time": np.exp(-y), "event": 1}
    return pd.concat([pd.DataFrame(X).add_prefix("X_"), pd.DataFrame(rest)], axis=1)


ROWS = table()
MODELS = [
    ("y ~ fn(X)", "gaussian"),
    ("y ~ ridge(X_0 + ... + X_80)", "gaussian"),
    ("y ~ image(P)", "gaussian"),
    ("y ~ s(z)", "gaussian"),
    ("y ~ fn(X)", "quantile"),
    ("time ~ fn(X)", "gamma"),
    ("grade ~ fn(X)", "ordinal"),
    ("Surv(time, event) ~ fn(X)", "cox"),
]


@pytest.mark.parametrize(("formula", "family"), MODELS)
def test_no_term_interpolates_copies(formula, family):
    weighted = pflm.fit(formula, ROWS, family=family, weights="w", weight_kind="frequency")
    repeated = pflm.fit(formula, ROWS.loc[ROWS.index.repeat(ROWS.w)], family=family)
    assert weighted.edf < 25 and np.isfinite(weighted.curve_pvalues).all()
    assert_allclose([repeated.edf, repeated.cv_error], [weighted.edf, weighted.cv_error], rtol=0.02)


def test_nor_does_it_under_frequencies_that_are_not_whole():
    assert pflm.fit("y ~ fn(X)", ROWS, weights=ROWS.w + 0.5, weight_kind="frequency").edf < 25


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_equal_frequencies_leave_the_smoothing_as_it_was(family):
    plain = pflm.fit("time ~ fn(X)", ROWS, family=family)
    tripled = pflm.fit(
        "time ~ fn(X)", ROWS, family=family, weights=np.full(50, 3), weight_kind="frequency"
    )
    assert tripled.mu == pytest.approx(plain.mu, rel=0.02)


def test_nor_does_the_lasso():
    formula, repeated = "y ~ X_0 + ... + X_80", ROWS.loc[ROWS.index.repeat(ROWS.w)]
    weighted = pflm.fit(formula, ROWS, weights="w", weight_kind="frequency")
    assert pflm.fit(formula, repeated).cv_error == pytest.approx(weighted.cv_error, rel=1e-3)


def test_a_noiseless_factor_is_still_predicted():
    data = pd.DataFrame({"g": list("abcdefgh") * 10, "y": list(range(8)) * 10})
    assert pflm.fit("y ~ g", data).cv_error < 0.01


@pytest.mark.parametrize("form", ["rows", "counts", "weighted controls"])
def test_the_many_equal_rows_without_a_rare_event_are_not_copies(form):
    rng, n = np.random.default_rng(0), 40_000
    x = rng.random(n) if form == "weighted controls" else rng.integers(0, 800, n) / 800
    log_odds = lambda x: -5.5 + 1.5 * np.sin(7 * x)  # noqa: E731
    data = pd.DataFrame({"x": x, "y": rng.logistic(size=n) < log_odds(x), "w": 1})
    if form == "counts":
        data = data.groupby(["x", "y"], as_index=False).sum()
    elif form == "weighted controls":
        data = pd.concat([data[data.y], data[~data.y][::50].assign(w=50)])
    fit = pflm.fit("y ~ s(x)", data, family="binomial", weights="w", weight_kind="frequency")
    grid = np.linspace(0.05, 0.95, 50)
    assert np.std(fit.predict({"x": grid}, scale="link") - log_odds(grid)) < 0.3
