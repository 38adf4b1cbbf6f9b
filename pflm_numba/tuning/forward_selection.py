"""The scalars to hold as fixed effects while something else is estimated."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..problem.moments import Moments

PATIENCE = 10
# One pass over the rows fetches the moments of this many of the likeliest next columns.
FETCHED = 32


class Selection(NamedTuple):
    kept: Array
    ranked: Array  # all the scalars: by the most that each would have added at any step


def forward_selection(
    moments: Moments, scalars: Array, shares: Array, nobs: float, among: int | None = None
) -> Selection:
    """The columns among `scalars` that a greedy search keeps, by the extended BIC.

    The ridge block is regressed out first: `shares` are those of [response, scalars], as `whitener`
    defines them. `among` counts the scalars that these were picked from, if there were more.
    """
    columns = np.concatenate([[0], scalars])
    spread = moments.diagonal[columns] - np.square(shares).sum(axis=0)
    pull = moments.block(columns[:1], columns)[0] - shares[:, 0] @ shares
    price = math.log(nobs) + 2 * math.log(1 + (among or len(scalars)))
    floor, score, best_score, best_count = 1e-9 * moments.diagonal[columns], 0.0, 0.0, 0
    chosen: list[int] = []
    promise = np.zeros(len(columns))
    fetched: dict[int, Array] = {}
    while len(chosen) < min(nobs // 4, best_count + PATIENCE) and spread[0] > floor[0]:
        gains = pull / np.where(spread > floor, spread, np.inf) * pull
        # As a share of what is left, so that early and late steps compare.
        promise = np.maximum(promise, gains / spread[0])
        j = 1 + int(gains[1:].argmax())
        if gains[j] <= 0:
            break
        score += price + nobs * math.log(max(1 - gains[j] / spread[0], 1e-12))
        if j not in fetched:
            likely = 1 + np.argsort(-gains[1:], kind="stable")[:FETCHED]
            fetched.update(zip(likely, moments.block(columns[likely], columns), strict=True))
        row = (fetched[j] - shares[:, j] @ shares) / spread[j] ** 0.5
        shares, spread, pull = np.vstack([shares, row]), spread - row**2, pull - row[0] * row
        chosen.append(columns[j])
        if score < best_score:
            best_score, best_count = score, len(chosen)
    ranked = scalars[np.argsort(-promise[1:], kind="stable")]
    return Selection(np.sort(np.array(chosen[:best_count], np.int64)), ranked)
