"""Survival data for the compiled loops: each row is at risk over a range of event-time indices."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..compiled.risk_sets import RiskSets, concordant_pairs
from ..compiled.threads import run_here

# As in R's survival, times within about sqrt(machine epsilon) are tied. That is relative to the
# median time since the first, so that neither the unit nor the origin matters.
TIE_TOLERANCE = 1.5e-8
RELATIVE_ROUNDING = 1e-11  # the relative error that a few sums and differences leave in a time


class FollowUp(NamedTuple):
    """The columns of a Cox model's `y`. Any subset of its rows is valid without sorting again."""

    stop: Array
    status: Array  # as the user coded it
    event: Array
    stratum: Array
    copies: Array  # the row's frequency, which counts towards the size of a tie
    first: Array  # the indices of the first and last event times at which the row is at risk
    last: Array
    late: Array  # 1 for delayed entry: after the first event time of its stratum
    start: Array  # -1 without one

    @classmethod
    def of(cls, y: Array) -> "FollowUp":
        """The pickles of releases to 0.3.0 lack the last column."""
        return cls(*[*y.T, np.broadcast_to(-1.0, len(y))][: len(cls._fields)])


def is_event(status: Array) -> Array:
    """Flag the events, which are coded 1 against 0 or, as in R, 2 against 1."""
    return np.asarray(status == (2 if status.min() == 1 and (status == 2).any() else 1))


def tie_tolerance(distinct: Array, times: Array) -> Array:
    """The distance within which a time is tied with each of `times`, given all `distinct` ones."""
    return np.asarray(
        np.maximum(TIE_TOLERANCE * np.median(distinct - distinct[0]), RELATIVE_ROUNDING * times)
    )


def merge_ties(times: Array) -> tuple[Array, Array]:
    """The distinct times after merging near ties, and the rank of each of `times` among them."""
    distinct, indices = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > tie_tolerance(distinct, distinct)
    return distinct[is_new], (np.cumsum(is_new) - 1)[indices].reshape(times.shape)


def encode_follow_up(times: Array, status: Array, stratum: Array, copies: Array) -> Array:
    """Build `y`, sorting once. `times` is (stop,) or (start, stop), each with a value per row.

    A row is at risk over the interval (start, stop].
    """
    distinct, (*starts, stop) = merge_ties(times)
    # A row whose start and stop are tied is still at risk at its stop.
    start = np.minimum(starts[0], stop - 1) if starts else np.full(len(stop), -1)
    origin, event = stratum.astype(np.int64) * len(distinct), is_event(status)
    events = np.unique((origin + stop)[event])
    first, after = np.searchsorted(events, [origin + start, origin + stop], side="right")
    late = first > np.searchsorted(events, origin)
    entry = np.append(distinct, -1.0)[start]
    columns = FollowUp(
        distinct[stop], status, event, stratum, copies, first, after - 1, late, entry
    )
    return np.array(columns).T


def risk_sets(rows: FollowUp) -> tuple[RiskSets, int]:
    """The chains of cumulative sums of `compiled.risk_sets`, and the number of event times.

    One chain runs backwards through each stratum's times, and serves all rows at risk from the
    first. The interval of a row with delayed entry is split at the midpoint of the smallest dyadic
    block that contains it, as in a disjoint sparse table. It joins two chains that run towards that
    midpoint.
    """
    first, last = rows.first.astype(np.int64), rows.last.astype(np.int64)
    count, at_risk = int(last.max()) + 1, first <= last
    late = np.flatnonzero(at_risk & (rows.late > 0))
    all_times, slots = np.arange(count), np.array([count - 1 - last, np.full(len(last), -1)])
    times, carries = [all_times[::-1]], [np.ones(count + 1)]
    carries[0][count - first[at_risk & (rows.late == 0)]] = 0.0
    carries[0], slots[0, ~at_risk] = carries[0][:count], -1
    halves = 2 ** np.maximum(np.frexp(first[late] ^ last[late])[1] - 1, 0)
    for half in np.unique(halves):
        at_level, indices = late[halves == half], np.arange(-(-count // (2 * half)) * 2 * half)
        mirrored = indices ^ np.where(indices & half, half - 1, 0)
        slots[:, at_level] = sum(map(len, times)) + mirrored[[first[at_level], last[at_level]]]
        slots[1, at_level[first[at_level] == last[at_level]]] = -1
        times.append(np.minimum(mirrored, count))
        carries.append(np.asarray(indices % half > 0, float))
    slots[slots < 0] = sum(map(len, times))
    events = np.where(rows.event > 0, last, count)
    return RiskSets(slots, np.concatenate(times), np.concatenate(carries), events), count


def kaplan_meier(rows: FollowUp) -> Array:
    """The survival of all strata together, just before each row's stop."""
    times, codes = np.unique(rows.stop, return_inverse=True)
    entered = np.bincount(np.searchsorted(times, rows.start, "right"), rows.copies, len(times))
    leaving, failing = (np.bincount(codes, rows.copies * each) for each in (1, rows.event))
    at_risk = (entered - leaving).cumsum() + leaving
    return np.asarray(np.append(1.0, np.cumprod(1 - failing / at_risk))[codes])


def concordance(y: Array, eta: Array, weights: Array, groups: Array) -> float:
    """Harrell's C: the fraction of comparable pairs whose earlier event has the higher `eta`.

    Only rows of the same stratum, and with the same label in `groups`, are compared.
    """
    rows = FollowUp.of(y)
    used = np.flatnonzero(rows.first <= rows.last)
    # Linear predictors that differ only by rounding error are tied.
    ranks = 1 + np.unique((eta / (np.ptp(eta) or 1)).round(11)[used], return_inverse=True)[1]
    first, last, event, weights = (
        column[used] for column in (rows.first, rows.last, rows.event, weights)
    )
    # At each time rows enter, then its events leave and are compared, and then the censored leave.
    sweep_keys = np.concatenate([4 * first, 4 * last + 3 - 2 * event, 4 * last + 2])
    order, zeros = np.lexsort([sweep_keys, np.tile(groups[used], 3)]), np.zeros(len(used))
    changes, queries = np.r_[weights, -weights, zeros], np.r_[zeros, zeros, weights * event]
    concordant, pairs = run_here(
        concordant_pairs, np.tile(ranks, 3)[order], changes[order], queries[order]
    )
    return concordant / pairs if pairs > 1e-9 * weights.min(initial=1) ** 2 else np.nan
