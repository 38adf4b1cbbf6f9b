"""All that a fit knows of its own error, worked out when first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..compiled.threads import managed_threads
from ..estimate import Estimate
from ..progress import showing_progress
from ..tuning.plan import UNDERSMOOTH
from .debiased import choose_controls, direct_estimates, nodewise_estimates
from .no_effect import no_effect_pvalue
from .posterior import Posterior
from .regression import Regression


@dataclass(frozen=True, eq=False)
class SettledUncertainty:
    """Everything worked out, as a saved fit holds it."""

    table: Array  # (scalar, [debiased estimate, standard error])
    freedom: float
    pvalues: list[float]  # for each curve
    adjusted: Posterior  # with the controls unpenalised: for bands and for the mean
    selected: Posterior  # with the fit's own scalars: for new observations

    def scalars(self, positions: Array) -> Array:
        return np.asarray(self.table[positions])

    def settled(self) -> "SettledUncertainty":
        return self


class Uncertainty:
    def __init__(self, estimate: Estimate, progress: bool | str) -> None:
        self.estimate, self.layout, self.progress = estimate, estimate.problem.layout, progress
        self._table = np.zeros((len(self.layout.scalars), 2))
        self._known = np.zeros(len(self.layout.scalars), bool)

    @cached_property
    @managed_threads()
    def _adjusted(self) -> Regression:
        fit, layout = Regression.of_fit(self.estimate), self.layout
        controls = choose_controls(fit, fit.without(layout.penalized))
        # A slope shrunk to nothing would get a band of no width, so each keeps about one edf.
        tops = [np.sqrt(fit.moments.diagonal[own].max(initial=0)) / 2 for own in layout.terms]
        mus = tuple(min(mu, top or mu) for mu, top in zip(self.estimate.mus, tops, strict=True))
        return Regression.on(fit.problem, fit.moments, layout.ridge(mus), controls).refitted()

    @cached_property
    def _undersmoothed(self) -> Regression:
        """Smoothing less keeps the slope's bias out of the scalars that go with the curves."""
        return replace(self._adjusted, ridge=self._adjusted.ridge / UNDERSMOOTH**2)

    @property
    def freedom(self) -> float:
        return self._undersmoothed.reference_freedom

    @managed_threads()
    def scalars(self, positions: Array) -> Array:
        if len(new := positions[~self._known[positions]]):
            everything = np.isin(self.layout.scalars, self._adjusted.columns).all()
            estimates = direct_estimates if everything else nodewise_estimates
            with showing_progress(self.progress):
                self._table[new] = estimates(self._undersmoothed, self.layout.scalars[new])
            self._known[new] = True
        return np.asarray(self._table[positions])

    @cached_property
    @managed_threads()
    def pvalues(self) -> list[float]:
        return [no_effect_pvalue(self._adjusted, own) for own in self.layout.terms]

    @cached_property
    @managed_threads()
    def adjusted(self) -> Posterior:
        return Posterior.of(self._adjusted)

    @cached_property
    @managed_threads()
    def selected(self) -> Posterior:
        return Posterior.of(Regression.of_fit(self.estimate))

    def settled(self) -> SettledUncertainty:
        table = self.scalars(np.arange(len(self._known)))
        return SettledUncertainty(table, self.freedom, self.pvalues, self.adjusted, self.selected)
