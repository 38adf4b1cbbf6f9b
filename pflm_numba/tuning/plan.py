"""From options and a pilot to each term's kernel, values of mu and sketch."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..design.options import Options
from ..engine.prior import Levels
from ..errors import InputError, warn
from ..problem.sources import Source
from ..terms.kernels import Kernel, doubt_of_unit
from ..terms.term import Term
from ..terms.training import Budget, Sketch
from .by_rows import SAMPLED_ROWS, RowTuner, Trial
from .choice import Choice, Request
from .pilot import MOST_USED, Findings, run_pilot
from .search import MuGrid
from .sketch_size import needs_dimension, sketch_for


@dataclass(frozen=True, eq=False)
class TermPlan:
    kernel: Kernel
    grid: MuGrid
    criterion: str  # how mu is settled: "given", "cv", "loo" or "reml"
    sketch: Sketch | None
    signal: float  # the loss without the term over that with it, as far as the pilot knows
    sketch_for_folds: Sketch | None  # which stands in for a large exact basis until the final fit


def request_for(source: Source, j: int, options: Options) -> Request:
    """What is left to choose. The options in a term's own call override those of the fit."""
    component, rows = source.head.components[j], source.training_rows[j]
    asked = options.kernel if component.kernel is None else component.kernel
    kernels = component.term.kernels(asked, rows)
    mus = options.mu if component.mu is None else component.mu
    # A value of mu has a meaning only for a known kernel.
    kernels = kernels if mus is None else kernels[:1]
    for doubt in filter(None, [component.term.doubt(kernels, rows), doubt_of_unit(asked)]):
        warn(doubt)
    return Request(kernels, mus)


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


def plan_terms(
    source: Source, options: Options, *, lam_open: bool
) -> tuple[list[TermPlan], Levels]:
    """Each term's kernel, values of mu and sketch, and the random effects' prior.

    It runs the pilot if any are open.
    """
    terms = [component.term for component in source.head.components]
    if options.sketch is not None and terms and not any(term.sketches for term in terms):
        raise InputError("sketch= is for fn() and gp(), and the model has neither. Drop it.")
    planner = _Planner(source, options)
    planner.choose()
    searched = planner.searched(lam_open)
    return [planner.plan(j, j in searched) for j in range(len(terms))], planner.levels


class _Planner:
    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options, components = source, options, source.head.components
        self.terms = [component.term for component in components]
        self.requests = [request_for(source, j, options) for j in range(len(components))]
        self.by_rows = [j for j, term in enumerate(self.terms) if term.tuned_by_rows]
        # Leaving out rows settles mu too, if it is exact. If not, the folds review the likelihood.
        self.leaves_out = source.head.family.loss.quadratic and source.nobs <= SAMPLED_ROWS
        unsettled = not self.leaves_out and any(self.requests[j].mus is None for j in self.by_rows)
        reviewed = _likelihood_misleads(options) or unsettled
        pairs = zip(self.terms, self.requests, strict=True)
        self.criteria = [_criterion(term, request, options, reviewed) for term, request in pairs]
        self.by_folds = reviewed and "cv" in self.criteria
        self.depth = source.head.family.loss.depth
        self.sized = [
            needs_dimension(term, options, source.nobs, self.depth) for term in self.terms
        ]
        self.choices: dict[int, Choice] = {}  # the pilot's
        self.disputed: dict[int, float] = {}  # the likelihood's mu, where the folds must decide
        self.trials: dict[int, Trial] = {}  # for the terms that are tuned by rows
        first = zip(source.levels.components, source.levels.mus, strict=True)
        mus = [mu if (given := self.requests[j].mus) is None else given[0] for j, mu in first]
        self.levels = replace(source.levels, mus=np.array(mus))

    def _is_undecided(self, j: int) -> bool:
        return self.sized[j] or self.criteria[j] == "reml" or self.requests[j].mus is None

    def choose(self) -> None:
        correlated = any(len(members) > 1 for members in self.levels.joint)
        if not correlated and not any(map(self._is_undecided, range(len(self.terms)))):
            return
        if self.by_rows:
            self._choose_by_rows()
        else:
            self._run_pilot(self.requests)

    def _run_pilot(self, requests: list[Request]) -> Findings:
        found = run_pilot(
            self.source.with_levels(self.levels), requests, self.options, by_folds=self.by_folds
        )
        self.choices, self.levels, self.disputed = dict(found.choices), found.levels, {}
        for j, rival in found.rivals.items():
            if self.requests[j].mus is None and self.options.criterion != "reml":
                self.disputed[j] = float(self.choices[j].mus[rival.position])
                self.choices[j] = rival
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
            if self.options.criterion == "auto" and self.options.rule == "min":
                self.criteria[j] = "cv" if tuner.folds else "loo"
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
        return sketch_for(self.terms[j], self.options, self.source.nobs, self.depth, dimension)

    def plan(self, j: int, searched: bool) -> TermPlan:
        request, criterion = self.requests[j], self.criteria[j]
        choice, trial = self.choices.get(j), self.trials.get(j)
        found = trial if self._is_left_out(j) else choice
        if j in self.levels.components:
            mu = float(self.levels.mus[self.levels.components.index(j)])
            grid = MuGrid(np.array([mu]), mu)
        elif request.mus is not None and criterion != "reml":
            grid = MuGrid(request.mus, float(request.mus[len(request.mus) // 2]))
        elif found and j in self.disputed:
            grid, criterion = MuGrid.between(found.mu, self.disputed[j], found.limits), "cv"
        elif found and searched:
            grid = MuGrid.around(found.mu, found.limits)
        else:
            assert found
            grid = MuGrid(np.array([found.mu]), found.mu)
        kernel = trial.kernel if trial else request.kernels[choice.position if choice else 0]
        sketch, for_folds = self._sketch(j), None
        if trial and found and not sketch and not searched and len(grid.values) == 1:
            least = math.ceil(found.edf / self.depth / MOST_USED)
            for_folds = Budget.for_trial(self.source.nobs, least).sketch
        return TermPlan(
            kernel, grid, criterion, sketch, choice.signal if choice else 1.0, for_folds
        )
