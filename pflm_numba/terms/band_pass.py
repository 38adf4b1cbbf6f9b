"""Band-pass kernels for a slope: derivatives of Matern processes, reflected at both ends of [0, 1].

    K(s, t) = sum_k v_k cos(pi k s) cos(pi k t),    v_k ~ w^r / (1 + w)^(2 + r),
    w = (pi k l)^2 / 3.

v is the spectral density of the r-th derivative of a Matern process of smoothness 3/2 + r
(Rasmussen and Williams, 2006, section 4.2.1), and l is the length scale. At high frequencies it
decays as that of Matern(l) does. At low ones it vanishes, so the fit all but ignores baselines, as
a regression on the r-th derivative of smoothed spectra would.

A baseline can have a million times the variance of the peaks on it, and the trapezoid rule would
alias it into the pass band. So on a grid each cosine is replaced by its mean under the hat function
of each point. The trapezoid rule then gives the exact integral of the cosine times the curve's
linear interpolant, however coarse or uneven the grid is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..curves.trapezoid import trapezoid_weights

# Terms of the series. The shortest automatic kernel peaks at the 184th.
FREQUENCIES = 512
# The cosines are tabulated in blocks of at most this many values, 8 MB.
BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class BandPass:
    """The kernel with length scale l and derivative order r. Its mean variance is 1."""

    length_scale: float
    order: int
    # The bytes of the points whose hat functions average it, if any. It is linear between them.
    grid: bytes = field(default=b"", repr=False)

    @property
    def variances(self) -> Array:
        """v. The constant counts as half a frequency, so that a slope's mean is not forced to 0."""
        w = (np.pi * np.arange(FREQUENCIES).clip(0.5) * self.length_scale) ** 2 / 3
        density = w**self.order / (1 + w) ** (2 + self.order)
        density[0] /= 2  # A cosine's mean square is half of the constant's.
        return np.asarray(density / (density[0] + density[1:].sum() / 2))

    def __call__(self, s: Any, t: Any) -> Any:
        s, t, variances = np.asarray(s, float), np.asarray(t, float), self.variances
        return sum(
            np.vecdot(self._cosines(s, block) * variances[block], self._cosines(t, block))
            for block in _frequency_blocks(max(s.size, t.size, len(self.grid) // 8))
        )

    def times(self, masses: Array, points: Array) -> Array:
        """The sum over t of K(s, t) masses[i, t], for each row i and each s in `points`."""
        products, variances = np.zeros(masses.shape), self.variances
        for block in _frequency_blocks(len(points)):
            cosines = self._cosines(points, block)
            products += (masses @ cosines * variances[block]) @ cosines.T
        return products

    def _cosines(self, points: Array, block: slice) -> Array:
        """A block of the series' functions at any points, along a new last axis."""
        if not self.grid:
            return np.cos(np.pi * points[..., None] * np.arange(block.start, block.stop))
        grid, table = np.frombuffer(self.grid), _hat_means(self.grid, block.start, block.stop)
        if np.array_equal(points, grid):
            return table
        place = np.interp(points, grid, np.arange(len(grid)))
        before = np.minimum(place.astype(np.int64), len(grid) - 2)
        fraction = (place - before)[..., None]
        return np.asarray(table[before] * (1 - fraction) + table[before + 1] * fraction)


def cosine_integrals(curves: Array, points: Array) -> Array:
    """(curve, k): the integral of cos(pi k t) times each curve's linear interpolant."""
    masses, grid = curves * trapezoid_weights(points), points.tobytes()
    blocks = _frequency_blocks(len(points))
    return np.hstack([masses @ _hat_means(grid, block.start, block.stop) for block in blocks])


def averaged_cosines(points: Array, count: int) -> Array:
    """(k, point): the first `count` functions of the series on this grid."""
    blocks = [block for block in _frequency_blocks(len(points)) if block.start < count]
    tables = [_hat_means(points.tobytes(), block.start, block.stop).T for block in blocks]
    return np.vstack(tables)[:count]


def _frequency_blocks(point_count: int) -> Iterator[slice]:
    size = max(BLOCK_CELLS // max(point_count, 1), 1)
    return (slice(start, min(start + size, FREQUENCIES)) for start in range(0, FREQUENCIES, size))


@lru_cache(8)
def _hat_means(grid: bytes, start: int, stop: int) -> Array:
    """(point, k): the mean of cos(pi k t) under each point's hat function.

    By parts, its integral is the mean of sin(pi k t) / (pi k) over the step after the point, less
    that over the step before.
    """
    points, k = np.frombuffer(grid), np.arange(start, stop)
    middles, steps = (points[1:] + points[:-1])[:, None] / 2, np.diff(points)[:, None]
    sines = np.sin(np.pi * k * middles) * np.sinc(k * steps / 2) / (np.pi * k.clip(1))
    means = np.diff(sines, axis=0, prepend=0, append=0) / trapezoid_weights(points)[:, None]
    means[:, k == 0] = 1.0
    return np.asarray(means)
