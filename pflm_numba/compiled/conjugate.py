"""A matrix-free solver for the lasso or group lasso, where the Gram matrix would cost too much.

With X the scalars' columns, W each row's Hessian, and A the whitened cross-products of X with all
that is profiled out, the Gram matrix is the Schur complement G = X'W X - A'A. An elastic net adds
`l2` to its diagonal. Only products with G are formed. Groups are solved in the standardised
coordinates of `groups`, in which each one's block of G is near a multiple of the identity.
Each round

1. moves all zero coefficients that violate the KKT conditions, with an exact line search;
2. finds the active set's Newton direction, with signs fixed, by preconditioned conjugate gradients
   (Hestenes and Stiefel, 1952);
3. backtracks along it, setting to zero the coefficients that would cross zero.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .groups import Groups, group_conjugate
from .jit import loop, subroutine
from .lasso import ROUNDING
from .primitives import add_scaled, by_reference, column_products, combine_columns, dot, no_inline

# Conjugate gradients stop once the squared residual has fallen by this factor. The next round may
# have another active set, so more accuracy would be wasted.
CG_REDUCTION, MAX_CG_ITERATIONS = 1e-3, 100


class MatrixFreeLasso(NamedTuple):
    """The problem and its iterate.

    A scalar's `n_eta` coefficients are adjacent, and so are the scalars of a group. A scalar in no
    group counts as one.
    """

    starts: Array  # X by columns, as in `Entries`. A dense X has no indices.
    indices: Array
    values: Array
    hessians: Array  # W, as (n_eta, n_eta, row)
    whitened: Array  # A
    groups: Groups  # of no scalars, if each is by itself
    bounds: Array  # by group, as are the next three: its first coefficient; and then their number
    curvature: Array  # about the mean of its diagonal entries of G; 0 if it cannot enter
    threshold: Array
    l2: Array
    coef: Array
    score: Array  # minus half the loss's gradient


class _Work(NamedTuple):
    eta: Array  # X move, as (n_eta, row)
    weighted_eta: Array
    norms: Array  # the norm of each group's coefficients
    preconditioner: Array  # its diagonal; by coefficient, as are the rest
    move: Array
    product: Array
    newton: Array
    residual: Array
    preconditioned: Array
    on_columns: Array  # `move`, in the columns' own coordinates
    scratch: Array


@subroutine
def _group_dot(lasso: MatrixFreeLasso, a: Array, b: Array, j: int) -> float:
    """The dot product over group j's entries."""
    total = 0.0
    for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
        total += a[k] * b[k]
    return total


@subroutine
def _group_norm(lasso: MatrixFreeLasso, a: Array, j: int) -> float:
    if len(a) == len(lasso.l2):
        return float(abs(a[j]))
    return math.sqrt(_group_dot(lasso, a, a, j))


@subroutine
def _transform(groups: Groups, matrix: Array, values: Array, work: _Work, transposed: bool) -> None:
    """Multiply `values` in place by the groups' `whiteners` or `roots`, or by the transpose."""
    no_inline()
    n_eta, count, given, result = (
        len(work.eta),
        len(groups.starts) - 1,
        work.scratch[0],
        work.scratch[1],
    )
    for k in range(n_eta):
        for j in range(count):
            given[j], result[j] = values[j * n_eta + k], 0.0
        for j in range(count):
            at, size = groups.starts[j], groups.starts[j + 1] - groups.starts[j]
            if size and not transposed:
                result[j] = dot(matrix[at:], given[groups.members[at] :], size)
            elif size and given[j] != 0:
                add_scaled(result[groups.members[at] :], given[j], matrix[at:], size)
        for j in range(count):
            values[j * n_eta + k] = result[j]


@subroutine
def _clear(values: Array) -> None:
    no_inline()
    for i in range(len(values)):
        values[i] = 0.0


@subroutine
def _sparse_combination(lasso: MatrixFreeLasso, work: _Work) -> None:
    """Write X `on_columns` to `eta`, for a sparse X."""
    no_inline()
    n_eta = len(work.eta)
    for k in range(n_eta):
        eta, move = work.eta[k], work.on_columns[k:]
        _clear(eta)
        for j in range(len(lasso.starts) - 1):
            coef = move[np.uint64(j * n_eta)]
            if coef != 0:
                for at in range(lasso.starts[j], lasso.starts[j + 1]):
                    eta[lasso.indices[at]] += coef * lasso.values[at]


@subroutine
def _sparse_products(lasso: MatrixFreeLasso, work: _Work, all_scalars: bool) -> None:
    """Write X' `weighted_eta` to `product`, for a sparse X."""
    no_inline()
    n_eta = len(work.eta)
    for k in range(n_eta):
        weighted_eta, product = work.weighted_eta[k], work.product[k:]
        for j in range(len(lasso.starts) - 1):
            total = 0.0
            if all_scalars or len(lasso.groups.members) or work.norms[j] > 0:
                for at in range(lasso.starts[j], lasso.starts[j + 1]):
                    total += weighted_eta[lasso.indices[at]] * lasso.values[at]
            product[np.uint64(j * n_eta)] = total


@subroutine
def _gram_product(lasso: MatrixFreeLasso, work: _Work, all_scalars: bool) -> float:
    """Write G `move` to `product`, for `all_scalars` or the active ones. Returns move'G move."""
    no_inline()
    n_eta, rows = work.eta.shape
    count, is_dense = len(work.move), len(lasso.indices) < len(lasso.values)
    for k in range(count):
        work.on_columns[k] = work.move[k]
    _transform(lasso.groups, lasso.groups.whiteners, work.on_columns, work, count > 0)
    if is_dense:
        combine_columns(work.eta, work.on_columns, lasso.values)
    else:
        _sparse_combination(lasso, work)
    for k in range(n_eta):
        weighted_eta = work.weighted_eta[k]
        _clear(weighted_eta)
        for other in range(n_eta):
            hessian, eta = lasso.hessians[k, other], work.eta[other]
            for i in range(rows):
                weighted_eta[i] += hessian[i] * eta[i]
    if is_dense:
        column_products(work.product, work.weighted_eta, lasso.values)
    else:
        _sparse_products(lasso, work, all_scalars)
    for i in range(len(lasso.whitened)):
        projection = dot(lasso.whitened[i], work.on_columns, count)
        add_scaled(work.product, -projection, lasso.whitened[i], count)
    _transform(lasso.groups, lasso.groups.whiteners, work.product, work, count < 0)
    for j in range(len(work.norms)):
        for k in range(lasso.bounds[j], lasso.bounds[j + 1] if lasso.l2[j] > 0 else 0):
            work.product[k] += lasso.l2[j] * work.move[k]
    return dot(work.move, work.product, count)


@subroutine
def _advance(lasso: MatrixFreeLasso, work: _Work, length: float) -> None:
    no_inline()
    add_scaled(lasso.coef, length, work.move, len(work.move))
    add_scaled(lasso.score, -length, work.product, len(work.move))
    for j in range(len(work.norms)):
        work.norms[j] = _group_norm(lasso, lasso.coef, j)


@subroutine
def _duality_gap(lasso: MatrixFreeLasso, work: _Work, loss: float, initial_loss: float) -> float:
    """The duality gap, as in `lasso.duality_gap`."""
    no_inline()
    penalty, dual_scale = 0.0, 1.0
    for j in range(len(work.norms)):
        if work.norms[j] > 0:
            penalty += work.norms[j] * lasso.threshold[j]
        # A zero threshold requires a zero score, which holds only to rounding error.
        score_norm = _group_norm(lasso, lasso.score, j)
        if (
            lasso.l2[j] == 0
            and lasso.curvature[j] > 0
            and score_norm * dual_scale > lasso.threshold[j]
        ):
            score_norm -= 100 * ROUNDING * math.sqrt(lasso.curvature[j] * initial_loss)
            dual_scale = (
                lasso.threshold[j] / max(score_norm, lasso.threshold[j] / dual_scale)
                if score_norm > 0
                else dual_scale
            )
    coef_score = dot(lasso.coef, lasso.score, len(lasso.coef))
    for j in range(len(work.norms)):
        l2, squares = lasso.l2[j], 0.0
        if l2 > 0:  # Here the l2 term counts as part of the penalty, and not of the loss.
            for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
                squares += (lasso.score[k] + l2 * lasso.coef[k]) ** 2
            l2_term = l2 * work.norms[j] ** 2
            conjugate = group_conjugate(dual_scale * math.sqrt(squares), lasso.threshold[j], l2)
            loss, coef_score, penalty = (
                loss - l2_term,
                coef_score + l2_term,
                penalty + (l2_term + conjugate) / 2,
            )
    return max(
        (1 - dual_scale) ** 2 * max(loss, 0.0) + 2 * (penalty - dual_scale * coef_score), 0.0
    )


@subroutine
def _entering_direction(lasso: MatrixFreeLasso, work: _Work) -> float:
    """Write each KKT violator's coordinate update to `move`. Returns the sum of their gains."""
    no_inline()
    gain = 0.0
    _clear(work.move)
    for j in range(len(work.norms)):
        score_norm = _group_norm(lasso, lasso.score, j)
        if work.norms[j] == 0 and lasso.curvature[j] > 0 and score_norm > lasso.threshold[j]:
            length = (score_norm - lasso.threshold[j]) / lasso.curvature[j]
            gain += length * (score_norm - lasso.threshold[j])
            for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
                work.move[k] = length * lasso.score[k] / score_norm
    return gain


@subroutine
def _precondition(lasso: MatrixFreeLasso, work: _Work) -> float:
    """Apply the block-Jacobi preconditioner to `residual`, and return their dot product.

    A group's block is its curvature, plus the Hessian of its norm, which is zero radially.
    """
    no_inline()
    for k in range(len(work.move)):
        work.preconditioned[k] = work.preconditioner[k] * work.residual[k]
    for j in range(len(work.norms) if len(work.norms) < len(work.move) else 0):
        if work.preconditioner[lasso.bounds[j]] > 0:
            radial = _group_dot(lasso, lasso.coef, work.residual, j) / work.norms[j] ** 2
            radial *= 1 / lasso.curvature[j] - work.preconditioner[lasso.bounds[j]]
            for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
                work.preconditioned[k] += radial * lasso.coef[k]
    return dot(work.preconditioned, work.residual, len(work.move))


@subroutine
def _conjugate_gradients(lasso: MatrixFreeLasso, work: _Work, tolerance: float) -> None:
    """Write the active set's Newton direction to `newton`.

    The iterations also end once the objective's remaining decrease is about `tolerance`.
    """
    no_inline()
    count = len(work.move)
    for j in range(len(work.norms)):
        ratio = lasso.threshold[j] / work.norms[j] if work.norms[j] > 0 else 0.0
        is_active = work.norms[j] > 0 and lasso.curvature[j] > 0
        has_several = lasso.bounds[j + 1] - lasso.bounds[j] > 1
        scale = 1 / (lasso.curvature[j] + (ratio if has_several else 0.0)) if is_active else 0.0
        for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
            work.residual[k], work.preconditioner[k] = lasso.score[k] - ratio * lasso.coef[k], scale
            work.newton[k] = work.move[k] = 0.0
    rz = initial_rz = previous_rz = _precondition(lasso, work)
    for _ in range(MAX_CG_ITERATIONS):
        if not rz > CG_REDUCTION * initial_rz or rz < min(tolerance, initial_rz):
            break
        for k in range(count):
            work.move[k] = work.preconditioned[k] + rz / previous_rz * work.move[k]
        _gram_product(lasso, work, count < 0)
        for j in range(len(work.norms) if len(work.norms) < len(work.move) else 0):
            if work.norms[j] > 0:
                radial = _group_dot(lasso, lasso.coef, work.move, j) / work.norms[j] ** 2
                for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
                    tangential = work.move[k] - radial * lasso.coef[k]
                    work.product[k] += lasso.threshold[j] / work.norms[j] * tangential
        dgd = dot(work.move, work.product, count)
        if not dgd > ROUNDING * rz:  # The active scalars are collinear.
            break
        add_scaled(work.newton, rz / dgd, work.move, count)
        add_scaled(work.residual, -rz / dgd, work.product, count)
        previous_rz, rz = rz, _precondition(lasso, work)


@subroutine
def _project(lasso: MatrixFreeLasso, work: _Work, length: float) -> tuple[float, int]:
    """Write `length` times `newton` to `move`, stopping at zero the scalars that would cross it.

    Returns the change in the penalty, and the number of those scalars.
    """
    no_inline()
    penalty_change, n_zeroed = 0.0, 0
    for j in range(len(work.norms)):
        norm, squares = work.norms[j], 0.0
        inward = -length * _group_dot(lasso, lasso.coef, work.newton, j)
        crosses = norm > 0 and lasso.threshold[j] > 0 and inward >= norm * norm
        for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
            work.move[k] = -lasso.coef[k] if crosses else length * work.newton[k]
            squares += (lasso.coef[k] + work.move[k]) ** 2
        if norm > 0:
            penalty_change += 2 * lasso.threshold[j] * (math.sqrt(squares) - norm)
            n_zeroed += crosses
    return penalty_change, n_zeroed


@loop
def solve_matrix_free(
    lasso: MatrixFreeLasso, loss: float, tolerance: float, rounds: int, certify: bool
) -> float:
    """Minimise from `coef`, at which the quadratic has the value `loss`. Returns the gap.

    With `certify` that is the duality gap. Otherwise it may be an estimate: a fraction of the
    decrease in a round that changed no signs.
    """
    lasso = by_reference(lasso)
    (n_eta, _, rows), count = lasso.hessians.shape, len(lasso.coef)
    work = by_reference(
        _Work(
            eta=np.zeros((n_eta, rows)),
            weighted_eta=np.zeros((n_eta, rows)),
            norms=np.zeros(len(lasso.curvature)),
            preconditioner=np.zeros(count),
            move=np.zeros(count),
            product=np.zeros(count),
            newton=np.zeros(count),
            residual=np.zeros(count),
            preconditioned=np.zeros(count),
            on_columns=np.zeros(count),
            scratch=np.zeros((2, len(lasso.groups.starts))),
        )
    )
    _transform(lasso.groups, lasso.groups.roots, lasso.coef, work, count < 0)
    _transform(lasso.groups, lasso.groups.whiteners, lasso.score, work, count < 0)
    _advance(lasso, work, loss * 0)
    for j in range(len(work.norms)):  # From here on, the l2 term counts as part of the loss.
        loss += lasso.l2[j] * work.norms[j] ** 2
        for k in range(lasso.bounds[j], lasso.bounds[j + 1]):
            lasso.score[k] -= lasso.l2[j] * lasso.coef[k]
    initial_loss = abs(loss)
    remaining = gap = math.inf
    for iteration in range(rounds + 1):
        gain = _entering_direction(lasso, work)
        gap = min(
            _duality_gap(lasso, work, loss, initial_loss), math.inf if certify else remaining + gain
        )
        if (gap <= tolerance and iteration > 0) or iteration == rounds:
            break
        if gain > 0:
            dgd = max(_gram_product(lasso, work, count > 0), ROUNDING * gain)
            length = gain / dgd
            loss += length * (length * dgd - 2 * dot(work.move, lasso.score, count))
            _advance(lasso, work, length)
        _conjugate_gradients(lasso, work, 0.0 if certify else tolerance / 10)
        length, remaining = 1.0, math.inf
        while length > ROUNDING:
            penalty_change, n_zeroed = _project(lasso, work, length)
            change = _gram_product(lasso, work, count > 0) - 2 * dot(work.move, lasso.score, count)
            if change + penalty_change <= ROUNDING * initial_loss:
                _advance(lasso, work, length / length)
                loss += change
                if length == 1 and not n_zeroed:
                    remaining = abs(change + penalty_change) * math.sqrt(CG_REDUCTION)
                break
            length /= 4
    _transform(lasso.groups, lasso.groups.whiteners, lasso.coef, work, count > 0)
    return gap
