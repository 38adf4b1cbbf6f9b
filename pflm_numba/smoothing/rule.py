"""The one rule for smoothing selection. Every term's kernel and mu minimise

    (-2 log restricted likelihood + left-out deviance) / 2 + the kernel's price.

REML alone is steady, but oversmooths where the prior suits the data badly. The left-out deviance
alone needs no such prior, but is noisy, and now and then undersmooths (Reiss and Ogden, 2009).
The two exceptions are in `best_fit`, each with what it buys.
"""

from typing import NamedTuple

import numpy as np

from ..design.options import Options
from ..engine.leave_out import LEVERAGE_MARGIN, Units
from ..engine.loss import AdditiveLoss
from ..engine.memory_rows import MemoryRows
from ..training.folds import standard_error
from ..training.sources import Source
from ..training.units import are_small
from .criterion import GCV, Criterion
from .optimiser import Optimiser
from .working_model import Trial, WorkingModel

# With this many rows for each edf, leverages are so small that GCV's mean can stand for them.
ROWS_FOR_GCV = 20
# A row is extrapolated if 1 - leverage is below this fraction of its lowest decile. Its left-out
# error then says nothing of ordinary rows: one ruined scan in 100 would double the fit's error.
EXTRAPOLATED = 0.3
# From any one model, AIC falls by g along further idle directions with a probability below
# exp(-0.4 g), by Lundberg's inequality. That is 1 in 400 for the first fall, and 1 in 7 for the
# second, which serves where the rows are known to break the likelihood's assumption.
CLEAR_FALL, CLEAR_FALL_IF_DEPENDENT = 15.0, 5.0
# A fall must also be this fraction of what the term explains. Less is worth 1 to 2% of the error.
SUBSTANTIAL = 0.1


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
        by_rows = isinstance(source.head.family.loss, AdditiveLoss) and not source.ranef
        if not isinstance(options.cv, int):
            return cls(0.5, folds, folds)
        if groups is not None:
            return cls(
                0.5, Units("rows", groups) if by_rows and are_small(groups) else folds, folds
            )
        is_counted = copies.by_chance and source.weighting.kind == "frequency"
        rows = Units("rows", copies.sets, 1 / source.weighting.total if is_counted else np.inf)
        return cls(0.5, rows if by_rows else GCV, GCV)

    @property
    def rows_depend(self) -> bool:
        return self.many.method == "folds"

    @property
    def name(self) -> str:
        """As `FittedTerm.criterion` has it."""
        return "reml" if self.reml_weight == 1 else "cv" if self.rows_depend else "loo"

    def best_fit(self, working: WorkingModel, *, with_shape: bool) -> Trial:
        optimiser = Optimiser(
            working, Criterion(self.reml_weight, self.many), with_shape=with_shape
        )
        start = optimiser.start()
        edf = sum(pick.edf for pick in start.picks) / working.n_eta + len(working.fixed)
        if self.reml_weight < 1 and working.terms and working.distinct <= ROWS_FOR_GCV * edf:
            optimiser.criterion = Criterion(self.reml_weight, _scored(working, self.few))
            optimiser.has_few_rows = True
            # Exception: classes from few rows pay no prices. Near separation all kernels have a
            # deviance close to zero, and a price would decide. It buys 4% of the error on 13 sets.
            if working.distribution.separable:
                for term in working.terms:
                    term.waive_prices()
        best = optimiser.minimise(start)
        # Exception: the left-out deviance decides alone, if it is clearly lower elsewhere. REML
        # charges log(strength) for each strong direction, where prediction pays for one edf, and so
        # can prefer the null model to a peak under a large baseline (R^2 of 0 against 0.8). And it
        # takes replicates for independent, and so memorises them (3 to 5 times the error).
        fall = CLEAR_FALL_IF_DEPENDENT if self.rows_depend else CLEAR_FALL
        fraction = 0.0 if self.rows_depend else SUBSTANTIAL
        if any(scan.regret > max(fall, fraction * scan.explained) for scan in optimiser.scans):
            best = self._overruled(optimiser, best, fall)
        if working.data.ranef and working.design_effect > 1:  # Variances count every copy.
            working.design_effect = 1.0
            best = optimiser.with_likeliest_variances(best)
        return best

    def _overruled(self, optimiser: Optimiser, first: Trial, fall: float) -> Trial:
        """The minimum of the left-out deviance, if that is better by `fall` than the `first` fit.

        Where REML alone was asked for, that minimum is only another start for it.
        """
        working, nuisance = optimiser.working, optimiser.working.nuisance
        judge, by_error = optimiser.criterion, optimiser.with_weight(0.0)
        second = by_error.minimise(by_error.start())
        if self.reml_weight == 1:
            second, fall = optimiser.minimise(second), 0.0
        else:
            judge = by_error.criterion
        rival, ratio = optimiser.refitted(first), second.model.pearson_ratio
        is_better = (
            optimiser.value(second, judge, ratio) < optimiser.value(rival, judge, ratio) - fall
        )
        if is_better and judge.units.method == "folds":  # Their scatter shows a fall by chance.
            old, new = (
                each.model.leave_out(judge.units, working.noise) for each in (rival, second)
            )
            equal = np.full(len(old), 1 / len(old))
            is_better = (old - new).mean() > standard_error((old - new)[:, None], equal).item()
        if is_better:
            return second
        working.nuisance = nuisance
        return first


def _scored(working: WorkingModel, units: Units) -> Units:
    """The units, with less weight for the rows that a flexible fit would have to extrapolate to."""
    if units.method != "rows":
        return units
    if not isinstance(rows := working.rows, MemoryRows):
        return GCV
    # A quarter of the degrees of freedom show every direction in which one row could stand out.
    edf = working.noise.residual_df / 4 / len(working.terms)
    picks = [term.at_edf(term.roughest, edf) for term in working.terms]
    flexible = working.trial(picks, working.data.ranef, working.start).model
    rests = (1 - flexible.rows_left_out(units).leverages()).clip(LEVERAGE_MARGIN)
    decile = np.quantile(rests, 0.1, weights=rows.weights, method="inverted_cdf")
    weights = rows.weights * np.minimum(rests / (EXTRAPOLATED * decile), 1) ** 2
    return units._replace(weights=weights / weights.sum())
