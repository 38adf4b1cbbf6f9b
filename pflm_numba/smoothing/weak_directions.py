"""Finding a signal that lies along a term's weak principal directions.

A small peak under a large baseline needs a small mu, which leaves the baseline's directions
unpenalised. Each of those adds log(1 + eigenvalue / mu^2) to minus twice the log likelihood, far
more than the one degree of freedom that it costs in prediction. So the likelihood has a barrier
between a large mu and the signal, and may prefer the null model even to the minimum beyond it.

So generalised cross-validation (Craven and Wahba, 1979) scans the whole range of mu on the fit's
working residuals, from one eigendecomposition for each term. Where it falls steeply, converged
fits locate the minimum, and the left-out deviance accepts or rejects it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.columns import Block
from .laplace import Laplace
from .likelihood import Climb
from .lines import Leaving, errors_at
from .menu import Menu, mean_gram
from .spectrum import MOST_EDF, Spectrum, principal_components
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
    rows_depend: bool
    coverage: list[float]  # for each term, the fraction of the rows that it applies to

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
                fit = climb.likeliest(better.setting, better.approx, with_shape=with_shape)
        return fit, moved

    def _leads(self, fit: Laplace, terms: list[int]) -> dict[int, Lead]:
        """The terms whose GCV score falls steeply anywhere beyond their present edf."""
        found, noise, residual_df = {}, fit.noise, _residual_freedom(fit)
        scores = fit.linearised.table_products.residual_products(*fit.point)
        shrunk = fit.solution[0][fit.spherical.fixed * fit.n_eta :]
        # Residuals that are smaller than the family says, as near separation, are overfitted.
        least = noise.dispersions[0] * noise.residual_df / noise.nobs
        squares = max(fit.squares - shrunk @ shrunk, least, 0.0)
        for k in terms if residual_df > 1 else ():
            menu, explained = self.model.menus[k], self._explained(fit, k)
            best = Lead(max(STEEP_FALL, SUBSTANTIAL * explained), fit.setting)
            for kernel in () if menu.is_idle else _kernels_to_scan(menu, explained):
                values, components = self._components(fit, menu, kernel)
                own = (components.T @ scores[menu.columns]).ravel()
                residual = Spectrum(values.repeat(fit.n_eta), own, squares, noise)
                mus = menu.alone[kernel].range()
                fall, mu = _steepest_fall(residual, mus, residual_df, fit.term_edf[k])
                if fall > best.fall:
                    best = found[k] = Lead(fall, fit.setting.with_term(k, kernel, mu))
        return found

    def _components(self, fit: Laplace, menu: Menu, kernel: int) -> tuple[Array, Array]:
        """The kernel's principal components under the fit's working weights and variances."""
        model, n_eta, root = self.model, fit.n_eta, menu.components[kernel]
        if model.rows.loss.quadratic and not model.ranef:
            return menu.eigenvalues[kernel], root
        # The scan stops at half the degrees of freedom, so it cannot reach further components.
        block = Block(menu.columns, root[:, : math.ceil(fit.noise.residual_df / n_eta)])
        ranef = model.ranef.with_root(fit.setting.root)
        moments, _ = model.beside_fixed(fit.linearised.table_products, block, ranef)
        values, vectors = principal_components(mean_gram(moments, n_eta), np.eye(block.width))
        return values, block.matrix @ vectors

    def _explained(self, fit: Laplace, term: int) -> float:
        """The deviance that the term would explain alone, with its present kernel and mu."""
        spectrum = self.model.menus[term].alone[fit.setting.kernels[term]]
        without, with_it = spectrum.noise.deviance(
            spectrum.loss(np.array([np.inf, fit.setting.mus[term]]))
        )
        return float(without - with_it)

    def _confirmed(self, fit: Laplace, term: int, start: Setting) -> Laplace | None:
        """The fit at the minimum near `start`, if it is better than the one that there is."""
        model, trust = self.model, float(self.leaving is None)
        judge = Judge(model, [term], self.leaving, trust, walks=not model.rows.loss.quadratic)
        setting, _, approx = judge.best_alike(judge.best_on_line(start, fit.approx))
        found = model.fitted(setting, approx, ROUGHLY)
        # A term for one level can interpolate that level's rows, whose leverages then round to 1.
        rows = self.coverage[term] * model.distinct * model.n_eta
        if found.term_edf[term] > (1 + MOST_EDF) / 2 * rows:
            return None
        if not self.leaving:
            rise = found.rise_from(fit) + model.price(setting) - model.price(fit.setting)
            return found if rise < 0 else None
        old, new = (errors_at(each, self.leaving).ravel() for each in (fit, found))
        gain = fit.noise.deviance(old.sum()) - fit.noise.deviance(new.sum())
        # Dependent rows multiply a deviance without adding to the evidence. The folds show that.
        error = (
            (old - new).std(ddof=1) * np.sqrt(len(old)) if self.rows_depend and len(old) > 1 else 0
        )
        left = max(_residual_freedom(found) / found.noise.residual_df, CLEAR_GAIN / STEEP_FALL)
        is_clear = gain > max(CLEAR_GAIN / left, SUBSTANTIAL * self._explained(fit, term))
        return found if is_clear and (old - new).sum() > error else None


def _residual_freedom(fit: Laplace) -> float:
    return float(fit.noise.residual_df - fit.term_edf.sum() - fit.ranef_edf.trace())


def _kernels_to_scan(menu: Menu, explained: float) -> list[int]:
    """The roughest, which reaches every direction; and any that promises more for the term alone.

    The second serves a surface that is rough in one direction only.
    """
    falls = [_steepest_fall(each, each.range(), each.noise.residual_df)[0] for each in menu.alone]
    best, roughest = int(np.argmax(falls)), menu.ladder[-1]
    return [roughest] + [best] * (best != roughest and falls[best] > explained + STEEP_FALL)


def _steepest_fall(
    spectrum: Spectrum, mus: Array, residual_df: float, edf: float = 0.0
) -> tuple[float, float]:
    """The most that GCV lies below its value at a larger mu, and where it does.

    The term has `edf` degrees of freedom already, and the rows have `residual_df` left.
    """
    inverses = 1 / (spectrum.eigenvalues + mus[:, None] ** 2)
    added = (inverses @ spectrum.eigenvalues - edf).clip(0)
    inverses, added = inverses[added <= residual_df / 2], added[added <= residual_df / 2]
    explained = inverses * (2 - inverses * spectrum.eigenvalues) @ spectrum.scores**2
    rss = np.maximum(spectrum.ywy - explained, 1e-12 * spectrum.ywy + 1e-300)
    # A GLM's dispersion counts as unknown, since at the null model the signal passes for noise.
    noise = spectrum.noise._replace(dispersions=(0.0, spectrum.noise.dispersions[1]))
    gcv = noise.deviance(rss) - 2 * residual_df * np.log1p(-added / residual_df)
    falls = (np.maximum.accumulate(gcv) - gcv) * (added > 0)
    return (float(falls.max()), float(mus[falls.argmax()])) if len(falls) else (0.0, math.inf)
