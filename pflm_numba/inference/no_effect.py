"""The test that a curve has no effect."""

import numpy as np

from ..arrays import Array
from .regression import RESPONSE, Regression

SIZES = (1, 2, 4, 8, 16, 32)


def no_effect_pvalue(adjusted: Regression, term: Array) -> float:
    """Score tests on the leading kernel principal components, combined by Cauchy's rule.

    The components are found without the response and at no particular mu, so tuning does not
    inflate the test. The combination holds its level however the tests depend on each other.
    """
    from scipy.special import chdtrc, fdtrc

    null = adjusted.without(term).refitted()
    own = np.concatenate([RESPONSE, term])
    shares = null.shares(own)
    left = null.moments.block(own, own) - shares.T @ shares
    sizes, vectors = np.linalg.eigh(left[1:, 1:])
    keep = np.flatnonzero(sizes > 1e-13 * null.moments.diagonal[term].sum())[::-1][: SIZES[-1]]
    mix = (vectors[:, keep] / np.sqrt(sizes[keep])).T
    scores = mix @ left[1:, 0]
    freedom = null.problem.nobs - null.problem.layout.intercept - np.sum(null.ridge == 0)
    room = freedom / 2 if null.groups is None else max((null.groups.max() + 1) / 4, 1)
    counts = sorted({min(size, len(keep)) for size in SIZES if size <= room} - {0})
    if not counts or left[0, 0] <= 0:
        return np.nan
    pvalues = []
    by_group = None if null.groups is None else null.group_scores(mix @ null.residualised(term))
    for k in counts:
        if by_group is None:
            explained = np.square(scores[:k]).sum()
            ratio = explained / max(left[0, 0] - explained, 1e-15 * left[0, 0])
            pvalues.append(fdtrc(k, freedom - k, ratio * (freedom - k) / k))
        else:
            spread = np.linalg.pinv(by_group[:k] @ by_group[:k].T)
            pvalues.append(chdtrc(k, scores[:k] @ spread @ scores[:k]))
    cauchy = np.mean(1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 0.99)))
    return float(np.arctan2(1, cauchy) / np.pi)
