"""The regression that intervals and tests start from: its scalars, and how it is fitted."""

from dataclasses import replace

import numpy as np

from ..common.arrays import blocks, check_allocation
from ..engine.loss import RowLoss
from ..training.observed import Solution
from .debiased import select_controls
from .omitted import Omitted
from .regression import Regression
from .smoothing import beside_controls

# The regression on all scalars is used if it leaves this many degrees of freedom, and up to this
# many scalars: its cost grows with their cube.
LEAST_FREEDOM, MOST_CONTROLS = 3, 5000
# With fewer binary events than this for each scalar, chance alone comes near to separating them.
CROWDED = 1.75


def adjusted_regression(solution: Solution) -> Regression:
    """The regression with all scalars unpenalised if it can be fitted, else with a selection."""
    fit = Regression.of_fit(solution)
    scalars = fit.data.layout.penalized
    terms_only = fit.without(scalars)
    full = terms_only.with_controls(scalars)

    # With lam=0 nothing was selected, and the scalars count as unpenalised ones do.
    if solution.lam == 0 or not len(scalars):
        check_allocation((len(scalars),) * 2, "The scalars' covariance", "Use a lam above 0.")
    elif not _can_be_fitted(full, terms_only):
        return _on_selection(solution, fit)
    elif _is_crowded(fit):
        return beside_controls(_one_step_from(_on_selection(solution, fit), full), solution)
    return beside_controls(full, solution).refitted()


def tested_regression(solution: Solution, adjusted: Regression) -> Regression:
    """The one that terms are tested beside.

    Free scalars that outnumber the groups fit each group by itself. Leaving one out then moves
    them so far that no term could show an effect, and so they are shrunk instead.
    """
    scalars, groups = adjusted.data.layout.penalized, adjusted.groups
    count = len(scalars) // adjusted.data.layout.copies
    is_full = np.isin(scalars, adjusted.columns).all()
    if solution.lam == 0 or groups is None or not is_full or not 0 < groups.max() < count:
        return adjusted
    return _with_shrunk_rest(_on_selection(solution, Regression.of_fit(solution)))


def _on_selection(solution: Solution, fit: Regression) -> Regression:
    terms_only = fit.without(fit.data.layout.penalized)
    few = terms_only.with_controls(select_controls(fit, terms_only))
    return beside_controls(few, solution).refitted()


def _can_be_fitted(full: Regression, terms_only: Regression) -> bool:
    data = full.data
    # Dummies of nested factors can outnumber the rows and still leave degrees of freedom.
    if len(data.layout.penalized) > min(MOST_CONTROLS, 1.25 * data.rank):
        return False
    # Copies of a row add degrees of freedom, but do not help to tell the scalars apart.
    copies = max(data.observations - data.rank, 0)
    return full.residual_df - copies >= min(LEAST_FREEDOM, (terms_only.residual_df - copies) / 2)


def _is_crowded(fit: Regression) -> bool:
    """Whether there are so few events that chance may nearly separate them."""
    layout, rows = fit.data.layout, fit.data.in_memory
    scarce = layout.family.distribution.separable or not isinstance(layout.family.loss, RowLoss)
    if not scarce or rows is None or fit.events >= CROWDED * len(layout.penalized):
        return False
    # The dummy of a small level moves only its own rows, and Firth's correction copes with that.
    scalars = layout.sources(layout.penalized)
    parts = (rows.X.take(scalars[part]).dense() for part in blocks(len(scalars), len(rows.y)))
    varying = np.concatenate(
        [(each != np.median(each, axis=1, keepdims=True)).mean(axis=1) for each in parts]
    )
    return bool(fit.events < CROWDED * layout.copies * np.sum(varying > 0.1))


def _one_step_from(selection: Regression, full: Regression) -> Regression:
    """The full regression as one Newton step from a fit that shrinks the scalars not selected.

    Near separation even Firth's estimates are far too large or too small. One step still adjusts
    for every scalar, and takes its scale from a fit that predicts well.
    """
    start = _with_shrunk_rest(selection)
    return replace(full, approx=start.approx, moments=start.moments, one_step=True)


def _with_shrunk_rest(selection: Regression) -> Regression:
    """With the scalars that were not selected too, under the prior of `Omitted`."""
    if not (omitted := Omitted.of(selection)):
        return selection.refitted()
    layout = selection.data.layout
    variances = np.zeros(len(layout.shift))
    variances[layout.scalars] = omitted.variances
    ridge = np.divide(selection.unit_variance, variances, out=0 * variances, where=variances > 0)
    ridge[selection.columns] = selection.ridge
    columns = np.union1d(selection.columns, np.flatnonzero(variances))
    columns = layout.copies_of(layout.sources(columns))
    return replace(selection, columns=columns, ridge=ridge[columns], firth=False).refitted()
