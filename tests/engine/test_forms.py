"""The forms that only save time give what the plain ones do."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from whole_models import RESPONSES, table

import pflm_numba as pflm
from pflm_numba.engine import moments, newton, proximal_step
from pflm_numba.lasso import memory_folds, row_span
from pflm_numba.training import layout

pytestmark = pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
DATA = table(0, 140, ("normal", "normal"))
EVERY_FAMILY = pytest.mark.parametrize(("left", "family"), RESPONSES[:2] + RESPONSES[3:8])


def assert_same_with(monkeypatch, change, formula, data=DATA, **options):
    def results():
        fit = pickle.loads(pickle.dumps(pflm.fit(formula, data, tol=1e-11, **options)))
        assert fit.converged
        found = fit.predict(data, scale="link"), fit.conf_int(), fit.curve_pvalues, fit.cv_errors
        return [fit.objective, fit.edf, *found, fit.predict_interval(data, kind="mean")]

    plain = results()
    monkeypatch.setattr(*change)
    for got, want in zip(results(), plain, strict=True):
        assert_allclose(got, want, rtol=2e-3, atol=2e-4)


@EVERY_FAMILY
def test_smooths_as_codes(left, family, monkeypatch):
    formula, change = f"{left} ~ s(a) + g + s(b):g + (1 | site)", (layout, "ROWS_FOR_CODES", 0)
    assert_same_with(monkeypatch, change, formula, family=family, mu=0.05, lam=[0.1, 0.01])


@EVERY_FAMILY
def test_a_ridge_block_in_the_span_of_the_rows(left, family, monkeypatch):
    rng, options = (
        np.random.default_rng(0),
        {"mu": [1, 0.5], "lam": [0.1, 0.01], "unpenalized": "a"},
    )
    data = dict(DATA[:40]) | {name: rng.normal(size=(40, 35)) for name in "MNO"}
    formula = f"{left} ~ ridge(M) + ridge(N, mu=2) + ridge(O, mu=0.7) + a + b"
    assert_same_with(
        monkeypatch, (row_span, "WIDER", np.inf), formula, data, family=family, **options
    )


@pytest.mark.parametrize(("left", "family"), [RESPONSES[k] for k in (0, 1, 3, 6)])
def test_the_lasso_by_rows(left, family, monkeypatch):
    data = table(0, 600, ("normal", "normal")).assign(id=lambda data: data.index % 150)
    formula, change = (
        f"{left} ~ fn(X) + a + C(id) + (1 | site)",
        (proximal_step, "_is_matrix_free", lambda *_: False),
    )
    assert_same_with(
        monkeypatch, change, formula, data, family=family, mu=0.1, lam=[0.1, 0.04], cv=2
    )


@pytest.mark.parametrize("l1_ratio", [0, 0.01])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "ordinal", "cox"])
def test_a_crowded_elastic_net_by_rows(family, l1_ratio, monkeypatch):
    left = next(left for left, own in RESPONSES if own == family and "cbind" not in left)
    markers = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 150))).add_prefix("m")
    data, formula = DATA[:40].join(markers), f"{left} ~ m0 + ... + m149"
    options = {"family": family, "l1_ratio": l1_ratio, "lam": [1, 0.5, 0.2], "cv": 2, "tol": 1e-11}
    plan, by_rows = newton.plan_subproblem, proximal_step.solve_matrix_free
    monkeypatch.setattr(newton, "plan_subproblem", lambda products, scalars, near: (near, False))
    plain, calls = pflm.fit(formula, data, **options), []
    monkeypatch.setattr(newton, "plan_subproblem", plan)
    monkeypatch.setattr(memory_folds, "PASSES", -1)
    monkeypatch.setattr(memory_folds, "CROWDED", -1)
    monkeypatch.setattr(
        proximal_step, "solve_matrix_free", lambda *given: calls.append(1) or by_rows(*given)
    )
    fit = pflm.fit(formula, data, **options)
    assert calls and fit.converged
    assert_allclose(fit.path, plain.path, atol=1e-5)
    assert_allclose(fit.cv_errors, plain.cv_errors, rtol=1e-4)


@pytest.mark.parametrize("others", ["a", "a + constant", "0 + a", "fn(X) + (1 | site)"])
@pytest.mark.parametrize("left", ["y", "cost"])
def test_a_large_factors_dummies_are_eliminated_first(left, others, monkeypatch):
    data = table(0, 900, ("normal", "normal")).assign(id=lambda data: data.index % 300)
    data["constant"], family = np.sin(data.id), "gamma" if left == "cost" else "gaussian"
    options = {"family": family, "mu": 0.1, "lam": [0.02, 0.01], "cv": 2}
    change = moments, "LEAST_LONE", np.inf
    assert_same_with(monkeypatch, change, f"{left} ~ C(id) + {others}", data, **options)


def test_a_factor_under_the_lasso_is_never_dense():
    rng, g = np.random.default_rng(0), np.arange(12_000) % 4000
    data = pd.DataFrame({"g": g, "y": rng.normal(size=4000)[g] + rng.normal(size=12_000)})
    pflm.fit("y ~ C(g)", data[data.g < 200]).summary()  # compiles
    tracemalloc.start()
    summary = pflm.fit("y ~ C(g)", data).summary()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 2
    assert_allclose(summary.scalars.se, np.sqrt(2 / 3), rtol=0.03)


@EVERY_FAMILY
def test_one_factor_for_all_folds(left, family, monkeypatch):
    data = dict(DATA) | {"M": np.random.default_rng(0).normal(size=(140, 150))}
    formula, change = f"{left} ~ ridge(M) + fn(X) + (1 | site)", (newton, "COSTLY", 0)
    assert_same_with(monkeypatch, change, formula, data, family=family)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_large_mean_without_an_intercept_does_not_end_the_fit_early(family):
    data = DATA.assign(y=np.round(np.exp(12 + 0.002 * DATA.y)))
    options = {"family": family, "unpenalized": "g"}
    got, want = (pflm.fit(f"y ~ {ones} + g + z0 + z1", data, **options) for ones in "01")
    assert got.params.z0 == pytest.approx(want.params.z0, rel=0.05)
