"""fn(X): the integral of a curve X(t) times a slope function f(t), by the trapezoid rule."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..common.arrays import HEAD_ROWS, Array
from ..common.fields import Extra, Fields, Number, Saved
from ..curves.curve import Curve
from ..curves.gaps import removed_bands
from ..curves.grids import given_grid
from ..curves.trapezoid import arc_weights, trapezoid_weights
from ..errors import InputError, shown
from ..formula.term_calls import Syntax, TermCall, one_argument
from ..frames.tables import Table
from .arguments import OfCurve, is_summed
from .auto_kernels import SLOPE_CANDIDATES, bandwidth, frequency_and_order, prices
from .basis import AnyProfile, Basis
from .curve_basis import CurveBasis
from .cycles import SLACK, check_kernel_with, cyclic_candidates, is_cyclic, period_of, points_on
from .drawing import draw_effect, draw_strip, drawn, literal
from .exact_basis import exact_basis
from .inputs import Inputs
from .kernels import Kernel, integrate_at, on_grid
from .sketches import sketched_basis
from .slope_candidates import slope_candidates
from .term import Effect, TermValues, grid_position
from .training import Budget, Candidates, TrainingRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SPREAD_ROWS = 200  # These give a standard deviation to 5%, which is enough to draw.


@dataclass(frozen=True, eq=False)
class Slope(OfCurve):
    kind = "fn"
    syntax = Syntax(
        "fn(X), fn(`850`:`1050`), fn(snv(X)) or fn(X, grid=t)",
        ("grid", "kernel", "mu", "period", "integration"),
        one_argument,
    )
    basis_class = CurveBasis
    sketches = has_slope = True
    saved: ClassVar[Fields] = {
        **Curve.saved,
        "period": Extra(Number(0, finite=True)),
        "summed": Extra(bool),
        "closed": Extra(bool),
    }

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        curve = Curve.of(call.arguments[0], call.options.get("grid"), data, scope, reserved_columns)
        summed = is_summed(call.options.get("integration"))
        period = period_of(call.options.get("period"), f"fn({curve.text})", curve.grid)
        return cls(curve.text, curve.columns, curve, period, summed)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        inputs = super().read(data, scope)
        if self.scales is None or self.needs_totals:
            return inputs
        return inputs._replace(values=inputs.values * self.scales)

    @cached_property
    def scales(self) -> Array | None:
        """Factors that turn the basis's trapezoid rule into a mean, or the rule on a circle."""
        if not self.summed and not self.seam:
            return None
        points = self.curve.points
        wanted = 1 / self.width if self.summed else trapezoid_weights(points, self.seam or 0.0)
        return np.asarray(wanted / trapezoid_weights(points))

    def kernels(self, asked: Kernel, rows: TrainingRows) -> list[Kernel]:
        if self.period:
            return cyclic_candidates(asked, self.period / float(np.ptp(self.curve.grid.values)))
        return SLOPE_CANDIDATES if asked == "auto" else [asked]

    def check_kernel(self, kernel: object) -> None:
        check_kernel_with(self.period, kernel, self.name)

    def takes(self, kernel: Kernel) -> bool:
        return not self.period or is_cyclic(kernel)

    def plain_kernel(self, candidates: list[Kernel]) -> Kernel:
        return "sobolev2" if candidates is SLOPE_CANDIDATES else candidates[0]

    def price(self, kernel: Kernel) -> float:
        return prices(kernel).slope

    def position(self, kernel: Kernel, among: list[Kernel]) -> tuple[int, ...]:
        """The index of its length scale, and the order of its derivative."""
        return grid_position(kernel, among, frequency_and_order)

    def least_coordinates(self, kernel: Kernel) -> int:
        return bandwidth(kernel)

    def worth_refining(self, chosen: Kernel, among: list[Kernel]) -> list[Kernel]:
        """Every order, from one length scale smoother: coarse coordinates cut off a short one."""
        first = self.position(chosen, among)[0] - 1
        return [kernel for kernel in among if self.position(kernel, among)[0] >= first]

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> CurveBasis:
        points = self.curve.points
        if budget.sketch:
            return sketched_basis(on_grid(kernel, points), points, rows, budget.sketch)
        return exact_basis(on_grid(kernel, points), points, rows, budget)

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        return slope_candidates(kernels, self.curve.points, rows, least)

    def kernel_of(self, basis: Basis) -> Kernel:
        return on_grid(basis.kernel, None)

    def leading_rows(self, nobs: int) -> int:
        # Where there are fewer curves than points, the curves themselves span the basis.
        return nobs if nobs < self.width else HEAD_ROWS

    def label(self, name: str) -> str:
        return f"fn({name})"

    def axis(self, basis: Basis) -> pd.Index:
        return self.curve.grid.index()

    @property
    def unit(self) -> float:
        return float(self.width if self.summed else np.ptp(self.curve.grid.values))

    def _range(self, start: object, stop: object) -> tuple[float, float]:
        """A range's ends on the unit domain. On a circle, `stop` may lie in the next turn."""
        period, turn = None if self.seam is None else self.period, 1 + (self.seam or 0.0)

        def point(end: object, name: str) -> float:
            wanted = given_grid([end], name)
            return float(points_on(self.curve.grid, wanted, period, name, self.name)[0])

        low = 0.0 if start is None else point(start, "start")
        first = (low + SLACK) % turn - SLACK if period else low
        high = low - first + turn if stop is None else point(stop, "stop")
        if period and high < low - SLACK:
            high = low + (high - low + SLACK) % turn - SLACK
        if high < low - SLACK:
            raise InputError(
                f"start must not lie after stop, but {shown(start)} is after {shown(stop)}."
            )
        if high - low > turn + SLACK:
            raise InputError(f"The range to {shown(stop)} goes round {self.name!r} more than once.")
        return first, first + max(high - low, 0.0)

    def raised_between(self, start: object, stop: object) -> Array:
        """The inputs of a curve that is one between two points, and zero elsewhere."""
        (low, high), points, seam = self._range(start, stop), self.curve.points, self.seam
        if not self.summed:
            weights = arc_weights(points, seam or 0.0, low, high)
            return np.asarray(weights / trapezoid_weights(points))
        inside = (low - SLACK <= points) & (points <= high + SLACK)
        if seam is not None and stop is not None and high > 1 + SLACK:
            inside |= points + 1 + seam <= high + SLACK
        if not inside.any():
            raise InputError(f"{self.name!r} has no point from {shown(start)} to {shown(stop)}.")
        assert self.scales is not None
        return np.asarray(inside * self.scales)

    def profile(self, basis: Basis, grid: object) -> tuple[AnyProfile, pd.Index]:
        """Between the grid's points, the functions are evaluated through the kernel."""
        if grid is None:
            return super().profile(basis, grid)
        assert isinstance(basis, CurveBasis)
        wanted = given_grid(grid, repr(self.name))
        points = points_on(self.curve.grid, wanted, self.period, "grid", self.name)
        values = integrate_at(basis.kernel, basis.generators, basis.points, points)
        return basis.profile()._replace(points=points, values=values), wanted.index()

    def support(self, inputs: Inputs) -> Array | None:
        """The curves' standard deviation at each point."""
        if not len(curves := inputs.some_in_use(SPREAD_ROWS)):
            return None
        return np.asarray(curves.std(axis=0) / (1 if self.scales is None else self.scales))

    def plot(self, ax: "Axes", effect: Effect) -> None:
        table, grid = effect.table(), self.curve.grid
        x = drawn(table.index)
        if effect.support is not None:
            table = table.assign(spread=effect.support)
        if (selectivity := effect.selectivity()) is not None:
            table = table.assign(selectivity=selectivity)
        values = table.to_numpy()
        if not self.curve.source.own_times:  # Subjects' own times are uneven by chance.
            # A repeated point with no value lifts the pen across a band that was removed.
            ends = removed_bands(grid.values)
            x = x.take(np.insert(np.arange(len(x)), ends + 1, ends))
            values = np.insert(values, ends + 1, np.nan, axis=0)
        draw_effect(ax, table := pd.DataFrame(values, x, table.columns), effect.band_label)
        if effect.support is not None:
            draw_strip(ax, table)
        title = literal(f"Slope of {effect.name}")
        ax.set(title=title, xlabel=literal(self.curve.axis_label), ylabel="slope")

    def save(self) -> Saved:
        extras = {"period": self.period, "summed": self.summed} | self.saved_seam
        return self.curve.save() | {name: value for name, value in extras.items() if value}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        curve = Curve.load(saved)
        summed, closed = bool(saved.get("summed")), bool(saved.get("closed"))
        return cls(curve.text, curve.columns, curve, saved.get("period"), summed, closed)
