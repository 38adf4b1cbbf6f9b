"""A term's candidate kernels, each by its principal components, and the search among them.

A component's strength is its eigenvalue over mu^2: its prior variance, in units of the sampling
variance of its estimate. A weak one adds to the log determinant what it is expected to take from
the deviance, but for the square of its strength. So the weakest are left out, and a model has only
a few times its statistical dimension in columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.shared import Shared
from ..compiled.threads import map_threads
from ..engine.columns import Block
from ..engine.products import for_each_class
from ..terms.kernels import Kernel
from ..terms.training import Candidates
from .criterion import Criterion
from .profile import Profile
from .spectrum import MOST_EDF, Spectrum, lowest_point, principal_components

# The squared strengths that are left out add up to this, which moves the criterion by about 0.1.
NEGLIGIBLE = 0.01
# A scan has the components that matter down to a mu this many times smaller. A wide scan, which
# looks for a distant minimum, has at least as many entries as cost a few milliseconds to decompose.
SCAN_REACH, LEAST_IN_WIDE_SCAN = 10.0, 128
# Leaving out rows takes a pass for each mu, so it has four to a decade, and interpolates.
THINNING = 3
SATURATED = 1e-2  # mu^2 over the least eigenvalue


@dataclass(frozen=True, eq=False)
class Request:
    """What is open for a term: one kernel or several, and the values of mu, if given."""

    kernels: list[Kernel]
    mus: Array | None

    @property
    def is_open(self) -> bool:
        return self.mus is None or len(self.mus) > 1


class Pick(NamedTuple):
    kernel: int  # its position among the candidates
    mu: float
    spectrum: Spectrum  # beside the rest of the model

    @property
    def edf(self) -> float:
        return float(self.spectrum.edf(np.array([self.mu]))[0])


class Curve(NamedTuple):
    """What one kernel's criterion does along mu."""

    pick: Pick  # at its minimum
    least: float  # its value there, with the price
    current: float  # and at the term's present mu
    left_out: float  # the left-out deviance at the minimum, at its own minimum, and with no effect
    least_left_out: float
    left_out_without: float
    current_left_out: float


class Scan(NamedTuple):
    pick: Pick
    gain: float  # in the criterion
    regret: float  # how far the left-out deviance is above its own minimum
    current_regret: float  # the same if the term stays as it is
    explained: float  # and how far below that with no effect


class TermKernels:
    def __init__(
        self,
        term: int,
        columns: Array,
        offer: Candidates,
        allowed: Array | None,
        alone: Profile,
        rounding: float,
        shared: Shared,
    ) -> None:
        """`alone` is the term beside no other, where the loss treats all classes alike."""
        self.term, self.columns, self.offer, self.allowed = term, columns, offer, allowed
        self.alone, self.n_eta, self.shared = alone, alone.rest.moments.n_eta, shared
        by_class = (
            alone.schur[1 + k :: self.n_eta, 1 + k :: self.n_eta] for k in range(self.n_eta)
        )
        self.gram = np.mean(list(by_class), axis=0)
        self.is_idle = bool(np.trace(self.gram) <= rounding)  # The fixed effects determine it.
        if self.is_idle:
            self.gram = np.eye(len(columns)) * (1e13 * rounding or 1.0)
        self.positions = np.array(offer.positions)
        self.roughness = self.positions.sum(axis=1)
        self.roughest = int(self.roughness.argmax())
        self.waive_prices()
        self.prices += np.add(offer.prices, offer.margin * (self.roughness > 0))
        self._components: dict[int, tuple[Array, Array]] = {}

    def waive_prices(self) -> None:
        """But for so little that the smoothest of equally good kernels wins."""
        self.prices = 1e-3 * self.roughness

    @property
    def is_open(self) -> bool:
        return not self.is_idle and (
            self.allowed is None or len(self.allowed) * len(self.prices) > 1
        )

    def components(self, kernel: int) -> tuple[Array, Array]:
        """The eigenvalues, largest first, and (coordinate, component)."""
        if kernel not in self._components:
            key = (
                "components",
                id(self.offer.roots),
                kernel,
                self.shared.keeps and self.gram.tobytes(),
            )
            self._components[kernel] = self.shared.once(
                key, lambda: principal_components(self.gram, self.offer.roots[kernel])
            )
        return self._components[kernel]

    def spectrum(self, kernel: int) -> Spectrum:
        """As the only term."""
        eigenvalues, components = self.components(kernel)
        return self.alone.spectrum(
            eigenvalues.repeat(self.n_eta), for_each_class(components, self.n_eta)
        )

    def count(self, kernel: int, mu: float) -> int:
        """How many components matter down to this mu."""
        strengths = self.components(kernel)[0][::-1] / mu**2
        weak = np.searchsorted(np.square(strengths.clip(-1, 1)).cumsum(), NEGLIGIBLE)
        return max(len(strengths) - int(weak), 1)

    def block(self, kernel: int, mu: float) -> Block:
        return Block(self.columns, self.components(kernel)[1][:, : self.count(kernel, mu)])

    def at_edf(self, kernel: int, edf: float) -> Pick:
        """With the mu that gives it this edf as the only term, or nearly all that it can have."""
        mus = (spectrum := self.spectrum(kernel)).range(np.inf)
        edfs = spectrum.edf(mus)
        mu = np.exp(np.interp(min(edf, 0.99 * edfs[-1]), edfs, np.log(mus)))
        return Pick(kernel, float(mu), spectrum)

    def neighbours(self, kernel: int) -> list[int]:
        return np.flatnonzero(
            np.abs(self.positions - self.positions[kernel]).sum(axis=1) == 1
        ).tolist()

    def _curve(
        self, profile: Profile, criterion: Criterion, kernel: int, count: int, at: float | None
    ) -> Curve:
        """From the kernel's first `count` components."""
        eigenvalues, components = self.components(kernel)
        top = eigenvalues[0]
        if profile is self.alone:
            eigenvalues, components = (
                eigenvalues.repeat(self.n_eta),
                for_each_class(components, self.n_eta),
            )
        else:
            eigenvalues, components = profile.components(
                for_each_class(components[:, :count], self.n_eta)
            )
        spectrum, mus = profile.spectrum(eigenvalues, components), self.allowed
        if mus is None:
            mus = spectrum.range(
                MOST_EDF * (profile.noise.residual_df - profile.rest.penalized_edf), top
            )
            mus = mus[::THINNING] if criterion.units.method == "rows" else mus
        asked = np.append(mus, at or mus[0])
        reml, left_out = (
            spectrum.criterion(asked),
            profile.left_out(criterion.units, spectrum, components, asked),
        )
        # Below this mu the fit no longer changes, and a leverage near 1 is lost in rounding.
        is_rounded = asked**2 < SATURATED * eigenvalues.min(initial=top)
        reliable = np.where(is_rounded & (asked < asked[0]), np.inf, left_out)
        values = criterion.combined(reml, left_out) if criterion.reml_weight else reliable
        values = values + self.prices[kernel]
        best = int(values[:-1].argmin())
        mu, least = (
            lowest_point(mus, values[:-1])
            if self.allowed is None
            else (float(mus[best]), values[best])
        )
        return Curve(
            Pick(kernel, mu, spectrum),
            least,
            values[-1],
            left_out[best],
            reliable[:-1].min(),
            left_out[0],
            left_out[-1],
        )

    def search(
        self, profile: Profile, criterion: Criterion, current: Pick | None, *, wide: bool
    ) -> Scan:
        """The best kernel and mu, by steepest descent on the kernels' grid.

        The descent starts from the best of the `current` kernel and, in a `wide` search, the
        cheapest and the grid's corners. Only a rough one may see a signal along weak directions.
        """
        count, waiting, curves = 0, list[int](), dict[int, Curve]()
        if current:
            count, waiting = self.count(current.kernel, current.mu / SCAN_REACH), [current.kernel]
        if wide:
            count = max(count, LEAST_IN_WIDE_SCAN // self.n_eta)
            waiting += [int(self.prices.argmin()), *self._corners]

        def curve(kernel: int) -> Curve:
            at = current.mu if current and kernel == current.kernel else None
            return self._curve(profile, criterion, kernel, count, at)

        while waiting := [k for k in dict.fromkeys(waiting) if k not in curves]:
            curves.update(
                zip(waiting, map_threads(curve, waiting, 10 * len(self.gram) ** 3), strict=True)
            )
            best = min(curves.values(), key=lambda each: each.least)
            waiting = self.neighbours(best.pick.kernel)
        least = min(each.least_left_out for each in curves.values())
        now = curves[current.kernel] if current else best
        explained = max(best.left_out_without - best.left_out, 0.0)
        regrets = best.left_out - least, now.current_left_out - least
        return Scan(best.pick, now.current - best.least, *regrets, explained)

    @property
    def _corners(self) -> list[int]:
        """The roughest kernel, and for each axis of the grid the smoothest at its far end."""
        by_axis = (np.lexsort([self.roughness, -axis])[0] for axis in self.positions.T)
        return [self.roughest, *map(int, by_axis)]
