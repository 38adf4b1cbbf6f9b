"""The regression that intervals and tests start from: its scalars, and how it is fitted."""

from dataclasses import replace

import numpy as np

from ..common.arrays import blocks, check_allocation
from ..engine.loss import RowLoss
from ..problem.observed import Solution
from .debiased import select_controls
from .omitted import Omitted
from .regression import Regression
from .smoothing import for_inference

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

    def on_selection() -> Regression:
        few = terms_only.with_controls(select_controls(fit, terms_only))
        return for_inference(few, solution).refitted()

    # With lam=0 nothing was selected, and the scalars count as unpenalised ones do.
    if solution.lam == 0 or not len(scalars):
        check_allocation((len(scalars),) * 2, "The scalars' covariance", "Use a lam above 0.")
    elif not _can_be_fitted(full, terms_only):
        return on_selection()
    elif _is_crowded(fit):
        return for_inference(_one_step_from(on_selection(), full), solution)
    return for_inference(full, solution).refitted()


def _can_be_fitted(full: Regression, terms_only: Regression) -> bool:
    data = full.data
    # Dummies of nested factors can outnumber the rows and still leave degrees of freedom.
    if len(data.layout.penalized) > min(MOST_CONTROLS, 1.25 * data.rank):
        return False
    # Copies of a row add degrees of freedom, but do not help to tell the scalars apart.
    copies = max(data.observations - data.rank, 0)
    return full.freedom - copies >= min(LEAST_FREEDOM, (terms_only.freedom - copies) / 2)


def _is_crowded(fit: Regression) -> bool:
    """Whether there are so few events that chance may nearly separate them."""
    layout, rows = fit.data.layout, fit.data.in_memory
    scarce = layout.family.distribution.separable or not isinstance(layout.family.loss, RowLoss)
    if not scarce or rows is None or fit.events >= CROWDED * len(layout.penalized):
        return False
    # The dummy of a small level moves only its own rows, and Firth's correction copes with that.
    scalars = layout.sources(layout.penalized)
    parts = (rows.table.take(scalars[part]).dense() for part in blocks(len(scalars), len(rows.y)))
    varying = np.concatenate(
        [(each != np.median(each, axis=1, keepdims=True)).mean(axis=1) for each in parts]
    )
    return bool(fit.events < CROWDED * layout.copies * np.sum(varying > 0.1))


def _one_step_from(selection: Regression, full: Regression) -> Regression:
    """The full regression as one Newton step from a fit that shrinks the scalars not selected.

    Near separation even Firth's estimates are far too large or too small. One step still adjusts
    for every scalar, and takes its scale from a fit that predicts well.
    """
    start, layout = selection, full.data.layout
    if omitted := Omitted.of(selection):
        variances = np.zeros(len(layout.shift))
        variances[layout.scalars] = omitted.variances
        ridge = np.divide(
            selection.unit_variance, variances, out=0 * variances, where=variances > 0
        )
        ridge[selection.columns] = selection.ridge
        columns = np.union1d(selection.columns, np.flatnonzero(variances))
        columns = layout.copies_of(layout.sources(columns))
        start = replace(
            selection, columns=columns, ridge=ridge[columns], prior=ridge[columns], firth=False
        )
    start = start.refitted()
    return replace(full, local=start.local, moments=start.moments, one_step=True)
