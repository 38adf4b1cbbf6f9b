"""The restricted marginal likelihood of one term, with everything else partialled out.

The penalty mu^2 |f|^2 is a Gaussian-process prior on the slope with covariance
sigma^2 K / (n mu^2). In the eigenvectors of Kc / n the likelihood is a sum of scalar terms.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..engine.dense import eigenpairs, product
from ..engine.noise import Noise
from .complexity import Complexity

# The range of mu^2 as multiples of the largest eigenvalue: from rounding to no slope at all.
LOWEST, HIGHEST = 1e-14, 1e3
_RELATIVE_MUS = np.geomspace(1, math.sqrt(LOWEST / HIGHEST), 103)
# With as many features as rows the likelihood can peak at a fit that leaves no noise to estimate.
MOST_EDF = 0.9
# A loss below this fraction of the response's own is rounding, and must not decide between kernels.
ROUNDING = 1e-12


def principal_components(gram: Array, root: Array) -> tuple[Array, Array]:
    """The eigenvalues of root' gram root, largest first, and `root` times their eigenvectors."""
    values, vectors = eigenpairs(product(product(root.T, gram), root))
    count = np.count_nonzero(values > 1e-16 * values.max(initial=0))
    return values[::-1][:count], product(root, vectors[:, len(values) - count :])[:, ::-1].copy()


def parabolic_minimum(positions: Array, values: Array) -> tuple[float, float]:
    """The minimiser and minimum of `values` on a geometric grid, by parabolic interpolation."""
    at = int(values.argmin())
    if not 0 < at < len(values) - 1 or not np.isfinite(values[at - 1 : at + 2]).all():
        return float(positions[at]), float(values[at])
    before, least, after = values[at - 1 : at + 2].tolist()
    move = (before - after) / (2 * (before - 2 * least + after))
    position = positions[at] * (positions[1] / positions[0]) ** move
    return float(position), least - move * (before - after) / 4


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One term and kernel, reduced to what the likelihood at any mu depends on."""

    eigenvalues: Array  # largest first
    scores: Array  # the response's moments with the eigenvectors
    ywy: float  # the response's moment with itself
    noise: Noise

    @classmethod
    def of(cls, moments: Array, root: Array, noise: Noise) -> "Spectrum":
        """`moments` are those of [response, coordinates]; features are coordinates @ `root`."""
        values, components = principal_components(moments[1:, 1:], root)
        return cls(values, moments[0, 1:] @ components, max(moments[0, 0], 0.0), noise)

    @property
    def limits(self) -> tuple[float, float]:
        top = self.eigenvalues[0] if len(self.eigenvalues) else 1.0
        return math.sqrt(top * LOWEST), math.sqrt(top * HIGHEST)

    def gains(self, mus: Array) -> Array:
        """1 / (eigenvalue + mu^2), as (mu, component), which maps a score to a coefficient."""
        return np.asarray(1 / (self.eigenvalues + mus[:, None] ** 2))

    def loss(self, mus: Array) -> Array:
        """The penalised mean squared error at each mu."""
        explained = self.gains(mus) @ self.scores**2
        return np.asarray(np.maximum(self.ywy - explained, ROUNDING * self.ywy + 1e-300))

    def criterion(self, mus: Array) -> Array:
        """Minus twice the log likelihood, up to a constant that all kernels share."""
        logs = np.log(1 + self.eigenvalues / mus[:, None] ** 2).sum(axis=1)
        return np.asarray(self.noise.deviance(self.loss(mus)) + logs)

    def edf(self, mus: Array) -> Array:
        return np.asarray(self.gains(mus) @ self.eigenvalues)

    def signal(self, mu: float) -> float:
        """The loss without the term, over the penalised loss with it."""
        return max(self.ywy / self.loss(np.array([mu])).item(), 1.0)

    def complexity(self, mu: float) -> Complexity:
        nobs, residual_df = self.noise.nobs, self.noise.residual_df
        noise = math.sqrt(self.loss(np.array([mu])).item() * nobs / residual_df)
        norm = float(np.linalg.norm(self.scores / (self.eigenvalues + mu**2)))
        return Complexity(self.eigenvalues, math.ceil(nobs), noise, norm)

    def range(self, most_edf: float, top: float | None = None) -> Array:
        """A descending grid of mu, from no effect (for the `top` eigenvalue) to `most_edf`."""
        mus = _RELATIVE_MUS * (self.limits[1] if top is None else math.sqrt(top * HIGHEST))
        if len(self.eigenvalues) <= most_edf:
            return mus
        return mus[: max(1, np.sum(self.edf(mus) <= most_edf))]

    def reml_estimate(self, allowed: Array | None) -> tuple[float, float]:
        """The mu that REML picks, among any that are `allowed`, and its criterion."""
        if allowed is None:
            mus = self.range(MOST_EDF * self.noise.residual_df)
            return parabolic_minimum(mus, self.criterion(mus))
        values = self.criterion(allowed)
        return float(allowed[values.argmin()]), float(values.min())
