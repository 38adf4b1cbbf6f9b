"""A first look at the data, which chooses each term's kernel and mu.

Each term offers its candidate kernels on one set of coordinates. It is fitted alone once, which
shows the few directions that matter. The terms then take turns on those, so that trying another
kernel or mu costs no pass over the data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, block_diagonal
from ..compiled.threads import map_threads
from ..options import Options
from ..problem.coupled_survey import CoupledSurvey
from ..problem.layout import Layout
from ..problem.source import Source
from ..problem.survey import Block, Sums
from ..progress import report
from ..terms.basis import Basis, SideBySide
from ..terms.training import Candidates
from .choice import Choice, Request, choose
from .held_out import Verdict, review
from .laplace import laplace_factors
from .reduction import Reduction
from .refits import review_by_refits
from .working_model import Terms, WorkingModel

# Coarse coordinates fall short if the fit's degrees of freedom exceed this share of them.
MOST_USED = 1 / 3
MOST_ROUNDS, SELECTING_ROUNDS = 15, 2
# A term has settled when a round changes its degrees of freedom by less than this share.
SETTLED = 0.05
VARIANCE_SETTLED = 0.002  # and a random effect, its mu
# Evidence for a term that chance hardly ever gives, and a rise in its mu that gives much of it up.
CLEAR, GIVEN_UP = 10.0, 5.0
FINER = np.geomspace(1.02, 1 / 1.02, 101)  # factors on that mu, for its last digits


class Findings(NamedTuple):
    choices: list[Choice]  # for each term
    controls: Array  # the positions of the scalars that were held as fixed effects
    rivals: dict[int, Choice]  # by term: other choices, for the folds to weigh against those


def run_pilot(
    source: Source, requests: list[Request], options: Options, *, by_folds: bool = False
) -> Findings:
    """Each term's choice, by the folds' held-out error or by marginal likelihood.

    A term with no kernels in its request is left out.
    """

    depth = source.head.family.depth

    def offer(j: int, least: int) -> Candidates:
        if j in source.absorbed or not requests[j].kernels:
            return Candidates(SideBySide([]), [np.zeros((0, 0))])
        term = source.head.components[j].term
        found = term.candidates(requests[j].kernels, source.training_rows[j], least)
        # Every linear predictor has the term once, with the same kernel and mu.
        roots = [np.kron(root, np.eye(depth)) for root in found.roots] if depth > 1 else found.roots
        return found._replace(roots=roots)

    report("Choosing kernels", 0, 1)
    offers = [offer(j, 0) for j in range(len(requests))]
    random = [j for j, each in enumerate(source.head.components) if each.term.random_effect]
    while True:  # In each round some term gains coordinates, of which it has only so many.
        layout = Layout.of(source.head, [offered.coordinates for offered in offers])
        model = WorkingModel(source.survey(layout, with_folds=by_folds), options)
        pilot = _Pilot(model, requests, offers, random)
        choices = pilot.run(by_folds=by_folds)
        needs = [math.ceil(choice.edf / depth / MOST_USED) for choice in choices]
        short = [
            j
            for j, offered in enumerate(offers)
            if offered.coarse and needs[j] > len(offered.coordinates)
        ]
        finer = {j: offer(j, needs[j]) for j in short}
        grown = [j for j in short if len(finer[j].coordinates) > len(offers[j].coordinates)]
        if not grown:
            fixed = np.isin(layout.scalars, model.layout.sources(model.fixed))
            # A share of several trials hides their spread, and so looks too well fitted.
            shares = source.head.trials is not None and source.head.trials.max() > 1
            return Findings(choices, np.flatnonzero(fixed), {} if shares else pilot.rivals())
        for j in grown:
            offers[j] = finer[j]


def _effective_rank(gram: Array) -> float:
    return float(np.trace(gram) / np.abs(gram).max(initial=1e-300))


class _Pilot:
    def __init__(
        self,
        model: WorkingModel,
        requests: list[Request],
        offers: list[Candidates],
        random: list[int],
    ) -> None:
        """`random` are the random effects, whose mu is a result in itself, and always by REML."""
        self.model, self.requests, self.offers, self.random = model, requests, offers, random
        self.grams, self.alone = zip(*map_threads(self._fit_alone, range(len(offers))), strict=True)
        self.choices: list[Choice] = list(self.alone)
        # An order taken from the data, so that neither the formula's order nor units matter.
        self.terms = sorted(range(len(offers)), key=lambda j: _effective_rank(self.grams[j]))
        self.reductions: dict[int, Reduction] = {}

    def run(self, *, by_folds: bool) -> list[Choice]:
        self._choose(by_folds)
        rows = self.model.data.rows
        absorbed = rows.levels.components if rows and rows.levels else []
        for j, mu in zip(absorbed, rows.levels.mus if rows and rows.levels else [], strict=True):
            self.choices[j] = replace(self.choices[j], mus=np.array([mu]))
        if self.model.points and (
            derived := [j for j in self.random if self.requests[j].mus is None]
        ):
            self._correct_variances(derived, absorbed)
        return self.choices

    def _owners(self) -> Array:
        """The term of each feature, as `_chosen` has them."""
        widths = [self.reductions[j].roots[self.choices[j].position].shape[1] for j in self.terms]
        return np.repeat(self.terms, widths)

    def _correct_variances(self, derived: list[int], absorbed: list[int]) -> None:
        owners, dense = self._owners(), [j for j in derived if j not in absorbed]
        effects = [k for k, j in enumerate(absorbed) if j in derived]
        columns = [np.flatnonzero(owners == j) for j in dense]
        glm = self.model.glm(self._chosen())
        factors = laplace_factors(glm, columns, effects, self.model.noise.freedom)
        for j, factor in zip(dense + [absorbed[k] for k in effects], factors, strict=True):
            self.choices[j] = replace(self.choices[j], mus=factor * self.choices[j].mus)

    def _choose(self, by_folds: bool) -> None:
        model, count = self.model, len(self.terms)
        if count > 1 or model.points or model.selects or self.random:
            # Alone, each term has claimed what it shares with the others, and seen theirs as noise.
            self._reduce(self.terms, count**-0.25)
            self._start(count**0.5)
            self._settle(by_fold=False)
        derived = [j for j in self.terms if self.requests[j].mus is None and j not in self.random]
        verdict = self._review(derived) if by_folds and derived else Verdict()
        if verdict.misled:
            # From a fit that has memorised rows no single term could lead the way back.
            model.restart()
            self._start(math.inf)
            self._settle(by_fold=True)
            return
        for j in derived:
            choice = self.choices[j]
            position = 0 if verdict.smoothest else choice.position
            self.choices[j] = replace(choice, position=position, mus=verdict.factor * choice.mus)

    def _fit_alone(self, j: int) -> tuple[Array, Choice]:
        """The moments of term j's coordinates, and its likeliest fit without the other terms."""
        model, blocks = self.model, [Block(self.model.layout.terms[j])]
        left = model.without_fixed(model.sums(blocks, by_fold=False), blocks)
        return left.train[0, 1:, 1:], self._best(j, left, self.offers[j].roots)

    def _best(self, j: int, left: Sums, roots: list[Array], least_edf: float = 0.0) -> Choice:
        allowed, random = self.requests[j].mus, j in self.random
        noise = self.model.noise
        if random:  # Even a few repeated levels show the noise, so the rest may be fitted closely.
            left, noise = Sums(left.train[:1], left.test[:0]), noise._replace(most_edf=1.0)
        choice = choose(left, roots, allowed, noise, self.offers[j].margin, least_edf)
        if random and allowed is None:
            _, mu = choice.spectrum.best(choice.mu * FINER)
            choice = replace(choice, mus=np.array([mu]))
        return choice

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
        for j, choice in enumerate(self.alone):
            if j in self.random and math.isinf(factor):
                continue
            mus = np.minimum(factor * choice.mus, choice.spectrum.limits[1])
            self.choices[j] = replace(choice, mus=mus) if self.requests[j].mus is None else choice

    def _directions(self) -> list[Block]:
        return [Block(self.model.layout.terms[j], self.reductions[j].mix) for j in self.terms]

    def _root(self, terms: list[int], position: int | None = None) -> tuple[Array, Array]:
        """The root of some terms side by side, and its ridge: as chosen, or for one kernel."""
        roots, mus = [], []
        for j in terms:
            kernel = self.choices[j].position if position is None else position
            roots.append(self.reductions[j].roots[kernel])
            mus.append(self.choices[j].mus[kernel])
        return block_diagonal(roots), np.repeat(np.square(mus), [root.shape[1] for root in roots])

    def _chosen(self) -> Terms:
        return Terms(Block.joined(self._directions()), *self._root(self.terms))

    def _update_model(self, sums: Sums, *, select: bool) -> bool:
        return self.model.update(sums, self._chosen(), select=select)

    def _tune_levels(self) -> bool:
        """Tune an absorbed factor, if there is one. Returns whether it moved."""
        rows = self.model.data.rows
        if not (rows and rows.levels):
            return False
        allowed = [self.requests[j].mus for j in rows.levels.components]
        return self.model.tune_levels(self._chosen(), allowed) > VARIANCE_SETTLED

    def _settle(self, *, by_fold: bool) -> None:
        """Let the terms take turns, until neither they nor the working model move."""
        stale = True
        for turn in range(MOST_ROUNDS):
            report("Choosing kernels", turn, MOST_ROUNDS)
            if stale:
                sums = self.model.sums(self._directions(), by_fold=by_fold)
                left = self.model.without_fixed(sums, self._directions())
            before = np.array([choice.edf for choice in self.choices])
            mus = np.array([self.choices[j].mu for j in self.random])
            self._take_turns(left, self.terms)
            after = np.array([choice.edf for choice in self.choices])
            moved = np.abs(after - before) > SETTLED * (1 + before)
            changes = np.log(mus / [self.choices[j].mu for j in self.random])
            # At the limit of no effect, mu follows the largest eigenvalue about to no purpose.
            moved[self.random] |= (np.abs(changes) > VARIANCE_SETTLED) & (after[self.random] > 0.1)
            stale = self._update_model(sums, select=turn < SELECTING_ROUNDS)
            stale |= self._tune_levels()
            outgrown = [j for j in self.terms if not self.reductions[j].serves(self.choices[j])]
            self._reduce(outgrown)
            stale |= bool(outgrown)
            if not stale and (len(self.terms) == 1 or not moved.any()):
                break

    def rivals(self) -> dict[int, Choice]:
        """For classes: what least squares sees clearly in a term, where the choice gives that up.

        With the noise known, even a perfect fit gains the likelihood too little to pay for a
        signal that lies in weak directions. It may then prefer no effect at all.
        """
        data, found = self.model.data, {}
        if not data.layout.family.separable:
            return {}
        for j in set(self.terms).difference(self.random):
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
        if len(terms) == 1:
            (j,) = terms
            # Linearised at a fit that all but separates the outcomes, the loss seems to need no
            # term at all. So a term gives up its degrees of freedom only by halves.
            least_edf = self.choices[j].edf / 2 - 1 if self.model.has_stepped else 0.0
            self.choices[j] = self._best(j, left, self.reductions[j].roots, least_edf)
            return
        first, second = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        for choosing in (first, second):
            self._take_turns(self._only(choosing, left, terms), choosing)

    def _only(self, kept: list[int], left: Sums, terms: list[int]) -> Sums:
        """From the sums of [response, terms] to those of [response, kept], given the others."""
        owners = np.repeat(terms, [len(self.reductions[j]) for j in terms])
        is_kept = np.append(True, np.isin(owners, kept))
        root, ridge = self._root([j for j in terms if j not in kept])
        return left.residuals(np.flatnonzero(is_kept), Block(np.flatnonzero(~is_kept), root), ridge)

    def _review(self, derived: list[int]) -> Verdict:
        """What the folds say of the likelihood's choices for these terms."""
        self._reduce(self.terms)
        if isinstance(survey := self.model.survey, CoupledSurvey):
            features = np.flatnonzero(np.isin(self._owners(), derived))
            return review_by_refits(self.model.glm(self._chosen()), features, survey.folds)
        sums = self.model.sums(self._directions(), by_fold=True)
        if self._update_model(sums, select=False):
            # Each fold now has a linearisation that owes nothing to its test rows' responses.
            sums = self.model.sums(self._directions(), by_fold=True)
        left = self._only(derived, self.model.without_fixed(sums, self._directions()), self.terms)
        candidates = (self._root(derived, position) for position in (None, 0))
        return review(left, *(root / np.sqrt(ridge) for root, ridge in candidates))
