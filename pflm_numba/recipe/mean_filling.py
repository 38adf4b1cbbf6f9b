"""missing="mean": the gaps of numeric scalars and of ridge blocks take their training means."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Matrix, blocks
from ..errors import InputError
from ..terms.term import Totals


class Fillable(NamedTuple):
    """Some columns as they were read."""

    names: Sequence[str]
    values: Matrix  # (row, column)


def gap_totals(found: Sequence[Fillable], usable: Array, weights: Array) -> Totals:
    """For each column, over the usable rows: its weighted sum, and its gaps' weight and count."""
    rows = np.array([np.where(usable, weights, 0.0), usable])

    def sums(values: Matrix) -> Array:
        if not isinstance(values, np.ndarray):
            known, gaps = values.copy(), values.copy()
            gaps.data = 1.0 * ~np.isfinite(values.data)
            known.data[gaps.data > 0] = 0.0
            return np.vstack([rows[0] @ known, rows @ gaps])
        total = np.zeros((3, values.shape[1]))
        for part in blocks(*values.shape):
            gaps = ~np.isfinite(values[part])
            total[0] += rows[0, part] @ np.where(gaps, 0.0, values[part])
            total[1:] += rows[:, part] @ gaps
        return total

    return Totals(int(usable.sum()), (rows[0].sum(), *(sums(each.values) for each in found)))


@dataclass(frozen=True, eq=False)
class Fills:
    means: list[dict[str, float]]  # by name, for each `Fillable`
    count: int  # of the training values that were filled

    @classmethod
    def of(cls, names: Sequence[Sequence[str]], totals: Totals) -> "Fills":
        weight, *parts = totals.parts
        means = []
        for own, (sums, lacking, gaps) in zip(names, parts, strict=True):
            for j in np.flatnonzero(gaps == totals.rows)[:1]:
                raise InputError(
                    f"Column {own[j]!r} has no value in any usable row, so it has no mean to fill "
                    "its gaps with. Leave it out."
                )
            means.append(dict(zip(own, (sums / (weight - lacking)).tolist(), strict=True)))
        return cls(means, int(sum(part[2].sum() for part in parts)))


def filled(found: Fillable, means: dict[str, float]) -> Matrix:
    """A copy if there are gaps, since the values may be the caller's. Unknown names keep theirs."""
    names, values = found
    gaps = np.isnan(values if isinstance(values, np.ndarray) else values.data)
    if not gaps.any():
        return values
    fills = np.array([means.get(name, np.nan) for name in names])
    if isinstance(values, np.ndarray):
        return np.where(gaps, fills, values)
    values = values.copy()
    values.data[gaps] = fills.repeat(np.diff(values.indptr))[gaps]
    return values
