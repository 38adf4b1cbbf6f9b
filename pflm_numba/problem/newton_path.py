"""A path over lam by Newton's method, in which each solution is found from the last two."""

import numpy as np

from ..engine.newton import Finish, Minimum, Newton
from ..engine.rows import Point, Query, Task
from ..engine.sparsity import Lasso


class NewtonPath:
    def __init__(self, newton: Newton, fold: int) -> None:
        self.newton, self.fold = newton, fold
        self.history: list[tuple[float, Point]] = []  # the last two values of lam, with solutions

    def ends_at(self, point: Point) -> bool:
        return bool(self.history) and np.array_equal(self.history[-1][1].coef[1:], point.coef[1:])

    def expected(self, lam: float, lasso: Lasso) -> Point:
        """Paths are nearly straight in lam, but a scalar that reaches zero stays there."""
        (before, older), (last, point) = self.history[0], self.history[-1]
        if not lam < last < before:
            return point
        guess = point.towards(older, -min((last - lam) / (before - last), 1.0))
        crossed = np.vecdot(guess.coef[lasso.columns], point.coef[lasso.columns]) <= 0
        guess.coef[lasso.columns[crossed]] = 0.0
        return guess

    def solve(
        self, start: Point, lam: float, lasso: Lasso, tolerance: float, finish: Finish
    ) -> Task[Minimum]:
        here = yield Query(start, self.fold)
        found = yield from self.newton.minimise(here, lasso, tolerance, finish)
        self.history = [*self.history[-1:], (lam, found.point)]
        return found
