"""Minimising a criterion over every kernel and mu, and REML over the random effects' covariance.

It is block coordinate descent. Two kinds of step are proposed at fixed working weights: Fellner-
Schall steps, and a scan of every term. Penalised IRLS then fits the proposal, which is accepted if
the criterion has fallen, and else is shortened.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..common.progress import report
from ..compiled.threads import map_threads
from ..engine.prior import RandomEffects
from ..engine.rows import Query
from .candidates import Pick
from .covariances import midway, noise_root, with_variances
from .criterion import REML, Criterion
from .fellner_schall import Bounds, fellner_schall
from .marginal import needs_laplace
from .scan import Regret, Scan, scan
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
# With a total deviance this small, classes are separated. A smaller mu only adds confidence, and
# both Laplace's approximation and the one Newton step would reward that without end.
SEPARATED = 0.5


class Proposal(NamedTuple):
    picks: list[Pick]
    ranef: RandomEffects


class Optimiser:
    def __init__(self, working: WorkingModel, criterion: Criterion) -> None:
        self.working, self.criterion, self.terms = working, criterion, working.terms
        self.open = [k for k, term in enumerate(self.terms) if term.is_open]
        self.free = [k for k in self.open if self.terms[k].allowed is None]  # mu has no grid
        self.scanned = self.open
        self.has_ranef = bool(working.data.ranef)
        # The final fit estimates the variances again, unless they are given or scalars are many.
        is_start = needs_laplace(working.rows.loss) and not working.selects
        is_final = self.has_ranef and not (is_start and all(m is None for m in working.ranef_mus))
        count = 1 if is_final else max(len(self.open), 1)
        step, fit, irls = FOR_VARIANCES if is_final else FOR_SMOOTHING
        self.precision = Precision(count * step, count * fit, irls)
        given = [(k, mus) for k, mus in enumerate(working.ranef_mus) if mus is not None]
        self.variances = {k: mus[0] ** -2.0 for k, mus in given if len(mus) == 1}
        self.regrets: list[Regret] = []  # of all its scans

    def start(self) -> Trial:
        """Each term as it would be alone, and random effects as large as a level's noise."""
        working, ranef = self.working, self.working.data.ranef
        # A start needs no pass over the rows. But GCV is no guide where they depend on each other.
        cheap = REML if self.criterion.units.method == "folds" else self.criterion
        picks = working.earlier_picks() or map_threads(
            lambda term: scan(term, term.alone, cheap, None, wide=True).pick, self.terms
        )
        if ranef:
            root = with_variances(noise_root(ranef, working.start), self.variances)
            ranef = ranef.with_root(root)
        return working.trial(picks, ranef, working.start)

    def after_scan(self, here: Trial) -> Trial:
        """With every term at its best pick beside the others, whatever that gains."""
        picks = [each.pick for each in self._scan(here, wide=True)]
        return self.working.trial(picks, here.ranef, here.model.quadratic)

    def minimise(self, here: Trial, *, rescans: bool = True) -> Trial:
        """Without `rescans`, a gain by one scan calls for no further one."""
        working, weight = self.working, self.criterion.reml_weight
        is_alone = len(self.terms) == 1 and not (self.has_ranef or working.selects)
        if is_alone and working.rows.loss.quadratic:  # One scan is then the whole problem.
            return working.trial([self._scan(here, wide=True)[0].pick], here.ranef, working.start)
        here, must_scan = self.fitted(here), True
        for turn in range(MOST_ROUNDS):
            report("Choosing kernels", turn, MOST_ROUNDS)
            reselected = turn < SELECTING_ROUNDS and working.select(here)
            change = working.reshape(here)
            if reselected or working.with_shape:
                here = self.refitted(here)
            # REML sets the proportions between the terms, from which the rule's scans start.
            by_reml = weight == 1 or (weight > 0 and not turn and len(self.open) > 1)
            here, gain = self._reml_step(here, self.free if by_reml else [])
            if must_scan or reselected or gain > IMMATERIAL or change > SHAPE_RESCANNED:
                here, scanned = self._scan_step(here, wide=not turn or reselected)
                must_scan, gain = rescans and scanned > IMMATERIAL, gain + scanned
            must_climb = gain and (weight == 1 or self.has_ranef)
            if not (must_scan or must_climb or reselected or change > SHAPE_SETTLED):
                break
        return here

    def with_likeliest_variances(self, here: Trial) -> Trial:
        for _ in range(MOST_ROUNDS):
            here, gain = self._reml_step(here, [])
            if not gain:
                break
        return here

    def fitted(self, trial: Trial, irls_step: float = 0.0) -> Trial:
        tolerance = (
            2 * (irls_step or self.precision.irls_step) ** 2 * trial.model.quadratic.information
        )
        return trial._replace(model=trial.model.pirls(tolerance))

    def refitted(self, trial: Trial) -> Trial:
        """With the working model's present controls and shape parameter."""
        approx, rows = trial.model.quadratic, self.working.rows
        if approx.rows is not rows:
            approx = rows.evaluate(Query(trial.model.point, exact=True))
        return self.fitted(self.working.trial(trial.picks, trial.ranef, approx))

    def value(
        self, trial: Trial, criterion: Criterion, ratio: float, tied: Sequence[int] = ()
    ) -> float:
        """Of a converged fit, with its kernels' prices. The `tied` terms pay for one kernel."""
        noise, approx = self.working.noise, trial.model.quadratic
        if self.working.distribution.separable and approx.deviance * noise.nobs < SEPARATED:
            return np.inf
        pairs = enumerate(zip(self.terms, trial.picks, strict=True))
        prices = sum(term.prices[pick.kernel] for k, (term, pick) in pairs if k not in tied[1:])
        return criterion.of(trial.model, noise, ratio) + float(prices)

    def _first_better(
        self, here: Trial, proposals: Iterable[Proposal], criterion: Criterion, least_gain: float
    ) -> tuple[Trial, float]:
        """The first of the proposals whose converged fit gains enough, and its gain."""
        ratio = here.model.pearson_ratio
        before = self.value(here, criterion, ratio)
        for proposal in proposals:
            there = self.fitted(self.working.trial(*proposal, here.model.quadratic))
            if (after := self.value(there, criterion, ratio)) < before - least_gain:
                return there, before - after
        return here, 0.0

    def _reml_step(self, here: Trial, terms: list[int]) -> tuple[Trial, float]:
        """Moves the random effects, and these terms' mu. The gain is 0 once they have settled."""
        limits = np.array([[pick.mu] * 2 for pick in here.picks]).reshape(-1, 2)
        for k in terms:
            limits[k] = self.terms[k].spectrum(here.picks[k].kernel).limits
        if not self.has_ranef and not np.ptp(limits, axis=1).any():
            return here, 0.0
        working, (step_gain, fit_gain, _) = self.working, self.precision
        bounds = Bounds(limits[:, 0], limits[:, 1], self.variances, working.ranef_mus)
        mus, ranef, gain = fellner_schall(here.model, here.owners, working.noise, bounds, step_gain)
        if not gain:
            return here, 0.0
        picks = [pick._replace(mu=float(mu)) for pick, mu in zip(here.picks, mus, strict=True)]
        if gain <= fit_gain or (working.rows.loss.quadratic and not terms):  # It needs no refit.
            return working.trial(picks, ranef, here.model.quadratic), gain * (gain > fit_gain)
        # Without random effects the gradient may be approximate, and a slight rise means nothing.
        slack = step_gain if self.has_ranef else IMMATERIAL
        there, gain = self._first_better(
            here, _halvings(here, Proposal(picks, ranef)), REML, -slack
        )
        return there, 0.0 if there is here else max(gain, fit_gain)

    def _scan(self, here: Trial, *, wide: bool) -> list[Scan]:
        def of_term(k: int) -> Scan:
            if k not in self.scanned:
                return Scan(here.picks[k])
            profile = self.working.profile(here, k)
            return scan(self.terms[k], profile, self.criterion, here.picks[k], wide=wide)

        scans = map_threads(of_term, range(len(self.terms)))
        self.regrets += [each.regret for each in scans]
        return scans

    def _scan_step(self, here: Trial, *, wide: bool) -> tuple[Trial, float]:
        """All terms move at once. If that overshoots, the half that gain most do, and so on."""
        scans = self._scan(here, wide=wide)
        gains = np.array([each.gain for each in scans])
        if gains.sum() <= len(self.scanned) * FOR_SMOOTHING.step_gain:
            return here, 0.0

        def moving(count: int) -> Proposal:
            terms = np.argsort(-gains, kind="stable")[:count]
            picks = [scans[k].pick if k in terms else pick for k, pick in enumerate(here.picks)]
            return Proposal(picks, here.ranef)

        counts = (len(self.scanned) >> k for k in range(len(self.scanned).bit_length() - 1))
        proposals = [*map(moving, counts), *_halvings(here, moving(1))]
        there, gain = self._first_better(here, proposals, self.criterion, 0)
        if there is here:
            self.regrets += [each.present_regret for each in scans]
        return there, gain


def _halvings(here: Trial, proposal: Proposal) -> Iterator[Proposal]:
    """The proposal, and then shorter steps to it, if each term keeps its kernel."""
    yield proposal
    picks, ranef = proposal
    if any(new.kernel != old.kernel for new, old in zip(picks, here.picks, strict=True)):
        return
    for _ in range(MOST_HALVINGS):
        pairs = zip(picks, here.picks, strict=True)
        picks = [new._replace(mu=(new.mu * old.mu) ** 0.5) for new, old in pairs]
        ranef = ranef.with_root(midway(ranef, here.ranef.root, ranef.root)) if ranef else ranef
        yield Proposal(picks, ranef)
