"""One proximal Newton step: the minimum of a quadratic model of the loss, with the penalties."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, dense
from ..compiled.jit import uncompiled
from ..compiled.lasso import DEPENDENT, LASSO, threshold_for
from ..compiled.path import Job, least_squares_paths
from ..compiled.threads import run_here
from .group_lasso import GroupSolver
from .ridge import Whitening

# The final fit's estimated gap must be this share of the tolerance, since it is no bound.
CERTIFIED = 0.01


def thresholds_at(job: Job, fold: int, position: int, first: Array) -> Array:
    """Each scalar's, at one of the job's values of lam. `first` is the lasso's fit of them."""
    lam, factors = job.lams[position], job.factors[fold]
    if job.stage == LASSO:
        return np.asarray(lam / 2 * factors)
    pairs = zip(factors, first, strict=True)
    return np.array([uncompiled(threshold_for)(job.stage, lam, *pair) for pair in pairs], float)


def least_squares_step(
    cov: Array, ridge: Array, thresholds: Array, start: Array, job: Job, tolerance: float
) -> tuple[Array, float]:
    """The job's solver on the moments of [response, ridge block, scalars]: optimum and gap."""
    inner = job._replace(
        ridges=dense(ridge[None]),
        lams=np.full(1, 2.0),
        factors=dense(thresholds[None]),
        tolerances=np.full(1, tolerance),
        coefs=np.append(0.0, start).reshape(1, 1, 1, -1),
        gaps=np.full((1, 1, 1), np.nan),
        stage=LASSO,
    )
    run_here(least_squares_paths, 0, 1, np.zeros(1, np.int64), cov[None], inner)
    return inner.coefs.ravel()[1:], inner.gaps.item()


class Penalties(NamedTuple):
    """Coefficients are (column, linear predictor): the ridge block's and then the scalars'."""

    ridge: Array
    thresholds: Array

    def lasso(self, coef: Array) -> float:
        norms = np.linalg.norm(coef[len(self.ridge) :], axis=1)
        return float(2 * self.thresholds[norms > 0] @ norms[norms > 0])

    def at(self, coef: Array) -> float:
        return float((self.ridge @ coef[: len(self.ridge)] ** 2).sum()) + self.lasso(coef)


class Step(NamedTuple):
    goal: Array
    # The objective's fall on the way there, if the loss were straight. That is up to twice the
    # true fall, and so estimates how far the start is above the optimum.
    promise: float
    inner_gap: float


class Quadratic:
    """A Hessian of half the loss, factored to serve many steps."""

    def __init__(self, hessian: Array, ridge: Array, depth: int) -> None:
        head = len(ridge) * depth
        self.white = Whitening(hessian[:head, :head], ridge.repeat(depth))
        self.shares = self.white.times(hessian[:head, head:])
        self.cov = np.zeros((len(hessian) - head + 1,) * 2)
        gram = np.subtract(hessian[head:, head:], self.shares.T @ self.shares, out=self.cov[1:, 1:])
        spare = gram.diagonal() <= DEPENDENT * hessian.diagonal()[head:]
        self.dependent = spare.reshape(-1, depth).all(axis=1)
        gram[self.dependent.repeat(depth)] = gram[:, self.dependent.repeat(depth)] = 0.0
        self.groups = GroupSolver(gram, depth) if depth > 1 and len(gram) else None

    def step(
        self,
        coef: Array,
        pull: Array,
        loss: float,
        penalties: Penalties,
        job: Job,
        tolerance: float,
    ) -> Step:
        """From `coef`, where `pull` is minus half the gradient of the `loss`."""
        ridge, thresholds = penalties
        score, start = pull.copy(), coef[len(ridge) :]
        score[: len(ridge)] -= ridge[:, None] * coef[: len(ridge)]
        whitened = self.white.times(score[: len(ridge)].ravel())
        rest = score[len(ridge) :] - (whitened @ self.shares).reshape(start.shape)
        scalars, gap = start.copy(), 0.0
        if self.groups:
            scalars, gap = self.groups.solve(start, rest, thresholds, loss, tolerance, job.max_iter)
        elif len(start):
            target = rest[:, 0] + self.cov[1:, 1:] @ start[:, 0]
            self.cov[0] = self.cov[:, 0] = np.append(loss + start.T @ (target + rest[:, 0]), target)
            found = least_squares_step(self.cov, ridge[:0], thresholds, start, job, tolerance)
            scalars[:, 0], gap = found
        # Under separation a scalar's curvature vanishes, though it has not stopped mattering.
        stuck = self.dependent & (thresholds == 0)
        scalars[stuck] = start[stuck]
        left = whitened - self.shares @ (scalars - start).ravel()
        move = self.white.times(left, transposed=True)
        goal = np.vstack([coef[: len(ridge)] + move.reshape(-1, coef.shape[1]), scalars])
        fall = 2 * np.vdot(score, goal - coef) + penalties.lasso(coef) - penalties.lasso(goal)
        return Step(goal, max(float(fall), 0.0), gap)
