"""Products of sparse columns that go through the rows once, and need no sparse result."""

from typing import NamedTuple

from ..common.arrays import Array
from .jit import loop


class Entries(NamedTuple):
    """A compressed sparse matrix: line i has the entries from starts[i] to starts[i + 1].

    Positions are unsigned, which spares the loops a test for negative ones.
    """

    starts: Array
    places: Array
    values: Array


@loop
def add_outer_products(left: Entries, right: Entries, weights: Array, out: Array) -> None:
    """Add the weighted outer product of each line of `left` with that of `right`."""
    for i in range(len(weights)):
        if weights[i] != 0:
            for a in range(left.starts[i], left.starts[i + 1]):
                scale, place = weights[i] * left.values[a], left.places[a]
                for b in range(right.starts[i], right.starts[i + 1]):
                    out[place, right.places[b]] += scale * right.values[b]


@loop
def add_bilinear_forms(left: Entries, right: Entries, matrix: Array, out: Array) -> None:
    """Add left[i] @ matrix @ right[i] to each out[i]."""
    for i in range(len(out)):
        for a in range(left.starts[i], left.starts[i + 1]):
            total, place = 0.0, left.places[a]
            for b in range(right.starts[i], right.starts[i + 1]):
                total += matrix[place, right.places[b]] * right.values[b]
            out[i] += left.values[a] * total


@loop
def locate(places: Array, values: Array, lefts: Array, shares: Array) -> None:
    """Write each value's place at or before it, and its share of the way to the next."""
    steps = len(places) - 1
    density = steps / (places[steps] - places[0])
    for i in range(len(values)):
        left, count = 0, steps
        # Evenly spaced places need no search.
        guess = (values[i] - places[0]) * density
        if 0 <= guess < steps:
            near = int(guess)
            if places[near] <= values[i] < places[near + 1]:
                left, count = near, 1
        while count > 1:  # A bisection without branches, which unsorted values would mispredict.
            half = count // 2
            left, count = left + half * (places[left + half] <= values[i]), count - half
        share = (values[i] - places[left]) / (places[left + 1] - places[left])
        lefts[i], shares[i] = left, min(max(share, 0.0), 1.0)


@loop
def interpolate(lefts: Array, shares: Array, table: Array, out: Array) -> None:
    """Write the table's row that lies shares[i] of the way from lefts[i] to the next."""
    for i in range(len(lefts)):
        left, right, share = table[lefts[i]], table[lefts[i] + 1], shares[i]
        for k in range(len(left)):
            out[i, k] = left[k] + share * (right[k] - left[k])
