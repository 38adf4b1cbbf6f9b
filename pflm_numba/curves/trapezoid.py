"""Quadrature weights of the trapezoid rule, on a grid rescaled to [0, 1]."""

import numpy as np

from ..common.arrays import Array


def unit_points(grid: Array) -> Array:
    return np.asarray((grid - grid[0]) / (grid[-1] - grid[0]))


def trapezoid_weights(points: Array, seam: float = 0.0) -> Array:
    """Trapezoid weights.

    On a periodic domain, `seam` is the step from the last point to the first.
    """
    weights = np.zeros(len(points))
    weights[1:] = np.diff(points) / 2
    weights[:-1] += weights[1:]
    if seam:
        weights[[0, -1]] += seam / 2
    return weights


def range_weights(points: Array, low: float, high: float) -> Array:
    """Weights that integrate the piecewise linear interpolant from `low` to `high`."""
    steps = np.diff(points)
    start, stop = (((end - points[:-1]) / steps).clip(0, 1) for end in (low, high))
    right = steps * (stop**2 - start**2) / 2
    return np.asarray(np.append(steps * (stop - start) - right, 0) + np.append(0, right))


def arc_weights(points: Array, seam: float, low: float, high: float) -> Array:
    """`range_weights` on a periodic domain, where `high` may be up to one period after `low`."""
    period = 1 + seam
    unrolled = np.append(points, period) if period > 1 else points
    weights = range_weights(unrolled, low, high) + range_weights(
        unrolled, low - period, high - period
    )
    return np.bincount(np.arange(len(weights)) % len(points), weights)
