"""Splitting scikit-learn's single feature matrix into curves and scalars by column position."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..common.arrays import Array, Matrix, as_dense
from ..curves.labels import positions_among
from ..errors import InputError, warn
from ..frames.column_names import split_name
from ..frames.tables import SparseColumns, as_matrix, has_labels, name_of

Block: TypeAlias = Array | pd.DataFrame

# This many scalars with one prefix and a number were probably meant as a curve.
MANY_NUMBERED = 100


@dataclass(frozen=True, eq=False)
class ColumnSplit:
    """The column indices of each curve, and of the scalars."""

    runs: list[Array]
    scalars: Array
    listed: bool  # the curves were given as a list, so their terms are X1, X2, ...

    @classmethod
    def of(cls, curves: Any, width: int) -> "ColumnSplit":
        """Parse the option `curves`: None, a slice or indices, or a list of those."""
        listed = isinstance(curves, list | tuple) and not any(map(np.isscalar, curves))
        selections = curves if listed else [] if curves is None else [curves]
        indices = np.arange(width)
        try:
            runs = [indices[run if isinstance(run, slice) else list(run)] for run in selections]
            if any(run.ndim != 1 for run in runs):
                raise ValueError("they are nested too deeply")
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"curves must be a slice or column positions: {error}") from None
        for run in (run for run in runs if len(run) < 2):
            raise InputError(f"A curve needs two columns, but curves picks {len(run)} feature(s).")
        return cls(runs, np.setdiff1d(indices, np.concatenate([indices[:0], *runs])), listed)

    def take_curves(self, values: Matrix, labels: pd.Index | None) -> Block | list[Block] | None:
        """The curves' columns of `values`, in the form of `fit_arrays`'s argument `X`."""
        curves = [_labelled(as_dense(values[:, run]), labels, run) for run in self.runs]
        return curves if self.listed and curves else next(iter(curves), None)

    def take_scalars(self, values: Matrix, labels: pd.Index | None) -> Block | SparseColumns | None:
        """The scalars' columns of `values`, with their labels if those are text."""
        if not len(self.scalars):
            return None
        named = labels is not None and all(isinstance(label, str) for label in labels[self.scalars])
        taken = values[:, self.scalars] if self.runs else values
        if labels is None or not named:
            return taken
        if isinstance(taken, np.ndarray):
            return _labelled(taken, labels, self.scalars)
        return SparseColumns(taken, labels[self.scalars].tolist())


def _labelled(values: Array, labels: pd.Index | None, positions: Array) -> Block:
    return values if labels is None else pd.DataFrame(values, columns=labels[positions], copy=False)


def labels_of(table: Any) -> pd.Index | None:
    """The column labels of a table, or None if it has only the default ones."""
    labels = getattr(table, "columns", None)
    return pd.Index(labels) if labels is not None and has_labels(pd.Index(labels)) else None


def in_training_order(values: Matrix, labels: pd.Index | None, training: pd.Index | None) -> Matrix:
    """Reorder the columns by label. scikit-learn checks string labels, but not numeric ones."""
    if labels is None or training is None or labels.equals(training):
        return values
    if not labels.is_unique or (order := labels.get_indexer(training)).min() < 0:
        raise InputError("The columns of X have other labels than in training. Give the same ones.")
    return values[:, order]


def aligned_by_coordinates(X: Any, training: pd.Index | None) -> Any:
    """Reorder the columns as in training, when either input was an xarray DataArray.

    If the labels differ, it warns and returns a bare array, to be matched by position.
    """
    labels = labels_of(frame := pd.DataFrame(as_matrix(X)))
    if labels is None or training is None or labels.equals(training):
        return X
    order = positions_among(list(map(name_of, training)), list(map(name_of, labels)))
    if order is None or not len(set(order)) == len(training) == len(labels):
        if len(labels) == len(training):
            warn("The columns of X have other labels than in training, and are taken by position.")
        return np.asarray(X)
    return frame.iloc[:, order].set_axis(training, axis=1)


def resolve_default_names(chosen: Any, names: list[str]) -> list[object]:
    """The option `unpenalized`, with z1, z2, ... read as positions unless they are column names."""
    entries = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen
    order = {f"z{j + 1}": j for j in range(len(names))}
    return [entry if entry in names else order.get(entry, entry) for entry in entries]


def warn_if_numbered(labels: Iterable[object]) -> None:
    """Warn of scalars whose names look like the grid points of a curve."""
    splits = (split_name(name_of(label)) for label in labels)
    for _, count in Counter(split.prefix for split in splits if split).most_common(1):
        if count >= MANY_NUMBERED:
            warn(
                f"All {count:,} numbered columns are taken as scalars, and none as a curve. For a "
                "curve, give curves=slice(...) or formula='fn(name)'; for scalars, curves=[]."
            )
