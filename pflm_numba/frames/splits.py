"""The options `cv` and `groups`, restated for the rows that are left after dropping."""

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError


def are_labels(cv: Any) -> bool:
    if isinstance(cv, list | tuple):
        return not any(isinstance(entry, list | tuple) for entry in cv[:1])
    return isinstance(cv, str | range) or hasattr(cv, "shape")


def codes(labels: pd.Series | None, rows: Array) -> Array | None:
    if labels is None:
        return None
    return np.asarray(np.unique(labels.cat.codes.to_numpy()[rows], return_inverse=True)[1])


def resolve_cv(
    cv: Any, labels: Array | None, y: Array, groups: Array | None, rows: Array, total: int
) -> int | Array | list[tuple[Array, Array]]:
    """A count, each usable row's fold, or (train, test) positions among the usable rows."""
    if labels is not None:
        if groups is not None and len({*zip(groups, labels, strict=True)}) > groups.max() + 1:
            raise InputError("cv puts rows of one group in different folds. Give each group one.")
        return labels
    if isinstance(cv, int):
        return cv
    place = np.full(total, -1)
    place[rows] = np.arange(len(rows))
    try:
        # Given pairs, and the splitter made from labels (PredefinedSplit), count every row.
        if hasattr(cv, "test_fold") or not hasattr(cv, "split"):
            given = cv.split() if hasattr(cv, "split") else cv
            pairs = [(place[np.asarray(a)], place[np.asarray(b)]) for a, b in given]
        else:
            given = cv.split(y[:, None], y, *([] if groups is None else [groups]))
            pairs = [(np.asarray(a), np.asarray(b)) for a, b in given]
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"cv must be a count, fold labels, a splitter or (train, test) pairs: {error}"
        ) from error
    pairs = [(train[train >= 0], test[test >= 0]) for train, test in pairs]
    if not pairs or any(not len(train) or not len(test) for train, test in pairs):
        raise InputError("cv gives a split with no usable rows to train or to test on.")
    return pairs
