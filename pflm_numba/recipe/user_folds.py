"""Translating the options `cv` and `groups` to the rows that remain after dropping."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..design.design import Folds
from ..engine.splits import Split
from ..errors import InputError, warn
from ..frames.containers import converted

_SPLIT_GROUP_MESSAGE = (
    "cv puts rows of one group in different folds. Give each group one fold, or use a splitter "
    "that keeps groups together, such as GroupKFold."
)
_EMPTY_SPLIT_MESSAGE = "cv gives a split with no usable rows to train or to test on."


def is_fold_labels(cv: object) -> bool:
    """Whether `cv` gives a fold label for each row, rather than a count, a splitter or pairs."""
    if isinstance(cv, list | tuple):
        return not any(isinstance(entry, list | tuple) for entry in cv[:1])
    return isinstance(cv, str | range) or hasattr(converted(cv), "shape")


def codes(labels: pd.Series | None, rows: Array) -> Array | None:
    """The labels of some rows, as consecutive integer codes from 0."""
    if labels is None:
        return None
    return np.asarray(np.unique(labels.cat.codes.to_numpy()[rows], return_inverse=True)[1])


def resolve_cv(
    cv: Any, labels: Array | None, y: Array, groups: Array | None, rows: Array, total: int
) -> Folds:
    """Resolve `cv` for the usable `rows` among `total`, to a count, labels or splits.

    `labels`, `y` and `groups` cover only the usable rows.
    """
    if labels is not None:
        if groups is not None and len({*zip(groups, labels, strict=True)}) > groups.max() + 1:
            raise InputError(_SPLIT_GROUP_MESSAGE)
        return labels
    if isinstance(cv, int):
        return cv
    splits: list[Split] = []
    overlap = False
    for train, test in _train_test_pairs(cv, y, groups, rows, total):
        if not len(train) or not len(test):
            raise InputError(_EMPTY_SPLIT_MESSAGE)
        if groups is not None and np.isin(groups[test], groups[train]).any():
            raise InputError(_SPLIT_GROUP_MESSAGE)
        overlap |= bool(np.isin(test, train).any())
        # A complement is stored as None, or leave-one-out would hold n arrays of n rows.
        is_complement = (np.bincount(np.concatenate([train, test]), minlength=len(rows)) == 1).all()
        splits.append(Split(None if is_complement else train, test))
    if not splits:
        raise InputError(_EMPTY_SPLIT_MESSAGE)
    if overlap:
        warn("cv tests on rows that it also trains on, so its error is too small. Keep them apart.")
    return splits


def _train_test_pairs(
    cv: Any, y: Array, groups: Array | None, rows: Array, total: int
) -> Iterator[tuple[Array, Array]]:
    # Explicit pairs and PredefinedSplit index all rows, dropped ones included.
    indexes_all_rows = hasattr(cv, "test_fold") or not hasattr(cv, "split")
    new_index = np.arange(len(rows))
    if indexes_all_rows:
        new_index = np.full(total, -1)
        new_index[rows] = np.arange(len(rows))
    arguments = [] if indexes_all_rows else [y[:, None], y, *([] if groups is None else [groups])]
    try:
        for given_train, given_test in cv.split(*arguments) if hasattr(cv, "split") else cv:
            train, test = new_index[np.asarray(given_train)], new_index[np.asarray(given_test)]
            yield train[train >= 0], test[test >= 0]
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"cv must be a count, fold labels, a splitter or (train, test) pairs: {error}"
        ) from error
