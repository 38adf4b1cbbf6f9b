"""The penalised model against dense algebra, in every form of its factorisation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize

from pflm_numba.engine import least_squares
from pflm_numba.engine.cholesky import Cholesky, DowndatedCholesky, RowSpanCholesky
from pflm_numba.engine.columns import Block, Dense, Sparse
from pflm_numba.engine.least_squares import Vectors
from pflm_numba.engine.leave_out import Units
from pflm_numba.engine.memory_rows import MemoryRows
from pflm_numba.engine.model import PenalizedModel
from pflm_numba.engine.noise import Noise
from pflm_numba.engine.prior import RandomEffects
from pflm_numba.engine.rows import Point, Query
from pflm_numba.engine.splits import Split
from pflm_numba.families import FAMILIES

N, LEVELS = 24, 4
NOISE = Noise(N, N - 2, (1.0, 1.0))
EVERY_FAMILY = pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])


def model_of(family, width, with_ranef):
    """An intercept, one free column, `width` penalised ones, and two that have no coefficient."""
    rng, loss = np.random.default_rng(0), FAMILIES[family].loss
    if family == "multinomial":
        loss = FAMILIES[family].distribution.with_classes([0, 1, 2]).loss
    X, dummies = rng.normal(size=(width + 4, N)), np.eye(LEVELS)[:, np.arange(N) % LEVELS]
    X[0], Z, ranef = 1, Dense(np.zeros((0, N))), RandomEffects.none()
    if with_ranef:
        Z = Sparse(sparse.csr_array(np.vstack([dummies, dummies * X[1]])))
        correlations = np.array([[1, 0.5], [0.5, 1]])
        ranef = RandomEffects([0, 1], [LEVELS] * 2, [[0, 1]], np.array([0.3, 0.5]), correlations)
    y = rng.normal(size=N) if family == "gaussian" else rng.permutation(N) % (loss.n_eta + 1.0)
    weights = rng.dirichlet(np.full(N, 10))
    folds = [Split(None, np.arange(k, N, 3)) for k in range(3)]
    rows = MemoryRows(loss, True, Dense(X), Z, y, weights, np.zeros(N), folds=folds)
    start = Point(rng.normal(0, len(X) ** -0.5, rows.zero.coef.shape), rows.zero.effects)
    approx = rows.evaluate(Query(start, exact=True))
    ridge = np.append(0, rng.uniform(0.2, 1, width))
    model = PenalizedModel.on_blocks(approx, [Block(np.arange(len(X)))], ridge, ranef)
    return replace(model, moments=approx.moments(ranef))  # from the rows, as the n x n form needs


def dense(model):
    """The design with spherical random effects, W, W times the working response, and S."""
    approx, ranef = model.approx, model.moments.ranef
    rows, n_eta = approx.rows, model.moments.n_eta
    columns = np.vstack([rows.X.dense()[model.columns], ranef.times(ranef.root.T, rows.Z.dense())])
    W = np.einsum("abr,rs->rasb", approx.derivatives.hessians, np.eye(N)).reshape(N * n_eta, -1)
    target = W @ approx.linear.T.ravel() + approx.residual.T.ravel()
    S = np.concatenate([np.zeros(n_eta), model.ridge, np.ones(len(ranef) * n_eta)])
    return np.kron(columns.T, np.eye(n_eta)), W, target, S


@EVERY_FAMILY
@pytest.mark.parametrize("with_ranef", [False, True])
@pytest.mark.parametrize("form", [Cholesky, DowndatedCholesky, RowSpanCholesky])
def test_every_form_is_the_dense_algebra(family, with_ranef, form, monkeypatch):
    model = model_of(family, 80 if form is RowSpanCholesky else 12, with_ranef)
    n_eta = model.moments.n_eta
    if form is DowndatedCholesky:
        monkeypatch.setattr(least_squares, "LEAST_DOWNDATED", 0)
        model = model.chol and model.without(model.entries[3 * n_eta : 6 * n_eta])
    assert type(model.chol) is form
    X, W, target, S = dense(model)
    inverse, p = np.linalg.inv(X.T @ W @ X + np.diag(S)), n_eta + len(model.entries)
    solution, edf = inverse @ X.T @ target, 1 - inverse.diagonal() * S
    assert_allclose(np.concatenate(model.solution), solution, atol=1e-10)
    assert_allclose(model.edf, edf[n_eta:p], atol=1e-10)
    assert_allclose(model.ranef_edf.trace(), edf[p:].sum(), atol=1e-10)
    assert_allclose(model.log_determinant, -np.linalg.slogdet(inverse)[1] - np.log(S[S > 0]).sum())
    linear = model.approx.linear.T.ravel()
    ywy = linear @ (2 * target - W @ linear) + model.approx.pearson
    assert_allclose(model.prss, max(ywy - solution @ X.T @ target, 0), atol=1e-10)
    right = np.random.default_rng(1).normal(size=(len(S), 2))
    assert_allclose(np.vstack(model.solve(Vectors(right[:p], right[p:]))), inverse @ right)
    others = np.kron(model.approx.rows.X.dense()[-2:].T, np.eye(n_eta))
    entries, cross = np.arange(model.moments.width)[-2 * n_eta :], X.T @ W @ others
    assert_allclose(model.schur(entries), others.T @ W @ others - cross.T @ inverse @ cross)
    some = np.append(0, entries[1:])  # the response, and not all of a column's entries
    assert_allclose(model.schur(some), model.schur(some, model.project(some)), atol=1e-10)
    assert_allclose(np.vstack(model.regress(entries)), inverse @ cross, atol=1e-10)
    if not with_ranef:
        root = X @ model.hat_root.coef
        assert_allclose(root @ root.T, X @ inverse @ X.T, atol=1e-9)


@EVERY_FAMILY
@pytest.mark.parametrize("width", [12, 80])
def test_pirls_finds_the_minimum(family, width):
    model = model_of(family, width, with_ranef=True)
    rows, (X, _, _, S) = model.approx.rows, dense(model)

    def objective(coef):
        eta = (X @ coef).reshape(N, -1).T.reshape(*rows.loss.axes, N)
        residual = rows.loss.residual(rows.y, eta, rows.weights).T.ravel()
        value = rows.loss.deviance(rows.y, eta, rows.weights) + S @ coef**2
        return value, 2 * (S * coef - residual @ X)

    best = minimize(objective, np.zeros(len(S)), jac=True, method="BFGS", options={"gtol": 1e-9})
    assert_allclose(np.concatenate(model.pirls(1e-12).solution), best.x, atol=1e-5)


@EVERY_FAMILY
@pytest.mark.parametrize("units", ["rows", "groups", "folds"])
@pytest.mark.parametrize("width", [12, 80])
def test_units_left_out_are_predicted_by_one_newton_step(family, units, width):
    model = model_of(family, width, with_ranef=units == "folds").pirls(1e-12)
    model = replace(model, moments=model.approx.moments(model.moments.ranef))
    labels = {"rows": np.arange(N), "groups": np.arange(N) ** 2 % 11, "folds": np.arange(N) % 3}
    codes = np.unique(labels[units], return_inverse=True)[1]
    rows, (X, W, target, S), want = model.approx.rows, dense(model), 0.0
    for test in (codes == k for k in np.unique(codes)):
        train = X * ~test.repeat(model.moments.n_eta)[:, None]
        eta = X @ np.linalg.solve(train.T @ W @ train + np.diag(S), train.T @ target)
        eta = eta.reshape(N, -1).T.reshape(*rows.loss.axes, N)
        want += rows.loss.deviance(rows.y, eta, rows.weights * test)
    left_out = (
        Units("folds") if units == "folds" else Units("rows", codes if units == "groups" else None)
    )
    assert model.leave_out(left_out, NOISE).sum() == pytest.approx(want, rel=1e-6)


def test_combinations_of_columns_give_a_fit_on_the_columns_themselves():
    whole, matrix = model_of("binomial", 12, False), np.random.default_rng(2).normal(size=(9, 3))
    blocks, ridge = [Block(np.arange(2)), Block(np.arange(4, 13), matrix)], np.array([0, 1, 2, 3.0])
    model = PenalizedModel.on_blocks(whole.approx, blocks, ridge, RandomEffects.none()).pirls(1e-14)
    score = whole.approx.rows.evaluate(Query(Point(*model.point))).score.coef[:, 0]
    assert_allclose(score[:2], 0, atol=1e-7)
    assert_allclose(score[4:13] @ matrix, ridge[1:] * model.coef[1:], atol=1e-7)
