"""fn(X): the integral of a curve times a slope function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..common.fields import Fields, Saved
from ..compiled.threads import map_threads
from ..curves.curve import Curve
from ..curves.gaps import removed_bands
from ..curves.grids import given_grid
from ..errors import InputError
from ..formula.term_calls import Syntax, TermCall, one_argument
from ..frames.tables import Table
from .arguments import check_curve, lazy_refusal, read_curve
from .basis import Basis, Profile
from .curve_basis import (
    CurveBasis,
    Integrals,
    directions,
    grid_directions,
    is_complete,
    kernel_root,
    spans_rows,
)
from .drawing import draw_effect, literal
from .exact_basis import exact_basis
from .kernels import AUTO_KERNELS, Kernel, integrate_at, is_built_in
from .sketches import sketched_basis
from .term import ColumnUses, Effect, Term, TermValues
from .training import Budget, Candidates, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Kernels are compared on the fewest of these cosines that the slope turns out to need.
COSINES = (96, 224, 512)
MOST_REMEMBERED = 2**18  # cells of cosines, which keeps each grid's entry to a few megabytes


def _offered(
    kernels: Sequence[Kernel], spanning: Array, points: Array
) -> tuple[Integrals, list[Array]]:
    roots = map_threads(
        lambda kernel: kernel_root(kernel, spanning, points), kernels, 20 * spanning.size
    )
    return Integrals(points, spanning), roots


@lru_cache(8)
def _offered_on_grid(
    kernels: tuple[Kernel, ...], size: int, grid: bytes
) -> tuple[Integrals, list[Array]]:
    """Curves on one grid share these, in one model or in several."""
    points = np.frombuffer(grid).copy()
    return _offered(kernels, grid_directions(size, points), points)


@dataclass(frozen=True, eq=False)
class Slope(Term):
    """Its inputs are a curve's values on the ascending grid."""

    kind = "fn"
    syntax = Syntax(
        "fn(X), fn(`850`:`1050`), fn(snv(X)) or fn(X, grid=t)",
        ("grid", "kernel", "mu"),
        one_argument,
    )
    basis_class = CurveBasis
    identifies_rows = sketches = True
    saved: ClassVar[Fields] = Curve.saved

    curve: Curve

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], spoken_for: set[str]
    ) -> Self:
        curve = Curve.of(call.arguments[0], call.options.get("grid"), data, scope, spoken_for)
        return cls(curve.text, curve.columns, curve)

    def check_columns(self, uses: ColumnUses) -> None:
        check_curve(self.curve, uses)

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.kind, *self.curve.identity)

    @property
    def width(self) -> int:
        return self.curve.width

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        return read_curve(self.curve, data, scope)

    @property
    def curves(self) -> list[Curve]:
        return [self.curve]

    def input_name(self, position: int) -> str:
        return self.curve.input_name(position)

    def with_curves(self, change: Callable[[Curve], Curve]) -> Self:
        return replace(self, curve=change(self.curve))

    def kernels(self, asked: Kernel, rows: TrainingRows) -> list[Kernel]:
        return AUTO_KERNELS if asked == "auto" else [asked]

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> CurveBasis:
        if budget.sketch:
            return sketched_basis(kernel, self.curve.points, rows, budget.sketch)
        return exact_basis(kernel, self.curve.points, rows, budget)

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        size = next((size for size in COSINES if size >= least), COSINES[-1])
        points, coarse = self.curve.points, size < COSINES[-1] and not is_complete(size, rows)
        count = len(points) if is_complete(size, rows) else size
        if (
            spans_rows(size, rows)
            or count * len(points) > MOST_REMEMBERED
            or not all(map(is_built_in, kernels))
        ):
            return Candidates(*_offered(kernels, directions(size, points, rows), points), coarse)
        return Candidates(*_offered_on_grid(tuple(kernels), count, points.tobytes()), coarse)

    @property
    def lazy_refusal(self) -> str | None:
        return lazy_refusal(self.curves)

    def leading_rows(self, nobs: int) -> int:
        # Where there are fewer curves than points, the curves themselves span the basis.
        return nobs if nobs < self.width else HEAD_ROWS

    def label(self, name: str) -> str:
        return f"fn({name})"

    def axis(self, basis: Basis) -> pd.Index:
        return self.curve.grid.index()

    @property
    def unit(self) -> float:
        return float(np.ptp(self.curve.grid.values))

    def profile(self, basis: Basis, grid: object) -> tuple[Profile, pd.Index]:
        """Between the grid's points, the functions are evaluated through the kernel."""
        if grid is None:
            return super().profile(basis, grid)
        assert isinstance(basis, CurveBasis)
        own, wanted = self.curve.grid, given_grid(grid, repr(self.name))
        points = (wanted.values - own.values[0]) / self.unit
        if wanted.kind != own.kind or not (np.abs(points - 0.5) <= 0.5 + 1e-9).all():
            raise InputError(f"grid must lie within the domain of {self.name!r}, {own.domain()}.")
        points = points.clip(0, 1)
        values = integrate_at(basis.kernel, basis.generators, basis.points, points)
        return basis.profile()._replace(points=points, values=values), wanted.index()

    def plot(self, ax: "Axes", effect: Effect) -> None:
        table, grid = effect.table(), self.curve.grid
        timed = grid.kind == "duration"
        x = table.index / pd.Timedelta(hours=1) if timed else table.index
        values = table.to_numpy()
        if not self.curve.source.own_times:  # Subjects' own times are uneven by chance.
            # A repeated point with no value lifts the pen across a band that was removed.
            ends = removed_bands(grid.values)
            x = x.take(np.insert(np.arange(len(x)), ends + 1, ends))
            values = np.insert(values, ends + 1, np.nan, axis=0)
        draw_effect(ax, pd.DataFrame(values, x, table.columns), effect.band_label)
        title = literal(f"Slope of {effect.name}")
        ax.set(title=title, xlabel=literal(self.curve.axis_label), ylabel="slope")

    def save(self) -> Saved:
        return self.curve.save()

    @classmethod
    def load(cls, saved: Saved) -> Self:
        curve = Curve.load(saved)
        return cls(curve.text, curve.columns, curve)
