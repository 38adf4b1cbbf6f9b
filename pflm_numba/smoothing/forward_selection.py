"""Forward selection of the scalars to adjust for while other parameters are estimated.

The criterion is the extended BIC (Chen and Chen, 2008), n log RSS + k (log n + 2 log p) for k of p
candidates, which remains consistent when p exceeds n.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.moments import Moments
from ..training.observed import TrainingData

PATIENCE = 10  # steps without a new minimum of the criterion, after which the search stops
# One pass over the rows fetches the moments of this many of the likeliest next columns.
PREFETCHED = 32


class Selection(NamedTuple):
    kept: Array
    ranked: Array  # all the scalars, by their largest relative reduction of the RSS at any step


def forward_selection(
    moments: Moments,
    scalars: Array,
    projections: Array,
    data: TrainingData,
    design_effect: float = 1.0,
) -> Selection:
    """The entries among `scalars` that a greedy search keeps, by the extended BIC.

    The ridge block is regressed out first: `projections` are those of [response, scalars] on it. A
    scalar's entries, one for each linear predictor, enter together.
    """
    nobs, n_eta = data.observations / design_effect, moments.n_eta
    columns, groups = np.concatenate([[0], scalars]), 1 + np.arange(len(scalars)).reshape(-1, n_eta)
    squares = moments.squares(columns)
    residual_ss = squares - np.square(projections).sum(axis=0)
    score = moments.block(columns[:1], columns)[0] - projections[:, 0] @ projections
    penalty = n_eta * math.log(nobs / n_eta) + 2 * math.log(
        1 + np.sum(~data.layout.unpenalized) / data.layout.copies
    )
    floor, criterion, best, best_count = 1e-9 * squares, 0.0, 0.0, 0
    chosen: list[int] = []
    best_gains = np.zeros(len(groups))
    fetched: dict[int, Array] = {}
    max_count = min(nobs // 4, data.rank // 2)
    while len(chosen) < min(max_count, best_count + PATIENCE * n_eta) and residual_ss[0] > floor[0]:
        gains = (score / np.where(residual_ss > floor, residual_ss, np.inf) * score)[groups].sum(
            axis=1
        )
        # Relative to the current RSS, so that early and late steps are comparable.
        best_gains, members = np.maximum(best_gains, gains / residual_ss[0]), groups[gains.argmax()]
        if gains.max() <= 0:
            break
        if members[0] not in fetched:
            likely = groups[np.argsort(-gains, kind="stable")[:PREFETCHED]].ravel()
            fetched.update(zip(likely, moments.block(columns[likely], columns), strict=True))
        before = residual_ss[0]
        for j in members:
            if residual_ss[j] > floor[j]:
                row = (fetched[j] - projections[:, j] @ projections) / residual_ss[j] ** 0.5
                projections = np.vstack([projections, row])
                residual_ss = residual_ss - row**2
                score = score - row[0] * row
        criterion += penalty + nobs * math.log(max(residual_ss[0] / before, 1e-12))
        chosen.extend(columns[members])
        if criterion < best:
            best, best_count = criterion, len(chosen)
    ranked = columns[groups[np.argsort(-best_gains, kind="stable")]].ravel()
    return Selection(np.sort(np.array(chosen[:best_count], np.int64)), ranked)
