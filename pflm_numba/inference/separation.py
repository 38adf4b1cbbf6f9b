"""Finding scalars that predict some outcomes perfectly, so that their likelihood has no maximum."""

from collections import Counter
from functools import partial

import numpy as np

from ..arrays import Array, blocks
from ..errors import listed
from ..estimate import Estimate
from ..tuning.search import SEPARATED
from .refit import Glm

# Scalars are tried together only while that is cheap, and while chance alone would not separate.
MOST_TOGETHER, ROWS_EACH = 100, 4
CONSEQUENCE = (
    "Only the penalties and tol keep the coefficients finite, so predictions for such rows may be "
    "too extreme, and intervals are rough. Merge rare levels, or leave out what gives y away."
)


def separation(estimate: Estimate, names: list[str], terms: list[str]) -> str | None:
    """A sentence on what separates the outcomes of a binomial or Poisson fit, if anything does.

    `names` and `terms` have an entry for each scalar.
    """
    layout, rows = estimate.data.layout, estimate.data.rows
    if layout.family == "gaussian" or rows is None or estimate.eta is None:
        return None
    y, binary = rows.table[0], layout.family == "binomial"
    separate = partial(_separate_alone, y=y, binary=binary, any_cut=layout.intercept)
    alone = [
        names[part.start + j]
        for part in blocks(len(names), len(y))
        for j in np.flatnonzero(separate(rows.table[layout.scalars[part]]))
    ]
    # A factor's reference level has no dummy, but is where the others add up to nothing.
    for term, count in Counter(terms).items():
        if count > 1 and not alone:
            others = rows.table[layout.scalars[np.array(terms) == term]].sum(axis=0)
            if separate(others[None])[0]:
                alone.append(term)
    if alone:
        return f"The outcomes are separated: {listed(alone)} separates some rows perfectly."
    most = min(MOST_TOGETHER, len(y) // ROWS_EACH)
    few = len(names) <= most
    columns = layout.scalars if few else layout.scalars[layout.unpenalized][:most]
    if len(columns) > 1:
        values, equal = rows.table[columns], np.full(len(y), 1 / len(y))
        values -= estimate.data.moments.mean[columns, None]
        ridge = np.zeros(len(columns))
        glm = Glm(layout.family, y, 0 * y, equal, len(y), values, ridge, layout.intercept)
        if glm.solve().diverged:
            return "The outcomes are separated: a sum of scalars separates some rows perfectly."
    if binary:
        scores = estimate.eta - rows.offset
        highest, lowest = scores[y == 0].max(), scores[y == 1].min()
        ordered = few and (highest < lowest if layout.intercept else highest < 0 < lowest)
        if ordered or estimate.deviance < SEPARATED * estimate.null_loss:
            return "The model separates the two classes perfectly."
    return None


def _separate_alone(columns: Array, y: Array, binary: bool, any_cut: bool) -> Array:
    """Flag each column that has a cut with only one outcome on a side, and no mixing across it.

    Without an intercept to move it, `any_cut` is False and the cut must be at zero.
    """
    flags = np.zeros(len(columns), bool)
    if y.all():
        return flags
    zeros, events = columns[:, y == 0], columns[:, y > 0]
    extremes = np.array([[own.min(axis=1), own.max(axis=1)] for own in (zeros, events)])
    # Turned upside down, a column's least and largest values change places.
    for (_, highest_zero), (low, high) in (extremes, -extremes[:, ::-1]):
        cut = low if any_cut else 0.0
        # A count's mean may not run to infinity, so the rows with counts must all lie on the cut.
        flags |= (highest_zero <= cut) & (cut <= low) & (binary | (high == cut))
    return np.asarray(flags & (np.ptp(extremes, axis=(0, 1)) > 0))
