"""Smoothing selection: the kernels, mu, the random effects' covariance and the shape parameter.

Each term offers its candidate kernels on one set of coordinates, so that trying another kernel or
mu costs no pass over the data. The coordinates are refined if the fit needs most of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.progress import report
from ..design.options import Options
from ..engine.memory_rows import MemoryRows
from ..engine.prior import RandomEffects
from ..engine.rows import Rows
from ..families.distribution import Distribution
from ..terms.basis import SideBySide
from ..terms.kernels import Kernel
from ..terms.training import Budget, Candidates
from ..training.folds import MAX_SELECTION_FOLDS
from ..training.layout import Layout
from ..training.observed import TrainingData
from ..training.sources import MemorySource, Source
from .candidates import Request
from .covariances import settled
from .rule import Rule
from .spectrum import Spectrum
from .working_model import WorkingModel

# Coarse coordinates fall short if the term's edf exceeds this fraction of them.
MOST_USED = 1 / 3
# Up to so many rows are fetched from Dask. One pass then serves, and each row can be left out.
MOST_FETCHED = 2000


@dataclass(frozen=True, eq=False)
class Choice:
    kernel: Kernel
    mu: float
    criterion: str
    needed: int  # about how many features it takes to hold the fit
    spectrum: Spectrum


class Selection(NamedTuple):
    choices: dict[int, Choice]  # by term, but for the random effects
    ranef: RandomEffects
    distribution: Distribution
    controls: Array  # the positions of the scalars that were held as fixed effects


def select_smoothing(
    source: Source, requests: list[Request], options: Options, *, with_shape: bool = False
) -> Selection:
    """A term with no kernels in its request is left out."""
    report("Choosing kernels", 0, 1)
    requests = list(requests)
    offers = [_offer(source, j, request.kernels, 0) for j, request in enumerate(requests)]
    while True:  # In each round some term gains coordinates, of which it has only so many.
        selection, has_grown = _on_coordinates(source, requests, offers, options, with_shape), False
        for j, choice in selection.choices.items():
            term = source.head.components[j].term
            kernels, before = requests[j].kernels, offers[j].size
            # A kernel asks for one step at a time, since on finer coordinates another may win.
            least = max(choice.needed, min(term.least_coordinates(choice.kernel), before + 1))
            if offers[j].coarse and least > before:
                kernels = term.worth_refining(choice.kernel, kernels)
                offers[j] = _offer(source, j, kernels, least)
                has_grown |= offers[j].size > before
            requests[j] = Request(kernels, requests[j].mus, (choice.kernel, choice.mu))
        if not has_grown:
            return selection


def _offer(source: Source, j: int, kernels: list[Kernel], least: int) -> Candidates:
    def candidates() -> Candidates:
        if not kernels:
            return Candidates(SideBySide([]), [np.zeros((0, 0))])
        term, rows = source.head.components[j].term, source.training_rows[j]
        if term.random_effect:
            return Candidates(term.learn(kernels[0], rows, Budget()), [])
        return term.candidates(kernels, rows, least)._replace(
            prices=list(map(term.price, kernels)),
            positions=[term.position(kernel, kernels) for kernel in kernels],
        )

    return source.shared.once(("offer", j, least, *kernels), candidates)


def _rows(source: Source, layout: Layout, *, with_folds: bool) -> Rows:
    if isinstance(source, MemorySource) or source.nobs > MOST_FETCHED:
        return source.rows(layout, MAX_SELECTION_FOLDS * with_folds)
    design, folds = source.sample(source.nobs)
    return layout.rows(design, source.weighting.total).with_folds(folds)


def _on_coordinates(
    source: Source,
    requests: list[Request],
    offers: list[Candidates],
    options: Options,
    with_shape: bool,
) -> Selection:
    layout = Layout.of(source.head, [offer.coordinates for offer in offers])
    rule = Rule.of(source, options)
    rows = _rows(source, layout, with_folds=rule.rows_depend and any(layout.widths))
    data = TrainingData(layout, source.nobs, rows.spread, rows, source.ranef, source.weighting)
    working = WorkingModel(
        data, options, requests, offers, source.copies, source.shared, with_shape=with_shape
    )
    best = rule.best_fit(working)
    if not rows.loss.quadratic:  # The later fits start from this one.
        coef, effects = (v.T.reshape(*layout.family.axes, len(v)) for v in best.model.point)
        eta = rows.linear(coef, effects) + rows.offset if isinstance(rows, MemoryRows) else None
        source.record_fit(layout, coef, effects, eta)
    choices = {}
    for term, pick, edf in zip(working.terms, best.picks, best.term_edf, strict=True):
        kernel, needed = requests[term.term].kernels[pick.kernel], edf / working.n_eta / MOST_USED
        choices[term.term] = Choice(kernel, pick.mu, rule.name, math.ceil(needed), pick.spectrum)
    controls = np.flatnonzero(np.isin(layout.scalars, working.fixed))
    return Selection(
        choices, settled(best.model, working.ranef_mus), working.distribution, controls
    )
