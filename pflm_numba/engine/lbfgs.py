"""L-BFGS steps (Nocedal and Wright, 2006, algorithm 7.4), to reuse a stale factorisation.

The factorised Hessian H0 is the initial one at every step, so H0^-1 times a change of gradient is a
difference of plain Newton steps, and needs no further solve.
"""

import numpy as np

from ..common.arrays import Array
from .prior import Prior
from .proximal_step import Step
from .rows import Point, Quadratic


def _flat(point: Point) -> Array:
    return np.append(*point)


class LBFGS:
    """The history of one minimisation, with one factorisation and no sparse penalty."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        # For each iterate: the point, half the gradient, and H0^-1 times that.
        self.history: list[Array] = []

    def _penalized_score(self, approx: Quadratic) -> Array:
        (coef, effects), (score, by_ranef), prior = approx.point, approx.score, self.prior
        score = score.copy()
        score[prior.columns] -= prior.ridge[:, None] * coef[prior.columns]
        return np.append(score, by_ranef - prior.ranef.times(prior.ranef.precision, effects))

    def improved(self, approx: Quadratic, plain: Step) -> Step:
        """The `plain` step under H0, corrected by the two-loop recursion."""
        start, descent = _flat(approx.point), self._penalized_score(approx)
        move, q = _flat(plain.goal) - start, descent.copy()
        self.history.append(np.array([start, -descent, -move]))
        # The secant pairs with positive curvature: step s, change of gradient y, and H0^-1 y.
        pairs = [pair for pair in np.diff(self.history, axis=0) if pair[0] @ pair[1] > 0]
        alphas = []
        for s, y, solved in pairs[::-1]:
            alphas.append(s @ q / (s @ y))
            q -= alphas[-1] * y
            move -= alphas[-1] * solved
        for (s, y, _), alpha in zip(pairs, alphas[::-1], strict=True):
            move += (alpha - y @ move / (s @ y)) * s
        if not pairs or not (decrement := 2 * float(descent @ move)) > 0:
            return plain
        coef, effects = np.split(
            (start + move).reshape(-1, approx.point.coef.shape[1]), [len(approx.point.coef)]
        )
        return Step(Point(coef, effects), decrement, 0.0)
