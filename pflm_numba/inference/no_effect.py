"""The test that a term has no effect."""

import numpy as np

from ..arrays import Array
from ..problem.layout import RESPONSE
from ..problem.ridge import whitener
from ..terms.basis import Basis
from .regression import Regression

SIZES = (1, 2, 4, 8, 16, 32)


def no_effect_pvalue(adjusted: Regression, term: Array, basis: Basis) -> float:
    """Score tests on the term's leading principal components, combined by Simes's rule.

    The components depend on neither the response nor mu, and hardly on the kernel, so tuning
    does not inflate the test. The tests are nested, and so positively dependent, as the rule needs.
    """
    from scipy.special import chdtrc, fdtrc

    null = adjusted.without(term).refitted()
    count = len(basis) - basis.tailored  # the features that have not seen the response
    term, overlap = term[:count], basis.overlap()[:count, :count]
    left = null.leftover(np.concatenate([RESPONSE, term]))
    plain = whitener(overlap, np.zeros(count))  # to a basis that is free of the kernel
    sizes, vectors = np.linalg.eigh(plain @ left[1:, 1:] @ plain.T)
    floor = 1e-12 * np.square(plain).sum(axis=0) @ null.moments.diagonal[term]
    keep = np.flatnonzero(sizes > floor)[::-1][: SIZES[-1]]
    mix = (vectors[:, keep] / np.sqrt(sizes[keep])).T @ plain
    scores = mix @ left[1:, 0]
    # Other terms are smoothed less than their prior asks, and so take up some of the residual.
    lighter = 1 - np.divide(
        null.ridge, null.prior, out=np.ones(len(null.ridge)), where=null.prior > 0
    )
    freedom = null.contrasts - null.edf @ lighter
    sandwich, family = null.sandwich, null.data.layout.family
    room = freedom / 2 if sandwich is None else max(sandwich.count / 4, min(sandwich.count - 1, 1))
    counts = sorted({min(size, len(keep)) for size in SIZES if size <= room} - {0})
    if not counts or left[0, 0] <= 0:
        return np.nan
    pvalues = []
    by_group = None if sandwich is None else sandwich.scores(mix @ null.residualised(term))
    for k in counts:
        if by_group is not None:
            spread = np.linalg.pinv(by_group[:k] @ by_group[:k].T)
            pvalues.append(chdtrc(k, scores[:k] @ spread @ scores[:k]))
            continue
        explained = np.square(scores[:k]).sum()
        ratio = explained / max(left[0, 0] - explained, 1e-15 * left[0, 0])
        estimated = fdtrc(k, freedom - k, ratio * (freedom - k) / k)
        known = chdtrc(k, explained * null.data.mass)
        pvalues.append(family.pvalue(estimated, known))
    return float((np.sort(pvalues) * len(counts) / np.arange(1, len(counts) + 1)).min())
