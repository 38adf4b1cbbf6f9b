"""The random effects' covariance during smoothing selection, as its relative covariance factor.

That `root` R has R R' for the covariance of a level's effects, in units of the dispersion over the
number of observations. Unlike the precision, it exists where the covariance is singular.
"""

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..engine.model import PenalizedModel
from ..engine.prior import RandomEffects
from ..engine.rows import Quadratic

# A level's edf stays this far from 0, so that its gradient exceeds rounding and its variance can
# grow again, and this far from 1, where the residual variance vanishes.
LEAST_EDF, MIN_RESIDUAL_DF = 1e-8, 1e-11
# With less than this edf over all levels, the variance is taken to be converging to zero.
NO_EDF = 1e-4
# A mu is finite, so an effect with no variance keeps this fraction of `noise_root`.
VANISHED = 1e-7


def noise_root(ranef: RandomEffects, approx: Quadratic) -> Array:
    """A root of the sampling covariance of a typical level's effects, were they fixed effects."""
    root = np.zeros(ranef.correlations.shape)
    if not ranef:
        return root
    gram = sparse.csr_array(approx.products.ranef_gram.matrix)
    for members in ranef.joint:
        spans = [ranef.span(effect, approx.products.n_eta) for effect in members]
        typical = np.array([[gram[a, b].diagonal().mean() for b in spans] for a in spans])
        diagonal = np.where(typical.diagonal() > 0, typical.diagonal(), 1.0)
        np.fill_diagonal(typical, (1 + 1e-13) * diagonal)  # for rounding
        root[np.ix_(members, members)] = np.linalg.inv(np.linalg.cholesky(typical)).T
    return root


def with_variances(root: Array, variances: dict[int, float]) -> Array:
    """Rescale the root to give some effects these variances. The correlations are kept."""
    root = root.copy()
    for effect, variance in variances.items():
        root[effect] *= np.sqrt(variance / (root[effect] @ root[effect]))
    return root


def midway(ranef: RandomEffects, first: Array, second: Array) -> Array:
    """A root of the mean of two covariances."""
    root, both = np.zeros(first.shape), np.hstack([first, second]) / np.sqrt(2)
    for members in ranef.joint:
        root[np.ix_(members, members)] = np.transpose(np.linalg.qr(both[members].T, mode="r"))
    return root


def principal_directions(ranef: RandomEffects, edf: Array) -> Array:
    """The rotation of each set of spherical effects that diagonalises their edf matrix."""
    rotation = np.eye(len(edf))
    for members in (np.ix_(group, group) for group in ranef.joint if len(group) > 1):
        rotation[members] = np.linalg.eigh(edf[members])[1]
    return rotation


def settled(model: PenalizedModel, allowed: list[Array | None]) -> RandomEffects:
    """A fit's random effects, with the variances that were converging to zero put on the boundary.

    Each mu is rounded to the nearest of its `allowed` values, if there are any.
    """
    if not (ranef := model.moments.ranef):
        return ranef
    rotation = principal_directions(ranef, model.ranef_edf)
    edf = (rotation.T @ model.ranef_edf @ rotation).diagonal()
    min_edf = np.maximum(NO_EDF, 3 * LEAST_EDF * np.multiply(ranef.counts, model.moments.n_eta))
    kept = ranef.root @ rotation * (edf > min_edf)
    floors = VANISHED * noise_root(ranef, model.quadratic).diagonal() * ~kept.any(axis=1)
    result = ranef.with_root(np.hstack([kept, np.diag(floors)]))
    for effect, values in enumerate(allowed):
        if values is not None:
            result.mus[effect] = values[np.abs(np.log(values / ranef.mus[effect])).argmin()]
    return result
