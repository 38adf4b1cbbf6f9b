"""The test that a term has no effect."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Matrix
from ..engine.cholesky import inverse_root
from ..engine.moments import RESPONSE
from ..smoothing.spectrum import LOWEST
from ..terms.basis import Basis
from .dropped import Dropped, can_be_dropped
from .regression import Regression

SIZES = (1, 2, 4, 8, 16, 32, 64, 128)  # The last reach a signal that lies under a rich baseline.
MOST_FEATURES = 2 * SIZES[-1]  # A basis has its strongest first, so these hold those components.
# A p-value is beyond doubt if one less it is one.
OVERWHELMING, UNREMARKABLE = 1e-16, 0.3
# Root mean square changes in the linear predictor, within which the working weights are kept.
SHORT_STEP, LONG_STEP = 0.03, 0.2

Null: TypeAlias = Regression | Dropped


class Test(NamedTuple):
    pvalue: float
    obstacle: str | None = None  # why there is none, as a clause


DETERMINED = Test(np.nan, "the other terms can fit all that it could")
NO_NOISE = Test(np.nan, "the other terms leave no residual")
FEW_ROWS = Test(np.nan, "too few rows are left to measure the noise")
FEW_GROUPS = Test(np.nan, "there are too few groups")


def no_effect_test(adjusted: Regression, component: int, basis: Basis) -> Test:
    """A score test: against the regression without the term, so that its mu plays no part."""
    if adjusted.groups is not None and not adjusted.groups.any():
        return FEW_GROUPS
    if basis.random:
        effect = adjusted.moments.ranef.components.index(component)
        return _at_null(adjusted.without_effect(effect), partial(_random_effect_test, effect))
    term = adjusted.data.layout.terms[component]
    is_quick = not adjusted.needs_sandwich and can_be_dropped(adjusted, term)
    dropped = Dropped(adjusted, term) if is_quick else None
    if dropped and _stands(found := _term_test(dropped.term, basis, dropped), dropped):
        return found
    if (null := adjusted.strong.without(term)).is_wide:
        null, _ = null.in_row_span(term)
        term = len(null.columns) + 1 + np.arange(len(term))
    test = partial(_term_test, term, basis)
    return test(null.refitted()) if dropped else _at_null(null, test)


def _at_null(null: Regression, test: Callable[[Regression], Test]) -> Test:
    """The loss is linearised at the fit, where it is factored already.

    It is refitted only if the null regression lies far from there, and the verdict could change.
    """
    found = test(null)
    return found if _stands(found, null) else test(null.refitted())


def _stands(found: Test, null: Null) -> bool:
    approx = null.approx
    if approx is None or approx.rows.loss.quadratic or null.one_step or found.pvalue < OVERWHELMING:
        return True
    if approx.rows.loss.pools_curvature:
        return False
    # Weights that are a little out of date could not make a large p-value small.
    no_step = LONG_STEP if found.pvalue > UNREMARKABLE else SHORT_STEP
    return not null.firth and null.quadratic_form <= no_step**2 * approx.information


def _term_test(term: Array, basis: Basis, null: Null) -> Test:
    if basis.exchangeable and null.sandwich is None:
        return _columns_test(null, term)
    found = _leading_test(null, term, basis)
    return found._replace(pvalue=float(np.minimum(basis.looks * found.pvalue, 1)))


def _random_effect_test(effect: int, null: Regression) -> Test:
    trusting, groups, rows = _levels_test(null, effect), null.groups, null.data.in_memory
    if rows is None or trusting is DETERMINED:
        return trusting
    multipliers = rows.Z.sparse()[null.moments.ranef.span(effect)].tocoo()
    codes, at = (each[multipliers.data != 0] for each in multipliers.coords)
    if groups is not None and _lies_within(codes.astype(np.int64), groups[at]):
        groups = None  # The effect is their own dependence, and to allow for that would hide it.
    if groups is None and not null.trusts_rows:
        groups = np.arange(len(rows.y))
    if groups is None:
        return trusting
    by_group = (
        sparse.csr_array((each, (groups, np.arange(len(groups)))))
        for each in null.weighted_residuals
    )
    return _agreement_test(sparse.hstack([each @ multipliers.T for each in by_group], "csr"))


def _lies_within(codes: Array, groups: Array) -> bool:
    """Whether most rows are in levels that do not span several groups."""
    count = groups.max(initial=0) + 1
    spans = np.bincount(np.unique(codes * count + groups) // count)
    return bool(2 * np.sum(spans[codes] == 1) > len(codes))


def _columns_test(null: Null, term: Array) -> Test:
    left = null.leftover(np.concatenate([RESPONSE, term]))
    if np.trace(left[1:, 1:]) <= 1e-10 * null.moments.squares(term).sum():
        return DETERMINED
    return _variance_test(null, left[1:, 0], np.trace(left[1:, 1:]), np.square(left[1:, 1:]).sum())


def _pvalue(null: Null, count: float, explained: float, total: float) -> float:
    """Of `count` directions explaining so much of the residual's mean square, `total`."""
    from scipy.special import chdtrc, fdtrc

    ratio, rest = explained / max(total - explained, 1e-15 * total), null.contrasts - count
    estimated = fdtrc(count, rest, ratio * rest / count)
    return null.data.layout.family.distribution.pvalue(
        estimated, chdtrc(count, explained * null.data.effective_size)
    )


def _variance_test(null: Null, scores: Array, trace: float, squares: float) -> Test:
    """The test of a variance component, by the sum of the squared scores.

    `trace` and `squares` are the sums of their covariance's diagonal and squared entries. The sum
    is taken for one of equal terms with the same mean and variance, as it is in a balanced design.
    """
    total = null.leftover(RESPONSE)[0, 0]
    if total <= 0:
        return NO_NOISE
    if squares <= 0:  # All of it was rounding.
        return DETERMINED
    if trace**2 / squares > null.contrasts - 1:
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


def _levels_test(null: Regression, effect: int) -> Test:
    """The scores' covariance is a sparse matrix, less products of sparse and of dense shares."""
    moments = null.moments
    own, head, rest = moments.level_shares(effect)
    first, with_columns = moments.level_block(effect, np.append(RESPONSE, null.columns))
    rest = np.vstack([rest, first, null.white.forward(with_columns[1:])])
    if (trace := own.trace() - (head * head).sum() - np.square(rest).sum()) <= 1e-10 * own.trace():
        return DETERMINED
    squares = (
        (own * own).sum() - 2 * ((head @ own) * head).sum() - 2 * np.vdot(own @ rest.T, rest.T)
    )
    squares += _squared_gram(head) + 2 * np.square(head @ rest.T).sum() + _squared_gram(rest)
    return _variance_test(null, with_columns[0] - null.coef @ with_columns[1:], trace, squares)


def _squared_gram(rows: Matrix) -> float:
    """The sum of the squared products of the rows, which is that of the columns too."""
    by_row, by_column = (
        np.square((rows != 0).sum(axis=axis), dtype=float).sum() for axis in (1, 0)
    )
    gram = rows.T @ rows if by_row < by_column else rows @ rows.T
    return float((gram * gram).sum())


def _leading_test(null: Null, term: Array, basis: Basis) -> Test:
    """Score tests on the term's leading principal components, combined by Simes's rule.

    The components depend on neither the response nor mu, and hardly on the kernel, so tuning
    does not inflate the test. The tests are nested, and so positively dependent, as the rule needs.
    """
    from scipy.special import chdtrc

    count = len(basis) - basis.tailored  # the features that have not seen the response
    count = count if basis.exchangeable else min(count, MOST_FEATURES)
    copies = null.data.layout.copies
    term, overlap = term[: count * copies], basis.overlap()[:count, :count]
    left = null.leftover(np.concatenate([RESPONSE, term]))
    # To a basis that is free of the kernel.
    plain = np.kron(inverse_root(overlap, np.zeros(count)), np.eye(copies))
    sizes, vectors = np.linalg.eigh(plain @ left[1:, 1:] @ plain.T)
    scale = np.square(plain).sum(axis=0) @ null.moments.squares(term)
    # Unless the other terms determine them all, components count as far down as tuning goes.
    floor = LOWEST * scale if sizes.max(initial=0) > 1e-12 * scale else np.inf
    keep = np.flatnonzero(sizes > floor)[::-1][: SIZES[-1] * copies]
    matrix = (vectors[:, keep] / np.sqrt(sizes[keep])).T @ plain
    scores, sandwich = matrix @ left[1:, 0], null.sandwich
    room = null.contrasts / 2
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
    by_group = None
    if isinstance(null, Regression) and sandwich is not None:
        by_group = sandwich.scores(matrix @ null.residualised(term))
    for k in counts:
        if by_group is None:
            pvalues.append(_pvalue(null, k, np.square(scores[:k]).sum(), left[0, 0]))
        else:
            spread = np.linalg.pinv(by_group[:k] @ by_group[:k].T)
            pvalues.append(chdtrc(k, scores[:k] @ spread @ scores[:k]))
    return Test((np.sort(pvalues) * len(counts) / np.arange(1, len(counts) + 1)).min())
