"""The two directions of a surface: a grid that is integrated along, or knots among some values."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...common.arrays import Array, dense
from ...common.fields import Fields, Floats, Maybe
from ...compiled.sparse import interpolate
from ...compiled.threads import run_here
from ...curves.grids import Grid, given_grid
from ...curves.trapezoid import trapezoid_weights, unit_points
from ..arguments import OfCurve
from ..column import Column, given_values
from ..cycles import points_on, wrapped
from ..kernels import Kernel, evaluate
from ..knots import Knots
from ..smooth_axes import Spread, Stretched, distinct_values, unstretched
from ..training import TrainingRows

# The roughest kernel that is tried first then has over two knots in each length scale.
KNOTS = np.linspace(0, 1, 81)
SHOWN_KNOTS = KNOTS[::2]


@dataclass(frozen=True, eq=False)
class Axis:
    """The places along one direction at which a surface's values are stored."""

    saved: ClassVar[Fields] = {
        "places": Floats("place", finite=True),
        "points": Floats("place", finite=True),
        "weights": Maybe(Floats("place", finite=True)),
        "stretched": Maybe(Floats("place", finite=True)),
    }

    places: Array  # in the user's unit, ascending
    points: Array  # the same from 0 to 1. Knots are even, though their places need not be.
    weights: Array | None = None  # the quadrature weights of a grid; None for knots
    stretched: Array | None = None  # the places on the stretched axis, if the values crowd

    def __len__(self) -> int:
        return len(self.places)

    def on_points(self, kernel: Kernel) -> Kernel:
        """A kernel on the original or the stretched axis, as a function of the `points`."""
        if self.stretched is None:
            return unstretched(kernel)
        along = self.stretched if isinstance(kernel, Stretched) else unit_points(self.places)

        def moved(points: Array) -> Array:
            return np.asarray(np.interp(points, self.points, along))

        return lambda s, t: evaluate(unstretched(kernel), moved(s), moved(t))

    def located(self, values: Array) -> tuple[Array, Array]:
        """As `Knots.beside`, but the fraction leaves [0, 1] to extrapolate linearly."""
        left, _ = Knots(self.places, self.points).beside(values)
        return left, (values - self.places[left]) / np.diff(self.places)[left]

    def beside(self, values: Array) -> tuple[Array, Array]:
        """(value, 2): the two knots beside each value, and their interpolation weights."""
        left, fraction = self.located(values)
        return np.column_stack([left, left + 1]), np.column_stack([1 - fraction, fraction])

    def at(self, functions: Array, values: Array) -> Array:
        """Interpolate linearly from (function, knot) to (value, function)."""
        result = np.empty((len(values), len(functions)))
        run_here(interpolate, *self.located(values), dense(functions.T), result)
        return result


def few_in_each_row(places: Array, amounts: Array, width: int) -> sparse.csr_array:
    """A sparse matrix with `amounts` in the columns `places`, both indexed first by row."""
    starts = np.arange(len(places) + 1) * int(np.prod(places.shape[1:]))
    return sparse.csr_array((amounts.ravel(), places.ravel(), starts), (len(places), width))


class Direction(NamedTuple):
    """One direction of a surface: a grid to integrate along, or the values of some inputs."""

    name: str
    label: str  # for plots
    grid: Grid | None = None
    inputs: range = range(0)
    period: float | None = None  # in its own unit
    summed: bool = False  # whether the grid's points are added up, rather than integrated
    seam: float | None = None  # as `seam_of`, if the grid is integrated round a circle
    column: Column | None = None  # if its one input is such an argument

    @classmethod
    def of_column(cls, column: Column, position: int, period: float | None) -> "Direction":
        inputs = range(position, position + 1)
        return cls(column.text, column.axis_label, inputs=inputs, period=period, column=column)

    @classmethod
    def along(cls, term: OfCurve, name: str) -> "Direction":
        """The grid of a term's curve."""
        options = (term.period, term.summed, term.seam)
        return cls(name, term.curve.axis_label, term.curve.grid, range(0), *options)

    @property
    def cycle(self) -> float | None:
        """The period, as a fraction of the domain."""
        if self.period is None or self.grid is None:
            return self.period and 1.0
        return self.period / float(np.ptp(self.grid.values))

    @property
    def unit(self) -> float:
        if self.grid is None:
            return 1.0
        return float(len(self.grid) if self.summed else np.ptp(self.grid.values))

    def learn(self, rows: TrainingRows, shear: Array | float = 0.0) -> Axis:
        """The axis for these training rows. `shear` is first subtracted from the inputs."""
        if self.grid is not None:
            points = unit_points(self.grid.values)
            even = np.full(len(points), 1 / len(points))
            weights = even if self.summed else trapezoid_weights(points, self.seam or 0.0)
            return Axis(self.grid.values, points, weights)
        summaries = rows.gather(partial(_distinct_among, self.inputs, shear))
        spread = Spread.of(summaries, f"{self.name} in {rows.name}", self.period)
        places = spread.knots(KNOTS)
        is_distinct = np.diff(places, append=np.inf) > 0
        stretched = spread.stretch.points(places[is_distinct]) if spread.crowded else None
        return Axis(places[is_distinct], KNOTS[is_distinct], None, stretched)

    def shown(self, axis: Axis, wanted: object, term: str) -> tuple[Array, pd.Index]:
        """The user's points or the usual ones, and their labels. On a grid they are from 0 to 1."""
        if self.grid is not None:
            grid = self.grid if wanted is None else given_grid(wanted, repr(term))
            points = points_on(self.grid, grid, self.period, "grid", term)
            return points, grid.index().rename(self.name)
        if wanted is None:
            usual = np.unique(np.interp(SHOWN_KNOTS, axis.points, axis.places))
            return wrapped(usual, self.period), self.labels(usual)
        values = self.column.given(wanted) if self.column else given_values(wanted)
        labels = self.column.labels(values) if self.column else self.labels(values)
        return wrapped(values, self.period), labels

    def labels(self, inputs: Array) -> pd.Index:
        """Values of its inputs, as the user knows them."""
        if self.column is None:
            return pd.Index(inputs, name=self.name)
        return self.column.labels(inputs + self.column.cycle_start(self.period))


def _distinct_among(inputs: range, shear: Array | float, values: Array, weights: Array) -> Array:
    return distinct_values(values[:, inputs.start : inputs.stop] - shear, weights)
