"""s(z): a smooth function of one column."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..arrays import Array
from ..checks import as_numbers
from ..curves.transforms import Transform
from ..errors import InputError, shown
from ..fields import Fields, Saved
from ..formula.term_calls import Syntax, TermCall, one_argument
from ..frames.tables import Table
from .arguments import Column
from .basis import Basis, Profile
from .drawing import literal
from .kernels import AUTO_KERNELS, Kernel
from .smooth_basis import EVEN_KNOTS, AtKnots, Knots, SmoothBasis, knot_factor, smooth_basis
from .term import Effect, Term, TermValues
from .training import Budget, Candidates, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to this many distinct training values are knots themselves.
MOST_DISTINCT = 400
# Kernels are compared on the fewest of these knots that the smooth turns out to need.
COARSE_KNOTS = (48, 144, len(EVEN_KNOTS))
# Noise alone favours one of the rough kernels too often, so they need some evidence.
MARGIN = 4.0


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    kind = "s"
    syntax = Syntax(
        "s(z) or s(np.log(z)), or gp(a, b) for several columns", ("kernel", "mu"), one_argument
    )
    basis_class = SmoothBasis
    saved: ClassVar[Fields] = Column.saved

    column: Column

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], spoken_for: set[str]
    ) -> Self:
        return cls._of(Column.of(call.arguments[0], cls.kind, data))

    @classmethod
    def _of(cls, column: Column) -> Self:
        return cls(f"s({column.text})", column.columns, column)

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.name,)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        return self.column.read(data)

    def input_name(self, position: int) -> str:
        return self.column.input_name(position)

    def kernels(self, asked: Kernel) -> list[Kernel]:
        return AUTO_KERNELS if asked == "auto" else [asked]

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> SmoothBasis:
        # Nothing else can take the constant of a varying coefficient, or where there is none.
        shares = rows.once(_shares) * (rows.intercept and not rows.by_number)
        centred = rows.inputs.by is None
        return smooth_basis(kernel, rows.once(_knots), shares, budget, centred=centred)

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        """The coordinates are a function's values at a few knots, with a spline between them."""
        from scipy.interpolate import CubicSpline

        knots, shares = rows.once(_knots), rows.once(_shares)
        size = next((size for size in COARSE_KNOTS if size >= least), COARSE_KNOTS[-1])
        points = knots.points[shares > 0]
        if exact := len(points) <= size:
            table = np.eye(len(knots.points))[shares > 0]
        else:
            # Half of them go where the rows are, and half evenly.
            progress = (np.cumsum(shares) + knots.points) / 2
            wanted = np.interp(np.linspace(0, 1, size), progress, knots.points)
            points = np.unique(np.round(wanted / EVEN_KNOTS[1])) * EVEN_KNOTS[1]
            table = CubicSpline(points, np.eye(len(points)))(knots.points).T
        roots = [knot_factor(kernel, points)[0].T for kernel in kernels]
        return Candidates(
            AtKnots(knots, table), roots, not exact and size < COARSE_KNOTS[-1], MARGIN
        )

    def profile(self, basis: Basis, grid: object) -> tuple[Profile, pd.Index]:
        assert isinstance(basis, SmoothBasis)
        points = None if grid is None else as_numbers("grid", grid)
        if points is not None and (points.ndim != 1 or not np.isfinite(points).all()):
            raise InputError(f"grid must be a sequence of finite numbers, not {shown(grid)}.")
        profile = basis.profile(points)
        return profile, pd.Index(profile.points, name=self.column.text)

    def plot(self, ax: "Axes", effect: Effect) -> None:
        super().plot(ax, effect)
        ax.set(xlabel=literal(self.column.text))

    @property
    def transforms(self) -> list[Transform]:
        return self.column.transforms

    def save(self) -> Saved:
        return self.column.save()

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls._of(Column.load(saved))


def _distinct(values: Array, weights: Array) -> Array:
    """A block's distinct values; of too many, just enough to say so, and the largest."""
    found = np.unique(values)
    return np.append(found[:MOST_DISTINCT], found[-1])


def _knots(rows: TrainingRows) -> Knots:
    distinct = np.unique(np.concatenate(rows.gather(_distinct)))
    low, high = float(distinct[0]), float(distinct[-1])
    if high - low <= 1e-14 * max(abs(low), abs(high)):
        raise InputError(f"{rows.name} needs values that vary, but all are {low:g}. Remove it.")
    if len(distinct) > MOST_DISTINCT:
        return Knots(low, high, EVEN_KNOTS)
    return Knots(low, high, np.union1d(EVEN_KNOTS, (distinct - low) / (high - low)))


def _masses(knots: Knots, values: Array, weights: Array) -> Array:
    return knots.masses(values[:, 0], weights)


def _shares(rows: TrainingRows) -> Array:
    masses = np.sum(rows.gather(partial(_masses, rows.once(_knots))), axis=0)
    return np.asarray(masses / masses.sum())
