"""missing="mean": imputing numeric scalars and ridge blocks by their weighted training means."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Matrix, blocks
from ..errors import InputError
from ..terms.term import Totals


class Imputable(NamedTuple):
    """Some columns before imputation."""

    names: Sequence[str]
    values: Matrix  # (row, column)


def gap_totals(columns: Sequence[Imputable], usable: Array, weights: Array) -> Totals:
    """Each column's weighted sum, and its missing values' weight and count, over usable rows."""
    rows = np.array([np.where(usable, weights, 0.0), usable])

    def sums(values: Matrix) -> Array:
        if not isinstance(values, np.ndarray):
            observed, gaps = values.copy(), values.copy()
            gaps.data = 1.0 * ~np.isfinite(values.data)
            observed.data[gaps.data > 0] = 0.0
            return np.vstack([rows[0] @ observed, rows @ gaps])
        total = np.zeros((3, values.shape[1]))
        for part in blocks(*values.shape):
            gaps = ~np.isfinite(values[part])
            total[0] += rows[0, part] @ np.where(gaps, 0.0, values[part])
            total[1:] += rows[:, part] @ gaps
        return total

    return Totals(int(usable.sum()), (rows[0].sum(), *(sums(block.values) for block in columns)))


@dataclass(frozen=True, eq=False)
class Fills:
    """The training means that replace missing values."""

    means: list[dict[str, float]]  # by name, for each `Imputable`
    count: int  # the number of training values that were imputed

    @classmethod
    def of(cls, names: Sequence[Sequence[str]], totals: Totals) -> "Fills":
        weight, *parts = totals.parts
        means = []
        for columns, (sums, missing_weight, n_missing) in zip(names, parts, strict=True):
            for j in np.flatnonzero(n_missing == totals.rows)[:1]:
                raise InputError(
                    f"Column {columns[j]!r} has no value in any usable row, so it has no mean to "
                    "fill its gaps with. Leave it out."
                )
            means.append(
                dict(zip(columns, (sums / (weight - missing_weight)).tolist(), strict=True))
            )
        return cls(means, int(sum(part[2].sum() for part in parts)))


def mean_imputed(columns: Imputable, means: dict[str, float]) -> Matrix:
    """Impute into a copy, since the values may be the caller's. Columns with no mean keep NaN."""
    names, values = columns
    gaps = np.isnan(values if isinstance(values, np.ndarray) else values.data)
    if not gaps.any():
        return values
    fills = np.array([means.get(name, np.nan) for name in names])
    if isinstance(values, np.ndarray):
        return np.where(gaps, fills, values)
    values = values.copy()
    values.data[gaps] = fills.repeat(np.diff(values.indptr))[gaps]
    return values
