"""Products of sparse matrices in one pass over the rows, and linear interpolation."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .jit import loop, subroutine
from .primitives import add_scaled, dot

TILE = 64  # rows that are transposed at a time, so that they stay in the first-level cache


class Entries(NamedTuple):
    """A CSR matrix: row i has the entries from starts[i] to starts[i + 1].

    Indices are unsigned, which avoids Numba's check for negative ones.
    """

    starts: Array
    indices: Array
    values: Array


@subroutine
def _between(table: Array, left: int, fraction: float, out: Array) -> None:
    before, after = table[left], table[left + 1]
    for k in range(len(before)):
        out[k] = before[k] + fraction * (after[k] - before[k])


@loop
def add_outer_products(left: Entries, right: Entries, weights: Array, out: Array) -> None:
    """Add left' diag(weights) right to `out`."""
    for i in range(len(weights)):
        if weights[i] != 0:
            for a in range(left.starts[i], left.starts[i + 1]):
                scale, index = weights[i] * left.values[a], left.indices[a]
                for b in range(right.starts[i], right.starts[i + 1]):
                    out[index, right.indices[b]] += scale * right.values[b]


@loop
def add_dense_products(left: Entries, columns: Array, weights: Array, out: Array) -> None:
    """Add left' diag(weights) X to `out`, where `columns` is X'."""
    width, count = columns.shape
    tile = np.empty((TILE, width))
    for first in range(0, count, TILE):
        last = min(first + TILE, count)
        for k in range(width):
            for i in range(first, last):
                tile[i - first, k] = columns[k, i]
        for i in range(first, last):
            for a in range(left.starts[i], left.starts[i + 1]):
                scale = weights[i] * left.values[a]
                add_scaled(out[left.indices[a]], scale, tile[i - first], width)


@loop
def add_tensor_products(
    left: Entries,
    lefts: Array,
    fractions: Array,
    tables: tuple[Array, Array],
    pairs: Array,
    weights: Array,
    out: Array,
) -> None:
    """Add left' diag(weights) X to `out`, where X has the products of some `pairs` of functions.

    The two `tables` are (knot, function), and are read as in `interpolate`.
    """
    sides = np.empty((2, max(tables[0].shape[1], tables[1].shape[1])))
    first, second, row = sides[0], sides[1], np.empty(out.shape[1])
    for i in range(len(weights)):
        if weights[i] != 0 and left.starts[i] < left.starts[i + 1]:
            _between(tables[0], lefts[0, i], fractions[0, i], first)
            _between(tables[1], lefts[1, i], fractions[1, i], second)
            for k in range(len(row)):
                row[k] = first[pairs[0, k]] * second[pairs[1, k]]
            for a in range(left.starts[i], left.starts[i + 1]):
                add_scaled(out[left.indices[a]], weights[i] * left.values[a], row, len(row))


@loop
def pair_products(first: Array, second: Array, left: Array, right: Array, out: Array) -> None:
    """For each pair (i, j) in `left` and (k, l) in `right`, write first[i, k] . second[j, l]."""
    for a in range(len(out)):
        down, across = first[left[0, a]], second[left[1, a]]
        for b in range(out.shape[1]):
            out[a, b] = dot(down[right[0, b]], across[right[1, b]], first.shape[2])


@loop
def add_bilinear_forms(left: Entries, right: Entries, matrix: Array, out: Array) -> None:
    """Add left[i] @ matrix @ right[i] to each out[i]."""
    for i in range(len(out)):
        for a in range(left.starts[i], left.starts[i + 1]):
            total, index = 0.0, left.indices[a]
            for b in range(right.starts[i], right.starts[i + 1]):
                total += matrix[index, right.indices[b]] * right.values[b]
            out[i] += left.values[a] * total


@loop
def locate(knots: Array, values: Array, lefts: Array, fractions: Array) -> None:
    """Write the index of each value's interval among `knots`, and its fraction of that interval."""
    n_intervals = len(knots) - 1
    density = n_intervals / (knots[n_intervals] - knots[0])
    for i in range(len(values)):
        left, count = 0, n_intervals
        # Evenly spaced knots need no search.
        guess = (values[i] - knots[0]) * density
        if 0 <= guess < n_intervals:
            near = int(guess)
            if knots[near] <= values[i] < knots[near + 1]:
                left, count = near, 1
        while count > 1:  # Branchless bisection, since unsorted values would mispredict.
            half = count // 2
            left, count = left + half * (knots[left + half] <= values[i]), count - half
        fraction = (values[i] - knots[left]) / (knots[left + 1] - knots[left])
        lefts[i], fractions[i] = left, min(max(fraction, 0.0), 1.0)


@loop
def interpolate(lefts: Array, fractions: Array, table: Array, out: Array) -> None:
    """Interpolate linearly between the rows lefts[i] and lefts[i] + 1 of `table`."""
    for i in range(len(lefts)):
        _between(table, lefts[i], fractions[i], out[i])
