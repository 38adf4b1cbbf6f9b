"""An upper Cholesky factor U'U: built whole, or gaining and losing one column at a time."""

import math

import numpy as np

from ..common.arrays import Array
from .jit import allocating_step, step
from .primitives import add_four, add_scaled, dot, keep_apart, subtract_above

PANEL = 48  # rows of a factor that one matrix product brings up to date


@allocating_step
def factor_leading(cov: Array, width: int, ridge: Array, floors: Array) -> Array:
    """The first len(ridge) rows of the factor of cov[1:, 1:], whose first `width` columns count.

    `ridge` is added to the diagonal. A pivot of at most its floor becomes infinite, as in `append`.
    What lies below the diagonal means nothing.
    """
    keep_apart()
    factor = np.zeros((len(ridge), width))
    for start in range(0, len(ridge), PANEL):
        stop = min(start + PANEL, len(ridge))
        if start:
            subtract_above(factor, start, stop)
        for i in range(start, stop):
            row, count = factor[i, i:], width - i
            add_scaled(row, 1.0, cov[1 + i, 1 + i :], count)
            for k in range(start, i):
                add_scaled(row, -factor[k, i], factor[k, i:], count)
            pivot = row[0] + ridge[i]
            root = math.sqrt(pivot) if pivot > floors[i] else math.inf
            scale = 1 / root
            for j in range(count):
                row[j] *= scale
            row[0] = root
    return factor


@step
def solve_lower(factor: Array, size: int, x: Array) -> None:
    """Replace x by U'^-1 x."""
    keep_apart()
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


@step
def solve_upper(factor: Array, size: int, x: Array) -> None:
    """Replace x by U^-1 x."""
    keep_apart()
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(factor[i, i + 1 :], x[i + 1 :], size - i - 1)) / factor[i, i]


@step
def append(factor: Array, size: int, column: Array, diagonal: float, floor: float) -> bool:
    """Add a column, unless at most `floor` of it lies outside the span of the others.

    `column` is left as U'^-1 column. A refused column gets an infinite pivot, so a caller that
    counts it in all the same finds zero in its place in every solution.
    """
    keep_apart()
    solve_lower(factor, size, column)
    pivot = diagonal - dot(column, column, size)
    for i in range(size):
        factor[i, size] = column[i]
    factor[size, size] = math.sqrt(pivot) if pivot > floor else math.inf
    return pivot > floor


@step
def remove(factor: Array, size: int, position: int, spare: Array) -> None:
    """Delete a column by rotating its row into those below."""
    keep_apart()
    for i in range(position + 1):
        source = factor[i, position + 1 :]
        target = factor[i, position:] if i < position else spare[position + 1 :]
        for k in range(size - position - 1):
            target[k] = source[k]
    for i in range(position + 1, size):
        length = math.sqrt(factor[i, i] * factor[i, i] + spare[i] * spare[i])
        cosine, sine = factor[i, i] / length, spare[i] / length
        source, target, rest = factor[i, i:], factor[i - 1, i - 1 :], spare[i:]
        for k in range(size - i):
            a, b = source[k], rest[k]
            target[k], rest[k] = cosine * a + sine * b, cosine * b - sine * a
