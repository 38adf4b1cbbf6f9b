"""The path on all rows, with its certified solution at the chosen lam."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..design.options import Options
from ..engine.rows import Point
from ..engine.sparse_penalty import SparsePenalty
from .fold_solver import FoldSolver
from .paths import RegularisationPath


class FinalPath(NamedTuple):
    coefs: Array  # (lam, *axes, column)
    # The rest are at the chosen lam.
    effects: Array
    penalty: float  # the value of all penalties
    gap: float
    lasso: SparsePenalty  # on the working set, or with random effects on every scalar


def final_path(
    whole: FoldSolver,
    ridge: Array,
    lams: Array,
    position: int,
    options: Options,
    likely: Array | None,
    start: tuple[Array, Array] | None = None,
) -> FinalPath:
    """`position` is that of the chosen lam. A warm `start` has coefficients and random effects."""
    layout, path = whole.layout, RegularisationPath(whole, ridge[None], options, "Fitting")
    if start:
        path.start_at(*start)
    coefs = np.zeros((len(lams), *layout.family.axes, len(layout.shift)))
    for solutions, gaps, _, job in path.follow(lams, certified=position, likely=likely):
        columns = whole.columns(solutions.working[0])
        coefs[path.lams_done :][: gaps.size, ..., columns] = solutions.coefs[0, 0]
        if 0 <= job.certified < gaps.size:
            index = 0, 0, job.certified
            effects, gap = solutions.effects[index].copy(), float(gaps[index])
            lasso = whole.sparse_penalty(job.penalty, index)
            lasso = lasso._replace(columns=columns[lasso.columns])
    gap += _drop_negligible(coefs[position], path, lasso, lams[position])
    point = Point(np.atleast_2d(coefs[position]).T, np.atleast_2d(effects).T)
    penalty = whole.prior(ridge).penalty(*point) + lasso.penalty(point.coef)
    if whole.ranef and options.penalty == "lasso":  # The Laplace fit may admit other scalars.
        on_all = path.penalty.on(np.arange(len(layout.penalized))[None], lams[[position]])
        lasso = whole.sparse_penalty(on_all, (0, 0, 0))
    return FinalPath(coefs, effects, penalty, gap, lasso)


def _drop_negligible(
    coef: Array, path: RegularisationPath, lasso: SparsePenalty, lam: float
) -> float:
    """Zero the scalars that only the solver's tolerance keeps from zero. Returns the added gap.

    They turn up where a scalar is just about to enter, as at the top of the path.
    """
    whole, layout, tol = path.folds, path.folds.layout, path.options.tol
    norms, null_loss = lasso.norms(np.atleast_2d(coef).T), whole.null_losses[0]
    scalars, loss = lasso.columns - path.first_scalar, layout.family.loss
    effects = norms * path.penalty.deviations[0, scalars]
    unit = null_loss if loss.quadratic else loss.unit**2
    is_slight = (effects > 0) & (effects**2 < 0.01 * tol * unit) & (lam * path.penalty.l1_ratio > 0)
    is_slight &= lam * norms * path.penalty.factors[0, scalars] < tol * null_loss
    columns = lasso.columns[is_slight]
    coef[..., 0] += coef[..., columns] @ whole.spreads[0].means[columns] * layout.intercept
    coef[..., columns] = 0.0
    return float(effects[is_slight].sum() ** 2 / (1 if loss.quadratic else loss.unit))
