"""From options and a pilot to each term's kernel, values of mu and basis."""

from dataclasses import dataclass

import numpy as np

from ..design import Curves
from ..options import Options
from ..problem.layout import Layout
from ..problem.source import Problem, Source
from ..terms.curve_basis import Basis, exact_basis
from ..terms.kernels import Kernel
from ..terms.sketches import sketch_size, sketched_basis
from .pilot import AUTO_KERNELS, Choice, Request, run_pilot
from .search import MuGrid, Mus

# A basis is sized for a mu this much below the likely one: its certificate then seldom fails,
# and it serves inference, which smooths less.
MARGIN = 3.0


@dataclass(frozen=True, eq=False)
class TermPlan:
    kernel: Kernel
    grid: MuGrid
    criterion: str  # how mu is settled: "given", "cv" or "reml"
    sketch_size: int | None
    noise: float = np.inf  # the variance that the likelihood saw, if it centred a search for mu


def request_for(curves: Curves, options: Options) -> Request:
    kernel = options.kernel if curves.kernel is None else curves.kernel
    mus = options.mu if curves.mu is None else curves.mu
    if kernel != "auto":
        return Request([kernel], mus)
    # A value of mu has a meaning only for a known kernel.
    return Request(AUTO_KERNELS if mus is None else AUTO_KERNELS[:1], mus)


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
    terms = source.head.curves
    requests = [request_for(curves, options) for curves in terms]
    criteria = [_criterion(request, options) for request in requests]
    auto_size = isinstance(options.sketch, str) and options.sketch_size == "auto"
    choices: list[Choice | None] = [None] * len(terms)
    if terms and (auto_size or "reml" in criteria or any(own.mus is None for own in requests)):
        choices = list(run_pilot(source, requests, options, least_noise))
    plans = []
    for curves, request, criterion, choice in zip(terms, requests, criteria, choices, strict=True):
        noise = np.inf
        if choice and criterion == "reml":
            grid = MuGrid(np.array([choice.mu]), choice.mu)
        elif request.mus is not None:
            grid = MuGrid(request.mus, float(request.mus[len(request.mus) // 2]))
        else:
            assert choice
            grid = MuGrid.around(choice.mu, choice.spectrum.limits)
            noise = choice.spectrum.noise(choice.mu) ** 2
        size = None
        if options.sketch is not None:
            dimension = choice.complexity.dimension if choice and auto_size else None
            size = sketch_size(options.sketch, options.sketch_size, curves, dimension)
        plans.append(
            TermPlan(choice.kernel if choice else request.kernels[0], grid, criterion, size, noise)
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
        self.floors = [min(own.grid.values[-1], own.grid.start / MARGIN) for own in plans]
        self.bases = [self._basis(j) for j in range(len(plans))]
        self.problem = self._build()

    def at(self, mus: Mus) -> Problem:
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
        design, nobs, plan = self.source.head, self.source.nobs, self.plans[j]
        if plan.sketch_size is None:
            allowance = self.slack * nobs * self.floors[j] ** 2 / len(self.plans)
            return exact_basis(plan.kernel, design.curves[j], nobs, allowance, design.intercept)
        sketch, seed = self.options.sketch, self.options.random_state
        return sketched_basis(plan.kernel, design.curves[j], design, sketch, plan.sketch_size, seed)

    def _build(self) -> Problem:
        functions = [basis.values for basis in self.bases]
        layout = Layout.of(self.source.head, functions)
        return self.source.problem(layout, with_folds=self.with_folds)
