"""The restricted marginal likelihood of one functional term, with everything else partialled out.

The penalty mu^2 |f|^2 is a Gaussian-process prior on the slope with covariance
sigma^2 K / (n mu^2). In the eigenvectors of Kc / n the likelihood is a sum of scalar terms.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..problem.observed import Observed

# The range of mu^2 as multiples of the largest eigenvalue: from rounding to no slope at all.
LOWEST, HIGHEST = 1e-14, 1e3
_RANGE = np.geomspace(1, math.sqrt(LOWEST / HIGHEST), 103)
# With as many features as rows the likelihood can peak at a fit that leaves no noise to estimate.
MOST_EDF = 0.9


def dispersion_range(data: Observed) -> tuple[float, float]:
    """The least and the most that the likelihood may take the noise variance to be."""
    y = None if data.in_memory is None else data.in_memory.y
    return data.layout.family.distribution.dispersion_limits(y, data.weighting.kind)


class Noise(NamedTuple):
    """What the likelihood knows of the noise, whatever the term."""

    nobs: float  # as the weights count them
    freedom: float  # observations less unpenalised columns
    dispersions: tuple[float, float]

    def deviance(self, loss: Array) -> Array:
        """The fit's part of minus twice the log likelihood, from the penalised mean square."""
        dispersion = (self.nobs * loss / self.freedom).clip(*self.dispersions)
        return np.asarray(self.nobs * loss / dispersion + self.freedom * np.log(dispersion))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One term and kernel, reduced to what the likelihood at any mu depends on."""

    eigenvalues: Array  # largest first
    scores: Array  # the response's moments with the eigenvectors
    energy: float  # the response's own
    nobs: float  # as the weights count them
    freedom: float  # observations less unpenalised columns
    dispersions: tuple[float, float]

    @classmethod
    def of(cls, moments: Array, root: Array, noise: Noise) -> "Spectrum":
        """`moments` are those of [response, coordinates]; features are coordinates @ `root`."""
        values, vectors = np.linalg.eigh(root.T @ moments[1:, 1:] @ root)
        keep = np.flatnonzero(values > 1e-16 * values.max(initial=0))[::-1]
        scores = moments[0, 1:] @ root @ vectors[:, keep]
        return cls(values[keep], scores, max(moments[0, 0], 0.0), *noise)

    @property
    def limits(self) -> tuple[float, float]:
        top = self.eigenvalues[0] if len(self.eigenvalues) else 1.0
        return math.sqrt(top * LOWEST), math.sqrt(top * HIGHEST)

    def loss(self, mus: Array) -> Array:
        """The penalised mean squared error at each mu."""
        explained = (self.scores**2 / (self.eigenvalues + mus[:, None] ** 2)).sum(axis=1)
        return np.asarray(np.maximum(self.energy - explained, 1e-12 * self.energy + 1e-300))

    def criterion(self, mus: Array) -> Array:
        """Minus twice the log likelihood, up to a constant that all kernels share."""
        fit = Noise(self.nobs, self.freedom, self.dispersions).deviance(self.loss(mus))
        return np.asarray(fit + np.log1p(self.eigenvalues / mus[:, None] ** 2).sum(axis=1))

    def edf(self, mus: Array) -> Array:
        return np.asarray((self.eigenvalues / (self.eigenvalues + mus[:, None] ** 2)).sum(axis=1))

    def noise(self, mu: float) -> float:
        return math.sqrt(self.loss(np.array([mu]))[0] * self.nobs / self.freedom)

    def norm(self, mu: float) -> float:
        return float(np.linalg.norm(self.scores / (self.eigenvalues + mu**2)))

    def range(self) -> Array:
        """Values of mu from no slope at all down to the roughest fit allowed."""
        mus = self.limits[1] * _RANGE
        if len(self.eigenvalues) <= MOST_EDF * self.freedom:
            return mus
        return mus[: max(1, np.sum(self.edf(mus) <= MOST_EDF * self.freedom))]

    def best(self, allowed: Array | None, least_edf: float = 0.0) -> tuple[float, float]:
        """The least criterion and its mu, among those `allowed` or over the whole range.

        Values that leave fewer degrees of freedom than `least_edf` are passed over.
        """
        mus = self.range() if allowed is None else allowed
        if least_edf > 0:
            mus = mus[min(np.sum(self.edf(mus) < least_edf), len(mus) - 1) :]
        values = self.criterion(mus)
        at = int(values.argmin())
        if allowed is not None or not 0 < at < len(mus) - 1:
            return float(values[at]), float(mus[at])
        before, least, after = values[at - 1 : at + 2]
        move = (before - after) / (2 * (before - 2 * least + after))
        return float(least - move * (before - after) / 4), float(
            mus[at] * (mus[1] / mus[0]) ** move
        )
