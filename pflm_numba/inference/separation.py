"""Finding scalars that predict some outcomes perfectly, so that their likelihood has no maximum."""

from dataclasses import replace
from itertools import chain, compress

import numpy as np

from ..arrays import Array, blocks
from ..errors import listed
from ..estimate import Estimate
from ..problem.extremes import Extremes, factor_columns
from ..problem.observed import Observed
from ..tuning.search import SEPARATED

# With this share of the null deviance left, a typical row's own class has a probability of 0.97.
NEARLY = 0.04
# Scalars are tried together only while that is cheap, and while chance alone would not separate.
MOST_TOGETHER, ROWS_EACH = 100, 4
CONSEQUENCE = (
    "Only the penalties and tol keep the coefficients finite, so predictions for such rows may be "
    "too extreme, and intervals are rough. Merge rare levels, or leave out what gives y away."
)


def separation(
    estimate: Estimate, names: list[str], terms: list[str], extremes: Extremes | None
) -> str | None:
    """A sentence on what separates the outcomes, if anything does.

    `names` and `terms` have an entry for each scalar. `extremes` stand for rows not in memory.
    """
    data = estimate.solution.data
    family = data.layout.family
    if family.least_squares:
        return None
    factors = factor_columns(terms)
    if extremes:
        flags = family.separating(extremes.values, extremes.y, data.layout.intercept)
    else:
        flags = _separating_alone(data, list(factors.values()))
    alone = list(compress(names, flags)) or list(compress(factors, flags[len(names) :]))
    if alone:
        return f"The outcomes are separated: {listed(alone)} separates some rows perfectly."
    if _separate_together(data):
        return "The outcomes are separated: a sum of scalars separates some rows perfectly."
    if family.separable and _fits_perfectly(estimate):
        return f"The model separates the {'' if family.axes else 'two '}classes perfectly."
    return None


def _separating_alone(data: Observed, factors: list[Array]) -> Array:
    """Flags for each scalar, and then for the sum of each factor's dummies."""
    layout, rows = data.layout, data.rows
    assert rows
    scalars = (rows.table[layout.scalars[part]] for part in blocks(len(layout.scalars), data.nobs))
    sums = (rows.table[layout.scalars[flags]].sum(axis=0, keepdims=True) for flags in factors)
    found = (
        layout.family.separating(each, rows.y, layout.intercept) for each in chain(scalars, sums)
    )
    return np.concatenate([np.zeros(0, bool), *found])


def _most_together(data: Observed) -> int:
    return min(MOST_TOGETHER, data.nobs // ROWS_EACH)


def _separate_together(data: Observed) -> bool:
    """On rows that are elsewhere, the refit for the intervals finds this out instead."""
    layout, rows, most = data.layout, data.rows, _most_together(data)
    few = len(layout.scalars) <= most
    columns = layout.scalars if few else layout.scalars[layout.unpenalized][:most]
    if rows is None or len(columns) < 2:
        return False
    values, equal = rows.table[columns], np.full(data.nobs, 1 / data.nobs)
    values -= data.moments.mean[columns, None]
    plain = replace(rows, weights=equal, offset=np.zeros(data.nobs), levels=None)
    ridge = np.zeros(len(columns) * layout.family.depth)
    return plain.glm(layout, values, ridge, data.nobs).solve().diverged


def _fits_perfectly(estimate: Estimate) -> bool:
    data, eta = estimate.solution.data, estimate.solution.eta
    layout, rows, left = data.layout, data.rows, estimate.deviance / estimate.null_loss
    if left < SEPARATED or rows is None or eta is None:
        return left < SEPARATED
    # A flexible term can put the rows in order while its penalty keeps every probability moderate.
    suspect = len(layout.scalars) <= _most_together(data) and (not layout.terms or left < NEARLY)
    return suspect and layout.family.classifies_perfectly(
        rows.y, eta - rows.offset, layout.intercept
    )
