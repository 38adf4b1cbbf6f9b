"""The sets of rows that depend on each other, and that our own folds therefore keep whole."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise

import numpy as np

from ..common.arrays import Array, Matrix, dense_column, stored_cells
from ..design.design import Design, Predictors
from ..terms.inputs import Inputs

SMALL_GROUP = 50
# Units are told apart by their response and by this many predictors, and failing that by position.
TELLING_COLUMNS = 3


def kept_together(design: Design) -> Array | None:
    """Codes for the groups, or else for levels or matched sets.

    Crossed factors cannot all stay whole. The one with most levels does, or one that it is nested
    in, if that has enough levels for the folds.
    """
    units = design.groups
    if units is None and isinstance(design.cv, int):
        for codes in _factors(design, design.cv):
            if units is None or (_is_nested(units, codes) and codes.max() + 1 >= design.cv):
                units = np.unique(codes, return_inverse=True)[1]
    return None if units is None else _numbered_by_content(units, design)


def _factors(design: Design, folds: int) -> list[Array]:
    """The codes of each, the finest first."""
    found = [codes for codes, _ in design.factors()]
    if design.strata is None:
        return found
    # A row of a small stratum means something only beside the others. A large one can be shared.
    small = np.bincount(design.strata)[design.strata] <= min(SMALL_GROUP, len(design) / folds)
    if small.any() and (not found or small.mean() > 0.5):
        sets = np.where(small, design.strata, -1 - np.arange(len(design)))
        found.append(np.unique(sets, return_inverse=True)[1])
    return sorted(found, key=lambda codes: -codes.max())


def _is_nested(inner: Array, outer: Array) -> bool:
    owners = np.zeros(inner.max() + 1, np.int64)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def _columns(inputs: list[Inputs], scalars: Iterable[Array], offset: Array) -> Iterator[Array]:
    """Each input of some terms, and then the `scalars` and the offset."""
    for each in inputs:
        yield from (column[... if each.rows is None else each.rows] for column in each.values.T)
        yield each.multipliers
    yield from scalars
    yield offset


def _without_sparse_dummies(scalars: Matrix) -> Iterable[Array]:
    """The columns, less those that show as dummies without being made dense."""
    if isinstance(scalars, np.ndarray):
        return scalars.T
    measured = np.unique(stored_cells(scalars, scalars.data != 1)[:, 1])
    return (dense_column(scalars, j) for j in measured)


def _telling_rows_apart(scalars: Matrix) -> Iterator[Array]:
    """Columns that all agree in two rows just if the scalars do: for sparse ones, a single code."""
    if isinstance(scalars, np.ndarray):
        yield from scalars.T
        return
    rows = scalars.tocsr()
    entries = np.column_stack([rows.indices, rows.data])
    codes: dict[bytes, int] = {}
    contents = (entries[start:stop].tobytes() for start, stop in pairwise(rows.indptr.tolist()))
    yield np.array([codes.setdefault(content, len(codes)) for content in contents])


def _all_columns(predictors: Predictors) -> Iterator[Array]:
    return _columns(predictors.inputs, _telling_rows_apart(predictors.scalars), predictors.offset)


def _numbered_by_content(units: Array, design: Design) -> Array:
    """The units in a random order that depends neither on their names nor on that of the rows."""
    pairs = zip(design.components, design.predictors.inputs, strict=True)
    measured = [inputs for component, inputs in pairs if not component.term.random_effect]
    scalars = _without_sparse_dummies(design.predictors.scalars)
    everything = _columns(measured, scalars, design.predictors.offset)
    no_dummies = (column for column in everything if not np.isin(column, [0, 1]).all())
    columns = list(islice(no_dummies, TELLING_COLUMNS))
    # Like dummies and the codes of levels, a class's code depends on its name.
    columns += (
        [] if design.family.reading.has_classes else [design.family.reading.observed(design.y)]
    )
    columns += [-column for column in columns]  # for the largest values, as well as the least
    keys = np.full((1 + len(columns), units.max() + 1), np.inf)
    for key, column in zip(keys, [np.arange(len(units), dtype=float), *columns], strict=True):
        np.minimum.at(key, units, column)
    numbers = np.empty(keys.shape[1], np.int64)
    numbers[np.lexsort(keys)] = np.random.default_rng(0).permutation(len(numbers))
    return np.asarray(numbers[units])


def are_small(groups: Array) -> bool:
    """Whether leaving out each group in turn costs little more than a few folds do."""
    return bool(np.square(np.bincount(groups)).sum() <= SMALL_GROUP * len(groups))


def is_table_of_counts(design: Design) -> bool:
    """Whether rows have copies, and those `agree_by_chance`."""
    return design.copies.max() > 1 and design.trials is None and agree_by_chance(design)


def agree_by_chance(design: Design) -> bool:
    """Whether equal rows are independent observations that merely agree.

    They are if most share their predictors with a row that has another response. If not, each copy
    would give away its twins' noise, and so they are left out together.
    """
    cells = _cells(_all_columns(design.predictors), len(design))
    kinds = np.bincount(cells[np.unique(equal_rows(design), return_index=True)[1]])
    return bool(design.copies @ (kinds[cells] > 1) > design.copies.sum() / 2)


def equal_rows(design: Design) -> Array:
    """Codes, from zero, that are the same for exact copies."""
    response = design.family.reading.observed(design.y)
    # Rows that differ in one linear combination are distinct, and one sort usually shows that.
    telling = [*islice(_all_columns(design.predictors), TELLING_COLUMNS), response]
    key = np.sort(sum(column / np.pi**k for k, column in enumerate(telling)))
    if (key[1:] != key[:-1]).all():
        return np.arange(len(design))
    return _cells(chain(_all_columns(design.predictors), [response]), len(design))


def repeated_rows(design: Design) -> Array | None:
    """Codes for the sets of exact copies, in their order, if a term could interpolate those."""
    if design.trials is not None or all(each.term.random_effect for each in design.components):
        return None
    _, first, codes = np.unique(equal_rows(design), return_index=True, return_inverse=True)
    if len(first) == len(design) or not are_small(codes) or agree_by_chance(design):
        return None
    return np.asarray(first.argsort().argsort()[codes])


def _cells(columns: Iterable[Array], count: int) -> Array:
    """Codes that are equal for the rows that agree in all columns."""
    cells, shared = np.zeros(count, np.int64), np.arange(count)
    for column in columns:
        # Only the rows that still have a twin are looked at again, so measurements end it soon.
        values = column[shared]
        order = np.lexsort([values, cells[shared]])
        shared, values = shared[order], values[order]
        is_first = np.ones(len(shared) + 1, bool)
        is_first[1:-1] = (values[1:] != values[:-1]) | (np.diff(cells[shared]) != 0)
        cells[shared] = is_first[:-1].cumsum()
        shared = shared[~(is_first[:-1] & is_first[1:])]
        if not len(shared):
            break
    codes = count + np.arange(count)
    codes[shared] = cells[shared]
    return np.asarray(np.unique(codes, return_inverse=True)[1])
