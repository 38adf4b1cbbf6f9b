"""(1 | g) and (x | g): an effect for each level, all drawn from one normal distribution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Array
from ..common.fields import Count, Extra, Fields, Floats, ListOf, Saved
from ..errors import InputError, warn
from ..formula.random_effects import KIND
from ..formula.term_calls import TermCall
from ..frames import combinations
from ..frames.columns import Level, levels
from ..frames.tables import Table
from .basis import Basis, Features, Profile
from .drawing import draw_separate_effects, literal
from .inputs import Inputs
from .kernels import Kernel
from .term import Effect, Term, TermValues, Totals
from .training import Budget, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class _ByLevel(Features):
    effects: Array

    def __len__(self) -> int:
        return 1

    def evaluate(self, values: Array) -> Array:
        return np.asarray(np.append(self.effects, 0.0)[values.T.astype(np.int64)])


@dataclass(frozen=True, eq=False)
class Dummies(Basis):
    """An indicator for each level. The solver stores them sparsely, as level codes."""

    # Earlier files may have the effects in `absorbed`, and no coefficients.
    saved: ClassVar[Fields] = {"count": Count(1), "absorbed": Extra(Floats("level", finite=True))}
    exchangeable = random = True

    count: int

    def __len__(self) -> int:
        return self.count

    def evaluate(self, values: Array) -> Array:
        return np.asarray(np.arange(len(self))[:, None] == values[:, 0], float)

    def combined(self, coef: Array) -> Features:
        return _ByLevel(coef)

    def profile(self) -> Profile:
        return Profile(np.arange(self.count), sparse.eye_array(self.count, format="csc"))

    def save(self) -> Saved:
        return {"count": self.count}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(saved["count"])

    def unspanned_variance(self, inputs: Inputs) -> Array:
        return np.asarray((inputs.codes < 0) * inputs.multipliers**2)


@dataclass(frozen=True, eq=False)
class RandomEffect(Term):
    """Its one input is the position of the row's level, or -1 for a level that is new."""

    kind, syntax, basis_class = KIND, None, Dummies
    random_effect = True
    saved: ClassVar[Fields] = {**Term.saved, "labels": ListOf(ListOf(object, "level"))}

    labels: list[list[Level]]  # for each column, its label in each level
    pruned: bool = True  # whether levels that only unusable rows have are removed

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        names = list(dict.fromkeys(argument.name for argument in call.arguments))
        labels = combinations.distinct([levels(data.column(name)) for name in names])
        return cls(f"(1 | {':'.join(names)})", names, labels, pruned=False)

    def with_labels(self, columns: list[pd.Series]) -> Self:
        return replace(self, labels=combinations.distinct(columns))

    @property
    def level_count(self) -> int:
        return len(self.labels[0])

    @property
    def width(self) -> int:
        return 1

    @cached_property
    def _known(self) -> combinations.Combinations:
        return combinations.Combinations(self.labels)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        labels = [levels(data.column(name)) for name in self.columns]
        codes, lacking = self._known.positions(labels)
        if not self.pruned or (codes[~lacking] < 0).any():
            for doubt in self._known.doubts(labels):
                warn(doubt)
        return TermValues(codes.astype(float)[:, None], lacking)

    @property
    def needs_totals(self) -> bool:
        return not self.pruned

    def totals(self, found: TermValues, usable: Array, weights: Array, counts: Array) -> Totals:
        """How many rows each level has."""
        codes = found.values[usable, 0].astype(np.int64)
        return Totals(len(codes), (np.bincount(codes, minlength=self.level_count),))

    def with_totals(self, totals: Totals) -> Self:
        used, factor = np.flatnonzero(totals.parts[0]), ":".join(self.columns)
        if len(used) < 2:
            raise InputError(f"A random effect needs at least two levels, but {factor!r} has one.")
        labels = [[column[k] for k in used] for column in self.labels]
        return replace(self, labels=labels, pruned=True)

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> Dummies:
        return Dummies(self.level_count)

    def part_name(self, column: str) -> str:
        return self.name.replace("(1 |", f"(0 + {column} |", 1)

    def describe(self, basis: Basis) -> str:
        return f"{self.level_count:,} levels"

    def axis(self, basis: Basis) -> pd.Index:
        if len(self.columns) > 1:
            return pd.MultiIndex.from_arrays(self.labels, names=self.columns)
        return pd.Index(self.labels[0], name=self.columns[0])

    def plot(self, ax: "Axes", effect: Effect) -> None:
        draw_separate_effects(ax, effect.table().sort_values("estimate"), effect.band_label)
        ax.set(title=literal(effect.name), xlabel="levels, by effect", ylabel="effect")

    @classmethod
    def load(cls, saved: Saved) -> Self:
        if not 0 < len(saved["labels"]) == len(saved["columns"]):
            raise ValueError("a random effect's labels do not agree with its columns")
        return super().load(saved)
