"""Filling gaps in curves, and moving curves to another grid."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..kernels import trapezoid_weights, unit_points

HOW_FILLED = "by straight lines between the nearest values, and level beyond a curve's last value"
# A value this many times all others is a code for no data. It would drown them in rounding.
NO_DATA_RATIO = 1e6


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
    """The positions after which an ascending grid skips far more than it does nearby."""
    steps = np.diff(grid)

    def usual_before(values: Array) -> Array:
        return np.asarray(pd.Series(values).rolling(4, min_periods=1).median().shift())

    nearby = np.fmax(usual_before(steps), usual_before(steps[::-1])[::-1])
    return np.flatnonzero((steps > 3.5 * nearby) & (steps > np.ptp(grid) / 200))


def no_data_code(values: Array) -> float | None:
    """The smallest of up to three values so much larger than the rest that they are no readings."""
    sizes = np.abs(values[np.isfinite(values)], dtype=float)
    if not sizes.max(initial=0) >= NO_DATA_RATIO:
        return None
    sizes = np.unique(sizes[sizes > 0])[-4:]
    jumps = np.flatnonzero(sizes[1:] >= NO_DATA_RATIO * np.maximum(sizes[:-1], 1))
    return float(sizes[jumps[0] + 1]) if len(jumps) else None
