"""Sums over the rows at risk, Efron's partial likelihood, and concordance.

The distinct event times are numbered, one stratum after another, and each row is at risk over a
run of them. A sum over every risk set is a running total along a few chains of slots: a row puts
its value in a slot, and is then counted at that slot's time and at those of the rest of its chain.
Nothing is ever subtracted, so a large risk that has left does not spoil the small ones that stay.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .jit import loop, step

# A tie of more events than this, as frequency weights can make, is summed by the midpoint rule.
MOST_STEPS = 2000


class RiskSets(NamedTuple):
    slots: Array  # (2, row): where it joins two chains. The slot after the last is none.
    times: Array  # the event time of each slot
    carries: Array  # 1 where a slot continues the chain of the one before, and else 0
    events: Array  # the time of each row's event. The time after the last is none.


@step
def _sum_at_risk(sets: RiskSets, values: Array, spare: Array, risk: Array, tied: Array) -> None:
    """For each time, write the sum of `values` over the rows at risk, and over those that fail."""
    for s in range(len(spare)):
        spare[s] = 0.0
    for k in range(len(risk)):
        risk[k] = tied[k] = 0.0
    for i in range(len(values)):
        spare[sets.slots[0, i]] += values[i]
        tied[sets.events[i]] += values[i]
        if sets.slots[1, i] < len(sets.times):
            spare[sets.slots[1, i]] += values[i]
    running = 0.0
    for s in range(len(sets.times)):
        running = running * sets.carries[s] + spare[s]
        risk[sets.times[s]] += running


@step
def _sum_over_times(sets: RiskSets, risk: Array, tied: Array, spare: Array, out: Array) -> None:
    """For each row, write the sum of `risk` over its times at risk, less `tied` at its event."""
    running = spare[len(sets.times)] = 0.0
    for s in range(len(sets.times) - 1, -1, -1):
        spare[s] = running + risk[sets.times[s]]
        running = spare[s] * sets.carries[s]
    for i in range(len(out)):
        out[i] = spare[sets.slots[0, i]] + spare[sets.slots[1, i]] - tied[sets.events[i]]


@loop
def sums_at_risk(sets: RiskSets, values: Array, risk: Array, tied: Array) -> None:
    """`_sum_at_risk` for each row of `values`."""
    spare = np.zeros(len(sets.times) + 1)
    for j in range(len(values)):
        _sum_at_risk(sets, values[j], spare, risk[j], tied[j])


@loop
def sums_over_times(sets: RiskSets, risk: Array, tied: Array, out: Array) -> None:
    """`_sum_over_times` for each row of `risk`."""
    spare = np.zeros(len(sets.times) + 1)
    for j in range(len(out)):
        _sum_over_times(sets, risk[j], tied[j], spare, out[j])


@loop
def efron_sums(totals: Array, tied: Array, weights: Array, counts: Array, out: Array) -> float:
    """Go through each tie as Efron does, taking a growing share f of its risk out of the total.

    The arguments are by time: the risk of all and of the tie, and the tie's weight and size. With
    u the total over what is left of it, `out` gets the weighted sums of u, f u, u u, f u u and
    f f u u. That of the logarithm of what is left is returned.
    """
    loss = 0.0
    for k in range(len(totals) - 1):
        steps = min(math.ceil(counts[k]), MOST_STEPS)
        for position in range(steps):
            share = max((position + 0.5) / steps - 0.5 / counts[k], 0.0)
            left, weight = totals[k] - share * tied[k], weights[k] / steps
            ratio = totals[k] / left
            loss += weight * math.log(left)
            out[0, k] += weight * ratio
            out[1, k] += weight * ratio * share
            out[2, k] += weight * ratio * ratio
            out[3, k] += weight * ratio * ratio * share
            out[4, k] += weight * ratio * ratio * share * share
    return loss


@loop
def times_hessian(
    sets: RiskSets, risks: Array, expected: Array, factors: Array, values: Array, out: Array
) -> None:
    """Multiply each row of `values` by the Hessian, in O(n).

    `expected` is each row's expected number of events. `factors` has for each time the inverse of
    the total risk, and then the last three `efron_sums` times that inverse.
    """
    spare, weighted = np.zeros(len(sets.times) + 1), np.zeros(len(risks))
    risk, tied = np.zeros(factors.shape[1]), np.zeros(factors.shape[1])
    for j in range(len(values)):
        column, product = values[j], out[j]
        for i in range(len(risks)):
            weighted[i] = risks[i] * column[i]
        _sum_at_risk(sets, weighted, spare, risk, tied)
        for k in range(len(risk)):
            everyone, failed = risk[k] * factors[0, k], tied[k] * factors[0, k]
            risk[k] = factors[1, k] * everyone - factors[2, k] * failed
            tied[k] = factors[2, k] * everyone - factors[3, k] * failed
        _sum_over_times(sets, risk, tied, spare, product)
        for i in range(len(risks)):
            product[i] = expected[i] * column[i] - risks[i] * product[i]


@step
def _weight_below(tree: Array, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total, rank = total + tree[rank], rank & (rank - 1)
    return total


@loop
def concordant_pairs(ranks: Array, changes: Array, asks: Array) -> tuple[float, float]:
    """The weight of the concordant pairs, with ties counting half, and that of all pairs.

    At each step in turn, a Fenwick tree's weight at one of `ranks`, which start at 1, `changes`;
    or an event of weight `asks` is compared with all that the tree holds.
    """
    tree, concordant, pairs = np.zeros(len(ranks) + 2), 0.0, 0.0
    for at in range(len(ranks)):
        rank = ranks[at]
        if asks[at] > 0:
            concordant += asks[at] * (_weight_below(tree, rank - 1) + _weight_below(tree, rank)) / 2
            pairs += asks[at] * _weight_below(tree, len(tree) - 1)
        while changes[at] != 0 and rank < len(tree):
            tree[rank] += changes[at]
            rank += rank & -rank
    return concordant, pairs
