"""A path over lam by Newton's method, in which each solution is found from the last two."""

import numpy as np

from ..compiled.newton import FAST_ENOUGH
from ..engine.newton import Finish, Minimum, Newton
from ..engine.rows import Point, Quadratic, Query, Task
from ..engine.sparse_penalty import SparsePenalty


class NewtonPath:
    def __init__(self, newton: Newton, fold: int) -> None:
        self.newton, self.fold = newton, fold
        self.history: list[tuple[float, Point]] = []  # the last two values of lam, with solutions
        self.last: tuple[Quadratic, SparsePenalty] | None = (
            None  # that was evaluated, and the lasso then
        )
        self.guess: Point | None = None  # the last that was extrapolated

    def ends_at(self, point: Point) -> bool:
        return bool(self.history) and np.array_equal(self.history[-1][1].coef[1:], point.coef[1:])

    def expected(self, lam: float, lasso: SparsePenalty) -> Point:
        """Paths are nearly straight in lam, but a scalar that reaches zero stays there."""
        (before, older), (last, point) = self.history[0], self.history[-1]
        if not lam < last < before:
            return point
        guess = point.towards(older, -min((last - lam) / (before - last), 1.0))
        first = len(guess.coef) - len(lasso.columns)
        # Further from where it was than from its mirror image, it has passed zero.
        stays = lasso.norms(guess.coef + point.coef) > lasso.norms(guess.coef - point.coef)
        guess.coef[first:] *= stays[:, None]
        self.guess = guess
        return guess

    def _still_near(self, start: Point, lasso: SparsePenalty, tolerance: float) -> Quadratic | None:
        """The last evaluation, if the step from there to `start` needs no check."""
        if not self.last or self.last[0].rows.loss.quadratic or np.isinf(lasso.thresholds).any():
            return None
        here, before = self.last
        move = lasso.norms(start.coef - here.point.coef)
        pull = (
            before.thresholds - lasso.thresholds + (before.l2 - lasso.l2) * lasso.norms(start.coef)
        )
        decrement = 2 * np.abs(pull) @ move
        return here if move.any() and FAST_ENOUGH * decrement <= tolerance / 2 else None

    def solve(
        self, start: Point, lam: float, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        known = self._still_near(start, lasso, tolerance) if finish is Finish.UNCHECKED else None
        if known and start is self.guess and start.coef[lasso.columns].all():
            # No scalar is left to enter, so the path stays straight.
            found = Minimum(start, known, tolerance / 2, start.less(start), [])
        else:
            found = yield from self.newton.minimise(
                known or (yield Query(start, self.fold)), lasso, tolerance, finish
            )
        self.last = self.last if found.last is known else (found.last, lasso)
        self.history = [*self.history[-1:], (lam, found.point)]
        return found
