"""Survival data as the loops take it: the run of event times over which each row is at risk."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.risk_sets import RiskSets, concordant_pairs
from ..compiled.threads import run_here

# Times are tied if they are within the root of the machine's precision, as in R's survival. That
# is taken of a typical time since the first, so that neither the unit nor the origin matters.
TIED = 1.5e-8
LAST_DIGITS = 1e-11  # of a time itself, which a few sums and differences can change


class FollowUp(NamedTuple):
    """The columns of a Cox model's `y`. Any subset of its rows is one too, with no new sort."""

    stop: Array
    status: Array  # as the user coded it
    event: Array
    stratum: Array
    copies: Array  # how many rows this one counts as, in a tie
    first: Array  # the numbers of the first and last event times at which it is at risk
    last: Array
    late: Array  # 1 if it enters after the first event time of its stratum

    @classmethod
    def of(cls, y: Array) -> "FollowUp":
        return cls(*y.T)


def is_event(status: Array) -> Array:
    """Events are 1 against 0 or, as in R, 2 against 1."""
    return np.asarray(status == (2 if status.min() == 1 and (status == 2).any() else 1))


def rounding(distinct: Array, times: Array) -> Array:
    """How far from each of some `times` another may lie and be the same, among the `distinct`."""
    return np.asarray(np.maximum(TIED * np.median(distinct - distinct[0]), LAST_DIGITS * times))


def tied(times: Array) -> tuple[Array, Array]:
    """The times that differ by more than rounding, and each one's rank among those."""
    distinct, places = np.unique(times, return_inverse=True)
    leads = np.diff(distinct, prepend=-np.inf) > rounding(distinct, distinct)
    return distinct[leads], (np.cumsum(leads) - 1)[places].reshape(times.shape)


def numbered(times: Array, status: Array, stratum: Array, copies: Array) -> Array:
    """`y`, from the one sort. `times` are the rows' stops, below their starts if they have any.

    A row is at risk after its start, and up to and at its stop.
    """
    distinct, (*starts, stop) = tied(times)
    # Even a row that lasts no longer than rounding is at risk at its stop.
    start = np.minimum(starts[0], stop - 1) if starts else np.full(len(stop), -1)
    origin, event = stratum.astype(np.int64) * len(distinct), is_event(status)
    events = np.unique((origin + stop)[event])
    first, after = np.searchsorted(events, [origin + start, origin + stop], side="right")
    late = first > np.searchsorted(events, origin)
    columns = FollowUp(distinct[stop], status, event, stratum, copies, first, after - 1, late)
    return np.array(columns).T


def risk_sets(rows: FollowUp) -> tuple[RiskSets, int]:
    """The chains of slots, and the number of event times.

    One chain runs back through each stratum's times, and serves all rows that start at its first.
    A late row's run is cut at the middle of the smallest binary block of times that holds it. It
    joins two chains that run toward that middle.
    """
    first, last = rows.first.astype(np.int64), rows.last.astype(np.int64)
    count, at_risk = int(last.max()) + 1, first <= last
    late = np.flatnonzero(at_risk & (rows.late > 0))
    everything, slots = np.arange(count), np.array([count - 1 - last, np.full(len(last), -1)])
    times, carries = [everything[::-1]], [np.ones(count + 1)]
    carries[0][count - first[at_risk & (rows.late == 0)]] = 0.0
    carries[0], slots[0, ~at_risk] = carries[0][:count], -1
    halves = 2 ** np.maximum(np.frexp(first[late] ^ last[late])[1] - 1, 0)
    for half in np.unique(halves):
        own, places = late[halves == half], np.arange(-(-count // (2 * half)) * 2 * half)
        mirrored = places ^ np.where(places & half, half - 1, 0)
        slots[:, own] = sum(map(len, times)) + mirrored[[first[own], last[own]]]
        slots[1, own[first[own] == last[own]]] = -1
        times.append(np.minimum(mirrored, count))
        carries.append(np.asarray(places % half > 0, float))
    slots[slots < 0] = sum(map(len, times))
    events = np.where(rows.event > 0, last, count)
    return RiskSets(slots, np.concatenate(times), np.concatenate(carries), events), count


def concordance(y: Array, eta: Array, weights: Array, sets: Array) -> float:
    """Harrell's: how often a row that fails has a higher `eta` than one that outlasts it.

    Only rows with the same label in `sets`, and of one stratum, are compared.
    """
    rows = FollowUp.of(y)
    used = np.flatnonzero(rows.first <= rows.last)
    # Scores that differ by rounding alone are ties.
    ranks = 1 + np.unique((eta / (np.ptp(eta) or 1)).round(11)[used], return_inverse=True)[1]
    first, last, event, weights = (
        each[used] for each in (rows.first, rows.last, rows.event, weights)
    )
    # At each time rows enter, then its events leave and are compared, and then the censored leave.
    moments = np.concatenate([4 * first, 4 * last + 3 - 2 * event, 4 * last + 2])
    order, zeros = np.lexsort([moments, np.tile(sets[used], 3)]), np.zeros(len(used))
    changes, asks = np.r_[weights, -weights, zeros], np.r_[zeros, zeros, weights * event]
    agreeing, pairs = run_here(
        concordant_pairs, np.tile(ranks, 3)[order], changes[order], asks[order]
    )
    return agreeing / pairs if pairs > 1e-9 * weights.min(initial=1) ** 2 else np.nan
