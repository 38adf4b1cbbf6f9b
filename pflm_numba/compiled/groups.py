"""Scalars that enter together, and the norm in which the penalty takes them.

A group with the coefficients g has the coordinates c = R g, where R'R is its columns' covariance.
So |c| is the standard deviation of its contribution. With g = W'c, a score s on the columns is
W s on the coordinates. A scalar that stands alone has R = W = 1.

A group adds `2 threshold |c| + l2 |c|^2` to the objective, and all its members carry those two.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .jit import allocating_step, inlined, loop, step
from .primitives import dot, keep_apart


class Groups(NamedTuple):
    """Scalar j has one coordinate, whose rows of W and R lie from starts[j] to starts[j + 1].

    A scalar with no such entries lacks some of its group, and stays out.
    """

    starts: Array
    members: Array  # of its group, in the same order for each of them
    whiteners: Array  # W
    roots: Array  # R


@inlined
def of_fold(stacked: Groups, fold: int, count: int) -> Groups:
    """From those of several folds, each with `count` scalars, one after another."""
    starts = stacked.starts[fold * count : (fold + 1) * count + 1]
    return Groups(starts, stacked.members, stacked.whiteners, stacked.roots)


@step
def leads(groups: Groups, j: int) -> bool:
    """Whether the scalar is the first of its group."""
    return bool(groups.starts[j + 1] > groups.starts[j] and groups.members[groups.starts[j]] == j)


@inlined
def coordinate(groups: Groups, matrix: Array, values: Array, j: int) -> float:
    """Row j of `matrix`, which is the `whiteners` or the `roots`, times some values."""
    total = 0.0
    # Unsigned positions spare the loop a test for negative ones.
    for at in range(np.uint64(groups.starts[j]), np.uint64(groups.starts[j + 1])):
        total += matrix[at] * values[np.uint64(groups.members[at])]
    return total


@step
def write_norms(groups: Groups, matrix: Array, values: Array, out: Array) -> None:
    """For each scalar, its group's norm: of coefficients by R, or of scores by W."""
    keep_apart()
    for j in range(len(out)):
        first, last = groups.starts[j], groups.starts[j + 1]
        if last - first <= 1:
            out[j] = abs(matrix[first] * values[j]) if last > first else 0.0
        elif groups.members[first] == j:
            squares = 0.0
            for at in range(first, last):
                squares += coordinate(groups, matrix, values, groups.members[at]) ** 2
            norm = math.sqrt(squares)
            for at in range(first, last):
                out[groups.members[at]] = norm


@loop
def write_all_norms(groups: Groups, matrix: Array, values: Array, out: Array) -> None:
    """The same for each row of `values`."""
    for i in range(len(values)):
        write_norms(groups, matrix, values[i], out[i])


@step
def group_penalty(norm: float, threshold: float, l2: float) -> float:
    return norm * (2 * threshold + l2 * norm) if norm > 0 else 0.0


@step
def group_conjugate(score: float, threshold: float, l2: float) -> float:
    """The penalty's, at twice a score of this norm. Without `l2`, that must be feasible."""
    return (score - threshold) ** 2 / l2 if l2 > 0 and score > threshold else 0.0


@allocating_step
def among(groups: Groups, chosen: Array, first: int) -> Groups:
    """Those of some scalars, by their places among them. `chosen` numbers all from `first`."""
    keep_apart()
    places, starts = np.zeros(len(groups.starts), np.int64), np.zeros(len(chosen) + 1, np.int64)
    for a in range(len(chosen)):
        places[chosen[a] - first] = 1 + a
    for a in range(len(chosen)):
        j = chosen[a] - first
        size = groups.starts[j + 1] - groups.starts[j]
        for at in range(groups.starts[j], groups.starts[j + 1]):
            size = size if places[groups.members[at]] else 0
        starts[a + 1] = starts[a] + size
    total = starts[len(chosen)]
    found = Groups(starts, np.zeros(total, np.int64), np.zeros(total), np.zeros(total))
    for a in range(len(chosen)):
        for at in range(starts[a], starts[a + 1]):
            source = groups.starts[chosen[a] - first] + at - starts[a]
            found.members[at] = places[groups.members[source]] - 1
            found.whiteners[at], found.roots[at] = groups.whiteners[source], groups.roots[source]
    return found


@loop
def take_groups(groups: Groups, chosen: Array, first: int) -> Groups:
    """`among`, for Python to call."""
    return among(groups, chosen, first)


@loop
def write_group_sums(values: Array, weights: Array, spare: Array, out: Array) -> None:
    """From (group, member, row) and (fold, row) to (group, fold, member, member)."""
    rows = len(spare)
    for group in range(len(values)):
        for fold in range(len(weights)):
            for a in range(values.shape[1]):
                column, own = values[group, a], weights[fold]
                for i in range(rows):
                    spare[i] = column[i] * own[i]
                for b in range(a + 1):
                    product = dot(spare, values[group, b], rows)
                    out[group, fold, a, b] = out[group, fold, b, a] = product
