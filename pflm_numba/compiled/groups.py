"""The group lasso's groups of scalars, and their standardised norms.

A group with the coefficients g has the coordinates c = R g, where R'R is its columns' covariance.
So |c| is the standard deviation of its contribution, as in the standardised group lasso (Simon and
Tibshirani, 2012). With g = W'c, a score s on the columns is W s on the coordinates. A scalar in no
group has R = W = 1.

A group adds `2 threshold |c| + l2 |c|^2` to the objective. Each member holds a copy of its group's
`threshold` and `l2`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .jit import LANES, allocating_subroutine, loop, subroutine
from .primitives import by_reference, dot, no_inline


class Groups(NamedTuple):
    """The block-diagonal W and R in CSR form: row j has the entries starts[j] to starts[j + 1].

    An empty row marks a scalar whose group is incomplete, and which cannot enter.
    """

    starts: Array
    members: Array  # the column indices: the group's scalars, in the same order in each row
    whiteners: Array  # W
    roots: Array  # R


@allocating_subroutine
def groups_of_fold(stacked: Groups, fold: int, count: int) -> Groups:
    """One fold's groups, from the stacked groups of folds that have `count` scalars each."""
    starts = stacked.starts[fold * count : (fold + 1) * count + 1]
    return by_reference(Groups(starts, stacked.members, stacked.whiteners, stacked.roots))


@subroutine
def is_leader(groups: Groups, j: int) -> bool:
    """Whether the scalar is the first of its group."""
    return bool(groups.starts[j + 1] > groups.starts[j] and groups.members[groups.starts[j]] == j)


@subroutine
def group_coordinate(groups: Groups, matrix: Array, values: Array, j: int) -> float:
    """Row j of `matrix`, which is the `whiteners` or the `roots`, times `values`."""
    total = 0.0
    # Unsigned indices avoid Numba's check for negative ones.
    for at in range(np.uint64(groups.starts[j]), np.uint64(groups.starts[j + 1])):
        total += matrix[at] * values[np.uint64(groups.members[at])]
    return total


@subroutine
def write_norms(groups: Groups, matrix: Array, values: Array, out: Array) -> None:
    """Write each scalar's group norm: of coefficients under R, or of scores under W."""
    no_inline()
    for j in range(len(out)):
        first, last = groups.starts[j], groups.starts[j + 1]
        if last - first <= 1:
            out[j] = abs(matrix[first] * values[j]) if last > first else 0.0
        elif groups.members[first] == j:
            squares, is_run = 0.0, last - first >= LANES
            for at in range(first, last):
                is_run &= groups.members[at] == j + at - first
            for at in range(first, last):
                member = groups.members[at]
                if is_run:
                    squares += dot(matrix[groups.starts[member] :], values[j:], last - first) ** 2
                else:
                    squares += group_coordinate(groups, matrix, values, member) ** 2
            norm = math.sqrt(squares)
            for at in range(first, last):
                out[groups.members[at]] = norm


@loop
def write_all_norms(groups: Groups, matrix: Array, values: Array, out: Array) -> None:
    """`write_norms` for each row of `values`."""
    reference = by_reference(groups)
    for i in range(len(values)):
        write_norms(reference, matrix, values[i], out[i])


@subroutine
def group_penalty(norm: float, threshold: float, l2: float) -> float:
    return norm * (2 * threshold + l2 * norm) if norm > 0 else 0.0


@subroutine
def group_conjugate(score: float, threshold: float, l2: float) -> float:
    """The penalty's convex conjugate at twice a score of this norm, assumed feasible if l2 is 0."""
    return (score - threshold) ** 2 / l2 if l2 > 0 and score > threshold else 0.0


@allocating_subroutine
def subset_groups(groups: Groups, chosen: Array, first: int) -> Groups:
    """The groups of the scalars `chosen - first`, renumbered by their positions in `chosen`."""
    no_inline()
    new_index, starts = np.zeros(len(groups.starts), np.int64), np.zeros(len(chosen) + 1, np.int64)
    for a in range(len(chosen)):
        new_index[chosen[a] - first] = 1 + a
    for a in range(len(chosen)):
        j = chosen[a] - first
        size = groups.starts[j + 1] - groups.starts[j]
        for at in range(groups.starts[j], groups.starts[j + 1]):
            size = size if new_index[groups.members[at]] else 0
        starts[a + 1] = starts[a] + size
    total = starts[len(chosen)]
    subset = Groups(starts, np.zeros(total, np.int64), np.zeros(total), np.zeros(total))
    for a in range(len(chosen)):
        for at in range(starts[a], starts[a + 1]):
            source = groups.starts[chosen[a] - first] + at - starts[a]
            subset.members[at] = new_index[groups.members[source]] - 1
            subset.whiteners[at], subset.roots[at] = groups.whiteners[source], groups.roots[source]
    return subset


@loop
def take_groups(groups: Groups, chosen: Array, first: int) -> Groups:
    """`subset_groups`, for Python to call."""
    return subset_groups(by_reference(groups), chosen, first)


@loop
def write_group_grams(values: Array, weights: Array, scratch: Array, out: Array) -> None:
    """Write each group's weighted Gram matrix in each fold.

    `values` is (group, member, row), `weights` (fold, row) and `out` (group, fold, member, member).
    """
    rows = len(scratch)
    for group in range(len(values)):
        for fold in range(len(weights)):
            for a in range(values.shape[1]):
                column, fold_weights = values[group, a], weights[fold]
                for i in range(rows):
                    scratch[i] = column[i] * fold_weights[i]
                for b in range(a + 1):
                    product = dot(scratch, values[group, b], rows)
                    out[group, fold, a, b] = out[group, fold, b, a] = product
