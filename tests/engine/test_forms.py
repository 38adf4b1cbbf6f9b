"""The forms that only save time give what the plain ones do."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from whole_models import RESPONSES, table

import pflm_numba as pflm
from pflm_numba.common import arrays
from pflm_numba.engine import moments, newton, proximal_step
from pflm_numba.lasso import memory_folds, row_span
from pflm_numba.smoothing import working_model
from pflm_numba.training import layout

pytestmark = pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
DATA = table(0, 140, ("normal", "normal"))
BY_GRAM = newton, "plan_subproblem", lambda products, lasso, near: (near, False)
EVERY_FAMILY = pytest.mark.parametrize(("left", "family"), RESPONSES[:2] + RESPONSES[3:8])


def count_matrix_free_calls(monkeypatch):
    """Also makes matrix-free steps the rule, where they would be too small to pay."""
    calls, solve = [], proximal_step.solve_matrix_free
    monkeypatch.setattr(memory_folds, "PASSES", -1)
    monkeypatch.setattr(memory_folds, "CROWDED", -1)
    monkeypatch.setattr(
        proximal_step, "solve_matrix_free", lambda *given: calls.append(1) or solve(*given)
    )
    return calls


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
def test_surfaces_as_tensor_products(left, family, monkeypatch):
    formula = f"{left} ~ s(a, b) + g + s(z0, z1):g + s(z2) + fn(X) + z3 + (1 | site)"
    change = layout, "ROWS_FOR_CODES", 0
    assert_same_with(monkeypatch, change, formula, family=family, mu=0.1, lam=[0.1, 0.01], cv=2)


@pytest.mark.parametrize("formula", ["y ~ s(a, b)", "cbind(y, cost) ~ g + s(a, b):g + z0"])
def test_a_default_fit_of_tensor_products_pickles(formula):
    data = table(0, layout.ROWS_FOR_CODES + 1, ("normal", "normal"))
    fit = pflm.fit(formula, data)
    assert b"tensor" in (pickled := pickle.dumps(fit))
    assert str(pickle.loads(pickled).summary()) == str(fit.summary())


@pytest.mark.parametrize("others", ["s(b)", "s(b) + (1 | subject)"])
@EVERY_FAMILY
def test_folds_that_borrow_the_hessian_of_all_rows(left, family, others, monkeypatch):
    data, lent, lend = table(0, 900, ("normal", "normal")), [], proximal_step.SharedHessian.lent_to
    monkeypatch.setattr(memory_folds.MemoryFolds, "_is_compiled", lambda *_: False)
    monkeypatch.setattr(memory_folds, "ROWS_TO_SHARE", 0)
    monkeypatch.setattr(
        proximal_step.SharedHessian, "lent_to", lambda *given: lent.append(1) or lend(*given)
    )
    formula, change = (
        f"{left} ~ fn(X) + a + g + z0 + {others}",
        (memory_folds, "ROWS_TO_SHARE", 1e9),
    )
    assert_same_with(monkeypatch, change, formula, data, family=family, mu=0.1, lam=[0.1, 0.01])
    assert lent or family == "gaussian"


def test_folds_keep_their_own_hessians_beside_a_rare_dummy(monkeypatch):
    data = table(0, 3000, ("normal", "normal")).assign(rare=lambda data: data.index % 600 == 7)
    monkeypatch.setattr(memory_folds.MemoryFolds, "_is_compiled", lambda *_: False)

    def errors():
        options = {"family": "binomial", "mu": 0.1, "lam": np.geomspace(0.1, 1e-5, 12)}
        return pflm.fit("I(sick | rare) ~ fn(X) + a + rare", data, **options).cv_errors

    default = errors()
    monkeypatch.setattr(memory_folds, "ROWS_TO_SHARE", np.inf)
    assert_allclose(default, errors(), rtol=1e-9)


def test_a_scan_by_blocks_of_classes_finds_the_same_mu(monkeypatch):
    data = table(0, 600, ("normal", "normal"))
    fits = []
    for most in (np.inf, 0):
        monkeypatch.setattr(working_model, "MOST_COUPLED", most)
        fits.append(pflm.fit("kind ~ fn(X) + s(b) + a", data, family="multinomial"))
    exact, by_blocks = (fit.predict(data, scale="link").to_numpy() for fit in fits)
    assert np.std(by_blocks - exact) < 0.03 * np.std(exact)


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
    formula = f"{left} ~ fn(X) + a + C(id) + (1 | site)"
    assert_same_with(
        monkeypatch, BY_GRAM, formula, data, family=family, mu=0.1, lam=[0.1, 0.04], cv=2
    )


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize(("left", "family"), [RESPONSES[k] for k in (0, 1, 6)])
def test_large_groups_by_rows(left, family, l1_ratio, monkeypatch):
    data, rng = table(0, 600, ("normal", "normal")), np.random.default_rng(0)
    data["id"] = (data.a + rng.normal(size=600)).rank().astype(int) // 8  # The last is rare.
    data["idle"], calls = rng.integers(70, size=600), count_matrix_free_calls(monkeypatch)
    # Formulaic puts an interaction last, and so apart from the rest of its group.
    formula = f"{left} ~ fn(X) + group(z0 + z1:z2) + group(C(id)) + b + group(C(idle))"
    options = {"family": family, "mu": 0.1, "lam": [0.05, 0.01], "cv": 2, "l1_ratio": l1_ratio}
    assert_same_with(monkeypatch, BY_GRAM, formula, data, **options)
    assert calls


@pytest.mark.parametrize("l1_ratio", [0, 0.01])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "ordinal", "cox"])
def test_a_crowded_elastic_net_by_rows(family, l1_ratio, monkeypatch):
    left = next(left for left, own in RESPONSES if own == family and "cbind" not in left)
    markers = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 150))).add_prefix("m")
    data, formula = DATA[:40].join(markers), f"{left} ~ m0 + ... + m149"
    options = {"family": family, "l1_ratio": l1_ratio, "lam": [1, 0.5, 0.2], "cv": 2, "tol": 1e-11}
    with monkeypatch.context() as patch:
        patch.setattr(*BY_GRAM)
        plain = pflm.fit(formula, data, **options)
    calls = count_matrix_free_calls(monkeypatch)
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


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("g ~ x", {"family": "multinomial"}, "working weights would take .* Merge classes"),
        ("x ~ C(g) + C(h)", {"lam": 0}, "would take .* this machine has"),
    ],
)
def test_a_job_beyond_the_machines_memory_is_refused(formula, options, message, monkeypatch):
    monkeypatch.setattr(arrays, "physical_memory", lambda: 2**26)
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=6000), "g": np.arange(6000) % 1000, "h": np.arange(6000) // 6}
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(formula, data, **options)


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
