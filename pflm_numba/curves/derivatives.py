"""Savitzky-Golay derivatives, on grids that may be irregular or have bands removed.

At each point t, a polynomial p(s) = sum of a_k (s - t)^k is fitted by least squares to the `window`
nearest points. The derivative of order d is p^(d)(t) = d! a_d, which is linear in the values
(Savitzky and Golay, 1964).
"""

import math

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from .gaps import removed_bands


def grid_segments(grid: Array) -> list[Array]:
    """The indices of each segment of an ascending grid, between its removed bands."""
    return np.split(np.arange(len(grid)), removed_bands(grid) + 1)


def derivative(values: Array, grid: Array, order: int, window: int, degree: int) -> Array:
    """The Savitzky-Golay derivative of each row of `values`.

    No window spans a removed band. A segment shorter than `window` is fitted as a single window.
    """
    from scipy.signal import savgol_filter

    result = np.empty(values.shape)
    for indices in grid_segments(grid):
        part, steps = slice(indices[0], indices[-1] + 1), np.diff(grid[indices])
        if len(indices) >= window and np.ptp(steps) <= 1e-9 * steps[0]:
            # SciPy treats a filter with tiny weights as symmetric, so divide by the step
            # afterwards.
            per_step = savgol_filter(values[:, part], window, degree, order)
            result[:, part] = per_step / steps.mean() ** order
        else:
            size = min(window, len(indices))
            weights = _local_polynomials(grid[part], order, size, min(degree, size - 1))
            result[:, part] = values[:, part] @ weights.T
    return result


def _local_polynomials(grid: Array, order: int, window: int, degree: int) -> sparse.csr_array:
    """The Savitzky-Golay filter for any spacing, as a sparse (output point, input point) matrix."""
    count = len(grid)
    neighbours = (np.arange(count) - window // 2).clip(0, count - window)[:, None] + np.arange(
        window
    )
    offsets = grid[neighbours] - grid[:, None]
    scale = np.abs(offsets).max(axis=1, keepdims=True).clip(1e-300)
    vandermonde = (offsets / scale)[..., None] ** np.arange(degree + 1)
    weights = np.linalg.pinv(vandermonde)[:, order] * math.factorial(order) / scale**order
    coordinates = np.repeat(np.arange(count), window), neighbours.ravel()
    return sparse.csr_array((weights.ravel(), coordinates), (count, count))
