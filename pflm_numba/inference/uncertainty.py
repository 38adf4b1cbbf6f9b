"""All that a fit knows of its own error, computed when it is first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, TypeAlias

import numpy as np

from ..common.arrays import Array
from ..common.progress import showing_progress
from ..compiled.threads import managed_threads, map_threads
from ..errors import InputError
from ..training.observed import Solution
from .controls import adjusted_regression, allowing_for_ridge_bias, tested_regression
from .debiased import direct_estimates, nodewise_estimates, undetermined
from .group_tests import Hypothesis, direct_tests, nodewise_tests, score_tests
from .no_effect import Test, no_effect_test
from .noise_scale import NoiseScale, noise_scale
from .omitted import Omitted
from .posterior import Posterior
from .regression import LARGE, Regression
from .thresholds import with_thresholds

WITHHELD = (
    "This fit was saved with inference=False, so it has only its estimates and predictions. Use "
    "the original fit, or save that again with inference=True."
)


@dataclass(frozen=True, eq=False)
class SettledUncertainty:
    """An `Uncertainty` with everything computed, as a saved fit holds it."""

    table: Array  # (scalar, [debiased estimate, standard error]), then any classes
    residual_df: float
    tests: list[Test]  # for each term
    adjusted: Posterior  # with the controls unpenalised: for bands and for the mean
    selected: Posterior  # with the fit's own scalars: for new observations
    firth: bool
    group_table: Array  # (group, [degrees of freedom, p-value])
    # The `joint_tests` of the formula's terms. Files of releases to 0.3.0 lack them.
    term_table: Array | None = None
    noise_scale: NoiseScale | None = None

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

    def settled(self, terms: Sequence[Hypothesis]) -> "SettledUncertainty":
        return self


class Withheld(SettledUncertainty):
    """That of a file that was saved for prediction alone. Any use of it raises."""

    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else InputError(WITHHELD)


class Uncertainty:
    def __init__(self, solution: Solution, progress: bool | str) -> None:
        self.solution, self.layout, self.progress = solution, solution.data.layout, progress
        classes = self.layout.family.loss.by_class(solution.coef).shape[:-1]
        self._table = np.zeros((len(self.layout.scalars), 2, *classes))
        self._known = np.zeros(len(self.layout.scalars), bool)

    @cached_property
    @managed_threads()
    def for_tests(self) -> Regression:
        """Tests of terms need the other terms' priors as they are."""
        return adjusted_regression(self.solution)

    @cached_property
    @managed_threads()
    def _for_scores(self) -> Regression:
        """With a pooled curvature, if the loss has one."""
        return allowing_for_ridge_bias(self.for_tests, self.solution)

    @cached_property
    @managed_threads()
    def for_intervals(self) -> Regression:
        return self._for_scores.with_observed_curvature()

    @property
    def assumes_sparsity(self) -> bool:
        """Whether the controls are only a selection of the scalars."""
        return not np.isin(self.for_tests.data.layout.scalars, self.for_tests.entries).all()

    @property
    def firth(self) -> bool:
        return self.for_intervals.firth

    @property
    def residual_df(self) -> float:
        return self.for_intervals.reference_df

    @property
    @managed_threads()
    def dispersion(self) -> float:
        """The one behind the standard errors."""
        return self.for_intervals.dispersion

    @managed_threads()
    def scalars(self, positions: Array) -> Array:
        """Those rows of `SettledUncertainty.table`."""
        if len(new := positions[~self._known[positions]]):
            regression = self.for_intervals
            with showing_progress(self.progress):
                if self.assumes_sparsity:
                    self._table[new] = nodewise_estimates(regression, new)
                else:
                    self._table[new] = direct_estimates(regression, self.adjusted.covariance, new)
            self._known[new] = True
        return np.asarray(self._table[positions])

    def group_tests(self, positions: Array) -> Array:
        """For some groups of scalars: (group, [degrees of freedom, p-value])."""
        return self.joint_tests([Hypothesis(self.layout.groups[k]) for k in positions])[:, :2]

    @managed_threads()
    def joint_tests(self, hypotheses: Sequence[Hypothesis]) -> Array:
        """(hypothesis, [degrees of freedom, p-value, chi-square])."""
        if not hypotheses:
            return np.zeros((0, 3))
        if self._for_scores.is_pooled:
            return score_tests(self._for_scores, hypotheses, is_sparse=self.assumes_sparsity)
        if self.assumes_sparsity:
            return nodewise_tests(self.for_intervals, hypotheses)
        confounding = self.adjusted.confounding(self.for_intervals, self.solution.bases)
        return direct_tests(self.for_intervals, confounding, hypotheses)

    @cached_property
    @managed_threads()
    def tests(self) -> list[Test]:
        if not (terms := list(enumerate(self.solution.bases))):
            return []
        tested = tested_regression(self.solution, self.for_tests)
        mapper = map_threads if len(tested.edf) > LARGE and tested.data.in_memory else map
        return list(mapper(lambda term: no_effect_test(tested, *term), terms))

    @cached_property
    @managed_threads()
    def adjusted(self) -> Posterior:
        regression, solution = self.for_intervals, self.solution
        posterior = Posterior.of(regression, Omitted.of(self._for_scores))
        # The observed curvature can all but vanish along a direction, which would pass for signal.
        posterior = posterior.with_mixtures(
            self._for_scores, solution.bases, solution.design_effect
        )
        if not self.assumes_sparsity:
            layout = regression.data.layout
            positions = np.searchsorted(regression.entries, layout.scalars[:: layout.copies])
            null_space = undetermined(regression)[:, positions]
            posterior = replace(posterior, undetermined=null_space if null_space.nnz else None)
        return with_thresholds(self._at_fitted_level(posterior), regression)

    @cached_property
    @managed_threads()
    def selected(self) -> Posterior:
        return self._at_fitted_level(Posterior.of(self.as_shrunk))

    @cached_property
    def as_shrunk(self) -> Regression:
        return Regression.as_shrunk(self.solution)

    @cached_property
    @managed_threads()
    def noise_scale(self) -> NoiseScale | None:
        """Only least squares, with its rows in memory, may have one."""
        if not self.layout.family.loss.quadratic or self.solution.eta is None:
            return None
        return noise_scale(self.as_shrunk, self.solution.eta)

    def _at_fitted_level(self, posterior: Posterior) -> Posterior:
        """Where the loss does not identify the mean of the linear predictor, it is the fit's."""
        rows, eta = self.solution.data.in_memory, self.solution.eta
        if self.layout.family.loss.has_level or rows is None or eta is None:
            return posterior
        ranef = posterior.ranef and replace(posterior.ranef, centre=rows.Z.sums(rows.weights))
        return replace(posterior, level=float(rows.weights @ (eta - rows.offset)), ranef=ranef)

    def settled(self, terms: Sequence[Hypothesis]) -> SettledUncertainty:
        """`terms` are those of the formula's scalars that need a joint test."""
        return SettledUncertainty(
            table=self.scalars(np.arange(len(self._known))),
            residual_df=self.residual_df,
            tests=self.tests,
            adjusted=self.adjusted,
            selected=self.selected,
            firth=self.firth,
            group_table=self.group_tests(np.arange(len(self.layout.groups))),
            term_table=self.joint_tests(terms),
            noise_scale=self.noise_scale,
        )


AnyUncertainty: TypeAlias = Uncertainty | SettledUncertainty


def require_inference(uncertainty: AnyUncertainty) -> None:
    if isinstance(uncertainty, Withheld):
        raise InputError(WITHHELD)
