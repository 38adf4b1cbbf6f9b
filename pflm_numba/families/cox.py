"""The Cox (1972) proportional hazards model, for censored times to an event.

A row's hazard is h(t) exp(eta), where each stratum has its own baseline hazard h. The loss is in
`partial_likelihood`. The survival function is exp(-H(t) exp(eta)), where H is Breslow's estimator
of the cumulative baseline hazard, with Efron's correction for ties.
"""

from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ..common.arrays import Array, check_allocation
from ..common.checks import as_numbers
from ..common.fields import Count, Fields, Floats, Maybe, Number, Positions
from ..errors import InputError, counted, shown, warn
from ..frames.columns import Level
from .cuts import separates
from .distribution import Distribution, HeldOut, Observed, Scored, SurvivalDistribution
from .follow_up import FollowUp, concordance, encode_follow_up, is_event, tie_tolerance
from .interface import Family
from .partial_likelihood import Cohort, CoxLoss, PartialLikelihood
from .reading import Fault, Reading
from .wording import Wording

# Concordance compares rows within a fold. With more folds than this, each has too few pairs, so the
# folds are pooled.
MAX_FOLDS_WITHIN = 20


class _SurvivalReading(Reading):
    """The response's columns are [start,] stop, status and stratum. `FollowUp` encodes them."""

    widths, call, stratified = (2, 3), "Surv", True

    def faults(self, y: Array) -> Iterator[Fault]:
        *times, status, _ = y.T
        for column, values in enumerate(times):
            yield Fault(column, "timed from 0 or later", values < 0)
        if len(times) == 2:
            yield Fault(1, "timed so that each stop is after its start", times[1] <= times[0])
        event = is_event(status)
        censored = status == status[event].max(initial=1) - 1
        codes = "coded 1 for an event and 0 for none, or 2 and 1; for others write status == 3"
        yield Fault(len(times), codes, ~event & ~censored)
        no_events = np.full(len(y), not event.any())
        yield Fault(len(times), "an event in some row, and there is none", no_events)

    def arranged(self, y: Array, counts: Array | None) -> Array:
        copies = np.ones(len(y)) if counts is None else counts
        return encode_follow_up(y.T[:-2], y[:, -2], y[:, -1], copies)

    def is_degenerate(self, y: Array) -> bool:
        return not FollowUp.of(y).event.any()

    def observed(self, y: Array) -> Array:
        return FollowUp.of(y).stop

    def outcome(self, y: Array) -> Array:
        return FollowUp.of(y).event


class ProportionalHazards(SurvivalDistribution):
    scores_folds = True
    residual_kinds = ("martingale", "deviance", "schoenfeld", "quantile")
    error_scale = "the partial likelihood's deviance"
    no_interval = 'For a new time, call predict_survival. Pass kind="mean" for its relative hazard.'

    saved: ClassVar[Fields] = {
        "ends": Floats("stratum"),
        "times": Floats("time", finite=True),
        "strata": Positions("time", among="stratum"),
        "hazards": Floats("time"),
        "events": Count(1),
        "event_code": Count(1),
        "concordance": Number(),
        "cv_concordance": Maybe(Number()),
    }
    times: Array  # the event times, ascending within each stratum
    strata: Array
    hazards: Array  # the increments of the cumulative baseline hazard, at `eta` = 0
    events: int
    event_code: int
    concordance: float
    cv_concordance: float | None

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(np.minimum(eta, 700)))

    def saturated(self, y: Array, weights: Array) -> float:
        """The constant that the deviance adds to the log partial likelihood; see `Cohort`."""
        return float(Cohort(y, weights).constant)

    def informative(self, observations: float) -> float:
        return self.events

    def raw_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        return np.asarray(self.loss.residual(y, eta, weights) / weights)

    def deviance_residuals(self, y: Array, eta: Array, weights: Array) -> Array:
        """Those of Therneau, Grambsch and Fleming (1990)."""
        events = FollowUp.of(y).event
        expected = PartialLikelihood(Cohort(y, weights), eta[None]).curvature / weights
        deviances = 2 * (expected - events - events * np.log(expected.clip(1e-300)))
        return np.asarray(np.sign(events - expected) * np.sqrt(deviances.clip(0)))

    def tails(self, rows: Observed) -> tuple[Array, Array]:
        """An event lies anywhere within the baseline hazard's jump, which ties make large.

        A censored time lies anywhere beyond its censoring (Li, Wu and Feng, 2021).
        """
        likelihood = PartialLikelihood(Cohort(rows.y, rows.weights), rows.eta[None])
        before, after = likelihood.cumulative_hazards()
        return -np.expm1(-before), np.exp(-after) * FollowUp.of(rows.y).event

    def recoded(self, y: Array) -> Array:
        """A status of 1 in every row would otherwise be read as events, whatever it meant."""
        return np.column_stack([y[:, :-2], y[:, -2] - (self.event_code - 1), y[:, -1]])

    def scores(self, rows: Scored) -> dict[str, float]:
        index = _concordance_within_folds(rows.y, rows.predictions, rows.weights)
        return {"concordance": index, "deviance": rows.deviance}

    def with_results(self, y: Array, eta: Array, weights: Array, held_out: HeldOut | None) -> Self:
        rows = FollowUp.of(y)
        likelihood = PartialLikelihood(Cohort(y, weights), eta[None])
        cv_concordance = None
        failed = np.flatnonzero(rows.event)
        time_indices, firsts = np.unique(rows.last[failed].astype(np.int64), return_index=True)
        strata = rows.stratum.astype(np.int64)
        ends = np.full(strata.max() + 1, np.nan)
        np.fmax.at(ends, strata, rows.stop)
        if held_out:
            tested = held_out.rows
            cv_concordance = _concordance_within_folds(y[tested], held_out, weights[tested])
        return self.load(
            {
                "ends": ends,
                "times": rows.stop[failed[firsts]],
                "strata": strata[failed[firsts]],
                "hazards": likelihood.hazards[time_indices] * np.exp(-likelihood.centre),
                "events": max(round(float(rows.copies @ rows.event)), 1),
                "event_code": int(rows.status[failed[0]]),
                "concordance": concordance(y, eta, weights, np.zeros(len(y))),
                "cv_concordance": cv_concordance,
            }
        )

    def has_stratum(self, strata: Array) -> Array:
        return np.isin(strata, np.flatnonzero(self.ends == self.ends))

    def _tolerance(self, times: Array) -> Array:
        event_times = np.unique(self.times)
        return tie_tolerance(event_times, np.minimum(times, event_times[-1]))

    def elapsed(self, strata: Array, times: Array) -> Iterator[tuple[int, Array]]:
        reached = times + self._tolerance(times)
        for first, end in np.searchsorted(self.strata, np.add.outer(strata, [0, 1])):
            yield first, np.searchsorted(self.times[first:end], reached, side="right")

    def survival(self, eta: Array, strata: Array, times: object) -> pd.DataFrame:
        labels = (
            pd.Index(np.unique(self.times), name="time") if times is None else _time_index(times)
        )
        requested = labels.to_numpy(float)
        advice = "Pass a few times=, or fewer rows."
        check_allocation((len(eta), len(requested)), "The table of survival", advice)
        used, stratum_indices = np.unique(strata.astype(np.int64), return_inverse=True)
        cumulative = np.empty((len(used), len(requested)))
        for out, (first, counts) in zip(cumulative, self.elapsed(used, requested), strict=True):
            out[:] = np.append(0.0, self.hazards[first : first + counts.max(initial=0)].cumsum())[
                counts
            ]
        end = self.ends[used].min(initial=np.inf)
        if times is not None and (requested - self._tolerance(requested) > end).any():
            qualifier = " in some stratum" * (len(self.ends) > 1)
            warn(
                f"Follow-up ends at time {end:g}{qualifier}, so survival at {requested.max():g} "
                "is not known. The last value is carried on, and is too high."
            )
        table = cumulative[stratum_indices]
        with np.errstate(over="ignore"):
            table *= -self.mean(eta)[:, None]
        return pd.DataFrame(np.exp(table, out=table), None, labels, copy=False)

    def beside_row_effects(self, y: Array, precisions: Array) -> Self:
        return self

    def event_rate(self, y: Array, weights: Array) -> float:
        return float(weights @ FollowUp.of(y).event)

    def separating(self, values: Array, y: Array, any_cut: bool) -> Array:
        event = FollowUp.of(y).event > 0
        return separates(values, ~event, event, any_cut, events_on_cut=True)


def _concordance_within_folds(y: Array, predictions: HeldOut, weights: Array) -> float:
    labels = predictions.folds * (predictions.folds.max() < MAX_FOLDS_WITHIN)
    return concordance(y, predictions.eta, weights, labels)


class _Wording(Wording):
    def describe(self, fitted: Distribution, classes: list[Level] | None) -> str:
        assert isinstance(fitted, ProportionalHazards)
        strata = int((fitted.ends == fitted.ends).sum())
        coded = f", coded {fitted.event_code}" * (fitted.event_code != 1)
        within = f", in {strata:,} strata" * (strata > 1)
        return f"{self.title}; {counted(fitted.events, 'event')}{coded}{within}"

    def describe_fit(
        self,
        fitted: Distribution,
        explained: float,
        variance: float,
        dispersion: Callable[[], float],
    ) -> str:
        assert isinstance(fitted, ProportionalHazards)
        return f"concordance {fitted.concordance:.3f}"

    def describe_error(self, fitted: Distribution, error: float, explained: float) -> str:
        assert isinstance(fitted, ProportionalHazards)
        deviance = super().describe_error(fitted, error, explained)
        return f"{deviance}, concordance {fitted.cv_concordance:.3f}"


def _time_index(times: object) -> pd.Index:
    if as_numbers("times", times).ndim == 1:
        labels = pd.Index(times, name="time")
        if labels.dtype.kind not in "mM" and (labels.to_numpy(float) >= 0).all():
            return labels
    raise InputError(
        f"times must be numbers, 0 or more, in the unit of the response, not {shown(times)}."
    )


COX = Family(
    "cox",
    _SurvivalReading(),
    ProportionalHazards(CoxLoss()),
    _Wording(
        "cox, Efron's ties", "partial likelihood deviance", "martingale residual", "hazard_ratio"
    ),
)
