"""The test that a term has no effect."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..problem.layout import RESPONSE
from ..problem.levels import Levels
from ..problem.moments import RowMoments
from ..problem.ridge import whitener
from ..terms.basis import Basis
from .regression import Regression

SIZES = (1, 2, 4, 8, 16, 32)


class Test(NamedTuple):
    pvalue: float
    obstacle: str | None = None  # why there is none, as a clause


DETERMINED = Test(np.nan, "the other terms can fit all that it could")
NO_NOISE = Test(np.nan, "the other terms leave no residual")
FEW_ROWS = Test(np.nan, "too few rows are left to measure the noise")
FEW_GROUPS = Test(np.nan, "there are too few groups")


def no_effect_test(adjusted: Regression, component: int, basis: Basis) -> Test:
    """A score test: against the regression without the term, so that its mu plays no part."""
    rows = adjusted.data.rows
    if rows and rows.groups is not None and not rows.groups.any():
        return FEW_GROUPS
    if basis.random:
        return _random_effect_test(adjusted, component)
    term = adjusted.data.layout.terms[component]
    null = adjusted.without(term).refitted()
    if basis.exchangeable and null.sandwich is None:
        return _columns_test(null, term)
    found = _leading_test(null, term, basis)
    return found._replace(pvalue=float(np.minimum(basis.looks * found.pvalue, 1)))


def _random_effect_test(adjusted: Regression, component: int) -> Test:
    layout, rows = adjusted.data.layout, adjusted.data.rows
    assert rows
    if (levels := rows.levels) and component in levels.components:
        effect = levels.components.index(component)
        null, codes = adjusted.absorbing(levels.without(effect)).refitted(), levels.codes
        by = null.rows.decorrelated(levels.multipliers[effect])
        trusting = _absorbed_test(null, levels, effect)
    else:
        term = layout.terms[component]
        null = adjusted.without(term).refitted()
        dummies = rows.table[layout.sources(term)] + layout.shift[term[:: layout.copies], None]
        codes, by = np.abs(dummies).argmax(axis=0), dummies.sum(axis=0)
        trusting = _columns_test(null, term)
    groups = rows.groups
    if groups is not None and _lies_within(codes[by != 0], groups[by != 0]):
        groups = None  # The effect is their own dependence, and to allow for that would hide it.
    if groups is None and adjusted.data.weighting.kind == "sampling":
        groups = np.arange(len(codes))
    if groups is None or trusting is DETERMINED:
        return trusting
    places = groups, codes
    by_class = [sparse.csr_array((each * by, places)) for each in null.weighted_residuals]
    return _agreement_test(sparse.hstack(by_class, "csr"))


def _lies_within(codes: Array, groups: Array) -> bool:
    """Whether most rows are in levels that do not span several groups."""
    count = groups.max(initial=0) + 1
    spans = np.bincount(np.unique(codes * count + groups) // count)
    return bool(2 * np.sum(spans[codes] == 1) > len(codes))


def _columns_test(null: Regression, term: Array) -> Test:
    left = null.leftover(np.concatenate([RESPONSE, term]))
    if np.trace(left[1:, 1:]) <= 1e-10 * null.moments.diagonal[term].sum():
        return DETERMINED
    return _variance_test(null, left[1:, 0], np.trace(left[1:, 1:]), np.square(left[1:, 1:]).sum())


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


def _variance_test(null: Regression, scores: Array, trace: float, squares: float) -> Test:
    """The test of a variance component, by the sum of the squared scores.

    `trace` and `squares` are the sums of their covariance's diagonal and squared entries. The sum
    is taken for one of equal terms with the same mean and variance, as it is in a balanced design.
    """
    total = null.leftover(RESPONSE)[0, 0]
    if total <= 0:
        return NO_NOISE
    if squares <= 0:  # All of it was rounding.
        return DETERMINED
    if trace**2 / squares > _freedom(null) - 1:
        return FEW_ROWS
    return Test(_pvalue(null, trace**2 / squares, scores @ scores * trace / squares, total))


def _agreement_test(scores: sparse.csr_array) -> Test:
    """The same test from each group's own scores, as (group, level), trusting no variance.

    Without an effect, the products of different groups' scores add up to zero on average, with a
    variance that those products show. The sum is as skewed as a chi-square of the same rank.
    """
    from scipy.special import chdtrc

    own, totals, between = (scores * scores).sum(axis=1), scores.sum(axis=0), scores.T @ scores
    squares = (between * between).sum()
    if (variance := 2 * (squares - own @ own)) <= 1e-10 * squares:
        return FEW_GROUPS
    rank, excess = own.sum() ** 2 / squares, totals @ totals - own.sum()
    return Test(float(chdtrc(rank, max(rank + excess * np.sqrt(2 * rank / variance), 0))))


def _absorbed_test(null: Regression, levels: Levels, effect: int) -> Test:
    moments, by = null.rows, levels.multipliers[effect]
    assert isinstance(moments, RowMoments)

    def by_level(values: Array) -> Array:
        return levels.sums(moments.weighted(values))[..., effect]

    columns = moments.centred(null.columns)
    level = np.full(len(by), null.data.layout.intercept / np.sqrt(moments.total))
    # The scores' covariance is a diagonal, less the products of these.
    diagonal, shares = by_level(by), by_level(np.vstack([null.white @ columns, level]))
    taken = np.square(shares).sum(axis=0)
    if (trace := np.sum(diagonal - taken)) <= 1e-10 * diagonal.sum():
        return DETERMINED
    squares = diagonal @ (diagonal - 2 * taken) + np.square(shares @ shares.T).sum()
    scores = by_level(moments.centred(RESPONSE)[0] - null.coef @ columns)
    return _variance_test(null, scores, trace, squares)


def _leading_test(null: Regression, term: Array, basis: Basis) -> Test:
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
    if left[0, 0] <= 0:
        return NO_NOISE
    if not counts:
        return DETERMINED if not len(keep) else FEW_ROWS if sandwich is None else FEW_GROUPS
    pvalues = []
    by_group = None if sandwich is None else sandwich.scores(mix @ null.residualised(term))
    for k in counts:
        if by_group is None:
            pvalues.append(_pvalue(null, k, np.square(scores[:k]).sum(), left[0, 0]))
        else:
            spread = np.linalg.pinv(by_group[:k] @ by_group[:k].T)
            pvalues.append(chdtrc(k, scores[:k] @ spread @ scores[:k]))
    return Test((np.sort(pvalues) * len(counts) / np.arange(1, len(counts) + 1)).min())
