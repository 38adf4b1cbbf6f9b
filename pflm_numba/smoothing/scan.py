"""One term's best kernel and mu, with the other terms' penalties and the working weights held.

Each kernel is tried over the whole range of mu, since the criterion can have several minima. The
kernels lie on a grid, which is searched by steepest descent.

GCV costs nothing beyond a kernel's eigendecomposition. Leaving out rows or folds costs far more,
but its excess over GCV varies slowly with the edf, and little with the kernel. So the excess is
measured at a few edf, and only for a kernel that leads. The others borrow the leader's.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..compiled.threads import map_threads
from .candidates import Pick, TermKernels
from .criterion import GCV, Criterion
from .profile import Profile
from .spectrum import MOST_EDF, parabolic_minimum

REACH = 10.0  # A scan has the components that matter down to a mu this many times smaller.
# A wide scan looks for a distant minimum, among as many components as a rich baseline could hide a
# peak under.
WIDE_COMPONENTS = 40
# The excess is measured where 1 + edf has grown by the first factor, about its standard error; or
# where GCV has fallen by the second, as it does at a constant edf while replicates are memorised.
EDF_RATIO, GCV_RATIO = 1.35, 1.6
# It is measured up to this multiple of the edf that GCV or the criterion would pick, on as many
# times that number of components.
MARGIN = 2.0
LEAST_FALL = 5.0  # A left-out deviance falls so far by chance alone one time in seven.
UNKNOWN = 1e12  # stands for an infinite deviance, so that differences stay defined


class Regret(NamedTuple):
    """A fit's left-out deviance: how far it could fall, and how far it is below no effect's."""

    fall: float = 0.0
    explained: float = 0.0


class Scan(NamedTuple):
    pick: Pick
    gain: float = 0.0  # in the criterion
    regret: Regret = Regret()
    present_regret: Regret = Regret()


class _Excess(NamedTuple):
    """Of the left-out deviance over GCV, at increasing edf."""

    edf: Array
    values: Array


class _Curve:
    """One kernel's values along mu, from the largest. A last entry is for the present mu."""

    def __init__(
        self,
        term: TermKernels,
        profile: Profile,
        criterion: Criterion,
        kernel: int,
        count: int = 0,
        present: Pick | None = None,
    ) -> None:
        self.term, self.profile, self.criterion, self.kernel = term, profile, criterion, kernel
        eigenvalues, self.components = term.components_in(profile, kernel, count)
        self.spectrum = spectrum = profile.spectrum(eigenvalues, self.components)
        if (mus := term.allowed) is None:
            most = MOST_EDF * (profile.noise.available_df - profile.rest.penalized_edf)
            mus = spectrum.range(most, term.components(kernel)[0][0])
        self.mus = np.append(mus, present.mu if present and kernel == present.kernel else mus[0])
        self.reml = spectrum.criterion(self.mus)
        self.gcv = profile.left_out(GCV, spectrum, self.components, self.mus)
        self.excess: _Excess | None = None  # its own, once that is measured
        self._minimise(0.0)

    def _minimise(self, excess: Array | float) -> None:
        """Find the best mu, the `least` value there, and the position that is `nearest` to it."""
        self.left_out = np.minimum(self.gcv + excess, UNKNOWN)
        price, is_known = self.term.prices[self.kernel], self.left_out[:-1] < UNKNOWN
        self.values = self.criterion.combined(self.reml, self.left_out) + price
        self.nearest = int(self.values[:-1].argmin())
        mu, self.least = float(self.mus[self.nearest]), float(self.values[self.nearest])
        if self.term.allowed is None and is_known[self.nearest]:
            values = np.where(is_known, self.values[:-1], np.inf)
            mu, self.least = parabolic_minimum(self.mus[:-1], values)
        self.pick = Pick(self.kernel, mu, self.spectrum)

    @cached_property
    def edf(self) -> Array:
        return self.spectrum.edf(self.mus)

    def _nodes(self) -> Array:
        """The positions at which to measure the excess."""
        edf, n_eta, noise = self.edf[:-1], self.term.n_eta, self.profile.noise
        likely = self.edf[[int(self.gcv.argmin()), self.nearest, -1]].max()
        last = min(int(np.searchsorted(edf, MARGIN * (likely + 2 * n_eta))), len(edf) - 1)
        growth = np.diff(np.log1p(edf[: last + 1] / n_eta)) / np.log(EDF_RATIO)
        fall = -np.diff(self.gcv[: last + 1]) * noise.design_effect / noise.nobs / np.log(GCV_RATIO)
        steps = np.append(0, np.maximum(growth, fall).cumsum().astype(np.int64))
        return np.union1d(np.unique(steps, return_index=True)[1], last)

    def measure(self) -> None:
        """Beyond the last node, the left-out deviance is then unknown."""
        nodes, whole = self._nodes(), self.spectrum
        kept = slice(int(MARGIN * self.edf[nodes[-1]]) + self.term.n_eta)
        spectrum = replace(whole, eigenvalues=whole.eigenvalues[kept], scores=whole.scores[kept])
        left_out, gcv = (
            self.profile.left_out(units, spectrum, self.components[:, kept], self.mus[nodes])
            for units in (self.criterion.units, GCV)
        )
        known = slice(max(np.logical_and.accumulate(left_out < UNKNOWN).sum(), 1))
        nodes, excess = nodes[known], np.minimum(left_out - gcv, UNKNOWN)[known]
        self.excess, logs = _Excess(self.edf[nodes], excess), -np.log(self.mus)
        self._minimise(np.interp(logs, logs[nodes], excess, right=np.inf))

    def borrow(self, excess: _Excess | None) -> None:
        """Another kernel's, unless it has its own."""
        if excess and not self.excess:
            self._minimise(np.interp(self.edf, *excess))

    def regret(self, at: int, least: float) -> Regret:
        return Regret(self.left_out[at] - least, self.left_out[0] - self.left_out[at])


def best_alone(term: TermKernels, criterion: Criterion, kernel: int) -> Pick:
    """For one kernel, as the only term."""
    curve = _Curve(term, term.alone, criterion, kernel)
    curve.measure()
    return curve.pick


def _lowest(curves: Iterable[_Curve]) -> _Curve:
    return min(curves, key=lambda curve: curve.least)


def _confirm_falls(curves: Collection[_Curve], level: float) -> None:
    """A borrowed excess can promise a fall to this level that is not there, so measure those."""
    while True:  # Each round measures a kernel, or is the last.
        deepest = min(curves, key=lambda curve: curve.left_out.min())
        if deepest.excess or deepest.left_out.min() > level:
            return
        deepest.measure()


def scan(
    term: TermKernels, profile: Profile, criterion: Criterion, present: Pick | None, *, wide: bool
) -> Scan:
    """From the `present` kernel; and if it is `wide`, from the cheapest and the grid's corners.

    Only a rough kernel may see a signal that lies along weak directions.
    """
    count, first, curves = 0, list[int](), dict[int, _Curve]()
    if present:
        count, first = term.count(present.kernel, present.mu / REACH), [present.kernel]
    if wide:
        count = max(count, WIDE_COMPONENTS)
        first += [term.cheapest, *term.corners]

    def add(kernels: list[int]) -> list[_Curve]:
        new = [kernel for kernel in dict.fromkeys(kernels) if kernel not in curves]
        curve = partial(_Curve, term, profile, criterion, count=count, present=present)
        tried = map_threads(curve, new, 10 * len(term.gram) ** 3) if new else []
        curves.update(zip(new, tried, strict=True))
        return tried

    def descent(excess: _Excess | None) -> _Curve:
        new = list(curves.values())
        while new:
            for curve in new:
                curve.borrow(excess)
            new = add(term.neighbours((leader := _lowest(curves.values())).kernel))
        return leader

    chosen = now = add(first)[0]
    if criterion.units.method == "gcv":
        chosen = descent(None)
    else:
        while not chosen.excess:
            chosen.measure()
            chosen = descent(_lowest(curve for curve in curves.values() if curve.excess).excess)
        _confirm_falls(curves.values(), chosen.left_out.min() - LEAST_FALL)
    least = min(curve.left_out.min() for curve in curves.values())
    regrets = chosen.regret(chosen.nearest, least), now.regret(-1, least)
    return Scan(chosen.pick, now.values[-1] - chosen.least, *regrets)
