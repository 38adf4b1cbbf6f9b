"""A predictor-corrector path over lam: linear extrapolation, and then proximal Newton steps."""

import numpy as np

from ..compiled.newton import MAX_CONTRACTION
from ..engine.newton import Finish, Minimum, Newton
from ..engine.rows import Point, Quadratic, Query, Task
from ..engine.sparse_penalty import SparsePenalty


class NewtonPath:
    def __init__(self, newton: Newton, fold: int) -> None:
        self.newton, self.fold = newton, fold
        self.history: list[tuple[float, Point]] = []  # the last two values of lam, with solutions
        # The last quadratic approximation, with the penalty at the time.
        self.last: tuple[Quadratic, SparsePenalty] | None = None
        self.guess: Point | None = None  # the last point that was extrapolated

    def ends_at(self, point: Point) -> bool:
        return bool(self.history) and np.array_equal(self.history[-1][1].coef[1:], point.coef[1:])

    def extrapolate(self, lam: float, lasso: SparsePenalty) -> Point:
        """Paths are nearly linear in lam, but a scalar that reaches zero stays there."""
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

    def _reusable_approx(
        self, start: Point, lasso: SparsePenalty, tolerance: float
    ) -> Quadratic | None:
        """The last quadratic approximation, if the Newton decrement to `start` is small."""
        if not self.last or self.last[0].rows.loss.quadratic or np.isinf(lasso.thresholds).any():
            return None
        approx, before = self.last
        move = lasso.norms(start.coef - approx.point.coef)
        penalty_change = (
            before.thresholds - lasso.thresholds + (before.l2 - lasso.l2) * lasso.norms(start.coef)
        )
        decrement = 2 * np.abs(penalty_change) @ move
        return approx if move.any() and MAX_CONTRACTION * decrement <= tolerance / 2 else None

    def solve(
        self, start: Point, lam: float, lasso: SparsePenalty, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        approx = (
            self._reusable_approx(start, lasso, tolerance) if finish is Finish.UNCHECKED else None
        )
        if approx and start is self.guess and start.coef[lasso.columns].all():
            # No scalar is left to enter, so the path stays linear.
            minimum = Minimum(start, approx, tolerance / 2, start.minus(start), [])
        else:
            minimum = yield from self.newton.minimise(
                approx or (yield Query(start, self.fold)), lasso, tolerance, finish
            )
        self.last = self.last if minimum.last is approx else (minimum.last, lasso)
        self.history = [*self.history[-1:], (lam, minimum.point)]
        return minimum
