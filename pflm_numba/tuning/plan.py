"""From options and a pilot to each term's kernel, values of mu and basis."""

from dataclasses import dataclass

import numpy as np

from ..design import Component
from ..options import Options
from ..problem.layout import Layout
from ..problem.source import Problem, Source
from ..terms.basis import Basis
from ..terms.kernels import Kernel
from ..terms.training import Budget, Sketch
from .choice import Choice, Request
from .pilot import run_pilot
from .search import MuGrid, Mus
from .sketch_size import sketch_size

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
    criterion: str  # how mu is settled: "given", "cv" or "reml"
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


def _criterion(request: Request, options: Options) -> str:
    if request.mus is not None and len(request.mus) == 1:
        return "given"
    if options.criterion != "auto":
        return options.criterion
    # The likelihood has no standard error for the 1se rule.
    needs_folds = request.mus is not None or _likelihood_misleads(options) or options.rule == "1se"
    return "cv" if needs_folds else "reml"


def plan_terms(source: Source, options: Options, *, lam_open: bool) -> list[TermPlan]:
    """Each term's kernel, values of mu and sketch. It runs the pilot if any are open."""
    terms = source.head.components
    requests = [request_for(component, options) for component in terms]
    criteria = [_criterion(request, options) for request in requests]
    auto_size = isinstance(options.sketch, str) and options.sketch_size == "auto"
    derived = [j for j, request in enumerate(requests) if request.mus is None]
    choices: list[Choice | None] = [None] * len(terms)
    searched = derived if options.criterion == "cv" or options.rule == "1se" else []
    if terms and (auto_size or "reml" in criteria or derived):
        by_folds = "cv" in criteria and _likelihood_misleads(options)
        found = run_pilot(source, requests, options, by_folds=by_folds)
        choices = list(found)
        if by_folds and derived and not (searched or lam_open):
            # With nothing else to vary, the search shows how the error depends on one mu.
            searched = [max(derived, key=lambda j: found[j].edf)]
    plans = []
    for j, (request, criterion, choice) in enumerate(zip(requests, criteria, choices, strict=True)):
        if request.mus is not None and criterion != "reml":
            grid = MuGrid(request.mus, float(request.mus[len(request.mus) // 2]))
        elif choice and criterion == "cv" and j in searched:
            grid = MuGrid.around(choice.mu, choice.spectrum.limits)
        else:
            assert choice
            grid = MuGrid(np.array([choice.mu]), choice.mu)
        sketch = None
        if options.sketch is not None:
            dimension = choice.complexity.dimension if choice and auto_size else None
            size = sketch_size(options.sketch, options.sketch_size, source.nobs, dimension)
            sketch = Sketch(options.sketch, size, options.random_state)
        kernel = request.kernels[choice.position if choice else 0]
        plans.append(TermPlan(kernel, grid, criterion, sketch, choice.signal if choice else 1.0))
    return plans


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
        budget = Budget(share * freedom, plan.sketch, share * rough)
        return term.learn(plan.kernel, source.training_rows[j], budget)

    def _build(self) -> Problem:
        layout = Layout.of(self.source.head, list(self.bases))
        return self.source.problem(layout, with_folds=self.with_folds)
