"""The one rule for smoothing selection. Every term's kernel and mu minimise

    (-2 log restricted likelihood + left-out deviance) / 2 + the kernel's price.

REML alone is steady, but oversmooths where the prior suits the data badly. The left-out deviance
alone needs no such prior, but is noisy, and now and then undersmooths (Reiss and Ogden, 2009).
With groups or folds, both deviances are divided by their design effect.
The four exceptions are marked, each with what it buys.
"""

from typing import NamedTuple

import numpy as np

from ..design.options import Options
from ..engine.leave_out import LEVERAGE_MARGIN, Units
from ..engine.loss import AdditiveLoss
from ..engine.memory_rows import MemoryRows
from ..engine.noise import Noise
from ..training.sources import Source
from ..training.units import are_small
from .candidates import TermKernels, tied_picks
from .compass import compass_search, tied_search
from .criterion import GCV, Criterion
from .design_effect import jackknife_design_effect
from .optimiser import Optimiser
from .scan import LEAST_FALL
from .working_model import Trial, WorkingModel

# With this many rows for each edf, leverages are so small that GCV's mean can stand for them.
ROWS_FOR_GCV = 20
# A row is extrapolated if 1 - leverage is below this fraction of its lowest decile. Its left-out
# error then says nothing of ordinary rows: one ruined scan in 100 would double the fit's error.
EXTRAPOLATED = 0.3
GUARDED = 1e-3  # With less of 1 - leverage even in that fit, a row may be interpolated in others.
# From any one model, AIC falls by g along further idle directions with a probability below
# exp(-0.4 g), by Lundberg's inequality. For this fall, that is 1 in 400.
CLEAR_FALL = 15.0
# A fall must also be this fraction of what the term explains. Less is worth 1 to 2% of the error.
SUBSTANTIAL = 0.1
MOST_WAIVED = 10.0  # the price of the shortest length scale. A band-pass kernel costs more.
FULL_WEIGHT_ROWS = 60  # The left-out deviance of so many rows has a standard error of about 20%.
LEAST_TIED = 3  # terms. Two have too little to gain for the search that it takes.
# Beyond this many terms of one kind, counted for each class, each keeps the kernel that suits it
# alone. For 24 curves in six classes scans take 20 s, and for 30 on 80 rows they only add error.
MOST_SCANNED = 24
# AIC's price for a term's own mu. Below this edf a term is as good as dropped, and pays none.
TIE_PRICE, DROPPED = 2.0, 0.3


class Rule(NamedTuple):
    reml_weight: float  # the left-out deviance has the rest
    few: Units  # what is left out where the rows are few for the edf
    many: Units  # and where they are not

    @classmethod
    def of(cls, source: Source, options: Options) -> "Rule":
        """The units are the user's folds, or groups, or sets of copies, or else single rows."""
        if options.criterion == "reml":
            return cls(1.0, GCV, GCV)
        groups, copies, folds = source.head.groups, source.copies, Units("folds")
        # Exception 1: the left-out deviance of very few rows is too noisy for half the weight. That
        # buys 4% of the error on 35 weather stations, and 1% on classes from few rows.
        weight = 1 - min(copies.distinct / FULL_WEIGHT_ROWS, 1) / 2
        by_rows = isinstance(source.head.family.loss, AdditiveLoss) and not source.ranef
        if not isinstance(options.cv, int):
            return cls(weight, folds, folds)
        if groups is not None:
            return cls(
                weight, Units("rows", groups) if by_rows and are_small(groups) else folds, folds
            )
        is_counted = copies.by_chance and source.weighting.kind == "frequency"
        rows = Units("rows", copies.sets, 1 / source.weighting.total if is_counted else np.inf)
        return cls(weight, rows if by_rows else GCV, GCV)

    @property
    def rows_depend(self) -> bool:
        return self.many.method == "folds"

    @property
    def name(self) -> str:
        """As `FittedTerm.criterion` has it."""
        return "reml" if self.reml_weight == 1 else "cv" if self.rows_depend else "loo"

    def best_fit(self, working: WorkingModel) -> Trial:
        has_folds = self.rows_depend and working.rows.fold_count > 0
        # As in exception 1, folds that test only some of the rows have that much less weight.
        tested = min(working.rows.tested, 1.0) if has_folds else 1.0
        weight = 1 - (1 - self.reml_weight) * tested
        optimiser = Optimiser(working, Criterion(weight, self.many))
        if has_folds and optimiser.open and not optimiser.has_ranef:
            working.allow_for_folds(jackknife_design_effect(working))
        start = optimiser.start()
        edf = len(working.fixed) + sum(map(TermKernels.edf, working.terms, start.picks))
        has_few_rows = self.reml_weight < 1 and working.distinct <= ROWS_FOR_GCV * edf
        if has_few_rows and optimiser.open:
            optimiser.criterion = Criterion(weight, _scored(working, self.few))
            # Exception 2: classes from few rows pay no price for a length scale. Near separation
            # all have a deviance close to zero, and the price would decide. That buys 4% of the
            # error on 13 sets.
            is_waived = working.distribution.separable and not _alike(optimiser)
            for term in working.terms if is_waived else ():
                term.waive_prices(MOST_WAIVED)
        best = _minimum(optimiser, start, has_few_rows=has_few_rows)
        # Exception 3: the left-out deviance decides alone, where it is clearly lower elsewhere.
        # REML charges a strong direction its log strength, where prediction pays one edf, and so
        # can prefer the null model to a peak under a large baseline (an R^2 of 0 against 0.8).
        fall = max(CLEAR_FALL / working.noise.design_effect, LEAST_FALL) / tested
        if any(each.fall > max(fall, SUBSTANTIAL * each.explained) for each in optimiser.regrets):
            best = _overruled(optimiser, best, fall, has_few_rows=has_few_rows, has_folds=has_folds)
        if optimiser.has_ranef and (has_few_rows or working.design_effect > 1):
            working.design_effect = 1.0  # Variances are results, and count every copy.
            best = optimiser.with_likeliest_variances(best)
        return best


def _minimum(optimiser: Optimiser, start: Trial, *, has_few_rows: bool) -> Trial:
    if not (has_few_rows and optimiser.free):
        return optimiser.minimise(start)
    # Exception 4: terms of one kind share a kernel and a prior variance, unless their own are worth
    # AIC's price. With 10 to 30 alike curves that all matter, that buys 8 to 23% of the error.
    most = MOST_SCANNED / optimiser.working.n_eta
    many = [k for alike in _alike(optimiser) if len(alike) > most for k in alike]
    optimiser.scanned = [k for k in optimiser.scanned if k not in many]
    is_single = len(optimiser.free) == 1
    has_compass = bool(many) or not optimiser.working.rows.loss.quadratic
    best = optimiser.minimise(start, rescans=not (has_compass and is_single))
    if has_compass:
        best = compass_search(optimiser, best, optimiser.free, is_tied=is_single)
    for alike in _alike(optimiser):
        tied, ratio = tied_search(optimiser, best, alike), best.model.pearson_ratio
        price = TIE_PRICE * np.sum(best.term_edf[alike] > DROPPED)
        own = optimiser.value(best, optimiser.criterion, ratio) + price
        best = tied if optimiser.value(tied, optimiser.criterion, ratio, alike) < own else best
    return best


def _alike(optimiser: Optimiser) -> list[list[int]]:
    """The sets of terms that may be tied."""
    by_kind: dict[object, list[int]] = {}
    for k in optimiser.free:
        by_kind.setdefault(optimiser.terms[k].kind, []).append(k)
    return [terms for terms in by_kind.values() if len(terms) >= LEAST_TIED]


def _overruled(
    optimiser: Optimiser, first: Trial, fall: float, *, has_few_rows: bool, has_folds: bool
) -> Trial:
    """The minimum of the left-out deviance, if it is better by `fall` than the `first` fit.

    Where REML alone was asked for, that minimum is only another start for it.
    """
    working, nuisance, judge = optimiser.working, optimiser.working.nuisance, optimiser.criterion
    by_error = Optimiser(working, judge._replace(reml_weight=0.0))
    # A first fit that has missed a signal has a shape parameter that would reject the first step.
    second = _minimum(by_error, by_error.after_scan(first), has_few_rows=has_few_rows)
    if judge.reml_weight == 1:
        second = compass_search(optimiser, second, optimiser.free, is_tied=len(optimiser.free) == 1)
        fall = 0.0
    else:
        judge = by_error.criterion
    both, ratio = (optimiser.refitted(first), second), second.model.pearson_ratio
    old, new = (optimiser.value(each, judge, ratio) for each in both)
    if new < old - fall and not (has_folds and _by_chance(both, working.noise)):
        return optimiser.minimise(second) if judge.reml_weight == 1 else second
    working.nuisance = nuisance
    return first


def _by_chance(both: tuple[Trial, Trial], noise: Noise) -> bool:
    """Whether the second fit's lead on the folds is within its standard error."""
    leads = np.subtract(*(each.model.leave_out(Units("folds"), noise) for each in both))
    return len(leads) > 1 and bool(leads.mean() <= leads.std(ddof=1) / np.sqrt(len(leads)))


def _scored(working: WorkingModel, units: Units) -> Units:
    """The units, with less weight for the rows that a flexible fit would have to extrapolate to."""
    if units.method != "rows":
        return units
    if not isinstance(rows := working.rows, MemoryRows):
        return GCV
    # A quarter of the units' degrees of freedom show every direction in which one could stand out.
    count = (
        working.noise.available_df / working.n_eta if units.groups is None else units.groups.max()
    )
    picks = []
    for term in working.terms:
        rank = len(term.components(kernel := term.corners[0])[0])
        picks += tied_picks([term], kernel, min(count / len(working.terms) / 4, rank / 2))
    flexible = working.trial(picks, working.data.ranef, working.start).model
    rests = (1 - flexible.rows_left_out(units).leverages()).clip(LEVERAGE_MARGIN)
    decile = np.quantile(rests, 0.1, weights=rows.weights, method="inverted_cdf")
    weights = rows.weights * np.minimum(rests / (EXTRAPOLATED * decile), 1) ** 2
    return units._replace(weights=weights / weights.sum(), guarded=rests > GUARDED)
