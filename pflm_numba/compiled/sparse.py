"""Products of sparse matrices in one pass over the rows, and linear interpolation."""

from typing import NamedTuple

from ..common.arrays import Array
from .jit import loop


class Entries(NamedTuple):
    """A CSR matrix: row i has the entries from starts[i] to starts[i + 1].

    Indices are unsigned, which avoids Numba's check for negative ones.
    """

    starts: Array
    indices: Array
    values: Array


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
        left, right, fraction = table[lefts[i]], table[lefts[i] + 1], fractions[i]
        for k in range(len(left)):
            out[i, k] = left[k] + fraction * (right[k] - left[k])
