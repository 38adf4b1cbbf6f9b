"""The one interface of a penalised term. Tuning, solving, inference and Dask see nothing else."""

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
    """What a term reads from some data."""

    values: Array  # (row, input)
    lacking: Array  # flags the rows that have no usable value
    gaps: Mapping[str, Gaps] = {}  # what was filled in, by the curve's name
    measured: Mapping[Curve, CurveReading] = {}  # each curve before its transforms
    lazy_refusal: str | None = None  # why this cannot be one partition of a Dask frame

    @classmethod
    def joined(cls, found: list["TermValues"]) -> "TermValues":
        """Those of several arguments, side by side."""
        return cls(
            values=np.hstack([each.values for each in found]) if found[1:] else found[0].values,
            lacking=np.any([each.lacking for each in found], axis=0),
            gaps={name: gaps for each in found for name, gaps in each.gaps.items()},
            measured={curve: raw for each in found for curve, raw in each.measured.items()},
            lazy_refusal=next(filter(None, (each.lazy_refusal for each in found)), None),
        )


def read_columns(data: Table, names: list[str]) -> TermValues:
    values = named_numbers(data, names)
    return TermValues(values, incomplete_rows(values, data, lambda j: f"Column {names[j]!r}"))


@dataclass(frozen=True, eq=False)
class Totals:
    """What a term learns from some rows before it can read any. It adds up over partitions."""

    rows: int = 0
    parts: tuple[Any, ...] = ()

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(self.rows + other.rows, tuple(map(operator.add, self.parts, other.parts)))


class Effect(NamedTuple):
    """A fitted term, ready to be drawn."""

    name: str
    basis: Basis
    coef: Array
    # Works out the columns estimate, lower and upper along the term's axis.
    table: Callable[[], pd.DataFrame]
    band_label: str
    support: Array | None  # as `Term.support` gave it, unless the fit is from an old file


class Span(NamedTuple):
    """The range of some inputs over all training rows, beyond which a smooth is extrapolated."""

    inputs: slice
    low: Array | float
    high: Array | float

    def is_far(self, values: Array) -> Array:
        """Flag the values that lie over one and a half of its widths beyond the range."""
        reach = 1.5 * (self.high - self.low)  # Twice the largest value is a step that people take.
        return np.asarray((values < self.low - reach) | (values > self.high + reach))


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
    syntax: ClassVar[Syntax | None]  # None if it is not written as a call
    basis_class: ClassVar[type[Basis]]
    saved: ClassVar[Fields] = {"name": str, "columns": ListOf(str)}
    identifies_rows: ClassVar[bool] = False  # rows with nearly the same inputs may be replicates
    has_slope: ClassVar[bool] = False  # it is linear in a curve or an image
    random_effect: ClassVar[bool] = False  # its features are levels, and its mu is always by REML
    sketches: ClassVar[bool] = False  # `learn` heeds the budget's sketch
    sized_by_edf: ClassVar[bool] = True  # a few features for each edf are enough for its bands
    # Its kernels share no coordinates, and are compared by leaving out rows. Above `exact_rows`
    # rows it is sketched unasked.
    tuned_by_rows: ClassVar[bool] = False
    exact_rows: ClassVar[float] = np.inf

    name: str  # in `fit.terms`
    columns: list[str]  # those of the data that it takes

    # Finding and reading its inputs

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], spoken_for: set[str]
    ) -> Self:
        """The term that a call means in this data. Other terms name the columns `spoken_for`."""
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
        """If it is a `random_effect`: how many levels it has."""
        return 0

    @property
    def curves(self) -> list[Curve]:
        """Those among its arguments."""
        return []

    @property
    def curve_spans(self) -> list[slice]:
        """Where each of `curves` lies among the inputs."""
        return []

    @property
    def signals(self) -> dict[tuple[str, ...], slice]:
        """Where its curves or its image lie among the inputs, by what identifies each."""
        return {each.identity: at for each, at in zip(self.curves, self.curve_spans, strict=True)}

    @property
    def signal_names(self) -> list[str]:
        """The data's names for those."""
        return [curve.source.name for curve in self.curves]

    @property
    def line(self) -> str | None:
        """The scalar term, as a formula writes it, that is one of its functions."""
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
        """One of the inputs, for a message."""
        return repr(self.columns[position]) if self.columns else f"column {position} of {self.name}"

    def with_curves(self, change: Callable[[Curve], Curve]) -> Self:
        return self

    @property
    def mean_filled(self) -> list[str]:
        """The names of its inputs, if missing="mean" is to fill their gaps."""
        return []

    @property
    def needs_totals(self) -> bool:
        """Whether `read` is not final until the term has been given `totals` of the usable rows."""
        return any(curve.waiting is not None for curve in self.curves)

    def totals(self, found: TermValues, usable: Array, weights: Array, counts: Array) -> Totals:
        """From what `read` gave. The weights, and how often rows count, are the usable rows'."""
        parts = (
            curve.totals(found.measured[curve], found.values[:, span], usable, weights, counts)
            for curve, span in zip(self.curves, self.curve_spans, strict=True)
        )
        return Totals(len(weights), tuple(parts))

    def with_totals(self, totals: Totals) -> Self:
        by_curve = dict(zip(self.curves, totals.parts, strict=True))
        return self.with_curves(lambda curve: curve.with_totals(by_curve[curve]))

    # Learning

    def check_kernel(self, kernel: object) -> None:
        """Refuse a `kernel=` in the term's own call that it cannot use."""
        check_kernel(kernel)

    def takes(self, kernel: Kernel) -> bool:
        """Whether `kernels` heeds this value of the option `kernel`."""
        return self.syntax is not None and "kernel" in self.syntax.options

    def kernels(self, asked: Kernel, rows: TrainingRows) -> list[Kernel]:
        """The candidates, smoothest first, given the option `kernel`."""
        return [self.basis_class.kernel]

    def plain_kernel(self, candidates: list[Kernel]) -> Kernel:
        """The one that a given mu belongs to."""
        return candidates[0]

    def price(self, kernel: Kernel) -> float:
        """What choosing it adds to minus twice the log likelihood."""
        return 0.0

    def rung(self, kernel: Kernel, among: list[Kernel]) -> int:
        """Its place from smooth to rough. Of kernels that share one, the likelihood picks."""
        return among.index(kernel)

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
        """Those to compare again on finer coordinates, which favour rougher kernels."""
        return among[among.index(chosen) :]

    def doubt(self, kernels: list[Kernel], rows: TrainingRows) -> str | None:
        """A warning, if none of the kernels that the options leave can suit these rows."""
        return None

    def neighbours(self, kernel: Kernel) -> list[Kernel]:
        """If `tuned_by_rows`: further candidates, worth a try where this one does well."""
        return []

    def blended(self, kernels: list[Kernel], shares: Array, among: list[Kernel]) -> Kernel:
        """If `tuned_by_rows`: the weighted mean of some kernels, picked `among` others."""
        return kernels[0]

    @abstractmethod
    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> Basis:
        """The basis for one kernel. It never sees the response, so folds may share it."""

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        """What the kernels are compared on. If they are `coarse`, at least `least` coordinates."""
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
        """If it is a `random_effect`: the term whose `columns` have these labels, in all rows."""
        return self

    def check_lazy_sketch(self, method: object) -> None:
        """Refuse a sketch that partitions cannot serve."""
        if self.sketches:
            raise InputError(
                f"With Dask, {self.label(self.name)} is exact: a sketch would cost another pass. "
                "Drop sketch=."
            )

    def leading_rows(self, nobs: int) -> int:
        """How many of `nobs` rows `learn` must have at hand."""
        return HEAD_ROWS

    # Showing it

    def part_name(self, column: str) -> str:
        """The name in `fit.terms` of the term times one column of its `by`."""
        return f"{self.name}:{column}"

    def label(self, name: str) -> str:
        """The heading in `contributions` for `name`: its own, or that of one level's part."""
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
        """The points of the basis's profile, as the user knows them."""
        return pd.Index(basis.profile().points)

    def profile(self, basis: Basis, grid: object) -> tuple[AnyProfile, pd.Index]:
        """The profile and its axis: whole, or at the points of the user's `grid`."""
        profile, axis = basis.profile(), self.axis(basis)
        if grid is None:
            return profile, axis
        places = places_on(axis, grid, self.name)
        return profile.take(places), axis[places]

    def grid_to_show(self, basis: Basis, edf: float, grid: object) -> object:
        """The user's `grid`. Where that gives no points, finer ones if the fit needs them."""
        return grid

    def spans(self, basis: Basis) -> list[Span]:
        """Where it is a smooth of its inputs' values, and not a cyclic one."""
        return []

    def shown_value(self, position: int, value: float, digits: int) -> str:
        """Of one of the inputs, for a message."""
        return f"{value / (1 if self.scales is None else self.scales[position]):.{digits}g}"

    @property
    def unit(self) -> float:
        """What the profile's values are divided by, to be in the user's unit."""
        return 1.0

    def support(self, inputs: Inputs) -> Array | None:
        """From some training rows, the few numbers by which a plot shows where the data is."""
        return None

    def plot(self, ax: "Axes", effect: Effect) -> None:
        draw_effect(ax, effect.table(), effect.band_label)
        ax.set(title=literal(effect.name), ylabel="effect")

    # Saving it

    @property
    def transforms(self) -> list[Transform]:
        """All that are applied to its arguments."""
        return [transform for curve in self.curves for transform in curve.transforms]

    @property
    def own_function(self) -> str | None:
        """The name of a function of the user's among them."""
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
