"""The groups that block descent works on, with their own copy of the profiled Gram matrix.

Their coordinates are those of `groups`, turned so that each group's own block is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .groups import coordinate, group_conjugate, group_penalty
from .jit import allocating_step, step
from .lasso import DEPENDENT, Lasso
from .primitives import add_scaled, dot, keep_apart


class Admitted(NamedTuple):
    groups: Array  # one entry: how many there are
    has: Array  # by scalar: 1 if it is in one of them
    bounds: Array  # by group, as are the next two: its first coordinate
    threshold: Array
    l2: Array
    whiteners: Array  # the turned ones, laid out as in `Groups`, as are the next
    roots: Array
    scalars: Array  # by coordinate, as are the rest: the one whose rows of those it has
    gram: Array
    curvature: Array  # its diagonal; zero where the ridge block leaves the coordinate nothing
    coef: Array
    score: Array
    trial: Array  # another point, and its score
    trial_score: Array
    aim: Array


@allocating_step
def none_admitted(lasso: Lasso) -> Admitted:
    # Only the corner in use is ever touched, so a large matrix costs address space alone.
    count, entries = len(lasso.coef), len(lasso.groups.members)
    return Admitted(
        groups=np.zeros(1, np.int64),
        has=np.zeros(count, np.int64),
        bounds=np.zeros(count + 1, np.int64),
        threshold=np.zeros(count),
        l2=np.zeros(count),
        whiteners=np.zeros(entries),
        roots=np.zeros(entries),
        scalars=np.zeros(count, np.int64),
        gram=np.empty((count, count)),
        curvature=np.zeros(count),
        coef=np.zeros(count),
        score=np.zeros(count),
        trial=np.zeros(count),
        trial_score=np.zeros(count),
        aim=np.zeros(count),
    )


@allocating_step
def _turn(lasso: Lasso, own: Admitted, products: Array, first: int) -> None:
    """Diagonalise a new group's block, from its members' `products` with all admitted scalars."""
    keep_apart()
    groups, size = lasso.groups, len(products)
    starts = np.zeros(size, np.int64)
    half, block, plain = np.zeros((size, size)), np.zeros((size, size)), 0.0
    for a in range(size):
        starts[a] = groups.starts[own.scalars[first + a]]
        for m in range(size):
            add_scaled(half[a], groups.whiteners[starts[a] + m], products[m, first:], size)
            plain += (groups.whiteners[starts[a] + m] * lasso.scale[own.scalars[first + m]]) ** 2
        for b in range(a + 1):
            block[a, b] = block[b, a] = dot(half[a], groups.whiteners[starts[b] :], size)
    if size > 1:
        values, vectors = np.linalg.eigh(block)
        for a in range(size):
            half[a, 0] = values[a]
            for b in range(size):
                block[a, b] = vectors[b, a]
    else:
        half[0, 0], block[0, 0] = block[0, 0], 1.0
    for a in range(size):
        own.curvature[first + a] = half[a, 0] if half[a, 0] > DEPENDENT * plain / size else 0.0
        for b in range(size):
            add_scaled(own.whiteners[starts[a] :], block[a, b], groups.whiteners[starts[b] :], size)
            add_scaled(own.roots[starts[a] :], block[a, b], groups.roots[starts[b] :], size)


@allocating_step
def admit(lasso: Lasso, own: Admitted, leader: int) -> None:
    """Add a group, and its rows and columns of the Gram matrix."""
    keep_apart()
    groups, rank, first = lasso.groups, len(lasso.absorbed), own.bounds[own.groups[0]]
    size = groups.starts[leader + 1] - groups.starts[leader]
    last, products = first + size, np.zeros((size, first + size))
    for a in range(size):
        j = own.scalars[first + a] = groups.members[groups.starts[leader] + a]
        own.has[j] = 1
    own.groups[0] += 1
    own.bounds[own.groups[0]] = last
    for a in range(size):
        j = own.scalars[first + a]
        row = lasso.cov[1 + rank + j, 1 + rank :]
        for b in range(last):
            k = own.scalars[b]
            products[a, b] = row[k] - dot(lasso.whitened[j], lasso.whitened[k], rank)
    _turn(lasso, own, products, first)
    for a in range(first, last):
        half, turn = np.zeros(last), own.whiteners[groups.starts[own.scalars[a]] :]
        for m in range(size):
            add_scaled(half, turn[m], products[m], last)
        for group in range(own.groups[0]):
            start, stop = own.bounds[group], own.bounds[group + 1]
            for b in range(start, stop):
                at, total = groups.starts[own.scalars[b]] - start, 0.0
                for m in range(start, stop):
                    total += own.whiteners[at + m] * half[m]
                own.gram[a, b] = own.gram[b, a] = total


@step
def load(lasso: Lasso, own: Admitted) -> None:
    """Take the lasso's penalties, coefficients and scores."""
    keep_apart()
    for group in range(own.groups[0]):
        leader = own.scalars[own.bounds[group]]
        own.threshold[group], own.l2[group] = lasso.threshold[leader], lasso.l2[leader]
    for k in range(own.bounds[own.groups[0]]):
        own.coef[k] = coordinate(lasso.groups, own.roots, lasso.coef, own.scalars[k])
        own.score[k] = coordinate(lasso.groups, own.whiteners, lasso.score, own.scalars[k])


@step
def store(lasso: Lasso, own: Admitted) -> None:
    """Give the lasso the coefficients."""
    keep_apart()
    groups, size = lasso.groups, own.bounds[own.groups[0]]
    for k in range(size):
        lasso.coef[own.scalars[k]] = 0.0
    for k in range(size):
        for at in range(groups.starts[own.scalars[k]], groups.starts[own.scalars[k] + 1]):
            lasso.coef[groups.members[at]] += own.whiteners[at] * own.coef[k]


@step
def group_norm(own: Admitted, values: Array, group: int) -> float:
    first, last = own.bounds[group], own.bounds[group + 1]
    if last - first == 1:
        return float(abs(values[first]))
    squares = 0.0
    for k in range(first, last):
        squares += values[k] * values[k]
    return math.sqrt(squares)


@step
def rise(own: Admitted) -> float:
    """Of the objective, from `coef` to `trial`."""
    keep_apart()
    total = 0.0
    for group in range(own.groups[0]):
        threshold, l2 = own.threshold[group], own.l2[group]
        change = group_penalty(group_norm(own, own.trial, group), threshold, l2)
        change -= group_penalty(group_norm(own, own.coef, group), threshold, l2)
        for k in range(own.bounds[group], own.bounds[group + 1]):
            change -= (own.trial[k] - own.coef[k]) * (own.score[k] + own.trial_score[k])
        total += change
    return total


@step
def gap_within(own: Admitted, loss: float) -> float:
    """About the duality gap without the other groups. It says when to work out the true one."""
    keep_apart()
    gap, shrink, size = 0.0, 1.0, own.bounds[own.groups[0]]
    for group in range(own.groups[0]):
        score = group_norm(own, own.score, group)
        threshold = own.threshold[group]
        l2 = own.l2[group]
        gap += group_penalty(group_norm(own, own.coef, group), threshold, l2)
        gap += group_conjugate(score, threshold, l2)
        if l2 == 0 and score * shrink > threshold:
            shrink = threshold / score
    return gap + (1 - shrink) ** 2 * loss - 2 * shrink * dot(own.coef, own.score, size)
