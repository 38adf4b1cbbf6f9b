"""The regression behind intervals and tests: its controls, its penalties and how it is fitted.

The controls are the scalars that it holds unpenalised. Without a lasso that regression is the fit.
"""

from dataclasses import replace

import numpy as np

from ..common.arrays import Array, blocks, check_allocation
from ..engine.loss import RowLoss
from ..engine.noise import Noise
from ..smoothing.spectrum import Spectrum
from ..training.observed import Solution
from .debiased import select_controls
from .omitted import Omitted
from .refit import refitted
from .regression import LARGE, Regression

# All scalars are controls if that leaves this many residual degrees of freedom, and up to this many
# scalars: the cost grows with their cube.
LEAST_RESIDUAL_DF, MOST_CONTROLS = 3, 5000
# With fewer binary events than this for each scalar, chance alone comes near to separating them.
SCARCE_EVENTS = 1.75
# With fewer rows than this for each scalar, smoothing selection holds only some of the scalars.
ROWS_EACH = 10
# On a ridge block's mu. It cuts the bias about fourfold, to well within a scalar's standard error.
UNDERSMOOTHING = 0.5


def has_lasso(solution: Solution) -> bool:
    return solution.lam > 0 and len(solution.data.layout.penalized) > 0


def adjusted_regression(solution: Solution) -> Regression:
    """With all scalars as controls if that can be fitted, and otherwise with a selection."""
    fit = Regression.of_fit(solution)
    scalars = fit.data.layout.penalized
    terms_only = fit.without(scalars)
    full = terms_only.with_controls(scalars)
    if not has_lasso(solution):
        check_allocation((len(scalars),) * 2, "The scalars' covariance", "Use a lam above 0.")
        return refitted(full, is_optimal=True)
    if not _can_be_fitted(full, terms_only):
        return _with_selected_controls(solution, fit)
    if _has_scarce_events(fit):
        # Near separation even Firth's estimates are far too large or too small. One Newton step
        # still adjusts for every scalar, and takes its scale from a fit that predicts well.
        start = _with_others_shrunk(_with_selected_controls(solution, fit))
        return _resmoothed(replace(full.at(start.quadratic), one_step=True), solution)
    return refitted(_resmoothed(full, solution))


def tested_regression(solution: Solution, adjusted: Regression) -> Regression:
    """The regression in which terms are tested.

    Controls that outnumber the groups fit each group by itself. Leaving a group out then moves
    them so far that no term could show an effect, and so they are shrunk instead.
    """
    scalars, groups = adjusted.data.layout.penalized, adjusted.groups
    count = len(scalars) // adjusted.data.layout.copies
    is_full = np.isin(scalars, adjusted.entries).all()
    if solution.lam == 0 or groups is None or not is_full or not 0 < groups.max() < count:
        return adjusted
    return _with_others_shrunk(_with_selected_controls(solution, Regression.of_fit(solution)))


def allowing_for_ridge_bias(regression: Regression, solution: Solution) -> Regression:
    """A ridge block shrinks all its columns, which biases the scalars that correlate with them.

    After a lasso the block is undersmoothed, unless that would come near to interpolating. Without
    one the estimates are the fit's, and their covariance gains the square of the bias H^-1 S beta.
    The fit's beta would understate that, so it is first corrected for its own bias.
    """
    data, layout, entries = regression.data, regression.data.layout, regression.entries
    pairs = zip(layout.terms, solution.bases, strict=True)
    ridge_blocks = [term for term, basis in pairs if basis.exchangeable and not basis.random]
    if not ridge_blocks or not len(layout.scalars):
        return regression
    is_in_block = np.isin(entries, np.concatenate(ridge_blocks))
    if not has_lasso(solution):
        penalty, chol = regression.ridge * is_in_block, regression.chol
        less_shrunk = regression.coef + chol.solve(penalty * regression.coef)
        return regression.with_bias(chol.solve(penalty * less_shrunk))
    if 2 * len(entries) > data.rank:
        return regression
    factors = np.where(is_in_block, UNDERSMOOTHING**2, 1.0)
    return refitted(replace(regression, ridge=regression.ridge * factors))


def _with_selected_controls(solution: Solution, fit: Regression) -> Regression:
    terms_only = fit.without(fit.data.layout.penalized)
    selection = terms_only.with_controls(select_controls(fit, terms_only))
    return refitted(_resmoothed(selection, solution))


def _can_be_fitted(full: Regression, terms_only: Regression) -> bool:
    data = full.data
    # Dummies of nested factors can outnumber the rows and still leave degrees of freedom.
    if len(data.layout.penalized) > min(MOST_CONTROLS, 1.25 * data.rank):
        return False
    # Copies of a row add degrees of freedom, but do not help to tell the scalars apart.
    copies = max(data.observations - data.rank, 0)
    coefficients = len(full.entries) + (len(full.moments.ranef) + 1) * data.layout.copies
    if data.observations - copies - coefficients >= LEAST_RESIDUAL_DF:  # with no factorisation
        return True
    needed = min(LEAST_RESIDUAL_DF, (terms_only.residual_df - copies) / 2)
    return full.residual_df - copies >= needed


def _has_scarce_events(fit: Regression) -> bool:
    """Whether there are so few events that chance may nearly separate them."""
    layout, rows = fit.data.layout, fit.data.in_memory
    separable = layout.family.distribution.separable or not isinstance(layout.family.loss, RowLoss)
    if not separable or rows is None or fit.events >= SCARCE_EVENTS * len(layout.penalized):
        return False
    # The dummy of a small level moves only its own rows, and Firth's correction copes with that.
    scalars = layout.sources(layout.penalized)
    parts = (rows.X.take(scalars[part]).dense() for part in blocks(len(scalars), len(rows.y)))
    off_median = np.concatenate(
        [(part != np.median(part, axis=1, keepdims=True)).mean(axis=1) for part in parts]
    )
    return bool(fit.events < SCARCE_EVENTS * layout.copies * np.sum(off_median > 0.1))


def _with_others_shrunk(selection: Regression) -> Regression:
    """With the scalars that were not selected too, under the Gaussian prior of `Omitted`."""
    if not (omitted := Omitted.of(selection)):
        return refitted(selection)
    layout = selection.data.layout
    variances = np.zeros(len(layout.shift))
    variances[layout.scalars] = omitted.variances
    ridge = np.divide(selection.unit_variance, variances, out=0 * variances, where=variances > 0)
    ridge[selection.entries] = selection.ridge
    entries = np.union1d(selection.entries, np.flatnonzero(variances))
    entries = layout.copies_of(layout.sources(entries))
    return refitted(replace(selection, entries=entries, ridge=ridge[entries], firth=False))


def _resmoothed(regression: Regression, solution: Solution) -> Regression:
    """With each term's mu lowered to REML's given the controls, if those are many.

    Smoothing selection then takes some of them for noise, and may oversmooth. The controls'
    estimates would absorb what the terms miss.
    """
    data, layout, mus = regression.data, regression.data.layout, list(solution.mus)
    if len(layout.penalized) <= min(data.observations / ROWS_EACH, data.rank / 2):
        return regression
    for j, (term, criterion) in enumerate(zip(layout.terms, solution.criteria, strict=True)):
        if 0 < len(term) <= LARGE * layout.copies and criterion in ("loo", "reml"):
            mus[j] = min(mus[j], _likeliest_mu(regression, term, solution.design_effect))
    if mus == list(solution.mus):
        return regression
    ridge = np.append(layout.ridge(tuple(mus)), regression.ridge[layout.rank :])
    return replace(regression, ridge=ridge)


def _likeliest_mu(regression: Regression, term: Array, design_effect: float) -> float:
    """The mu that REML picks for a term, given the rest of the regression."""
    data, others = regression.data, regression.without(term)
    if (schur := others.term_schur(term)) is None:
        return np.inf
    fixed = data.observations - others.error_contrasts
    residual_df = max(data.observations / design_effect - fixed, 1)
    noise = Noise(data.effective_size / design_effect, residual_df, data.dispersion_limits)
    return Spectrum.of(schur, np.eye(len(term)), noise).reml_estimate(None)[0]
