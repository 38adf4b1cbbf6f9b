import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import cases, make
from scipy.linalg import hadamard
from scipy.optimize import brentq

import pflm_numba as pflm
from pflm_numba.terms import sketches
from pflm_numba.terms.inputs import Inputs

KINDS = ["gaussian", "ros", "subsample"]


@given(cases(), st.sampled_from(KINDS), st.integers(1, 12))
def test_a_sketch_never_beats_the_exact_fit(case, kind, size):
    assert case.fit(sketch=kind, sketch_size=size).objective >= case.fit().objective - 1e-10


@given(cases(), st.sampled_from(KINDS))
def test_a_full_rank_sketch_is_exact(case, kind):
    fit = case.fit(sketch=kind, sketch_size=10**6)
    assert fit.terms["X"].sketch_size == min(case.X.shape)
    assert fit.objective == pytest.approx(case.fit().objective, rel=1e-7)


@given(cases(), st.integers(0, 99))
def test_only_the_row_span_matters(case, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4, len(case.y)))
    mixed = rng.normal(size=(7, 4)) @ matrix
    assert case.fit(sketch=mixed).objective == pytest.approx(case.fit(sketch=matrix).objective)


def test_the_sketched_fit_solves_the_papers_programme():
    case, matrix = make(p=0), np.random.default_rng(0).normal(size=(3, 60))
    centred = case.features - case.features.mean(axis=0)
    rows = matrix @ centred @ centred.T
    alpha = np.linalg.solve(rows @ rows.T + 60 * case.mu**2 * rows @ matrix.T, rows @ case.y)
    assert_allclose(case.fit(sketch=matrix).fitted, case.y.mean() + alpha @ rows, atol=1e-8)


@pytest.mark.parametrize(("n", "points", "size"), [(5, 3, 2), (777, 301, 30), (1500, 2001, 9)])
def test_ros_is_rows_of_the_hadamard_matrix(n, points, size):
    X = np.random.default_rng(0).normal(size=(n, points))
    curves, shares = Inputs(X), np.full(n, 1 / n)
    got = sketches._ros(curves, size, shares, np.random.default_rng(1))
    rng = np.random.default_rng(1)
    signs = 1 - 2 * rng.integers(2, size=n)
    matrix = hadamard(1 << (n - 1).bit_length())[rng.choice(n, size, replace=False), :n] * signs
    assert_allclose(got.curves, matrix @ X, atol=1e-9)
    assert_allclose(got.mean, shares @ X, atol=1e-9)
    assert_allclose(got.totals, matrix.sum(axis=1))


@pytest.mark.parametrize(("n", "size"), [(511, 7), (512, 8), (4096, 16)])
def test_cube_root_is_exact(n, size):
    assert make(n=n).fit(sketch="ros", sketch_size="cube-root").terms["X"].sketch_size == size


@pytest.mark.parametrize("kind", KINDS)
def test_auto_size_is_small_and_enough(kind):
    case = make(n=1000, points=400)
    fit = case.fit(sketch=kind, mu=None)
    assert fit.terms["X"].sketch_size < 50
    assert fit.objective < 1.002 * case.fit(mu=fit.mu).objective
    assert fit.objective == case.fit(sketch=kind, mu=None).objective
    assert fit.objective != case.fit(sketch=kind, mu=None, random_state=1).objective


def test_statistical_dimension_matches_its_definition():
    case = make(n=150, points=60)
    centred = case.features - case.features.mean(axis=0)
    values = np.linalg.eigvalsh(centred @ centred.T / 150)[::-1].clip(0)
    radius = brentq(lambda d: np.sqrt(np.minimum(d**2, values).mean()) - d**2 / 0.05, 1e-9, 9)
    found = pflm.statistical_dimension(
        case.y, case.X, grid=case.grid, kernel="sobolev2", noise=0.05, norm=1
    )
    assert found.critical_radius == pytest.approx(radius)
    assert found.kernel_complexity(radius) == pytest.approx(radius**2 / 0.05)
    assert int(found) == 1 + np.argmax(values <= radius**2)


def test_statistical_dimension_estimates_the_noise():
    case = oracle.make(n=2000)
    assert pflm.statistical_dimension(case.y, case.X, case.Z).noise == pytest.approx(0.5, rel=0.05)
