"""The last stage of a generalised linear mixed model's fit, and its marginal likelihood."""

from dataclasses import replace
from itertools import chain

import numpy as np

from ..common.arrays import Array
from ..design.design import Design
from ..design.options import SOLVERS, Options
from ..engine.laplace import Laplace
from ..engine.least_squares import PenalizedLeastSquares
from ..engine.moments import entries_of
from ..engine.newton import UNCERTIFIED_MARGIN
from ..engine.prior import Prior
from ..engine.proximal_step import Solver
from ..engine.sparse_penalty import SparsePenalty
from ..families.distribution import ShapeStatistics
from ..smoothing.marginal import MixedFit, MixedModel, needs_laplace
from ..smoothing.working_model import must_select
from ..training.observed import Solution, TrainingData
from ..training.residuals import ResidualSums
from ..training.shrinkage import Shrinkage


def with_marginal_fit(
    solution: Solution, lasso: SparsePenalty, design: Design, options: Options, tolerance: float
) -> tuple[Solution, MixedFit | None]:
    """From the `solution` at the joint mode, whose sparse penalty is `lasso`.

    The variances are those of the model without the lasso, so that lam does not bias them. Scalars
    that are too many for that would bias maximum likelihood, so REML's variances then stay.
    """
    data, layout = solution.data, solution.data.layout
    if not data.ranef or not needs_laplace(layout.family.loss):
        return solution, None
    assert data.rows and solution.approx
    scalars = lasso.columns
    is_wide = solution.lam > 0 and must_select(data, len(layout.penalized) * data.rows.loss.n_eta)
    if is_wide:
        scalars = scalars[lasso.norms(solution.approx.point.coef) > 0]
    if not (dispersion := _dispersion(solution, np.sort(scalars))) > 0:  # The fit is saturated.
        return solution, None
    prior = Prior(1 + np.arange(layout.rank), layout.ridge(solution.mus), data.ranef)
    model = MixedModel(data.rows, solution.approx.point, prior, dispersion / data.effective_size)
    is_open = [
        design.components[j].mu is None and options.mu is None for j in data.ranef.components
    ]
    free = [members for members in data.ranef.joint if all(is_open[k] for k in members)]
    criteria = list(solution.criteria)
    if free and not is_wide:
        for effect in chain(*free):
            criteria[data.ranef.components[effect]] = "ml"
        model.estimate_variances(free, layout.penalized)
        model.point.coef[np.setdiff1d(layout.penalized, lasso.columns)] = 0.0
    fit = model.fit(
        lasso, UNCERTIFIED_MARGIN * tolerance, Solver(SOLVERS[options.solver], options.max_iter)
    )
    ranef, mus = model.prior.ranef, np.array(solution.mus)
    mus[ranef.components] = ranef.mus
    coef, effects = (each.T.reshape(*layout.family.axes, -1).copy() for each in fit.approx.point)
    solution = replace(
        solution,
        data=replace(data, ranef=ranef, approx=None if data.in_memory else fit.approx),
        mus=tuple(mus.tolist()),
        criteria=criteria,
        coef=coef,
        effects=effects,
        shrinkage=Shrinkage.of(lasso, fit.approx.point.coef),
        marginal=fit.marginal,
    )
    return solution, fit


def _dispersion(solution: Solution, scalars: Array) -> float:
    """Pearson's estimate at the joint mode, with these scalars unpenalised."""
    data, layout = solution.data, solution.data.layout
    distribution, n_eta = layout.family.distribution, layout.family.loss.n_eta
    if (known := distribution.dispersion(0.0)) == distribution.dispersion(np.inf):
        return known
    columns = np.append(1 + np.arange(layout.rank), scalars)
    ridge = np.append(layout.ridge(solution.mus), np.zeros(len(scalars))).repeat(n_eta)
    model = PenalizedLeastSquares(solution.moments, entries_of(columns, n_eta), ridge)
    residual_df = data.observations - model.edf.sum() - model.ranef_edf.trace() - layout.intercept
    pearson = model.rss * data.effective_size / residual_df if residual_df > 0.5 else np.nan
    return distribution.dispersion(float(pearson))


def ranef_edf_for_shape(solution: Solution, evidence: ShapeStatistics) -> float:
    """The edf at which `evidence.best` maximises Laplace's approximation.

    That takes the random effects' log determinant for edf times the mean log working weight. Their
    own edf would ignore that leverages differ, and that the modes move with the shape.
    """
    data, approx = solution.data, solution.approx
    assert solution.marginal and approx
    variance, current = solution.marginal.unit_variance, data.layout.family.distribution
    nearby, change = evidence.perturbed(current)
    before, after = (
        Laplace(approx.rows.with_loss(each.loss), data.ranef, variance, 1e-4 * variance)
        .evaluate(approx.point)
        .log_determinant
        for each in (current, nearby)
    )
    return float(after - before) / change


def marginal_log_likelihood(data: TrainingData, fit: MixedFit, sums: ResidualSums) -> float:
    """By Laplace's approximation. A free dispersion is profiled out, at the same mu."""
    family, size, ranef, laplace = data.layout.family, data.effective_size, data.ranef, fit.laplace
    dispersion = fit.marginal.unit_variance * size
    if not family.distribution.free_scale and not np.isclose(dispersion, 1):
        # A quasi-likelihood has no value. This is the family's own, at the same covariance.
        ranef = ranef.with_root(ranef.root * dispersion**0.5)
        laplace = Laplace(laplace.rows, ranef, 1 / size, 1e-3 / size).evaluate(laplace.point)
    deviance = laplace.at_modes.deviance + ranef.penalty(laplace.point.effects)
    sums = replace(sums, unsmoothed=deviance * sums.weight)
    penalized = sums.log_likelihood(family, data.weighting, data.nobs)
    return float(penalized - laplace.log_determinant / 2)
