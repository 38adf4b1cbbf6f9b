"""The setting of greatest marginal likelihood: kernels, every mu, the covariances and the shape.

Each round works on one linearisation. It offers every term its other kernels, climbs by Fellner
and Schall's steps, and fits the result to convergence. Least squares needs no more rounds than
its kernels do.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..common.progress import report
from ..compiled.threads import map_threads
from ..engine.columns import Block
from ..engine.prior import Levels
from ..engine.rows import Local
from .fellner_schall import LEAST_EDF, Bounds, climbed, principal_directions, with_variances
from .laplace import Laplace
from .spectrum import Spectrum
from .spherical import Setting
from .working_model import WorkingModel

# Gains in minus twice the log likelihood that are not worth a step. A gain of g leaves parameters
# sqrt(g) standard errors from their best. Variances are results in themselves.
NO_GAIN, NO_GAIN_FOR_VARIANCES = 0.01, 1e-5  # the first for each term
NO_STEP, NO_STEP_FOR_VARIANCES = 0.03, 0.003  # in the linear predictor, for a fit to count as found
# A round takes a new linearisation, and so must promise this many times more.
ROUND_COST = 10
# A rise of less than this says nothing, so an approximate gradient is not blamed for it.
IMMATERIAL = 1.0
# Components are kept for a mu this many times smaller, so that a round has room to move.
REACH = 2.0
# The drift's share of the gradient is about a row's leverage. Below this it is not worth a pass.
LEAST_LEVERAGE = 0.01
SHAPE_SETTLED = 0.005  # the share by which it may still change the rows' weights
# Selections and kernels are discrete, and so could go round in circles.
SELECTING_ROUNDS, KERNEL_ROUNDS, MOST_ROUNDS = 2, 5, 40


class Likeliest(NamedTuple):
    fit: Laplace
    spectra: list[list[Spectrum]]  # for each term and kernel, given the other terms


def first_setting(model: WorkingModel) -> Setting:
    """Each term as it would be alone, and random effects as large as a level's noise."""
    picks = [menu.likeliest(menu.picks(menu.alone)) for menu in model.menus]
    root = _noise_root(model.levels, model.start) if model.levels else np.zeros((0, 0))
    root = with_variances(root, _bounds(model, ()).variances)
    return Setting(
        tuple(pick.kernel for pick in picks), np.array([pick.mu for pick in picks]), root
    )


def _noise_root(levels: Levels, local: Local) -> Array:
    """A root of the covariance of a typical level's estimates."""
    gram, root = (
        sparse.csr_array(local.products.level_gram.matrix),
        np.zeros(levels.correlations.shape),
    )
    for members in levels.joint:
        spans = [levels.span(effect, local.products.depth) for effect in members]
        typical = np.array([[gram[a, b].diagonal().mean() for b in spans] for a in spans])
        own = np.where(typical.diagonal() > 0, typical.diagonal(), 1.0)
        np.fill_diagonal(typical, (1 + 1e-13) * own)  # for rounding
        root[np.ix_(members, members)] = np.linalg.inv(np.linalg.cholesky(typical)).T
    return root


def _bounds(model: WorkingModel, kernels: tuple[int, ...], held: Array | None = None) -> Bounds:
    """Terms stay at the values of mu that are `held`, or else NaN."""
    limits = [menu.alone[kernel].limits for menu, kernel in zip(model.menus, kernels, strict=False)]
    lowest, highest = np.reshape(limits, (-1, 2)).T
    if held is not None:
        lowest, highest = (np.where(np.isnan(held), each, held) for each in (lowest, highest))
    given = {
        k: mus[0] ** -2.0
        for k, mus in enumerate(model.level_mus)
        if mus is not None and len(mus) == 1
    }
    return Bounds(lowest, highest, given)


def likeliest(
    model: WorkingModel,
    setting: Setting,
    local: Local,
    *,
    terms_held: bool = False,
    with_shape: bool = False,
) -> Likeliest:
    """From a setting and a linearisation. If the terms are held, only the random effects move."""
    search = _Search(model, terms_held)
    here = search.fitted(setting, local)
    for turn in range(MOST_ROUNDS):
        report("Choosing kernels", turn, MOST_ROUNDS)
        local, is_moving = here.local, False
        if model.selects and not terms_held and turn < SELECTING_ROUNDS:
            is_moving = model.select(here)
        if with_shape:
            local, change = model.reshape(here)
            is_moving |= change > SHAPE_SETTLED
        if is_moving or local is not here.local:
            here = search.fitted(here.setting, local)
        there = search.round(here, new_kernels=not terms_held and turn < KERNEL_ROUNDS)
        here, is_moving = there[0], is_moving or there[1]
        if not is_moving:
            break
    return Likeliest(here, search.spectra)


class _Search:
    def __init__(self, model: WorkingModel, terms_held: bool) -> None:
        self.model, self.spectra = model, [menu.alone for menu in model.menus]
        self.is_held = [
            terms_held or menu.is_idle or menu.allowed is not None for menu in model.menus
        ]
        self.tolerance = NO_GAIN_FOR_VARIANCES if model.levels else NO_GAIN * len(model.menus)

    def fitted(self, setting: Setting, local: Local) -> Laplace:
        fit = self.model.fitted(
            setting, local, NO_STEP_FOR_VARIANCES if self.model.levels else NO_STEP, REACH
        )
        leverage = fit.term_edf.sum() / self.model.data.observations
        drifts = not self.model.rows.loss.quadratic and (fit.levels or leverage > LEAST_LEVERAGE)
        fit.linearised.drift = fit.drift() if drifts else None
        return fit

    def round(self, here: Laplace, *, new_kernels: bool) -> tuple[Laplace, bool]:
        """Where it leads, and whether another could lead further."""
        model, start = self.model, here
        if (
            new_kernels
            and any(menu.has_choice for menu in model.menus)
            and not here.linearised.is_wide
        ):
            start = self._with_new_kernels(here)
        there = self._climbed(start)
        is_same = there.setting.kernels == here.setting.kernels
        # One linearisation serves least squares, and with no terms so do its products.
        if model.rows.loss.quadratic and not model.menus:
            return there, False
        if is_same and here.rise_from(there) < ROUND_COST * self.tolerance * (
            1 if model.rows.loss.quadratic or not model.levels else ROUND_COST
        ):
            return there, False
        slack = self.tolerance if here.linearised.drift else IMMATERIAL
        slack += 0.0 if is_same else sum(menu.margin for menu in model.menus)
        setting = there.setting
        for _ in range(3):
            if (there := self.fitted(setting, here.local)).rise_from(here) <= slack:
                return there, True
            if not is_same:
                return self.round(here, new_kernels=False)
            setting = _midway(model.levels, here.setting, setting)
        return here, False

    def _climbed(self, start: Laplace) -> Laplace:
        """A random effect with a grid takes the best value in it, and then the rest adapts."""
        kernels, mus, _ = start.setting
        bounds = _bounds(self.model, kernels, np.where(self.is_held, mus, np.nan))
        found = climbed(start, bounds, self.tolerance)
        for effect, allowed in enumerate(self.model.level_mus):
            if allowed is not None and len(allowed) > 1:
                roots = [with_variances(found.setting.root, {effect: mu**-2.0}) for mu in allowed]
                tried = [
                    Laplace.of(found.linearised, found.setting._replace(root=each))
                    for each in roots
                ]
                best = int(np.argmin([each.rise_from(found) for each in tried]))
                bounds.variances[effect] = allowed[best] ** -2.0
                found = climbed(tried[best], bounds, self.tolerance)
        return found

    def _with_new_kernels(self, here: Laplace) -> Laplace:
        """Each term's likeliest kernel and mu given the others: for all at once, or for one."""
        menus, (kernels, mus, root) = self.model.menus, here.setting
        self.spectra = _spectra(self.model, here)
        offers, gains = {}, {}
        for k, (menu, spectra) in enumerate(zip(menus, self.spectra, strict=True)):
            if not menu.has_choice:
                continue
            pick = menu.likeliest(menu.picks(spectra))
            gain = spectra[kernels[k]].criterion(mus[[k]]).item() - pick.criterion
            is_open = menu.allowed is not None and pick.mu != mus[k]
            if pick.kernel != kernels[k] or gain > IMMATERIAL or is_open:
                offers[k], gains[k] = pick, gain
        for chosen in [list(offers), [max(offers, key=gains.__getitem__)]] if offers else ():
            pairs = [
                offers[k][:2] if k in chosen else pair
                for k, pair in enumerate(zip(kernels, mus, strict=True))
            ]
            setting = Setting(tuple(k for k, _ in pairs), np.array([mu for _, mu in pairs]), root)
            linearised = self.model.linearised(here.local, setting, REACH)
            linearised.drift = here.linearised.drift
            there = Laplace.of(linearised, setting)
            if len(chosen) == 1 or there.rise_from(here) < sum(
                menus[k].margin for k in chosen
            ) - max(gains.values()):
                return there
        return here


def _spectra(model: WorkingModel, fit: Laplace) -> list[list[Spectrum]]:
    """Of each term and kernel, with the rest of the fit partialled out. One factor serves all."""
    linearised, depth, menus = fit.linearised, fit.depth, model.menus
    blocks = [*linearised.blocks, *(Block(menu.columns) for menu in menus)]
    products, ends = (
        linearised.table_products.restricted(blocks),
        np.cumsum([each.width for each in blocks]),
    )
    fitted = np.arange(ends[len(menus)])
    scales = np.append(np.ones(fit.spherical.fixed), fit.spherical.scales).repeat(depth)[:, None]

    def spectra(k: int) -> list[Spectrum]:
        if not menus[k].has_choice:
            return menus[k].alone
        columns = np.arange(*ends[len(menus) + k :][:2])
        left, cross = (
            np.empty((1 + len(columns) * depth,) * 2),
            products.gram(fitted, columns) * scales,
        )
        left[0] = left[:, 0] = np.append(fit.energy, products.response(columns))
        left[1:, 1:] = products.gram(columns)
        if fit.levels:
            first = np.column_stack(
                [fit.level_shares[:, 0], fit.whiten_levels(products.by_level(columns))]
            )
            left, cross = left - first.T @ first, cross - fit.level_shares[:, 1:].T @ first[:, 1:]
        # What the term itself takes of the shares lies along its own whitened columns.
        shares = np.column_stack([fit.shares, fit.white.times(cross)])
        own = np.linalg.qr(fit.white.root[:, ends[k] * depth : ends[k + 1] * depth])[0]
        shares -= own @ (own.T @ shares)
        # Another kernel may need more components than this one has, and the next round gives more.
        return menus[k].spectra(left - shares.T @ shares, blocks[1 + k].width + 16, fit.noise)

    return map_threads(spectra, range(len(menus)))


def _midway(levels: Levels, first: Setting, second: Setting) -> Setting:
    root, both = np.zeros(first.root.shape), np.hstack([first.root, second.root]) / np.sqrt(2)
    for members in levels.joint:
        root[np.ix_(members, members)] = np.transpose(np.linalg.qr(both[members].T, mode="r"))
    return Setting(first.kernels, np.sqrt(first.mus * second.mus), root)


def levels_of(model: WorkingModel, fit: Laplace) -> Levels:
    """The random effects' prior, with no variance left where the search was heading for none."""
    levels = model.levels
    if not levels:
        return levels
    rotation = principal_directions(levels, fit.level_edf)
    edf, counts = (
        (rotation.T @ fit.level_edf @ rotation).diagonal(),
        np.multiply(levels.counts, fit.depth),
    )
    root, noise = fit.setting.root @ rotation, _noise_root(levels, fit.local)
    kept = root * (edf > np.maximum(ROUND_COST * NO_GAIN_FOR_VARIANCES, 3 * LEAST_EDF * counts))
    for effect, allowed in enumerate(model.level_mus):
        if allowed is not None:
            kept[effect] = kept[effect] if kept[effect].any() else root[effect]
    # A mu is finite, so what has no variance gets 1e-14 of its noise's.
    rest = np.where(kept.any(axis=1), 0.0, 1e-7 * np.abs(noise.diagonal()))
    found = levels.with_root(np.hstack([kept, np.diag(rest)]))
    for effect, allowed in enumerate(model.level_mus):
        if allowed is not None:
            found.mus[effect] = allowed[np.abs(np.log(allowed / found.mus[effect])).argmin()]
    return found
