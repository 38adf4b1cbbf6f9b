"""Cross-validation folds: stratified by outcome, with dependent rows kept together."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, check_allocation, evenly_spaced, rows_by_label
from ..design.design import Design, Folds
from ..engine.splits import Split
from ..errors import InputError, counted, listed, warn
from ..families.interface import Family
from ..terms.training import random_rows
from .copies import Copies
from .units import kept_together

# Smoothing selection factorises a matrix for every fold, so beyond this many it merges them.
MAX_SELECTION_FOLDS = 10
ONE_OUTCOME = (
    "A fold's training rows hold only one outcome: the other is too rare to cross-validate. Give "
    "other folds in cv, or fix both mu and lam."
)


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


def _stratified_labels(
    y: Array, family: Family, units: Array, copies: Array, count: int, seed: int
) -> Array:
    """Each row's fold. Units are dealt in order of outcome and size, which stratifies by both."""
    sizes, outcome = np.bincount(units, copies), family.reading.outcome(y)
    if family.axes:  # Classes are numbered by size, then by their units, and not by name.
        classes = outcome.astype(np.int64)
        keys = [np.bincount(classes, copies * units), np.bincount(classes, copies)]
        outcome = np.lexsort(keys).argsort()[classes]
    strata = np.array([sizes, np.bincount(units, outcome * copies) / sizes])
    strata = np.ldexp(strata, -np.frexp(np.abs(strata).max(axis=1, keepdims=True))[1])
    order = np.lexsort(strata.astype(np.float32))  # so that rounding breaks no tie, in any unit
    labels = np.empty(len(sizes), np.int64)
    labels[order] = deal(np.arange(len(sizes)), count, seed)
    return np.asarray(labels[units])


@dataclass(frozen=True, eq=False)
class FoldPlan:
    """All that decides the folds but the response. A fit keeps it, to deal them on demand."""

    cv: Folds
    seed: int
    units: Array | None  # as `kept_together` gives them
    has_groups: bool  # whether those are the user's groups, which no fold may cut
    copies: Array  # each row's frequency
    sets: Array | None  # as in `Copies`, like the next
    by_chance: bool

    @classmethod
    def of(cls, design: Design, seed: int, duplicates: Copies) -> "FoldPlan":
        assert design.cv is not None
        grouping = kept_together(design), design.groups is not None
        return cls(design.cv, seed, *grouping, design.copies, duplicates.sets, duplicates.by_chance)

    @property
    def splits_copies(self) -> bool:
        """Whether the copies behind a frequency weight are independent, and so dealt apart."""
        return self.by_chance and bool(self.copies.max() > 1)

    def splits(self, y: Array, family: Family) -> list[Split]:
        if isinstance(cv := self.cv, int):
            folds = self._dealt(y, family, cv)
        else:
            folds = cv if isinstance(cv, list) else _from_labels(cv)
        for split in () if family.loss.quadratic else folds:
            if family.reading.is_degenerate(y[split.counts(len(y))[0] > 0]):
                raise InputError(ONE_OUTCOME)
        return folds

    def _dealt(self, y: Array, family: Family, count: int) -> list[Split]:
        rows, copies, seed = np.arange(len(y)), self.copies, self.seed
        if (units := self.units) is not None:
            count = count if self.has_groups else min(count, units.max() + 1)
            check_enough(units.max() + 1, count, "group")
            return _from_labels(_stratified_labels(y, family, units, copies, count, seed))
        if (sets := self.sets) is not None and sets.max() + 1 >= count:
            # Each set is dealt as one row with a frequency weight would be.
            fractions = 1 / np.bincount(sets)[sets]
            return _from_labels(_stratified_labels(y, family, sets, fractions, count, seed))
        check_enough(int(copies.sum()) if self.splits_copies else len(rows), count, "row")
        labels = _stratified_labels(y, family, rows, np.ones(len(rows)), count, seed)
        if not self.splits_copies:
            return _from_labels(labels)
        # The other copies fall as they would if each had a row, and those were in random order.
        check_allocation((2 * count, len(rows)), "The folds' weights", "Use fewer folds.")
        others, chances = copies.astype(np.int64) - 1, np.full(count, 1 / count)
        dealt = np.random.default_rng(seed).multinomial(others, chances)
        dealt[rows, labels] += 1
        fractions = dealt.T / copies
        return [Split(None, rows[each > 0], each[each > 0]) for each in fractions if each.any()]


def _from_labels(labels: Array) -> list[Split]:
    folds = [Split(None, test) for test in rows_by_label(labels)]
    check_labels(len(folds))
    return folds


def warn_of_unseen_classes(design: Design, folds: list[Split], classes: Sequence[object]) -> None:
    unseen: set[float] = set()
    for split in folds:
        trained = design.y[split.counts(len(design))[0] > 0]
        unseen.update(np.setdiff1d(design.y[split.test], trained))
    warn_of_unseen(unseen, classes)


def warn_of_unseen(unseen: Collection[float], classes: Sequence[object]) -> None:
    if len(unseen):
        warn(
            f"All rows of the class {listed(classes[int(k)] for k in sorted(unseen))} are in one "
            "fold, so the folds cannot tell how well it is predicted. cv_error counts them as a "
            "model without predictors would, and the true error may be far larger."
        )


def at_most(count: int, folds: list[Split]) -> list[Split]:
    """No more than `count` folds: merged if they partition the rows, and else evenly picked."""
    if len(folds) <= count:
        return folds
    tests = [fold.test for fold in folds]
    if all(fold.train is None for fold in folds) and np.bincount(np.concatenate(tests)).max() == 1:
        return [Split(None, np.concatenate(tests[start::count])) for start in range(count)]
    return [folds[k] for k in evenly_spaced(len(folds), count)]


def sampled_rows(nobs: int, groups: Array | None, count: int) -> Array:
    """The positions of `count` random rows. Where groups are small they come whole."""
    if groups is None or nobs <= count or np.bincount(groups).max() > count // 10:
        return random_rows(nobs, count, seed=0)
    ranks = np.random.default_rng(0).permutation(groups.max() + 1)[groups]
    return np.sort(np.argsort(ranks, kind="stable")[:count])


def restricted(folds: list[Split], rows: Array) -> list[Split]:
    """The folds restricted to some `rows`, and indexed by position among those."""

    def within(positions: Array) -> Array:
        return np.flatnonzero(np.isin(rows, positions))

    cut = (
        Split(None if fold.train is None else within(fold.train), within(fold.test))
        for fold in folds
    )
    return [fold for fold in cut if len(fold.test) and (fold.train is None or len(fold.train))]


def standard_error(by_fold: Array, weights: Array) -> Array:
    """The standard error of `weights @ by_fold`, where `by_fold` is (..., fold, lam)."""
    mean = weights @ by_fold
    variance = weights @ np.minimum(np.abs(by_fold - mean[..., None, :]), 1e150) ** 2
    return np.asarray(np.sqrt(variance / max(len(weights) - 1, 1)))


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
