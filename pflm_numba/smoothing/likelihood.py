"""The setting of greatest marginal likelihood: kernels, every mu, the covariances and the shape.

Each round works on one linearisation. It offers every term its other kernels, climbs by Fellner
and Schall's steps, and fits the result to convergence. If the likelihood is lower there after all,
it goes half the way.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..common.progress import report
from ..engine.rows import Quadratic
from .covariances import midway, noise_root, with_variances
from .fellner_schall import Bounds, climbed
from .laplace import Laplace
from .other_kernels import IMMATERIAL, offers, spectra_beside, with_picks
from .spectrum import Spectrum
from .spherical import Setting
from .working_model import WorkingModel


class Precision(NamedTuple):
    # Gains in minus twice the log likelihood that are not worth a step, or another linearisation.
    # A gain of g leaves a parameter sqrt(g) standard errors from its best.
    step_gain: float
    round_gain: float
    newton_step: float  # in the linear predictor, below which a fit counts as found


# Variances are results in themselves. The gains for smoothing are those of each term.
FOR_SMOOTHING, FOR_VARIANCES = Precision(0.01, 0.1, 0.03), Precision(1e-5, 1e-3, 0.003)
# Components are kept for a mu this many times smaller, so that a round has room to move.
REACH = 2.0
# The drift's share of the gradient is about a row's leverage. Below this it is not worth a pass.
LEAST_LEVERAGE = 0.01
SHAPE_SETTLED = 0.005  # the share by which it may still change the rows' weights
# Selections and kernels are discrete, and so could go round in circles.
SELECTING_ROUNDS, KERNEL_ROUNDS = 2, 5
MOST_ROUNDS, MOST_HALVINGS = 20, 3  # A round gains about a digit, and these are seldom reached.


def _given_variances(model: WorkingModel) -> dict[int, float]:
    allowed = enumerate(model.level_mus)
    return {k: mus[0] ** -2.0 for k, mus in allowed if mus is not None and len(mus) == 1}


def first_setting(model: WorkingModel) -> Setting:
    """Each term as it would be alone, and random effects as large as a level's noise."""
    picks = [menu.likeliest(menu.picks_alone) for menu in model.menus]
    root = with_variances(noise_root(model.ranef, model.start), _given_variances(model))
    return Setting(
        tuple(pick.kernel for pick in picks), np.array([pick.mu for pick in picks]), root
    )


class Climb:
    """The terms that are `held` keep their kernel and mu."""

    def __init__(self, model: WorkingModel, held: Iterable[int] = ()) -> None:
        self.model, self.held = model, set(held)
        # For each term and kernel: alone, until they are known beside the other terms.
        self.spectra: list[list[Spectrum]] = [menu.alone for menu in model.menus]
        precision, count = (FOR_VARIANCES, 1) if model.ranef else (FOR_SMOOTHING, len(model.menus))
        self.step_gain, self.round_gain = count * precision.step_gain, count * precision.round_gain
        self.newton_step = precision.newton_step

    def likeliest(
        self,
        setting: Setting,
        approx: Quadratic,
        *,
        with_shape: bool = False,
        selecting: bool = True,
    ) -> Laplace:
        """From a setting and a linearisation."""
        model, here = self.model, self._fitted(setting, approx)
        for turn in range(MOST_ROUNDS):
            report("Choosing kernels", turn, MOST_ROUNDS)
            selects = model.selects and selecting and turn < SELECTING_ROUNDS
            reselected = selects and model.select(here)
            approx, change = model.reshape(here) if with_shape else (here.approx, 0.0)
            if reselected or with_shape:
                here = self._fitted(here.setting, approx)
            here, has_moved = self._round(here, turn < KERNEL_ROUNDS)
            if not (has_moved or reselected or change > SHAPE_SETTLED):
                break
        return here

    def _fitted(self, setting: Setting, approx: Quadratic) -> Laplace:
        model, fit = self.model, self.model.fitted(setting, approx, self.newton_step, REACH)
        is_felt = fit.ranef or fit.term_edf.sum() > LEAST_LEVERAGE * model.data.observations
        if is_felt and not model.rows.loss.quadratic:
            fit.linearised.drift = fit.drift()
        return fit

    def _round(self, here: Laplace, new_kernels: bool) -> tuple[Laplace, bool]:
        """Where it leads, and whether another could lead further."""
        model = self.model
        there = self._climbed(self._with_new_kernels(here) if new_kernels else here)
        is_same = there.setting.kernels == here.setting.kernels
        is_exact = model.rows.loss.quadratic and not model.menus
        if is_exact or (is_same and here.rise_from(there) <= self.round_gain):
            return there, False
        # Without the drift the gradient is approximate, and a smoother kernel may be less likely.
        slack = self.step_gain if here.linearised.drift else IMMATERIAL
        slack += 0.0 if is_same else sum(menu.margin for menu in model.menus)
        slack += model.price(here.setting) - model.price(there.setting)
        kernels, mus, root = there.setting
        for _ in range(MOST_HALVINGS):
            there = self._fitted(Setting(kernels, mus, root), here.approx)
            if there.rise_from(here) <= slack:
                return there, True
            if not is_same:
                return self._round(here, new_kernels=False)
            mus = np.sqrt(here.setting.mus * mus)
            root = midway(model.ranef, here.setting.root, root)
        return here, False

    def _bounds(self, setting: Setting) -> Bounds:
        limits = np.column_stack([setting.mus, setting.mus])
        for k, menu in enumerate(self.model.menus):
            if not (k in self.held or menu.is_idle) and menu.allowed is None:
                limits[k] = menu.alone[setting.kernels[k]].limits
        return Bounds(limits[:, 0], limits[:, 1], _given_variances(self.model))

    def _climbed(self, start: Laplace) -> Laplace:
        """A random effect with a grid takes the best value in it, and then the rest adapts."""
        bounds = self._bounds(start.setting)
        found = climbed(start, bounds, self.step_gain)
        for effect, allowed in enumerate(self.model.level_mus):
            if allowed is not None and len(allowed) > 1:
                setting, linearised = found.setting, found.linearised
                roots = (with_variances(setting.root, {effect: mu**-2.0}) for mu in allowed)
                tried = [Laplace.of(linearised, setting._replace(root=root)) for root in roots]
                best = int(np.argmin([each.rise_from(found) for each in tried]))
                bounds.variances[effect] = allowed[best] ** -2.0
                found = climbed(tried[best], bounds, self.step_gain)
        return found

    def _with_new_kernels(self, here: Laplace) -> Laplace:
        """All terms take their picks at once, unless the one that gains most does better alone."""
        menus = self.model.menus
        free = [k for k, menu in enumerate(menus) if menu.has_choice and k not in self.held]
        if here.linearised.is_wide or not free:
            return here
        self.spectra = spectra_beside(here, menus, free)
        if not (found := offers(here.setting, menus, self.spectra, free)):
            return here

        def taking(terms: list[int]) -> Laplace:
            setting = with_picks(here.setting, {k: found[k][0] for k in terms})
            linearised = self.model.linearised(here.approx, setting, REACH)
            linearised.drift = here.linearised.drift
            return Laplace.of(linearised, setting)

        together, best = taking(list(found)), max(found, key=lambda k: found[k][1])
        gain = here.rise_from(together) + sum(menus[k].margin for k in found)
        gain += self.model.price(here.setting) - self.model.price(together.setting)
        return together if len(found) == 1 or gain > found[best][1] else taking([best])
