"""The facts of a fit, as plain values with no training rows. A saved file holds just these."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..curves.grids import Grid
from ..estimate import Estimate, ScalarPath
from ..families.interface import Family
from ..frames.missing import Tally
from ..inference.regression import Regression
from ..inference.separation import separation
from ..model import Model
from ..options import Options
from ..recipe.recipe import Recipe
from ..terms.curve_basis import Basis
from ..terms.kernels import Kernel, describe
from ..tuning.search import Validation


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """One functional term of a fit.

    Attributes
    ----------
    name : str
    grid : ndarray, or a pandas Index of dates or durations
        Where the curves are measured, ascending.
    kernel : str or callable
        The kernel used, in a form that ``kernel=`` accepts.
    mu : float
        The smoothing parameter.
    criterion : {"given", "cv", "reml"}
        How `mu` was settled.
    edf : float
        The slope's effective degrees of freedom.
    sketch_size : int or None
        None for the exact fit.
    """

    name: str
    mu: float
    criterion: str
    edf: float
    sketch_size: int | None
    _grid: Grid
    _basis: Basis
    _coef: Array

    @property
    def grid(self) -> Any:
        return self._grid.values.copy() if self._grid.kind == "number" else self._grid.index()

    @property
    def kernel(self) -> Kernel:
        return self._basis.kernel

    def __repr__(self) -> str:
        return f"<Term {self.name}: {describe(self.kernel)}, mu={self.mu:.3g}, edf={self.edf:.1f}>"


@dataclass(frozen=True, eq=False)
class Record:
    recipe: Recipe
    model: Model
    terms: list[Term]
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
    settings: dict[str, Any] = field(default_factory=dict)
    observations: float | None = None  # the sum of frequency weights
    separation: str | None = None  # what separates the outcomes, as a sentence

    @classmethod
    def of(cls, recipe: Recipe, estimate: Estimate, tally: Tally, options: Options) -> "Record":
        layout, regression = estimate.data.layout, Regression.of_fit(estimate)
        named = [(name, term.source.sorted_grid) for term in recipe.curves for name in term.names]
        terms = []
        for j, (name, grid) in enumerate(named):
            plan, own = estimate.plans[j], layout.terms[j]
            facts = (estimate.mus[j], plan.criterion, float(regression.edf[own - 1].sum()))
            terms.append(
                Term(name, *facts, plan.sketch_size, grid, estimate.bases[j], estimate.coef[own])
            )
        sketch = options.sketch if isinstance(options.sketch, str | None) else "given"
        return cls(
            recipe=recipe,
            model=estimate.model,
            terms=terms,
            unpenalized=layout.unpenalized,
            lam=estimate.lam,
            objective=estimate.objective,
            gap=estimate.gap,
            converged=estimate.within(estimate.gap, options.tol),
            deviance=estimate.deviance,
            null_deviance=estimate.null_loss,
            edf=float(regression.edf.sum() + layout.intercept),
            nobs=estimate.data.nobs,
            dropped=tally.dropped,
            groups=None if regression.groups is None else int(regression.groups.max() + 1),
            path=estimate.path,
            validation=estimate.validation,
            settings={
                "penalty": options.penalty,
                "solver": options.solver,
                "sketch": sketch,
                "weight_kind": options.weight_kind,
            },
            observations=estimate.data.observations if options.weight_kind == "frequency" else None,
            separation=separation(estimate, recipe.scalars.names, recipe.scalars.terms),
        )

    @property
    def family(self) -> Family:
        return self.recipe.response.family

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
