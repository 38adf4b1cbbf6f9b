"""Choosing the kernel and mu of a term whose kernels have full rank, by leaving out rows.

It works on a sample of the rows, and tries each kernel through a few hundred of those. The marginal
likelihood is not used: with so flexible a term, a skewed response misleads it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, as_dense
from ..common.progress import report
from ..compiled.threads import map_threads
from ..problem.sources import Source
from ..problem.units import distinct_rows
from ..terms.kernels import Kernel
from ..terms.training import Budget
from .choice import Request
from .complexity import Complexity
from .held_out import least_error
from .left_out import Held, Partialled, RidgePath
from .pilot import Findings
from .reml import HIGHEST, MOST_EDF

SAMPLED_ROWS = 3000
# The best few kernels are averaged, if their errors are within this factor of the least.
AVERAGED, WITHIN = 3, 1.25
# The range of mu squared ends at this share of the kernel's variance, where rounding begins.
LOWEST = 1e-11
STEPS_A_DECADE = 8
# Other terms' features may leave out this many degrees of freedom.
HELD_ROUGHLY = 0.3


@dataclass(frozen=True, eq=False)
class Trial:
    """One kernel at its best mu."""

    kernel: Kernel
    mu: float
    error: float  # the mean squared error of the rows left out
    edf: float
    limits: tuple[float, float]  # of mu
    complexity: Complexity


class RowTuner:
    """Tunes one term at a time, with the others as they stand.

    A loss other than least squares is linearised at the data. At a fit, each row's working
    response would give away its neighbours' outcomes, and the roughest kernel would seem best.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.design, self.folds = source.sample(SAMPLED_ROWS)
        family, y, total = self.design.family, self.design.y, self.design.weights.sum()
        offset, shares = self.design.predictors.offset, self.design.weights / total
        response, self.weights = family.loss.rough_regression(y, offset, shares)
        self.response = np.atleast_2d(response)
        # The same prior has a larger mu with fewer rows.
        self.scale = math.sqrt(source.weighting.total / total)
        self.distinct = distinct_rows(self.design)
        self.others: dict[int, Held] = {}
        self.controls = np.zeros(0, np.int64)

    def hold(self, findings: Findings, requests: list[Request]) -> None:
        """Take the scalars, and the terms that are not tuned here, as the pilot found them."""
        self.controls = findings.controls
        mus = {j: choice.mu for j, choice in findings.choices.items()}
        mus |= zip(findings.levels.components, findings.levels.mus, strict=True)
        for j, mu in sorted(mus.items()):
            term, inputs = self.design.components[j].term, self.design.predictors.inputs[j]
            if term.random_effect:
                features = (np.unique(inputs.codes)[:, None] == inputs.codes) * inputs.multipliers
            elif not term.tuned_by_rows:
                budget = Budget(HELD_ROUGHLY * mu**2)
                features = self._features(
                    j, requests[j].kernels[findings.choices[j].position], budget
                )
            else:
                continue
            self._keep(j, features, mu)

    def _keep(self, j: int, features: Array, mu: float) -> None:
        self.others[j] = Held(features, np.full(len(features), (self.scale * mu) ** 2))

    def _features(self, j: int, kernel: Kernel, budget: Budget) -> Array:
        basis = self.design.components[j].term.learn(kernel, self.source.training_rows[j], budget)
        return basis.project(self.design.predictors.inputs[j])

    def _problem(self, j: int) -> Partialled:
        """The least squares that are left to term j."""
        design = self.design
        others = [held for k, held in self.others.items() if k != j]
        ones = np.ones((int(design.intercept), len(design)))
        fixed = as_dense(design.predictors.scalars[:, self.controls]).T
        columns = np.vstack([self.response, fixed, *(held.columns for held in others)])
        if design.intercept:
            columns -= np.median(columns, axis=1, keepdims=True)
        ridge = np.concatenate([np.zeros(len(ones) + len(fixed)), *(held.ridge for held in others)])
        response, columns = np.split(columns, [len(self.response)])
        held = Held(np.vstack([ones, columns]), ridge)
        return Partialled(response, self.weights, held, self.folds)

    def _try(
        self, kernel: Kernel, features: Array, problem: Partialled, allowed: Array | None = None
    ) -> Trial:
        path = RidgePath(problem, features)
        variance = float(np.square(features).sum(axis=0) @ self.weights) or 1.0
        low = math.sqrt(LOWEST * variance)
        high = max(math.sqrt(HIGHEST * path.eigenvalues.max()), 10 * low)
        mus = high * 10 ** -np.arange(0, math.log10(high / low), 1 / STEPS_A_DECADE)
        room = MOST_EDF * (self.distinct - np.square(problem.rows).sum())
        mus = mus[: max(np.sum(path.edf(mus) <= room), 1)]
        mus = mus if allowed is None else self.scale * allowed
        errors = path.fold_errors(mus) if self.folds else path.errors(self.design.groups, mus)
        at = least_error(errors[None])
        mu, error = float(mus[at]), float(errors[at])
        nobs = math.ceil(self.source.weighting.effective_size(self.source.nobs, self.design.family))
        return Trial(
            kernel=kernel,
            mu=mu / self.scale,
            error=error,
            edf=float(path.edf(mus[[at]])[0]),
            limits=(low, high),
            complexity=Complexity(path.eigenvalues[::-1], nobs, math.sqrt(error), path.norm(mu)),
        )

    def tune(self, j: int, kernel: Kernel, allowed: Array | None, budget: Budget) -> Trial:
        """The best mu for one kernel. The term is then held at that while others are tuned."""
        features = self._features(j, kernel, budget)
        trial = self._try(kernel, features, self._problem(j), allowed)
        self._keep(j, features, trial.mu)
        return trial

    def choose(self, j: int, request: Request) -> Trial:
        """The mean of the best few kernels, each in proportion to its prior variance."""
        term, budget = self.design.components[j].term, Budget.for_trial(self.source.nobs)
        if len(request.kernels) == 1:
            return self.tune(j, request.kernels[0], request.mus, budget)
        problem, trials, waiting = self._problem(j), list[Trial](), request.kernels

        def tried(kernel: Kernel) -> Trial:
            return self._try(kernel, self._features(j, kernel, budget), problem)

        while waiting:  # No kernel is tried twice, and a term has only so many.
            report("Choosing kernels", len(trials), len(trials) + len(waiting))
            trials = sorted([*trials, *map_threads(tried, waiting)], key=lambda trial: trial.error)
            known = [trial.kernel for trial in trials]
            near = (other for kernel in known[:AVERAGED] for other in term.neighbours(kernel))
            waiting = [kernel for kernel in dict.fromkeys(near) if kernel not in known]
        best = [trial for trial in trials[:AVERAGED] if trial.error <= WITHIN * trials[0].error]
        variances = np.array([trial.mu**-2 for trial in best])
        blend = term.blended([trial.kernel for trial in best], variances / variances.sum(), known)
        return self.tune(j, blend, None, budget)
