"""Savitzky-Golay derivatives, on grids that may be uneven or have bands removed."""

import math

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from .gaps import removed_bands


def stretches(grid: Array) -> list[Array]:
    """The positions of each unbroken part of an ascending grid."""
    return np.split(np.arange(len(grid)), removed_bands(grid) + 1)


def derivative(values: Array, grid: Array, order: int, window: int, degree: int) -> Array:
    """For each curve and point, the derivative of a polynomial fitted to the nearest points.

    No window reaches across a removed band. A shorter stretch is one window.
    """
    from scipy.signal import savgol_filter

    result = np.empty(values.shape)
    for places in stretches(grid):
        part, steps = slice(places[0], places[-1] + 1), np.diff(grid[places])
        if len(places) >= window and np.ptp(steps) <= 1e-9 * steps[0]:
            # SciPy takes a filter for symmetric if its weights are tiny, so the step comes after.
            per_step = savgol_filter(values[:, part], window, degree, order)
            result[:, part] = per_step / steps.mean() ** order
        else:
            size = min(window, len(places))
            weights = _local_polynomials(grid[part], order, size, min(degree, size - 1))
            result[:, part] = values[:, part] @ weights.T
    return result


def _local_polynomials(grid: Array, order: int, window: int, degree: int) -> sparse.csr_array:
    """The same filter for any spacing, as (point, point that it draws on)."""
    count = len(grid)
    near = (np.arange(count) - window // 2).clip(0, count - window)[:, None] + np.arange(window)
    offsets = grid[near] - grid[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True).clip(1e-300)
    powers = (offsets / reach)[..., None] ** np.arange(degree + 1)
    weights = np.linalg.pinv(powers)[:, order] * math.factorial(order) / reach**order
    places = np.repeat(np.arange(count), window), near.ravel()
    return sparse.csr_array((weights.ravel(), places), (count, count))
