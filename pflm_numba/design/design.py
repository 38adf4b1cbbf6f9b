"""The numeric training data: response, covariates, weights and folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..common.arrays import Array, Matrix, take_rows
from ..engine.splits import Split
from ..families.interface import Family
from ..terms.inputs import FAR_FROM_ZERO, Inputs
from ..terms.kernels import Kernel
from ..terms.term import Term

# A number of folds, a fold label for each row, or explicit (train, test) splits.
Folds: TypeAlias = int | Array | list[Split]
# Curves are off-centre once the ratio of their mean to their standard deviation exceeds this.
# Beside 150 scalars, a ratio of 0.8 cost a third more error, and one of 200 nearly six times as
# much.
OFF_CENTRE = 0.5


class Component(NamedTuple):
    """A penalised function with its own mu: a whole term, or one level's part of `fn(X):g`."""

    name: str
    term: Term
    kernel: Kernel | None  # as written in the term's call, like `mu`
    mu: Array | None
    by_number: bool = False  # whether its `by` variable is numeric, rather than a dummy or absent
    joint: str | None = None  # the name of its block of correlated random effects
    centred: bool = False  # whether its constant is removed, since other terms span it
    detrended: bool = False  # whether its `Term.line` is removed too
    absorbers: tuple[int, ...] = ()  # the scalars whose coefficients absorb a shift of its curves


@dataclass(frozen=True, eq=False)
class Predictors:
    """The covariates and offset of some rows."""

    inputs: list[Inputs]  # for each component
    scalars: Matrix  # (row, scalar)
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, keep: Array) -> "Predictors":
        """The rows at some distinct, ascending indices."""
        if len(keep) == len(self):
            return self
        inputs = [inputs.take(keep) for inputs in self.inputs]
        return Predictors(inputs, take_rows(self.scalars, keep), self.offset[keep])

    def repeated(self, count: int) -> "Predictors":
        """The first row, repeated `count` times."""
        first = np.zeros(count, np.int64)
        inputs = [inputs.take(first) for inputs in self.inputs]
        return Predictors(inputs, take_rows(self.scalars, first), self.offset[first])

    def compact(self) -> "Predictors":
        """The same predictors, without references to unused rows of the inputs."""
        return replace(self, inputs=[inputs.compact() for inputs in self.inputs])


@dataclass(frozen=True, eq=False)
class Design:
    """The usable training rows in numeric form, before basis expansion."""

    y: Array
    family: Family
    components: list[Component]
    predictors: Predictors
    weights: Array  # positive, on any scale
    unpenalized: Array  # a mask over the scalars
    intercept: bool
    weight_kind: str = "auto"  # as the option, except that binomial trials are frequencies
    trials: Array | None = None  # binomial trials of each row; `weights` includes them
    groups: Array | None = None  # integer codes, like `strata`
    strata: Array | None = None
    cv: Folds | None = None  # None for a subset or partition of the rows
    penalty_factors: Array | None = None  # for each scalar; None if all are 1
    scalar_groups: Sequence[Array] = ()  # the column indices of each group of the group lasso

    def __len__(self) -> int:
        return len(self.y)

    @property
    def given_weights(self) -> Array:
        """The user's prior weights, without the binomial trials."""
        return self.weights if self.trials is None else self.weights / self.trials

    @property
    def is_weighted(self) -> bool:
        return bool((self.given_weights != 1).any())

    @property
    def counts_copies(self) -> bool:
        """Whether the weights are frequencies of identical rows. For rates they are exposures."""
        rates = self.family.reading.takes_rates and (self.y % 1).any()
        return self.weight_kind == "frequency" and not rates

    @property
    def copies(self) -> Array:
        """The frequency of each row: its weight if those are integer frequencies, else one."""
        counts = self.given_weights
        return counts if self.counts_copies and not (counts % 1).any() else np.ones(len(self))

    def factors(self) -> list[tuple[Array, list[int]]]:
        """The codes and component indices of each grouping factor, with most levels first."""
        by_term: dict[Term, tuple[Array, list[int]]] = {}
        for j, (_, term, *_) in enumerate(self.components):
            if term.random_effect:
                by_term.setdefault(term, (self.predictors.inputs[j].codes, []))[1].append(j)
        return sorted(by_term.values(), key=lambda factor: -factor[0].max())

    def with_unpenalized_absorbers(self) -> "Design":
        """The design with no penalty on the scalars that absorb the mean of off-centre curves.

        In `fn(X):g + g` the coefficients of g grow with the curves' distance from zero, so a lasso
        on them would penalise the slopes by an amount that depends on the origin.
        """
        unpenalized, count = self.unpenalized.copy(), len(self.unpenalized)
        for component, inputs in zip(self.components, self.predictors.inputs, strict=True):
            if component.absorbers and inputs.is_off_centre(OFF_CENTRE):
                unpenalized[list(component.absorbers)] = True
        factors = np.ones(count) if self.penalty_factors is None else self.penalty_factors
        is_user_set = factors != 1  # The user's penalty factors and groups take precedence.
        for members in self.scalar_groups:
            is_user_set[members] = True
        unpenalized = np.where(is_user_set, self.unpenalized, unpenalized)
        # Then lam acts on the absorbers alone, and cross-validation can make it small.
        if unpenalized.all():
            return self
        return replace(
            self, unpenalized=unpenalized, penalty_factors=np.where(unpenalized, 0.0, factors)
        )

    def off_centre_warning(self) -> str | None:
        """A warning if only random intercepts could absorb the mean curve in `fn(X):g`."""
        for each, inputs in zip(self.components, self.predictors.inputs, strict=True):
            is_slope = each.term.has_slope and not each.term.varies_with and inputs.by is not None
            is_exposed = is_slope and each.centred and not each.absorbers
            if is_exposed and inputs.is_off_centre(FAR_FROM_ZERO):
                return (
                    f"The curves of {each.term.label(each.name)} lie far from zero, so each slope "
                    "adds a large constant, which penalised intercepts cannot cancel. The slopes "
                    "may be lost. Centre the curves, or add the factor as a term of its own."
                )
        return None

    def take(self, rows: Array) -> "Design":
        """The rows at some ascending indices, without groups, strata or folds."""
        return replace(
            self,
            y=self.y[rows],
            predictors=self.predictors.take(rows),
            weights=self.weights[rows],
            trials=None if self.trials is None else self.trials[rows],
            groups=None,
            strata=None,
            cv=None,
        )

    def head(self, count: int) -> "Design":
        return self.take(np.arange(min(count, len(self))))
