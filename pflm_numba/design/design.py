"""The numbers that a model is fitted to."""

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

# A number of folds, an integer label for each row, or the splits themselves.
Folds: TypeAlias = int | Array | list[Split]
# Curves are off-centre once their mean is this large, against their standard deviation. Beside 150
# scalars, a ratio of 0.8 cost a third more error, and one of 200 nearly six times as much.
OFF_CENTRE = 0.5


class Component(NamedTuple):
    """One penalised function with a mu of its own: a term, or one level's part of `fn(X):g`."""

    name: str
    term: Term
    kernel: Kernel | None  # as written in the term's call, and so is `mu`
    mu: Array | None
    by_number: bool = False  # it is multiplied by a number, rather than by a dummy or by nothing
    joint: str | None = None  # the name of the random effects that it may be correlated with
    centred: bool = False  # other terms hold its constant
    detrended: bool = False  # and its `Term.line` too
    absorbers: tuple[int, ...] = ()  # the scalars that make up for a shift of its curves


@dataclass(frozen=True, eq=False)
class Predictors:
    inputs: list[Inputs]  # for each component
    scalars: Matrix  # (row, scalar)
    offset: Array

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, keep: Array) -> "Predictors":
        """The rows at some distinct, ascending positions."""
        if len(keep) == len(self):
            return self
        inputs = [inputs.take(keep) for inputs in self.inputs]
        return Predictors(inputs, take_rows(self.scalars, keep), self.offset[keep])

    def repeated(self, count: int) -> "Predictors":
        """Its first row, so many times."""
        first = np.zeros(count, np.int64)
        inputs = [inputs.take(first) for inputs in self.inputs]
        return Predictors(inputs, take_rows(self.scalars, first), self.offset[first])

    def compact(self) -> "Predictors":
        """The same, without the inputs' rows that are not in use."""
        return replace(self, inputs=[inputs.compact() for inputs in self.inputs])


@dataclass(frozen=True, eq=False)
class Design:
    y: Array
    family: Family
    components: list[Component]
    predictors: Predictors
    weights: Array  # positive, on any scale
    unpenalized: Array  # a flag for each scalar
    intercept: bool
    weight_kind: str = "auto"  # as the option, but counts of trials are frequencies
    trials: Array | None = None  # of each row, if it has several. The weights include them.
    groups: Array | None = None  # integer codes, as are the next
    strata: Array | None = None
    cv: Folds | None = None  # None in a part of the rows
    penalty_factors: Array | None = None  # for each scalar; None if all are 1
    scalar_groups: Sequence[Array] = ()  # the positions of those that enter together

    def __len__(self) -> int:
        return len(self.y)

    @property
    def given_weights(self) -> Array:
        """Without the trials."""
        return self.weights if self.trials is None else self.weights / self.trials

    @property
    def is_weighted(self) -> bool:
        return bool((self.given_weights != 1).any())

    @property
    def counts_copies(self) -> bool:
        """Whether the weights count identical rows. Those of rates are exposures instead."""
        rates = self.family.reading.takes_rates and (self.y % 1).any()
        return self.weight_kind == "frequency" and not rates

    @property
    def copies(self) -> Array:
        """How many identical rows each stands for: one, unless the weights are such counts."""
        counts = self.given_weights
        return counts if self.counts_copies and not (counts % 1).any() else np.ones(len(self))

    def factors(self) -> list[tuple[Array, list[int]]]:
        """For each factor with random effects, most levels first: its codes and its components."""
        found: dict[Term, tuple[Array, list[int]]] = {}
        for j, (_, term, *_) in enumerate(self.components):
            if term.random_effect:
                found.setdefault(term, (self.predictors.inputs[j].codes, []))[1].append(j)
        return sorted(found.values(), key=lambda factor: -factor[0].max())

    def with_free_absorbers(self) -> "Design":
        """Without a penalty on the scalars that must cancel the mean of off-centre curves.

        In `fn(X):g + g` the coefficients of g grow with the curves' distance from zero, so a lasso
        on them would penalise the slopes by an amount that depends on the origin.
        """
        free, count = self.unpenalized.copy(), len(self.unpenalized)
        for component, inputs in zip(self.components, self.predictors.inputs, strict=True):
            if component.absorbers and inputs.is_off_centre(OFF_CENTRE):
                free[list(component.absorbers)] = True
        factors = np.ones(count) if self.penalty_factors is None else self.penalty_factors
        as_given = factors != 1  # The user's own factors and groups stand.
        for members in self.scalar_groups:
            as_given[members] = True
        free = np.where(as_given, self.unpenalized, free)
        if free.all():  # Then lam is theirs alone, and cross-validation can make it small.
            return self
        return replace(self, unpenalized=free, penalty_factors=np.where(free, 0.0, factors))

    def doubt_of_origin(self) -> str | None:
        """A warning, if only random intercepts could cancel the mean curve's part in `fn(X):g`."""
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
        """The rows at some ascending positions, without groups, strata or folds."""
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
