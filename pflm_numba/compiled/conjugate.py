"""The lasso, or the group lasso, where its Gram matrix would cost more than its columns do.

With X the scalars, W each row's Hessian and A their shares in all that is profiled out, the Gram
matrix is G = X'W X - A'A, plus any `l2` of an elastic net on its diagonal. Only its products are
formed. Each round lets in the scalars that should enter, and then moves all that are in by
conjugate gradients, with their signs held.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .groups import group_conjugate
from .jit import loop, step
from .lasso import ROUNDING
from .primitives import add_scaled, column_products, combine_columns, dot, keep_apart

# A round's iterations end once they have cut the squared gradient to this share. The next round
# may have other scalars, so more would be wasted.
REDUCTION, MOST_ITERATIONS = 1e-3, 100


class RowLasso(NamedTuple):
    """Each scalar has a coefficient in each of `n_eta` linear predictors, side by side."""

    starts: Array  # X by columns, as `Entries`. Dense ones have no places.
    places: Array
    values: Array
    hessians: Array  # (depth, depth, row)
    shares: Array  # A
    curvature: Array  # each scalar's mean on the diagonal of G; 0 if it cannot enter
    threshold: Array
    l2: Array
    coef: Array
    score: Array  # minus half the gradient


class _Work(NamedTuple):
    eta: Array  # (depth, row), as is the next
    bent: Array
    norms: Array  # of each scalar's coefficients
    scales: Array  # of the preconditioner; by coefficient, as are the rest
    move: Array
    product: Array
    newton: Array
    residual: Array
    scaled: Array


@step
def _inner(a: Array, b: Array, j: int, n_eta: int) -> float:
    """Of one scalar's entries."""
    total = 0.0
    for k in range(np.uint64(j * n_eta), np.uint64((j + 1) * n_eta)):
        total += a[k] * b[k]
    return total


@step
def _norm(a: Array, j: int, n_eta: int) -> float:
    return abs(a[j]) if n_eta == 1 else math.sqrt(_inner(a, a, j, n_eta))


@step
def _clear(values: Array) -> None:
    keep_apart()
    for i in range(len(values)):
        values[i] = 0.0


@step
def _sparse_combination(lasso: RowLasso, work: _Work) -> None:
    keep_apart()
    n_eta = len(work.eta)
    for k in range(n_eta):
        eta, move = work.eta[k], work.move[k:]
        _clear(eta)
        for j in range(len(work.norms)):
            size = move[np.uint64(j * n_eta)]
            if size != 0:
                for at in range(lasso.starts[j], lasso.starts[j + 1]):
                    eta[lasso.places[at]] += size * lasso.values[at]


@step
def _sparse_products(lasso: RowLasso, work: _Work, everywhere: bool) -> None:
    keep_apart()
    n_eta = len(work.eta)
    for k in range(n_eta):
        bent, product = work.bent[k], work.product[k:]
        for j in range(len(work.norms)):
            total = 0.0
            if everywhere or work.norms[j] > 0:
                for at in range(lasso.starts[j], lasso.starts[j + 1]):
                    total += bent[lasso.places[at]] * lasso.values[at]
            product[np.uint64(j * n_eta)] = total


@step
def _multiply(lasso: RowLasso, work: _Work, everywhere: bool) -> float:
    """Write G `move` to `product`, `everywhere` or for those that are in. Gives move'G move."""
    keep_apart()
    n_eta, rows = work.eta.shape
    count, is_dense = len(work.move), len(lasso.places) < len(lasso.values)
    if is_dense:
        combine_columns(work.eta, work.move, lasso.values)
    else:
        _sparse_combination(lasso, work)
    for k in range(n_eta):
        bent = work.bent[k]
        _clear(bent)
        for other in range(n_eta):
            hessian, eta = lasso.hessians[k, other], work.eta[other]
            for i in range(rows):
                bent[i] += hessian[i] * eta[i]
    if is_dense:
        column_products(work.product, work.bent, lasso.values)
    else:
        _sparse_products(lasso, work, everywhere)
    for i in range(len(lasso.shares)):
        add_scaled(work.product, -dot(lasso.shares[i], work.move, count), lasso.shares[i], count)
    for j in range(len(work.norms)):
        for k in range(j * n_eta, (j + 1) * n_eta if lasso.l2[j] > 0 else 0):
            work.product[k] += lasso.l2[j] * work.move[k]
    return dot(work.move, work.product, count)


@step
def _advance(lasso: RowLasso, work: _Work, length: float) -> None:
    keep_apart()
    add_scaled(lasso.coef, length, work.move, len(work.move))
    add_scaled(lasso.score, -length, work.product, len(work.move))
    for j in range(len(work.norms)):
        work.norms[j] = _norm(lasso.coef, j, len(work.eta))


@step
def _duality_gap(lasso: RowLasso, work: _Work, loss: float, energy: float) -> float:
    """The gap at the residual, scaled down until it is dual feasible."""
    keep_apart()
    n_eta, penalty, shrink = len(work.eta), 0.0, 1.0
    for j in range(len(work.norms)):
        if work.norms[j] > 0:
            penalty += work.norms[j] * lasso.threshold[j]
        # A zero threshold asks for a zero gradient, which holds only to rounding.
        excess = _norm(lasso.score, j, n_eta)
        if lasso.l2[j] == 0 and lasso.curvature[j] > 0 and excess * shrink > lasso.threshold[j]:
            excess -= 100 * ROUNDING * math.sqrt(lasso.curvature[j] * energy)
            shrink = (
                lasso.threshold[j] / max(excess, lasso.threshold[j] / shrink)
                if excess > 0
                else shrink
            )
    alignment = dot(lasso.coef, lasso.score, len(lasso.coef))
    for j in range(len(work.norms)):
        l2, squares = lasso.l2[j], 0.0
        if l2 > 0:  # Here it counts as a part of the penalty, rather than of the loss.
            for k in range(j * n_eta, (j + 1) * n_eta):
                squares += (lasso.score[k] + l2 * lasso.coef[k]) ** 2
            own = l2 * work.norms[j] ** 2
            conjugate = group_conjugate(shrink * math.sqrt(squares), lasso.threshold[j], l2)
            loss, alignment, penalty = loss - own, alignment + own, penalty + (own + conjugate) / 2
    return max((1 - shrink) ** 2 * max(loss, 0.0) + 2 * (penalty - shrink * alignment), 0.0)


@step
def _entering(lasso: RowLasso, work: _Work) -> float:
    """Write to `move` the coordinate update of each scalar that should enter. Gives their gains."""
    keep_apart()
    n_eta, gain = len(work.eta), 0.0
    _clear(work.move)
    for j in range(len(work.norms)):
        size = _norm(lasso.score, j, n_eta)
        if work.norms[j] == 0 and lasso.curvature[j] > 0 and size > lasso.threshold[j]:
            length = (size - lasso.threshold[j]) / lasso.curvature[j]
            gain += length * (size - lasso.threshold[j])
            for k in range(j * n_eta, (j + 1) * n_eta):
                work.move[k] = length * lasso.score[k] / size
    return gain


@step
def _precondition(lasso: RowLasso, work: _Work) -> float:
    """Divide `residual` by each scalar's curvature, plus its norm's across its direction."""
    keep_apart()
    n_eta = len(work.eta)
    for k in range(len(work.move)):
        work.scaled[k] = work.scales[k] * work.residual[k]
    for j in range(len(work.norms) if n_eta > 1 else 0):
        if work.scales[j * n_eta] > 0:
            along = _inner(lasso.coef, work.residual, j, n_eta) / work.norms[j] ** 2
            along *= 1 / lasso.curvature[j] - work.scales[j * n_eta]
            for k in range(j * n_eta, (j + 1) * n_eta):
                work.scaled[k] += along * lasso.coef[k]
    return dot(work.scaled, work.residual, len(work.move))


@step
def _conjugate_gradients(lasso: RowLasso, work: _Work, enough: float) -> None:
    """Write to `newton` the move of the scalars that are in, to their optimum.

    The iterations end once about `enough` is left to gain.
    """
    keep_apart()
    n_eta, count = len(work.eta), len(work.move)
    for j in range(len(work.norms)):
        ratio = lasso.threshold[j] / work.norms[j] if work.norms[j] > 0 else 0.0
        is_in = work.norms[j] > 0 and lasso.curvature[j] > 0
        scale = 1 / (lasso.curvature[j] + (ratio if n_eta > 1 else 0.0)) if is_in else 0.0
        for k in range(np.uint64(j * n_eta), np.uint64((j + 1) * n_eta)):
            work.residual[k], work.scales[k] = lasso.score[k] - ratio * lasso.coef[k], scale
            work.newton[k] = work.move[k] = 0.0
    size = first = before = _precondition(lasso, work)
    for _ in range(MOST_ITERATIONS):
        if not size > REDUCTION * first or size < min(enough, first):
            break
        for k in range(count):
            work.move[k] = work.scaled[k] + size / before * work.move[k]
        _multiply(lasso, work, count < 0)
        for j in range(len(work.norms) if n_eta > 1 else 0):
            if work.norms[j] > 0:
                along = _inner(lasso.coef, work.move, j, n_eta) / work.norms[j] ** 2
                for k in range(j * n_eta, (j + 1) * n_eta):
                    across = work.move[k] - along * lasso.coef[k]
                    work.product[k] += lasso.threshold[j] / work.norms[j] * across
        bend = dot(work.move, work.product, count)
        if not bend > ROUNDING * size:  # These scalars depend on each other.
            break
        add_scaled(work.newton, size / bend, work.move, count)
        add_scaled(work.residual, -size / bend, work.product, count)
        before, size = size, _precondition(lasso, work)


@step
def _project(lasso: RowLasso, work: _Work, length: float) -> tuple[float, int]:
    """Write to `move` a share of `newton`, with the scalars that would pass zero stopped there.

    Gives the rise of the penalty, and the number that were stopped.
    """
    keep_apart()
    n_eta, rise, stopped = len(work.eta), 0.0, 0
    for j in range(len(work.norms)):
        norm, squares = work.norms[j], 0.0
        inward = -length * _inner(lasso.coef, work.newton, j, n_eta)
        passes = norm > 0 and lasso.threshold[j] > 0 and inward >= norm * norm
        for k in range(np.uint64(j * n_eta), np.uint64((j + 1) * n_eta)):
            work.move[k] = -lasso.coef[k] if passes else length * work.newton[k]
            squares += (lasso.coef[k] + work.move[k]) ** 2
        if norm > 0:
            rise += 2 * lasso.threshold[j] * (math.sqrt(squares) - norm)
            stopped += passes
    return rise, stopped


@loop
def solve_by_rows(
    lasso: RowLasso, loss: float, tolerance: float, rounds: int, bound: bool
) -> float:
    """Improve `coef`, at which the quadratic has the value `loss`. Returns the gap.

    Unless it must be a `bound`, a share of the gain of a round that changed no signs may stand
    for it.
    """
    (n_eta, _, rows), count, energy = lasso.hessians.shape, len(lasso.coef), abs(loss)
    work = _Work(
        np.zeros((n_eta, rows)),
        np.zeros((n_eta, rows)),
        np.zeros(len(lasso.curvature)),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
    )
    _advance(lasso, work, loss * 0)
    left = gap = math.inf
    for taken in range(rounds + 1):
        gain = _entering(lasso, work)
        gap = min(_duality_gap(lasso, work, loss, energy), math.inf if bound else left + gain)
        if (gap <= tolerance and taken > 0) or taken == rounds:
            break
        if gain > 0:
            bend = max(_multiply(lasso, work, count > 0), ROUNDING * gain)
            length = gain / bend
            loss += length * (length * bend - 2 * dot(work.move, lasso.score, count))
            _advance(lasso, work, length)
        _conjugate_gradients(lasso, work, 0.0 if bound else tolerance / 10)
        length, left = 1.0, math.inf
        while length > ROUNDING:
            rise, stopped = _project(lasso, work, length)
            change = _multiply(lasso, work, count > 0) - 2 * dot(work.move, lasso.score, count)
            if change + rise <= ROUNDING * energy:
                _advance(lasso, work, length / length)
                loss += change
                if length == 1 and not stopped:
                    left = abs(change + rise) * math.sqrt(REDUCTION)
                break
            length /= 4
    return gap
