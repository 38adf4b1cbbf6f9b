"""Choosing one term's kernel and mu, with everything else partialled out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..common.arrays import Array
from ..compiled.threads import map_threads
from ..terms.kernels import Kernel
from .complexity import Complexity
from .held_out import held_out_errors, is_worse, least_error
from .reml import Noise, Spectrum
from .sums import Sums

Result = TypeVar("Result")

# Kernels are tried on several threads when their eigenproblems are at least this large.
THREADED_FROM = 40


@dataclass(frozen=True, eq=False)
class Request:
    """What is open for a term: one kernel or several, and the values of mu, if given."""

    kernels: list[Kernel]
    mus: Array | None

    @property
    def is_open(self) -> bool:
        return self.mus is None or len(self.mus) > 1


@dataclass(frozen=True, eq=False)
class Choice:
    position: int  # of the kernel, among those requested
    mus: Array  # the best for each kernel
    spectra: list[Spectrum]

    @property
    def spectrum(self) -> Spectrum:
        return self.spectra[self.position]

    @property
    def mu(self) -> float:
        return float(self.mus[self.position])

    @property
    def limits(self) -> tuple[float, float]:
        return self.spectrum.limits

    @property
    def edf(self) -> float:
        return float(self.spectrum.edf(np.array([self.mu]))[0])

    @property
    def signal(self) -> float:
        """The loss without the term, over the penalised loss with it."""
        return max(self.spectrum.energy / float(self.spectrum.loss(np.array([self.mu]))[0]), 1.0)

    def with_noise_unknown(self) -> "Choice":
        """The likeliest choice if the noise may be any amount less than the family says."""
        spectra = [replace(each, dispersions=(0.0, 1.0)) for each in self.spectra]
        criteria, mus = np.transpose([spectrum.best(None) for spectrum in spectra])
        return Choice(int(criteria.argmin()), mus, spectra)

    @property
    def evidence(self) -> float:
        """Twice the log of the likelihood, over that with no term."""
        with_term, without = self.spectrum.criterion(np.array([self.mu, self.limits[1]]))
        return float(without - with_term)

    @property
    def complexity(self) -> Complexity:
        spectrum = self.spectrum
        return Complexity(
            spectrum.eigenvalues,
            math.ceil(spectrum.nobs),
            spectrum.noise(self.mu),
            spectrum.norm(self.mu),
        )


def choose(
    sums: Sums,
    roots: list[Array],
    allowed: Array | None,
    noise: Noise,
    margin: float,
    least_edf: float,
) -> Choice:
    """The best kernel and mu: by held-out error if `sums` has folds, else by likelihood.

    `sums` are those of [response, coordinates], and `roots` make each kernel's features. The
    likelihood is trusted only for fits with `least_edf` degrees of freedom or more.
    """

    def each_kernel(function: Callable[[int], Result]) -> list[Result]:
        kernels, large = range(len(roots)), sums.train.shape[1] >= THREADED_FROM
        return map_threads(function, kernels) if large else list(map(function, kernels))

    spectra = each_kernel(lambda k: Spectrum.of(sums.train[0], roots[k], noise))
    if not len(sums.test):
        criteria, mus = np.transpose([spectrum.best(allowed, least_edf) for spectrum in spectra])
        # Among equals the smoothest kernel wins, whatever the rounding.
        position = int(np.argmax(criteria <= criteria.min() + margin))
        return Choice(position, mus, spectra)

    def held_out_best(k: int) -> tuple[float, Array]:
        tried = spectra[k].range() if allowed is None else allowed
        errors = held_out_errors(sums, roots[k], tried)
        at = least_error(errors)
        return float(tried[at]), errors[:, at]

    mus, errors = map(np.array, zip(*each_kernel(held_out_best), strict=True))
    # A few folds tell kernels apart only roughly, so a rougher one must earn its place.
    best = errors[least_error(errors.T)]
    position = next(k for k in range(len(roots)) if not is_worse(errors[k], best))
    return Choice(position, mus, spectra)
