"""All that a fit knows of its own error, worked out when first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..common.arrays import Array
from ..common.progress import showing_progress
from ..compiled.threads import managed_threads, map_threads
from ..training.observed import Solution
from .controls import adjusted_regression, tested_regression
from .debiased import direct_estimates, nodewise_estimates, undetermined
from .group_tests import direct_tests, nodewise_tests, score_tests
from .no_effect import Test, no_effect_test
from .omitted import Omitted
from .posterior import Posterior
from .regression import MANY, Regression
from .smoothing import with_loose_blocks
from .thresholds import with_thresholds


@dataclass(frozen=True, eq=False)
class SettledUncertainty:
    """Everything worked out, as a saved fit holds it."""

    table: Array  # (scalar, [debiased estimate, standard error]), then any classes
    residual_df: float
    tests: list[Test]  # for each term
    adjusted: Posterior  # with the controls unpenalised: for bands and for the mean
    selected: Posterior  # with the fit's own scalars: for new observations
    firth: bool
    group_table: Array  # (group, [degrees of freedom, p-value])

    @property
    def assumes_sparsity(self) -> bool:
        return len(self.adjusted.scalars) < len(self.table)

    @property
    def dispersion(self) -> float:
        return self.adjusted.dispersion

    def scalars(self, positions: Array) -> Array:
        return np.asarray(self.table[positions])

    def group_tests(self, positions: Array) -> Array:
        return np.asarray(self.group_table[positions])

    def settled(self) -> "SettledUncertainty":
        return self


class Uncertainty:
    def __init__(self, solution: Solution, progress: bool | str) -> None:
        self.solution, self.layout, self.progress = solution, solution.data.layout, progress
        classes = self.layout.family.loss.by_class(solution.coef).shape[:-1]
        self._table = np.zeros((len(self.layout.scalars), 2, *classes))
        self._known = np.zeros(len(self.layout.scalars), bool)

    @cached_property
    @managed_threads()
    def _controlled(self) -> Regression:
        return adjusted_regression(self.solution)

    @cached_property
    @managed_threads()
    def _loosened(self) -> Regression:
        """For intervals. Tests need the terms' priors as they are."""
        return with_loose_blocks(self._controlled, self.solution)

    @cached_property
    @managed_threads()
    def _adjusted(self) -> Regression:
        return self._loosened.as_observed()

    @property
    def assumes_sparsity(self) -> bool:
        """Whether the controls were selected, rather than all scalars taken."""
        return not np.isin(self._adjusted.data.layout.scalars, self._adjusted.columns).all()

    @property
    def firth(self) -> bool:
        return self._adjusted.firth

    @property
    def residual_df(self) -> float:
        return self._adjusted.reference_df

    @property
    @managed_threads()
    def dispersion(self) -> float:
        """That behind the standard errors."""
        return self._adjusted.dispersion

    @managed_threads()
    def scalars(self, positions: Array) -> Array:
        if len(new := positions[~self._known[positions]]):
            estimates = nodewise_estimates if self.assumes_sparsity else direct_estimates
            with showing_progress(self.progress):
                columns = self._adjusted.data.layout.copies_of(self.layout.scalars[new])
                self._table[new] = estimates(self._adjusted, columns.reshape(len(new), -1))
                if not self.assumes_sparsity and self.layout.terms and not self.layout.family.axes:
                    self._widen(new)
            self._known[new] = True
        return np.asarray(self._table[positions])

    def _widen(self, scalars: Array) -> None:
        """To their errors in the posterior, which allows for the terms' kernels and mu."""
        places = len(self.adjusted.coef) - len(self._known) + scalars
        errors = np.sqrt(self.adjusted.covariance.entries(places, places).clip(0))
        self._table[scalars, 1] = np.maximum(self._table[scalars, 1], errors)  # NaN stays.

    @managed_threads()
    def group_tests(self, positions: Array) -> Array:
        """For some groups of scalars: (group, [degrees of freedom, p-value])."""
        if not (groups := [self.layout.groups[k] for k in positions]):
            return np.zeros((0, 2))
        if self._loosened.is_pooled:
            return score_tests(self._loosened, groups, is_sparse=self.assumes_sparsity)
        if self.assumes_sparsity:
            return nodewise_tests(self._adjusted, groups)
        reaches = self.adjusted.reaches(self._adjusted, self.solution.bases)
        return direct_tests(self._adjusted, reaches, groups)

    @cached_property
    @managed_threads()
    def tests(self) -> list[Test]:
        if not (pairs := list(enumerate(self.solution.bases))):
            return []
        adjusted = tested_regression(self.solution, self._controlled)
        each = map_threads if len(adjusted.columns) > MANY and adjusted.data.in_memory else map
        return list(each(lambda pair: no_effect_test(adjusted, *pair), pairs))

    @cached_property
    @managed_threads()
    def adjusted(self) -> Posterior:
        posterior = Posterior.of(self._adjusted, Omitted.of(self._loosened))
        # The observed curvature can all but vanish along a direction, which would pass for signal.
        posterior = self._levelled(posterior.with_mixtures(self._loosened, self.solution.bases))
        if not self.assumes_sparsity:
            layout = self._adjusted.data.layout
            places = np.searchsorted(self._adjusted.columns, layout.scalars[:: layout.copies])
            null = undetermined(self._adjusted)[:, places]
            posterior = replace(posterior, undetermined=null if null.nnz else None)
        return with_thresholds(posterior, self._adjusted)

    @cached_property
    @managed_threads()
    def selected(self) -> Posterior:
        return self._levelled(Posterior.of(Regression.as_shrunk(self.solution)))

    def _levelled(self, posterior: Posterior) -> Posterior:
        """Where the loss leaves the level open, it is the one that the fit predicts with."""
        rows, eta = self.solution.data.in_memory, self.solution.eta
        if self.layout.family.loss.has_level or rows is None or eta is None:
            return posterior
        ranef = posterior.ranef and replace(posterior.ranef, centre=rows.Z.sums(rows.weights))
        return replace(posterior, level=float(rows.weights @ (eta - rows.offset)), ranef=ranef)

    def settled(self) -> SettledUncertainty:
        table = self.scalars(np.arange(len(self._known)))
        groups = self.group_tests(np.arange(len(self.layout.groups)))
        return SettledUncertainty(
            table, self.residual_df, self.tests, self.adjusted, self.selected, self.firth, groups
        )


AnyUncertainty: TypeAlias = Uncertainty | SettledUncertainty
