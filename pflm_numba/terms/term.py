"""The one interface of a penalised term. Tuning, solving, inference and Dask see nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..arrays import HEAD_ROWS, Array
from ..errors import InputError
from ..fields import Fields, ListOf, Saved
from ..formula.term_calls import Syntax, TermCall
from ..frames.columns import incomplete_rows, named_numbers
from ..frames.missing import Gaps
from ..frames.tables import Table
from .basis import Basis, SideBySide
from .drawing import draw_effect, literal
from .kernels import Kernel, describe
from .training import Budget, Candidates, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TermValues(NamedTuple):
    """What a term reads from some data."""

    values: Array  # (row, input)
    lacking: Array  # flags the rows that have no usable value
    gaps: Gaps | None = None  # what was filled in
    lazy_refusal: str | None = None  # why this cannot be one partition of a Dask frame


class ColumnUses(NamedTuple):
    """The columns that each part of a model takes."""

    response: set[str]
    terms: set[str]  # all the penalised ones
    named: set[str]  # by the formula outside those, or by an option
    scalars: set[str]  # with any that a dot stands for


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function in a kernel space, penalised by `mu**2` times its squared norm.

    Only `learn` must be written. The defaults suit a term of numeric columns that has one kernel.
    """

    kind: ClassVar[str]  # what formulas and saved files call it
    syntax: ClassVar[Syntax]
    basis_class: ClassVar[type[Basis]]
    saved: ClassVar[Fields] = {"name": str, "columns": ListOf(str)}
    identifies_rows: ClassVar[bool] = False  # rows with nearly the same inputs may be replicates

    name: str  # in `fit.terms`
    columns: list[str]  # those of the data that it takes

    # Finding and reading its inputs

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], spoken_for: set[str]
    ) -> Self:
        """The term that a call means in this data. Other terms name the columns `spoken_for`."""
        return cls(f"{cls.kind}({', '.join(call.arguments)})", call.arguments)

    def check_columns(self, uses: ColumnUses) -> None:
        """Refuse, or warn of, a clash with the rest of the model."""
        for name in uses.response.intersection(self.columns):
            raise InputError(f"The response {name!r} is also in {self.name}. Remove it there.")

    @property
    def identity(self) -> tuple[str, ...]:
        """Equal for terms that are the same function of the same data, however it is spelled."""
        return (self.kind, *self.columns)

    @property
    def width(self) -> int:
        """The number of inputs in each row."""
        return len(self.columns)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        """The inputs of any rows, for training or for prediction."""
        values = named_numbers(data, self.columns)
        lacking = incomplete_rows(values, data, lambda j: f"Column {self.columns[j]!r}")
        return TermValues(values, lacking)

    # Learning

    def kernels(self, asked: Kernel) -> list[Kernel]:
        """The candidates, smoothest first, given the option `kernel`."""
        return [self.basis_class.kernel]

    @abstractmethod
    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> Basis:
        """The basis for one kernel. It never sees the response, so folds may share it."""

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        """What the kernels are compared on. If they are `coarse`, at least `least` coordinates."""
        bases = [self.learn(kernel, rows, Budget()) for kernel in kernels]
        ends = np.cumsum(list(map(len, bases)))
        return Candidates(SideBySide(bases), np.hsplit(np.eye(ends[-1]), ends[:-1]))

    # With Dask

    @property
    def lazy_refusal(self) -> str | None:
        """Why partitions cannot be read one at a time, if they cannot."""
        return None

    def leading_rows(self, nobs: int) -> int:
        """How many of `nobs` rows `learn` must have at hand."""
        return HEAD_ROWS

    # Showing it

    def label(self, name: str) -> str:
        """The heading in `contributions` for `name`: its own, or that of one level's part."""
        return name

    def describe(self, basis: Basis) -> str:
        """The kernel, for the summary."""
        return describe(basis.kernel)

    def axis(self, basis: Basis) -> pd.Index:
        """The points of the basis's profile, as the user knows them."""
        return pd.Index(basis.profile().points)

    @property
    def unit(self) -> float:
        """What the profile's values are divided by, to be in the user's unit."""
        return 1.0

    def plot(self, ax: "Axes", name: str, effect: pd.DataFrame, band_label: str) -> None:
        """Draw `effect`, which has the columns estimate, lower and upper along `axis`."""
        draw_effect(ax, effect, band_label)
        ax.set(title=literal(name), ylabel="effect")

    # Saving it

    def save(self) -> Saved:
        """The values that `saved` describes."""
        return {name: getattr(self, name) for name in self.saved}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(**saved)
