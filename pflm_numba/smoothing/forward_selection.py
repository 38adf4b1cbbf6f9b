"""The scalars to hold as fixed effects while something else is estimated."""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.moments import Moments
from ..training.observed import TrainingData

PATIENCE = 10
# One pass over the rows fetches the moments of this many of the likeliest next columns.
FETCHED = 32


class Selection(NamedTuple):
    kept: Array
    ranked: Array  # all the scalars: by the most that each would have added at any step


def forward_selection(
    moments: Moments, scalars: Array, shares: Array, data: TrainingData, design_effect: float = 1.0
) -> Selection:
    """The columns among `scalars` that a greedy search keeps, by the extended BIC.

    The ridge block is regressed out first: `shares` are those of [response, scalars], as in
    defines them. A scalar's columns, one for each linear predictor, are taken together.
    """
    nobs, size = data.observations / design_effect, moments.n_eta
    columns, groups = np.concatenate([[0], scalars]), 1 + np.arange(len(scalars)).reshape(-1, size)
    squares = moments.squares(columns)
    spread = squares - np.square(shares).sum(axis=0)
    score = moments.block(columns[:1], columns)[0] - shares[:, 0] @ shares
    price = size * math.log(nobs / size) + 2 * math.log(
        1 + np.sum(~data.layout.unpenalized) / data.layout.copies
    )
    floor, criterion, least, best_count = 1e-9 * squares, 0.0, 0.0, 0
    chosen: list[int] = []
    decrement = np.zeros(len(groups))
    fetched: dict[int, Array] = {}
    most = min(nobs // 4, data.rank // 2)
    while len(chosen) < min(most, best_count + PATIENCE * size) and spread[0] > floor[0]:
        gains = (score / np.where(spread > floor, spread, np.inf) * score)[groups].sum(axis=1)
        # As a share of what is left, so that early and late steps compare.
        decrement, members = np.maximum(decrement, gains / spread[0]), groups[gains.argmax()]
        if gains.max() <= 0:
            break
        if members[0] not in fetched:
            likely = groups[np.argsort(-gains, kind="stable")[:FETCHED]].ravel()
            fetched.update(zip(likely, moments.block(columns[likely], columns), strict=True))
        before = spread[0]
        for j in members:
            if spread[j] > floor[j]:
                row = (fetched[j] - shares[:, j] @ shares) / spread[j] ** 0.5
                shares = np.vstack([shares, row])
                spread = spread - row**2
                score = score - row[0] * row
        criterion += price + nobs * math.log(max(spread[0] / before, 1e-12))
        chosen.extend(columns[members])
        if criterion < least:
            least, best_count = criterion, len(chosen)
    ranked = columns[groups[np.argsort(-decrement, kind="stable")]].ravel()
    return Selection(np.sort(np.array(chosen[:best_count], np.int64)), ranked)
