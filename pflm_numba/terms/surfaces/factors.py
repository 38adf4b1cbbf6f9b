"""A surface's factors: functions of one direction, orthonormal in that direction's kernel."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from ...common.arrays import Array
from ...common.fields import Fields, Floats, Saved
from ...curves.trapezoid import trapezoid_weights, unit_points
from ..curve_basis import grid_directions, span
from ..kernels import Cyclic, Kernel, Matern, evaluate, integrate, integrate_at, is_built_in
from ..saved_kernels import KERNEL, load_kernel, save_kernel, tabulated
from ..smooth_axes import Stretched, unstretched
from .axes import Axis

# Its leading factors are nearly linear, and its eigenvalues decay slowly enough to serve any
# rougher kernel.
REFERENCE = Matern(0.3)
MOST_REMEMBERED = 2**15  # cells, which keeps the cache to some tens of megabytes


@dataclass(frozen=True, eq=False)
class Factors:
    """Factors beyond the kernel's numerical rank are zero, so all kernels have equally many."""

    saved: ClassVar[Fields] = {
        **Axis.saved,
        "kernel": KERNEL,
        "is_stretched": bool,
        "values": Floats("factor", "place", finite=True),
        "generators": Floats("factor", "place"),
    }

    axis: Axis
    kernel: Kernel
    values: Array  # (factor, place)
    generators: Array  # masses at the places, whose sums against the kernel are the values

    @classmethod
    def of(cls, axis: Axis, kernel: Kernel, size: int) -> "Factors":
        """The factors for the `size` smoothest generators, or for all if the axis has no more."""
        size, on_points = min(size, len(axis)), axis.on_points(kernel)
        is_cached = is_built_in(on_points) and size * len(axis) <= MOST_REMEMBERED
        spanned = _spanned if is_cached else _spanned.__wrapped__
        return cls(axis, kernel, *spanned(on_points, axis.points.tobytes(), size))

    @classmethod
    def for_any_kernel(cls, axis: Axis, size: int) -> "Factors":
        """The factors of the reference kernel, summed over both axes if one is stretched."""
        if axis.stretched is None:
            return cls.of(axis, REFERENCE, size)
        original, stretched = axis.on_points(REFERENCE), axis.on_points(Stretched(REFERENCE))

        def both(s: Array, t: Array) -> Array:
            return np.asarray(evaluate(original, s, t) + evaluate(stretched, s, t))

        return cls(axis, both, *_spanned.__wrapped__(both, axis.points.tobytes(), len(axis)))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def weighted(self) -> Array:
        """What a row's inputs are multiplied by."""
        return self.values if self.axis.weights is None else self.values * self.axis.weights

    def turned(self, rotation: Array) -> "Factors":
        """The factors after an orthogonal rotation."""
        return replace(self, values=rotation @ self.values, generators=rotation @ self.generators)

    def under(self, kernel: Kernel) -> tuple["Factors", Array]:
        """Another kernel's factors, and the lower triangular L that maps scores to them.

        The first k of either kernel span the same k generators. A row's scores on the new factors
        are its scores on these, times L.
        """
        if kernel is self.kernel or kernel == self.kernel:
            return self, np.eye(len(self))
        other = Factors.of(self.axis, kernel, len(self))
        rotation, upper = np.linalg.qr(other.values @ self.generators.T)
        return other.turned(rotation.T), upper.T

    def root(self, kernel: Kernel, count: int) -> Array:
        """The leading `count` rows and columns of the L of `under`, which cost far less."""
        products = Factors.of(self.axis, kernel, len(self)).values @ self.generators[:count].T
        return np.asarray(np.linalg.qr(products, mode="r")).T

    def smoothed(self, masses: Array) -> Array:
        """The kernel matrix times each row of masses."""
        axis = self.axis
        return integrate(axis.on_points(self.kernel), masses, axis.points, np.ones(len(axis)))

    def at(self, wanted: Array) -> tuple[Array, Array]:
        """The factors as (point, factor), and K(t, t), at points from `Direction.shown`."""
        axis = self.axis
        if axis.weights is None:
            values = axis.at(self.values, wanted)
            return values, np.vecdot(values, values)
        values, densities = self.values, self.generators / trapezoid_weights(axis.points)
        if not np.array_equal(wanted, axis.points):
            values = integrate_at(axis.on_points(self.kernel), densities, axis.points, wanted)
        return values.T, evaluate(self.kernel, wanted, wanted)

    def interpolated(self, values: Array, wanted: Array) -> Array:
        """Interpolate values on a grid to some points, which on a circle may lie beyond it."""
        points = self.axis.points
        within = np.interp(wanted, points, values)
        if not isinstance(self.kernel, Cyclic):
            return np.asarray(within)
        around = np.interp(wanted, points, values, period=self.kernel.period)
        return np.where((wanted < 0) | (wanted > 1), around, within)

    def without_code(self) -> "Factors":
        if isinstance(self.kernel, Stretched):  # Only automatic kernels are.
            return self
        return replace(self, kernel=tabulated(self.kernel, unit_points(self.axis.places)))

    def save(self) -> Saved:
        arrays = {"values": self.values, "generators": self.generators}
        axis = {name: getattr(self.axis, name) for name in Axis.saved}
        kernel = save_kernel(unstretched(self.kernel))
        is_stretched = isinstance(self.kernel, Stretched)
        return axis | arrays | {"kernel": kernel, "is_stretched": is_stretched}

    @classmethod
    def load(cls, saved: Saved) -> "Factors":
        axis = Axis(**{name: saved[name] for name in Axis.saved})
        kernel = load_kernel(saved["kernel"])
        kernel = Stretched(kernel) if saved["is_stretched"] else kernel
        return cls(axis, kernel, saved["values"], saved["generators"])


@lru_cache(64)
def _spanned(kernel: Kernel, grid: bytes, size: int) -> tuple[Array, Array]:
    """The factors' values and generators. Knots lie on one grid, so most surfaces share them."""
    points = np.frombuffer(grid).copy()
    basis = span(kernel, grid_directions(size, points), points, np.zeros(len(points)))
    padding = (0, size - len(basis)), (0, 0)
    generators = basis.generators * trapezoid_weights(points)
    return np.pad(basis.values, padding), np.pad(generators, padding)
