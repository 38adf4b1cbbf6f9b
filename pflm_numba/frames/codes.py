"""Detecting missing-value codes (sentinels) such as -999, which would be fitted as data."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix, blocks, column_ranges, dense_column
from ..compiled.threads import map_threads
from .tables import Table

# Absolute values of common codes: runs of nines, and the limits of 16-bit integers.
CODES = np.array(
    [
        *(10**digits - 1 for digits in range(2, 8)),
        *(10**digits - step for digits in range(2, 5) for step in (0.1, 0.01)),
        *(999.25, 32767, 32768, 65535),
    ]
)
_CODES_ANY_PRECISION = np.union1d(CODES, CODES.astype(np.float32))
# Surveys also code "refused" or "don't know" as 9, -8, 77, 98 or 997.
_NONRESPONSE_CODE = re.compile(r"-?(9+|9+[5-8]|66+|77+|88+)|-[1-8]")
MISSING_CODE_ADVICE = (
    "If it stands for no data, set it to NaN, for example with na_values= in read_csv."
)


def is_missing_code(values: Array) -> Array:
    """Mask of the values whose magnitude is in `CODES`, in double or single precision."""
    magnitudes = np.abs(values)
    return np.asarray(
        _CODES_ANY_PRECISION[np.searchsorted(_CODES_ANY_PRECISION[:-1], magnitudes)] == magnitudes
    )


def fences(low: Array, high: Array, width: Array) -> tuple[Array, Array]:
    """Outlier fences for data that range from `low` to `high`. A code outside them is reported.

    They lie `2 * width` beyond the range, but the lower fence of nonnegative data stops at zero.
    """
    return np.where(low >= 0, np.maximum(low - 2 * width, 0), low - 2 * width), high + 2 * width


def nonresponse_codes(classes: Sequence[object]) -> list[object]:
    """The classes at either end of a numeric scale that are evidently nonresponse codes.

    Such a class looks like a code, and is separated from the scale by more than three times the
    scale's largest step.
    """
    values = pd.to_numeric(pd.Series(classes, dtype=object), errors="coerce").to_numpy(float)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    values = values[order]
    is_nonresponse = [bool(_NONRESPONSE_CODE.fullmatch(f"{value:.15g}")) for value in values]
    if (
        len(regular := np.flatnonzero(~(is_missing_code(values) | np.array(is_nonresponse, bool))))
        < 2
    ):
        return []
    steps, low, high = np.diff(values), regular[0], regular[-1]
    gaps = np.flatnonzero(steps > 3 * steps[low:high].max())
    start, stop = gaps[gaps < low].max(initial=-1) + 1, gaps[gaps >= high].min(initial=len(values))
    return [classes[k] for k in (*order[:start], *order[stop + 1 :])]


def _extremes(values: Matrix, axis: int | None) -> Array:
    """The minimum and maximum, overall or by column, ignoring NaN."""
    if not isinstance(values, np.ndarray):
        return column_ranges(values)
    parts = blocks(values.shape[1], len(values)) if values.flags.f_contiguous else []
    pieces = [values[:, part] for part in parts] or [values[p] for p in blocks(*values.shape)]
    extremes = map_threads(
        lambda piece: [f.reduce(piece, axis) for f in (np.fmin, np.fmax)], pieces
    )
    if parts and axis is not None:
        return np.hstack(extremes)
    lows, highs = np.swapaxes(extremes, 0, 1)
    return np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)]).reshape(2, -1)


def code_warnings(
    values: Matrix, usable: Array, data: Table, describe: Callable[[int], str], *, pooled: bool
) -> Iterator[str]:
    """Yield a warning for each column with an evident missing-value code in a `usable` row.

    `describe(j)` names column j. With `pooled`, as for the points of a curve, all columns are
    pooled.
    """
    if not values.size:
        return
    for j in np.flatnonzero(is_missing_code(_extremes(values, None if pooled else 0)).any(axis=0)):
        cells = values[usable] if pooled else dense_column(values, int(j))[usable, None]
        is_coded = is_missing_code(cells)
        regular = cells[~is_coded & (cells == cells)]
        if not len(regular) or not (width := np.ptp(regular)):
            continue
        below, above = fences(regular.min(), regular.max(), width)
        if len(outliers := np.argwhere(is_coded & ((cells < below) | (cells > above)))):
            (i, k), more = outliers[0], f" and {len(outliers) - 1:,} more" * (len(outliers) > 1)
            yield (
                f"{describe(int(k if pooled else j))} is {cells[i, k]:.9g} in "
                f"{data.row(np.flatnonzero(usable)[i])}{more}, but otherwise runs from "
                f"{regular.min():.3g} to {regular.max():.3g}. It is taken as it is. "
                f"{MISSING_CODE_ADVICE}"
            )
