"""Products of sparse columns that go through the rows once, and need no sparse result."""

from typing import NamedTuple

from ..arrays import Array
from .jit import loop


class Entries(NamedTuple):
    """A compressed sparse matrix: line i has the entries from starts[i] to starts[i + 1]."""

    starts: Array
    places: Array
    values: Array


@loop
def add_outer_products(left: Entries, right: Entries, weights: Array, out: Array) -> None:
    """Add the weighted outer product of each line of `left` with that of `right`."""
    for i in range(len(weights)):
        if weights[i] != 0:
            for a in range(left.starts[i], left.starts[i + 1]):
                scale, target = weights[i] * left.values[a], out[left.places[a]]
                for b in range(right.starts[i], right.starts[i + 1]):
                    target[right.places[b]] += scale * right.values[b]


@loop
def add_bilinear_forms(left: Entries, right: Entries, matrix: Array, out: Array) -> None:
    """Add left[i] @ matrix @ right[i] to each out[i]."""
    for i in range(len(out)):
        for a in range(left.starts[i], left.starts[i + 1]):
            total, source = 0.0, matrix[left.places[a]]
            for b in range(right.starts[i], right.starts[i + 1]):
                total += source[right.places[b]] * right.values[b]
            out[i] += left.values[a] * total
