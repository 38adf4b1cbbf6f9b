"""Each term's kernel, grid of mu and sketch, from the options and smoothing selection."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..design.options import Options
from ..errors import InputError, warn
from ..terms.kernels import Kernel, doubt_of_unit
from ..terms.training import Budget, Sketch
from ..training.sources import Source
from .candidates import Request
from .gp_kernels import KernelTrials
from .mu_grid import MuGrid
from .selection import Choice, select_smoothing
from .sketch_size import needs_dimension, sketch_for


@dataclass(frozen=True, eq=False)
class TermPlan:
    kernel: Kernel
    is_chosen: bool  # whether the kernel was selected from several
    grid: MuGrid
    criterion: str  # how mu is settled: "given", "cv", "loo" or "reml"
    sketch: Sketch | None
    signal: float  # the loss without the term over that with it, from smoothing selection
    eigenvalues: Array  # of its features' Gram matrix, from smoothing selection
    sketch_for_folds: Sketch | None  # replaces a large exact basis until the final fit


def request_for(source: Source, j: int, options: Options) -> Request:
    """Term j's candidate kernels and values of mu. Its own options override the fit's."""
    component, rows = source.head.components[j], source.training_rows[j]
    asked = options.kernel if component.kernel is None else component.kernel
    kernels = component.term.kernels(asked, rows)
    mus = options.mu if component.mu is None else component.mu
    # A value of mu has a meaning only for a known kernel.
    kernels = kernels if mus is None else [component.term.plain_kernel(kernels)]
    for doubt in filter(None, [component.term.doubt(kernels, rows), doubt_of_unit(asked)]):
        warn(doubt)
    return Request(kernels, mus)


def plan_terms(
    source: Source, options: Options, *, with_shape: bool
) -> tuple[list[TermPlan], Source]:
    """Each term's plan, and the source with the random effects' prior and the loss's shape."""
    terms = [component.term for component in source.head.components]
    n_eta = source.head.family.loss.n_eta
    if options.sketch is not None and terms and not any(term.sketches for term in terms):
        raise InputError("sketch= is for fn(), gp() and surfaces, and the model has none. Drop it.")
    requests = [request_for(source, j, options) for j in range(len(terms))]
    sized = [needs_dimension(term, options, source.nobs, n_eta) for term in terms]
    first = zip(source.ranef.components, source.ranef.mus, strict=True)
    mus = [mu if (given := requests[j].mus) is None else given[0] for j, mu in first]
    source = source.with_ranef(replace(source.ranef, mus=np.array(mus)))
    # Cross-validation searches a given grid, unless REML is asked for or it is a random effect.
    is_selected = [
        request.mus is None
        or (request.is_open and (term.random_effect or options.criterion == "reml"))
        for term, request in zip(terms, requests, strict=True)
    ]
    choices: dict[int, Choice] = {}
    is_correlated = any(len(members) > 1 for members in source.ranef.joint)
    if (
        any(is_selected)
        or any(sized)
        or is_correlated
        or (with_shape and source.head.family.loss.pools_curvature)
    ):
        requests = _with_gp_kernels(source, requests, options)
        choices, ranef, distribution, _ = select_smoothing(
            source, requests, options, with_shape=with_shape
        )
        source = source.with_ranef(ranef).with_family(source.head.family.having(distribution))

    def plan(j: int) -> TermPlan:
        request, choice = requests[j], choices.get(j)
        dimension = choice.spectrum.complexity(choice.mu).dimension if choice and sized[j] else None
        sketch, for_folds = sketch_for(terms[j], options, source.nobs, n_eta, dimension), None
        grid, criterion = _grid(source, j, request, choice if is_selected[j] else None, options)
        if choice and terms[j].tuned_by_rows and not sketch and len(grid.values) == 1:
            for_folds = Budget.for_trial(source.nobs, choice.needed).sketch
        kernel = choice.kernel if choice else request.kernels[0]
        signal = choice.spectrum.signal(choice.mu) if choice else 1.0
        values = choice.spectrum.eigenvalues[::n_eta] if choice else np.zeros(0)
        criterion = criterion if request.is_open else "given"
        return TermPlan(
            kernel, len(request.kernels) > 1, grid, criterion, sketch, signal, values, for_folds
        )

    return list(map(plan, range(len(terms)))), source


def _grid(
    source: Source, j: int, request: Request, choice: Choice | None, options: Options
) -> tuple[MuGrid, str]:
    """The values of mu to cross-validate, and the name of the criterion that selects mu."""
    if j in source.ranef.components:
        return MuGrid.at(float(source.ranef.mus[source.ranef.components.index(j)])), "reml"
    if choice is None:
        given = np.ones(1) if request.mus is None else request.mus  # A term may have no features.
        return MuGrid(given, float(given[len(given) // 2])), "cv"
    if options.criterion == "cv":
        return MuGrid.around(choice.mu, choice.spectrum.limits), "cv"
    # The likelihood has no standard error for the 1se rule. That rule only moves up from the least
    # error, so it needs just enough of the costly small values to see that they do no better.
    if options.criterion == "auto" and options.rule == "1se":
        return MuGrid.around(choice.mu, choice.spectrum.limits, below=2), "cv"
    return MuGrid.at(choice.mu), choice.criterion


def _with_gp_kernels(source: Source, requests: list[Request], options: Options) -> list[Request]:
    """Choose one kernel for each term that is `tuned_by_rows`, adjusting for the other terms."""
    design = source.head
    gp_terms = [j for j, each in enumerate(design.components) if each.term.tuned_by_rows]
    if all(len(requests[j].kernels) == 1 for j in gp_terms):
        return requests
    others = [Request([], None) if j in gp_terms else each for j, each in enumerate(requests)]
    has_others = len(gp_terms) < len(requests) or len(design.unpenalized)
    trials = KernelTrials(source, select_smoothing(source, others, options) if has_others else None)
    requests = list(requests)
    for j in sorted(gp_terms, key=lambda j: len(requests[j].kernels) > 1):
        if len(requests[j].kernels) > 1:
            requests[j] = Request([trials.choose(j, requests[j].kernels)], None)
        if len(gp_terms) > 1:
            trials.hold(j, requests[j].kernels[0])
    return requests
