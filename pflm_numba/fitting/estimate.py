"""From a source of rows to an estimate: select the smoothing, cross-validate, fit and certify.

The duality gap of a fit has two parts. The solver's is that within the span of the bases. The
truncation gap is sum |g|^2 / mu^2, where g is the part of half the gradient that lies outside a
term's basis, in the kernel's norm. If that is too large, g joins the basis as one more feature,
and the fit is solved again from where it was. This is a Galerkin method on the Krylov space of
conjugate gradients, preconditioned by the small model. Each omitted direction is almost wholly
shrunk, so the condition number is near 1, and one or two steps are enough.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..design.model import Model
from ..design.options import Options
from ..engine.memory_rows import MemoryRows
from ..errors import ConvergenceWarning, InputError, counted, warn
from ..families.distribution import ShapeStatistics
from ..lasso.basis_sizes import SizedBases
from ..lasso.chosen_folds import ChosenFolds
from ..lasso.final_path import FinalPath, final_path
from ..lasso.problem import Problem
from ..lasso.search import Mus, Search, Validation, lam_grid
from ..smoothing.marginal import needs_laplace
from ..smoothing.plan import TermPlan, plan_terms
from ..terms.basis import Basis
from ..training.observed import Solution
from ..training.shrinkage import Shrinkage
from ..training.sources import Source
from .mixed import marginal_log_likelihood, with_marginal_fit

# Values of lam that are solved beyond the chosen one, to draw the path, where each is costly.
PATH_BEYOND = 2
MAX_EXTENSIONS = 6  # Each divides the truncation gap by hundreds, so more would only add rounding.
# `tol` is relative to at most this many times the residual deviance. A fit is repeated if that is
# ten times finer, which by default is where the gap could pass a hundredth of its deviance.
MAX_NULL_RATIO = 1000
FINEST_TOL = 1e-12  # Cross-products hold no more digits.


@dataclass(frozen=True, eq=False)
class ScalarPath:
    """The scalars' coefficients along the regularisation path."""

    lams: Array
    scalars: Array  # those that are ever non-zero
    coefs: Array  # (lam, scalar), on the user's scale; their norms if each class has its own
    deviations: Array
    by_class: Array | None = None  # (lam, class, scalar) in that case, unless the file is old


class Tuned(NamedTuple):
    """The penalties that smoothing selection and cross-validation chose."""

    plans: list[TermPlan]
    mus: Mus
    l1_ratio: float
    lams: Array
    position: int = 0  # of the chosen lam
    validation: Validation | None = None
    likely: Array | None = None  # the scalars that the folds expect on the final path
    chosen_folds: ChosenFolds | None = None  # if there was a search. With Dask it has no splits.

    @property
    def folds(self) -> ChosenFolds | None:
        """The `chosen_folds`, if their rows are in memory."""
        return self.chosen_folds if self.chosen_folds and self.chosen_folds.splits else None


@dataclass(frozen=True, eq=False)
class Estimate:
    solution: Solution
    model: Model
    null_loss: float
    deviance: float
    loglik: float
    means: Array  # of the design matrix's columns, without their shift
    objective: float
    solver_gap: float
    truncation_gap: float
    scores: dict[int, Array]  # the gradient behind that gap, for each term with a truncated basis
    path_coefs: Array  # (lam, *axes, scalar), for the first values of `tuned.lams`
    tuned: Tuned
    bounded: bool  # whether the solver's gap is a bound, rather than a Newton decrement
    shape: ShapeStatistics | None

    @property
    def gap(self) -> float:
        return self.solver_gap + self.truncation_gap

    @property
    def path(self) -> ScalarPath:
        data, coefs = self.solution.data, self.path_coefs
        sizes, family = data.layout.sizes(coefs), data.layout.family
        seen = np.flatnonzero(sizes.any(axis=0))
        by_class = family.loss.by_class(coefs[..., seen]) if family.axes else None
        deviations = data.spread.deviations[data.layout.scalars[seen]]
        return ScalarPath(self.tuned.lams[: len(coefs)], seen, sizes[:, seen], deviations, by_class)

    def within(self, gap: float, tol: float) -> bool:
        return gap <= tol * self.null_loss or self.null_loss == 0


def estimate(source: Source, options: Options, *, with_shape: bool = False) -> Estimate:
    """Choose what the options leave open, and fit all rows with that choice."""
    return _validate_and_fit(*plan_terms(source, options, with_shape=with_shape), options)


def search_again(result: Estimate, source: Source, options: Options) -> Estimate:
    """Cross-validate and fit with the same kernels and variances, after the loss has changed."""
    source = source.with_ranef(result.solution.data.ranef)
    return _validate_and_fit(result.tuned.plans, source, options)


def estimate_again(result: Estimate, source: Source, options: Options) -> Estimate:
    """Fit all rows with the same bases and penalties, after the loss has changed."""
    solution = result.solution
    source, options = source.with_ranef(solution.data.ranef), _tightened(result, options)
    problem = Problem.updated(solution.data, source, solution.bases)
    start = result if len(result.tuned.lams) == 1 else None  # A path changes with the loss.
    return _fit_and_extend(result.tuned, source, problem, solution.bases, options, start=start)


def _validate_and_fit(plans: list[TermPlan], source: Source, options: Options) -> Estimate:
    """It starts over if the bases prove too small for the folds, or `tol` too coarse."""
    has_lasso = not source.head.unpenalized.all()
    is_lam_open = has_lasso if options.lam is None else len(options.lam) > 1
    is_lam_open |= has_lasso and len(options.l1_ratio) > 1
    if options.rule == "1se" and not is_lam_open and all(plan.criterion != "cv" for plan in plans):
        raise InputError('rule="1se" needs mu or lam to be cross-validated, but neither is.')
    with_folds = is_lam_open or any(plan.criterion != "given" for plan in plans)
    # Bases are sized for noise outside them. If the gap shows more, they are made larger, then
    # sized for the worst case, and at last not truncated.
    basis_tols = [options.tol * factor for factor in (1, 1 / 16, 1 / (16 * source.nobs), 0)]
    solving = options
    while True:
        sized = SizedBases(source, plans, basis_tols[0], with_folds)
        ratios = options.l1_ratio[: None if has_lasso else 1]
        tuned = min(
            (_cross_validate(sized, replace(solving, l1_ratio=ratio)) for ratio in ratios),
            key=lambda tuned: tuned.validation.errors.min() if tuned.validation else 0,
        )
        plausible_gap = sized.plausible_gap if sized.tol else np.inf
        result = _fit_and_extend(tuned, source, *sized.final(), solving, plausible_gap)
        if sized.tol and not result.within(result.truncation_gap, solving.tol / 2):
            del basis_tols[0]
        elif (finer := _tightened(result, options)).tol < solving.tol / 10:
            solving = finer
        else:
            return result


def _tightened(result: Estimate, options: Options) -> Options:
    """The options with a `tol` that is small beside the residual deviance too.

    Where one effect dwarfs all others, a fraction of the null deviance could hide those.
    """
    layout = result.solution.data.layout
    has_lasso = len(layout.penalized) and result.tuned.lams.any()
    if not has_lasso or layout.family.distribution.separable or not result.null_loss:
        return options
    finer = max(options.tol * MAX_NULL_RATIO * result.deviance / result.null_loss, FINEST_TOL)
    return replace(options, tol=min(options.tol, finer))


def _cross_validate(sized: SizedBases, options: Options) -> Tuned:
    """The best mu and lam, for one `l1_ratio`."""
    grids, l1_ratio = [replace(plan.grid) for plan in sized.plans], options.l1_ratio.item()
    lams = lam_grid(sized.problem, grids, options)
    if not sized.with_folds:
        return Tuned(sized.plans, tuple(grid.start for grid in grids), l1_ratio, lams)
    separable = sized.problem.layout.family.distribution.separable
    search = Search(sized.problem_at, grids, lams, options, separable=separable)
    validation = search.run()
    (row, position), lams = validation.chosen, validation.lams
    mus, lam = tuple(map(float, validation.mus[row])), float(lams[position])
    splits, active, solving = sized.source.splits, search.entered_by(lam), options.for_solving()
    known = search.solutions_at(sized.problem, mus, lam) if splits else None
    folds = ChosenFolds(sized.problem.data, splits, mus, lam, active, solving, known)
    likely = search.entered_by(lams[: position + 1 + PATH_BEYOND][-1])
    return Tuned(sized.plans, mus, l1_ratio, lams, position, validation, likely, folds)


def _fit_and_extend(
    tuned: Tuned,
    source: Source,
    problem: Problem,
    bases: list[Basis],
    options: Options,
    plausible_gap: float = np.inf,
    start: Estimate | None = None,
) -> Estimate:
    """Fit all rows, and extend the bases until the truncation gap is within half of `tol`.

    It gives up at a relative gap above `plausible_gap`, which casts doubt on the folds too.
    """
    # The Laplace fit is costly, so it waits until the bases suffice for the joint mode.
    is_mixed = bool(source.ranef) and needs_laplace(problem.layout.family.loss)
    waits = is_mixed and any(basis.truncated for basis in bases)
    for laplace in (False, True) if waits else (True,):
        result = _fit_at(tuned, source, problem, bases, options, start, laplace=laplace)
        for _ in range(MAX_EXTENSIONS):
            if result.within(result.truncation_gap, options.tol / 2):
                break
            if not result.within(result.truncation_gap, plausible_gap):
                return result
            bases = list(bases)
            for j, scores in result.scores.items():
                bases[j] = reduce(lambda basis, score: basis.extended(score), scores, bases[j])
            problem = Problem.updated(result.solution.data, source, bases)
            result = _fit_at(tuned, source, problem, bases, options, result, laplace=laplace)
        start, plausible_gap = result, np.inf
    return result


def _solve(tuned: Tuned, problem: Problem, options: Options, start: Estimate | None) -> FinalPath:
    """The path on all rows; or from a `start`, just the solution at the chosen lam."""
    layout, whole, lams, position = problem.layout, problem.whole, tuned.lams, tuned.position
    ridge, options = layout.ridge(tuned.mus), replace(options, l1_ratio=np.array([tuned.l1_ratio]))
    if start:
        old = start.solution
        point = np.insert(old.coef, layout.appended_at(old.data.layout), 0.0, axis=-1), old.effects
        return final_path(whole, ridge, lams[[position]], 0, options, None, point)
    if options.lam is None and (whole.screened or whole.is_sparse or whole.by_passes):
        lams = lams[: position + 1 + PATH_BEYOND]
    return final_path(whole, ridge, lams, position, options, tuned.likely)


def _fit_at(
    tuned: Tuned,
    source: Source,
    problem: Problem,
    bases: list[Basis],
    options: Options,
    start: Estimate | None,
    *,
    laplace: bool,
) -> Estimate:
    """Fit all rows of `problem`, whose features are `bases`, and find the truncation gap."""
    layout, whole, final = problem.layout, problem.whole, _solve(tuned, problem, options, start)
    coef, mixed = final.coefs[0 if start else tuned.position].copy(), None
    solution = Solution(
        data=problem.data,
        bases=bases,
        mus=tuned.mus,
        criteria=[plan.criterion for plan in tuned.plans],
        lam=float(tuned.lams[tuned.position]),
        coef=coef,
        effects=final.effects,
        eta=None,
        design_effect=source.copies.design_effect if bases else 1.0,
        shrinkage=Shrinkage.of(final.lasso, np.atleast_2d(coef).T),
    )
    if laplace:
        tolerance = options.tol / 2 * float(whole.explainable_losses[0])
        solution, mixed = with_marginal_fit(solution, final.lasso, source.head, options, tolerance)
    coef, effects = solution.coef, solution.effects
    eta, model = None, layout.model(coef, effects)
    if layout.family.loss.has_thresholds:  # They are reported beside no intercept.
        if solution.marginal and (thresholds := solution.marginal.thresholds) is not None:
            thresholds -= model.intercept
        coef[0], model = coef[0] - model.intercept, replace(model, intercept=0.0)
    if isinstance(problem.rows, MemoryRows):
        eta = problem.rows.linear(coef, effects) + problem.rows.offset
    source.record_fit(layout, coef, effects, eta)
    sums = source.residual_sums(model, eta, {j: b for j, b in enumerate(bases) if b.truncated})
    deviance = sums.deviance / sums.weight
    scores = {j: score / sums.weight for j, score in sums.scores.items()}
    truncation_gap = sum(
        sum(map(bases[j].unspanned_score, score)) / tuned.mus[j] ** 2 for j, score in scores.items()
    )
    loglik = sums.log_likelihood(layout.family, source.weighting, source.nobs)
    path_coefs = start.path_coefs.copy() if start else final.coefs[..., layout.scalars]
    path_coefs[tuned.position] = coef[..., layout.scalars]
    return Estimate(
        solution=replace(solution, eta=eta),
        model=model,
        null_loss=float(whole.null_losses[0]),
        deviance=deviance,
        loglik=marginal_log_likelihood(solution.data, mixed, sums) if mixed else loglik,
        means=whole.spreads[0].means + layout.shift,
        objective=mixed.objective if mixed else deviance + final.penalty,
        solver_gap=mixed.gap if mixed else final.gap,
        truncation_gap=float(truncation_gap),
        scores=scores,
        path_coefs=path_coefs,
        tuned=tuned,
        bounded=whole.bounds_gap and not mixed,
        shape=sums.shape,
    )


def warn_unconverged(result: Estimate, options: Options, cause: str | None = None) -> None:
    """`cause` says why the gap is above `tol`, if that is known."""
    advice = "Raise max_iter or tol" + (', or use solver="cd".' if options.solver != "cd" else ".")
    validation = result.tuned.validation
    if not result.within(result.gap, options.tol):
        warn(
            f"The fit stopped with a relative duality gap of {result.gap / result.null_loss:.1e}, "
            f"above tol={options.tol:g} (max_iter={options.max_iter}). {cause or advice}",
            ConvergenceWarning,
        )
    elif validation and validation.unconverged:
        warn(
            f"{counted(validation.unconverged, 'fit')} of the cross-validation stopped "
            f"above tol={options.tol:g}, so mu and lam may be off. {advice}",
            ConvergenceWarning,
        )
