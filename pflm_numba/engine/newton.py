"""The proximal Newton method (Lee, Sun and Saunders, 2014), with a backtracking line search.

It minimises F = f + h, where f is the mean deviance plus the quadratic penalty, and h is the sparse
penalty. With g and H the gradient and Hessian of f at x, expanding f to second order gives

    d = argmin g'd + d'H d / 2 + h(x + d),    decrement = h(x) - h(x + d) - g'd.

If h = 0, then d = -H^-1 g is the step of penalised IRLS, and g'H^-1 g is the (squared) Newton
decrement. The step length t meets the Armijo condition F(x + t d) <= F(x) - c t decrement, where c
is `ARMIJO`. The step covers a working set of scalars, which is renewed when another violates
the KKT conditions: a zero coefficient's score must not exceed its threshold.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.newton import MAX_CONTRACTION, MAX_STEPS, NEAR_THRESHOLD
from .certificate import duality_gap, is_certifiable
from .lbfgs import LBFGS
from .memory_rows import MemoryRows
from .prior import Prior
from .proximal_step import FactoredHessian, SharedHessian, Solver, Step, plan_subproblem
from .rows import Null, Point, Quadratic, Query, Rows, Task
from .sparse_penalty import SparsePenalty

# A full step with the exact Hessian gains half its decrement. One with under two thirds of the true
# curvature, which would oscillate, gains less than this fraction.
ARMIJO = 0.25
# If a duality gap is asked for and the loss has none, the tolerance is multiplied by this.
UNCERTIFIED_MARGIN = 0.01
# Beyond this many nonzero coefficients, a slow matrix-free lasso cannot switch to a Gram matrix.
MAX_GRAM_SIZE = 5000
# A factorisation costs about one step for every so many entries, once it has enough flops to
# outweigh the interpreter's overhead.
ENTRIES_PER_STEP, COSTLY = 16, 3e7
# A Hessian covers all scalars if they have so few entries, or are so few for each column of the
# ridge block. That costs at most twice as much, and saves renewing it whenever one enters.
FEW_ENTRIES, FEW_BESIDE = 32, 0.4
TIGHTENING = 1e-3  # multiplies the inner tolerance after a step of zero
MAX_LBFGS_STEPS = 30  # Slower convergence means that the factorised Hessian is too stale.


class Finish(Enum):
    """The stopping criterion."""

    UNCHECKED = 0  # the last step is predicted to end within the tolerance
    CHECKED = 1  # the decrement of the step from it, or to it, is within the tolerance
    CERTIFIED = 2  # the duality gap is within the tolerance


class Minimum(NamedTuple):
    point: Point
    last: Quadratic  # the last approximation: at `point`, or at the start of the last step
    gap: float
    move: Point  # the last Newton direction
    decrements: list[float]  # of all steps


def line_search(
    query: Query,
    goal: Point,
    ceiling: float,
    decrement: float,
    penalty: Callable[[Point], float],
    least: float = 0.0,
) -> Task[Quadratic | None]:
    """Backtrack from `goal` towards the query's point until the Armijo condition holds.

    `ceiling` is the objective at the start plus its rounding error. Returns None once the step
    length is negligible, or its predicted decrease falls below `least`.
    """
    length = 1.0
    while length == 1 or (length > 1e-15 and length * decrement >= least):
        trial = yield query._replace(point=query.point.towards(goal, length))
        rise = trial.deviance + penalty(trial.point) - ceiling
        if rise <= -ARMIJO * length * decrement:
            return trial
        # Safeguarded quadratic interpolation.
        shrinkage = decrement * length / (2 * (rise + decrement * length))
        length *= min(shrinkage, 0.5) if shrinkage > 0.1 else 0.1
    return None


def no_worse_than(null: Null, query: Query) -> Task[Quadratic]:
    """Backtrack from the query's point to `null` until the deviance is at most twice the null's."""
    start = query._replace(point=null.point)
    approx = yield from line_search(start, query.point, 2 * null.deviance, 0.0, lambda _: 0.0)
    return approx or (yield start)


def lbfgs_budget(rows: Rows, prior: Prior) -> int:
    """The number of L-BFGS steps that cost as much as a factorisation, with no sparse penalty.

    It is 0 if a coefficient is unpenalised: only exact Newton steps show whether that diverges.
    """
    if not isinstance(rows, MemoryRows) or rows.loss.quadratic or not prior.ridge.all():
        return 0
    entries = len(prior.columns) * rows.loss.n_eta
    is_costly = entries**2 * (len(rows.y) + entries / 3) > COSTLY
    return min(entries // ENTRIES_PER_STEP, MAX_LBFGS_STEPS) * is_costly


class Newton:
    """Reuses its factorised Hessian while that is accurate enough, across minimisations too."""

    def __init__(self, prior: Prior, solver: Solver = Solver()) -> None:  # noqa: B008
        self.prior, self.solver = prior, solver
        self.factor: FactoredHessian | None = None
        self.working_set = np.zeros(0, np.int64)  # as positions among the lasso's columns
        self.by_rows = solver.accelerate is None  # whether the lasso may be matrix-free
        # Hessians to try before its own. Each covers all scalars.
        self.shared: list[SharedHessian] = []
        self._borrowed: SharedHessian | None = None

    def minimise(
        self, approx: Quadratic, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        """Minimise F, starting from the point of `approx`."""
        if approx.rows.loss.quadratic:
            return (yield from self._least_squares(approx, lasso, tolerance, finish))
        decrements, move, gap = [np.inf], approx.point.minus(approx.point), np.inf
        certify = finish is Finish.CERTIFIED and is_certifiable(approx.rows)
        tolerance *= UNCERTIFIED_MARGIN if finish is Finish.CERTIFIED and not certify else 1
        steps, strictness = min(self.solver.max_iter, MAX_STEPS), 1.0
        lbfgs_steps = min(lbfgs_budget(approx.rows, self.prior), steps - 1)
        if (self.factor or self.shared) and lbfgs_steps and not len(lasso.columns):
            self.factor, self.shared = self.factor or self.shared[0].lent_to(approx), []
            outcome = yield from self._quasi_newton(approx, lbfgs_steps, tolerance, certify=certify)
            if isinstance(outcome, Minimum):
                return outcome
            approx, steps, self.factor = outcome, steps - lbfgs_steps, None
        for _ in range(steps):
            # Convergence is quadratic, so the gap is small only if the last decrement's square is.
            is_due = certify and (
                len(decrements) == 1 or decrements[-1] ** 2 <= tolerance * max(approx.deviance, 1)
            )
            if is_due and (gap := duality_gap(approx, self.prior, lasso)) <= tolerance:
                return Minimum(approx.point, approx, gap, move, decrements)
            is_fresh = self._refactorise(approx, lasso)
            # A nearly linear loss magnifies the subproblem's error, so solve that more exactly.
            strictness *= TIGHTENING if certify and decrements[-1] == 0 else 1
            goal, decrement, inner_gap = self._step(approx, lasso, strictness * tolerance, finish)
            is_slow = decrement > MAX_CONTRACTION * decrements[-1] and not is_fresh
            is_trusted = is_fresh or (len(decrements) > 1 and not is_slow)
            decrements, move = [*decrements, decrement], goal.minus(approx.point)
            gap = max(MAX_CONTRACTION * decrement, inner_gap)
            if finish is Finish.UNCHECKED and not is_slow and gap <= tolerance:
                return Minimum(goal, approx, gap, move, decrements)
            gap, is_last = (
                max(decrement, inner_gap),
                not certify and is_trusted and decrement <= tolerance,
            )
            if is_last and approx.rows.by_passes:
                break
            accepted = yield from self._line_search(
                approx, goal, decrement, lasso, 0.0 if certify else tolerance / 10
            )
            if is_slow or accepted is None or accepted.point is not goal:
                self.factor = None
            approx = accepted or approx
            if is_last or (accepted is None and is_fresh):
                break
        gap = duality_gap(approx, self.prior, lasso) if certify else gap
        return Minimum(approx.point, approx, gap, move, decrements)

    def _quasi_newton(
        self, approx: Quadratic, steps: int, tolerance: float, *, certify: bool
    ) -> Task[Minimum | Quadratic]:
        """L-BFGS from a nearby fit's Hessian. Returns the last approximation if not converged."""
        none, lbfgs, decrements = SparsePenalty.none(), LBFGS(self.prior), [np.inf]
        for _ in range(steps):
            goal, decrement, _ = lbfgs.improved(
                approx, self._step(approx, none, 0.0, Finish.CHECKED)
            )
            # A stale Hessian may understate the first decrement by any amount.
            is_trusted = len(decrements) > 1 and decrement <= decrements[-1] / 2
            decrements, move = [*decrements, decrement], goal.minus(approx.point)
            if decrement <= tolerance and certify:
                if (gap := duality_gap(approx, self.prior, none)) <= tolerance:
                    return Minimum(approx.point, approx, gap, move, decrements)
            elif decrement <= tolerance and is_trusted:
                return Minimum(goal, approx, decrement, move, decrements)
            if not (accepted := (yield from self._line_search(approx, goal, decrement, none, 0.0))):
                break
            approx = accepted
        return approx

    def _least_squares(
        self, approx: Quadratic, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        """One step is exact, unless the inner lasso stopped early or the working set was short."""
        for _ in range(min(self.solver.max_iter, MAX_STEPS)):
            self._refactorise(approx, lasso)
            goal, _, gap = self._step(approx, lasso, tolerance, finish)
            move = goal.minus(approx.point)
            if gap > tolerance or self._is_partial(lasso):
                approx = yield approx.query._replace(point=goal)
                gap = gap if self._covers_violators(approx, lasso) else np.inf
            if gap <= tolerance:
                break
        return Minimum(goal, approx, gap, move, [])

    def _is_partial(self, lasso: SparsePenalty) -> bool:
        return len(self.working_set) < len(lasso.columns)

    def _working_set(self, approx: Quadratic, lasso: SparsePenalty, fraction: float) -> Array:
        """Flag the active scalars, and those whose scores exceed `fraction` of their thresholds."""
        is_near = lasso.score_norms(approx.score.coef) > fraction * lasso.thresholds
        return np.asarray((lasso.norms(approx.point.coef) > 0) | is_near)

    def _covers_violators(self, approx: Quadratic, lasso: SparsePenalty) -> bool:
        """Whether all scalars outside the working set are zero and meet the KKT conditions."""
        if not self._is_partial(lasso):
            return True
        return not np.delete(self._working_set(approx, lasso, 1.0), self.working_set).any()

    def _refactorise(self, approx: Quadratic, lasso: SparsePenalty) -> bool:
        """Renew the working set and the factorisation if stale, and return whether it did."""
        is_accurate = self.factor and (self._borrowed or self.factor).is_accurate_at(approx)
        if is_accurate and self._covers_violators(approx, lasso):
            return False
        self.working_set, by_rows = np.arange(len(lasso.columns)), False
        offered = [] if self._borrowed and not self.factor else self.shared  # It has been slow.
        self._borrowed = next((each for each in offered if each.is_accurate_at(approx)), None)
        if self._borrowed:
            self.factor = self._borrowed.lent_to(approx)
            return False
        few = max(FEW_ENTRIES / approx.rows.loss.n_eta, FEW_BESIDE * len(self.prior.columns))
        if len(lasso.columns) > few and not approx.rows.by_passes:
            self.working_set = np.flatnonzero(self._working_set(approx, lasso, NEAR_THRESHOLD))
            if self.by_rows:
                self.working_set, by_rows = plan_subproblem(
                    approx.products, lasso, self.working_set
                )

        def build() -> FactoredHessian:
            moments = approx.moments(self.prior.ranef)
            return FactoredHessian(
                moments, self.prior, lasso.columns[self.working_set], by_rows=by_rows
            )

        self.factor = approx.shared(id(self.prior), build)
        return True

    def _step(
        self, approx: Quadratic, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Step:
        assert self.factor
        working = lasso.take(self.working_set)
        is_certified, is_final = finish is Finish.CERTIFIED, approx.rows.loss.quadratic
        inner_tol = tolerance * (1 if is_final else 1e-3 if is_certified else 0.1)
        step = self.factor.step(approx, working, self.solver, inner_tol, bound=is_certified)
        size = np.count_nonzero(step.goal.coef[working.columns])
        if self.factor.by_rows and step.inner_gap > tolerance and size <= MAX_GRAM_SIZE:
            self.factor, self.by_rows = None, False  # The scalars are too collinear.
        return step

    def _line_search(
        self, approx: Quadratic, goal: Point, decrement: float, lasso: SparsePenalty, least: float
    ) -> Task[Quadratic | None]:
        def penalty_at(point: Point) -> float:
            return self.prior.penalty(*point) + lasso.penalty(point.coef)

        value = approx.deviance + penalty_at(approx.point)
        ceiling = value + approx.rounding + 1e-13 * abs(value)
        return (yield from line_search(approx.query, goal, ceiling, decrement, penalty_at, least))


def ridge_minimum(prior: Prior, start: Query | Quadratic, tolerance: float) -> Task[Minimum]:
    """Minimise the mean deviance plus the quadratic penalty alone."""
    approx = start if isinstance(start, Quadratic) else (yield start)
    return (
        yield from Newton(prior).minimise(approx, SparsePenalty.none(), tolerance, Finish.CHECKED)
    )
