"""All that a fit knows of its own error, worked out when first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..compiled.threads import managed_threads
from ..estimate import Estimate
from ..progress import showing_progress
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


def _undersmoothed(gram: Array, mu: float, room: float) -> float:
    """A smaller mu, for a slope with 1.15 edf + 2 degrees of freedom where the data has them.

    The best mu for prediction leaves a bias as large as the error, and was picked to suit the
    same data. Intervals at that mu are too short, most of all when the slope looks straight.
    """
    values = np.linalg.eigvalsh(gram).clip(0)
    mus = np.geomspace(mu, min(mu, np.sqrt(values.max(initial=0)) or mu) / 100, 200)
    edfs = (values / (values + mus[:, None] ** 2)).sum(axis=1)
    return float(np.exp(np.interp(min(1.15 * edfs[0] + 2, room), edfs, np.log(mus))))


class Uncertainty:
    def __init__(self, estimate: Estimate, progress: bool | str) -> None:
        self.estimate, self.layout, self.progress = estimate, estimate.data.layout, progress
        self._table = np.zeros((len(self.layout.scalars), 2))
        self._known = np.zeros(len(self.layout.scalars), bool)

    @cached_property
    @managed_threads()
    def _adjusted(self) -> Regression:
        fit, layout = Regression.of_fit(self.estimate), self.layout
        controls = choose_controls(fit, fit.without(layout.penalized))
        pairs = zip(layout.terms, self.estimate.mus, strict=True)
        room = fit.data.nobs / (2 * max(len(layout.terms), 1))
        mus = tuple(_undersmoothed(fit.moments.block(own, own), mu, room) for own, mu in pairs)
        smooth = Regression.on(fit.data, fit.moments, layout.ridge(self.estimate.mus), controls)
        return replace(
            smooth, ridge=np.append(layout.ridge(mus), np.zeros(len(controls)))
        ).refitted()

    @property
    def freedom(self) -> float:
        return self._adjusted.reference_freedom

    @managed_threads()
    def scalars(self, positions: Array) -> Array:
        if len(new := positions[~self._known[positions]]):
            everything = np.isin(self.layout.scalars, self._adjusted.columns).all()
            estimates = direct_estimates if everything else nodewise_estimates
            with showing_progress(self.progress):
                self._table[new] = estimates(self._adjusted, self.layout.scalars[new])
            self._known[new] = True
        return np.asarray(self._table[positions])

    @cached_property
    @managed_threads()
    def pvalues(self) -> list[float]:
        pairs = zip(self.layout.terms, self.estimate.bases, strict=True)
        return [no_effect_pvalue(self._adjusted, own, basis) for own, basis in pairs]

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
