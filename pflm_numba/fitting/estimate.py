"""Tune, solve and certify: from a source of rows to an estimate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..design.model import Model
from ..design.options import Options
from ..engine.memory_rows import MemoryRows
from ..engine.sparse_penalty import SparsePenalty
from ..errors import ConvergenceWarning, InputError, counted, warn
from ..families.distribution import ShapeEvidence
from ..lasso.chosen_folds import ChosenFolds
from ..lasso.paths import RegularisationPath
from ..lasso.problem import Problem, posed, problem_of
from ..lasso.problems import ROUGHER, Problems
from ..lasso.search import Mus, Search, Validation, lam_grid
from ..smoothing.plan import TermPlan, plan_terms
from ..terms.basis import Basis
from ..training.layout import Layout
from ..training.observed import Solution
from ..training.shrinkage import Shrinkage
from ..training.sources import Source
from .mixed import marginal_log_likelihood, with_marginal_fit

# Values of lam followed beyond the chosen one, to draw the path, where each is costly.
PATH_BEYOND = 2
# Each extension of the bases cuts their gap by a factor of hundreds.
MOST_EXTENSIONS = 2
# `tol` is a share of at most this many times the deviance that is left. A fit is repeated if that
# is ten times finer, which by default is where the gap could pass a hundredth of its deviance.
MOST_NULL = 1000
FINEST_TOL = 1e-12  # Cross-products hold no more digits.


@dataclass(frozen=True, eq=False)
class ScalarPath:
    lams: Array
    scalars: Array  # those that are ever non-zero
    coefs: Array  # (lam, scalar), on the user's scale; their norms if each class has its own
    deviations: Array
    by_class: Array | None = None  # (lam, class, scalar) in that case, unless the file is old


class Tuned(NamedTuple):
    mus: Mus
    criteria: list[str]
    lams: Array
    position: int  # of the chosen lam
    validation: Validation | None
    likely: Array | None  # the scalars that the folds expect on the final path
    folds: ChosenFolds | None  # if there was a search, on rows in memory
    l1_ratio: float
    plans: list[TermPlan]


@dataclass(frozen=True, eq=False)
class Estimate:
    solution: Solution
    model: Model
    null_loss: float
    deviance: float
    loglik: float
    means: Array  # of the table's columns, without their shift
    objective: float
    solver_gap: float
    truncation_gap: float
    scores: dict[int, Array]  # the gradient behind that gap, for each term with a truncated basis
    path: ScalarPath
    tuned: Tuned
    bounded: bool  # whether the solver's gap is a bound, rather than Newton's estimate
    shape: ShapeEvidence | None

    @property
    def gap(self) -> float:
        return self.solver_gap + self.truncation_gap

    def within(self, gap: float, tol: float) -> bool:
        return gap <= tol * self.null_loss or self.null_loss == 0


class _FinalFit(NamedTuple):
    coef: Array
    effects: Array
    penalty: float
    gap: float
    coefs: Array  # along the path
    shrinkage: Shrinkage | None
    lasso: SparsePenalty  # on every scalar that may enter


def estimate(source: Source, options: Options, *, with_shape: bool = False) -> Estimate:
    """Choose what the options leave open, and fit all rows with that choice."""
    return _as_planned(*plan_terms(source, options, with_shape=with_shape), options)


def search_again(result: Estimate, source: Source, options: Options) -> Estimate:
    """Cross-validate and fit with the same kernels and variances, after the loss has changed."""
    return _as_planned(result.tuned.plans, source.with_ranef(result.solution.data.ranef), options)


def _as_planned(plans: list[TermPlan], source: Source, options: Options) -> Estimate:
    lam_open = not source.head.unpenalized.all() if options.lam is None else len(options.lam) > 1
    lam_open |= len(options.l1_ratio) > 1 and not source.head.unpenalized.all()
    if options.rule == "1se" and not lam_open and all(plan.criterion != "cv" for plan in plans):
        raise InputError('rule="1se" needs mu or lam to be cross-validated, but neither is.')
    tuned = lam_open or any(plan.criterion != "given" for plan in plans)
    result, solving = _certified(source, plans, options, tuned, options.tol), options
    while (finer := _for_a_close_fit(result, options)).tol < solving.tol / 10:
        result, solving = _certified(source, plans, finer, tuned, options.tol), finer
    return result


def _for_a_close_fit(result: Estimate, options: Options) -> Options:
    """The options with a `tol` that is fine beside what the fit leaves, too.

    Where one effect dwarfs all others, a share of the null deviance could hide those.
    """
    layout = result.solution.data.layout
    has_lasso = len(layout.penalized) and result.tuned.lams.any()
    if not has_lasso or layout.family.distribution.separable or not result.null_loss:
        return options
    finer = max(options.tol * MOST_NULL * result.deviance / result.null_loss, FINEST_TOL)
    return replace(options, tol=min(options.tol, finer))


def estimate_again(result: Estimate, source: Source, options: Options) -> Estimate:
    """Fit all rows with the same bases and penalties, for a source whose family has changed."""
    source, bases = source.with_ranef(result.solution.data.ranef), result.solution.bases
    problem = problem_of(source, Layout.of(source.head, bases), with_folds=False)
    return _extended(result.tuned, source, problem, bases, _for_a_close_fit(result, options))


def _certified(
    source: Source, plans: list[TermPlan], options: Options, tuned: bool, first_slack: float
) -> Estimate:
    """An estimate whose bases are large enough for the duality gap to be within `tol`."""
    # A basis is sized by what the residual is expected to find outside it. If the certificate
    # shows more, it is made larger, then sized for the worst case, and at last not truncated.
    for slack in (first_slack, first_slack / 16, first_slack / (16 * source.nobs), 0.0):
        result = _attempt(Problems(source, plans, options, slack, tuned))
        if result.within(result.truncation_gap, options.tol / 2):
            break
    return result


def _attempt(problems: Problems) -> Estimate:
    ratios = problems.options.l1_ratio[: None if len(problems.problem.layout.penalized) else 1]
    searched = (_searched(problems, replace(problems.options, l1_ratio=ratio)) for ratio in ratios)
    tuned = min(searched, key=lambda each: each.validation.errors.min() if each.validation else 0)
    return _extended(tuned, problems.source, *problems.final(), problems.options)


def _searched(problems: Problems, options: Options) -> Tuned:
    """The best mu and lam, for one `l1_ratio`."""
    grids = [replace(plan.grid) for plan in problems.plans]
    lams, mus = lam_grid(problems.problem, grids, options), tuple(grid.start for grid in grids)
    validation, position, likely, folds = None, 0, None, None
    if problems.with_folds:
        separable = problems.problem.layout.family.distribution.separable
        search = Search(problems.at, grids, lams, options, separable=separable)
        validation = search.run()
        row, position = validation.chosen
        lams, mus = validation.lams, tuple(map(float, validation.mus[row]))
        likely = search.entered_by(lams[: position + 1 + PATH_BEYOND][-1])
        if splits := problems.source.splits:
            lam, data = float(lams[position]), problems.problem.observed
            folds = ChosenFolds(
                data,
                splits,
                mus,
                lam,
                search.entered_by(lam),
                options.for_solving(),
                search.solutions_at(problems.problem, mus, lam),
            )
    criteria = [plan.criterion for plan in problems.plans]
    return Tuned(
        mus,
        criteria,
        lams,
        position,
        validation,
        likely,
        folds,
        options.l1_ratio.item(),
        problems.plans,
    )


def _extended(
    tuned: Tuned, source: Source, problem: Problem, bases: list[Basis], options: Options
) -> Estimate:
    """Fit all rows, and again with what the bases leave out, if that is a little too much."""
    result = _estimate_at(tuned, source, problem, bases, options)
    for _ in range(MOST_EXTENSIONS):
        # A gap beyond what the bases were allowed to leave casts doubt on the folds too.
        gap, bases = result.truncation_gap, list(result.solution.bases)
        if result.within(gap, options.tol / 2) or not result.within(gap, ROUGHER * options.tol):
            break
        for j, scores in result.scores.items():
            for score in scores:
                bases[j] = bases[j].extended(score)
        layout, rows = source.extended(problem.layout, problem.rows, bases)
        problem = posed(layout, source.ranef, rows, source.nobs, source.weighting, source.near)
        result = _estimate_at(tuned, source, problem, bases, options)
    return result


def _estimate_at(
    tuned: Tuned, source: Source, problem: Problem, bases: list[Basis], options: Options
) -> Estimate:
    """Fit all rows of `problem`, whose features are `bases`, and find what those leave out."""
    mus, final = tuned.mus, _final_fit(problem, tuned, options)
    solution = Solution(
        data=problem.observed,
        bases=bases,
        mus=mus,
        criteria=tuned.criteria,
        lam=float(tuned.lams[tuned.position]),
        coef=final.coef,
        effects=final.effects,
        eta=None,
        shrinkage=final.shrinkage,
        design_effect=source.copies.design_effect if bases else 1.0,
    )
    tolerance = options.tol / 2 * float(problem.whole.open_losses[0])
    solution, mixed = with_marginal_fit(solution, final.lasso, source.head, options, tolerance)
    coef, effects = solution.coef, solution.effects
    eta, model = None, problem.layout.model(coef, effects)
    if problem.layout.family.loss.has_thresholds:  # They are reported beside no intercept.
        if solution.marginal and (thresholds := solution.marginal.thresholds) is not None:
            thresholds -= model.intercept
        coef[0], model = coef[0] - model.intercept, replace(model, intercept=0.0)
    if isinstance(problem.rows, MemoryRows):
        eta = problem.rows.linear(coef, effects) + problem.rows.offset
    source.note_fit(problem.layout, coef, effects, eta)
    truncated = {j: basis for j, basis in enumerate(bases) if basis.truncated}
    sums = source.residual_sums(model, eta, truncated)
    deviance = sums.deviance / sums.weight
    scores = {j: score / sums.weight for j, score in sums.scores.items()}
    # The most that the directions left out could lower the objective.
    truncation_gap = sum(
        sum(map(bases[j].unspanned_score, score)) / mus[j] ** 2 for j, score in scores.items()
    )
    loglik = sums.log_likelihood(problem.layout.family, source.weighting, source.nobs)
    if mixed:
        loglik = marginal_log_likelihood(solution.data, mixed, sums)
        final.coefs[tuned.position] = coef
    lams, deviations = tuned.lams[: len(final.coefs)], problem.whole.spreads[0].deviations
    return Estimate(
        solution=replace(solution, eta=eta),
        model=model,
        null_loss=float(problem.whole.null_losses[0]),
        deviance=deviance,
        loglik=loglik,
        means=problem.whole.spreads[0].means + problem.layout.shift,
        objective=mixed.objective if mixed else deviance + final.penalty,
        solver_gap=mixed.gap if mixed else final.gap,
        truncation_gap=float(truncation_gap),
        scores=scores,
        path=_path_of(problem.layout, lams, final.coefs, deviations),
        tuned=tuned,
        bounded=problem.whole.bounds_gap and not mixed,
        shape=sums.shape,
    )


def _final_fit(problem: Problem, tuned: Tuned, options: Options) -> _FinalFit:
    """All rows' coefficients at the chosen lam, their penalty and gap, and the path to them."""
    mus, lams, position = tuned.mus, tuned.lams, tuned.position
    layout, samples, ridge = problem.layout, problem.whole, problem.layout.ridge(mus)
    if options.lam is None and (samples.screened or samples.is_sparse or not samples.strides):
        lams = lams[: position + 1 + PATH_BEYOND]
    paths = RegularisationPath(
        samples, ridge[None], replace(options, l1_ratio=np.array([tuned.l1_ratio])), "Fitting"
    )
    coefs, gaps = np.zeros((len(lams), *layout.family.axes, len(layout.shift))), list[float]()
    for found, own_gaps, _, job in paths.follow(lams, certified=position, likely=tuned.likely):
        solved = slice(len(gaps), len(gaps) + own_gaps.size)
        columns = samples.columns(found.working[0])
        coefs[solved, ..., columns] = found.coefs[0, 0]
        if solved.start <= position < solved.stop:
            effects = found.effects[0, 0, position - solved.start].copy()
            sparsity = samples.sparsity(job, (0, 0, position - solved.start))
            sparsity = sparsity._replace(columns=columns[sparsity.columns])
        gaps.extend(own_gaps[0, 0])
    gaps[position] += _drop_negligible(coefs[position], paths, sparsity, lams[position])
    coef, on_table = coefs[position].copy(), np.atleast_2d(coefs[position]).T
    penalty = (ridge @ on_table[1 : 1 + layout.rank] ** 2).sum() + sparsity.penalty(on_table)
    penalty += samples.ranef.penalty(np.atleast_2d(effects).T)
    shrinkage = Shrinkage.of(sparsity, on_table)
    if samples.ranef and options.penalty == "lasso":  # It is on the working set only.
        everything = paths.penalty.on(np.arange(len(layout.penalized))[None], lams[[position]])
        sparsity = samples.sparsity(job._replace(penalty=everything), (0, 0, 0))
    gap = float(gaps[position])
    return _FinalFit(coef, effects, float(penalty), gap, coefs, shrinkage, sparsity)


def _path_of(layout: Layout, lams: Array, coefs: Array, deviations: Array) -> ScalarPath:
    sizes = layout.sizes(coefs)
    seen = np.flatnonzero(sizes[:, layout.scalars].any(axis=0))
    columns = layout.scalars[seen]
    by_class = layout.family.loss.by_class(coefs[..., columns]) if layout.family.axes else None
    return ScalarPath(lams, seen, sizes[:, columns], deviations[columns], by_class)


def _drop_negligible(
    coef: Array, paths: RegularisationPath, sparsity: SparsePenalty, lam: float
) -> float:
    """Zero the scalars that only the solver's tolerance keeps from zero. Returns the cost.

    They turn up where a scalar is just about to enter, as at the top of the path.
    """
    samples, layout, tol = paths.samples, paths.samples.layout, paths.options.tol
    sizes, null_loss = sparsity.norms(np.atleast_2d(coef).T), samples.null_losses[0]
    places, loss = sparsity.columns - paths.head, layout.family.loss
    effects = sizes * paths.penalty.deviations[0, places]
    unit = null_loss if loss.quadratic else loss.unit**2
    slight = (effects > 0) & (effects**2 < 0.01 * tol * unit) & (lam * paths.penalty.l1_ratio > 0)
    slight &= lam * sizes * paths.penalty.factors[0, places] < tol * null_loss
    columns = sparsity.columns[slight]
    coef[..., 0] += coef[..., columns] @ samples.spreads[0].means[columns] * layout.intercept
    coef[..., columns] = 0.0
    return float(effects[slight].sum() ** 2 / (1 if loss.quadratic else loss.unit))


def warn_unconverged(result: Estimate, options: Options, cause: str | None = None) -> None:
    """`cause` says why the gap is above `tol`, if that is known."""
    mend = "Raise max_iter or tol" + (', or use solver="cd".' if options.solver != "cd" else ".")
    validation = result.tuned.validation
    if not result.within(result.gap, options.tol):
        warn(
            f"The fit stopped with a relative duality gap of {result.gap / result.null_loss:.1e}, "
            f"above tol={options.tol:g} (max_iter={options.max_iter}). {cause or mend}",
            ConvergenceWarning,
        )
    elif validation and validation.unconverged:
        warn(
            f"{counted(validation.unconverged, 'fit')} of the cross-validation stopped "
            f"above tol={options.tol:g}, so mu and lam may be off. {mend}",
            ConvergenceWarning,
        )
