"""Finding unpenalised scalars that are linearly dependent, exactly or to working precision.

The solvers work on the Gram matrix X'WX, which has the square of the design matrix's condition
number. So they treat a column that is nearly a combination of others as if it were one, and their
duality gap cannot see what it would add. The rows can. With K a well-conditioned subset of the
columns and S the rest, the residuals

    R = X_S - X_K B,    B = (X_K'W X_K)^-1 X_K'W X_S

are formed from the rows. [X_K, R] spans the same space, and its Gram matrix H holds the digits that
were lost, as in the second pass of CholeskyQR2. If R is rounding error, the aliasing is exact. If
not, the Newton decrement g'H^-1 g estimates how far the objective is above its minimum.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..design.design import Design
from ..design.options import Options
from ..engine.cholesky import Cholesky
from ..engine.columns import Dense, side_by_side
from ..engine.least_squares import PenalizedLeastSquares
from ..engine.memory_rows import MemoryRows
from ..engine.moments import Moments, entries_of
from ..engine.products import ONES, RowProducts, SummedSets
from ..engine.rows import Point, Query
from ..errors import listed, warn
from ..inference.regression import Regression
from ..training.layout import Layout
from ..training.observed import Solution
from ..training.sources import Source
from .estimate import Estimate, warn_unconverged

# Up to this variance inflation factor, the Gram matrix gives a coefficient to six digits.
MOST_INFLATION = 1e10
# A sum that cancels to this fraction of its terms is rounding error, even in data stored with 15
# digits. For a sum of squares it leaves three digits, which is where the solvers drop a column.
ROUNDING = 1e-13
# A column that keeps more of its variance than this under the rows' own weights is not aliased,
# whatever the working weights say: those vanish where outcomes are separated.
MOST_UNEXPLAINED = 1e-8
# A loss without an intercept cancels terms of about a column's variance in its Hessian. Rounding
# leaves 1e-16 of that, which this fraction of the variance turns into an inflation of 1e12.
CANCELLED = 1e-4
LEAST_PART = 1e-6  # of the largest term in a linear combination, for a column to count as involved
MOST_EXAMINED = 32  # Each costs a dense column, and so many are enough for a warning.
MOST_WIDE = 1000  # Beyond this, the Gram matrix of more columns than rows costs more than the fit.
MOST_NAMED = 10
# These bases add up to 1 by design. The summary mentions that, and it needs no warning.
SPANS_CONSTANT = re.compile(r"\b(cc|cr|cs)\(|\bbs\(.*include_intercept\s*=\s*True")


class _Aliasing(NamedTuple):
    """Each array holds columns of the design matrix that take part in a linear dependence."""

    exact: Array
    near: Array
    unresolved: Array  # those of `near` that the Gram matrix cannot tell apart
    decrement: float
    is_complete: bool  # whether that allows for every scalar, with no lasso and none unexamined


def with_rank_checked(
    result: Estimate, source: Source, names: Sequence[str], terms: Sequence[str], options: Options
) -> Estimate:
    """The estimate with a gap that allows for aliasing. Warns of that, and of a gap above `tol`.

    `names` and `terms` have an entry for each scalar.
    """
    solution, layout = result.solution, result.solution.data.layout
    free = np.sort(layout.scalars[layout.unpenalized | (solution.lam == 0)])
    # More columns than rows are dependent as a matter of course, and a perfect fit is an optimum.
    is_wide = len(free) + layout.intercept > solution.data.nobs
    is_skipped = is_wide and (result.within(result.objective, options.tol) or len(free) > MOST_WIDE)
    aliasing = _aliasing(solution, source, free) if len(free) and not is_skipped else None
    if aliasing is None:
        warn_unconverged(result, options)
        return result

    def scalars(columns: Array) -> Array:
        return np.flatnonzero(np.isin(layout.scalars, columns))

    if not is_wide and len(exact := _without_splines(scalars(aliasing.exact), terms)):
        warn(
            "The design matrix is rank deficient, with aliased columns "
            f"{_named(exact, names, result.model.sizes)}. Each is constant or a linear combination "
            "of others, so its coefficient is not identified. Leave out the redundant ones."
        )
    # Rounding can make the duality gap far too large as well.
    gap = aliasing.decrement if aliasing.is_complete else max(aliasing.decrement, result.solver_gap)
    if len(aliasing.unresolved) or not result.within(max(gap, result.solver_gap), options.tol):
        result = replace(
            result, solver_gap=gap, bounded=result.bounded and gap == result.solver_gap
        )
    has_converged, cause = result.within(result.gap, options.tol), None
    if len(near := scalars(aliasing.unresolved if has_converged else aliasing.near)):
        cause = (
            "The design matrix is ill-conditioned, with nearly aliased columns "
            f"{_named(near, names, result.model.sizes)}. Their coefficients and intervals are "
            "unreliable. Leave some out, or centre a variable before taking its powers, as "
            "poly(x, degree) does."
        )
        if has_converged:
            warn(cause)
    warn_unconverged(result, options, None if has_converged else cause)
    return result


def _named(scalars: Array, names: Sequence[str], sizes: Array) -> str:
    zeros = [names[j] for j in scalars if sizes[j] == 0]
    nonzeros = [names[j] for j in scalars if sizes[j] != 0]
    left_out = f" (the fit leaves {listed(zeros)} at zero)" if zeros and nonzeros else ""
    return listed(zeros + nonzeros, MOST_NAMED) + left_out


def _without_splines(scalars: Array, terms: Sequence[str]) -> Array:
    """The scalars but for spline bases that span the constant, and terms that those multiply."""
    splines = {terms[j] for j in scalars if SPANS_CONSTANT.search(terms[j])}
    products = [set(term.split(":")) for term in splines]
    return scalars[
        [all(set(terms[j].split(":")) - factors for factors in products) for j in scalars]
    ]


def _aliasing(solution: Solution, source: Source, free: Array) -> _Aliasing | None:
    """None, without a pass over the rows, if the `free` columns are well conditioned."""
    data, moments = solution.data, solution.moments
    n_eta, has_level = moments.n_eta, data.layout.family.loss.has_level
    means, deviations = (values[free] for values in data.spread)
    # One linear predictor's coefficients show any dependence among the columns.
    entries = entries_of(free, n_eta)[::n_eta]
    squares = moments.products.squares[free * n_eta] + CANCELLED * deviations**2 * (not has_level)
    kept, chol, has_dropped = _well_conditioned(moments, entries, squares)
    if kept.all():
        return None
    suspects = np.flatnonzero(~kept)
    suspects = suspects[np.argsort(deviations[suspects] == 0, kind="stable")][:MOST_EXAMINED]
    combinations = np.zeros((len(free), len(suspects)))
    combinations[kept] = -chol.solve(moments.block(entries[kept], entries[suspects]))
    combinations[suspects, np.arange(len(suspects))] = 1.0
    is_centred = data.layout.intercept or not has_level
    centres = means @ combinations * is_centred
    second = _SecondPass(solution, source, free, kept, np.vstack([-centres, combinations]))

    # The data are rounded relative to their magnitudes, which are put on the working weights here.
    magnitudes = np.hypot(means + data.layout.shift[free], deviations)
    spreads = deviations if is_centred else magnitudes
    magnitudes = magnitudes * np.sqrt(squares) / np.where(spreads > 0, spreads, np.inf)
    noise = np.square(ROUNDING * magnitudes @ abs(combinations))
    noise += ROUNDING * second.squares * (not has_level)  # as for what is constant within strata
    is_exact = second.gram.diagonal() <= noise
    is_near = ~is_exact & (second.squares <= MOST_UNEXPLAINED * (spreads @ abs(combinations)) ** 2)
    if not (is_exact | is_near).any():
        return None
    parts = abs(combinations) * np.sqrt(squares)[:, None]
    inflation = Cholesky(second.gram, noise).variances * parts.sum(axis=0) ** 2
    is_unresolved = is_near & (has_dropped | (inflation > 1 / ROUNDING))
    takes_part = parts > LEAST_PART * parts.max(axis=0)
    takes_part[suspects, np.arange(len(suspects))] = True
    exact, near, unresolved = (
        free[takes_part[:, flags].any(axis=1)] for flags in (is_exact, is_near, is_unresolved)
    )
    decrement = second.decrement(np.where(is_exact, np.inf, noise))
    is_complete = kept.sum() + len(suspects) == len(data.layout.scalars)
    return _Aliasing(exact, near, unresolved, decrement, is_complete)


def _well_conditioned(
    moments: Moments, entries: Array, squares: Array
) -> tuple[Array, Cholesky, bool]:
    """A well-conditioned subset's flags and Cholesky factor, and whether any entry is aliased."""
    kept, has_dropped = np.ones(len(entries), bool), None
    while True:
        chol = moments.cholesky(entries[kept], np.zeros(kept.sum()))
        inflation = np.where(chol.kept, chol.variances * squares[kept], np.inf)
        has_dropped = not chol.kept.all() if has_dropped is None else has_dropped
        if not (count := np.count_nonzero(inflation > MOST_INFLATION)):
            return kept, chol, has_dropped
        # Leaving out a few often makes the others well conditioned.
        count = np.count_nonzero(~chol.kept) or 1 + count // 10
        kept[np.flatnonzero(kept)[np.argsort(inflation)[-count:]]] = False


class _SecondPass:
    """The quadratic approximation at the solution, in the columns [X_O, X_K, R].

    X_O has the terms and the lasso's active set.
    """

    def __init__(
        self, solution: Solution, source: Source, free: Array, kept: Array, combinations: Array
    ) -> None:
        """R is `combinations` of the ones and the `free` columns."""
        data, fitted = solution.data, Regression.of_fit(solution)
        n_eta, count = fitted.moments.n_eta, combinations.shape[1]
        point = Point(np.atleast_2d(solution.coef).T, np.atleast_2d(solution.effects).T)
        others = ~np.isin(fitted.entries, entries_of(free, n_eta))
        columns = np.append(fitted.data.layout.sources(fitted.entries[others]), free[kept])
        summed = partial(_summed, point, columns, np.append(ONES, free), combinations)
        if data.in_memory:
            sums = summed(data.in_memory)
        else:
            sums = source.total(partial(_on_design, summed, data.layout, data.weighting.total))
        self.moments = moments = Moments(sums.products[0], data.ranef, fitted.moments.intercept)
        self.squares = sums.squares

        self.ridge = np.append(fitted.ridge[others], np.zeros(kept.sum() * n_eta))
        self.gradient = moments.products.response(1 + np.arange(len(columns) + count))
        self.gradient[: len(self.ridge)] -= self.ridge * point.coef[columns].ravel()
        self.gradient[np.flatnonzero(fitted.ridge[others] == 0)] = 0.0  # The lasso balances it.

        entries = np.arange(1 + others.sum(), moments.width, n_eta)
        basis, residuals = entries[:-count], entries[-count:]
        on_basis = PenalizedLeastSquares(moments, basis, np.zeros(len(basis)))
        self.gram = on_basis.schur(residuals)  # of R, given X_K

    def decrement(self, noise: Array) -> float:
        """`noise` is a ridge on each column of R, so that rounding is not taken for signal."""
        ridge = np.append(self.ridge, noise.repeat(self.moments.n_eta))
        used = np.flatnonzero(ridge < np.inf)
        chol = self.moments.cholesky(1 + used, ridge[used])
        return float(np.square(chol.forward(self.gradient[used])).sum())


@dataclass(frozen=True, eq=False)
class _Sums:
    products: SummedSets  # whose products with the response are the scores
    squares: Array  # of R, under the rows' own weights

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.products + other.products, self.squares + other.squares)


def _summed(
    point: Point, columns: Array, inputs: Array, combinations: Array, rows: MemoryRows
) -> _Sums:
    residuals = Dense(rows.X.take(inputs).times(combinations.T))
    X = side_by_side([rows.X.take(np.append(ONES, columns)), residuals])
    here = rows.evaluate(Query(point, exact=True))
    products = RowProducts(X, rows.Z, here.derivatives, 0 * here.linear, here.residual)
    return _Sums(SummedSets.of([products.summed()]), residuals.squares(rows.weights))


def _on_design(
    summed: Callable[[MemoryRows], _Sums], layout: Layout, total_weight: float, design: Design
) -> _Sums:
    return summed(layout.rows(design, total_weight))
