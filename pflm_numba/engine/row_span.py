"""The n x n form: penalised columns that outnumber the rows, reparametrised to the rows' span.

By the representer theorem, the coefficients of a ridge block X with penalty D are D^-1/2 Q a, where
Q is an orthonormal basis of the rows of X D^-1/2. The penalty on `a` is its sum of squares. Q
depends on neither the response nor the working weights, so folds and IRLS iterations share it.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from ..common.arrays import Array
from .columns import Block, Columns, Dense
from .dense import orthonormal_columns


class RowSpan(NamedTuple):
    basis: Array  # Q, as (column, direction)
    block: Block  # the columns times D^-1/2 Q
    X: Columns  # the values of that block


_LAST = WeakKeyDictionary[Columns, tuple[bytes, RowSpan]]()


def row_span(X: Columns, columns: Array, ridge: Array) -> RowSpan:
    """For some columns of X, each with a positive `ridge`. The last of each X is kept."""
    key, last = columns.tobytes() + ridge.tobytes(), _LAST.get(X)
    if last and last[0] == key:
        return last[1]
    values, scales = X.take(columns), ridge[:, None] ** -0.5
    basis = orthonormal_columns(values.dense() * scales)
    span = RowSpan(basis, Block(columns, basis * scales), Dense(values.times((basis * scales).T)))
    _LAST[X] = key, span
    return span
