"""The trapezoid rule on a grid mapped to [0, 1]."""

import numpy as np

from ..common.arrays import Array


def unit_points(grid: Array) -> Array:
    return np.asarray((grid - grid[0]) / (grid[-1] - grid[0]))


def trapezoid_weights(points: Array) -> Array:
    weights = np.zeros(len(points))
    weights[1:] = np.diff(points) / 2
    weights[:-1] += weights[1:]
    return weights


def range_weights(points: Array, low: float, high: float) -> Array:
    """Those that integrate from `low` to `high` along straight lines between the points."""
    steps = np.diff(points)
    start, stop = (((end - points[:-1]) / steps).clip(0, 1) for end in (low, high))
    right = steps * (stop**2 - start**2) / 2
    return np.asarray(np.append(steps * (stop - start) - right, 0) + np.append(0, right))
