"""The subproblem of a proximal Newton step (Lee, Sun and Saunders, 2014).

It is penalised least squares plus a sparse penalty on some scalars. Eliminating all that has a
quadratic penalty leaves a lasso on the scalars' Schur complement. That is formed as a Gram matrix,
unless conjugate gradients on the columns themselves cost less.
"""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, check_allocation, dense
from ..common.caching import cached_property
from ..compiled.conjugate import RowLasso, solve_by_rows
from ..compiled.lasso import DEPENDENT
from ..compiled.newton import FAST_ENOUGH
from ..compiled.path import Penalty, least_squares_paths, single_solutions
from ..compiled.sparse import Entries
from ..compiled.threads import run_here
from .columns import Dense, Sparse, compressed, pieces
from .groups import for_each_predictor, singles
from .least_squares import PenalizedLeastSquares
from .memory_rows import MemoryQuadratic
from .moments import Moments, entries_of
from .prior import Prior
from .products import CrossProducts, RowProducts
from .rows import Point, Quadratic
from .sparse_penalty import SparsePenalty

# Rounds of conjugate gradients between two chances to hear Ctrl-C, or to turn to the Gram matrix.
ROUNDS = 30


class Solver(NamedTuple):
    """The options of the inner lasso."""

    accelerate: bool | None = None  # None for coordinate descent, False for ISTA, True for FISTA
    max_iter: int = 10_000


class Step(NamedTuple):
    goal: Point
    # The fall of the linearised objective on the way there. That is up to twice the true fall, and
    # so estimates how far the start is above the optimum.
    decrement: float
    inner_gap: float  # the duality gap of the subproblem


def _is_matrix_free(values: float, entries: int) -> bool:
    """Whether some scalars have fewer stored values than half their Gram matrix has."""
    return 2 * values < entries**2


def plan_subproblem(products: CrossProducts, scalars: Array, near: Array) -> tuple[Array, bool]:
    """The positions of the scalars that a subproblem takes, and whether it is matrix-free.

    Dense columns cost it much, so of those it takes only the ones `near` to entering.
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


class Factor:
    """One Hessian, which can serve the steps from several gradients."""

    def __init__(self, moments: Moments, prior: Prior, scalars: Array, *, by_rows: bool) -> None:
        self.moments, self.prior, self.scalars, n_eta = moments, prior, scalars, moments.n_eta
        self.columns, self.by_rows = np.append(prior.columns, scalars), by_rows
        self.entries, self.ridge = entries_of(self.columns, n_eta), prior.ridge.repeat(n_eta)
        head, tail = np.split(self.entries, [len(self.ridge)])
        self.ridge_block = PenalizedLeastSquares(moments, head, self.ridge)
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

    def serves(self, here: Quadratic) -> bool:
        """Whether its Hessian is near enough to the one `here`. A pass brings its own anyway."""
        own = self.moments.products
        if not isinstance(here, MemoryQuadratic) or not isinstance(own, RowProducts):
            return False
        if here.rows.loss.quadratic:
            return True
        # A step leaves the square of the Hessian's relative error.
        change = np.abs(here.derivatives.curvatures - own.derivatives.curvatures).sum()
        return bool(change <= FAST_ENOUGH**0.5 * own.derivatives.curvatures.sum())

    def step(
        self,
        here: Quadratic,
        lasso: SparsePenalty,
        solver: Solver,
        tolerance: float,
        *,
        bound: bool,
    ) -> Step:
        """To the minimum of the quadratic with this Hessian, and with the gradient that is `here`.

        `lasso` is for the factor's scalars. Its gap is within `tolerance`, and a `bound` if asked.
        """
        prior, ranef, head = self.prior, self.prior.ranef, len(self.ridge)
        (coef, effects), (score, by_ranef) = here.point, here.score
        by_ranef = (by_ranef - ranef.times(ranef.precision, effects)).ravel()
        first, start = self.moments.project(by_ranef, score[0]), coef[self.columns].ravel()
        own = score[self.columns].ravel()
        rest = (own - first @ self.absorbed) * self.varies
        rest[:head] -= self.ridge * start[:head]
        second = self.chol.forward(rest[:head])
        scalars, gap = start[head:].reshape(-1, coef.shape[1]), 0.0
        if len(scalars):
            left = (rest[head:] - second @ self.projected).reshape(scalars.shape)
            loss = max(here.deviance, 0.0) + prior.penalty(coef, effects)
            solve = self._by_rows if self.by_rows else self._by_gram
            found, gap = solve(scalars, left, lasso, loss, solver, tolerance, bound)
            # Under separation a scalar's curvature vanishes, though it has not stopped mattering.
            stuck = (self.curvature == 0) & lasso.is_free
            scalars = np.where(stuck[:, None], scalars, found)
        move = scalars.ravel() - start[head:]
        move = np.append(self.chol.backward(second - self.projected @ move), move)
        ranef_move, intercepts = self.moments.regression(first - self.absorbed @ move)
        goal = Point(coef.copy(), effects + ranef_move.reshape(effects.shape))
        goal.coef[prior.columns] += move[:head].reshape(-1, coef.shape[1])
        goal.coef[self.scalars], goal.coef[0] = scalars, coef[0] + intercepts
        slope = own @ move - self.ridge * start[:head] @ move[:head]
        slope += score[0] @ intercepts + by_ranef @ ranef_move
        fall = 2 * slope + lasso.penalty(coef) - lasso.penalty(goal.coef)
        return Step(goal, max(float(fall), 0.0), gap)

    @cached_property
    def _schur(self) -> Array:
        """The scalars' Schur complement, after a row and a column for the response."""
        cov = np.zeros((len(self.gram) + 1,) * 2)
        gram = np.subtract(self.gram, self.projected.T @ self.projected, out=cov[1:, 1:])
        dependent = (self.curvature == 0).repeat(self.moments.n_eta)
        gram[dependent] = gram[:, dependent] = 0.0
        return cov

    def _by_gram(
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
        job = single_solutions(penalty, np.full(1, tolerance), np.append(0.0, coef)[None], *solver)
        run_here(least_squares_paths, 0, 1, np.zeros(1, np.int64), cov[None], job)
        return job.coefs.ravel()[1:].reshape(start.shape), job.gaps.item()

    @cached_property
    def _operator(self) -> tuple[Array, Array, Array, Array, Array]:
        products = self.moments.products
        assert isinstance(products, RowProducts)
        columns, hessians = products.X.take(self.scalars), products.derivatives.hessians
        if products.derivatives.couples_rows:  # The columns take in a root of the Hessian instead.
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

    def _by_rows(
        self,
        start: Array,
        score: Array,
        lasso: SparsePenalty,
        loss: float,
        solver: Solver,
        tolerance: float,
        bound: bool,
    ) -> tuple[Array, float]:
        pull = lasso.l2[:, None] * start
        curvature = self.curvature + lasso.l2 * (self.curvature > 0)
        penalties = dense(lasso.thresholds), dense(lasso.l2)
        own = RowLasso(
            *self._operator, curvature, *penalties, start.flatten(), (score - pull).ravel()
        )
        loss, rounds = loss + float(np.vdot(pull, start)), min(ROUNDS, solver.max_iter)
        gap = run_here(solve_by_rows, own, float(loss), float(tolerance), rounds, bool(bound))
        return own.coef.reshape(start.shape), gap
