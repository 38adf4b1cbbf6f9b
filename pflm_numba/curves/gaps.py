"""Linear interpolation of gaps and onto other grids, and detection of missing-value codes."""

import numpy as np
import pandas as pd

from ..common.arrays import Array
from .trapezoid import trapezoid_weights, unit_points

# A value this many times larger than all others is a missing-value code. As data, it would swamp
# them in rounding error.
NO_DATA_RATIO, MIN_CODE = 1e6, 999


def fill(values: Array, grid: Array, rows: Array) -> tuple[Array, Array]:
    """Interpolate the NaN of `rows` in place, with constant extrapolation.

    Returns the number of missing values in each row, and the fraction of the domain that they
    cover.
    """
    counts, fractions = np.zeros(len(values), np.int64), np.zeros(len(values))
    weights = trapezoid_weights(unit_points(grid))
    for i in rows:
        gaps = np.isnan(values[i])
        counts[i], fractions[i] = gaps.sum(), weights[gaps].sum()
        if not gaps.all():
            values[i, gaps] = np.interp(grid[gaps], grid[~gaps], values[i, ~gaps])
    return counts, fractions


def regrid(values: Array, grid: Array, target: Array) -> Array:
    """Interpolate the rows of `values` linearly from `grid` onto `target`."""
    position = np.interp(target, grid, np.arange(len(grid)))
    lower = np.minimum(position.astype(np.int64), len(grid) - 2)
    result = values[:, lower] * (lower + 1 - position)
    result += values[:, lower + 1] * (position - lower)
    return np.asarray(result)


def in_holes(grid: Array, target: Array) -> Array:
    """Mask of the points of `target` that lie in a hole of `grid`: an unusually long step."""
    positions = np.interp(grid, target, np.arange(len(target)))
    spans = np.diff(positions)  # the steps of `grid`, in units of the steps of `target`
    typical = np.clip(np.minimum(np.r_[np.inf, spans[:-1]], np.r_[spans[1:], np.inf]), 1, None)
    holes = (spans > 1.9 * typical) | (spans > max(len(target) / 4, 2.5))
    mask = np.zeros(len(target), bool)
    for k in np.flatnonzero(holes):
        mask |= (target > grid[k]) & (target < grid[k + 1])
    return mask


def removed_bands(grid: Array) -> Array:
    """The indices of the steps of an ascending grid that are far longer than their neighbours."""
    steps = np.diff(grid)

    def trailing_median(values: Array) -> Array:
        return np.asarray(pd.Series(values).rolling(4, min_periods=1).median().shift())

    nearby = np.fmax(trailing_median(steps), trailing_median(steps[::-1])[::-1])
    return np.flatnonzero((steps > 3.5 * nearby) & (steps > np.ptp(grid) / 200))


def value_limits(values: Array) -> tuple[float | None, float]:
    """The magnitude of any missing-value code in a sample, and the largest magnitude to accept.

    Up to three distinct values that are vastly larger than all others are taken as codes, and the
    smallest of them is returned.
    """
    magnitudes = np.abs(values[np.isfinite(values)], dtype=float)
    largest = float(magnitudes.max(initial=0))
    ceiling = NO_DATA_RATIO**2 * max(largest, MIN_CODE) if largest else np.inf
    if largest < MIN_CODE:
        return None, ceiling
    top = np.unique(magnitudes[magnitudes > 0])[-4:]
    jumps = np.flatnonzero((top[1:] >= NO_DATA_RATIO * top[:-1]) & (top[1:] >= MIN_CODE))
    return float(top[jumps[0] + 1]) if len(jumps) else None, ceiling
