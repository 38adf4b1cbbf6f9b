"""Proximal Newton by passes: every fold, mu and lam takes one step in each.

A pass gives every solution its own deviance and gradient, so the optimum is the true one. A Hessian
costs far more, so a few solutions get one, and the others take the nearest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..compiled.newton import MAX_STEPS
from ..compiled.path import Job
from .layout import Layout
from .moments import training_sums
from .observed import Elsewhere
from .passes import Answers, Pass, Questions, hessian_of, linearised_at, working_moments
from .quadratic import CERTIFIED, Penalties, Quadratic, thresholds_at
from .samples import SummedSamples

# The number of Hessians in a pass. Between these, they cost about what the gradients do.
FEWEST_ANCHORS, MOST_ANCHORS = 3, 32
OVERSHOT = 0.7  # If the last step was best cut to less than this share, the next one is cut too.


@dataclass(eq=False)
class Known:
    """What a problem's passes have found, for its fit of all rows and its folds to share."""

    ask: Pass
    plain: Array  # (fold, column, column): the plain `cross_sums` of each fold's own rows
    working: Array  # the same, of the loss linearised at the best fit so far
    null_intercept: float
    null_loss: float
    least_error: float = np.inf


@dataclass(eq=False)
class _Task:
    place: tuple[int, ...]  # fold, mu and lam
    penalties: Penalties
    certified: bool
    best: Array  # the lowest point so far, and its objective
    value: float
    trial: Array | None = None  # the next to be evaluated; None once it has converged
    length: float = 1.0  # of the step to it, as a share of Newton's
    promise: float = np.inf  # what Newton's whole step would gain if the loss were straight

    def best_length(self, value: float) -> float:
        """Where a parabola along the step is lowest, given the objective at `trial`."""
        excess = value - self.value + self.promise * self.length
        return self.promise * self.length**2 / (2 * excess) if 0 < excess < np.inf else 1.0


def _linearised(ask: Pass, coef: Array) -> tuple[float, Array]:
    answers = linearised_at(ask, coef[None])
    return answers.deviances[0, 0], answers.sums[0].sum(axis=0)


class PassSamples(SummedSamples):
    """Once it has solved, the moments of all rows are those at the certified solution."""

    bounds_gap, strides = False, False

    def __init__(self, layout: Layout, known: Known, nobs: int, *, by_fold: bool) -> None:
        self.known, self.by_fold = known, by_fold
        super().__init__(layout, self._training(known.plain), known.plain, nobs)
        self.shares = self.sizes / nobs
        self.null_losses[:], self.null_intercepts[:] = known.null_loss, known.null_intercept
        self.found: dict[tuple[int, bytes], tuple[float, Array]] = {}  # test deviance and pull

    def _training(self, sums: Array) -> Array:
        return training_sums(sums)[1:] if self.by_fold else sums.sum(axis=0, keepdims=True)

    def solve(self, working: Array, job: Job, tick: Callable[[], None]) -> None:
        tasks, head = [], 1 + self.layout.rank
        null = np.append(self.known.null_intercept, np.zeros(len(self.layout.shift) - 1))
        for fold, mu, lam in np.ndindex(job.gaps.shape):
            thresholds = thresholds_at(job, fold, lam, job.coefs[fold, mu, lam, head:])
            penalties = Penalties(np.append(0.0, job.ridges[mu]), thresholds)
            certified = lam == job.certified
            tasks.append(
                _Task((fold, mu, lam), penalties, certified, null, 2 * self.known.null_loss)
            )
        self._first_trials(tasks, job)
        for _ in range(min(job.max_iter, MAX_STEPS) + 1):
            if pending := [task for task in tasks if task.trial is not None]:
                self._step(pending, job)
                tick()

    def _first_trials(self, tasks: list[_Task], job: Job) -> None:
        """Solve the linearised loss that is known already, which takes no pass."""
        sums, models = self._training(self.known.working), dict[tuple[int, ...], Quadratic]()
        for task in tasks:
            fold, _, lam = task.place
            own = sums[fold] / self.shares[fold]
            hessian = hessian_of(self.layout, own)
            if lam == 0:
                models[task.place[:2]], start = (
                    Quadratic(hessian, task.penalties.ridge, 1),
                    task.best,
                )
            start = start * np.isfinite(np.append(task.penalties.ridge, task.penalties.thresholds))
            pull = np.delete(own[1], 1) - hessian @ start
            model, loss = models[task.place[:2]], self.known.null_loss
            step = model.step(start[:, None], pull[:, None], loss, task.penalties, job, 1e-9 * loss)
            task.trial = start = step.goal[:, 0]
        job.gaps[:] = np.inf

    def _distances(self, points: Array, centre: Array) -> Array:
        hessian, moves = hessian_of(self.layout, self.known.working.sum(axis=0)), points - centre
        return np.asarray(np.vecdot(moves @ hessian, moves))

    def _anchors(self, tasks: list[_Task], points: Array) -> dict[int, Array]:
        """The points that get a Hessian, each far from those before; with all points' distances."""
        width = points.shape[1]
        count = min(max(len(points) * (width + 100) // width**2, FEWEST_ANCHORS), MOST_ANCHORS)
        first = [k for k, task in enumerate(tasks) if task.certified] or [len(tasks) - 1]
        anchors = {k: self._distances(points, points[k]) for k in first}
        while (
            len(anchors) < count and (nearest := np.min(list(anchors.values()), axis=0)).max() > 0
        ):
            anchors[int(nearest.argmax())] = self._distances(points, points[nearest.argmax()])
        return anchors

    def _step(self, tasks: list[_Task], job: Job) -> None:
        points, folds = (
            np.array([task.trial for task in tasks]),
            np.array([t.place[0] for t in tasks]),
        )
        anchors = self._anchors(tasks, points)
        held_out = folds if self.by_fold else np.full(len(folds), -1)
        answers = self.known.ask(Questions(points, held_out, list(points[list(anchors)])))
        losses, pulls = (
            answers.deviances[:, 0] / self.shares[folds],
            answers.pulls / self.shares[folds, None],
        )
        values = losses + [task.penalties.at(points[k, :, None]) for k, task in enumerate(tasks)]
        lower = values <= [
            task.value * (1 + 1e-12) + 1e-15 * self.known.null_loss for task in tasks
        ]
        # The Hessian at a point that overshot says little of any other.
        sound = {a: far for a, (k, far) in enumerate(anchors.items()) if lower[k]}
        self._remember(answers, list(anchors), folds)
        models: dict[tuple[int, ...], Quadratic] = {}
        for k, task in enumerate(tasks):
            # A borrowed Hessian may be too flat, and steps would then swing from side to side.
            length = task.best_length(values[k])
            if not lower[k]:
                share = float(np.clip(length / task.length, 0.1, 0.5))
                task.trial = task.best + share * (points[k] - task.best)
                task.length *= share
                continue
            task.best, task.value, fold = points[k], values[k], task.place[0]
            job.coefs[task.place] = task.best
            self.found[fold, task.best.tobytes()] = answers.deviances[k, 1], pulls[k]
            if not sound:
                continue
            anchor = min(sound, key=lambda a: sound[a][k])
            if (key := (anchor, *task.place[:2])) not in models:
                sums = self._own(answers.sums[anchor], fold)
                models[key] = Quadratic(hessian_of(self.layout, sums), task.penalties.ridge, 1)
            tolerance = job.tolerances[fold] * (CERTIFIED if task.certified else 1)
            goal, promise, left = models[key].step(
                task.best[:, None],
                pulls[k, :, None],
                losses[k],
                task.penalties,
                job,
                tolerance / 10,
            )
            task.length, task.promise = length if length < OVERSHOT else 1.0, promise
            trial = (1 - task.length) * task.best + task.length * goal[:, 0]
            task.trial = trial if promise > tolerance else None
            job.gaps[task.place] = max(promise, left)
            if task.certified:
                sums, deviations = self._own(answers.sums[anchor], fold), self.moments[0].deviations
                self.moments = [working_moments(self.layout, sums, deviations)]
                plain = hessian_of(self.layout, self._own(self.known.plain, fold))
                linearise = partial(_linearised, self.known.ask)
                self.elsewhere = Elsewhere(task.best, losses[k], linearise, plain)

    def _own(self, sums: Array, fold: int) -> Array:
        """From each fold's own sums to those of one's training rows, with weights that sum to 1."""
        counted = np.delete(sums, fold, axis=0) if self.by_fold else sums
        return np.asarray(counted.sum(axis=0) / self.shares[fold])

    def _remember(self, answers: Answers, anchors: list[int], folds: Array) -> None:
        """Keep the linearisation at the fit that predicts best, for the final fit to start from."""
        if self.by_fold:
            errors = answers.deviances[anchors, 1] / self.test_weights[folds[anchors]]
            if errors.min() < self.known.least_error:
                self.known.least_error, self.known.working = (
                    errors.min(),
                    answers.sums[errors.argmin()],
                )

    def test_errors(self, working: Array, coefs: Array) -> Array:
        errors = np.empty(coefs.shape[:3])
        for place in np.ndindex(errors.shape):
            errors[place] = self.found.get((place[0], coefs[place].tobytes()), [np.inf])[0]
        return np.asarray(errors / self.test_weights[:, None, None])

    def largest_pulls(self, working: Array, coefs: list[Array], scales: list[Array]) -> Array:
        def largest(fold: int) -> Array:
            pulls = np.array([self.found[fold, coef.tobytes()][1] for coef in coefs[fold]])
            return np.asarray(np.abs(pulls[:, self.layout.penalized].T * scales[fold]).max(axis=1))

        return np.array(list(map(largest, range(len(self)))))
