"""Exact copies of rows, whether they are repeated or stand behind a frequency weight.

Copies agree without noise, so a model that interpolates them seems perfect. Tuning therefore takes
each set of copies for one observation, and default folds keep it whole. In a contingency table,
however, equal rows are independent observations that agree by chance, and count in full.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import numpy as np

from ..common.arrays import Array, Matrix
from ..design.design import Design, Predictors
from .units import SMALL_GROUP, TELLING_COLUMNS, are_small, predictor_columns

# Independent rows with equal predictors disagree 1 - R^2 times as often as any two rows, and copies
# never do. Discrete predictors seldom explain three quarters of a response.
LEAST_DISAGREEMENT = 0.25


@dataclass(frozen=True, eq=False)
class Copies:
    distinct: int  # the observations that remain when each set counts once
    design_effect: float = 1.0  # the factor by which the copies overstate the information
    sets: Array | None = None  # codes, by first row, if rows are repeated in small sets
    by_chance: bool = False  # whether equal rows are independent observations, as in a table

    @classmethod
    def of(cls, design: Design, nobs: int, total_weight: float) -> "Copies":
        """`design` has all `nobs` rows, or with Dask the leading ones."""
        counts = design.weights if design.counts_copies else np.ones(len(design))
        has_terms = any(not each.term.random_effect for each in design.components)
        # Scalars alone could not interpolate so many rows, and looking takes a sort for each.
        # But a shape parameter's estimate allows for the copies, however few the scalars.
        is_tall = not has_terms and nobs > SMALL_GROUP * len(design.unpenalized)
        is_tall = is_tall and not design.family.distribution.has_shape
        if design.trials is not None:  # Equal rows count in full, however they are given.
            return cls(round(nobs * design.copies.mean()))
        if is_tall and counts.max() <= 1:
            return cls(nobs)
        codes = equal_rows(design)
        if (sizes := np.bincount(codes, counts)).max() <= 1:
            return cls(nobs)
        observations = total_weight if design.counts_copies else nobs
        if _agree_by_chance(design, codes, counts):
            return cls(math.ceil(observations), by_chance=True)
        first = np.unique(codes, return_index=True)[1]
        is_whole = len(design) == nobs
        distinct = len(sizes) if is_whole else nobs
        effect = min(observations / distinct, _null_design_effect(design, first, sizes))
        keeps_sets = is_whole and distinct < nobs and are_small(codes)
        keeps_sets = keeps_sets and (has_terms or _has_measurements(design.predictors.scalars))
        sets = first.argsort().argsort()[codes] if keeps_sets else None
        return cls(distinct, max(effect, 1.0), sets)


def _has_measurements(scalars: Matrix) -> bool:
    """Among dummies alone a set is a whole level, which the other folds could not predict."""
    return not np.isin(scalars if isinstance(scalars, np.ndarray) else scalars.data, [0, 1]).all()


def _frequencies(values: Array, counts: Array) -> Array:
    """For each row, the relative frequency of its value."""
    codes = np.unique(values, return_inverse=True)[1]
    return np.asarray(np.bincount(codes, counts)[codes] / counts.sum())


def _null_design_effect(design: Design, first: Array, sizes: Array) -> float:
    """Rao and Scott's (1981) design effect, sum(size^2 r^2) / sum(size r^2), over the sets.

    The residual r is that of the indicator of a set's own outcome. So many copies of the common
    outcome, as in weighted controls, count for little beside single rows of the rare one.
    """
    reading, y = design.family.reading, design.y[first]
    outcome = reading.outcome(y) if np.ptp(reading.outcome(y)) else reading.observed(y)
    squares = sizes * (1 - _frequencies(outcome, sizes)) ** 2
    return float(sizes @ squares / squares.sum()) if squares.any() else 1.0


def _agree_by_chance(design: Design, codes: Array, counts: Array) -> bool:
    """Whether observations with equal predictors often have different responses."""
    cells = _cells(_all_columns(design.predictors), len(design))
    in_cell, alike = (np.bincount(each, counts)[each] for each in (cells, codes))
    if counts @ (alike < in_cell) > counts.sum() / 2:
        return True
    # Where one outcome is rare, most cells lack it. So compare the rates at which pairs disagree.
    is_tied, y = in_cell > 1, design.family.reading.observed(design.y)
    disagreeing = (in_cell - alike)[is_tied] / (in_cell[is_tied] - 1).clip(1)
    overall = np.average(1 - _frequencies(y, counts), weights=counts)
    return bool(np.average(disagreeing, weights=counts[is_tied]) > LEAST_DISAGREEMENT * overall)


def equal_rows(design: Design) -> Array:
    """Codes, from zero, that are the same for exact copies."""
    response = design.family.reading.observed(design.y)
    # Rows that differ in one linear combination are distinct, and one sort usually shows that.
    columns = [response, *islice(_all_columns(design.predictors), TELLING_COLUMNS)]
    key = np.sort(sum(column / np.pi**k for k, column in enumerate(columns)))
    if (key[1:] != key[:-1]).all():
        return np.arange(len(design))
    return _cells(chain(_all_columns(design.predictors), [response]), len(design))


def _identifying_columns(scalars: Matrix) -> Iterator[Array]:
    """Columns that agree in two rows exactly if the scalars do: for sparse ones, a single code."""
    if isinstance(scalars, np.ndarray):
        yield from scalars.T
        return
    rows = scalars.tocsr()
    entries = np.column_stack([rows.indices, rows.data])
    codes: dict[bytes, int] = {}
    contents = (entries[start:stop].tobytes() for start, stop in pairwise(rows.indptr.tolist()))
    yield np.array([codes.setdefault(content, len(codes)) for content in contents])


def _all_columns(predictors: Predictors) -> Iterator[Array]:
    return predictor_columns(
        predictors.inputs, _identifying_columns(predictors.scalars), predictors.offset
    )


def _cells(columns: Iterable[Array], count: int) -> Array:
    """Codes that are equal for the rows that agree in all columns."""
    cells, tied = np.zeros(count, np.int64), np.arange(count)
    for column in columns:
        # Only rows that are still tied are compared again, so a continuous column ends it soon.
        values = column[tied]
        order = np.lexsort([values, cells[tied]])
        tied, values = tied[order], values[order]
        is_first = np.ones(len(tied) + 1, bool)
        is_first[1:-1] = (values[1:] != values[:-1]) | (np.diff(cells[tied]) != 0)
        cells[tied] = is_first[:-1].cumsum()
        tied = tied[~(is_first[:-1] & is_first[1:])]
        if not len(tied):
            break
    codes = count + np.arange(count)
    codes[tied] = cells[tied]
    return np.asarray(np.unique(codes, return_inverse=True)[1])
