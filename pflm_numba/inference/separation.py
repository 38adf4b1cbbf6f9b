"""Finding scalars that predict some outcomes perfectly, so that their likelihood has no maximum."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import blocks
from ..errors import listed
from ..estimate import Estimate
from ..tuning.search import SEPARATED

# Scalars are tried together only while that is cheap, and while chance alone would not separate.
MOST_TOGETHER, ROWS_EACH = 100, 4
CONSEQUENCE = (
    "Only the penalties and tol keep the coefficients finite, so predictions for such rows may be "
    "too extreme, and intervals are rough. Merge rare levels, or leave out what gives y away."
)


def separation(estimate: Estimate, names: list[str], terms: list[str]) -> str | None:
    """A sentence on what separates the outcomes, if anything does.

    `names` and `terms` have an entry for each scalar.
    """
    data, eta = estimate.solution.data, estimate.solution.eta
    layout, rows = data.layout, data.rows
    if layout.family.least_squares or rows is None or eta is None:
        return None
    y, family = rows.y, layout.family
    separate = partial(family.separating, y=y, any_cut=layout.intercept)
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
        values -= data.moments.mean[columns, None]
        plain = replace(rows, weights=equal, offset=np.zeros(len(y)), levels=None)
        glm = plain.glm(layout, values, np.zeros(len(columns) * family.depth), len(y))
        if glm.solve().diverged:
            return "The outcomes are separated: a sum of scalars separates some rows perfectly."
    if family.separable:
        scores = eta - rows.offset
        ordered = few and family.classifies_perfectly(y, scores, layout.intercept)
        if ordered or estimate.deviance < SEPARATED * estimate.null_loss:
            return f"The model separates the {'' if family.axes else 'two '}classes perfectly."
    return None
