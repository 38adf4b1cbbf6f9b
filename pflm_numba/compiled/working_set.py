"""The working set of groups for block coordinate descent, with a copy of its profiled Gram matrix.

The coordinates are those of `groups`, rotated to the eigenvectors of each group's diagonal block.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .groups import group_conjugate, group_coordinate, group_penalty
from .jit import allocating_subroutine, subroutine
from .lasso import DEPENDENT, Lasso
from .primitives import add_scaled, by_reference, diagonalise, dot, no_inline


class WorkingSet(NamedTuple):
    groups: Array  # one entry: the number of groups in the set
    contains: Array  # by scalar: 1 if its group is in the set
    bounds: Array  # by group, as are the next two: the index of its first coordinate
    threshold: Array
    l2: Array
    whiteners: Array  # W and R after the rotation, laid out as in `Groups`
    roots: Array
    scalars: Array  # by coordinate, as are the rest: the scalar whose rows of W and R it has
    gram: Array
    curvature: Array  # the diagonal of `gram`; 0 if collinear with the ridge block
    coef: Array
    score: Array
    trial: Array  # a trial point, and its score
    trial_score: Array
    partial_score: Array  # the score with the group at zero; or else a Newton direction


@allocating_subroutine
def empty_working_set(lasso: Lasso) -> WorkingSet:
    # Only the leading block is ever touched, so a large matrix costs only address space.
    count, entries = len(lasso.coef), len(lasso.groups.members)
    return by_reference(
        WorkingSet(
            groups=np.zeros(1, np.int64),
            contains=np.zeros(count, np.int64),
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
            partial_score=np.zeros(count),
        )
    )


@allocating_subroutine
def _diagonalise(lasso: Lasso, work: WorkingSet, products: Array, first: int) -> None:
    """Diagonalise a new group's block, given its members' `products` with all the set's scalars."""
    no_inline()
    groups, size = lasso.groups, len(products)
    starts = np.zeros(size, np.int64)
    half, block, unprofiled = np.zeros((size, size)), np.zeros((size, size)), 0.0
    for a in range(size):
        starts[a] = groups.starts[work.scalars[first + a]]
        for m in range(size):
            add_scaled(half[a], groups.whiteners[starts[a] + m], products[m, first:], size)
            unprofiled += (
                groups.whiteners[starts[a] + m] * lasso.scale[work.scalars[first + m]]
            ) ** 2
        for b in range(a + 1):
            block[a, b] = block[b, a] = dot(half[a], groups.whiteners[starts[b] :], size)
    eigenvalues = np.zeros(size)
    if size > 1:
        diagonalise(block, eigenvalues)
    else:
        eigenvalues[0], block[0, 0] = block[0, 0], 1.0
    for a in range(size):
        is_collinear = eigenvalues[a] <= DEPENDENT * unprofiled / size
        work.curvature[first + a] = 0.0 if is_collinear else eigenvalues[a]
        for b in range(size):
            add_scaled(
                work.whiteners[starts[a] :], block[a, b], groups.whiteners[starts[b] :], size
            )
            add_scaled(work.roots[starts[a] :], block[a, b], groups.roots[starts[b] :], size)


@allocating_subroutine
def add_group(lasso: Lasso, work: WorkingSet, leader: int) -> None:
    """Add the group of the scalar `leader`, with its rows and columns of the Gram matrix."""
    no_inline()
    groups, n_ridge, first = lasso.groups, len(lasso.a_coef), work.bounds[work.groups[0]]
    size = groups.starts[leader + 1] - groups.starts[leader]
    last, products = first + size, np.zeros((size, first + size))
    for a in range(size):
        j = work.scalars[first + a] = groups.members[groups.starts[leader] + a]
        work.contains[j] = 1
    work.groups[0] += 1
    work.bounds[work.groups[0]] = last
    for a in range(size):
        j = work.scalars[first + a]
        row = lasso.moments[1 + n_ridge + j, 1 + n_ridge :]
        for b in range(last):
            k = work.scalars[b]
            products[a, b] = row[k] - dot(lasso.whitened[j], lasso.whitened[k], n_ridge)
    _diagonalise(lasso, work, products, first)
    for a in range(first, last):
        half, whitener = np.zeros(last), work.whiteners[groups.starts[work.scalars[a]] :]
        for m in range(size):
            add_scaled(half, whitener[m], products[m], last)
        for group in range(work.groups[0]):
            start, stop = work.bounds[group], work.bounds[group + 1]
            for b in range(start, stop):
                at, total = groups.starts[work.scalars[b]] - start, 0.0
                for m in range(start, stop):
                    total += work.whiteners[at + m] * half[m]
                work.gram[a, b] = work.gram[b, a] = total


@subroutine
def load_from(lasso: Lasso, work: WorkingSet) -> None:
    """Copy in the lasso's penalties, and its coefficients and scores in the set's coordinates."""
    no_inline()
    for group in range(work.groups[0]):
        leader = work.scalars[work.bounds[group]]
        work.threshold[group], work.l2[group] = lasso.threshold[leader], lasso.l2[leader]
    for k in range(work.bounds[work.groups[0]]):
        work.coef[k] = group_coordinate(lasso.groups, work.roots, lasso.coef, work.scalars[k])
        work.score[k] = group_coordinate(lasso.groups, work.whiteners, lasso.score, work.scalars[k])


@subroutine
def store_in(lasso: Lasso, work: WorkingSet) -> None:
    """Copy the coefficients back to the lasso, in its own coordinates."""
    no_inline()
    groups, size = lasso.groups, work.bounds[work.groups[0]]
    for k in range(size):
        lasso.coef[work.scalars[k]] = 0.0
    for k in range(size):
        for at in range(groups.starts[work.scalars[k]], groups.starts[work.scalars[k] + 1]):
            lasso.coef[groups.members[at]] += work.whiteners[at] * work.coef[k]


@subroutine
def group_norm(work: WorkingSet, values: Array, group: int) -> float:
    first, last = work.bounds[group], work.bounds[group + 1]
    if last - first == 1:
        return float(abs(values[first]))
    squares = 0.0
    for k in range(first, last):
        squares += values[k] * values[k]
    return math.sqrt(squares)


@subroutine
def objective_change(work: WorkingSet) -> float:
    """The change in the objective from `coef` to `trial`."""
    no_inline()
    total = 0.0
    for group in range(work.groups[0]):
        threshold, l2 = work.threshold[group], work.l2[group]
        change = group_penalty(group_norm(work, work.trial, group), threshold, l2)
        change -= group_penalty(group_norm(work, work.coef, group), threshold, l2)
        for k in range(work.bounds[group], work.bounds[group + 1]):
            change -= (work.trial[k] - work.coef[k]) * (work.score[k] + work.trial_score[k])
        total += change
    return total


@subroutine
def working_set_gap(work: WorkingSet, loss: float) -> float:
    """The approximate duality gap of the working set. It says when to compute the true gap."""
    no_inline()
    gap, dual_scale, size = 0.0, 1.0, work.bounds[work.groups[0]]
    for group in range(work.groups[0]):
        score = group_norm(work, work.score, group)
        threshold = work.threshold[group]
        l2 = work.l2[group]
        gap += group_penalty(group_norm(work, work.coef, group), threshold, l2)
        gap += group_conjugate(score, threshold, l2)
        if l2 == 0 and score * dual_scale > threshold:
            dual_scale = threshold / score
    return gap + (1 - dual_scale) ** 2 * loss - 2 * dual_scale * dot(work.coef, work.score, size)
