"""The model that smoothing selection fits: terms, random effects, and some scalars as controls."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.shared import ResultCache
from ..compiled.threads import map_threads
from ..design.options import Options
from ..engine.columns import Block
from ..engine.memory_rows import MemoryRows
from ..engine.model import PenalizedModel
from ..engine.moments import RESPONSE, entries_of
from ..engine.noise import Noise
from ..engine.prior import RandomEffects
from ..engine.rows import Quadratic, Query, Rows
from ..families.distribution import Distribution, ShapeStatistics
from ..terms.training import Candidates
from ..training.copies import Copies
from ..training.observed import TrainingData
from .candidates import Pick, Request, TermKernels
from .forward_selection import forward_selection
from .profile import ClassBlockProfile, Profile

# The rule of ten: a coefficient needs no prior where there are this many rows for each.
ROWS_EACH = 10
# Scalars are selected first among all, and later among this many runners-up, which spares a pass.
RECONSIDERED = 300
# The prior precision that keeps a standardised fixed effect finite, should it separate outcomes.
VAGUE = 1e-3
# Components are kept for a mu this many times smaller, so that Fellner-Schall steps have room.
REACH = 2.0
# Up to this many coefficients in all classes, a term's exact scan takes a few tenths of a second.
MOST_COUPLED = 200


def must_select(data: TrainingData, count: int) -> bool:
    """Whether so many coefficients of scalars are too many to hold them all as fixed effects."""
    return count > min(data.observations / ROWS_EACH, data.rank / 2)


class Trial(NamedTuple):
    """The model at one kernel and mu for each term, and one covariance of the random effects."""

    picks: list[Pick]
    model: PenalizedModel
    owners: Array  # for each of its entries: the term, or -1 for a fixed effect

    @property
    def ranef(self) -> RandomEffects:
        return self.model.moments.ranef

    @property
    def term_edf(self) -> Array:
        return np.bincount(1 + self.owners, self.model.edf, 1 + len(self.picks))[1:]


class WorkingModel:
    def __init__(
        self,
        data: TrainingData,
        options: Options,
        requests: list[Request],
        offers: list[Candidates],
        copies: Copies,
        shared: ResultCache,
        *,
        with_shape: bool,
    ) -> None:
        assert data.rows
        self.data, self.rows, self.layout = data, data.rows, data.layout
        self.design_effect, self.distribution = (
            copies.design_effect,
            data.layout.family.distribution,
        )
        self.n_eta, scalars = data.rows.loss.n_eta, self.layout.penalized
        no_lasso = options.lam is not None and not options.lam.any()
        self.selects = not no_lasso and must_select(data, len(scalars) * self.n_eta)
        self.controls, self.candidates = scalars[:0] if self.selects else scalars, scalars
        self.distinct, self.with_shape, self._fold_effect = copies.distinct, with_shape, 1.0
        self.ranef_mus = [requests[j].mus for j in data.ranef.components]
        if self.rows.loss.starts_near_data:
            self.start = self.rows.start()
        else:
            self.start = self.rows.evaluate(Query(self.rows.null().point, exact=True))
        indices = [j for j, columns in enumerate(self.layout.terms) if len(columns)]
        self._coordinates = [Block(self.layout.terms[j]) for j in indices]
        null = self.model([], [], data.ranef, self.start)

        def term_kernels(k: int) -> TermKernels:
            j, entries = indices[k], self.coordinates(null, k)
            columns, shift = self.layout.terms[j], self.layout.shift[self.layout.terms[j]]
            squares = null.moments.products.squares[entries - 1 + self.n_eta].sum()
            rounding, alone = (
                1e-13 * squares + 1e-24 * shift @ shift,
                Profile(null, entries, self.noise),
            )
            return TermKernels(j, columns, offers[j], requests[j].mus, alone, rounding, shared)

        self.terms = map_threads(term_kernels, range(len(indices)))
        self._requests = [requests[j] for j in indices]

    def earlier_picks(self) -> list[Pick]:
        """Those from coarser coordinates, as a warm start. One term alone needs none."""
        picks = []
        for term, request in zip(self.terms, self._requests, strict=True):
            if not request.earlier or request.earlier[0] not in request.kernels:
                return []
            kernel = request.kernels.index(request.earlier[0])
            picks.append(Pick(kernel, request.earlier[1], term.spectrum(kernel)))
        return picks if len(picks) > 1 else []

    @property
    def fixed(self) -> Array:
        """The columns of X that are held as fixed effects, the intercept first."""
        return np.concatenate([np.arange(1 + self.layout.free), self.controls])

    @property
    def nuisance(self) -> tuple[Array, Distribution, Rows]:
        """All that `select` and `reshape` change."""
        return self.controls, self.distribution, self.rows

    @nuisance.setter
    def nuisance(self, values: tuple[Array, Distribution, Rows]) -> None:
        self.controls, self.distribution, self.rows = values

    @property
    def noise(self) -> Noise:
        data, fixed = self.data, self.layout.intercept + (len(self.fixed) - 1) * self.n_eta
        limits = data.dispersion_limits
        if data.ranef:  # Their standard deviations are reported, in the unit that intervals use.
            limits = self.distribution.dispersion(0.0), self.distribution.dispersion(np.inf)
        size, count = (n / self.design_effect for n in (data.effective_size, data.observations))
        rows_df = max(self.distinct * self.n_eta - fixed, 1)
        return Noise(size, max(count - fixed, 1), limits, rows_df, self._fold_effect)

    def allow_for_folds(self, design_effect: float) -> None:
        """Divide every later deviance by the design effect of the groups or folds."""
        self._fold_effect = design_effect
        for term in self.terms:
            term.alone.noise = self.noise

    def model(
        self, features: list[Block], mus: list[float], ranef: RandomEffects, approx: Quadratic
    ) -> PenalizedModel:
        """Its moments end with all the terms' coordinates, which a scan then has at hand."""
        loss = self.rows.loss
        vague = VAGUE * (not loss.quadratic) / self.data.effective_size
        vague *= self.distribution.dispersion(1.0) / loss.unit**2
        ridge = np.append(
            vague * self.data.spread.deviations[self.fixed[1:]] ** 2,
            np.repeat(np.square(mus), [block.width for block in features]),
        )
        blocks = [Block(self.fixed), *features, *self._coordinates]
        return PenalizedModel.on_blocks(approx, blocks, ridge, ranef)

    def coordinates(self, model: PenalizedModel, term: int) -> Array:
        """The entries of one term's, among a model's moments."""
        start = model.moments.column_count - sum(each.width for each in self._coordinates[term:])
        return entries_of(start + np.arange(self._coordinates[term].width), self.n_eta)

    def trial(self, picks: list[Pick], ranef: RandomEffects, approx: Quadratic) -> Trial:
        """At the working weights of `approx`."""
        pairs = zip(self.terms, picks, strict=True)
        features = [term.block(pick.kernel, pick.mu / REACH) for term, pick in pairs]
        widths = [len(self.fixed) - 1, *(block.width for block in features)]
        owners = np.arange(-1, len(picks)).repeat(self.n_eta * np.array(widths))
        return Trial(
            picks, self.model(features, [pick.mu for pick in picks], ranef, approx), owners
        )

    def profile(self, trial: Trial, term: int) -> Profile:
        """Of one term, beside the rest of a trial."""
        model, alone = trial.model, self.terms[term].alone
        is_alone = len(self.terms) == 1 and not model.moments.ranef and model.approx is self.start
        if is_alone and len(alone.rest.columns) == len(self.fixed):
            return alone
        is_own = trial.owners == term
        rest, entries = model.without(model.entries[is_own]), self.coordinates(model, term)
        if self.n_eta == 1 or is_own.sum() <= MOST_COUPLED:
            return Profile(rest, entries, self.noise)
        assert model.blocks
        coef = model.blocks[1 + term].matrix @ model.coef[is_own].reshape(-1, self.n_eta)
        return ClassBlockProfile(rest, entries, self.noise, coef.ravel())

    def select(self, trial: Trial) -> bool:
        """Select the controls anew, beside the terms as they are. Returns whether they changed."""
        if not self.selects:
            return False
        model, n_eta, free = trial.model, self.n_eta, self.layout.free
        assert model.blocks
        blocks = [
            Block(np.arange(1 + free)),
            *model.blocks[1 : 1 + len(self.terms)],
            Block(self.candidates),
        ]
        ridge = np.append(np.zeros(free), model.ridge[trial.owners >= 0][::n_eta])
        terms = PenalizedModel.on_blocks(model.quadratic, blocks, ridge, model.moments.ranef)
        scalars = np.arange(1 + len(terms.entries), terms.moments.width)
        projected = terms.project(np.append(RESPONSE, scalars))
        selection = forward_selection(
            terms.moments, scalars, projected, self.data, self.design_effect
        )
        kept, ranked = (self.candidates[(each - scalars[0]) // n_eta] for each in selection)
        kept, before = np.unique(kept), self.controls
        self.controls, self.candidates = kept, np.union1d(kept, ranked[: RECONSIDERED * n_eta])
        return not np.array_equal(kept, before)

    def reshape(self, trial: Trial) -> float:
        """Estimate the loss's shape parameter at a fit. Returns the weights' relative change."""
        if not self.with_shape:
            return 0.0
        query, before = Query(trial.model.point, exact=True), self.distribution
        evidence = self.rows.total(partial(_evidence, before, query, self.data.effective_size))
        edf = self.layout.intercept + len(self.fixed) - 1 + trial.term_edf.sum()
        edf += trial.model.ranef_edf.trace()
        self.distribution = evidence.best(evidence.spent(edf, self.design_effect))
        self.rows = self.rows.with_loss(self.distribution.loss)
        return evidence.change(before, self.distribution)


def _evidence(
    distribution: Distribution, query: Query, size: float, rows: MemoryRows
) -> ShapeStatistics:
    return distribution.shape_statistics(rows.y, rows.evaluate(query).eta[0], size * rows.weights)
