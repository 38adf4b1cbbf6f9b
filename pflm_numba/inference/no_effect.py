"""The test that a term has no effect."""

import numpy as np

from ..arrays import Array
from ..problem.layout import RESPONSE
from ..problem.levels import Levels
from ..problem.moments import RowMoments
from ..problem.ridge import whitener
from ..terms.basis import Basis
from .regression import Regression

SIZES = (1, 2, 4, 8, 16, 32)


def no_effect_pvalue(adjusted: Regression, component: int, basis: Basis) -> float:
    """A score test: against the regression without the term, so that its mu plays no part."""
    layout, rows = adjusted.data.layout, adjusted.data.rows
    if rows and rows.levels and component in rows.levels.components:
        effect = rows.levels.components.index(component)
        return _absorbed_pvalue(adjusted, rows.levels, effect)
    term = layout.terms[component]
    null = adjusted.without(term).refitted()
    if basis.exchangeable and null.sandwich is None:
        left = null.leftover(np.concatenate([RESPONSE, term]))
        if np.trace(left[1:, 1:]) <= 1e-10 * null.moments.diagonal[term].sum():
            return np.nan
        spread = np.trace(left[1:, 1:]), np.square(left[1:, 1:]).sum()
        return _variance_pvalue(null, left[1:, 0], *spread)
    return float(np.minimum(basis.looks * _leading_pvalue(null, term, basis), 1))


def _freedom(null: Regression) -> float:
    # Other terms are smoothed less than their prior asks, and so take up some of the residual.
    kept = np.divide(null.ridge, null.prior, out=np.ones(len(null.ridge)), where=null.prior > 0)
    return float(null.contrasts - null.edf @ (1 - kept))


def _pvalue(null: Regression, count: float, explained: float, total: float) -> float:
    """Of `count` directions explaining so much of the residual's mean square, `total`."""
    from scipy.special import chdtrc, fdtrc

    ratio, rest = explained / max(total - explained, 1e-15 * total), _freedom(null) - count
    estimated = fdtrc(count, rest, ratio * rest / count)
    return null.data.layout.family.pvalue(estimated, chdtrc(count, explained * null.data.mass))


def _variance_pvalue(null: Regression, scores: Array, trace: float, squares: float) -> float:
    """The test of a variance component, by the sum of the squared scores.

    `trace` and `squares` are the sums of their covariance's diagonal and squared entries. The sum
    is taken for one of equal terms with the same mean and variance, as it is in a balanced design.
    """
    total = null.leftover(RESPONSE)[0, 0]
    if total <= 0 or trace**2 / squares > _freedom(null) - 1:
        return np.nan
    return _pvalue(null, trace**2 / squares, scores @ scores * trace / squares, total)


def _absorbed_pvalue(adjusted: Regression, levels: Levels, effect: int) -> float:
    null = adjusted.absorbing(levels.without(effect)).refitted()
    moments, by = null.moments, levels.multipliers[effect]
    assert isinstance(moments, RowMoments)

    def by_level(values: Array) -> Array:
        return levels.sums(moments.weighted(values))[..., effect]

    columns = moments.centred(null.columns)
    level = np.full(len(by), null.data.layout.intercept / np.sqrt(moments.total))
    # The scores' covariance is a diagonal, less the products of these.
    diagonal, shares = by_level(by), by_level(np.vstack([null.white @ columns, level]))
    taken = np.square(shares).sum(axis=0)
    if (trace := np.sum(diagonal - taken)) <= 1e-10 * diagonal.sum():
        return np.nan
    squares = diagonal @ (diagonal - 2 * taken) + np.square(shares @ shares.T).sum()
    scores = by_level(moments.centred(RESPONSE)[0] - null.coef @ columns)
    return _variance_pvalue(null, scores, trace, squares)


def _leading_pvalue(null: Regression, term: Array, basis: Basis) -> float:
    """Score tests on the term's leading principal components, combined by Simes's rule.

    The components depend on neither the response nor mu, and hardly on the kernel, so tuning
    does not inflate the test. The tests are nested, and so positively dependent, as the rule needs.
    """
    from scipy.special import chdtrc

    count = len(basis) - basis.tailored  # the features that have not seen the response
    copies = null.data.layout.copies
    term, overlap = term[: count * copies], basis.overlap()[:count, :count]
    left = null.leftover(np.concatenate([RESPONSE, term]))
    # To a basis that is free of the kernel.
    plain = np.kron(whitener(overlap, np.zeros(count)), np.eye(copies))
    sizes, vectors = np.linalg.eigh(plain @ left[1:, 1:] @ plain.T)
    floor = 1e-12 * np.square(plain).sum(axis=0) @ null.moments.diagonal[term]
    keep = np.flatnonzero(sizes > floor)[::-1][: SIZES[-1] * copies]
    mix = (vectors[:, keep] / np.sqrt(sizes[keep])).T @ plain
    scores, sandwich = mix @ left[1:, 0], null.sandwich
    room = _freedom(null) / 2
    if sandwich is not None:
        room = max(sandwich.count / 4, min(sandwich.count - 1, 1))
    counts = sorted(
        {min(size * copies, len(keep)) for size in SIZES if size * copies <= room} - {0}
    )
    if not counts or left[0, 0] <= 0:
        return np.nan
    pvalues = []
    by_group = None if sandwich is None else sandwich.scores(mix @ null.residualised(term))
    for k in counts:
        if by_group is None:
            pvalues.append(_pvalue(null, k, np.square(scores[:k]).sum(), left[0, 0]))
        else:
            spread = np.linalg.pinv(by_group[:k] @ by_group[:k].T)
            pvalues.append(chdtrc(k, scores[:k] @ spread @ scores[:k]))
    return float((np.sort(pvalues) * len(counts) / np.arange(1, len(counts) + 1)).min())
