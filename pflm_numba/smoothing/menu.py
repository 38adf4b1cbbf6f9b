"""What tuning may choose for one term: a kernel, each with its principal components, and mu.

A component's strength is its eigenvalue over mu^2: its prior variance, in units of the noise in
its estimate. A weak one adds to the log determinant what it is expected to take from the loss, but
for the square of its strength. So the weakest are left out, which makes every fit small.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..common.arrays import Array, rows_by_label
from ..common.caching import cached_property
from ..common.shared import Shared
from ..compiled.threads import map_threads
from ..engine.columns import Block
from ..engine.noise import Noise
from ..engine.products import for_each_class
from ..terms.kernels import Kernel
from ..terms.training import Candidates
from .spectrum import Spectrum, principal_components

Result = TypeVar("Result")

# The squared strengths that are left out add up to this, which moves the criterion by about 0.1.
NEGLIGIBLE = 0.01
MOST_SCANNED = 250  # components. Beyond, an eigenproblem costs more than a dozen steps do.


@dataclass(frozen=True, eq=False)
class Request:
    """What is open for a term: one kernel or several, and the values of mu, if given."""

    kernels: list[Kernel]
    mus: Array | None

    @property
    def is_open(self) -> bool:
        return self.mus is None or len(self.mus) > 1


class Pick(NamedTuple):
    kernel: int  # its position on the menu
    mu: float
    criterion: float


def count_strong(strengths: Array) -> int:
    """How many of these, in descending order, are to be kept."""
    weak = np.searchsorted(np.square(strengths[::-1].clip(-1, 1)).cumsum(), NEGLIGIBLE)
    return max(len(strengths) - int(weak), 1)


def mean_gram(moments: Array, n_eta: int) -> Array:
    """From the moments of [response, entries]: the columns', over all the linear predictors."""
    return np.asarray(np.mean([moments[1 + k :: n_eta, 1 + k :: n_eta] for k in range(n_eta)], 0))


def each_eigenproblem(function: Callable[[int], Result], sizes: Sequence[int]) -> list[Result]:
    """A function of each position, on several threads if that pays."""
    return map_threads(function, range(len(sizes)), 10 * max(sizes) ** 3)


@dataclass(frozen=True, eq=False)
class Menu:
    term: int  # its place in the model
    columns: Array  # of its coordinates in the table
    components: list[Array]  # for each kernel, (coordinate, component), strongest first
    eigenvalues: list[Array]
    alone: list[Spectrum]  # for each kernel, as the only term
    allowed: Array | None  # the values of mu
    margin: float  # as in `Candidates`, as are the next
    prices: Sequence[float]
    rungs: list[int]  # counted from 0
    is_idle: bool  # whether the fixed effects leave it nothing but rounding

    @classmethod
    def of(
        cls,
        term: int,
        columns: Array,
        offer: Candidates,
        allowed: Array | None,
        moments: Array,
        rounding: float,
        noise: Noise,
        shared: Shared,
    ) -> "Menu":
        """From the `moments` of [response, coordinates], at a fit that treats all classes alike."""
        n_eta = (len(moments) - 1) // len(columns)
        gram = mean_gram(moments, n_eta)
        scores = moments[0, 1:].reshape(-1, n_eta)
        if is_idle := np.trace(gram) <= rounding:
            gram, scores = np.eye(len(gram)) * (1e13 * rounding or 1.0), 0 * scores

        def decomposed() -> list[tuple[Array, Array]]:
            sizes = list(map(len, offer.roots))
            return each_eigenproblem(lambda k: principal_components(gram, offer.roots[k]), sizes)

        found = shared.once(("components", id(offer.roots), gram.tobytes()), decomposed)
        ywy = max(moments[0, 0], 0.0)
        alone = [
            Spectrum(values.repeat(n_eta), (vectors.T @ scores).ravel(), ywy, noise)
            for values, vectors in found
        ]
        values, vectors = map(list, zip(*found, strict=True))
        return cls(
            term,
            columns,
            vectors,
            values,
            alone,
            allowed,
            offer.margin,
            offer.prices,
            np.unique(offer.rungs, return_inverse=True)[1].tolist(),
            bool(is_idle),
        )

    @property
    def has_choice(self) -> bool:
        """Whether it has kernels or a grid to pick from, or few enough components to scan mu."""
        is_discrete = len(self.alone) > 1 or (self.allowed is not None and len(self.allowed) > 1)
        return not self.is_idle and (is_discrete or len(self.columns) <= MOST_SCANNED)

    def block(self, kernel: int, mu: float) -> Block:
        """The components that matter down to this mu."""
        count = count_strong(self.eigenvalues[kernel] / mu**2)
        return Block(self.columns, self.components[kernel][:, :count])

    def size(self, kernel: int) -> float:
        """The root of the kernel's variance over the rows. Equal mu / size is an equal prior."""
        return math.sqrt(self.eigenvalues[kernel].sum()) or 1.0

    def edf(self, kernel: int, mu: float) -> float:
        """As the only term, and in each linear predictor."""
        return float(np.sum(self.eigenvalues[kernel] / (self.eigenvalues[kernel] + mu**2)))

    @cached_property
    def picks_alone(self) -> list[Pick]:
        return self.picks(self.alone)

    @cached_property
    def ladder(self) -> list[int]:
        """One kernel for each rung: the likeliest, if it has several."""
        by_rung = rows_by_label(np.array(self.rungs))
        return [
            int(own[0]) if len(own) == 1 else self.likeliest([self.picks_alone[k] for k in own])[0]
            for own in by_rung
        ]

    def least_squares_picks(self) -> list[Pick]:
        """`picks` as the only term, if the noise may be less than the family says.

        Classes that weak directions separate show in that at once, but in their own likelihood only
        near the fit that separates them.
        """
        return self.picks(
            [
                replace(each, noise=each.noise._replace(dispersions=(0.0, 1.0)))
                for each in self.alone
            ]
        )

    def spectra(self, moments: Array, count: int, noise: Noise) -> list[Spectrum]:
        """Of each kernel's first components, from other `moments` of [response, coordinates]."""
        n_eta = (len(moments) - 1) // len(self.columns)
        roots = [for_each_class(each[:, :count], n_eta) for each in self.components]
        sizes = [root.shape[1] for root in roots]
        return each_eigenproblem(lambda k: Spectrum.of(moments, roots[k], noise), sizes)

    def picks(self, spectra: list[Spectrum]) -> list[Pick]:
        """Each kernel at its likeliest mu, with its price."""
        found = (each.likeliest(self.allowed) for each in spectra)
        return [Pick(k, mu, criterion + self.prices[k]) for k, (mu, criterion) in enumerate(found)]

    def likeliest(self, picks: list[Pick]) -> Pick:
        """The smoothest of those that are as good as equal."""
        least = min(pick.criterion for pick in picks)
        return next(pick for pick in picks if pick.criterion <= least + self.margin)
