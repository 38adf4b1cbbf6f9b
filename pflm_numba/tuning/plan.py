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
from .pilot import Choice, Request, run_pilot
from .search import MuGrid, Mus
from .sketch_size import sketch_size

# A basis is sized for a mu this much below the likely one: its certificate then seldom fails,
# and it serves inference, which smooths less.
MARGIN = 3.0


@dataclass(frozen=True, eq=False)
class TermPlan:
    kernel: Kernel
    grid: MuGrid
    criterion: str  # how mu is settled: "given", "cv" or "reml"
    sketch: Sketch | None
    noise: float = np.inf  # the variance that the likelihood saw, if it centred a search for mu


def request_for(component: Component, options: Options) -> Request:
    """What is left to choose. The options in a term's own call override those of the fit."""
    kernels = component.term.kernels(
        options.kernel if component.kernel is None else component.kernel
    )
    mus = options.mu if component.mu is None else component.mu
    # A value of mu has a meaning only for a known kernel.
    return Request(kernels if mus is None else kernels[:1], mus)


def _criterion(request: Request, options: Options) -> str:
    if request.mus is not None and len(request.mus) == 1:
        return "given"
    if options.criterion != "auto":
        return options.criterion
    # The likelihood takes rows to be independent, which groups or the user's own folds deny, and
    # takes weights to be precisions. It has no standard error for the 1se rule.
    designed = (
        options.groups is not None
        or not isinstance(options.cv, int)
        or options.weight_kind == "sampling"
    )
    needs_folds = request.mus is not None or designed or options.rule == "1se"
    return "cv" if needs_folds else "reml"


def plan_terms(source: Source, options: Options, least_noise: float = 0.0) -> list[TermPlan]:
    """Each term's kernel, values of mu and sketch. It runs the pilot if any are open."""
    terms = source.head.components
    requests = [request_for(component, options) for component in terms]
    criteria = [_criterion(request, options) for request in requests]
    auto_size = isinstance(options.sketch, str) and options.sketch_size == "auto"
    choices: list[Choice | None] = [None] * len(terms)
    if terms and (
        auto_size or "reml" in criteria or any(request.mus is None for request in requests)
    ):
        choices = list(run_pilot(source, requests, options, least_noise))
    plans = []
    for request, criterion, choice in zip(requests, criteria, choices, strict=True):
        noise = np.inf
        if choice and criterion == "reml":
            grid = MuGrid(np.array([choice.mu]), choice.mu)
        elif request.mus is not None:
            grid = MuGrid(request.mus, float(request.mus[len(request.mus) // 2]))
        else:
            assert choice
            grid = MuGrid.around(choice.mu, choice.spectrum.limits)
            noise = choice.spectrum.noise(choice.mu) ** 2
        sketch = None
        if options.sketch is not None:
            dimension = choice.complexity.dimension if choice and auto_size else None
            size = sketch_size(options.sketch, options.sketch_size, source.nobs, dimension)
            sketch = Sketch(options.sketch, size, options.random_state)
        plans.append(
            TermPlan(
                choice.kernel if choice else request.kernels[0], grid, criterion, sketch, noise
            )
        )
    return plans


class Problems:
    """Keeps one problem, and builds it anew when a smaller mu needs a larger basis.

    The directions that a truncated basis leaves out would take `slack * n` degrees of freedom
    between them, which moves the mean squared error by a share of about `slack`.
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
        allowance = self.slack * source.nobs * self.floors[j] ** 2 / len(self.plans)
        term = source.head.components[j].term
        return term.learn(plan.kernel, source.training_rows[j], Budget(allowance, plan.sketch))

    def _build(self) -> Problem:
        layout = Layout.of(self.source.head, list(self.bases))
        return self.source.problem(layout, with_folds=self.with_folds)
