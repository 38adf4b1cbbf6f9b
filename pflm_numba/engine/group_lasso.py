"""The group lasso on a Gram matrix: coordinate descent, with Newton steps where that is slow."""

import numpy as np

from ..common.arrays import Array
from ..compiled.group_descent import GroupLasso, sweep_groups
from ..compiled.lasso import DEPENDENT
from ..compiled.threads import run_here
from .whitening import whitener

SWEEPS = 40  # between two rounds of Newton steps, which cost about as much
MOST_ROUNDS, MOST_HALVINGS = 100, 30
IDLE_ROUNDS = 2  # that may gain nothing but rounding


class GroupSolver:
    """For groups of `size` consecutive coefficients. Coefficients are (group, member)."""

    def __init__(self, gram: Array, size: int) -> None:
        count = len(gram) // size
        blocks = gram.reshape(count, size, count, size).diagonal(axis1=0, axis2=2)
        values, self.turns = np.linalg.eigh(blocks.transpose(2, 0, 1))
        self.curvature = values * (values > DEPENDENT * values[:, -1:].clip(0))
        half = (self.turns.mT @ gram.reshape(count, size, -1)).reshape(gram.shape)
        self.gram = (self.turns.mT @ half.T.reshape(count, size, -1)).reshape(gram.shape)

    def solve(
        self,
        start: Array,
        score: Array,
        thresholds: Array,
        loss: float,
        tolerance: float,
        most: int,
    ) -> tuple[Array, float]:
        """The optimum and its gap, from the `loss` at `start` and minus half its gradient there."""
        coef, score = (
            np.einsum("gm,gmk->gk", each, self.turns, order="C") for each in (start, score)
        )
        target = score + (self.gram @ coef.ravel()).reshape(coef.shape)
        energy = loss + float(np.vdot(coef, target + score))
        lasso = GroupLasso(self.gram, self.curvature, thresholds, target, coef, score, energy)
        spare, sweeps, idle = np.zeros(coef.shape[1]), min(SWEEPS, most), 0
        for _ in range(min(most, MOST_ROUNDS)):
            gap = run_here(sweep_groups, lasso, score.ravel(), spare, tolerance, sweeps)
            if gap <= tolerance:
                break
            before = coef.copy()
            for _ in range(len(coef)):
                if not _newton_step(lasso):
                    break
            gain = _objective(lasso, before) - _objective(lasso, coef)
            idle, sweeps = idle + (gain <= 1e-15 * abs(energy)), max(sweeps // 2, 1)
            if idle > IDLE_ROUNDS:
                break
        return np.einsum("gk,gmk->gm", coef, self.turns), gap


def _objective(lasso: GroupLasso, coef: Array) -> float:
    """Less its value with no penalty at `lasso.coef`."""
    norms, move = np.linalg.norm(coef, axis=1), (coef - lasso.coef).ravel()
    penalty = 2 * lasso.threshold[norms > 0] @ norms[norms > 0]
    return float(move @ (lasso.gram @ move - 2 * lasso.score.ravel()) + penalty)


def _newton_step(lasso: GroupLasso) -> bool:
    """Step on the groups that are not zero. Returns whether that brought one to zero."""
    norms, size = np.linalg.norm(lasso.coef, axis=1), lasso.coef.shape[1]
    active = np.flatnonzero(norms)
    places = np.add.outer(active * size, np.arange(size))
    units, thresholds = lasso.coef[active] / norms[active, None], lasso.threshold[active]
    hessian = lasso.gram[np.ix_(places.ravel(), places.ravel())]
    bends = (np.eye(size) - units[:, :, None] * units[:, None]) * (thresholds / norms[active])[
        :, None, None
    ]
    own = np.arange(places.size).reshape(places.shape)
    hessian[own[:, :, None], own[:, None]] += bends
    white = whitener(hessian, 1e-12 * hessian.diagonal())
    excess = lasso.score[active] - thresholds[:, None] * units
    step = np.zeros(lasso.coef.shape)
    step[active] = (white.T @ (white @ excess.ravel())).reshape(excess.shape)
    # The share of the step at which a group passes zero, as seen along its present direction.
    inward = -np.vecdot(step[active], units) * (thresholds > 0)
    passing = np.divide(norms[active], inward, out=np.full(len(active), np.inf), where=inward > 0)
    length, before = min(passing.min(initial=np.inf), 1.0), _objective(lasso, lasso.coef)
    tried = [lasso.coef + length / 2**k * step for k in range(MOST_HALVINGS)]
    if length < 1:
        tried.insert(0, tried[0] * (np.arange(len(step)) != active[passing.argmin()])[:, None])
    for k, coef in enumerate(tried):
        # Next to the optimum a step gains less than rounding, but still closes the gap.
        if _objective(lasso, coef) < before + 1e-15 * abs(before):
            lasso.coef[:] = coef
            lasso.score[:] = lasso.target - (lasso.gram @ coef.ravel()).reshape(coef.shape)
            return length < 1 and k == 0
    return False
