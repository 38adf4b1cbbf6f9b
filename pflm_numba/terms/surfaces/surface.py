"""A term that is a function of two directions. Each subclass defines them, and reads its rows."""

from abc import abstractmethod
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ...common.arrays import Array
from ...errors import InputError, shown
from ..basis import AnyProfile, Basis
from ..cycles import check_kernel_with, cyclic_candidates, is_cyclic
from ..kernels import Kernel, doubt_of_unit
from ..smooth_axes import Stretched
from ..term import Effect, Span, Term, grid_position
from ..training import Budget, Candidates, TrainingRows
from .axes import SHOWN_KNOTS, Axis, Direction
from .basis import SurfaceBasis
from .drawing import draw_heat_map, draw_slices
from .kernels import (
    REFINING_STEPS,
    Product,
    auto_kernels,
    grid_keys,
    is_automatic,
    neighbours,
    price,
    roughness,
    sides,
)
from .learning import surface_basis, surface_candidates
from .profile import SurfaceProfile
from .sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Surface(Term):
    basis_class: ClassVar[type[SurfaceBasis]]
    sketches = True
    # Bands weigh rougher kernels on the chosen one's features. With fewer, they grow too wide.
    sized_by_edf = False

    @property
    @abstractmethod
    def directions(self) -> tuple[Direction, Direction]: ...

    # Its kernels

    def check_kernel(self, kernel: object) -> None:
        for direction, side in zip(self.directions, sides(kernel), strict=True):
            check_kernel_with(direction.period, side, self.label(self.name))

    def takes(self, kernel: Kernel) -> bool:
        return is_cyclic(kernel) or not all(each.period for each in self.directions)

    def kernels(self, asked: Kernel, rows: TrainingRows) -> list[Kernel]:
        def candidates(direction: Direction, side: Kernel, axis: Axis) -> list[Kernel]:
            if side == "auto" or (direction.cycle and not is_cyclic(side)):
                return auto_kernels(direction.cycle, crowded=axis.stretched is not None)
            return cyclic_candidates(side, direction.cycle) if direction.cycle else [side]

        axes = rows.once(self._sample).axes
        pairs = product(*map(candidates, self.directions, sides(asked), axes))
        return sorted((Product(*pair) for pair in pairs), key=roughness)

    def plain_kernel(self, candidates: list[Kernel]) -> Kernel:
        def plain(direction: Direction, first: Kernel, last: Kernel) -> Kernel:
            if first == last:
                return first
            if not direction.period:
                return "sobolev2"
            return Stretched(first) if isinstance(last, Stretched) else first

        return Product(*map(plain, self.directions, sides(candidates[0]), sides(candidates[-1])))

    def price(self, kernel: Kernel) -> float:
        return price(kernel)

    def position(self, kernel: Kernel, among: list[Kernel]) -> tuple[int, ...]:
        """The index of each direction's length scale; then, for each, 1 if its axis is stretched.

        With one index for both, a search would have to cross between the axes at every step.
        """
        return grid_position(kernel, among, grid_keys)

    def worth_refining(self, chosen: Kernel, among: list[Kernel]) -> list[Kernel]:
        """Neighbours on both sides, since few products understate a rough kernel's complexity."""
        fixed = [side for side in (0, 1) if len({id(sides(each)[side]) for each in among}) == 1]
        near = neighbours(chosen, REFINING_STEPS)
        kept = (each for each in near if all(sides(each)[k] == sides(chosen)[k] for k in fixed))
        return sorted(kept, key=roughness)

    def doubt(self, kernels: list[Kernel], rows: TrainingRows) -> str | None:
        ends = zip(sides(kernels[0]), sides(kernels[-1]), strict=True)
        given = [a for a, b in ends if a == b and not is_automatic(a)]
        return next(filter(None, map(doubt_of_unit, given)), None)

    # Learning

    def origin(self, rows: TrainingRows) -> Array | None:
        """The curve that is subtracted from each row's, if any."""
        return None

    def axes(self, rows: TrainingRows, origin: Array | None) -> list[Axis]:
        return [direction.learn(rows) for direction in self.directions]

    def _sample(self, rows: TrainingRows) -> Sample:
        origin, centred = self.origin(rows), rows.centred and not self.has_slope
        return Sample.of(rows, self.basis_class, self.axes(rows, origin), centred, origin)

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> SurfaceBasis:
        return surface_basis(kernel, rows.once(self._sample), rows, budget)

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        return surface_candidates(kernels, rows.once(self._sample), rows.observations, least)

    # Showing it

    @property
    def unit(self) -> float:
        return self.directions[0].unit * self.directions[1].unit

    def is_shown(self, down: Array, across: Array) -> Array:
        """Flags for the pairs of these points at which the surface means something."""
        return np.ones((len(down), len(across)), bool)

    def axis(self, basis: Basis) -> pd.Index:
        return self.profile(basis, None)[1]

    def profile(self, basis: Basis, grid: object) -> tuple[AnyProfile, pd.Index]:
        assert isinstance(basis, SurfaceBasis)
        asked = self.wanted(basis, grid)
        given = zip(self.directions, (basis.first, basis.second), asked, strict=True)
        (down, rows), (across, columns) = (
            direction.shown(factors.axis, wanted, self.name) for direction, factors, wanted in given
        )
        if rows.has_duplicates or columns.has_duplicates:
            raise InputError("grid repeats a point. Give each once.")
        flags = self.is_shown(down, across)
        if (shear := basis.shear(down)) is not None and self._given(grid)[1] is None:
            low, high = basis.second.axis.places[[0, -1], None, None] + shear[:, None]
            flags &= (low <= across) & (across <= high)  # The rest is far from any data.
        codes = np.array(np.nonzero(flags))
        index = pd.MultiIndex([rows, columns], codes, names=[rows.name, columns.name])
        return SurfaceProfile.of(basis, down, across, codes), index

    def grid_to_show(self, basis: Basis, edf: float, grid: object) -> object:
        """By default all the knots, if the edf exceeds the usual number of points on a side."""
        assert isinstance(basis, SurfaceBasis)
        points = {}
        for side, wanted in enumerate(self._given(grid)):
            direction, span = self.directions[side], self._span(basis, side)
            if wanted is not None and span and direction.column:
                direction.column.warn_if_far(wanted, span)
            is_rough = edf > len(SHOWN_KNOTS) and basis.shear(np.zeros(0)) is None
            if wanted is None and is_rough and direction.grid is None:
                wanted = direction.labels((basis.first, basis.second)[side].axis.places).unique()
            points[direction.name] = wanted
        return points

    def _span(self, basis: SurfaceBasis, side: int) -> Span | None:
        direction, axis = self.directions[side], (basis.first, basis.second)[side].axis
        if direction.grid is not None or direction.period:
            return None
        shear = basis.shear(basis.first.axis.points)
        low, high = (axis.places[end] + (0.0 if shear is None else shear) for end in (0, -1))
        return Span(slice(direction.inputs.start, direction.inputs.stop), low, high)

    def spans(self, basis: Basis) -> list[Span]:
        assert isinstance(basis, SurfaceBasis)
        return [span for side in (0, 1) if (span := self._span(basis, side))]

    def shown_value(self, position: int, value: float, digits: int) -> str:
        for direction in self.directions:
            if direction.column and position in direction.inputs:
                return direction.column.shown_value(value, digits)
        return super().shown_value(position, value, digits)

    def wanted(self, basis: SurfaceBasis, grid: object) -> list[Any]:
        """The points to show in each direction, or None for that direction's usual ones."""
        return self._given(grid)

    def _given(self, grid: Any) -> list[Any]:
        names = [direction.name for direction in self.directions]
        grid = {} if grid is None else grid
        if not isinstance(grid, dict) or not grid.keys() <= set(names):
            raise InputError(
                f"The grid of {self.name} is a dict with points for {names[0]!r}, {names[1]!r} or "
                f"both, such as {{{names[1]!r}: [0, 1]}}, not {shown(grid)}."
            )
        points = [grid.get(name) for name in names]
        return [
            each if each is None or pd.api.types.is_list_like(each) else [each] for each in points
        ]

    def plot(self, ax: "Axes", effect: Effect) -> None:
        assert isinstance(effect.basis, SurfaceBasis)
        seen = self.seen(effect.basis)
        draw_heat_map(ax, effect, seen, self.directions, self.heading(effect.name))

    def seen(self, basis: SurfaceBasis) -> Array:
        """Flags for where the data is, on a lattice that covers the usual points."""
        return basis.seen

    def usual_cuts(self, basis: Basis) -> dict[str, pd.Index]:
        assert isinstance(basis, SurfaceBasis)
        # A sheared surface has data for one value at only a few points.
        side = int(basis.shear(np.zeros(0)) is None)
        points = self.axis(basis).levels[side]
        quartiles = np.unique(np.round((len(points) - 1) * np.array([0.25, 0.5, 0.75])))
        return {self.directions[side].name: points[quartiles.astype(np.int64)]}

    def plot_slices(self, ax: "Axes", effect: Effect) -> None:
        draw_slices(ax, effect, self.directions, self.heading(effect.name))

    def heading(self, name: str) -> tuple[str, str]:
        """A plot's title, and what its values are."""
        return (f"Slope of {name}", "slope") if self.has_slope else (name, "effect")
