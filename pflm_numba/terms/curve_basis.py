"""The bases of a slope: functions on a grid, which curves are integrated against."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from ..arrays import HEAD_ROWS, Array, check_allocation
from ..compiled.threads import rows_per_small_product
from ..curves.trapezoid import trapezoid_weights
from ..fields import Count, Fields, Floats, Maybe, Saved
from .basis import Basis, Features, Profile
from .inputs import Inputs
from .kernels import Kernel, check_positive_semidefinite, evaluate, integrate
from .saved_kernels import KERNEL, load_kernel, save_kernel, tabulated
from .training import TrainingRows

EPSILON = np.finfo(float).eps
SMALLEST_SIZE = 32


@dataclass(frozen=True, eq=False)
class Integrals(Features):
    """A curve's trapezoidal integral against each of some functions."""

    points: Array  # the grid, mapped to [0, 1]
    values: Array  # (function, point)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def weighted(self) -> Array:
        """(point, function): what a curve's values are multiplied by."""
        return np.ascontiguousarray((self.values * trapezoid_weights(self.points)).T)

    def evaluate(self, values: Array) -> Array:
        stack = rows_per_small_product(*self.weighted.shape)
        if stack and values.flags.c_contiguous and len(values) % stack == 0:
            products = values.reshape(-1, stack, values.shape[1]) @ self.weighted
            return np.asarray(products.reshape(len(values), -1).T)
        return np.asarray(self.weighted.T @ values.T)

    def combined(self, coef: Array) -> "Integrals":
        return Integrals(self.points, (coef @ self.values)[None])


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveBasis(Integrals, Basis):
    """Functions `values[k]`, each the kernel's integral of `generators[k]`, of unit K-norm."""

    saved: ClassVar[Fields] = {
        "points": Floats("point", finite=True),
        "values": Floats("feature", "point", finite=True),
        "generators": Floats("feature", "point"),
        "typical": Floats("point"),
        "kernel": KERNEL,
        "sketch_size": Maybe(Count(1)),
        "truncated": bool,
    }

    kernel: Kernel
    generators: Array
    typical: Array  # a rough mean curve, or zero without an intercept
    sketch_size: int | None = None
    truncated: bool = False

    def leftover(self, curves: Array) -> Array:
        """For each curve, the squared K-norm of the part of its representer outside the span."""
        weights = trapezoid_weights(self.points)
        rest = curves - (curves @ self.weighted) @ self.generators
        smoothed = integrate(self.kernel, rest, self.points, weights)
        return np.asarray(np.maximum(np.vecdot(rest * weights, smoothed), 0))

    def profile(self) -> Profile:
        return Profile(self.points, self.values, partial(evaluate, self.kernel))

    def overlap(self) -> Array:
        return np.asarray(self.weighted.T @ self.values.T)

    def unspanned_variance(self, inputs: Inputs) -> Array:
        variances = np.zeros(len(inputs))
        for part in inputs.blocks():
            variances[part] = self.leftover(inputs.scaled(part) - self.typical)
        return variances

    def pull(self, inputs: Inputs, residuals: Array) -> Array:
        return inputs.combine(residuals)

    def unspanned_pull(self, pull: Array) -> float:
        return float(self.leftover(pull[None])[0])

    def without_code(self) -> Self:
        return replace(self, kernel=tabulated(self.kernel, self.points))

    def save(self) -> Saved:
        return super().save() | {"kernel": save_kernel(self.kernel)}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return super().load(saved | {"kernel": load_kernel(saved["kernel"])})


def orthonormal(curves: Array, weights: Array) -> Array:
    """Curves of unit L2 norm with the same span, null directions dropped."""
    root = np.sqrt(weights)
    directions, sizes, _ = np.linalg.svd((curves * root).T, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-13 * sizes.max(initial=0)].T / root)


def _height(kernel: Kernel, points: Array) -> float:
    return float(np.abs(evaluate(kernel, points, points)).mean())


def is_complete(size: int, rows: TrainingRows) -> bool:
    """Whether `size` is so near the curves' greatest possible rank that all of it is used."""
    return 5 * size >= 4 * min(rows.nobs, rows.inputs.width)


def directions(size: int, points: Array, rows: TrainingRows) -> Array:
    """About `size` L2-orthonormal curves, smoothest first, or enough to span every curve."""
    count, weights, complete = len(points), trapezoid_weights(points), is_complete(size, rows)
    shape = (min(rows.nobs, count) if complete else size, count)
    check_allocation(shape, f"The basis for {rows.name!r}", "Raise mu or tol, or use a sketch.")
    if complete and rows.nobs < count:
        # Differences from one curve keep the small variations of spectra above rounding.
        values = rows.inputs.scaled(slice(None))
        return orthonormal(np.vstack([values[1:] - values[0], values[:1]]), weights)
    if complete:
        return np.diag(weights**-0.5)
    # Cosines in the grid's positions stay well conditioned however uneven the grid is.
    period = np.cos(np.arange(2 * count - 2) * (np.pi / (count - 1)))
    cosines = period[np.outer(np.arange(size), np.arange(count)) % len(period)]
    factor = np.linalg.cholesky((cosines * weights) @ cosines.T)
    return np.asarray(np.linalg.inv(factor) @ cosines)


def kernel_root(kernel: Kernel, spanning: Array, points: Array) -> tuple[Array, Array, Array]:
    """The kernel's integrals of `spanning`; the roots of their eigenvalues; the eigenvectors."""
    weights = trapezoid_weights(points)
    smoothed = integrate(kernel, spanning, points, weights)
    products = (spanning * weights) @ smoothed.T
    values, vectors = np.linalg.eigh(products)
    check_positive_semidefinite(products, values)
    keep = values > EPSILON * max(values.max(initial=0), _height(kernel, points) / 8)
    return smoothed, np.sqrt(values[keep])[::-1], vectors[:, keep][:, ::-1]


def span(kernel: Kernel, spanning: Array, points: Array, typical: Array) -> CurveBasis:
    """The basis of the representers of some L2-orthonormal curves."""
    smoothed, roots, vectors = kernel_root(kernel, spanning, points)
    mix = (vectors / roots).T
    return CurveBasis(
        points, mix @ smoothed, kernel=kernel, generators=mix @ spanning, typical=typical
    )


def exact_basis(kernel: Kernel, points: Array, rows: TrainingRows, allowance: float) -> CurveBasis:
    """The smallest basis that leaves at most `allowance` of the leading curves' kernel variance."""
    sample = rows.inputs.scaled(slice(HEAD_ROWS))
    typical = sample.mean(axis=0) * rows.intercept
    sample = sample - typical
    rounding = 4 * EPSILON * _height(kernel, points) * np.mean(sample**2)
    size = SMALLEST_SIZE
    while True:
        complete = is_complete(size, rows)
        if complete or allowance > 0:
            basis = span(kernel, directions(size, points, rows), points, typical)
            if complete or basis.leftover(sample).mean() <= max(allowance, rounding):
                return replace(basis, truncated=not complete)
        size += size // (2 if size & (size - 1) == 0 else 3)
