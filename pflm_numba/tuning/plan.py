"""From options and a pilot to each term's kernel, values of mu and basis."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..design import Component
from ..errors import InputError
from ..options import Options
from ..problem.layout import Layout
from ..problem.source import Problem, Source
from ..terms.basis import Basis
from ..terms.kernels import Kernel
from ..terms.term import Term
from ..terms.training import Budget, Sketch
from .by_rows import SAMPLED_ROWS, RowTuner, Trial
from .choice import Choice, Request
from .pilot import MOST_USED, Findings, run_pilot
from .search import MuGrid, Mus
from .sketch_size import needs_dimension, sketch_for

# A basis is sized for a mu this much below the likely one: its certificate then seldom fails,
# and it serves inference, which smooths less.
MARGIN = 2.0
# The most that a good fit may multiply its basis's allowance by.
MOST_SIGNAL = 30.0
# Weak directions move held-out errors far less than the objective. So the folds may do without
# this many times more of them, up to so many degrees of freedom.
ROUGHER, MOST_ROUGH_FREEDOM = 400.0, 4.0


@dataclass(frozen=True, eq=False)
class TermPlan:
    kernel: Kernel
    grid: MuGrid
    criterion: str  # how mu is settled: "given", "cv", "loo" or "reml"
    sketch: Sketch | None
    signal: float  # the loss without the term over that with it, as far as the pilot knows
    sketch_for_folds: Sketch | None  # which stands in for a large exact basis until the final fit


def request_for(component: Component, options: Options) -> Request:
    """What is left to choose. The options in a term's own call override those of the fit."""
    kernels = component.term.kernels(
        options.kernel if component.kernel is None else component.kernel
    )
    mus = options.mu if component.mu is None else component.mu
    # A value of mu has a meaning only for a known kernel.
    return Request(kernels if mus is None else kernels[:1], mus)


def _likelihood_misleads(options: Options) -> bool:
    """It takes rows to be independent, and weights to be precisions. The options may deny that."""
    own_folds = not isinstance(options.cv, int)
    return options.groups is not None or own_folds or options.weight_kind == "sampling"


def _criterion(term: Term, request: Request, options: Options, by_folds: bool) -> str:
    if not request.is_open:
        return "given"
    if term.random_effect:
        return "reml"
    if options.criterion != "auto":
        return options.criterion
    # The likelihood has no standard error for the 1se rule.
    if request.mus is not None or options.rule == "1se" or by_folds:
        return "cv"
    return "reml"


def plan_terms(source: Source, options: Options, *, lam_open: bool) -> list[TermPlan]:
    """Each term's kernel, values of mu and sketch. It runs the pilot if any are open."""
    terms = [component.term for component in source.head.components]
    if options.sketch is not None and terms and not any(term.sketches for term in terms):
        raise InputError("sketch= is for fn() and gp(), and the model has neither. Drop it.")
    planner = _Planner(source, options)
    planner.choose()
    searched = planner.searched(lam_open)
    return [planner.plan(j, j in searched) for j in range(len(terms))]


class _Planner:
    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options, components = source, options, source.head.components
        self.terms = [component.term for component in components]
        self.requests = [request_for(component, options) for component in components]
        self.by_rows = [j for j, term in enumerate(self.terms) if term.tuned_by_rows]
        # Leaving out rows settles mu too, if it is exact. If not, the folds review the likelihood.
        self.leaves_out = source.head.family.least_squares and source.nobs <= SAMPLED_ROWS
        unsettled = not self.leaves_out and any(self.requests[j].mus is None for j in self.by_rows)
        reviewed = _likelihood_misleads(options) or unsettled
        pairs = zip(self.terms, self.requests, strict=True)
        self.criteria = [_criterion(term, request, options, reviewed) for term, request in pairs]
        self.by_folds = reviewed and "cv" in self.criteria
        self.sized = [needs_dimension(term, options, source.nobs) for term in self.terms]
        self.choices: dict[int, Choice] = {}  # the pilot's
        self.trials: dict[int, Trial] = {}  # for the terms that are tuned by rows

    def _is_undecided(self, j: int) -> bool:
        return self.sized[j] or self.criteria[j] == "reml" or self.requests[j].mus is None

    def choose(self) -> None:
        if not any(map(self._is_undecided, range(len(self.terms)))):
            return
        if self.by_rows:
            self._choose_by_rows()
        else:
            self._run_pilot(self.requests)

    def _run_pilot(self, requests: list[Request]) -> Findings:
        found = run_pilot(self.source, requests, self.options, by_folds=self.by_folds)
        self.choices = dict(enumerate(found.choices))
        return found

    def _is_left_out(self, j: int) -> bool:
        """Whether term j's mu is the one that leaving out rows finds."""
        derived = self.requests[j].mus is None and self.options.criterion != "reml"
        return j in self.by_rows and self.leaves_out and derived

    def _choose_by_rows(self) -> None:
        """The pilot and the terms that are tuned by rows take turns, twice."""
        source, requests, tuner = self.source, list(self.requests), RowTuner(self.source)
        for j in self.by_rows:
            requests[j] = Request([], np.ones(1))
        tuner.hold(self._run_pilot(requests), requests)
        for j in self.by_rows:
            trial = self.trials[j] = tuner.choose(j, self.requests[j])
            mus = np.array([trial.mu]) if self._is_left_out(j) else self.requests[j].mus
            requests[j] = Request([trial.kernel], mus)
        # Without these terms, the others have taken their signal for noise.
        selects = len(tuner.controls) < len(source.head.unpenalized)
        if changed := selects or any(request.is_open for request in requests):
            found = self._run_pilot(requests)
        left_out = list(filter(self._is_left_out, self.by_rows))
        if changed and left_out:
            tuner.hold(found, requests)
        for j in left_out:
            if self.options.criterion == "auto" and self.options.rule == "min" and not tuner.folds:
                self.criteria[j] = "loo"
            trial, budget, sketch = self.trials[j], Budget.for_trial(source.nobs), self._sketch(j)
            if outgrown := sketch or (budget.sketch and trial.edf > MOST_USED * budget.sketch.size):
                budget = Budget(sketch=sketch)
            if changed or outgrown or len(left_out) > 1:
                retuned = tuner.tune(j, trial.kernel, None, budget)
                self.trials[j] = replace(retuned, complexity=trial.complexity)

    def searched(self, lam_open: bool) -> list[int]:
        """The terms whose mu the folds look for around the one found so far."""
        pairs = enumerate(zip(self.requests, self.criteria, strict=True))
        derived = [j for j, (request, how) in pairs if request.mus is None and how == "cv"]
        if self.options.criterion == "cv" or self.options.rule == "1se":
            return derived
        if self.by_folds and derived and not lam_open and not self.trials:
            # With nothing else to vary, the search shows how the error depends on one mu.
            return [max(derived, key=lambda j: self.choices[j].edf)]
        return []

    def _sketch(self, j: int) -> Sketch | None:
        found = self.trials.get(j) or self.choices.get(j)
        dimension = found.complexity.dimension if found and self.sized[j] else None
        return sketch_for(self.terms[j], self.options, self.source.nobs, dimension)

    def plan(self, j: int, searched: bool) -> TermPlan:
        request, criterion = self.requests[j], self.criteria[j]
        choice, trial = self.choices.get(j), self.trials.get(j)
        found = trial if self._is_left_out(j) else choice
        if request.mus is not None and criterion != "reml":
            grid = MuGrid(request.mus, float(request.mus[len(request.mus) // 2]))
        else:
            assert found
            grid = (
                MuGrid.around(found.mu, found.limits)
                if searched
                else MuGrid(np.array([found.mu]), found.mu)
            )
        kernel = trial.kernel if trial else request.kernels[choice.position if choice else 0]
        sketch, for_folds = self._sketch(j), None
        if trial and found and not sketch and not searched and len(grid.values) == 1:
            for_folds = Budget.for_trial(self.source.nobs, math.ceil(found.edf / MOST_USED)).sketch
        return TermPlan(
            kernel, grid, criterion, sketch, choice.signal if choice else 1.0, for_folds
        )


class Problems:
    """Keeps one problem, and builds it anew when a smaller mu needs a larger basis.

    The directions that a truncated basis leaves out would take `slack * n` degrees of freedom
    between them, which moves the mean squared error by a share of about `slack`. Where the fit
    is good they may take more, since `tol` is a share of the null model's error.
    """

    def __init__(
        self,
        source: Source,
        plans: list[TermPlan],
        options: Options,
        slack: float,
        with_folds: bool,
    ) -> None:
        self.source, self.plans, self.options = source, plans, options
        self.slack, self.with_folds = slack, with_folds
        self.floors = [min(plan.grid.values[-1], plan.grid.start / MARGIN) for plan in plans]
        self.bases = [self._basis(j) for j in range(len(plans))]
        self.problem = self._build()

    def at(self, mus: Mus) -> Problem:
        """The problem, with bases large enough for these values of mu."""
        sizes = list(map(len, self.bases))
        for j, mu in enumerate(mus):
            if mu < self.floors[j] and self.bases[j].truncated:
                self.floors[j] = mu
                larger = self._basis(j)
                self.bases[j] = larger if len(larger) > sizes[j] else self.bases[j]
        if sizes != list(map(len, self.bases)):
            self.problem = self._build()
        return self.problem

    def final(self) -> tuple[Problem, list[Basis]]:
        """The problem to fit all rows on, and its bases."""
        standing_in = [j for j, plan in enumerate(self.plans) if plan.sketch_for_folds]
        if not standing_in or not self.with_folds:
            return self.problem, self.bases
        bases = [
            self._basis(j, final=True) if j in standing_in else basis
            for j, basis in enumerate(self.bases)
        ]
        return self.source.problem(Layout.of(self.source.head, bases), with_folds=False), bases

    def _basis(self, j: int, *, final: bool = False) -> Basis:
        source, plan = self.source, self.plans[j]
        share, term = self.floors[j] ** 2 / len(self.plans), source.head.components[j].term
        freedom = self.slack * source.nobs * min(plan.signal, MOST_SIGNAL)
        # A second final fit is cheap only where the rows are at hand.
        rough = min(ROUGHER * freedom, MOST_ROUGH_FREEDOM) * (len(source.head) == source.nobs)
        sketch = (
            plan.sketch if final or not self.with_folds else plan.sketch or plan.sketch_for_folds
        )
        budget = Budget(share * freedom, sketch, share * rough, j in source.absorbed)
        return term.learn(plan.kernel, source.training_rows[j], budget)

    def _build(self) -> Problem:
        layout = Layout.of(self.source.head, list(self.bases))
        return self.source.problem(layout, with_folds=self.with_folds)
