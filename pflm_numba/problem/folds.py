"""Which rows train and which test."""

import numpy as np

from ..arrays import Array, rows_by_label
from ..design import Design, Split
from ..errors import InputError, counted
from ..terms.training import random_rows

# The pilot solves an eigenproblem for every fold, so beyond this many it merges them.
MOST_SURVEYED_FOLDS = 10
SMALL_GROUP = 50


def deal(positions: Array, count: int, seed: int) -> Array:
    """Deal each run of `count` positions to the folds, from a random start.

    Folds differ in size by at most one, and a label depends on its position alone, so that
    partitions of a large frame can deal their own rows.
    """
    key = np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
    mixed = (positions // count).astype(np.uint64) + key
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = mixed * np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(29)
    return np.asarray((positions + (mixed % np.uint64(count)).astype(np.int64)) % count)


def check_enough(units: int, count: int, unit: str) -> None:
    if units < count:
        raise InputError(
            f"cv={count} needs at least {count} {unit}s, but only {counted(units, unit)} can be "
            "used. Lower cv, or fix both mu and lam."
        )


def kept_together(design: Design) -> Array | None:
    """Codes for the sets of rows that our own folds do not part: groups, or else levels.

    Crossed factors cannot all stay whole. The one with most levels does, or one that it is nested
    in, if that has enough levels for the folds.
    """
    if design.groups is not None or not isinstance(design.cv, int):
        return design.groups
    units = None
    for codes, _ in design.factors():
        if units is None or (_is_nested(units, codes) and codes.max() + 1 >= design.cv):
            units = np.unique(codes, return_inverse=True)[1]
    return units


def _is_nested(inner: Array, outer: Array) -> bool:
    owners = np.zeros(inner.max() + 1, np.int64)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def _labels(design: Design, count: int, seed: int) -> Array:
    together = kept_together(design)
    units = np.arange(len(design)) if together is None else together
    sizes = np.bincount(units)
    if together is not None and design.groups is None:
        count = min(count, len(sizes))
    check_enough(len(sizes), count, "row" if design.groups is None else "group")
    # Dealing in this order spreads each class, and the large groups, over the folds.
    order = np.lexsort([sizes, np.bincount(units, design.family.outcome(design.y)) / sizes])
    labels = np.empty(len(sizes), np.int64)
    labels[order] = deal(np.arange(len(sizes)), count, seed)
    return np.asarray(labels[units])


def splits(design: Design, seed: int) -> list[Split]:
    """The folds that the design's `cv` asks for."""
    assert design.cv is not None
    if isinstance(design.cv, list):
        found = design.cv
    else:
        labels = _labels(design, design.cv, seed) if isinstance(design.cv, int) else design.cv
        found = [Split(None, test) for test in rows_by_label(labels)]
        check_labels(len(found))
    if not design.family.least_squares:
        for train, test in found:
            y = np.delete(design.y, test, axis=0) if train is None else design.y[train]
            if design.family.is_degenerate(y):
                raise InputError(
                    "A fold's training rows hold only one outcome: the other is too rare to "
                    "cross-validate. Give other folds in cv, or fix both mu and lam."
                )
    return found


def at_most(count: int, folds: list[Split]) -> list[Split]:
    """No more than `count` folds: merged if they share out rows, and else evenly picked."""
    if len(folds) <= count:
        return folds
    tests = [fold.test for fold in folds]
    if all(fold.train is None for fold in folds) and np.bincount(np.concatenate(tests)).max() == 1:
        return [Split(None, np.concatenate(tests[start::count])) for start in range(count)]
    return [folds[k] for k in np.linspace(0, len(folds) - 1, count).round().astype(int)]


def sampled_rows(nobs: int, groups: Array | None, count: int) -> Array:
    """The positions of `count` random rows. Where groups are small they come whole."""
    if groups is None or nobs <= count or np.bincount(groups).max() > count // 10:
        return random_rows(nobs, count, seed=0)
    ranks = np.random.default_rng(0).permutation(groups.max() + 1)[groups]
    return np.sort(np.argsort(ranks, kind="stable")[:count])


def are_small(groups: Array) -> bool:
    """Whether leaving out each group in turn costs little more than a few folds do."""
    return bool(np.square(np.bincount(groups)).sum() <= SMALL_GROUP * len(groups))


def restricted(folds: list[Split], rows: Array) -> list[Split]:
    """The folds within some rows, by position among those."""

    def within(positions: Array) -> Array:
        return np.flatnonzero(np.isin(rows, positions))

    cut = (Split(None if train is None else within(train), within(test)) for train, test in folds)
    return [fold for fold in cut if len(fold.test) and (fold.train is None or len(fold.train))]


def standard_error(by_fold: Array, shares: Array) -> Array:
    """That of the mean `shares @ by_fold`, where `by_fold` is (..., fold, lam)."""
    mean = shares @ by_fold
    scatter = shares @ np.minimum(np.abs(by_fold - mean[..., None, :]), 1e150) ** 2
    return np.asarray(np.sqrt(scatter / max(len(shares) - 1, 1)))


def given_labels(design: Design) -> Array | None:
    """Labels of the rows that the user's own folds, or a random effect, keep together."""
    if not isinstance(design.cv, list):
        return kept_together(design) if isinstance(design.cv, int) else design.cv
    labels = np.full(len(design), -1)
    for fold, split in enumerate(design.cv):
        labels[split.test] = fold
    return labels


def check_labels(count: int) -> None:
    if count < 2:
        raise InputError("cv gives every usable row the same fold label; it needs at least two.")
