"""Each of the engine's interfaces, against dense formulas."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import approx_fprime

from pflm_numba.engine.columns import Block, Dense, SideBySide, Sparse
from pflm_numba.engine.derivatives import RanefGram
from pflm_numba.engine.least_squares import PenalizedLeastSquares
from pflm_numba.engine.leverage import Leverage
from pflm_numba.engine.loss import RowLoss
from pflm_numba.engine.memory_rows import MemoryRows
from pflm_numba.engine.moments import entries_of
from pflm_numba.engine.prior import RandomEffects
from pflm_numba.engine.ranef_cholesky import RanefCholesky
from pflm_numba.engine.rows import Point, Query
from pflm_numba.engine.tensor import Cells, Tensor
from pflm_numba.families import FAMILIES

SEEDS = st.integers(0, 10**6)


def kinds_of_columns(rng, n, code):
    """Each with its values. One has entries only in the rows with this `code`."""
    values, scattered = rng.normal(size=(3, n)), sparse.random(5, n, 0.2, "csr", random_state=rng)
    codes, shares, matrix = rng.integers(6, size=n), rng.random(n), rng.normal(size=(7, 2))
    pairs, both = np.column_stack([codes, codes + 1]), np.column_stack([shares, 1 - shares])
    knots = np.eye(7)[:, codes] * shares + np.eye(7)[:, codes + 1] * (1 - shares)
    cells = Cells(rng.integers(2, size=(2, n)), rng.random((2, n)), rng.normal(size=n), (3, 4))
    factors, shift = (rng.normal(size=(3, 3)), rng.normal(size=(2, 4))), rng.normal(size=5)
    (i, j), where = np.array([[0, 2, 1, 0, 2], [0, 0, 1, 1, 1]]), cells.lefts + cells.fractions
    down, across = (
        np.array([np.interp(at, range(len(each)), each) for each in table])
        for at, table in zip(where, factors, strict=True)
    )
    products = (down[i] * across[j] - shift[:, None]) * cells.by
    tensor, level = Tensor(cells, *factors, np.array([i, j]), shift), codes[:, None] == code
    found = [
        (tensor, products),
        (tensor.take(np.array([3, 1])).combined(matrix[:2]), matrix[:2].T @ products[[3, 1]]),
        (Dense(wide := rng.normal(size=(11, n))), wide),
        (Sparse.of_codes(pairs, both * level, 7).combined(matrix), matrix.T @ knots * level.T),
        (Dense(values), values),
        (Sparse(sparse.csr_array(scattered)), scattered.toarray()),
        (Sparse.of_codes(pairs, both, 7).combined(matrix), matrix.T @ knots),
    ]
    parts, arrays = zip(*found, strict=True)
    return [*found, (SideBySide(parts), np.vstack(arrays))]


@pytest.mark.parametrize("n", [5, 150])
@pytest.mark.parametrize("first", range(8))
def test_columns_multiply_as_their_values_do(n, first):
    rng = np.random.default_rng(first)
    kinds = kinds_of_columns(rng, n, 0)
    (left, a), weights = kinds[first], rng.random((2, n))
    for right, b in kinds + kinds_of_columns(rng, n, 1):
        assert_allclose(left.gram(weights[0], right), a * weights[0] @ b.T, atol=1e-11)
    coefs = rng.normal(size=(4, 2, len(a)))
    some, rows = rng.permutation(len(a))[:2], rng.permutation(n)[:4]
    for got, want in [
        (left.dense(), a),
        (left.times(coefs), coefs @ a),
        (left.sums(weights), weights @ a.T),
        (left.squares(weights), weights @ a.T**2),
        (left.gram(weights[0]), a * weights[0] @ a.T),
        (left.take(some).at(rows).dense(), a[some][:, rows]),
        (left.restricted([Block(some, coefs[0, :, :2])]).dense(), coefs[0, :, :2].T @ a[some]),
    ]:
        assert_allclose(got, want, atol=1e-12)


def random_effects(rng, n, correlation, nested):
    """A correlated intercept and slope, and a second factor: their prior, and their columns."""
    g, x = rng.integers(60, size=n), rng.normal(size=n)
    h = g // 3 if nested else rng.integers(20, size=n)
    correlations = np.array([[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]])
    ranef = RandomEffects(
        [0, 1, 2], [60, 60, 20], [[0, 1], [2]], rng.uniform(0.1, 2, 3), correlations
    )
    return ranef, np.vstack([np.eye(60)[:, g], np.eye(60)[:, g] * x, np.eye(20)[:, h]])


@given(SEEDS, st.sampled_from([0.0, -0.6, 1.0]), st.booleans(), st.sampled_from([0, 2]))
def test_the_sparse_factor_is_the_dense_inverse(seed, correlation, nested, rank):
    rng = np.random.default_rng(seed)
    ranef, columns = random_effects(rng, 150, correlation, nested)
    coupling = columns @ np.linalg.qr(rng.normal(size=(150, 2)))[0][:, :rank]
    factor = RanefCholesky.of(RanefGram(sparse.csr_array(columns @ columns.T), coupling), ranef)
    factor = factor.unscaled(ranef)
    gram, prior = columns @ columns.T - coupling @ coupling.T, ranef.covariance
    covariance = ranef.times(prior, np.eye(140))
    want = covariance @ np.linalg.inv(np.eye(140) + gram @ covariance)
    assert factor.head.shape[0] >= 60
    assert_allclose(factor.solve(np.eye(140)), want, atol=1e-8)
    logs = np.linalg.slogdet(np.eye(140) + gram @ covariance)[1]
    assert factor.log_determinant == pytest.approx(logs)
    left, right = (sparse.random(140, 9, 0.05, "csc", random_state=rng) for _ in range(2))
    found = factor.covariances(sparse.csc_array(left), sparse.csc_array(right))
    assert_allclose(found, np.diag(left.T @ want @ right), atol=1e-8)


ROW_LOSSES = [name for name, family in FAMILIES.items() if isinstance(family.loss, RowLoss)]


@pytest.mark.parametrize("name", ROW_LOSSES)
def test_a_row_loss_agrees_with_itself(name):
    loss, rng = FAMILIES[name].loss, np.random.default_rng(0)
    loss = replace(loss, width=0.3) if name == "quantile" else loss  # A fit would choose it.
    y, eta, shape = rng.uniform(0.1, 0.9, 20), rng.normal(size=20), loss.shape
    score = loss.score(y, eta, shape)
    slopes = approx_fprime(eta, lambda eta: loss.value(y, eta, shape).sum())
    bends = approx_fprime(eta, lambda eta: loss.score(y, eta, shape).sum())
    assert_allclose([score, loss.curvature(y, eta, shape)], [-slopes, -bends], atol=1e-5)
    # Fenchel's inequality is tight at the score itself.
    gap = loss.value(y, eta, shape) + loss.conjugate(y, score, shape) + score * eta
    assert_allclose(gap, 0, atol=1e-12)


@pytest.mark.parametrize("name", ["binomial", "poisson", "negbin", "multinomial"])
def test_leverages_are_the_gradient_of_the_log_determinant(name):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    classes = [0, 1, 2] if family.axes else None
    loss = family.distribution.with_classes(classes).loss if classes else family.loss
    (ranef, columns), n_eta = random_effects(rng, 150, 0.5, nested=False), loss.n_eta
    table, y = np.vstack([np.ones(150), rng.normal(size=(2, 150))]), rng.integers(2, size=150) * 1.0
    given = Dense(table), Sparse(sparse.csr_array(columns)), y, np.full(150, 1 / 150), np.zeros(150)
    rows, others = MemoryRows(loss, True, *given), np.arange(1, 3)

    def factored(coef):
        approx = rows.evaluate(Query(Point(coef.reshape(3, n_eta), rows.zero.effects), exact=True))
        entries = entries_of(others, n_eta)
        return approx, PenalizedLeastSquares(approx.moments(ranef), entries, np.zeros(2 * n_eta))

    def logs(coef):
        return factored(coef)[1].log_determinant

    approx, working = factored(coef := rng.normal(size=3 * n_eta) / 2)
    found, moments = working.unscaled(working.hat_root), working.moments
    leverage = Leverage(2.0, [Block(np.arange(3))], found, moments.factor)
    gradient = table @ leverage(rows.X, rows.Z, approx.derivatives).T
    assert_allclose(gradient.ravel(), approx_fprime(coef, logs, 1e-6), atol=1e-4)
