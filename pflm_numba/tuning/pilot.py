"""The rule that chooses each term's kernel and mu, the random effects' covariances and the shape.

The marginal likelihood chooses them all. The error of rows left out has a say where the likelihood
is known to mislead:

- Rows that depend on each other make it see too little noise. Its choice stands unless the folds
  reject it, and then their error decides.
- Laplace's approximation is rough for classes from few rows, and a skewed response misleads a term
  as flexible as gp. There the mean of the two criteria decides.

Where rows are few for the terms, those share a kernel and a prior variance, unless having their own
gains more than AIC's price.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.progress import report
from ..design.options import Options
from ..engine.loss import AdditiveLoss
from ..engine.prior import Levels
from ..engine.rows import Local
from ..families.distribution import Distribution
from ..problem.folds import MOST_PILOT_FOLDS
from ..problem.layout import Layout
from ..problem.observed import Observed
from ..problem.sources import Source
from ..problem.units import are_small
from ..terms.basis import SideBySide
from ..terms.kernels import Kernel
from ..terms.training import Budget, Candidates
from .laplace import Laplace
from .likelihood import first_setting, levels_of, likeliest
from .lines import Leaving
from .menu import Request
from .spectrum import Spectrum
from .spherical import Setting
from .strength import ROUGHLY, Found, Judge
from .working_model import ROWS_EACH, WorkingModel

# Coarse coordinates fall short if the fit's degrees of freedom exceed this share of them.
MOST_USED = 1 / 3
PRICE = 2.0  # AIC's, of one parameter


@dataclass(frozen=True, eq=False)
class Choice:
    kernel: Kernel
    mu: float
    edf: float
    spectrum: Spectrum
    criterion: str


class Findings(NamedTuple):
    choices: dict[int, Choice]  # by term, but for the random effects
    levels: Levels
    distribution: Distribution
    controls: Array  # the positions of the scalars that were held as fixed effects


class _Doubt(NamedTuple):
    """Why the likelihood alone may not do, and for which terms, by their places among the menus."""

    derived: list[int]  # those whose mu is neither given nor left to the likelihood by request
    flexible: list[int]
    rows_depend: bool
    few_classes: bool  # the response is of classes, and rows are few

    @classmethod
    def of(
        cls, source: Source, layout: Layout, requests: list[Request], options: Options
    ) -> "_Doubt":
        design, terms = source.head, [j for j, width in enumerate(layout.widths) if width]
        derived = [
            k
            for k, j in enumerate(terms)
            if requests[j].mus is None and options.criterion != "reml"
        ]
        flexible = [k for k in derived if design.components[terms[k]].term.tuned_by_rows]
        # The likelihood takes rows to be independent, and weights to be precisions.
        depend = (
            design.groups is not None
            or not isinstance(options.cv, int)
            or options.weight_kind == "sampling"
        )
        units = (
            source.weighting.observations(source.nobs)
            if design.groups is None
            else design.groups.max() + 1
        )
        few = design.family.distribution.separable and units < ROWS_EACH * sum(layout.widths)
        return cls(derived, flexible, depend, bool(few and derived))

    @property
    def varied(self) -> list[int]:
        return self.derived if self.rows_depend or self.few_classes else self.flexible

    def leaving(self, source: Source, options: Options) -> Leaving | None:
        """Single rows or small groups are left out where they can be, and else the folds."""
        design, weighting = source.head, source.weighting
        if not self.varied:
            return None
        if source.levels or not isinstance(design.family.loss, AdditiveLoss):
            return Leaving(folds=True)
        if not self.rows_depend:
            # A frequency weight stands for so many rows, but gp would find each in its copies.
            by_copy = weighting.kind == "frequency" and not self.flexible
            return Leaving(folds=False, most_weight=1 / weighting.total if by_copy else np.inf)
        is_small = (
            design.groups is not None and isinstance(options.cv, int) and are_small(design.groups)
        )
        return Leaving(folds=not (self.few_classes and is_small))


def run_pilot(
    source: Source, requests: list[Request], options: Options, *, with_shape: bool = False
) -> Findings:
    """A term with no kernels in its request is left out."""
    components, depth = source.head.components, source.head.family.loss.depth
    kernels = [request.kernels for request in requests]

    def offer(j: int, least: int) -> Candidates:
        if not kernels[j]:
            return Candidates(SideBySide([]), [np.zeros((0, 0))])
        term, rows = components[j].term, source.training_rows[j]
        if term.random_effect:
            return Candidates(term.learn(kernels[j][0], rows, Budget()), [])
        return term.candidates(kernels[j], rows, least)

    report("Choosing kernels", 0, 1)
    offers = [offer(j, 0) for j in range(len(requests))]
    while True:  # In each round some term gains coordinates, of which it has only so many.
        left = [Request(own, request.mus) for own, request in zip(kernels, requests, strict=True)]
        found = _chosen(source, left, offers, options, with_shape)
        needs = {
            j: math.ceil(choice.edf / depth / MOST_USED) for j, choice in found.choices.items()
        }
        short = [j for j in needs if offers[j].coarse and needs[j] > len(offers[j].coordinates)]
        for j in short:  # Finer coordinates favour rougher kernels, so the smoother ones are out.
            kernels[j] = kernels[j][kernels[j].index(found.choices[j].kernel) :]
        finer = {j: offer(j, needs[j]) for j in short}
        grown = [j for j in short if len(finer[j].coordinates) > len(offers[j].coordinates)]
        if not grown:
            return found
        for j in short:
            offers[j] = finer[j]


def _chosen(
    source: Source,
    requests: list[Request],
    offers: list[Candidates],
    options: Options,
    with_shape: bool,
) -> Findings:
    layout = Layout.of(source.head, [each.coordinates for each in offers])
    doubt = _Doubt.of(source, layout, requests, options)
    leaving = doubt.leaving(source, options)
    rows = source.rows(layout, MOST_PILOT_FOLDS if leaving and leaving.folds else 0)
    data = Observed(layout, source.nobs, rows.spread, rows, source.levels, source.weighting)
    model = WorkingModel(data, options, requests, offers)
    setting, fit, spectra = _by_the_rule(model, doubt, leaving, with_shape)
    if fit and not rows.loss.quadratic:
        source.note_fit(
            layout, *(each.T.reshape(*layout.family.axes, len(each)) for each in fit.point)
        )
    choices = {}
    for k, (menu, kernel, mu) in enumerate(
        zip(model.menus, setting.kernels, setting.mus.tolist(), strict=True)
    ):
        spectrum = spectra[k][kernel]
        edf = fit.term_edf[k] if fit else spectrum.edf(np.array([mu])).item()
        how = (
            "reml"
            if k not in doubt.varied
            else "cv"
            if doubt.rows_depend or (leaving and leaving.folds)
            else "loo"
        )
        choices[menu.term] = Choice(
            requests[menu.term].kernels[kernel], mu, float(edf), spectrum, how
        )
    levels = levels_of(model, fit) if fit else model.levels
    return Findings(
        choices, levels, model.distribution, np.flatnonzero(np.isin(layout.scalars, model.fixed))
    )


def _by_the_rule(
    model: WorkingModel, doubt: _Doubt, leaving: Leaving | None, with_shape: bool
) -> tuple[Setting, Laplace | None, list[list[Spectrum]]]:
    """The setting, its fit unless one term's spectrum says it all, and the terms' spectra."""
    setting, local, fit = first_setting(model), model.start, None
    spectra = [menu.alone for menu in model.menus]
    is_exact = model.rows.loss.quadratic and len(model.menus) == 1
    # Few classes are started from least squares instead, unless the rest of the model is open.
    if not (is_exact or doubt.few_classes) or model.levels or model.selects:
        fit, spectra = likeliest(model, setting, local, with_shape=with_shape)
        setting, local = fit.setting, fit.local
    is_wide = fit is not None and fit.linearised.is_wide and len(doubt.derived) > 1
    if not (varied := doubt.varied or doubt.derived * is_wide):
        return setting, fit, spectra
    judge = Judge(model, varied, leaving, 0.0 if doubt.rows_depend else 0.5, doubt.few_classes)
    if (
        doubt.rows_depend
        and not (doubt.few_classes or doubt.flexible)
        and judge.upholds(setting, local)
    ):
        return setting, fit, spectra
    setting, _, local = _judged(judge, setting, local)
    if model.levels:
        return setting, likeliest(model, setting, local, terms_held=True).fit, spectra
    return setting, None if is_exact else model.fitted(setting, local, ROUGHLY), spectra


def _judged(judge: Judge, setting: Setting, local: Local) -> Found:
    """The terms alike, unless the likeliest proportions between them are worth their price."""
    count = len(judge.varied)
    if count > 1 and not judge.walks and not judge.has_kernels:
        return judge.best_on_line(setting, local)
    alike = judge.first_alike(setting, local)
    if count == 1:
        return judge.best_alike(alike)
    if judge.walks:
        fit = likeliest(judge.model, alike.setting, alike.local).fit
        setting, local = fit.setting, fit.local
    own = judge.best_on_line(setting, local)
    return own if own.score + PRICE * (count - 1) < alike.score else judge.best_alike(alike)
