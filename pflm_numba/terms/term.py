"""The interface of a penalised term. Selection, solving, inference and Dask use nothing else.

A term is a function f of some inputs, in the reproducing kernel Hilbert space of a kernel K, with
the penalty mu^2 |f|_K^2. It reads its inputs from the data, offers candidate kernels, and learns a
`Basis` for the chosen one, which turns it into a block of a ridge regression.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..common.fields import Fields, ListOf, Saved
from ..curves.curve import Curve
from ..curves.source import CurveReading
from ..curves.transforms import OwnFunction, Transform
from ..errors import InputError, listed, shown
from ..formula.term_calls import Syntax, TermCall
from ..frames.columns import incomplete_rows, levels, named_numbers
from ..frames.combinations import Combinations
from ..frames.missing import Gaps
from ..frames.tables import Table
from .basis import AnyProfile, Basis, SideBySide
from .drawing import draw_effect, literal
from .inputs import Inputs
from .kernels import Kernel, check_kernel, describe
from .training import Budget, Candidates, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TermValues(NamedTuple):
    """A term's inputs, as read from some data."""

    values: Array  # (row, input)
    lacking: Array  # flags the rows that have no usable value
    gaps: Mapping[str, Gaps] = {}  # what was filled in, by the curve's name
    measured: Mapping[Curve, CurveReading] = {}  # each curve before its transforms
    lazy_refusal: str | None = None  # why this cannot be one partition of a Dask frame

    @classmethod
    def joined(cls, arguments: list["TermValues"]) -> "TermValues":
        """The inputs of several arguments, side by side."""
        return cls(
            values=np.hstack([part.values for part in arguments])
            if arguments[1:]
            else arguments[0].values,
            lacking=np.any([part.lacking for part in arguments], axis=0),
            gaps={name: gaps for part in arguments for name, gaps in part.gaps.items()},
            measured={curve: raw for part in arguments for curve, raw in part.measured.items()},
            lazy_refusal=next(filter(None, (part.lazy_refusal for part in arguments)), None),
        )


def read_columns(data: Table, names: list[str]) -> TermValues:
    values = named_numbers(data, names)
    return TermValues(values, incomplete_rows(values, data, lambda j: f"Column {names[j]!r}"))


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over rows that a term needs before its inputs are final. They add over partitions."""

    rows: int = 0
    parts: tuple[Any, ...] = ()

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(self.rows + other.rows, tuple(map(operator.add, self.parts, other.parts)))


class Effect(NamedTuple):
    """A fitted term, ready to be drawn."""

    name: str
    basis: Basis
    coef: Array
    # Computes the columns estimate, lower and upper along the term's axis.
    table: Callable[[], pd.DataFrame]
    band_label: str
    support: Array | None  # as `Term.support` gave it, unless the fit is from an old file
    selectivity: Callable[[], Array | None]  # at each point of its curve, if the fit has it


class Span(NamedTuple):
    """The range of some inputs over all training rows, beyond which a smooth is extrapolated."""

    inputs: slice
    low: Array | float
    high: Array | float

    def is_far(self, values: Array) -> Array:
        """Flag the values that lie more than 1.5 times the range's width outside it."""
        reach = 1.5 * (self.high - self.low)  # Users do ask about twice the largest value.
        return np.asarray((values < self.low - reach) | (values > self.high + reach))


class ColumnUses(NamedTuple):
    """The columns that each part of a model takes."""

    response: set[str]
    terms: set[str]  # of all the penalised terms
    named: set[str]  # by the formula outside those, or by an option
    scalars: set[str]  # including those that a dot in the formula stands for


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function in a kernel space, penalised by `mu**2` times its squared norm.

    A subclass must implement `learn`. The defaults suit a term of numeric columns with one kernel.
    """

    kind: ClassVar[str]  # what formulas and saved files call it
    syntax: ClassVar[Syntax | None]  # None if it is not written as a call
    basis_class: ClassVar[type[Basis]]
    saved: ClassVar[Fields] = {"name": str, "columns": ListOf(str)}
    identifies_rows: ClassVar[bool] = False  # rows with nearly the same inputs may be replicates
    has_slope: ClassVar[bool] = False  # it is linear in a curve or an image
    random_effect: ClassVar[bool] = False  # its features are levels, and its mu is always by REML
    sketches: ClassVar[bool] = False  # `learn` applies the budget's sketch
    sized_by_edf: ClassVar[bool] = True  # a few features for each edf are enough for its bands
    # Its kernels share no coordinates, and are compared by leave-one-out error. Above `exact_rows`
    # rows it is sketched by default.
    tuned_by_rows: ClassVar[bool] = False
    exact_rows: ClassVar[float] = np.inf

    name: str  # in `fit.terms`
    columns: list[str]  # the columns of the data that it reads

    # Finding and reading its inputs

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        """The term that a call denotes in this data. `reserved_columns` are other terms'."""
        names = [argument.name for argument in call.arguments]
        return cls(f"{cls.kind}({', '.join(names)})", names)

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
        return read_columns(data, self.columns)

    @property
    def level_count(self) -> int:
        """The number of levels, if it is a `random_effect`."""
        return 0

    @property
    def curves(self) -> list[Curve]:
        """The curves among its arguments."""
        return []

    @property
    def curve_spans(self) -> list[slice]:
        """Where each of `curves` lies among the inputs."""
        return []

    @property
    def signals(self) -> dict[tuple[str, ...], slice]:
        """The positions of its curves or its image among the inputs, keyed by their identity."""
        return {each.identity: at for each, at in zip(self.curves, self.curve_spans, strict=True)}

    @property
    def signal_names(self) -> list[str]:
        """The names of its curves or its image in the data."""
        return [curve.source.name for curve in self.curves]

    @property
    def signal_axis(self) -> tuple[Array, pd.Index]:
        """If it has one curve or image: the positions of its points, and their labels."""
        return np.arange(self.width), self.curves[0].grid.index()

    @property
    def line(self) -> str | None:
        """The linear term, as a formula writes it, that lies in its function space."""
        return None

    @property
    def varies_with(self) -> list[str]:
        """The columns that it is a smooth function of, as they are written."""
        return []

    @property
    def scales(self) -> Array | None:
        """What `read` multiplies each input by, if anything."""
        return None

    def input_name(self, position: int) -> str:
        """The name of one of the inputs, for a message."""
        return repr(self.columns[position]) if self.columns else f"column {position} of {self.name}"

    def with_curves(self, change: Callable[[Curve], Curve]) -> Self:
        """A copy with `change` applied to each of its curves."""
        return self

    @property
    def mean_filled(self) -> list[str]:
        """The names of its inputs, if missing="mean" is to fill their gaps."""
        return []

    @property
    def needs_totals(self) -> bool:
        """Whether `read` is not final until the term has been given `totals` of the usable rows."""
        return any(curve.first_unfitted is not None for curve in self.curves)

    def totals(self, found: TermValues, usable: Array, weights: Array, counts: Array) -> Totals:
        """From the result of `read`. `weights` and `counts` are those of the usable rows."""
        parts = (
            curve.totals(found.measured[curve], found.values[:, span], usable, weights, counts)
            for curve, span in zip(self.curves, self.curve_spans, strict=True)
        )
        return Totals(len(weights), tuple(parts))

    def with_totals(self, totals: Totals) -> Self:
        """A copy whose transforms or levels are fitted to the totals of all training rows."""
        by_curve = dict(zip(self.curves, totals.parts, strict=True))
        return self.with_curves(lambda curve: curve.with_totals(by_curve[curve]))

    # Learning

    def check_kernel(self, kernel: object) -> None:
        """Refuse a `kernel=` in the term's own call that it cannot use."""
        check_kernel(kernel)

    def takes(self, kernel: Kernel) -> bool:
        """Whether `kernels` uses this value of the option `kernel`."""
        return self.syntax is not None and "kernel" in self.syntax.options

    def kernels(self, asked: Kernel, rows: TrainingRows) -> list[Kernel]:
        """The candidate kernels, smoothest first, given the option `kernel`."""
        return [self.basis_class.kernel]

    def plain_kernel(self, candidates: list[Kernel]) -> Kernel:
        """The kernel to use when mu is given, since mu's scale depends on the kernel."""
        return candidates[0]

    def price(self, kernel: Kernel) -> float:
        """Minus twice the log of the kernel's prior weight, which is added to the criterion."""
        return 0.0

    def position(self, kernel: Kernel, among: list[Kernel]) -> tuple[int, ...]:
        """The kernel's coordinates on the grid of the candidates `among`, for a local search.

        Kernels that are one step apart in one coordinate are similar, and 0 is the smoothest. The
        grid may have holes, but such steps connect all the candidates that `kernels` gives.
        """
        return (among.index(kernel),)

    def least_coordinates(self, kernel: Kernel) -> int:
        """The `least` for which `candidates` resolves this kernel, however low the fit's edf is.

        A mu that was chosen on fewer coordinates does not suit the kernel's exact basis.
        """
        return 0

    def worth_refining(self, chosen: Kernel, among: list[Kernel]) -> list[Kernel]:
        """The kernels to compare again on finer coordinates, which favour rougher ones."""
        return among[among.index(chosen) :]

    def doubt(self, kernels: list[Kernel], rows: TrainingRows) -> str | None:
        """A warning, if none of the kernels that the options leave can suit these rows."""
        return None

    def neighbours(self, kernel: Kernel) -> list[Kernel]:
        """If `tuned_by_rows`: further candidates to try if this kernel does well."""
        return []

    def blended(self, kernels: list[Kernel], weights: Array, among: list[Kernel]) -> Kernel:
        """If `tuned_by_rows`: the weighted mean of some kernels, chosen `among` others."""
        return kernels[0]

    @abstractmethod
    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> Basis:
        """The basis for one kernel. It does not depend on the response, so folds may share it."""

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        """Coordinates on which to compare the kernels: at least `least`, if they are `coarse`."""
        bases = [self.learn(kernel, rows, Budget()) for kernel in kernels]
        if len(bases) == 1:
            return Candidates(bases[0], [np.eye(len(bases[0]))])
        ends = np.cumsum(list(map(len, bases)))
        return Candidates(SideBySide(bases), np.hsplit(np.eye(ends[-1]), ends[:-1]))

    # With Dask

    @property
    def lazy_refusal(self) -> str | None:
        """Why partitions cannot be read one at a time, if they cannot."""
        return None

    def with_labels(self, columns: list[pd.Series]) -> Self:
        """If it is a `random_effect`: the term with these labels, gathered from all rows."""
        return self

    def check_lazy_sketch(self, method: object) -> None:
        """Refuse a sketch that partitions cannot serve."""
        if self.sketches:
            raise InputError(
                f"With Dask, {self.label(self.name)} is exact: a sketch would cost another pass. "
                "Drop sketch=."
            )

    def leading_rows(self, nobs: int) -> int:
        """How many of the `nobs` rows `learn` needs in memory."""
        return HEAD_ROWS

    # Showing it

    def part_name(self, column: str) -> str:
        """The name in `fit.terms` of the term times one column of its `by`."""
        return f"{self.name}:{column}"

    def label(self, name: str) -> str:
        """The heading in `contributions` for `name`: the term's, or that of one level's part."""
        return name

    def kernel_of(self, basis: Basis) -> Kernel:
        """The option `kernel` that gives this basis."""
        return basis.kernel

    def describe(self, basis: Basis) -> str:
        """The kernel, for the summary."""
        return describe(self.kernel_of(basis))

    def caveat(self, edf: float) -> str | None:
        """What the scalars' intervals assume of it, if the summary should say."""
        return None

    def axis(self, basis: Basis) -> pd.Index:
        """The points of the basis's profile, in the user's unit and with the user's labels."""
        return pd.Index(basis.profile().points)

    def profile(self, basis: Basis, grid: object) -> tuple[AnyProfile, pd.Index]:
        """The basis at the term's usual points, or at the user's `grid`; and their labels."""
        profile, axis = basis.profile(), self.axis(basis)
        if grid is None:
            return profile, axis
        places = places_on(axis, grid, self.name)
        return profile.take(places), axis[places]

    def grid_to_show(self, basis: Basis, edf: float, grid: object) -> object:
        """The user's `grid`, or by default a finer one if the fit is too rough for the usual."""
        return grid

    def spans(self, basis: Basis) -> list[Span]:
        """The training ranges of the inputs that it is a non-cyclic smooth function of."""
        return []

    def shown_value(self, position: int, value: float, digits: int) -> str:
        """A value of one of the inputs, formatted for a message."""
        return f"{value / (1 if self.scales is None else self.scales[position]):.{digits}g}"

    @property
    def unit(self) -> float:
        """What the profile's values are divided by, to be in the user's unit."""
        return 1.0

    def support(self, inputs: Inputs) -> Array | None:
        """A summary of some training rows, by which a plot shows where the data is."""
        return None

    def plot(self, ax: "Axes", effect: Effect) -> None:
        draw_effect(ax, effect.table(), effect.band_label)
        ax.set(title=literal(effect.name), ylabel="effect")

    # Saving it

    @property
    def transforms(self) -> list[Transform]:
        """All the transforms that are applied to its arguments."""
        return [transform for curve in self.curves for transform in curve.transforms]

    @property
    def own_function(self) -> str | None:
        """The name of a user-defined function among its transforms, if any."""
        return next((each.name for each in self.transforms if isinstance(each, OwnFunction)), None)

    def save(self) -> Saved:
        """The values that `saved` describes."""
        return {name: getattr(self, name) for name in self.saved}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls(**saved)


def grid_position(
    kernel: Kernel, among: list[Kernel], keys: Callable[[Kernel], tuple[float, ...]]
) -> tuple[int, ...]:
    """The rank of each of a kernel's `keys` among the distinct values that the candidates have."""
    by_coordinate = zip(keys(kernel), *map(keys, among), strict=True)
    return tuple(len({other for other in others if other < key}) for key, *others in by_coordinate)


def places_on(axis: pd.Index, grid: Any, name: str) -> Array:
    """The position on a term's axis of each label in `grid`."""
    wanted, count = list(grid), axis.nlevels
    for label in wanted:
        parts = label if count > 1 and isinstance(label, tuple | list) else [label]
        if len(parts) != count or any(pd.api.types.is_list_like(part) for part in parts):
            raise InputError(f"grid must be labels of {name}, such as {listed(axis, 2)}.")
    columns = [[label[k] if count > 1 else label for label in wanted] for k in range(count)]
    known = Combinations([axis.get_level_values(k).tolist() for k in range(count)])
    places, _ = known.positions([levels(pd.Series(column, dtype=object)) for column in columns])
    for k in np.flatnonzero(places < 0)[:1]:
        raise InputError(f"{name} has no {shown(wanted[k])}; it has {listed(axis)}.")
    return places
