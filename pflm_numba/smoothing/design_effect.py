"""The design effect of groups or folds: how many times their rows overstate a likelihood ratio.

It is the variance of a pilot fit's terms by the delete-a-fold jackknife, over the variance that
independent rows would give them. That is the mean eigenvalue of Rao and Scott's (1981) correction,
and is about 1 for independent rows, and for replicates about their number.
"""

import numpy as np

from ..engine.leave_out import Units
from ..engine.model import PenalizedModel
from ..engine.products import Summed
from .candidates import Pick, TermKernels, tied_picks
from .criterion import Criterion
from .scan import best_alone
from .working_model import WorkingModel

# With fewer for each term, five folds would estimate it to worse than 30%.
LEAST_PILOT_EDF = 6.0
# An excess over 1 within this many standard errors is ignored, and a larger one is shrunk as by
# Breiman's garrote. A chance excess doubles the price of a real effect, which may then be dropped.
STANDARD_ERRORS = 3.0


def _pilot_pick(term: TermKernels) -> Pick:
    """The smoothest kernel, tuned by the folds alone.

    A fit by REML may memorise the groups through many slight differences within them, and would
    dilute the mean. One that is too smooth leaves signal in the residuals, and would inflate it.
    """
    tuned = best_alone(term, Criterion(0.0, Units("folds")), term.cheapest)
    return min(tuned, *tied_picks([term], term.cheapest, LEAST_PILOT_EDF), key=lambda pick: pick.mu)


def jackknife_design_effect(working: WorkingModel) -> float:
    """At least 1, which it is for a single fold. The model must have no random effects."""
    if working.rows.fold_count < 2:
        return 1.0
    pilot = working.trial(list(map(_pilot_pick, working.terms)), working.data.ranef, working.start)
    model, is_term, noise = pilot.model, pilot.owners >= 0, working.noise
    entries, owners, folds = model.entries[is_term], pilot.owners[is_term], model.folds()
    gram = model.without(entries).schur(entries)
    sizes = np.bincount(owners, model.moments.squares(entries))
    # A fit to a fraction t of the information differs from the whole by (1 - t) / t its variance.
    # Each term has its own t, as (fold, entry), so that their units do not matter.
    by_fold = np.array([np.bincount(owners, fold.moments.squares(entries)) for fold, _ in folds])
    fractions = (by_fold / np.where(sizes > 0, sizes, 1))[:, owners]
    moves = np.array([fold.coef - model.coef for fold, _ in folds])[:, is_term]
    observed = (moves * fractions).T @ moves
    inverse = np.linalg.inv(gram + np.diag(model.ridge[is_term]))
    expected = inverse @ gram @ inverse * (1 - fractions).sum(axis=0) * _dispersion(working, folds)
    own = gram * (owners == owners[:, None])
    found, independent = (np.bincount(owners, np.vecdot(own, v)) for v in (observed, expected))
    varies = np.flatnonzero((found > 0) & (independent > 0))
    if not len(varies):
        return 1.0
    # A term weighs by its variance, since one that could memorise the groups matters most.
    weights = found[varies] / found[varies].sum()
    excess = float(weights @ (found[varies] * noise.nobs / independent[varies])) - 1
    # For independent rows, each term's effect is a chi-square over its degrees of freedom.
    variance = float(weights**2 @ (2 / pilot.term_edf[varies])) / (len(folds) - 1)
    chance = STANDARD_ERRORS**2 * variance
    return 1 + excess - chance / excess if excess > chance**0.5 else 1.0


def _dispersion(working: WorkingModel, folds: list[tuple[PenalizedModel, Summed]]) -> float:
    """Of the rows left out, since the pilot may have fitted some of the groups' noise."""
    residuals = [(np.append(1.0, -fold.solution.coef)[:, None], test) for fold, test in folds]
    squares = sum(test.quadratic(each, each[:0]).item() for each, test in residuals)
    return float(np.clip(squares / working.rows.tested, *working.noise.dispersions))
