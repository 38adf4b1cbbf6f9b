"""Filling gaps in curves, and moving curves to another grid."""

import numpy as np

from ..arrays import Array
from ..kernels import trapezoid_weights, unit_points

HOW_FILLED = "by straight lines between the nearest values, and level beyond a curve's last value"


def fill(values: Array, grid: Array, rows: Array) -> tuple[Array, Array]:
    """Fill `rows` in place. Returns each row's count of gaps, and their share of the domain."""
    counts, shares = np.zeros(len(values), np.int64), np.zeros(len(values))
    weights = trapezoid_weights(unit_points(grid))
    for i in rows:
        gaps = np.isnan(values[i])
        counts[i], shares[i] = gaps.sum(), weights[gaps].sum()
        if not gaps.all():
            values[i, gaps] = np.interp(grid[gaps], grid[~gaps], values[i, ~gaps])
    return counts, shares


def regrid(values: Array, grid: Array, target: Array) -> Array:
    place = np.interp(target, grid, np.arange(len(grid)))
    left = np.minimum(place.astype(np.int64), len(grid) - 2)
    result = values[:, left] * (left + 1 - place)
    result += values[:, left + 1] * (place - left)
    return np.asarray(result)
