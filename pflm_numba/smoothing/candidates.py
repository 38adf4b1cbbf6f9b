"""A term's candidate kernels, each by its principal components.

A component's strength is its eigenvalue over mu^2: its prior variance, in units of the sampling
variance of its estimate. A weak one adds to the log determinant what it is expected to take from
the deviance, but for the square of its strength. So the weakest are left out, and a model has only
a few times its statistical dimension in columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.shared import ResultCache
from ..engine.columns import Block
from ..engine.products import for_each_class
from ..terms.kernels import Kernel
from ..terms.training import Candidates
from .profile import Profile
from .spectrum import Spectrum, principal_components

# The squared strengths that are left out add up to this, which moves the criterion by about 0.1.
NEGLIGIBLE = 0.01
TIE_BREAK = 1e-3  # a price for each step of roughness, so that the smoothest of equals wins


@dataclass(frozen=True, eq=False)
class Request:
    """What is open for a term: one kernel or several, and the values of mu, if given."""

    kernels: list[Kernel]
    mus: Array | None
    earlier: tuple[Kernel, float] | None = None  # the kernel and mu from coarser coordinates

    @property
    def is_open(self) -> bool:
        return self.mus is None or len(self.mus) > 1


class Pick(NamedTuple):
    kernel: int  # its position among the candidates
    mu: float
    spectrum: Spectrum  # beside the rest of the model, as far as that is known


class TermKernels:
    """Kernels are known by their positions among the candidates, and decomposed on first use."""

    def __init__(
        self,
        term: int,
        columns: Array,
        offer: Candidates,
        allowed: Array | None,
        alone: Profile,
        rounding: float,
        shared: ResultCache,
    ) -> None:
        """`alone` is its profile beside no other term, where the loss treats all classes alike."""
        self.term, self.columns, self.offer, self.allowed = term, columns, offer, allowed
        self.alone, self.shared = alone, shared
        self.n_eta = n_eta = alone.rest.moments.n_eta
        self.gram = np.mean([alone.schur[1 + k :: n_eta, 1 + k :: n_eta] for k in range(n_eta)], 0)
        self.is_idle = bool(np.trace(self.gram) <= rounding)  # The fixed effects determine it.
        if self.is_idle:
            self.gram = np.eye(len(columns)) * (1e13 * rounding or 1.0)
        self.positions = np.array(offer.positions)
        self.roughness = self.positions.sum(axis=1)
        self.prices = (
            TIE_BREAK * self.roughness + offer.prices + offer.margin * (self.positions[:, 0] > 0)
        )
        self._components: dict[int, tuple[Array, Array]] = {}

    def waive_prices(self, most: float) -> None:
        """Those that are no more than `most`."""
        is_waived = np.less_equal(self.offer.prices, most)
        self.prices = np.where(is_waived, TIE_BREAK * self.roughness, self.prices)

    @property
    def is_open(self) -> bool:
        has_choice = self.allowed is None or len(self.allowed) * len(self.prices) > 1
        return has_choice and not self.is_idle

    @property
    def kind(self) -> tuple[object, ...]:
        """Equal for terms that have the same grid of kernels."""
        return *self.offer.positions, *self.offer.prices, self.offer.margin

    @property
    def cheapest(self) -> int:
        return int(self.prices.argmin())

    @property
    def corners(self) -> list[int]:
        """The roughest kernel, and for each axis of the grid the smoothest at its far end."""
        by_axis = (np.lexsort([self.roughness, -axis])[0] for axis in self.positions.T)
        return [int(self.roughness.argmax()), *map(int, by_axis)]

    def neighbours(self, kernel: int) -> list[int]:
        distances = np.abs(self.positions - self.positions[kernel]).sum(axis=1)
        return [int(other) for other in np.flatnonzero(distances == 1)]

    def components(self, kernel: int) -> tuple[Array, Array]:
        """The eigenvalues, largest first, and (coordinate, component), as the only term."""
        if kernel not in self._components:
            roots, gram = self.offer.roots, self.gram
            key = "components", id(roots), kernel, self.shared.keeps and gram.tobytes()
            self._components[kernel] = self.shared.once(
                key, lambda: principal_components(gram, roots[kernel])
            )
        return self._components[kernel]

    def components_in(self, profile: Profile, kernel: int, count: int) -> tuple[Array, Array]:
        """The same by entry, within the span of the first `count`, beside the profile's rest."""
        eigenvalues, components = self.components(kernel)
        if profile is self.alone:
            return eigenvalues.repeat(self.n_eta), for_each_class(components, self.n_eta)
        return profile.components_by_class(components[:, :count])

    def spectrum(self, kernel: int) -> Spectrum:
        """As the only term."""
        return self.alone.spectrum(*self.components_in(self.alone, kernel, 0))

    def edf(self, pick: Pick) -> float:
        """As the only term, and in each linear predictor."""
        eigenvalues = self.components(pick.kernel)[0]
        return float(np.sum(eigenvalues / (eigenvalues + pick.mu**2)))

    def count(self, kernel: int, mu: float) -> int:
        """How many components matter down to this mu."""
        strengths = self.components(kernel)[0][::-1] / mu**2
        weak = np.searchsorted(np.square(strengths.clip(-1, 1)).cumsum(), NEGLIGIBLE)
        return max(len(strengths) - int(weak), 1)

    def block(self, kernel: int, mu: float) -> Block:
        return Block(self.columns, self.components(kernel)[1][:, : self.count(kernel, mu)])


def tied_picks(terms: list[TermKernels], kernel: int, edf: float) -> list[Pick]:
    """One kernel and one prior variance over the rows for all the terms.

    Their edf, each as the only term, then add up to about `edf`, or to nearly all that they can.
    """
    eigenvalues = [term.components(kernel)[0] for term in terms]
    sizes = [float(np.sqrt(values.sum())) or 1.0 for values in eigenvalues]
    strengths = np.concatenate([v / size**2 for v, size in zip(eigenvalues, sizes, strict=True)])
    logs = np.linspace(3, -16, 39)  # of mu over the size: from no effect to rounding
    edfs = 1 / (strengths + np.exp(2 * logs)[:, None]) @ strengths
    scale = float(np.exp(np.interp(min(edf, 0.99 * edfs[-1]), edfs, logs)))
    return [
        Pick(kernel, scale * size, term.spectrum(kernel))
        for term, size in zip(terms, sizes, strict=True)
    ]
