"""The sets of rows that depend on each other, and that default folds therefore keep whole."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..common.arrays import Array, Matrix, dense_column, stored_coordinates
from ..design.design import Design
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
    return None if units is None else _canonical_codes(units, design)


def _factors(design: Design, folds: int) -> list[Array]:
    """The codes of the random effects and of small strata, the finest first."""
    factors = [codes for codes, _ in design.factors()]
    if design.strata is None:
        return factors
    # A row of a small stratum means something only beside the others. A large one can be split.
    small = np.bincount(design.strata)[design.strata] <= min(SMALL_GROUP, len(design) / folds)
    if small.any() and (not factors or small.mean() > 0.5):
        sets = np.where(small, design.strata, -1 - np.arange(len(design)))
        factors.append(np.unique(sets, return_inverse=True)[1])
    return sorted(factors, key=lambda codes: -codes.max())


def _is_nested(inner: Array, outer: Array) -> bool:
    owners = np.zeros(inner.max() + 1, np.int64)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def predictor_columns(
    inputs: list[Inputs], scalars: Iterable[Array], offset: Array
) -> Iterator[Array]:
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
    measured = np.unique(stored_coordinates(scalars, scalars.data != 1)[:, 1])
    return (dense_column(scalars, j) for j in measured)


def _canonical_codes(units: Array, design: Design) -> Array:
    """The units in a random order that depends neither on their names nor on that of the rows."""
    pairs = zip(design.components, design.predictors.inputs, strict=True)
    measured = [inputs for component, inputs in pairs if not component.term.random_effect]
    scalars = _without_sparse_dummies(design.predictors.scalars)
    everything = predictor_columns(measured, scalars, design.predictors.offset)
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
