"""The estimates and statistics of a fit, apart from its uncertainty."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..design.design import Design
from ..design.model import Model
from ..design.options import Options
from ..errors import InputError
from ..families.interface import Family
from ..frames.missing import Tally
from ..frames.scalar_names import ScalarNames
from ..inference.group_tests import Hypothesis
from ..inference.novelty import CurveSample, Novelty
from ..inference.ranges import Ranges
from ..inference.regression import Regression
from ..inference.selectivity import has_selectivity, selectivity_in_sample
from ..inference.uncertainty import AnyUncertainty, SettledUncertainty
from ..lasso.search import Validation
from ..recipe.recipe import Recipe
from ..terms.basis import Basis
from ..training.observed import Solution
from ..training.sources import Source
from .estimate import Estimate, ScalarPath
from .fitted_terms import CorrelatedEffects, FittedTerm
from .separation import separation


class Means(NamedTuple):
    """Means over the training rows."""

    terms: Array  # each component's part of the linear predictor: (component,), after any classes
    scalars: Array


class Settings(NamedTuple):
    """The options that the summary reports."""

    penalty: str
    solver: str
    sketch: str | None  # "given" for the user's own matrix, and "auto" for one that was not asked
    weight_kind: str
    l1_ratio: float


@dataclass(frozen=True, eq=False)
class Record:
    """Plain values, with no training rows but the sample from which `novelty` is computed."""

    recipe: Recipe
    model: Model
    terms: list[FittedTerm]  # for each of the recipe's components
    unpenalized: Array
    lam: float
    objective: float
    gap: float
    converged: bool
    deviance: float
    null_deviance: float
    edf: float
    nobs: int
    dropped: int
    groups: int | None
    path: ScalarPath
    validation: Validation | None
    settings: Settings
    observations: float | None  # the sum of frequency weights
    separation: str | None  # what separates the outcomes, as a sentence
    bounded: bool = True  # whether `gap` is a bound, rather than Newton's estimate
    correlations: Array | None = None  # between the random effects, if any may be correlated
    mean_weight: float = 1.0  # of the weights as given. Releases to 0.3.0 did not save it.
    # If `loglik` has the random effects integrated out: the parameters that AIC and BIC count.
    marginal_df: float | None = None
    # The files of release 0.1.0 lack the fields below.
    loglik: float | None = None
    means: Means | None = None
    ranges: Ranges | None = None
    novelty_source: Novelty | CurveSample | None = None  # None too if the model has no curves
    selectivities: list[Array | None] | None = None  # of a fit that was saved, by component

    @classmethod
    def of(
        cls, recipe: Recipe, source: Source, estimate: Estimate, tally: Tally, options: Options
    ) -> "Record":
        solution, data = estimate.solution, estimate.solution.data
        layout, regression = data.layout, Regression.as_shrunk(solution)
        family, coefs = layout.family, layout.term_coefs(solution.coef, solution.effects)
        if (rows := data.in_memory) and solution.eta is not None:
            folds = estimate.tuned.folds
            held_out = folds.held_out if folds and family.distribution.scores_folds else None
            fitted = family.distribution.with_results(rows.y, solution.eta, rows.weights, held_out)
            if solution.marginal and solution.marginal.thresholds is not None:
                fitted = fitted.load({"thresholds": solution.marginal.thresholds})
            family = family.having(fitted)
        edfs = regression.term_edf.tolist()
        typical, supports, novelty_source = source.shared.once(
            "typical rows", lambda: _typical(source)
        )
        terms = [
            FittedTerm(
                name=component.name,
                mu=solution.mus[j],
                criterion=solution.criteria[j],
                edf=edfs[j],
                _term=component.term,
                _basis=solution.bases[j],
                _coef=coefs[j],
                sd=_sd(estimate, regression, j, edfs[j], coefs[j])
                if component.term.random_effect
                else None,
                _support=supports[j],
            )
            for j, component in enumerate(recipe.components)
        ]
        deviance, null_deviance = _reported_deviances(estimate)
        sketch = options.sketch if isinstance(options.sketch, str | None) else "given"
        if sketch is None and any(term.sketch_size for term in terms):
            sketch = "auto"
        return cls(
            recipe=replace(recipe, response=replace(recipe.response, family=family)),
            model=estimate.model,
            terms=terms,
            unpenalized=layout.unpenalized,
            lam=solution.lam,
            objective=estimate.objective,
            gap=estimate.gap,
            converged=estimate.within(estimate.gap, options.tol),
            deviance=deviance,
            null_deviance=null_deviance,
            edf=regression.total_edf,
            nobs=data.nobs,
            dropped=tally.dropped,
            groups=None if regression.groups is None else int(regression.groups.max() + 1),
            path=estimate.path,
            validation=estimate.tuned.validation,
            settings=Settings(
                options.penalty,
                options.solver,
                sketch,
                data.weighting.kind,
                estimate.tuned.l1_ratio,
            ),
            observations=source.weighting.observations(source.nobs)
            if data.weighting.kind == "frequency"
            else None,
            separation=separation(estimate, recipe.scalars.names, recipe.scalars.terms, source),
            bounded=estimate.bounded,
            correlations=data.ranef.correlations
            if any(term.joint for term in recipe.terms)
            else None,
            mean_weight=data.weighting.total / data.nobs,
            marginal_df=regression.total_edf - regression.random_edf + _variance_count(solution)
            if solution.marginal
            else None,
            loglik=estimate.loglik,
            means=_means(estimate, terms),
            ranges=Ranges.of(typical.predictors, np.flatnonzero(estimate.model.sizes)).with_spans(
                (term._term, term._basis) for term in terms
            ),
            novelty_source=novelty_source,
        )

    @property
    def family(self) -> Family:
        return self.recipe.response.family

    @property
    def class_index(self) -> pd.Index | None:
        return self.recipe.response.class_index

    @cached_property
    def scalar_groups(self) -> dict[str, Array]:
        """The positions of each group's scalars."""
        return ScalarNames(self.recipe.scalars).groups

    @cached_property
    def scalar_terms(self) -> dict[str, Hypothesis]:
        """The scalars of each term, as the formula writes it."""
        names = ScalarNames(self.recipe.scalars)
        written = names.written_terms.items()
        return {name: Hypothesis(members, names.relatives(members)) for name, members in written}

    @property
    def joint_terms(self) -> dict[str, Hypothesis]:
        """Those of `scalar_terms` whose test is not that of a single coefficient."""
        n_eta, terms = self.family.loss.n_eta, self.scalar_terms.items()
        return {name: each for name, each in terms if len(each.columns) * n_eta > 1}

    @property
    def bases(self) -> list[Basis]:
        return [term._basis for term in self.terms]

    @property
    def correlated(self) -> list[CorrelatedEffects]:
        pairs = zip(self.terms, self.recipe.components, strict=True)
        random = [(term, part.joint) for term, part in pairs if part.term.random_effect]
        sets = []
        for name in filter(None, dict.fromkeys(joint for _, joint in random)):
            assert self.correlations is not None
            members = [k for k, (_, joint) in enumerate(random) if joint == name]
            if len(members) > 1:
                correlations = self.correlations[np.ix_(members, members)]
                sets.append(CorrelatedEffects(name, [random[k][0] for k in members], correlations))
        return sets

    @property
    def cv_error(self) -> float | None:
        return None if self.validation is None else self.validation.error

    @property
    def novelty(self) -> Novelty | None:
        return (
            self.novelty_source.novelty
            if isinstance(self.novelty_source, CurveSample)
            else self.novelty_source
        )

    def selectivity(self, j: int) -> Array | None:
        """(class, point) for one component, if it has any, and the fit is not of an old file."""
        sample, components = self.novelty_source, self.recipe.components
        if isinstance(sample, CurveSample) and has_selectivity(components[j].term):
            return selectivity_in_sample(sample, components, j, self.model.functions[j])
        return self.selectivities[j] if self.selectivities else None

    def settled(self, uncertainty: AnyUncertainty) -> SettledUncertainty:
        return uncertainty.settled(list(self.joint_terms.values()))

    def fraction_explained(self, deviance: float) -> float:
        return 1 - deviance / self.null_deviance if self.null_deviance else 0.0

    @property
    def explained(self) -> float:
        """The fraction of the null deviance that the fit explains."""
        return self.fraction_explained(self.deviance)

    @property
    def has_lasso(self) -> bool:
        """Whether any scalar is penalised."""
        return self.lam > 0 and not self.unpenalized.all()

    @property
    def known_loglik(self) -> float:
        if self.loglik is None:
            raise lacking("the likelihood")
        return self.loglik

    @property
    def likelihood_df(self) -> float:
        return self.edf if self.marginal_df is None else self.marginal_df

    @property
    def aic(self) -> float:
        return 2 * (self.likelihood_df - self.known_loglik)

    @property
    def bic(self) -> float:
        count = self.family.distribution.informative(self.observations or self.nobs)
        return math.log(count) * self.likelihood_df - 2 * self.known_loglik

    @property
    def residual_fraction(self) -> float:
        """The residual degrees of freedom over the observations; NaN if there are none."""
        count = self.observations or self.nobs
        return 1 - self.edf / count if count - self.edf > 0.5 else np.nan

    @property
    def variance(self) -> float:
        """The mean deviance, corrected for the degrees of freedom used."""
        return self.deviance / self.residual_fraction


def lacking(what: str, release: str = "release 0.1.0 (format version 1)") -> InputError:
    """The error for a result that the files of an earlier release cannot give."""
    return InputError(
        f"This fit was saved by {release}, and so lacks what {what} needs. Fit it again."
    )


def _reported_deviances(estimate: Estimate) -> tuple[float, float]:
    """The fit's deviance and the null model's, without any smoothing of the loss."""
    rows, eta = estimate.solution.data.in_memory, estimate.solution.eta
    if rows is None or eta is None or (exact := rows.loss.unsmoothed) is rows.loss:
        return estimate.deviance, estimate.null_loss
    return exact.deviance(rows.y, eta, rows.weights).item(), rows.with_loss(exact).null().deviance


def _typical(source: Source) -> tuple[Design, list[Array | None], CurveSample | None]:
    """A sample of the training rows, each term's support, and the curves for `Novelty`."""
    typical, units = source.typical_rows()
    pairs = zip(typical.components, typical.predictors.inputs, strict=True)
    return (
        typical,
        [component.term.support(inputs) for component, inputs in pairs],
        CurveSample.of(typical, units),
    )


def _means(estimate: Estimate, terms: list[FittedTerm]) -> Means:
    layout, means = estimate.solution.data.layout, estimate.means
    parts = np.zeros((*estimate.model.params.shape[:-1], len(terms)))
    for j, term in enumerate(terms):
        if not term._term.random_effect:  # Its effects are already differences from the mean.
            parts[..., j] = term._coef @ means[layout.terms[j]]
    return Means(parts, means[layout.scalars])


def _variance_count(solution: Solution) -> int:
    """The random effects' variances and correlations that were estimated."""
    ranef = solution.data.ranef
    variances = sum(solution.criteria[j] != "given" for j in ranef.components)
    return variances + sum(math.comb(len(members), 2) for members in ranef.joint)


def _sd(estimate: Estimate, regression: Regression, j: int, edf: float, effects: Array) -> float:
    """A random effect's standard deviation, sqrt(phi / n) / mu."""
    solution = estimate.solution
    if edf < 1e-6 and solution.criteria[j] != "given":  # Other terms leave it nothing to explain.
        return 0.0
    if solution.marginal:
        return math.sqrt(solution.marginal.unit_variance) / solution.mus[j]
    if regression.dispersion < 1e-8 * estimate.null_loss and edf > 0.5:
        # With no noise to measure it against, the effects are known, and show their own spread.
        return float(np.sqrt(np.square(effects).sum() / edf))
    return float(np.sqrt(regression.dispersion / solution.data.effective_size) / solution.mus[j])
