"""Offering every term its other kernels, with the rest of a fit partialled out."""

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import map_threads
from ..engine.columns import Block
from ..engine.dense import orthonormal_columns
from ..engine.products import CrossProducts
from .laplace import Laplace
from .menu import Menu, Pick
from .spectrum import Spectrum
from .spherical import Setting

# A change of less than this in minus twice the log likelihood says nothing.
IMMATERIAL = 1.0
# Another kernel is tried on this many more components than the term has. The next round gives more.
MORE_COMPONENTS = 16


def spectra_beside(fit: Laplace, menus: list[Menu], free: list[int]) -> list[list[Spectrum]]:
    """For each kernel of the `free` terms, given the other terms. The one factor serves all."""
    blocks = [*fit.linearised.blocks, *(Block(menu.columns) for menu in menus)]
    products = fit.linearised.table_products.restricted(blocks)
    ends = np.cumsum([each.width for each in blocks])

    def spectra(k: int) -> list[Spectrum]:
        if k not in free:
            return menus[k].alone
        coordinates = np.arange(ends[len(menus) + k], ends[len(menus) + k + 1])
        own = slice(ends[k] * fit.n_eta, ends[k + 1] * fit.n_eta)
        left = _moments_without(fit, products, coordinates, own)
        return menus[k].spectra(left, blocks[1 + k].width + MORE_COMPONENTS, fit.noise)

    return map_threads(spectra, range(len(menus)))


def _moments_without(fit: Laplace, products: CrossProducts, columns: Array, own: slice) -> Array:
    """Of the response and some columns, less their regression on all entries but their `own`."""
    scales = np.append(np.ones(fit.spherical.fixed), fit.spherical.scales)
    cross = products.gram(np.arange(len(scales)), columns) * scales.repeat(fit.n_eta)[:, None]
    moments = np.empty((1 + len(columns) * fit.n_eta,) * 2)
    moments[0] = moments[:, 0] = np.append(fit.ywy, products.response(columns))
    moments[1:, 1:] = products.gram(columns)
    if fit.ranef:
        first = fit.whiten_levels(products.by_ranef(columns))
        cross -= fit.level_shares[:, 1:].T @ first
        first = np.column_stack([fit.level_shares[:, 0], first])
        moments -= first.T @ first
    shares = np.column_stack([fit.shares, fit.white.forward(cross)])
    # What the term itself takes of the shares lies along its own whitened entries.
    taken = orthonormal_columns(fit.white.root[:, own])
    shares -= taken @ (taken.T @ shares)
    return np.asarray(moments - shares.T @ shares)


def offers(
    setting: Setting, menus: list[Menu], spectra: list[list[Spectrum]], free: list[int]
) -> dict[int, tuple[Pick, float]]:
    """The terms that would rather change, each with its pick and what that would gain alone."""
    found = {}
    for k in free:
        kernel = setting.kernels[k]
        mu = setting.mus[[k]]
        pick = menus[k].likeliest(menus[k].picks(spectra[k]))
        gain = spectra[k][kernel].criterion(mu).item() + menus[k].prices[kernel] - pick.criterion
        # A step can make any small move itself, except on a grid.
        least = IMMATERIAL if menus[k].allowed is None else 0.0
        if pick.kernel != kernel or (gain > least and pick.mu != mu):
            found[k] = pick, gain
    return found


def with_picks(setting: Setting, picks: dict[int, Pick]) -> Setting:
    for k, pick in picks.items():
        setting = setting.with_term(k, pick.kernel, pick.mu)
    return setting
