"""The facts of a fit, apart from its uncertainty."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .arrays import Array
from .estimate import Estimate, ScalarPath
from .families.interface import Family
from .frames.missing import Tally
from .inference.regression import Regression
from .inference.separation import separation
from .model import Model
from .options import Options
from .recipe.recipe import Recipe
from .terms.basis import Basis
from .terms.kernels import Kernel
from .terms.term import Term
from .tuning.search import Validation


@dataclass(frozen=True, eq=False, repr=False)
class FittedTerm:
    """One penalised term of a fit: a curve's, a smooth, a random effect or a ridge block.

    Attributes
    ----------
    name : str
    grid : ndarray, or a pandas Index of dates or durations
        Where the curves are measured, ascending; for other terms, the index of their effect.
    kernel : str or callable
        The kernel used, in a form that ``kernel=`` accepts.
    mu : float
        The smoothing parameter.
    criterion : {"given", "cv", "loo", "reml"}
        How `mu` was settled.
    edf : float
        The term's effective degrees of freedom.
    sketch_size : int or None
        None for the exact fit.
    sd : float or None
        A random effect's standard deviation; None for other terms.
    """

    name: str
    mu: float
    criterion: str
    edf: float
    _term: Term
    _basis: Basis
    _coef: Array  # (feature,), or (class, feature)
    sd: float | None = None

    @property
    def grid(self) -> Array | pd.Index:
        axis = self._term.axis(self._basis)
        return axis.to_numpy(copy=True) if axis.dtype.kind == "f" else axis

    @property
    def kernel(self) -> Kernel:
        return self._basis.kernel

    @property
    def sketch_size(self) -> int | None:
        return self._basis.sketch_size

    def __repr__(self) -> str:
        kernel = self._term.describe(self._basis)
        return f"<Term {self.name}: {kernel}, mu={self.mu:.3g}, edf={self.edf:.1f}>"


class FittedValues(NamedTuple):
    """Of the training rows. A pickle keeps them; a saved file does not."""

    fitted: pd.Series | pd.DataFrame
    resid: pd.Series | pd.DataFrame


class Settings(NamedTuple):
    """The options that the summary reports."""

    penalty: str
    solver: str
    sketch: str | None  # "given" for the user's own matrix, and "auto" for one that was not asked
    weight_kind: str


@dataclass(frozen=True, eq=False)
class Record:
    """Plain values, with no training rows."""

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

    @classmethod
    def of(cls, recipe: Recipe, estimate: Estimate, tally: Tally, options: Options) -> "Record":
        solution, data = estimate.solution, estimate.solution.data
        layout, regression = data.layout, Regression.of_fit(solution)
        absorbed, family = regression.level_edf, layout.family
        if data.rows and solution.eta is not None:
            folds = estimate.tuned.folds
            held_out = folds.held_out if folds and family.scores_folds else None
            family = family.with_results(data.rows.y, solution.eta, data.rows.weights, held_out)
        edfs = [
            float(regression.edf[columns - 1].sum() + absorbed.get(j, 0))
            for j, columns in enumerate(regression.data.layout.terms)
        ]
        terms = [
            FittedTerm(
                name=component.name,
                mu=solution.mus[j],
                criterion=solution.criteria[j],
                edf=edfs[j],
                _term=component.term,
                _basis=solution.bases[j],
                _coef=family.by_class(solution.coef)[..., layout.terms[j]],
                sd=_sd(estimate, regression, j, edfs[j]) if component.term.random_effect else None,
            )
            for j, component in enumerate(recipe.components)
        ]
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
            deviance=estimate.deviance,
            null_deviance=estimate.null_loss,
            edf=regression.total_edf,
            nobs=data.nobs,
            dropped=tally.dropped,
            groups=None if regression.groups is None else int(regression.groups.max() + 1),
            path=estimate.path,
            validation=estimate.tuned.validation,
            settings=Settings(options.penalty, options.solver, sketch, data.weighting.kind),
            observations=data.observations if data.weighting.kind == "frequency" else None,
            separation=separation(estimate, recipe.scalars.names, recipe.scalars.terms),
            bounded=estimate.bounded,
        )

    @property
    def family(self) -> Family:
        return self.recipe.response.family

    @property
    def class_index(self) -> pd.Index | None:
        return self.recipe.response.class_index

    @property
    def bases(self) -> list[Basis]:
        return [term._basis for term in self.terms]

    @property
    def cv_error(self) -> float | None:
        return None if self.validation is None else self.validation.error

    @property
    def unspent(self) -> float:
        """The share of the degrees of freedom that the fit leaves; NaN if it leaves none."""
        count = self.observations or self.nobs
        return 1 - self.edf / count if count - self.edf > 0.5 else np.nan

    @property
    def variance(self) -> float:
        """The mean deviance, corrected for the degrees of freedom used."""
        return self.deviance / self.unspent


def _sd(estimate: Estimate, regression: Regression, j: int, edf: float) -> float:
    """The standard deviation that a random effect's penalty stands for."""
    solution = estimate.solution
    if edf < 1e-6 and solution.criteria[j] != "given":  # Other terms leave it nothing to explain.
        return 0.0
    if regression.dispersion < 1e-8 * estimate.null_loss and edf > 0.5:
        # With no noise to measure it against, the effects are known, and show their own spread.
        effects = solution.bases[j].profile().times(solution.coef[solution.data.layout.terms[j]])
        return float(np.sqrt(np.square(effects).sum() / edf))
    return float(np.sqrt(regression.dispersion / solution.data.mass) / solution.mus[j])
