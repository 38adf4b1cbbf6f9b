"""Filling gaps in curves, and moving curves to another grid."""

import numpy as np
import pandas as pd

from ..common.arrays import Array
from .trapezoid import trapezoid_weights, unit_points

# A value this many times all others is a code for no data. It would drown them in rounding.
NO_DATA_RATIO, LEAST_CODE = 1e6, 999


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
    """The curves in the rows of `values`, moved from `grid` to `target` by straight lines."""
    place = np.interp(target, grid, np.arange(len(grid)))
    left = np.minimum(place.astype(np.int64), len(grid) - 2)
    result = values[:, left] * (left + 1 - place)
    result += values[:, left + 1] * (place - left)
    return np.asarray(result)


def absent(grid: Array, target: Array) -> Array:
    """Flag the points of `target` that lie in a hole of `grid`, and not just between its points."""
    places = np.interp(grid, target, np.arange(len(target)))
    spans = np.diff(places)  # each step, counted in the target's steps
    usual = np.clip(np.minimum(np.r_[np.inf, spans[:-1]], np.r_[spans[1:], np.inf]), 1, None)
    holes = (spans > 1.9 * usual) | (spans > max(len(target) / 4, 2.5))
    flags = np.zeros(len(target), bool)
    for k in np.flatnonzero(holes):
        flags |= (target > grid[k]) & (target < grid[k + 1])
    return flags


def removed_bands(grid: Array) -> Array:
    """Each position in an ascending grid after which the step is far longer than those nearby."""
    steps = np.diff(grid)

    def usual_before(values: Array) -> Array:
        return np.asarray(pd.Series(values).rolling(4, min_periods=1).median().shift())

    nearby = np.fmax(usual_before(steps), usual_before(steps[::-1])[::-1])
    return np.flatnonzero((steps > 3.5 * nearby) & (steps > np.ptp(grid) / 200))


def value_limits(values: Array) -> tuple[float | None, float]:
    """From a sample of curve values: the size of any no-data code, and the most to accept.

    Up to three distinct values that are vastly larger than all the rest are taken as codes, and the
    least of them is returned.
    """
    sizes = np.abs(values[np.isfinite(values)], dtype=float)
    largest = float(sizes.max(initial=0))
    ceiling = NO_DATA_RATIO**2 * max(largest, LEAST_CODE) if largest else np.inf
    if largest < LEAST_CODE:
        return None, ceiling
    top = np.unique(sizes[sizes > 0])[-4:]
    jumps = np.flatnonzero((top[1:] >= NO_DATA_RATIO * top[:-1]) & (top[1:] >= LEAST_CODE))
    return float(top[jumps[0] + 1]) if len(jumps) else None, ceiling
