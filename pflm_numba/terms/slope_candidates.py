"""The coordinates on which a slope's kernels are compared, and each kernel's root on them.

The coordinates are a curve's integrals against some L2-orthonormal directions d_i. A kernel's root
R has (R R')_ij = <d_i, K d_j>, so `coordinates @ R` are its features for the projected curve.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from ..common.arrays import Array
from ..curves.trapezoid import trapezoid_weights
from .band_pass import BandPass, averaged_cosines, cosine_integrals
from .curve_basis import (
    Integrals,
    directions,
    grid_directions,
    is_complete,
    kernel_root,
    spans_rows,
)
from .kernels import Kernel, is_built_in
from .training import Candidates, LazyRoots, TrainingRows

# Kernels are compared on the fewest of these cosines that the slope turns out to need.
COSINES = (96, 224, 512)
MOST_CACHED = 2**18  # cells of cosines, which keeps each grid's entry to a few megabytes
# The squared norm of a cosine that may lie outside the directions. It multiplies the part of a
# curve outside them, which is small too.
MOST_UNSPANNED = 1e-3


def slope_candidates(
    kernels: list[Kernel], points: Array, rows: TrainingRows, least: int
) -> Candidates:
    """On at least `least` cosines, or on directions that span all the curves if those are few."""
    size = next((size for size in COSINES if size >= least), COSINES[-1])
    complete = is_complete(size, rows)
    count = len(points) if complete else size
    if spans_rows(size, rows):
        return Candidates(*_on_directions(kernels, directions(size, points, rows), points))
    is_cached = count * len(points) <= MOST_CACHED and all(map(is_built_in, kernels))
    on_grid = _on_grid if is_cached else _on_grid.__wrapped__
    coordinates, roots = on_grid(tuple(kernels), count, points.tobytes())
    return Candidates(coordinates, roots, size < COSINES[-1] and not complete, capacity=count)


@lru_cache(8)
def _on_grid(kernels: tuple[Kernel, ...], count: int, grid: bytes) -> tuple[Integrals, LazyRoots]:
    """Curves on one grid share these, in one model or in several."""
    points = np.frombuffer(grid).copy()
    spanning = grid_directions(count, points)
    if count < len(points) and any(isinstance(kernel, BandPass) for kernel in kernels):
        spanning = _with_true_cosines(spanning, points)
    return _on_directions(kernels, spanning, points)


def _with_true_cosines(spanning: Array, points: Array) -> Array:
    """Add what cosines in t have beyond cosines in the points' ranks; on an even grid, nothing.

    A baseline is not smooth in the ranks of an uneven grid, so its projection on those alone would
    ripple in a band-pass kernel's pass band.
    """
    if np.ptp(steps := np.diff(points)) <= 1e-6 * steps.mean():
        return spanning
    weights, cosines = trapezoid_weights(points), averaged_cosines(points, len(spanning))
    residuals = cosines - (cosines * weights) @ spanning.T @ spanning
    values, vectors = np.linalg.eigh((residuals * weights) @ residuals.T)
    kept = values > MOST_UNSPANNED
    return np.vstack([spanning, (vectors[:, kept] / np.sqrt(values[kept])).T @ residuals])


def _on_directions(
    kernels: Sequence[Kernel], spanning: Array, points: Array
) -> tuple[Integrals, LazyRoots]:
    integrals = cache(lambda: cosine_integrals(spanning, points))

    def root(k: int) -> Array:
        if not isinstance(kernel := kernels[k], BandPass):
            return kernel_root(kernel, spanning, points)
        # It is diagonal in the cosines. The QR factor has no more columns than there are rows.
        return np.asarray(np.linalg.qr((integrals() * np.sqrt(kernel.variances)).T, mode="r")).T

    return Integrals(points, spanning), LazyRoots(root, len(kernels))
