"""A first look at the data, which chooses each term's kernel and mu.

Each term offers its candidate kernels on one set of coordinates. It is fitted alone once, which
shows the few directions that matter. The terms then take turns on those, so that trying another
kernel or mu costs no pass over the data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, block_diagonal
from ..common.progress import report
from ..compiled.threads import map_threads
from ..design.options import Options
from ..engine.columns import Block
from ..engine.loss import RowLoss
from ..engine.prior import Levels
from ..engine.products import for_each_class
from ..problem.folds import MOST_PILOT_FOLDS
from ..problem.layout import Layout
from ..problem.observed import Observed
from ..problem.sources import Source
from ..terms.basis import Basis, SideBySide
from ..terms.training import Budget, Candidates
from .choice import Choice, Request, choose
from .held_out import Verdict, review
from .reduction import Reduction
from .refits import review_by_refits
from .sums import Sums
from .working_model import Tabulated, Terms, WorkingModel

# Coarse coordinates fall short if the fit's degrees of freedom exceed this share of them.
MOST_USED = 1 / 3
MOST_ROUNDS, MOST_VARIANCE_ROUNDS, SELECTING_ROUNDS = 15, 40, 2
# A term has settled when a round changes its degrees of freedom by less than this share.
SETTLED = 0.05
VARIANCE_SETTLED = 0.002  # and a random effect, its mu
# Evidence for a term that chance hardly ever gives, and a rise in its mu that gives much of it up.
CLEAR, GIVEN_UP = 10.0, 5.0


class Findings(NamedTuple):
    choices: dict[int, Choice]  # by term, but for the random effects
    levels: Levels
    controls: Array  # the positions of the scalars that were held as fixed effects
    rivals: dict[int, Choice]  # by term: other choices, for the folds to weigh against those


def run_pilot(
    source: Source, requests: list[Request], options: Options, *, by_folds: bool = False
) -> Findings:
    """Each term's choice, by the folds' held-out error or by marginal likelihood.

    A term with no kernels in its request is left out.
    """
    components, depth = source.head.components, source.head.family.loss.depth

    def offer(j: int, least: int) -> Candidates:
        if not requests[j].kernels:
            return Candidates(SideBySide([]), [np.zeros((0, 0))])
        term, rows = components[j].term, source.training_rows[j]
        if term.random_effect:
            return Candidates(term.learn(requests[j].kernels[0], rows, Budget()), [])
        return term.candidates(requests[j].kernels, rows, least)

    report("Choosing kernels", 0, 1)
    offers = [offer(j, 0) for j in range(len(requests))]
    while True:  # In each round some term gains coordinates, of which it has only so many.
        layout = Layout.of(source.head, [offered.coordinates for offered in offers])
        rows = source.rows(layout, MOST_PILOT_FOLDS * by_folds)
        data = Observed(layout, source.nobs, rows.spread, rows, source.levels, source.weighting)
        pilot = _Pilot(model := WorkingModel(data, options), requests, offers)
        choices = pilot.run(by_folds=by_folds)
        if model.has_stepped:
            source.note_fit(
                layout,
                *(each.T.reshape(*layout.family.axes, len(each)) for each in model.locals[0].point),
            )
        needs = {j: math.ceil(choice.edf / depth / MOST_USED) for j, choice in choices.items()}
        short = [j for j in choices if offers[j].coarse and needs[j] > len(offers[j].coordinates)]
        finer = {j: offer(j, needs[j]) for j in short}
        grown = [j for j in short if len(finer[j].coordinates) > len(offers[j].coordinates)]
        if not grown:
            fixed = np.flatnonzero(np.isin(layout.scalars, model.fixed))
            # A share of several trials hides their spread, and so looks too well fitted.
            shares = source.head.trials is not None and source.head.trials.max() > 1
            return Findings(choices, model.levels, fixed, {} if shares else pilot.rivals())
        for j in grown:
            offers[j] = finer[j]


def _effective_rank(gram: Array) -> float:
    return float(np.trace(gram) / np.abs(gram).max(initial=1e-300))


class _Pilot:
    """Every linear predictor has each term once, with the same kernel and mu."""

    def __init__(
        self, model: WorkingModel, requests: list[Request], offers: list[Candidates]
    ) -> None:
        self.model, self.requests, self.offers = model, requests, offers
        terms = [j for j in range(len(offers)) if j not in model.levels.components]
        found = dict(zip(terms, map_threads(self._fit_alone, terms), strict=True))
        self.grams = {j: gram for j, (gram, _) in found.items()}
        self.alone = {j: choice for j, (_, choice) in found.items()}
        self.choices: dict[int, Choice] = dict(self.alone)
        # An order taken from the data, so that neither the formula's order nor units matter.
        self.terms = sorted(terms, key=lambda j: _effective_rank(self.grams[j]))
        self.reductions: dict[int, Reduction] = {}

    def run(self, *, by_folds: bool) -> dict[int, Choice]:
        model, count = self.model, max(len(self.terms), 1)
        if count > 1 or not model.rows.loss.quadratic or model.selects or model.levels:
            # Alone, each term has claimed what it shares with the others, and seen theirs as noise.
            self._reduce(self.terms, count**-0.25)
            self._start(count**0.5)
            self._settle(by_fold=False)
        derived = [j for j in self.terms if self.requests[j].mus is None]
        verdict = self._review(derived) if by_folds and derived else Verdict()
        if verdict.misled:
            # From a fit that has memorised rows no single term could lead the way back.
            model.restart()
            self._start(math.inf)
            self._settle(by_fold=True)
            return self.choices
        for j in derived:
            choice = self.choices[j]
            position = 0 if verdict.smoothest else choice.position
            self.choices[j] = replace(choice, position=position, mus=verdict.factor * choice.mus)
        if model.levels and verdict != Verdict():
            self._settle(by_fold=False, held=True)
        return self.choices

    def _fit_alone(self, j: int) -> tuple[Array, Choice]:
        """The mean moments of term j's coordinates, and its likeliest fit as the only term."""
        model, blocks, depth = self.model, [Block(self.model.layout.terms[j])], self.model.depth
        left = model.without_fixed(model.tabulate(blocks, by_fold=False).sums, blocks)
        gram = sum(left.train[0, 1 + k :: depth, 1 + k :: depth] for k in range(depth)) / depth
        return np.asarray(gram), self._best(j, left, self.offers[j].roots)

    def _best(self, j: int, left: Sums, roots: list[Array], least_edf: float = 0.0) -> Choice:
        roots = [for_each_class(root, self.model.depth) for root in roots]
        return choose(
            left, roots, self.requests[j].mus, self.model.noise, self.offers[j].margin, least_edf
        )

    def _reduce(self, terms: list[int], factor: float = 1.0) -> None:
        """Reduce some terms to the directions that matter at `factor` times their mu."""

        def reduced(j: int) -> Reduction:
            coordinates = self.offers[j].coordinates
            if not len(coordinates) or (
                isinstance(coordinates, Basis) and coordinates.exchangeable
            ):
                return Reduction.whole(self.offers[j].roots)
            return Reduction.of(self.grams[j], self.offers[j].roots, factor * self.choices[j].mus)

        self.reductions |= zip(terms, map_threads(reduced, terms), strict=True)

    def _start(self, factor: float) -> None:
        """Start from the fits alone, each open mu times `factor` but at most at its limit."""
        for j, choice in self.alone.items():
            mus = np.minimum(factor * choice.mus, choice.spectrum.limits[1])
            self.choices[j] = replace(choice, mus=mus) if self.requests[j].mus is None else choice

    def _directions(self, terms: list[int]) -> list[Block]:
        return [Block(self.model.layout.terms[j], self.reductions[j].matrix) for j in terms]

    def _chosen(self, terms: list[int], position: int | None = None) -> Terms:
        """Some terms as they are chosen, or each with the kernel at one position."""
        kernels = {j: self.choices[j].position if position is None else position for j in terms}
        roots = [self.reductions[j].roots[kernel] for j, kernel in kernels.items()]
        mus = [self.choices[j].mus[kernel] for j, kernel in kernels.items()]
        ridge = np.repeat(np.square(mus), np.array([root.shape[1] for root in roots], np.int64))
        return Terms(self._directions(terms), roots, ridge)

    def _root(self, terms: list[int], position: int | None = None) -> tuple[Array, Array]:
        """Their root side by side and its ridge, for the entries of all linear predictors."""
        (_, roots, ridge), depth = self._chosen(terms, position), self.model.depth
        return for_each_class(block_diagonal(roots), depth), ridge.repeat(depth)

    def _tune_levels(self, table: Tabulated) -> tuple[Tabulated, bool]:
        """The sums under the random effects' likeliest covariances, and whether those moved."""
        model, before = self.model, self.model.levels
        if not before:
            return table, False
        allowed = [self.requests[j].mus for j in before.components]
        table, after = model.tune_levels(table, self._chosen(self.terms), allowed), model.levels
        changes = np.append(
            np.log(after.mus / before.mus), after.correlations - before.correlations
        )
        # At a variance of zero, mu follows the levels' curvature about to no purpose.
        changes[: len(allowed)] *= (
            np.minimum(before.mus, after.mus) ** 2 < 1e6 * model.locals[0].information
        )
        return table, bool(np.abs(changes).max() > VARIANCE_SETTLED)

    def _settle(self, *, by_fold: bool, held: bool = False) -> None:
        """Let the terms take turns unless they are `held`, until nothing moves."""
        model, stale = self.model, True
        rounds = MOST_VARIANCE_ROUNDS if model.levels else MOST_ROUNDS
        for turn in range(rounds):
            report("Choosing kernels", turn, rounds)
            if stale:
                table = model.tabulate(self._directions(self.terms), by_fold=by_fold)
            if stale or model.levels:
                left = model.without_fixed(table.sums, self._directions(self.terms))
            before = np.array([choice.edf for choice in self.choices.values()])
            self._take_turns(left, [] if held else self.terms)
            after = np.array([choice.edf for choice in self.choices.values()])
            moved = len(self.terms) > 1 and (np.abs(after - before) > SETTLED * (1 + before)).any()
            table, retuned = self._tune_levels(table)
            stale = model.update(table, self._chosen(self.terms), select=turn < SELECTING_ROUNDS)
            outgrown = [j for j in self.terms if not self.reductions[j].serves(self.choices[j])]
            self._reduce(outgrown)
            stale |= bool(outgrown)
            if not (stale or moved or (retuned and self.terms)):
                break

    def rivals(self) -> dict[int, Choice]:
        """For classes: what least squares sees clearly in a term, where the choice gives that up.

        With the noise known, even a perfect fit gains the likelihood too little to pay for a
        signal that lies in weak directions. It may then prefer no effect at all.
        """
        data, found = self.model.data, {}
        if not data.layout.family.distribution.separable:
            return {}
        for j in self.terms:
            rival = self.alone[j].with_noise_unknown()
            mu = self.choices[j].mus[rival.position]
            # Beside other terms, one may have given up only what those explain.
            mu = min(mu, self.alone[j].mus[rival.position]) if len(self.terms) > 1 else mu
            if rival.evidence > CLEAR and mu > GIVEN_UP * rival.mu:
                found[j] = rival
        return found

    def _take_turns(self, left: Sums, terms: list[int]) -> None:
        """Choose for each term given the others. `left` is of [response, these terms].

        One half is partialled out while the other chooses. A round then costs about one
        factorisation of all terms, and nothing has to be put back, which would lose digits.
        """
        for j in terms if len(terms) == 1 else ():
            # Linearised at a fit that all but separates the outcomes, the loss seems to need no
            # term at all. So a term gives up its degrees of freedom only by halves.
            least_edf = self.choices[j].edf / 2 - 1 if self.model.has_stepped else 0.0
            self.choices[j] = self._best(j, left, self.reductions[j].roots, least_edf)
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        for choosing in halves if len(terms) > 1 else ():
            self._take_turns(self._only(choosing, left, terms), choosing)

    def _only(self, kept: list[int], left: Sums, terms: list[int]) -> Sums:
        """From the sums of [response, terms] to those of [response, kept], given the others."""
        owners = np.repeat(terms, [len(self.reductions[j]) * self.model.depth for j in terms])
        is_kept = np.append(True, np.isin(owners, kept))
        root, ridge = self._root([j for j in terms if j not in kept])
        return left.residuals(np.flatnonzero(is_kept), Block(np.flatnonzero(~is_kept), root), ridge)

    def _review(self, derived: list[int]) -> Verdict:
        """What the folds say of the likelihood's choices for these terms."""
        self._reduce(self.terms)
        model, terms = self.model, self._chosen(self.terms)
        if not isinstance(model.rows.loss, RowLoss):
            owners = np.repeat(self.terms, [root.shape[1] for root in terms.roots])
            varied = np.append(np.zeros(len(model.fixed) - 1, bool), np.isin(owners, derived))
            return review_by_refits(*model.on_features(terms), varied, model.data.effective_size)
        table = model.tabulate(terms.directions, by_fold=True)
        if model.update(table, terms, select=False):
            # Each fold now has a linearisation that owes nothing to its test rows' responses.
            table = model.tabulate(terms.directions, by_fold=True)
        left = self._only(derived, model.without_fixed(table.sums, terms.directions), self.terms)
        candidates = (self._root(derived, position) for position in (None, 0))
        return review(left, *(root / np.sqrt(ridge) for root, ridge in candidates))
