"""An upper Cholesky factor U'U: computed in blocks, or updated one column at a time.

See Golub and Van Loan, Matrix Computations, for the block algorithm and the updates.
"""

import math

import numpy as np

from ..common.arrays import Array
from .jit import allocating_subroutine, subroutine
from .primitives import add_four, add_scaled, dot, no_inline, subtract_above

PANEL = 48  # the block size: rows of the factor that one matrix product updates


@allocating_subroutine
def factor_leading(moments: Array, width: int, ridge: Array, min_pivots: Array) -> Array:
    """The first len(ridge) rows and `width` columns of the factor of moments[1:, 1:].

    `ridge` is added to the diagonal. A pivot of at most `min_pivots` becomes infinite, as in
    `append_column`. The entries below the diagonal are undefined.
    """
    no_inline()
    factor = np.zeros((len(ridge), width))
    for start in range(0, len(ridge), PANEL):
        stop = min(start + PANEL, len(ridge))
        if start:
            subtract_above(factor, start, stop)
        for i in range(start, stop):
            row, count = factor[i, i:], width - i
            add_scaled(row, 1.0, moments[1 + i, 1 + i :], count)
            for k in range(start, i):
                add_scaled(row, -factor[k, i], factor[k, i:], count)
            pivot = row[0] + ridge[i]
            root = math.sqrt(pivot) if pivot > min_pivots[i] else math.inf
            scale = 1 / root
            for j in range(count):
                row[j] *= scale
            row[0] = root
    return factor


@subroutine
def solve_lower(factor: Array, size: int, x: Array) -> None:
    """Forward substitution: replace x by U'^-1 x."""
    no_inline()
    # Four unknowns at a time, so that the rest of x is rewritten a quarter as often.
    for start in range(0, size, 4):
        stop = min(start + 4, size)
        for i in range(start, stop):
            x[i] /= factor[i, i]
            for k in range(i + 1, stop):
                x[k] -= x[i] * factor[i, k]
        if stop < size:
            a, b, c, d = start, start + 1, start + 2, start + 3
            rows = factor[a, stop:], factor[b, stop:], factor[c, stop:], factor[d, stop:]
            add_four(x[stop:], (-x[a], -x[b], -x[c], -x[d]), rows, size - stop)


@subroutine
def solve_upper(factor: Array, size: int, x: Array) -> None:
    """Back substitution: replace x by U^-1 x."""
    no_inline()
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(factor[i, i + 1 :], x[i + 1 :], size - i - 1)) / factor[i, i]


@subroutine
def append_column(
    factor: Array, size: int, column: Array, diagonal: float, min_pivot: float
) -> bool:
    """Border the factor with a column of the Gram matrix. Returns False if it is collinear.

    It is collinear if its Schur complement is at most `min_pivot`. It then gets an infinite pivot,
    so that a caller who keeps it finds zero in its place in every solution. `column` is overwritten
    with U'^-1 column.
    """
    no_inline()
    solve_lower(factor, size, column)
    pivot = diagonal - dot(column, column, size)
    for i in range(size):
        factor[i, size] = column[i]
    factor[size, size] = math.sqrt(pivot) if pivot > min_pivot else math.inf
    return pivot > min_pivot


@subroutine
def remove_column(factor: Array, size: int, position: int, scratch: Array) -> None:
    """Delete a column, and restore the triangular form by Givens rotations."""
    no_inline()
    for i in range(position + 1):
        source = factor[i, position + 1 :]
        target = factor[i, position:] if i < position else scratch[position + 1 :]
        for k in range(size - position - 1):
            target[k] = source[k]
    for i in range(position + 1, size):
        hypotenuse = math.sqrt(factor[i, i] * factor[i, i] + scratch[i] * scratch[i])
        cosine, sine = factor[i, i] / hypotenuse, scratch[i] / hypotenuse
        source, target, extra_row = factor[i, i:], factor[i - 1, i - 1 :], scratch[i:]
        for k in range(size - i):
            a, b = source[k], extra_row[k]
            target[k], extra_row[k] = cosine * a + sine * b, cosine * b - sine * a
