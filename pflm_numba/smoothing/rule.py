"""The rule that says when each criterion is used.

The marginal likelihood chooses everything. It counts each set of copies of a row once, since copies
agree without noise, and would reward a term for interpolating them. The error of rows left out has
a say where the likelihood is known to mislead:

- Rows that depend on each other make it see too little noise. Its choice stands unless the folds
  reject it, and then their error decides.
- Laplace's approximation is rough for classes from few rows, and a skewed response misleads a term
  as flexible as gp. There the mean of the two criteria decides, or for dependent rows the error.
- It can miss a signal along a term's weak directions. `weak_directions.py` looks for one last.

For classes from few rows and for dependent rows, and where features outnumber rows, the terms share
a kernel and a prior variance, unless having their own gains more than AIC's price.
"""

from typing import NamedTuple

import numpy as np

from ..design.options import Options
from ..engine.loss import AdditiveLoss
from ..engine.rows import Quadratic
from ..training.layout import Layout
from ..training.sources import Source
from ..training.units import are_small
from .laplace import Laplace
from .likelihood import Climb, first_setting
from .lines import Leaving
from .menu import Request
from .spectrum import Spectrum
from .spherical import Setting
from .strength import PRICE, ROUGHLY, Found, Judge
from .weak_directions import WeakDirections
from .working_model import ROWS_EACH, WorkingModel


class Decision(NamedTuple):
    fit: Laplace
    spectra: list[list[Spectrum]]  # for each term and kernel
    criteria: list[str]  # for each term


class Rule:
    """Terms are known by their places among those that have columns, as the menus are."""

    def __init__(
        self, source: Source, layout: Layout, requests: list[Request], options: Options
    ) -> None:
        design, terms = source.head, [j for j, width in enumerate(layout.widths) if width]
        # Those whose mu is neither given, nor left to the likelihood by request.
        is_open = [requests[j].mus is None and options.criterion != "reml" for j in terms]
        self.derived = [k for k in range(len(terms)) if is_open[k]]
        self.flexible = [k for k in self.derived if design.components[terms[k]].term.tuned_by_rows]
        # The likelihood takes rows to be independent, and weights to be precisions.
        self.own_folds = not isinstance(options.cv, int)
        self.rows_depend = (
            design.groups is not None or self.own_folds or options.weight_kind == "sampling"
        )
        units = source.weighting.observations(source.nobs)
        units = units if design.groups is None else int(design.groups.max()) + 1
        is_few = units < ROWS_EACH * sum(layout.widths) and bool(self.derived)
        # Ordered classes share one slope, and the likelihood alone tunes that as well.
        is_rough = design.family.distribution.separable and not design.family.loss.has_thresholds
        self.few_classes = is_rough and is_few
        self.doubted = self.derived if self.rows_depend or self.few_classes else self.flexible
        self.open = [k for k, j in enumerate(terms) if requests[j].mus is None]
        multipliers = (design.predictors.inputs[j].by for j in terms)
        self.coverage = [
            1.0 if by is None else np.mean(by != 0).item() or 1.0 for by in multipliers
        ]
        self.leaving = self._leaving(source) if self.derived else None
        # The likelihood's weight beside the error. Rows that count as several, gp would memorise.
        size = source.weighting.effective_size(source.nobs, design.family)
        has_copies = size > source.copies.distinct
        is_misled = self.rows_depend or (self.flexible and has_copies)
        self.trust = 0.0 if is_misled else 0.5

    def _leaving(self, source: Source) -> Leaving:
        """Single rows or small groups are left out where they can be, and else the folds."""
        groups, copies, weighting = source.head.groups, source.copies, source.weighting
        if source.ranef or not isinstance(source.head.family.loss, AdditiveLoss):
            return Leaving(folds=True)
        if not self.rows_depend:  # Copies are left out together, unless they agree by chance.
            is_counted = copies.by_chance and weighting.kind == "frequency"
            return Leaving(False, copies.sets, 1 / weighting.total if is_counted else np.inf)
        # In closed form a few folds cost far less. Near separation they are too long a step.
        is_small = groups is not None and not self.own_folds and are_small(groups)
        return Leaving(not (self.few_classes and is_small), groups)

    def _criterion(self, *, by_error: bool) -> str:
        """What settles a mu, as `FittedTerm.criterion` names it."""
        if not self.leaving or not by_error:
            return "reml"
        return "cv" if self.rows_depend or self.leaving.folds else "loo"

    def decide(self, model: WorkingModel, *, with_shape: bool) -> Decision:
        fit, spectra = self._first_choice(model, with_shape=with_shape)
        search = WeakDirections(model, self.leaving, self.doubted, self.rows_depend, self.coverage)
        fit, moved = search.searched(fit, self.open, with_shape=with_shape)
        if model.ranef and model.design_effect > 1:  # Variances are results, and count every copy.
            model.design_effect = 1.0
            fit = _with_likeliest_variances(model, fit.setting, fit.approx)
        spectra = [model.menus[k].alone if k in moved else own for k, own in enumerate(spectra)]
        criteria = [
            self._criterion(by_error=k in self.doubted + moved) for k in range(len(spectra))
        ]
        return Decision(fit, spectra, criteria)

    def _first_choice(
        self, model: WorkingModel, *, with_shape: bool
    ) -> tuple[Laplace, list[list[Spectrum]]]:
        setting, approx, fit, climb = first_setting(model), model.start, None, Climb(model)
        is_exact = model.rows.loss.quadratic and len(model.menus) == 1
        # A line finds its own start for few classes, or for gp alone, unless more is open.
        has_start = is_exact or self.few_classes or len(self.flexible) == len(model.menus) == 1
        if not has_start or with_shape or model.ranef or model.selects:
            fit = climb.likeliest(setting, approx, with_shape=with_shape)
            setting, approx = fit.setting, fit.approx
        is_wide = fit and len(fit.linearised.owners) > model.data.nobs and len(self.derived) > 1
        varied = self.doubted or (self.derived if is_wide else [])
        leaving = self.leaving if self.doubted else None
        judge = Judge(model, varied, leaving, self.trust, self.few_classes)
        may_stand = self.rows_depend and not (self.few_classes or self.flexible)
        if not varied or (may_stand and judge.upholds(setting, approx)):
            return fit or model.fitted(setting, approx, ROUGHLY), climb.spectra
        if self.flexible and len(varied) > 1 and not self.few_classes:  # No other term is like gp.
            setting, _, approx = judge.best_on_line(setting, approx)
        else:
            setting, _, approx = _alike_or_own(judge, setting, approx)
        if model.ranef:
            return _with_likeliest_variances(model, setting, approx), climb.spectra
        return model.fitted(setting, approx, ROUGHLY), climb.spectra


def _with_likeliest_variances(model: WorkingModel, setting: Setting, approx: Quadratic) -> Laplace:
    """The fit in which only the random effects have moved."""
    return Climb(model, held=range(len(model.menus))).likeliest(setting, approx, selecting=False)


def _alike_or_own(judge: Judge, setting: Setting, approx: Quadratic) -> Found:
    """The terms alike, unless the likeliest proportions between them are worth their price."""
    count = len(judge.varied)
    alike = judge.first_alike(setting, approx)
    if count == 1:
        return judge.best_alike(alike)
    if judge.walks:
        fit = Climb(judge.model).likeliest(alike.setting, alike.approx)
        setting, approx = fit.setting, fit.approx
    own = judge.best_on_line(setting, approx)
    return own if own.score + PRICE * (count - 1) < alike.score else judge.best_alike(alike)
