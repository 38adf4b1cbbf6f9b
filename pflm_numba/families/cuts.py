"""Finding predictors that set the rows with no event apart from those with one."""

import numpy as np

from ..common.arrays import Array


def separates(
    values: Array, zeros: Array, events: Array, any_cut: bool, *, events_on_cut: bool = False
) -> Array:
    """Flag each row of `values` that has a cut with `zeros` on one side and `events` on the other.

    Rows may lie on the cut, and with `events_on_cut` all events must. Unless `any_cut`, the cut
    is at zero.
    """
    flags = np.zeros(len(values), bool)
    if not zeros.any() or not events.any():
        return flags
    outcomes = values[:, zeros], values[:, events]
    extremes = np.array([[rows.min(axis=1), rows.max(axis=1)] for rows in outcomes])
    # Turned upside down, a predictor's least and largest values change places.
    for (_, highest_zero), (low, high) in (extremes, -extremes[:, ::-1]):
        cut = low if any_cut else 0.0
        flags |= (highest_zero <= cut) & (cut <= low) & ((high == cut) | (not events_on_cut))
    return np.asarray(flags & (np.ptp(extremes, axis=(0, 1)) > 0))
