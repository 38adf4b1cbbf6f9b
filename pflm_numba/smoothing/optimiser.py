"""Minimising a criterion over every kernel and mu, and REML over the random effects' covariance.

It is block coordinate descent. Two kinds of step are proposed at fixed working weights: Fellner-
Schall steps, and a scan of each term's kernels over the whole range of its mu. Penalised IRLS then
fits the proposal, which is accepted if the criterion has fallen, and else is shortened. With few
rows the weights move too much with the fit for that to end at the minimum, so a compass search on
converged fits follows.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..common.progress import report
from ..compiled.threads import map_threads
from ..engine.prior import RandomEffects
from ..engine.rows import Query
from .candidates import Pick, Scan
from .covariances import midway, noise_root, with_variances
from .criterion import REML, Criterion
from .fellner_schall import Bounds, fellner_schall
from .working_model import Trial, WorkingModel


class Precision(NamedTuple):
    # Falls in the criterion that are not worth a Fellner-Schall step, or another fit. A fall of g
    # moves a parameter by sqrt(g) standard errors.
    step_gain: float
    fit_gain: float
    irls_step: float  # the root mean square step of the linear predictor at which IRLS stops


# Variances are results in themselves. The gains for smoothing are those of each term.
FOR_SMOOTHING, FOR_VARIANCES = Precision(0.01, 0.1, 0.03), Precision(1e-5, 1e-3, 0.003)
IMMATERIAL = 1.0  # A change in the criterion of less than this calls for no further scan.
# The fractions by which a shape parameter may change the working weights: once it has settled, and
# without a new scan.
SHAPE_SETTLED, SHAPE_RESCANNED = 0.005, 0.1
SELECTING_ROUNDS = 2  # Selections are discrete, and so could cycle.
MOST_ROUNDS, MOST_HALVINGS = 20, 2  # A round gains about a digit, and these are seldom reached.
COMPASS_STEP = 2.0  # on mu, which is about its standard error where rows are few
# With a total deviance this small, classes are separated. A smaller mu only adds confidence, and
# both Laplace's approximation and the one Newton step would reward that without end.
SEPARATED = 0.5


class Proposal(NamedTuple):
    picks: list[Pick]
    ranef: RandomEffects


class Optimiser:
    def __init__(self, working: WorkingModel, criterion: Criterion, *, with_shape: bool) -> None:
        self.working, self.criterion, self.with_shape = working, criterion, with_shape
        self.terms, self.has_ranef = working.terms, bool(working.data.ranef)
        self.open = [k for k, term in enumerate(self.terms) if term.is_open]
        count = 1 if self.has_ranef else max(len(self.open), 1)
        step, fit, irls = FOR_VARIANCES if self.has_ranef else FOR_SMOOTHING
        self.precision = Precision(count * step, count * fit, irls)
        given = enumerate(working.ranef_mus)
        self.variances = {
            k: mus[0] ** -2.0 for k, mus in given if mus is not None and len(mus) == 1
        }
        self.has_few_rows = False
        self.scans: list[Scan] = []  # all that were made beside a fitted model

    def with_weight(self, reml_weight: float) -> "Optimiser":
        other = copy.copy(self)
        other.criterion, other.scans = self.criterion._replace(reml_weight=reml_weight), []
        return other

    def refitted(self, trial: Trial) -> Trial:
        """With the working model's present controls and shape parameter."""
        approx, rows = trial.model.quadratic, self.working.rows
        if approx.rows is not rows:
            approx = rows.evaluate(Query(trial.model.point, exact=True))
        return self._fitted(self.working.trial(trial.picks, trial.model.moments.ranef, approx))

    def start(self) -> Trial:
        """Each term as it would be alone, and random effects as large as a level's noise."""
        working, ranef = self.working, self.working.data.ranef
        scans = map_threads(
            lambda term: term.search(term.alone, self.criterion, None, wide=True), self.terms
        )
        if ranef:
            ranef = ranef.with_root(
                with_variances(noise_root(ranef, working.start), self.variances)
            )
        return working.trial([scan.pick for scan in scans], ranef, working.start)

    def minimise(self, here: Trial) -> Trial:
        working, weight = self.working, self.criterion.reml_weight
        if (
            working.rows.loss.quadratic
            and len(self.terms) == 1
            and not (self.has_ranef or working.selects)
        ):
            picks = [
                scan.pick for scan in self._scan(here, wide=True)
            ]  # That is the whole problem.
            return working.trial(picks, working.data.ranef, working.start)
        here, must_scan = (
            self.refitted(here) if self.with_shape else self._fitted(here),
            bool(self.open),
        )
        for turn in range(MOST_ROUNDS):
            report("Choosing kernels", turn, MOST_ROUNDS)
            reselected = working.selects and turn < SELECTING_ROUNDS and working.select(here)
            approx, change = working.reshape(here) if self.with_shape else (here.model.quadratic, 0)
            if reselected or self.with_shape:
                here = self._fitted(working.trial(here.picks, here.model.moments.ranef, approx))
            # REML sets the proportions between the terms, from which the rule's scans start.
            by_reml = weight == 1 or (weight > 0 and not turn and len(self.open) > 1)
            here, climbed = self._reml_step(here, self.open if by_reml else [])
            must_scan |= bool(self.open) and (
                reselected or climbed > IMMATERIAL or change > SHAPE_RESCANNED
            )
            if must_scan:
                here, gain = self._scan_step(here, wide=not turn or reselected)
                must_scan, climbed = gain > IMMATERIAL, climbed + gain
            climbed *= weight == 1 or self.has_ranef
            if not (must_scan or reselected or change > SHAPE_SETTLED or climbed):
                break
        if (
            self.has_few_rows
            and not working.rows.loss.quadratic
            and weight < 1
            and not self.has_ranef
        ):
            here = self._compass_search(here)
        return here

    def with_likeliest_variances(self, here: Trial) -> Trial:
        for _ in range(MOST_ROUNDS):
            here, climbed = self._reml_step(here, [])
            if not climbed:
                break
        return here

    def value(self, trial: Trial, criterion: Criterion, ratio: float) -> float:
        working, noise = self.working, self.working.noise
        if (
            working.distribution.separable
            and trial.model.quadratic.deviance * noise.nobs < SEPARATED
        ):
            return np.inf
        prices = (
            term.prices[pick.kernel] for term, pick in zip(self.terms, trial.picks, strict=True)
        )
        return criterion.of(trial.model, noise, ratio) + float(sum(prices))

    def _fitted(self, trial: Trial) -> Trial:
        tolerance = 2 * self.precision.irls_step**2 * trial.model.quadratic.information
        return trial._replace(model=trial.model.pirls(tolerance))

    def _first_better(
        self,
        here: Trial,
        proposals: Iterable[Proposal],
        criterion: Criterion,
        least_gain: float = 0.0,
    ) -> tuple[Trial, float]:
        """The first of the proposals whose converged fit gains enough, and its gain."""
        ratio = here.model.pearson_ratio
        before = self.value(here, criterion, ratio)
        for proposal in proposals:
            there = self._fitted(self.working.trial(*proposal, here.model.quadratic))
            if (after := self.value(there, criterion, ratio)) < before - least_gain:
                return there, before - after
        return here, 0.0

    def _reml_step(self, here: Trial, terms: list[int]) -> tuple[Trial, float]:
        """Moves the random effects, and these terms' mu. The gain is 0 once they have settled."""
        limits = np.array([[pick.mu] * 2 for pick in here.picks]).reshape(-1, 2)
        for k in (k for k in terms if self.terms[k].allowed is None):
            limits[k] = self.terms[k].spectrum(here.picks[k].kernel).limits
        if not self.has_ranef and not np.ptp(limits, axis=1).any():
            return here, 0.0
        working, (step_gain, fit_gain, _) = self.working, self.precision
        bounds = Bounds(limits[:, 0], limits[:, 1], self.variances, working.ranef_mus)
        mus, ranef, gain = fellner_schall(here.model, here.owners, working.noise, bounds, step_gain)
        picks = [pick._replace(mu=float(mu)) for pick, mu in zip(here.picks, mus, strict=True)]
        if not gain:
            return here, 0.0
        if gain <= fit_gain or (working.rows.loss.quadratic and not terms):  # It needs no refit.
            return working.trial(picks, ranef, here.model.quadratic), gain * (gain > fit_gain)
        # Without random effects the gradient may be approximate, and a slight rise means nothing.
        slack = step_gain if self.has_ranef else IMMATERIAL
        there, gain = self._first_better(
            here, _halvings(here, Proposal(picks, ranef)), REML, -slack
        )
        return there, 0.0 if there is here else max(gain, fit_gain)

    def _scan(self, here: Trial, *, wide: bool) -> list[Scan]:
        """Each term's best pick, beside the others as they are."""

        def scan(k: int) -> Scan:
            if k not in self.open:
                return Scan(here.picks[k], 0.0, 0.0, 0.0, 0.0)
            return self.terms[k].search(
                self.working.profile(here, k), self.criterion, here.picks[k], wide=wide
            )

        self.scans += (scans := map_threads(scan, range(len(self.terms))))
        return scans

    def _scan_step(self, here: Trial, *, wide: bool) -> tuple[Trial, float]:
        """All terms move at once, unless that overshoots. Then the one that gains most moves."""
        scans, ranef = self._scan(here, wide=wide), here.model.moments.ranef
        picks, gains = [scan.pick for scan in scans], [scan.gain for scan in scans]
        if sum(gains) <= len(self.open) * FOR_SMOOTHING.step_gain:
            return here, 0.0
        best = int(np.argmax(gains))
        one = Proposal([*here.picks[:best], picks[best], *here.picks[best + 1 :]], ranef)
        proposals = [Proposal(picks, ranef)] * (len(self.open) > 1) + list(_halvings(here, one))
        there, gain = self._first_better(here, proposals, self.criterion)
        if there is here:
            self.scans += [scan._replace(regret=scan.current_regret) for scan in scans]
        return there, gain

    def _compass_search(self, here: Trial) -> Trial:
        """Over the common scale of the terms' mu, and a single term's kernel."""
        terms, seen = (
            [k for k in self.open if self.terms[k].allowed is None],
            set[tuple[int, int]](),
        )

        def proposals(picks: list[Pick], ranef: RandomEffects) -> Iterator[Proposal]:
            for step in (1 / COMPASS_STEP, COMPASS_STEP):
                yield Proposal(
                    [p._replace(mu=p.mu * step ** (k in terms)) for k, p in enumerate(picks)], ranef
                )
            for k in terms if len(terms) == 1 else ():
                edf = picks[k]._replace(spectrum=self.terms[k].spectrum(picks[k].kernel)).edf
                for kernel in self.terms[k].neighbours(picks[k].kernel):
                    yield Proposal(
                        [*picks[:k], self.terms[k].at_edf(kernel, edf), *picks[k + 1 :]], ranef
                    )

        def is_new(proposal: Proposal) -> bool:
            kernel, mu, _ = proposal.picks[terms[0]]
            count = len(seen)
            seen.add((kernel, round(4 * np.log(mu))))
            return len(seen) > count

        for _ in range(MOST_ROUNDS if terms else 0):
            is_new(Proposal(here.picks, ranef := here.model.moments.ranef))
            here, gain = self._first_better(
                here,
                filter(is_new, proposals(here.picks, ranef)),
                self.criterion,
                FOR_SMOOTHING.step_gain,
            )
            if not gain:
                break
        return here


def _halvings(here: Trial, proposal: Proposal) -> Iterator[Proposal]:
    """The proposal, and then shorter steps to it, if each term keeps its kernel."""
    yield proposal
    (picks, ranef), old_ranef = proposal, here.model.moments.ranef
    if any(new.kernel != old.kernel for new, old in zip(picks, here.picks, strict=True)):
        return
    for _ in range(MOST_HALVINGS):
        pairs = zip(picks, here.picks, strict=True)
        picks = [new._replace(mu=(new.mu * old.mu) ** 0.5) for new, old in pairs]
        ranef = ranef.with_root(midway(ranef, old_ranef.root, ranef.root)) if ranef else ranef
        yield Proposal(picks, ranef)
