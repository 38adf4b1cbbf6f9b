"""The proximal Newton method that serves paths, tuning and inference, and its line search.

It minimises the mean deviance, plus the prior's penalty, plus the lasso's.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.newton import FAST_ENOUGH, MAX_STEPS, NEAR
from .certificate import duality_gap, is_certifiable
from .lbfgs import LBFGS
from .memory_rows import MemoryRows
from .prior import Prior
from .proximal_step import Factor, Solver, Step, plan_subproblem
from .rows import Null, Point, Quadratic, Query, Rows, Task
from .sparse_penalty import SparsePenalty

# A step must gain this share of its promise. An exact Hessian gains a half, and one that is less
# than two thirds of the truth, whose steps would swing from side to side, gains less than this.
SUFFICIENT = 0.25
# Where a certificate is asked for and the loss has none, the estimated gap must be this share of
# the tolerance.
UNCERTIFIED = 0.01
# Beyond this many coefficients, a Gram matrix is no way out for a lasso that converges slowly.
MOST_IN_GRAM = 5000
# A factor costs about as much as a step for each so many of its entries, if its multiplications
# outweigh Python's own work on a few steps.
ENTRIES_A_STEP, COSTLY = 16, 3e7
STRICTER = 1e-3  # by which the lasso's tolerance falls after a step that did not move
MOST_SECANTS = 30  # A factor that has not converged by then is too far from the Hessian.


class Finish(Enum):
    """How well a solution must be known."""

    UNCHECKED = 0  # it is the end of a step that is expected to leave less than the tolerance
    CHECKED = 1  # a step from it, or the step to it, promised less than that
    CERTIFIED = 2  # by its duality gap


class Minimum(NamedTuple):
    point: Point
    last: Quadratic  # that was evaluated: at `point`, or where the step to that began
    gap: float
    move: Point  # the last step's, in full
    decrements: list[float]  # of all steps


def line_search(
    query: Query,
    goal: Point,
    ceiling: float,
    decrement: float,
    penalty: Callable[[Point], float],
    least: float = 0.0,
) -> Task[Quadratic | None]:
    """Go from the query's point towards `goal`, as far as gains a share of the promise.

    `ceiling` is the objective at the start, with its rounding. None is returned if only rounding
    is left, or a shorter step would promise less than `least`.
    """
    length = 1.0
    while length == 1 or (length > 1e-15 and length * decrement >= least):
        there = yield query._replace(point=query.point.towards(goal, length))
        rise = there.deviance + penalty(there.point) - ceiling
        if rise <= -SUFFICIENT * length * decrement:
            return there
        # To the lowest point of a parabola, within reason.
        share = decrement * length / (2 * (rise + decrement * length))
        length *= min(share, 0.5) if share > 0.1 else 0.1
    return None


def no_worse_than(null: Null, query: Query) -> Task[Quadratic]:
    """The loss at a point that may have overshot wildly, or else on the way there from `null`."""
    start = query._replace(point=null.point)
    found = yield from line_search(start, query.point, 2 * null.deviance, 0.0, lambda _: 0.0)
    return found or (yield start)


def patience(rows: Rows, prior: Prior) -> int:
    """How many quasi-Newton steps a factor is worth, where there is no sparse penalty.

    Only exact steps show whether a coefficient without a prior is running away.
    """
    if not isinstance(rows, MemoryRows) or rows.loss.quadratic or not prior.ridge.all():
        return 0
    entries = len(prior.columns) * rows.loss.n_eta
    is_costly = entries**2 * (len(rows.y) + entries / 3) > COSTLY
    return min(entries // ENTRIES_A_STEP, MOST_SECANTS) * is_costly


class Newton:
    """Keeps its factor for as long as that serves, from one minimum to the next too."""

    def __init__(self, prior: Prior, solver: Solver = Solver()) -> None:  # noqa: B008
        self.prior, self.solver = prior, solver
        self.factor: Factor | None = None
        self.chosen = np.zeros(0, np.int64)  # the factor's scalars, by their places in the lasso
        self.by_rows = solver.accelerate is None  # whether it may do without a Gram matrix

    def minimise(
        self, here: Quadratic, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        """From `here`, which the caller has had evaluated."""
        if here.rows.loss.quadratic:
            return (yield from self._least_squares(here, lasso, tolerance, finish))
        decrements, move, gap = [np.inf], here.point.less(here.point), np.inf
        certify = finish is Finish.CERTIFIED and is_certifiable(here.rows)
        tolerance *= UNCERTIFIED if finish is Finish.CERTIFIED and not certify else 1
        steps, strictness = min(self.solver.max_iter, MAX_STEPS), 1.0
        rough = min(patience(here.rows, self.prior), steps - 1)
        if self.factor and rough and not len(lasso.columns):
            found = yield from self._quasi_newton(here, rough, tolerance, certify=certify)
            if isinstance(found, Minimum):
                return found
            here, steps, self.factor = found, steps - rough, None
        for _ in range(steps):
            # A step leaves about the square of its promise, so after a long one no gap is small.
            is_due = certify and (
                len(decrements) == 1 or decrements[-1] ** 2 <= tolerance * max(here.deviance, 1)
            )
            if is_due and (gap := duality_gap(here, self.prior, lasso)) <= tolerance:
                return Minimum(here.point, here, gap, move, decrements)
            is_fresh = self._renew(here, lasso)
            # A nearly straight loss magnifies what the lasso leaves, which then must be less.
            strictness *= STRICTER if certify and decrements[-1] == 0 else 1
            goal, decrement, left = self._step(here, lasso, strictness * tolerance, finish)
            is_slow = decrement > FAST_ENOUGH * decrements[-1] and not is_fresh
            is_trusted = is_fresh or (len(decrements) > 1 and not is_slow)
            decrements, move = [*decrements, decrement], goal.less(here.point)
            gap = max(FAST_ENOUGH * decrement, left)
            if finish is Finish.UNCHECKED and not is_slow and gap <= tolerance:
                return Minimum(goal, here, gap, move, decrements)
            gap, is_last = (
                max(decrement, left),
                not certify and is_trusted and decrement <= tolerance,
            )
            if is_last and here.rows.by_passes:
                break
            there = yield from self._line_search(
                here, goal, decrement, lasso, 0.0 if certify else tolerance / 10
            )
            if is_slow or there is None or there.point is not goal:
                self.factor = None
            here = there or here
            if is_last or (there is None and is_fresh):
                break
        gap = duality_gap(here, self.prior, lasso) if certify else gap
        return Minimum(here.point, here, gap, move, decrements)

    def _quasi_newton(
        self, here: Quadratic, steps: int, tolerance: float, *, certify: bool
    ) -> Task[Minimum | Quadratic]:
        """With the factor of a fit nearby. Gives where it ended, if that is short."""
        none, secants, decrements = SparsePenalty.none(), LBFGS(self.prior), [np.inf]
        for _ in range(steps):
            goal, decrement, _ = secants.improved(here, self._step(here, none, 0.0, Finish.CHECKED))
            # Another's Hessian may understate the first promise by any amount.
            is_trusted = len(decrements) > 1 and decrement <= decrements[-1] / 2
            decrements, move = [*decrements, decrement], goal.less(here.point)
            if decrement <= tolerance and certify:
                if (gap := duality_gap(here, self.prior, none)) <= tolerance:
                    return Minimum(here.point, here, gap, move, decrements)
            elif decrement <= tolerance and is_trusted:
                return Minimum(goal, here, decrement, move, decrements)
            if not (there := (yield from self._line_search(here, goal, decrement, none, 0.0))):
                break
            here = there
        return here

    def _least_squares(
        self, here: Quadratic, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        """One step is enough, unless its lasso was left unfinished or lacked a scalar."""
        for _ in range(min(self.solver.max_iter, MAX_STEPS)):
            self._renew(here, lasso)
            goal, _, gap = self._step(here, lasso, tolerance, finish)
            move = goal.less(here.point)
            if gap > tolerance or self._is_partial(lasso):
                here = yield here.query._replace(point=goal)
                gap = gap if self._covers(here, lasso) else np.inf
            if gap <= tolerance:
                break
        return Minimum(goal, here, gap, move, [])

    def _is_partial(self, lasso: SparsePenalty) -> bool:
        return len(self.chosen) < len(lasso.columns)

    def _wanted(self, here: Quadratic, lasso: SparsePenalty, nearness: float) -> Array:
        """Flag the scalars that are in, or whose scores pass that share of their thresholds."""
        is_near = lasso.score_norms(here.score.coef) > nearness * lasso.thresholds
        return np.asarray((lasso.norms(here.point.coef) > 0) | is_near)

    def _covers(self, here: Quadratic, lasso: SparsePenalty) -> bool:
        if not self._is_partial(lasso):
            return True
        return not np.delete(self._wanted(here, lasso, 1.0), self.chosen).any()

    def _renew(self, here: Quadratic, lasso: SparsePenalty) -> bool:
        """Make a new factor, and say so, unless the last still serves and lacks no scalar."""
        if self.factor and self.factor.serves(here) and self._covers(here, lasso):
            return False
        self.chosen, by_rows = np.arange(len(lasso.columns)), False
        if len(lasso.columns) and not here.rows.by_passes:
            self.chosen = np.flatnonzero(self._wanted(here, lasso, NEAR))
            if self.by_rows and not lasso.groups:
                self.chosen, by_rows = plan_subproblem(here.products, lasso.columns, self.chosen)

        def build() -> Factor:
            moments = here.moments(self.prior.ranef)
            return Factor(moments, self.prior, lasso.columns[self.chosen], by_rows=by_rows)

        self.factor = here.shared(id(self.prior), build)
        return True

    def _step(
        self, here: Quadratic, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Step:
        assert self.factor
        own = lasso.take(self.chosen)
        is_certified, is_final = finish is Finish.CERTIFIED, here.rows.loss.quadratic
        inner = tolerance * (1 if is_final else 1e-3 if is_certified else 0.1)
        step = self.factor.step(here, own, self.solver, inner, bound=is_certified)
        size = np.count_nonzero(step.goal.coef[own.columns])
        if self.factor.by_rows and step.inner_gap > tolerance and size <= MOST_IN_GRAM:
            self.factor, self.by_rows = None, False  # The scalars are too alike.
        return step

    def _line_search(
        self, here: Quadratic, goal: Point, decrement: float, lasso: SparsePenalty, least: float
    ) -> Task[Quadratic | None]:
        def penalty_at(point: Point) -> float:
            return self.prior.penalty(*point) + lasso.penalty(point.coef)

        value = here.deviance + penalty_at(here.point)
        ceiling = value + here.rounding + 1e-13 * abs(value)
        return (yield from line_search(here.query, goal, ceiling, decrement, penalty_at, least))


def ridge_minimum(prior: Prior, start: Query | Quadratic, tolerance: float) -> Task[Minimum]:
    """With no sparse penalty."""
    here = start if isinstance(start, Quadratic) else (yield start)
    return (
        yield from Newton(prior).minimise(here, SparsePenalty.none(), tolerance, Finish.CHECKED)
    )
