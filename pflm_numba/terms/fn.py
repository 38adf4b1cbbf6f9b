"""fn(X): the integral of a curve times a slope function."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..arrays import HEAD_ROWS, Array
from ..compiled.threads import map_threads
from ..curves.column_checks import check_overlap, left_out, warn_of_left_out
from ..curves.gaps import removed_bands
from ..curves.grids import GRID_KINDS, Grid, ascending, given_grid
from ..curves.source import CurveSource
from ..curves.trapezoid import unit_points
from ..errors import InputError
from ..fields import Count, Fields, Floats, ListOf, Maybe, Number, OneOf, Saved
from ..formula.term_calls import Syntax, TermCall
from ..frames.tables import Table
from .basis import Basis
from .curve_basis import CurveBasis, Integrals, directions, is_complete, kernel_root
from .drawing import draw_effect, literal
from .exact_basis import exact_basis
from .kernels import Kernel, Matern, integrate_at
from .sketches import sketched_basis
from .term import ColumnUses, Term, TermValues
from .training import Budget, Candidates, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From slopes that are nearly straight to features a hundredth of the domain wide.
AUTO_KERNELS: list[Kernel] = ["sobolev2", *(Matern(scale) for scale in (0.3, 0.1, 0.03, 0.01))]
# Kernels are compared on the fewest of these cosines that the slope turns out to need.
COSINES = (96, 224, 512)
ONE_GRID = "With Dask, curves must be columns of the data on one common grid."

_LABEL = r"\s*(?:`([^`]*)`|([-\w.]+))\s*"
_NAME_OR_RUN = re.compile(rf"{_LABEL}(?::{_LABEL})?")


def _name_or_run(arguments: list[str]) -> list[str] | None:
    """The curve's name, or the names of its first and last columns."""
    found = _NAME_OR_RUN.fullmatch(arguments[0]) if len(arguments) == 1 else None
    return [label.strip() for label in found.groups() if label is not None] if found else None


@dataclass(frozen=True, eq=False)
class Slope(Term):
    """Its inputs are a curve's values on the ascending grid."""

    kind = "fn"
    syntax = Syntax(
        "fn(X), fn(`850`:`1050`) or fn(X, grid=t)", ("grid", "kernel", "mu"), _name_or_run
    )
    basis_class = CurveBasis
    identifies_rows = True
    saved: ClassVar[Fields] = {
        "name": str,
        "run": Maybe(ListOf(str, 2)),
        "grid": Floats("point", finite=True),
        "grid_kind": OneOf(*GRID_KINDS),
        "time_zone": Maybe(str),
        "labelled": bool,
        "columns": Maybe(ListOf(str, "point")),
        "own_times": bool,
        "fingerprints": Maybe(ListOf(Count(0), 2)),
        "no_data": Maybe(Number(0)),
        "largest": Number(0),
    }

    source: CurveSource
    left_out: list[str] = field(default_factory=list)  # columns that look as if they belong
    array_grid: Grid | None = None  # where a bare array's columns lie, if not on the model's grid

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], spoken_for: set[str]
    ) -> Self:
        name, run = ":".join(call.arguments), call.arguments if len(call.arguments) > 1 else None
        if (grid := call.options.get("grid")) is not None:
            grid = given_grid(grid, repr(name))
        source, labels = CurveSource.learn(name, run, grid, data, scope, spoken_for)
        if labels is None:
            return cls(name, [], source)
        return cls(name, labels.names, source, left_out(name, run, labels, data))

    def check_columns(self, uses: ColumnUses) -> None:
        explained = uses.terms | uses.named | uses.response
        warn_of_left_out(self.name, [name for name in self.left_out if name not in explained])
        check_overlap(self.source, uses.terms, uses.response, uses.named | uses.scalars)

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.kind, *(self.source.columns or [self.name]))

    @property
    def width(self) -> int:
        return len(self.source.grid)

    @cached_property
    def grid(self) -> Grid:
        return self.source.sorted_grid

    @cached_property
    def points(self) -> Array:
        return unit_points(self.grid.values)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        curves = self.source.read(data, scope, self.array_grid)
        refusal = ONE_GRID if curves.regridded else None
        return TermValues(curves.values, curves.empty, curves.gaps, refusal)

    def kernels(self, asked: Kernel) -> list[Kernel]:
        return AUTO_KERNELS if asked == "auto" else [asked]

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> CurveBasis:
        if budget.sketch:
            return sketched_basis(kernel, self.points, rows, budget.sketch)
        return exact_basis(kernel, self.points, rows, budget)

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        size = next((size for size in COSINES if size >= least), COSINES[-1])
        spanning = directions(size, self.points, rows)
        roots = map_threads(lambda kernel: kernel_root(kernel, spanning, self.points), kernels)
        coarse = size < COSINES[-1] and not is_complete(size, rows)
        return Candidates(Integrals(self.points, spanning), roots, coarse)

    @property
    def lazy_refusal(self) -> str | None:
        return ONE_GRID if self.source.own_times or self.source.fingerprints else None

    def leading_rows(self, nobs: int) -> int:
        # Where there are fewer curves than points, the curves themselves span the basis.
        return nobs if nobs < self.width else HEAD_ROWS

    def label(self, name: str) -> str:
        return f"fn({name})"

    def axis(self, basis: Basis) -> pd.Index:
        return self.grid.index()

    @property
    def unit(self) -> float:
        return float(np.ptp(self.grid.values))

    def at(self, grid: object, name: str, basis: Basis, coef: Array) -> pd.Series:
        """The fitted slope `name` at any points of the domain, through the kernel."""
        assert isinstance(basis, CurveBasis)
        wanted = given_grid(grid, repr(name))
        points = (wanted.values - self.grid.values[0]) / self.unit
        if wanted.kind != self.grid.kind or not (np.abs(points - 0.5) <= 0.5 + 1e-9).all():
            raise InputError(f"grid must lie within the domain of {name!r}, {self.grid.domain()}.")
        values = integrate_at(basis.kernel, coef @ basis.generators, self.points, points.clip(0, 1))
        return pd.Series(values / self.unit, wanted.index(), name=name)

    def plot(self, ax: "Axes", name: str, effect: pd.DataFrame, band_label: str) -> None:
        timed = self.grid.kind == "duration"
        x = effect.index / pd.Timedelta(hours=1) if timed else effect.index
        values = effect.to_numpy()
        if not self.source.own_times:  # Subjects' own times are uneven by chance.
            # A repeated point with no value lifts the pen across a band that was removed.
            ends = removed_bands(self.grid.values)
            x = x.take(np.insert(np.arange(len(x)), ends + 1, ends))
            values = np.insert(values, ends + 1, np.nan, axis=0)
        draw_effect(ax, pd.DataFrame(values, x, effect.columns), band_label)
        ax.set(
            title=literal(f"Slope of {name}"), xlabel="hours" if timed else "grid", ylabel="slope"
        )

    def save(self) -> Saved:
        source = self.source
        return {
            "name": source.name,
            "run": source.run,
            "grid": source.grid.values,
            "grid_kind": source.grid.kind,
            "time_zone": source.grid.zone,
            "labelled": source.labelled,
            "columns": source.columns,
            "own_times": source.own_times,
            "fingerprints": source.fingerprints,
            "no_data": source.no_data,
            "largest": source.largest,
        }

    @classmethod
    def load(cls, saved: Saved) -> Self:
        grid = Grid(saved["grid"], saved["grid_kind"], saved["time_zone"])
        ascending(grid, saved["name"])  # refuses a repeated point
        grid.index()  # and an unknown time zone
        source = CurveSource(
            name=saved["name"],
            run=saved["run"],
            grid=grid,
            labelled=saved["labelled"],
            columns=saved["columns"],
            own_times=saved["own_times"],
            fingerprints=saved["fingerprints"],
            no_data=saved["no_data"],
            largest=saved["largest"],
        )
        return cls(source.name, source.columns or [], source)
