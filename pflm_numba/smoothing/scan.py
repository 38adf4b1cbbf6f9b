"""One term's best kernel and mu, with the other terms' penalties and the working weights held.

Each kernel is tried over the whole range of mu, since the criterion can have several minima. The
kernels lie on a grid, which is searched by steepest descent.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import map_threads
from .candidates import Pick, TermKernels
from .criterion import GCV, Criterion
from .profile import Profile
from .spectrum import MOST_EDF, parabolic_minimum

REACH = 10.0  # A scan has the components that matter down to a mu this many times smaller.
# A wide scan looks for a distant minimum. It has at least as many entries as take about a
# millisecond to decompose, and as many components as a rich baseline could hide a peak under.
WIDE_ENTRIES, WIDE_COMPONENTS = 128, 32
# Leaving out rows costs a pass for each mu. So its excess over GCV, which varies slowly, is
# interpolated from four values in a decade.
THINNING = 3
UNKNOWN = 1e12  # stands for an infinite deviance, so that differences stay defined


class Scan(NamedTuple):
    pick: Pick
    gain: float = 0.0  # in the criterion
    # How far the left-out deviance is above its own minimum: at the pick, and at the present one.
    regret: float = 0.0
    present_regret: float = 0.0
    explained: float = 0.0  # and how far it is below its value for no effect


class _Curve(NamedTuple):
    """One kernel's values along mu, from the largest. A last entry is for the present mu."""

    pick: Pick
    least: float  # the criterion there
    best: int  # the position nearest to it
    values: Array  # with the kernel's price
    left_out: Array


def _curve(
    term: TermKernels, profile: Profile, criterion: Criterion, kernel: int, count: int, at: float
) -> _Curve:
    eigenvalues, components = term.components_in(profile, kernel, count)
    spectrum, top = profile.spectrum(eigenvalues, components), term.components(kernel)[0][0]
    if (mus := term.allowed) is None:
        mus = spectrum.range(
            MOST_EDF * (profile.noise.available_df - profile.rest.penalized_edf), top
        )
    asked = np.append(mus, at or mus[0])
    along = partial(profile.left_out, spectrum=spectrum, components=components)
    if criterion.units.method == "rows" and term.allowed is None:
        left_out, some = along(GCV, mus=asked), np.r_[: len(mus) - 1 : THINNING, len(mus) - 1, -1]
        *excess, there = along(criterion.units, mus=asked[some]) - left_out[some]
        known = max(np.logical_and.accumulate(np.isfinite(excess)).sum(), 1)
        between = np.interp(np.arange(len(mus)), some[:known], excess[:known], right=np.inf)
        left_out += np.append(between, there)
    else:
        left_out = along(criterion.units, mus=asked)
    left_out = left_out.clip(None, UNKNOWN)
    values = criterion.combined(spectrum.criterion(asked), left_out) + term.prices[kernel]
    best, along_mu = int(values[:-1].argmin()), np.where(left_out < UNKNOWN, values, np.inf)[:-1]
    mu, least = mus[best], values[best]
    if term.allowed is None and left_out[best] < UNKNOWN:
        mu, least = parabolic_minimum(mus, along_mu)
    return _Curve(Pick(kernel, float(mu), spectrum), float(least), best, values, left_out)


def scan(
    term: TermKernels, profile: Profile, criterion: Criterion, present: Pick | None, *, wide: bool
) -> Scan:
    """From the `present` kernel; and if it is `wide`, from the cheapest and the grid's corners.

    Only a rough kernel may see a signal that lies along weak directions.
    """
    count, waiting, curves = 0, list[int](), dict[int, _Curve]()
    if present:
        count, waiting = term.count(present.kernel, present.mu / REACH), [present.kernel]
    if wide:
        count = max(count, WIDE_ENTRIES // term.n_eta, WIDE_COMPONENTS)
        waiting += [int(term.prices.argmin()), *term.corners]

    def curve(kernel: int) -> _Curve:
        at = present.mu if present and kernel == present.kernel else 0.0
        return _curve(term, profile, criterion, kernel, count, at)

    while waiting := [kernel for kernel in dict.fromkeys(waiting) if kernel not in curves]:
        tried = map_threads(curve, waiting, 10 * len(term.gram) ** 3)
        curves.update(zip(waiting, tried, strict=True))
        chosen = min(curves.values(), key=lambda each: each.least)
        waiting = term.neighbours(chosen.pick.kernel)
    now = curves[present.kernel] if present else chosen
    least, there = (
        min(each.left_out.min() for each in curves.values()),
        chosen.left_out[chosen.best],
    )
    regrets = there - least, now.left_out[-1] - least
    return Scan(chosen.pick, now.values[-1] - chosen.least, *regrets, chosen.left_out[0] - there)
