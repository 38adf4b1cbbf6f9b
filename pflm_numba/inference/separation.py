"""Finding scalars that predict some outcomes perfectly, so that their likelihood has no maximum."""

import numpy as np

from ..arrays import Array, blocks
from ..errors import listed
from ..estimate import Estimate
from ..tuning.search import SEPARATED
from .newton import Glm

# Scalars are tried together only while that is cheap, and while chance alone would not separate.
MOST_TOGETHER, ROWS_EACH = 100, 4
CONSEQUENCE = (
    "Only the penalties and tol keep the coefficients finite, so predictions for such rows may be "
    "too extreme, and intervals are rough. Merge rare levels, or leave out what gives y away."
)


def separation(estimate: Estimate, names: list[str]) -> str | None:
    """A sentence on what separates the outcomes of a binomial or Poisson fit, if anything does."""
    layout, rows = estimate.data.layout, estimate.data.rows
    if layout.family == "gaussian" or rows is None or estimate.eta is None:
        return None
    y, binary = rows.table[0], layout.family == "binomial"
    alone = [
        names[part.start + j]
        for part in blocks(len(names), len(y))
        for j in np.flatnonzero(_separate_alone(rows.table[layout.scalars[part]], y, binary))
    ]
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
        terms = estimate.eta - rows.offset
        ordered = few and terms[y == 0].max() < terms[y == 1].min()
        if ordered or estimate.deviance < SEPARATED * estimate.null_loss:
            return "The model separates the two classes perfectly."
    return None


def _separate_alone(columns: Array, y: Array, binary: bool) -> Array:
    """Flag each column that has a cut with only one outcome on a side, and no mixing across it."""
    if y.all():
        return np.zeros(len(columns), bool)
    zeros, events = columns[:, y == 0], columns[:, y > 0]
    low, high = events.min(axis=1), events.max(axis=1)
    one_sided = (zeros.max(axis=1) <= low) | (zeros.min(axis=1) >= high)
    # A count's mean may not run to infinity, so the rows with counts must all lie on the cut.
    return np.asarray(one_sided & (np.ptp(columns, axis=1) > 0) & (binary | (low == high)))
