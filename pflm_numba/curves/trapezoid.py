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
