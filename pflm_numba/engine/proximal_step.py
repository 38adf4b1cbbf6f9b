"""The subproblem of a proximal Newton step (Lee, Sun and Saunders, 2014).

It is penalised least squares plus a sparse penalty on some scalars. Eliminating all that has a
quadratic penalty leaves a lasso on the scalars' Schur complement. That is formed as a Gram matrix,
unless conjugate gradients on the columns themselves cost less.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, check_allocation, dense
from ..common.caching import cached_property
from ..compiled.conjugate import MatrixFreeLasso, solve_matrix_free
from ..compiled.lasso import DEPENDENT
from ..compiled.newton import MAX_CONTRACTION
from ..compiled.path import Penalty, least_squares_paths, single_lam_job
from ..compiled.sparse import Entries
from ..compiled.threads import run_here
from .cholesky import Cholesky
from .columns import Dense, Sparse, compressed, pieces
from .groups import for_each_predictor, singles
from .least_squares import PenalizedLeastSquares
from .memory_rows import MemoryQuadratic
from .moments import Moments, entries_of
from .no_lasso import solve_without_lasso
from .prior import Prior
from .products import CrossProducts, RowProducts
from .rows import Point, Quadratic
from .sparse_penalty import SparsePenalty

# Conjugate-gradient rounds per call. Between calls, Ctrl-C or a switch to the Gram matrix can act.
MAX_CG_ROUNDS = 30


class Solver(NamedTuple):
    """The options of the inner lasso."""

    accelerate: bool | None = None  # None for coordinate descent, False for ISTA, True for FISTA
    max_iter: int = 10_000


class Step(NamedTuple):
    goal: Point
    # The Newton decrement: the decrease of the linearised objective from the start to `goal`. It is
    # up to twice the true decrease, and so estimates the start's excess over the minimum.
    decrement: float
    inner_gap: float  # the duality gap of the subproblem


def _is_matrix_free(values: float, entries: int) -> bool:
    """Whether the columns store fewer values than half of their Gram matrix would."""
    return 2 * values < entries**2


def plan_subproblem(products: CrossProducts, scalars: Array, near: Array) -> tuple[Array, bool]:
    """The working set, as positions in `scalars`, and whether to solve it matrix-free.

    Dense columns are costly, so if there are any, it has only those `near` their thresholds.
    """
    assert isinstance(products, RowProducts)
    columns = products.X.take(scalars)
    if products.derivatives.couples_rows:  # A root of the Hessian makes all columns dense.
        return near, _is_matrix_free(len(near) * columns.shape[1], len(near))
    values = sum(
        part.matrix.nnz if isinstance(part, Sparse) else np.prod(part.shape)
        for part in pieces(columns)
    )
    by_rows = _is_matrix_free(float(values), len(scalars) * products.n_eta)
    return np.arange(len(scalars)) if by_rows and not columns.arrays else near, by_rows


class FactoredHessian:
    """A factorised Hessian, which can be reused for the steps from several gradients."""

    def __init__(
        self,
        moments: Moments,
        prior: Prior,
        scalars: Array,
        *,
        by_rows: bool,
        chol: Cholesky | None = None,
    ) -> None:
        """`chol` is the ridge block's factorisation, if that is at hand."""
        self.moments, self.prior, self.scalars, n_eta = moments, prior, scalars, moments.n_eta
        self.columns, self.by_rows = np.append(prior.columns, scalars), by_rows
        self.entries, self.ridge = entries_of(self.columns, n_eta), prior.ridge.repeat(n_eta)
        head, tail = np.split(self.entries, [len(self.ridge)])
        self.ridge_block = PenalizedLeastSquares(moments, head, self.ridge)
        if chol:
            vars(self.ridge_block)["chol"] = chol
        if len(tail) and not by_rows:  # One pass over the rows then gives the ridge block's too.
            check_allocation(
                (3, len(self.entries), len(self.entries)), "The Hessian", "Use a larger lam."
            )
            gram = moments.block(self.entries, self.entries)[:, len(head) :]
        self.chol = self.ridge_block.chol
        if by_rows or not len(tail):
            gram = moments.block(head, tail)
        self.absorbed = moments.projections(self.entries)
        self.projected, self.gram = self.chol.forward(gram[: len(head)]), gram[len(head) :]
        self.varies, squares = moments.varies(self.entries), moments.squares(tail)
        schur = squares - np.square(self.projected).sum(axis=0)
        self.curvature = np.where(schur > DEPENDENT * squares, schur, 0).reshape(-1, n_eta).mean(1)

    def is_accurate_at(self, approx: Quadratic) -> bool:
        """Whether its Hessian is close to that of `approx`. Never for passes, which bring one."""
        products = self.moments.products
        if not isinstance(approx, MemoryQuadratic) or not isinstance(products, RowProducts):
            return False
        if approx.rows.loss.quadratic:
            return True
        # The decrement contracts by the square of the Hessian's relative error.
        change = np.abs(approx.derivatives.curvatures - products.derivatives.curvatures).sum()
        return bool(change <= MAX_CONTRACTION**0.5 * products.derivatives.curvatures.sum())

    def step(
        self,
        approx: Quadratic,
        lasso: SparsePenalty,
        solver: Solver,
        tolerance: float,
        *,
        bound: bool,
    ) -> Step:
        """The proximal Newton step with this Hessian and the gradient of `approx`.

        Block elimination takes the random effects and intercepts, then the ridge block, and leaves
        `lasso`. That is solved to a gap of `tolerance`, which is a true upper bound if `bound`.
        """
        prior, ranef, head = self.prior, self.prior.ranef, len(self.ridge)
        (coef, effects), (score, by_ranef) = approx.point, approx.score
        by_ranef = (by_ranef - ranef.times(ranef.precision, effects)).ravel()
        base_score, start = self.moments.project(by_ranef, score[0]), coef[self.columns].ravel()
        entry_score = score[self.columns].ravel()
        reduced = (entry_score - base_score @ self.absorbed) * self.varies
        reduced[:head] -= self.ridge * start[:head]
        ridge_score = self.chol.forward(reduced[:head])
        scalars, gap = start[head:].reshape(-1, coef.shape[1]), 0.0
        if len(scalars):
            schur_score = (reduced[head:] - ridge_score @ self.projected).reshape(scalars.shape)
            loss = max(approx.deviance, 0.0) + prior.penalty(coef, effects)
            solve = self._solve_matrix_free if self.by_rows else self._solve_by_gram
            solved, gap = solve(scalars, schur_score, lasso, loss, solver, tolerance, bound)
            # Under separation an unpenalised scalar's curvature vanishes: keep its coefficient.
            is_flat = (self.curvature == 0) & lasso.is_free
            scalars = np.where(is_flat[:, None], scalars, solved)
        move = scalars.ravel() - start[head:]
        move = np.append(self.chol.backward(ridge_score - self.projected @ move), move)
        ranef_move, intercepts = self.moments.regression(base_score - self.absorbed @ move)
        goal = Point(coef.copy(), effects + ranef_move.reshape(effects.shape))
        goal.coef[prior.columns] += move[:head].reshape(-1, coef.shape[1])
        goal.coef[self.scalars], goal.coef[0] = scalars, coef[0] + intercepts
        slope = entry_score @ move - self.ridge * start[:head] @ move[:head]
        slope += score[0] @ intercepts + by_ranef @ ranef_move
        decrement = 2 * slope + lasso.penalty(coef) - lasso.penalty(goal.coef)
        return Step(goal, max(float(decrement), 0.0), gap)

    @cached_property
    def _schur(self) -> Array:
        """The scalars' Schur complement, bordered by a first row and column for the response."""
        cov = np.zeros((len(self.gram) + 1,) * 2)
        gram = np.subtract(self.gram, self.projected.T @ self.projected, out=cov[1:, 1:])
        dependent = (self.curvature == 0).repeat(self.moments.n_eta)
        gram[dependent] = gram[:, dependent] = 0.0
        return cov

    def _solve_by_gram(
        self,
        start: Array,
        score: Array,
        lasso: SparsePenalty,
        loss: float,
        solver: Solver,
        tolerance: float,
        bound: bool,
    ) -> tuple[Array, float]:
        cov, coef, n_eta = self._schur, start.ravel(), start.shape[1]
        target = score.ravel() + cov[1:, 1:] @ coef
        cov[0] = cov[:, 0] = np.append(loss + coef @ (target + score.ravel()), target)
        penalty = Penalty(
            lasso.thresholds.repeat(n_eta).reshape(1, 1, 1, -1),
            lasso.l2.repeat(n_eta).reshape(1, 1, -1),
            for_each_predictor(lasso.groups or singles(len(start)), n_eta),
        )
        job = single_lam_job(penalty, np.full(1, tolerance), np.append(0.0, coef)[None], *solver)
        if not solve_without_lasso(cov[None], job):
            run_here(least_squares_paths, 0, 1, np.zeros(1, np.int64), cov[None], job)
        return job.coefs.ravel()[1:].reshape(start.shape), job.gaps.item()

    @cached_property
    def _operator(self) -> tuple[Array, Array, Array, Array, Array]:
        products = self.moments.products
        assert isinstance(products, RowProducts)
        columns, hessians = products.X.take(self.scalars), products.derivatives.hessians
        if products.derivatives.couples_rows:  # Premultiply by a root of the Hessian instead.
            columns = Dense(columns.sums(products.derivatives.root).T)
            hessians = np.ones((1, 1, columns.shape[1]))
        if columns.arrays:
            count, rows = columns.shape
            starts = rows * np.arange(count + 1, dtype=np.uint64)
            entries = Entries(starts, np.zeros(0, np.uint32), dense(columns.dense()).ravel())
        else:
            entries = compressed(columns.sparse().sorted_indices())
        projections = np.vstack([self.absorbed[:, len(self.ridge) :], self.projected])
        return *entries, dense(hessians), dense(projections)

    def _solve_matrix_free(
        self,
        start: Array,
        score: Array,
        lasso: SparsePenalty,
        loss: float,
        solver: Solver,
        tolerance: float,
        bound: bool,
    ) -> tuple[Array, float]:
        l2_gradient = lasso.l2[:, None] * start
        curvature = self.curvature + lasso.l2 * (self.curvature > 0)
        penalties = dense(lasso.thresholds), dense(lasso.l2)
        problem = MatrixFreeLasso(
            *self._operator, curvature, *penalties, start.flatten(), (score - l2_gradient).ravel()
        )
        loss, rounds = (
            loss + float(np.vdot(l2_gradient, start)),
            min(MAX_CG_ROUNDS, solver.max_iter),
        )
        gap = run_here(
            solve_matrix_free, problem, float(loss), float(tolerance), rounds, bool(bound)
        )
        return problem.coef.reshape(start.shape), gap
