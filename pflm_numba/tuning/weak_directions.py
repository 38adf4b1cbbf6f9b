"""Finding a signal that lies along a term's weak principal directions.

A small peak under a large baseline needs a small mu, which leaves the baseline's directions
unpenalised. Each of those adds log(1 + eigenvalue / mu^2) to minus twice the log likelihood, far
more than the one degree of freedom that it costs in prediction. So the likelihood has a barrier
between a large mu and the signal, and may prefer the null model even to the minimum beyond it.

So generalised cross-validation (Craven and Wahba, 1979) scans the whole range of mu on the fit's
working residuals, in the eigenvectors that tuning already has. Where it falls steeply, converged
fits locate the minimum, and the left-out deviance accepts or rejects it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .laplace import Laplace
from .likelihood import Climb
from .lines import Leaving, errors_at
from .spherical import Setting
from .strength import ROUGHLY, Judge
from .working_model import WorkingModel

# On the deviance's scale. From any one model, AIC falls by g along further idle directions with a
# probability below exp(-0.4 g), by Lundberg's inequality. For this fall that is 1 in 400.
STEEP_FALL = 15.0
# The left-out deviance must then gain this, a little more than a search over mu finds by chance.
# Chance finds more near interpolation, so it is divided by the fraction of degrees of freedom that
# are left, up to STEEP_FALL. Without that, 35 weather stations lose 5% in held-out error.
CLEAR_GAIN = 5.0
# Both must also be this fraction of the deviance that the term explains already. Smaller gains come
# of a few rows with high leverage: on soil spectra they cost 15% in held-out error.
SUBSTANTIAL = 0.1


class Lead(NamedTuple):
    fall: float
    start: Setting


@dataclass(frozen=True, eq=False)
class WeakDirections:
    model: WorkingModel
    leaving: Leaving | None  # None if the likelihood alone is to judge
    held: list[int]  # the terms that the likelihood may not tune again

    def searched(
        self, fit: Laplace, terms: list[int], *, with_shape: bool
    ) -> tuple[Laplace, list[int]]:
        """The fit with any signal that these terms had missed, and the terms that have moved."""
        moved, waiting = list[int](), list(terms)
        while waiting and (leads := self._leads(fit, waiting)):
            term = max(leads, key=lambda k: leads[k].fall)
            waiting.remove(term)
            if better := self._confirmed(fit, term, leads[term].start):
                moved.append(term)
                # The residual is now smaller, so the rest of the model is tuned again.
                climb = Climb(self.model, held=self.held + moved if self.leaving else [])
                fit = climb.likeliest(better.setting, better.local, with_shape=with_shape)
        return fit, moved

    def _leads(self, fit: Laplace, terms: list[int]) -> dict[int, Lead]:
        """The terms whose GCV score falls steeply anywhere beyond their present edf."""
        model, found = self.model, {}
        scores, squares = fit.linearised.table_products.residual_products(*fit.point)
        freedom = _residual_freedom(fit)
        if freedom <= 1 or squares <= 0:
            return {}
        # The eigenvalues are those of the start, under other working weights.
        then, now = (each.information / each.rows.loss.unit**2 for each in (model.start, fit.local))
        # A GLM's dispersion counts as unknown: at the null model the signal passes for noise.
        # But residuals that are smaller than its family says, as near separation, are overfitted.
        least, most = fit.noise.dispersions
        noise = fit.noise._replace(dispersions=(0.0, most))
        squares = max(squares, least * fit.noise.freedom / fit.noise.nobs)
        for k, menu in ((k, model.menus[k]) for k in terms if not model.menus[k].is_idle):
            kernel = menu.ladder[-1]  # The roughest reaches every direction.
            mus, values = menu.alone[kernel].range(), menu.eigenvalues[kernel] * now / then
            along = np.square(menu.components[kernel].T @ scores[menu.columns]).sum(axis=1)
            inverses = 1 / (values + mus[:, None] ** 2)
            added = (inverses @ values * model.depth - fit.term_edf[k]).clip(0)
            is_usable = added <= freedom / 2
            rss = (squares - inverses * (2 - inverses * values) @ along).clip(1e-12 * squares)
            rss, added = rss[is_usable], added[is_usable]
            gcv = noise.deviance(rss) - 2 * freedom * np.log1p(-added / freedom)
            falls = _falls(gcv) * (added > 0)
            if falls.max(initial=0) > max(STEEP_FALL, self._substantial(fit, k)):
                start = fit.setting.with_term(k, kernel, float(mus[falls.argmax()]))
                found[k] = Lead(float(falls.max()), start)
        return found

    def _substantial(self, fit: Laplace, term: int) -> float:
        spectrum = self.model.menus[term].alone[fit.setting.kernels[term]]
        without, with_it = spectrum.noise.deviance(
            spectrum.loss(np.array([np.inf, fit.setting.mus[term]]))
        )
        return SUBSTANTIAL * float(without - with_it)

    def _confirmed(self, fit: Laplace, term: int, start: Setting) -> Laplace | None:
        """The fit at the minimum near `start`, if it is better than the one that there is."""
        model, trust = self.model, float(self.leaving is None)
        judge = Judge(model, [term], self.leaving, trust, walks=not model.rows.loss.quadratic)
        setting, _, local = judge.best_alike(judge.best_on_line(start, fit.local))
        found = model.fitted(setting, local, ROUGHLY)
        if not self.leaving:
            rise = found.rise_from(fit) + model.price(setting) - model.price(fit.setting)
            return found if rise < 0 else None
        old, new = (errors_at(each, self.leaving).ravel() for each in (fit, found))
        gain = fit.noise.deviance(old.sum()) - fit.noise.deviance(new.sum())
        # Dependent rows multiply a deviance without adding to the evidence. The folds show that.
        error = (old - new).std(ddof=1) * np.sqrt(len(old)) if len(old) > 1 else 0.0
        left = max(_residual_freedom(found) / found.noise.freedom, CLEAR_GAIN / STEEP_FALL)
        is_clear = gain > max(CLEAR_GAIN / left, self._substantial(fit, term))
        return found if is_clear and (old - new).sum() > error else None


def _residual_freedom(fit: Laplace) -> float:
    return float(fit.noise.freedom - fit.term_edf.sum() - fit.level_edf.trace())


def _falls(values: Array) -> Array:
    """How far each lies below the highest before it."""
    return np.asarray(np.maximum.accumulate(values) - values)
