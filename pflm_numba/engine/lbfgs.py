"""Quasi-Newton steps, which let a costly factor serve after the Hessian has moved away from it.

They are those of L-BFGS (Nocedal and Wright, 2006, algorithm 7.4), with the factor as the first
Hessian. That is the same at every step, so its solves are differences of the plain steps.
"""

import numpy as np

from ..common.arrays import Array
from .prior import Prior
from .proximal_step import Step
from .rows import Point, Quadratic


def _flat(point: Point) -> Array:
    return np.append(*point)


class LBFGS:
    """Learns from the steps of one factor, towards one minimum with no sparse penalty."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        # At each point so far: the point, minus half the gradient, and the factor's plain step.
        self.visits: list[Array] = []

    def _descent(self, here: Quadratic) -> Array:
        (coef, effects), (score, by_ranef), prior = here.point, here.score, self.prior
        score = score.copy()
        score[prior.columns] -= prior.ridge[:, None] * coef[prior.columns]
        return np.append(score, by_ranef - prior.ranef.times(prior.ranef.precision, effects))

    def improved(self, here: Quadratic, plain: Step) -> Step:
        start, descent = _flat(here.point), self._descent(here)
        move, rest = _flat(plain.goal) - start, descent.copy()
        self.visits.append(np.array([start, -descent, -move]))
        # Each has a move, the gradient's change on it, and the factor's solve of that change.
        pairs = [each for each in np.diff(self.visits, axis=0) if each[0] @ each[1] > 0]
        shares = []
        for moved, change, solved in pairs[::-1]:
            shares.append(moved @ rest / (moved @ change))
            rest -= shares[-1] * change
            move -= shares[-1] * solved
        for (moved, change, _), share in zip(pairs, shares[::-1], strict=True):
            move += (share - change @ move / (moved @ change)) * moved
        if not pairs or not (decrement := 2 * float(descent @ move)) > 0:
            return plain
        coef, effects = np.split(
            (start + move).reshape(-1, here.point.coef.shape[1]), [len(here.point.coef)]
        )
        return Step(Point(coef, effects), decrement, 0.0)
