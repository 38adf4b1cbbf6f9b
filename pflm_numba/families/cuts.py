"""Detecting complete or quasi-complete separation by one covariate (Albert and Anderson, 1984)."""

import numpy as np

from ..common.arrays import Array


def separates(
    values: Array, zeros: Array, events: Array, any_cut: bool, *, events_on_cut: bool = False
) -> Array:
    """Flag the covariates (rows of `values`) with a cut point that separates `zeros` from `events`.

    Observations may lie on the cut point, and with `events_on_cut` all events must. Unless
    `any_cut`, the cut point is zero.
    """
    flags = np.zeros(len(values), bool)
    if not zeros.any() or not events.any():
        return flags
    outcomes = values[:, zeros], values[:, events]
    extremes = np.array([[rows.min(axis=1), rows.max(axis=1)] for rows in outcomes])
    # Try both signs. Negating a covariate swaps its minimum and maximum.
    for (_, highest_zero), (low, high) in (extremes, -extremes[:, ::-1]):
        cut = low if any_cut else 0.0
        flags |= (highest_zero <= cut) & (cut <= low) & ((high == cut) | (not events_on_cut))
    return np.asarray(flags & (np.ptp(extremes, axis=(0, 1)) > 0))
