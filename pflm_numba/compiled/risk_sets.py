"""Sums over risk sets, Efron's partial likelihood, and concordance.

The distinct event times are numbered, one stratum after another, and each row is at risk over a
range of them. The sums over all risk sets are cumulative sums along a few chains of slots: a row
adds its value to a slot, and then counts at that slot's time and at those of the rest of its chain.
Nothing is ever subtracted, so a large risk that has left causes no cancellation in the small ones
that remain. `families.partial_likelihood` gives the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from .jit import loop, subroutine

# A tie of more events than this, as frequency weights can make, is summed by the midpoint rule.
MAX_TIE_TERMS = 2000


class RiskSets(NamedTuple):
    slots: Array  # (2, row): its slots in up to two chains; len(times) means none
    times: Array  # the event time of each slot
    carries: Array  # 1 where a slot continues the chain of the one before, and else 0
    events: Array  # each row's event time; one past the last means no event


@subroutine
def _sum_at_risk(sets: RiskSets, values: Array, scratch: Array, risk: Array, tied: Array) -> None:
    """For each time, write the sum of `values` over the risk set, and over the events."""
    for s in range(len(scratch)):
        scratch[s] = 0.0
    for k in range(len(risk)):
        risk[k] = tied[k] = 0.0
    for i in range(len(values)):
        scratch[sets.slots[0, i]] += values[i]
        tied[sets.events[i]] += values[i]
        if sets.slots[1, i] < len(sets.times):
            scratch[sets.slots[1, i]] += values[i]
    running = 0.0
    for s in range(len(sets.times)):
        running = running * sets.carries[s] + scratch[s]
        risk[sets.times[s]] += running


@subroutine
def _sum_over_times(sets: RiskSets, risk: Array, tied: Array, scratch: Array, out: Array) -> None:
    """For each row, write the sum of `risk` over its times at risk, less `tied` at its event."""
    running = scratch[len(sets.times)] = 0.0
    for s in range(len(sets.times) - 1, -1, -1):
        scratch[s] = running + risk[sets.times[s]]
        running = scratch[s] * sets.carries[s]
    for i in range(len(out)):
        out[i] = scratch[sets.slots[0, i]] + scratch[sets.slots[1, i]] - tied[sets.events[i]]


@loop
def sums_at_risk(sets: RiskSets, values: Array, risk: Array, tied: Array) -> None:
    """`_sum_at_risk` for each row of `values`."""
    scratch = np.zeros(len(sets.times) + 1)
    for j in range(len(values)):
        _sum_at_risk(sets, values[j], scratch, risk[j], tied[j])


@loop
def sums_over_times(sets: RiskSets, risk: Array, tied: Array, out: Array) -> None:
    """`_sum_over_times` for each row of `risk`."""
    scratch = np.zeros(len(sets.times) + 1)
    for j in range(len(out)):
        _sum_over_times(sets, risk[j], tied[j], scratch, out[j])


@loop
def efron_sums(totals: Array, tied: Array, weights: Array, counts: Array, out: Array) -> float:
    """Efron's sums: the l-th of d tied events removes the fraction f = l / d of the tie's risk.

    The arguments are by time: the risk R of the risk set and D of the tie, and the tie's weight and
    size. With u = R / (R - f D), `out` gets the weighted sums of u, f u, u^2, f u^2 and f^2 u^2.
    Returns the weighted sum of log(R - f D).
    """
    loss = 0.0
    for k in range(len(totals) - 1):
        n_terms = min(math.ceil(counts[k]), MAX_TIE_TERMS)
        for position in range(n_terms):
            fraction = max((position + 0.5) / n_terms - 0.5 / counts[k], 0.0)
            denominator, weight = totals[k] - fraction * tied[k], weights[k] / n_terms
            ratio = totals[k] / denominator
            loss += weight * math.log(denominator)
            out[0, k] += weight * ratio
            out[1, k] += weight * ratio * fraction
            out[2, k] += weight * ratio * ratio
            out[3, k] += weight * ratio * ratio * fraction
            out[4, k] += weight * ratio * ratio * fraction * fraction
    return loss


@loop
def times_hessian(
    sets: RiskSets, risks: Array, expected: Array, factors: Array, values: Array, out: Array
) -> None:
    """Multiply each row of `values` by the Hessian, in O(n).

    `expected` is each row's expected number of events. `factors` has for each time the inverse of
    the total risk, and then the last three `efron_sums` times that inverse.
    """
    scratch, weighted = np.zeros(len(sets.times) + 1), np.zeros(len(risks))
    risk, tied = np.zeros(factors.shape[1]), np.zeros(factors.shape[1])
    for j in range(len(values)):
        column, product = values[j], out[j]
        for i in range(len(risks)):
            weighted[i] = risks[i] * column[i]
        _sum_at_risk(sets, weighted, scratch, risk, tied)
        for k in range(len(risk)):
            at_risk, failed = risk[k] * factors[0, k], tied[k] * factors[0, k]
            risk[k] = factors[1, k] * at_risk - factors[2, k] * failed
            tied[k] = factors[2, k] * at_risk - factors[3, k] * failed
        _sum_over_times(sets, risk, tied, scratch, product)
        for i in range(len(risks)):
            product[i] = expected[i] * column[i] - risks[i] * product[i]


@subroutine
def _prefix_sum(tree: Array, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total, rank = total + tree[rank], rank & (rank - 1)
    return total


@loop
def concordant_pairs(ranks: Array, changes: Array, queries: Array) -> tuple[float, float]:
    """The weight of the concordant pairs, with ties counting half, and that of all pairs.

    A sweep over time keeps the risk set's weights in a Fenwick (1994) tree, indexed by `ranks`,
    which start at 1. Each entry either adds its `changes` to the tree, or compares an event of
    weight `queries` with all that the tree holds.
    """
    tree, concordant, pairs = np.zeros(len(ranks) + 2), 0.0, 0.0
    for at in range(len(ranks)):
        rank = ranks[at]
        if queries[at] > 0:
            concordant += queries[at] * (_prefix_sum(tree, rank - 1) + _prefix_sum(tree, rank)) / 2
            pairs += queries[at] * _prefix_sum(tree, len(tree) - 1)
        while changes[at] != 0 and rank < len(tree):
            tree[rank] += changes[at]
            rank += rank & -rank
    return concordant, pairs
