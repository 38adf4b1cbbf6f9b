"""From options and a pilot to each term's kernel, values of mu and basis."""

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
from .by_rows import RowTuner, Trial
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


def _criterion(term: Term, request: Request, options: Options) -> str:
    if not request.is_open:
        return "given"
    if term.random_effect:
        return "reml"
    if options.criterion != "auto":
        return options.criterion
    # The likelihood has no standard error for the 1se rule.
    if request.mus is not None or options.rule == "1se":
        return "cv"
    if term.tuned_by_rows:
        return "loo"
    return "cv" if _likelihood_misleads(options) else "reml"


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
        pairs = zip(self.terms, self.requests, strict=True)
        self.criteria = [_criterion(term, request, options) for term, request in pairs]
        self.sized = [needs_dimension(term, options, source.nobs) for term in self.terms]
        self.by_folds = "cv" in self.criteria and _likelihood_misleads(options)
        self.choices: dict[int, Choice] = {}  # the pilot's
        self.trials: dict[int, Trial] = {}  # for the terms that are tuned by rows

    def _is_undecided(self, j: int) -> bool:
        return self.sized[j] or self.criteria[j] == "reml" or self.requests[j].mus is None

    def choose(self) -> None:
        undecided = list(filter(self._is_undecided, range(len(self.terms))))
        if by_rows := [j for j, term in enumerate(self.terms) if term.tuned_by_rows] * bool(
            undecided
        ):
            self._choose_by_rows(by_rows)
        elif undecided:
            self._run_pilot(self.requests)

    def _run_pilot(self, requests: list[Request]) -> Findings:
        found = run_pilot(self.source, requests, self.options, by_folds=self.by_folds)
        self.choices = dict(enumerate(found.choices))
        return found

    def _choose_by_rows(self, by_rows: list[int]) -> None:
        """The pilot and the terms that are tuned by rows take turns, twice."""
        tuner, requests = RowTuner(self.source), list(self.requests)
        for j in by_rows:
            requests[j] = Request([], np.ones(1))
        tuner.hold(self._run_pilot(requests), requests)
        for j in by_rows:
            trial = self.trials[j] = tuner.choose(j, self.requests[j])
            by_likelihood = self.criteria[j] == "reml"
            mus = self.requests[j].mus if by_likelihood else np.array([trial.mu])
            requests[j] = Request([trial.kernel], mus)
        # Without these terms, the others have taken their signal for noise.
        selects = len(tuner.controls) < len(self.source.head.unpenalized)
        if again := selects or any(request.is_open for request in requests):
            tuner.hold(self._run_pilot(requests), requests)
        for j in (j for j in by_rows if self.criteria[j] == "loo"):
            if not tuner.leaves_out_all:
                self.criteria[j] = "cv"
                continue
            trial, budget = self.trials[j], Budget.for_trial(self.source.nobs)
            sketch = self._sketch(j)
            if outgrown := sketch or (budget.sketch and trial.edf > MOST_USED * budget.sketch.size):
                budget = Budget(sketch=sketch)
            if again or outgrown or len(by_rows) > 1:
                retuned = tuner.settle(j, trial.kernel, None, budget)
                self.trials[j] = replace(retuned, complexity=trial.complexity)

    def searched(self, lam_open: bool) -> list[int]:
        """The terms whose mu the folds look for around the one found so far."""
        options = self.options
        derived = [
            j
            for j, each in enumerate(self.requests)
            if each.mus is None and self.criteria[j] == "cv"
        ]
        if options.criterion == "cv" or options.rule == "1se":
            return derived
        if by_rows := [j for j in derived if j in self.trials]:
            return by_rows
        if self.by_folds and derived and not lam_open:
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
        found = trial if trial and criterion != "reml" else choice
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
        return TermPlan(kernel, grid, criterion, self._sketch(j), choice.signal if choice else 1.0)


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

    def _basis(self, j: int) -> Basis:
        source, plan = self.source, self.plans[j]
        share, term = self.floors[j] ** 2 / len(self.plans), source.head.components[j].term
        freedom = self.slack * source.nobs * min(plan.signal, MOST_SIGNAL)
        # A second final fit is cheap only where the rows are at hand.
        rough = min(ROUGHER * freedom, MOST_ROUGH_FREEDOM) * (len(source.head) == source.nobs)
        budget = Budget(share * freedom, plan.sketch, share * rough, j in source.absorbed)
        return term.learn(plan.kernel, source.training_rows[j], budget)

    def _build(self) -> Problem:
        layout = Layout.of(self.source.head, list(self.bases))
        return self.source.problem(layout, with_folds=self.with_folds)
