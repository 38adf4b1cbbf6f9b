"""The group lasso's `Groups`, built from covariances, and their norms. None means no groups.

For a group with the covariance C, the root R has R'R = C and the whitener W has W C W' = I. The
coefficients' norm is |R b|, and the score's dual norm is |W s| (Simon and Tibshirani, 2012).
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array, dense
from ..compiled.groups import Groups, take_groups, write_all_norms
from ..compiled.threads import run_here

# A direction with less than this fraction of its columns' variance is a linear dependence. It is
# far above rounding, since whitening divides by it.
DEPENDENT = 1e-10
LARGE_GROUP = 16  # From this size s, work of order s^3 outweighs the overhead of a call.


def singles(count: int, folds: int = 1) -> Groups:
    """`count` groups of one scalar each, repeated for each fold."""
    ones = np.ones(count * folds)
    return Groups(np.arange(len(ones) + 1), np.arange(len(ones)) % max(count, 1), ones, ones)


def _inverse_roots(covariances: Array, scales: Array) -> Array:
    """W with W covariance W' = I, but for a row of zeros for each dependence."""
    values, vectors = np.linalg.eigh(covariances * scales[..., None] * scales[..., None, :])
    kept = values > DEPENDENT
    return np.asarray((kept / np.sqrt(np.where(kept, values, 1)))[..., None] * vectors.mT)


def _inverses(lower: Array) -> Array:
    """Of lower triangular matrices. One call for all is the faster unless they are large."""
    if lower.shape[-1] < LARGE_GROUP:
        return np.linalg.inv(lower)
    each = (lapack.dtrtri(matrix.T)[0].T for matrix in lower.reshape(-1, *lower.shape[-2:]))
    return np.reshape(list(each), lower.shape)


def whitened(covariances: Array, overall: Array) -> tuple[Array, Array]:
    """W and R for some groups of one size. `covariances` is (fold, group, member, member).

    Where a fold does not identify the coefficients, it takes those of least norm under the
    `overall` covariance. So a level that it lacks gets an average effect, whichever is the
    reference.
    """
    size, variances = covariances.shape[-1], covariances.diagonal(axis1=-2, axis2=-1)
    floors = np.where(variances > 0, 1e-3 * DEPENDENT * variances, 1.0)
    try:
        lower = np.linalg.cholesky(covariances + floors[..., None] * np.eye(size))
    except np.linalg.LinAlgError:  # Indefinite by rounding, so treat all as singular.
        lower = np.sqrt(floors)[..., None] * np.eye(size)
    whiteners, roots, pivots = _inverses(lower), lower.mT, lower.diagonal(axis1=-2, axis2=-1)
    is_singular = (pivots**2 <= 100 * floors * size).any(axis=-1)
    if is_singular.any():
        pooled = np.broadcast_to(overall, covariances.shape)[is_singular]
        deviations = np.sqrt(pooled.diagonal(axis1=-2, axis2=-1))
        scales = (deviations > 0) / np.where(deviations > 0, deviations, 1)
        pooled_whitener = _inverse_roots(pooled, scales) * scales[:, None]
        relative = pooled_whitener @ covariances[is_singular] @ pooled_whitener.mT
        whiteners[is_singular] = _inverse_roots(relative, np.ones(scales.shape)) @ pooled_whitener
        roots[is_singular] = whiteners[is_singular] @ covariances[is_singular]
    return whiteners, roots


def assembled(count: int, parts: Iterable[tuple[Array, Array, Array]]) -> Groups:
    """The groups of `count` scalars. A part is the members, W and R of groups of one size."""
    parts, sizes = list(parts), np.ones(count, np.int64)
    for members, _, _ in parts:
        sizes[members] = members.shape[1]
    starts, ones = np.append(0, sizes.cumsum()), np.ones(sizes.sum())
    groups = Groups(starts, np.arange(count).repeat(sizes), ones, ones.copy())
    for members, whiteners, roots in parts:
        places = starts[members][..., None] + np.arange(members.shape[1])
        groups.members[places] = members[:, None]
        groups.whiteners[places], groups.roots[places] = whiteners, roots
    return groups


def taken(groups: Groups, places: Array) -> Groups:
    if np.array_equal(places, np.arange(len(groups.starts) - 1)):
        return groups
    return run_here(take_groups, groups, np.ascontiguousarray(places, np.int64), 0)


def of_fold(groups: Groups, fold: int, count: int) -> Groups:
    """A view of one fold's part of some `stacked` groups, which have `count` scalars each."""
    starts = groups.starts[fold * count :][: count + 1]
    return Groups(starts - starts[0], *(each[starts[0] : starts[-1]] for each in groups[1:]))


def in_runs(groups: Groups) -> tuple[Array, Array]:
    """An order of the scalars with each group's adjacent; and where each group starts in it."""
    sizes, order = np.diff(groups.starts), np.arange(len(groups.starts) - 1)
    firsts = np.flatnonzero(leaders(groups) | (sizes == 0))  # An incomplete group's are alone.
    starts = np.append(0, sizes[firsts].clip(1).cumsum())
    owners = firsts.repeat(np.diff(starts))
    places = groups.starts[owners] + order - starts[:-1].repeat(np.diff(starts))
    owners[sizes[owners] > 0] = groups.members[places[sizes[owners] > 0]]
    return owners, starts


def stacked(by_fold: Sequence[Groups]) -> Groups:
    sizes = np.concatenate([np.diff(each.starts) for each in by_fold])
    fields = (np.concatenate([each[k] for each in by_fold]) for k in (1, 2, 3))
    return Groups(np.append(0, sizes.cumsum()), *fields)


def for_each_predictor(groups: Groups, n_eta: int) -> Groups:
    """Expand groups of scalars to groups of their coefficients, `n_eta` adjacent ones each."""
    if n_eta == 1:
        return groups
    sizes = np.diff(groups.starts).repeat(n_eta) * n_eta
    starts = np.append(0, sizes.cumsum())
    rows = np.arange(len(sizes)).repeat(sizes)
    member, predictor = np.divmod(np.arange(starts[-1]) - starts[rows], n_eta)
    sources, is_own = groups.starts[rows // n_eta] + member, predictor == rows % n_eta
    return Groups(
        starts,
        groups.members[sources] * n_eta + predictor,
        groups.whiteners[sources] * is_own,
        groups.roots[sources] * is_own,
    )


def leaders(groups: Groups | None) -> Array | bool:
    """Flag the first scalar of each group, so that a sum counts each group once."""
    if groups is None:
        return True
    flags = np.diff(groups.starts) > 0
    flags[flags] = groups.members[groups.starts[:-1][flags]] == np.flatnonzero(flags)
    return np.asarray(flags)


def _norms(groups: Groups | None, matrix: Array | None, values: Array) -> Array:
    if groups is not None and values.size:
        flat = dense(values).reshape(-1, values.shape[-1])
        run_here(write_all_norms, groups, matrix, flat, (out := np.empty(flat.shape)))
        values = out.reshape(values.shape)
    if values.shape[-2] == 1:
        return np.abs(values[..., 0, :])
    return np.asarray(np.sqrt(np.einsum("...kc,...kc->...c", values, values)))


def coefficient_norms(groups: Groups | None, coefs: Array) -> Array:
    """From (..., linear predictor, scalar) to the norm of each scalar's group."""
    return _norms(groups, groups.roots if groups else None, coefs)


def score_norms(groups: Groups | None, scores: Array) -> Array:
    """From (..., linear predictor, scalar) to the dual norm of each scalar's group."""
    return _norms(groups, groups.whiteners if groups else None, scores)
