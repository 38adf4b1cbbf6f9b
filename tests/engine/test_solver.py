"""Invariants of the least-squares solvers."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import cases, make

import pflm_numba as pflm

SOLVERS = st.sampled_from(["cd", "ista", "fista"])


def stopped_early(case, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pflm.ConvergenceWarning)
        return case.fit(**options)


@given(cases())
def test_optimality_conditions_hold(case):
    fit = case.fit()
    assert fit.converged
    case.assert_optimal(fit)


@given(cases(p=(1, 5, 40)))
def test_objective_equals_a_general_optimiser(case):
    assert case.fit().objective == pytest.approx(case.optimum(), rel=1e-7)


@given(cases(), SOLVERS, st.integers(1, 6), st.sampled_from([1e-2, 1e-6]))
def test_gap_bounds_the_true_excess(case, solver, iterations, tol):
    rough = stopped_early(case, solver=solver, max_iter=iterations, tol=tol)
    assert rough.gap >= 0
    assert -1e-10 <= rough.objective - case.fit().objective <= rough.gap + 1e-10
    assert rough.converged == (rough.gap <= tol * case.y.var())


@given(cases(p=(1, 5, 40)))
def test_ista_never_raises_the_objective(case):
    values = [stopped_early(case, solver="ista", max_iter=k).objective for k in range(1, 12)]
    assert (np.diff(values) <= 1e-12).all()


@given(cases(p=(1, 5, 40, 150)))
def test_solvers_agree(case):
    want = case.fit().objective
    for solver in ("ista", "fista"):
        got = case.fit(solver=solver, tol=1e-7, max_iter=10**6).objective
        assert got == pytest.approx(want, abs=1e-7 * case.y.var())


@given(cases())
def test_lam_max_is_where_the_first_scalar_enters(case):
    residual = replace(case, Z=None).fit().resid.to_numpy()
    lam_max = abs(2 * residual @ case.Z / case.Z.std(axis=0)).max() / len(residual)
    assert case.fit(lam=lam_max * 1.0001).selected == []
    assert case.fit(lam=lam_max * 0.99).selected != []
    assert np.isclose(case.fit(lam=None).cv_errors.columns, lam_max, rtol=1e-4).any()


@given(cases(), st.integers(0, 99))
def test_row_order_does_not_matter(case, seed):
    order = np.random.default_rng(seed).permutation(len(case.y))
    assert_allclose(case.rows(order).fit().fitted, case.fit().fitted[order], atol=1e-5)


@given(cases(), st.sampled_from([1e-7, 1e5]))
def test_units_do_not_matter_with_defaults(case, unit):
    other = replace(
        case,
        y=case.y * unit + 5 * unit,
        X=case.X / unit,
        Z=case.Z * unit**2,
        grid=case.grid * 60 - 7,
    )
    defaults = {"mu": None, "lam": None, "kernel": "auto"}
    assert_allclose(other.fit(**defaults).fitted / unit - 5, case.fit(**defaults).fitted, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*near-copy")
@given(cases())
def test_a_weight_of_two_is_a_repeated_row(case):
    counts = np.arange(len(case.y)) % 3
    weighted, repeated = (
        case.fit(weights=counts),
        case.rows(np.repeat(np.arange(len(counts)), counts)).fit(),
    )
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-8)
    assert_allclose(
        weighted.predict_arrays(case.X, case.Z), repeated.predict_arrays(case.X, case.Z), atol=1e-4
    )


@pytest.mark.parametrize("solver", ["cd", "fista"])
def test_no_penalty_is_least_squares(solver):
    case = make()
    design = np.column_stack([np.ones(60), case.Z])
    fit = pflm.fit_arrays(case.y, None, case.Z, lam=0, solver=solver)
    assert_allclose([fit.intercept, *fit.params], np.linalg.lstsq(design, case.y)[0], atol=1e-3)
    assert fit.converged


def test_unpenalized_scalars_are_orthogonal_to_the_residual():
    case = make(p=150)
    fit = case.fit(lam=100, unpenalized=["z7", 2])
    assert fit.selected == ["z3", "z7"]
    assert_allclose(fit.resid @ case.Z[:, [2, 6]], 0, atol=1e-8)


@pytest.mark.parametrize("lam", [1e-3, 1e-6, 0])
def test_more_scalars_than_rows_can_interpolate(lam):
    case = make(n=25, p=200, lam=lam)
    fit = case.fit(tol=1e-8)
    case.assert_optimal(fit)
    assert len(fit.selected) < 25


def test_truncation_is_certified_when_the_leading_rows_mislead():
    case = make(n=400, points=300, mu=1e-3, kernel="sobolev1")
    case.X[:100] = case.X[:100, :1]
    wave = np.cos(np.arange(300) * 1.5)
    case.X[100:] += 50 * np.outer(case.y[100:], wave)
    fit = case.fit(tol=1e-6)
    assert fit.converged
    assert fit.objective == pytest.approx(case.optimum(), abs=1e-6 * case.y.var())


def test_running_out_of_iterations_says_what_to_do():
    with pytest.warns(pflm.ConvergenceWarning, match='max_iter.*solver="cd"'):
        assert not make().fit(solver="ista", max_iter=2).converged
