"""Choosing the kernel and mu of a term whose kernels have full rank, by leaving out rows.

It works on a sample of the rows, and tries each kernel through a few hundred of those. The marginal
likelihood is not used: with so flexible a term, a skewed response misleads it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiled.threads import map_threads
from ..problem.source import Source
from ..progress import report
from ..terms.kernels import Kernel
from ..terms.training import Budget
from .choice import Request
from .complexity import Complexity
from .held_out import least_error
from .left_out import Held, Partialled, RidgePath
from .pilot import Findings
from .reml import HIGHEST, MOST_EDF
from .working_model import LONGEST_STEP, NO_STEP

SAMPLED_ROWS = 3000
# The best few kernels are averaged, if their errors are within this factor of the least.
AVERAGED, WITHIN = 3, 1.25
# The range of mu squared ends at this share of the kernel's variance, where rounding begins.
LOWEST = 1e-11
STEPS_A_DECADE = 8
# A linearised loss is trusted for mu down to this share of the one that it was fitted with.
TRUSTED, MOST_STEPS = 0.3, 25
# Other terms' features may leave out this many degrees of freedom.
HELD_ROUGHLY = 0.3


@dataclass(frozen=True, eq=False)
class Trial:
    """One kernel at its best mu."""

    kernel: Kernel
    mu: float
    error: float  # the mean deviance of the rows left out
    edf: float
    limits: tuple[float, float]  # of mu
    complexity: Complexity
    fitted: Array  # less the offset


class RowTuner:
    """Tunes one term at a time, with the others as they stand."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.design, self.folds = source.sample(SAMPLED_ROWS)
        self.family, self.offset = self.design.family, self.design.predictors.offset
        self.weights = self.design.weights / self.design.weights.sum()
        # The same prior has a larger mu with fewer rows.
        self.scale = math.sqrt(source.weighting.total / self.design.weights.sum())
        self.others: dict[int, Held] = {}
        self.controls = np.zeros(0, np.int64)
        self.eta = self.family.start(self.design.y, self.weights)
        self.settled: dict[int, float] = {}  # the mu that `eta` was last fitted with

    @property
    def leaves_out_all(self) -> bool:
        """Whether its errors are those of all rows, each left out in turn or with its group."""
        return len(self.design) == self.source.nobs and not self.folds

    def hold(self, findings: Findings, requests: list[Request]) -> None:
        """Take the scalars, and the terms that are not tuned here, as the pilot found them."""
        self.controls = findings.controls
        for j, (choice, request) in enumerate(zip(findings.choices, requests, strict=True)):
            term, inputs = self.design.components[j].term, self.design.predictors.inputs[j]
            if term.random_effect:
                features = (np.unique(inputs.codes)[:, None] == inputs.codes) * inputs.multipliers
            elif not term.tuned_by_rows:
                budget = Budget(HELD_ROUGHLY * choice.mu**2)
                features = self._features(j, request.kernels[choice.position], budget)
            else:
                continue
            self.others[j] = Held(features, np.full(len(features), (self.scale * choice.mu) ** 2))

    def _features(self, j: int, kernel: Kernel, budget: Budget) -> Array:
        basis = self.design.components[j].term.learn(kernel, self.source.training_rows[j], budget)
        return basis.project(self.design.predictors.inputs[j])

    def _problem(self, j: int) -> Partialled:
        """The least squares that approximate the loss near `eta`, given all but term j."""
        design, y = self.design, self.design.y
        others = [held for k, held in self.others.items() if k != j]
        ones = np.ones((int(design.intercept), len(design)))
        fixed = design.predictors.scalars[:, self.controls].T
        columns = np.vstack([fixed, *(held.columns for held in others)])
        if design.intercept:
            columns = columns - np.median(columns, axis=1, keepdims=True)
        ridge = np.concatenate([np.zeros(len(ones) + len(fixed)), *(held.ridge for held in others)])
        weights = np.maximum(self.family.curvature(y, self.eta, self.weights), 1e-8 * self.weights)
        response = (
            self.eta - self.offset + self.family.residual(y, self.eta, self.weights) / weights
        )
        return Partialled(response, weights, Held(np.vstack([ones, columns]), ridge))

    def _errors(self, path: RidgePath, mus: Array) -> Array:
        """The mean deviance of the rows left out, at each mu."""
        y, weights, offset = self.design.y, self.weights, self.offset
        if not self.folds:
            return self.family.deviance(
                y, path.leaving_out(self.design.groups, mus) + offset, weights
            )
        by_fold = [
            self.family.deviance(y[rows], eta + offset[rows], weights[rows])
            for rows, eta in path.by_folds(self.folds, mus)
        ]
        return np.asarray(sum(by_fold) / sum(weights[fold.test].sum() for fold in self.folds))

    def _try(
        self, kernel: Kernel, path: RidgePath, allowed: Array | None, least: float = 0.0
    ) -> Trial:
        problem = path.problem
        variance = float(np.square(path.features).sum(axis=0) @ problem.weights) or 1.0
        low = math.sqrt(LOWEST * variance)
        high = max(math.sqrt(HIGHEST * path.eigenvalues.max()), 10 * low)
        mus = high * 10 ** -np.arange(0, math.log10(high / low), 1 / STEPS_A_DECADE)
        room = MOST_EDF * (len(self.design) - np.square(problem.rows).sum())
        mus = mus[: max(np.sum((path.edf(mus) <= room) & (mus >= least)), 1)]
        mus = mus if allowed is None else self.scale * allowed
        errors = np.nan_to_num(self._errors(path, mus), nan=np.inf, posinf=np.inf)
        at = least_error(errors[None])
        mu, error = float(mus[at]), float(errors[at])
        noise = math.sqrt(self.family.dispersion(error))
        nobs = math.ceil(self.source.weighting.mass(self.source.nobs, self.family))
        return Trial(
            kernel=kernel,
            mu=mu / self.scale,
            error=error,
            edf=float(path.edf(mus[[at]])[0]),
            limits=(low, high),
            complexity=Complexity(path.eigenvalues[::-1], nobs, noise, path.norm(mu)),
            fitted=path.fitted(mu),
        )

    def settle(self, j: int, kernel: Kernel, allowed: Array | None, budget: Budget) -> Trial:
        """The best mu for one kernel, with a family's loss linearised at its own fit."""
        features, linear = self._features(j, kernel, budget), self.family.least_squares
        for _ in range(MOST_STEPS):
            problem = self._problem(j)
            path, least = RidgePath(problem, features), 0.0
            if not linear:
                start = math.sqrt(path.eigenvalues.max()) / 10
                least = TRUSTED * self.settled.get(j, start)
            trial = self._try(kernel, path, allowed, least)
            self.settled[j], step = self.scale * trial.mu, trial.fitted + self.offset - self.eta
            self.eta = self.eta + step / (
                1 if linear else max(np.abs(step).max() / LONGEST_STEP, 1)
            )
            if linear or np.average(step**2, weights=problem.weights) <= NO_STEP**2:
                break
        self.others[j] = Held(features, np.full(len(features), self.settled[j] ** 2))
        return trial

    def choose(self, j: int, request: Request) -> Trial:
        """The mean of the best few kernels, each in proportion to its prior variance."""
        term, budget = self.design.components[j].term, Budget.for_trial(self.source.nobs)
        if len(request.kernels) == 1 or not self.family.least_squares:
            first = self.settle(j, request.kernels[0], request.mus, budget)
            if len(request.kernels) == 1:
                return first
        problem, trials, waiting = self._problem(j), list[Trial](), request.kernels

        def tried(kernel: Kernel) -> Trial:
            return self._try(kernel, RidgePath(problem, self._features(j, kernel, budget)), None)

        while waiting:
            report("Choosing kernels", len(trials), len(trials) + len(waiting))
            trials = sorted([*trials, *map_threads(tried, waiting)], key=lambda trial: trial.error)
            best = [trial for trial in trials[:AVERAGED] if trial.error <= WITHIN * trials[0].error]
            known = [trial.kernel for trial in trials]
            near = (
                kernel for trial in trials[:AVERAGED] for kernel in term.neighbours(trial.kernel)
            )
            waiting = [kernel for kernel in dict.fromkeys(near) if kernel not in known]
        best = best or trials[:1]
        variances = np.array([trial.mu**-2 for trial in best])
        blend = term.blended([trial.kernel for trial in best], variances / variances.sum(), known)
        self.settled[j] = self.scale / math.sqrt(variances.mean()) / TRUSTED
        return self.settle(j, blend, None, budget)
