"""The subproblem of a proximal Newton step (Lee, Sun and Saunders, 2014).

It is penalised least squares plus a sparse penalty on some scalars. Eliminating all that has a
quadratic penalty leaves a lasso on the scalars' Schur complement. That is formed as a Gram matrix,
unless conjugate gradients on the columns themselves cost less.
"""

from copy import copy
from threading import Lock
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, check_allocation, dense
from ..common.caching import cached_property
from ..compiled.conjugate import MatrixFreeLasso, solve_matrix_free
from ..compiled.groups import Groups
from ..compiled.lasso import DEPENDENT
from ..compiled.newton import MAX_CONTRACTION
from ..compiled.path import Penalty, least_squares_paths, single_lam_job
from ..compiled.sparse import Entries
from ..compiled.threads import run_here
from .columns import Dense, Sparse, compressed, pieces
from .groups import LARGE_GROUP, for_each_predictor, in_runs, singles, taken
from .least_squares import PenalizedLeastSquares
from .memory_rows import MemoryQuadratic
from .moments import Moments, entries_of
from .no_lasso import solve_without_lasso
from .prior import Prior
from .products import CrossProducts, RowProducts
from .rows import ALL, Point, Quadratic
from .sparse_penalty import SparsePenalty

# Conjugate-gradient rounds per call. Between calls, Ctrl-C or a switch to the Gram matrix can act.
MAX_CG_ROUNDS = 30
# Block descent takes s^3 operations to set up a group of s, in every step. Each costs as much as
# this many values of the Gram matrix.
DIAGONALISING = 0.1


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


def plan_subproblem(
    products: CrossProducts, lasso: SparsePenalty, near: Array
) -> tuple[Array, bool]:
    """The working set, as positions among the lasso's, and whether to solve it matrix-free.

    That pays if the columns store fewer values than half of their Gram matrix would, or if large
    groups would have to be diagonalised. Dense columns are costly, so if there are any, it has
    only those `near` their thresholds.
    """
    assert isinstance(products, RowProducts)
    columns, count, n_eta = products.X.take(lasso.columns), len(lasso.columns), products.n_eta
    values = sum(
        part.matrix.nnz if isinstance(part, Sparse) else np.prod(part.shape)
        for part in pieces(columns)
    )
    if products.derivatives.couples_rows:  # A root of the Hessian makes all columns dense.
        count, values = len(near), len(near) * columns.shape[1]
    gram = (count * n_eta) ** 2
    if lasso.groups:
        sizes = np.diff(lasso.groups.starts) * n_eta
        gram = (gram + DIAGONALISING * (sizes @ sizes)) * (sizes.max() >= LARGE_GROUP)
    by_rows = bool(2 * values < gram)
    is_whole = by_rows and not columns.arrays and not products.derivatives.couples_rows
    working = np.arange(len(lasso.columns)) if is_whole else near
    if by_rows and lasso.groups:
        working = working[in_runs(taken(lasso.groups, working))[0]]
    return working, by_rows


def _are_close(approx: MemoryQuadratic, diagonals: Array) -> bool:
    """The decrement contracts by the square of the Hessian's relative error."""
    change = np.abs(approx.derivatives.diagonals - diagonals).sum()
    return bool(change <= MAX_CONTRACTION**0.5 * diagonals.sum())


class FactoredHessian:
    """A factorised Hessian, which can be reused for the steps from several gradients."""

    _runs: tuple[Groups, Array, Array] | None = None

    def __init__(
        self,
        moments: Moments,
        prior: Prior,
        scalars: Array,
        *,
        by_rows: bool,
        ridge_block: PenalizedLeastSquares | None = None,
    ) -> None:
        """`ridge_block` has the prior's columns, already factorised. Not with scalars."""
        self.moments, self.prior, self.scalars, n_eta = moments, prior, scalars, moments.n_eta
        self.columns, self.by_rows = np.append(prior.columns, scalars), by_rows
        self.ridge = prior.ridge.repeat(n_eta)
        self.entries = ridge_block.entries if ridge_block else entries_of(self.columns, n_eta)
        head, tail = np.split(self.entries, [len(self.ridge)])
        self.ridge_block = ridge_block or PenalizedLeastSquares(moments, head, self.ridge)
        if len(tail) and not by_rows:  # One pass over the rows then gives the ridge block's too.
            check_allocation(
                (3, len(self.entries), len(self.entries)),
                "The Hessian",
                "Use a larger lam, or fewer terms.",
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
        return approx.rows.loss.quadratic or _are_close(approx, products.derivatives.diagonals)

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
        cov, coef, n_eta = self._schur.copy(), start.ravel(), start.shape[1]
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
        groups, firsts, curvature = self._runs or self._find_runs(lasso.groups)
        thresholds, l2 = dense(lasso.thresholds[firsts[:-1]]), dense(lasso.l2[firsts[:-1]])
        by_group = firsts * start.shape[1], curvature + l2 * (curvature > 0), thresholds, l2
        problem = MatrixFreeLasso(
            *self._operator, groups, *by_group, start.flatten(), score.flatten()
        )
        rounds = min(MAX_CG_ROUNDS, solver.max_iter)
        gap = run_here(
            solve_matrix_free, problem, float(loss), float(tolerance), rounds, bool(bound)
        )
        return problem.coef.reshape(start.shape), gap

    def _find_runs(self, groups: Groups | None) -> tuple[Groups, Array, Array]:
        """The groups, where each starts, and its mean curvature in standardised coordinates."""
        if groups is None:
            self._runs = singles(0), np.arange(len(self.curvature) + 1), self.curvature
            return self._runs
        firsts = in_runs(groups)[1]
        variances = np.bincount(groups.members, groups.roots**2, len(self.curvature))
        totals = [np.add.reduceat(each, firsts[:-1]) for each in (self.curvature, variances)]
        self._runs = groups, firsts, totals[0] / np.where(totals[1] > 0, totals[1], np.inf)
        return self._runs


class SharedHessian:
    """The Hessian of all rows, for the folds to borrow. It is factorised when first needed.

    With p coefficients, a fold's own differs from it by about sqrt(p / n).
    """

    def __init__(self, approx: Quadratic, prior: Prior, scalars: Array) -> None:
        assert isinstance(approx, MemoryQuadratic)
        self.approx, self.prior, self.scalars, self._lock = approx, prior, scalars, Lock()
        self._unweighted = approx.derivatives.diagonals / approx.rows.weights.clip(1e-300)
        self._factor: FactoredHessian | None = None

    @property
    def factor(self) -> FactoredHessian:
        with self._lock:
            if self._factor is None:
                moments = self.approx.moments(self.prior.ranef)
                self._factor = FactoredHessian(moments, self.prior, self.scalars, by_rows=False)
        return self._factor

    def lent_to(self, approx: Quadratic) -> FactoredHessian:
        """With the fold's own blocks for the random effects, since it may lack whole levels.

        Those cost little. The Schur complement of the other columns stays that of all rows.
        """
        if not self.prior.ranef or approx.query.fold == ALL:
            return self.factor
        lent = copy(self.factor)
        lent.moments = approx.moments(self.prior.ranef)
        lent.absorbed = lent.moments.projections(lent.entries)
        return lent

    def is_accurate_at(self, approx: Quadratic) -> bool:
        """Whether the rows of any fold have about these working weights."""
        assert isinstance(approx, MemoryQuadratic)
        weights = approx.rows.fold_weights(approx.query.fold)[0]
        return _are_close(approx, self._unweighted * weights)
