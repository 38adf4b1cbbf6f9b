"""Noticing numbers such as -999, which stand for no data but would be fitted as they are."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix, blocks, column_ranges, dense_column
from ..compiled.threads import map_threads
from .tables import Table

# With either sign: nines, and the ends of 16-bit integers.
CODES = np.array(
    [
        *(10**digits - 1 for digits in range(2, 8)),
        *(10**digits - step for digits in range(2, 5) for step in (0.1, 0.01)),
        *(999.25, 32767, 32768, 65535),
    ]
)
_SPELLINGS = np.union1d(CODES, CODES.astype(np.float32))
# Surveys also code "refused" or "does not know" as 9, -8, 77, 98 or 997.
_ANSWER_CODE = re.compile(r"-?(9+|9+[5-8]|66+|77+|88+)|-[1-8]")
MEND = "If it stands for no data, set it to NaN, for example with na_values= in read_csv."


def is_code(values: Array) -> Array:
    """Flag the values that are one of `CODES`, perhaps rounded to float32."""
    sizes = np.abs(values)
    return np.asarray(_SPELLINGS[np.searchsorted(_SPELLINGS[:-1], sizes)] == sizes)


def fences(low: Array, high: Array, width: Array) -> tuple[Array, Array]:
    """Beyond these, a code is plainly none of the values that run from `low` to `high`."""
    return np.where(low >= 0, np.maximum(low - 2 * width, 0), low - 2 * width), high + 2 * width


def codes_among(classes: Sequence[object]) -> list[object]:
    """The classes at either end of a scale of numbers that are plainly codes for no answer.

    They look like codes, and lie over three times the scale's widest step away from it.
    """
    values = pd.to_numeric(pd.Series(classes, dtype=object), errors="coerce").to_numpy(float)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    values = values[order]
    spelled = [bool(_ANSWER_CODE.fullmatch(f"{value:.15g}")) for value in values]
    if len(plain := np.flatnonzero(~(is_code(values) | np.array(spelled, bool)))) < 2:
        return []
    steps, low, high = np.diff(values), plain[0], plain[-1]
    gaps = np.flatnonzero(steps > 3 * steps[low:high].max())
    start, stop = gaps[gaps < low].max(initial=-1) + 1, gaps[gaps >= high].min(initial=len(values))
    return [classes[k] for k in (*order[:start], *order[stop + 1 :])]


def _extremes(values: Matrix, axis: int | None) -> Array:
    """The least and the largest values, of all or of each column, with NaN passed over."""
    if not isinstance(values, np.ndarray):
        return column_ranges(values)
    parts = blocks(values.shape[1], len(values)) if values.flags.f_contiguous else []
    pieces = [values[:, part] for part in parts] or [values[p] for p in blocks(*values.shape)]
    found = map_threads(lambda piece: [f.reduce(piece, axis) for f in (np.fmin, np.fmax)], pieces)
    if parts and axis is not None:
        return np.hstack(found)
    lows, highs = np.swapaxes(found, 0, 1)
    return np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)]).reshape(2, -1)


def code_warnings(
    values: Matrix, usable: Array, data: Table, describe: Callable[[int], str], *, alike: bool
) -> Iterator[str]:
    """A sentence on each column of `values` that plainly holds a code in some `usable` row.

    `describe(j)` names column j. Columns that are `alike`, as a curve's are, count as one.
    """
    if not values.size:
        return
    for j in np.flatnonzero(is_code(_extremes(values, None if alike else 0)).any(axis=0)):
        cells = values[usable] if alike else dense_column(values, int(j))[usable, None]
        coded = is_code(cells)
        others = cells[~coded & (cells == cells)]
        if not len(others) or not (width := np.ptp(others)):
            continue
        below, above = fences(others.min(), others.max(), width)
        if len(found := np.argwhere(coded & ((cells < below) | (cells > above)))):
            (i, k), more = found[0], f" and {len(found) - 1:,} more" * (len(found) > 1)
            yield (
                f"{describe(int(k if alike else j))} is {cells[i, k]:.9g} in "
                f"{data.row(np.flatnonzero(usable)[i])}{more}, but otherwise runs from "
                f"{others.min():.3g} to {others.max():.3g}. It is taken as it is. {MEND}"
            )
