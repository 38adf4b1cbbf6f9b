"""A first look at the data, which chooses kernels, mu, the random effects' prior and the shape.

Each term offers its candidate kernels on one set of coordinates, so that trying another kernel or
mu costs no pass over the data. The coordinates grow if the fit turns out to need most of them.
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
from ..families.distribution import Distribution
from ..terms.basis import SideBySide
from ..terms.kernels import Kernel
from ..terms.training import Budget, Candidates
from ..training.folds import MOST_PILOT_FOLDS
from ..training.layout import Layout
from ..training.observed import TrainingData
from ..training.sources import Source
from .covariances import settled_levels
from .menu import Request
from .rule import Rule
from .spectrum import Spectrum
from .working_model import WorkingModel

# Coarse coordinates fall short if the fit's degrees of freedom exceed this share of them.
MOST_USED = 1 / 3


@dataclass(frozen=True, eq=False)
class Choice:
    kernel: Kernel
    mu: float
    criterion: str
    needed: int  # about how many features it takes to hold the fit
    spectrum: Spectrum


class Findings(NamedTuple):
    choices: dict[int, Choice]  # by term, but for the random effects
    ranef: RandomEffects
    distribution: Distribution
    controls: Array  # the positions of the scalars that were held as fixed effects


def run_pilot(
    source: Source, requests: list[Request], options: Options, *, with_shape: bool = False
) -> Findings:
    """A term with no kernels in its request is left out."""
    report("Choosing kernels", 0, 1)
    requests = list(requests)
    offers = [_offer(source, j, request.kernels, 0) for j, request in enumerate(requests)]
    while True:  # In each round some term gains coordinates, of which it has only so many.
        found, has_grown = _chosen(source, requests, offers, options, with_shape), False
        for j, choice in found.choices.items():
            if offers[j].coarse and choice.needed > (before := offers[j].size):
                term = source.head.components[j].term
                kernels = term.worth_refining(choice.kernel, requests[j].kernels)
                requests[j] = Request(kernels, requests[j].mus)
                offers[j] = _offer(source, j, kernels, choice.needed)
                has_grown |= offers[j].size > before
        if not has_grown:
            return found


def _offer(source: Source, j: int, kernels: list[Kernel], least: int) -> Candidates:
    return source.shared.once(
        ("offer", j, least, *kernels), lambda: _new_offer(source, j, kernels, least)
    )


def _new_offer(source: Source, j: int, kernels: list[Kernel], least: int) -> Candidates:
    if not kernels:
        return Candidates(SideBySide([]), [np.zeros((0, 0))])
    term, rows = source.head.components[j].term, source.training_rows[j]
    if term.random_effect:
        return Candidates(term.learn(kernels[0], rows, Budget()), [])
    return term.candidates(kernels, rows, least)._replace(
        prices=list(map(term.price, kernels)),
        rungs=[term.rung(kernel, kernels) for kernel in kernels],
    )


def _chosen(
    source: Source,
    requests: list[Request],
    offers: list[Candidates],
    options: Options,
    with_shape: bool,
) -> Findings:
    layout = Layout.of(source.head, [each.coordinates for each in offers])
    rule = Rule(source, layout, requests, options)
    if rule.few_classes:  # Their criteria are too rough to weigh against a prior.
        offers = [each._replace(prices=[0.0] * len(each.roots)) for each in offers]
    rows = source.rows(layout, MOST_PILOT_FOLDS if rule.leaving and rule.leaving.folds else 0)
    data = TrainingData(layout, source.nobs, rows.spread, rows, source.ranef, source.weighting)
    model = WorkingModel(data, options, requests, offers, source.copies, source.shared)
    fit, spectra, criteria = rule.decide(model, with_shape=with_shape)
    kernels, mus, _ = fit.setting
    if not rows.loss.quadratic:
        coef, effects = (each.T.reshape(*layout.family.axes, len(each)) for each in fit.point)
        eta = rows.linear(coef, effects) + rows.offset if isinstance(rows, MemoryRows) else None
        source.note_fit(layout, coef, effects, eta)
    choices = {}
    for k, menu in enumerate(model.menus):
        spectrum, kernel = spectra[k][kernels[k]], requests[menu.term].kernels[kernels[k]]
        needed = math.ceil(fit.term_edf[k] / model.n_eta / MOST_USED)
        choices[menu.term] = Choice(kernel, float(mus[k]), criteria[k], needed, spectrum)
    ranef = settled_levels(fit, model.level_mus)
    controls = np.flatnonzero(np.isin(layout.scalars, model.fixed))
    return Findings(choices, ranef, model.distribution, controls)
