"""Orthonormal bases of the kernel space, which turn the functional part into a ridge regression."""

from dataclasses import dataclass

import numpy as np

from ..arrays import HEAD_ROWS, Array, check_allocation
from ..curves.trapezoid import trapezoid_weights
from ..design import Curves
from .kernels import Kernel, check_positive_semidefinite, evaluate, integrate

EPSILON = np.finfo(float).eps
SMALLEST_SIZE = 32


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions `values[k]`, each the kernel's integral of `generators[k]`, of unit K-norm."""

    kernel: Kernel
    points: Array
    generators: Array
    values: Array
    typical: Array  # a rough mean curve, or zero without an intercept
    truncated: bool = False  # stands for the exact fit, but leaves out part of its span

    def __len__(self) -> int:
        return len(self.values)

    def leftover(self, curves: Array) -> Array:
        """For each curve, the squared K-norm of the part of its representer outside the span."""
        weights = trapezoid_weights(self.points)
        rest = curves - (curves @ (self.values * weights).T) @ self.generators
        smoothed = integrate(self.kernel, rest, self.points, weights)
        return np.asarray(np.maximum(np.vecdot(rest * weights, smoothed), 0))


def orthonormal(curves: Array, weights: Array) -> Array:
    """Curves of unit L2 norm with the same span, null directions dropped."""
    root = np.sqrt(weights)
    directions, sizes, _ = np.linalg.svd((curves * root).T, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-13 * sizes.max(initial=0)].T / root)


def is_complete(size: int, curves: Curves, nobs: int) -> bool:
    """Whether `directions` of this size span every curve, to do which costs little more."""
    return 5 * size >= 4 * min(nobs, len(curves.grid))


def directions(size: int, curves: Curves, nobs: int) -> Array:
    """About `size` L2-orthonormal curves, smoothest first. `curves` has all rows if nobs < T."""
    count = len(curves.grid)
    complete = is_complete(size, curves, nobs)
    shape = (min(nobs, count) if complete else size, count)
    check_allocation(shape, f"The basis for {curves.name!r}", "Raise mu or tol, or use a sketch.")
    if complete and nobs < count:
        # Differences from one curve keep the small variations of spectra above rounding.
        values = curves.block(slice(None))
        return orthonormal(np.vstack([values[1:] - values[0], values[:1]]), curves.weights)
    if complete:
        return np.diag(curves.weights**-0.5)
    # Cosines in the grid's positions stay well conditioned however uneven the grid is.
    period = np.cos(np.arange(2 * count - 2) * (np.pi / (count - 1)))
    cosines = period[np.outer(np.arange(size), np.arange(count)) % len(period)]
    factor = np.linalg.cholesky((cosines * curves.weights) @ cosines.T)
    return np.asarray(np.linalg.inv(factor) @ cosines)


def kernel_root(kernel: Kernel, spanning: Array, curves: Curves) -> tuple[Array, Array, Array]:
    """The kernel's integrals of `spanning`, and the eigenpairs of their inner products."""
    smoothed = integrate(kernel, spanning, curves.points, curves.weights)
    products = (spanning * curves.weights) @ smoothed.T
    values, vectors = np.linalg.eigh(products)
    check_positive_semidefinite(products, values)
    keep = values > EPSILON * max(values.max(initial=0), _height(kernel, curves.points) / 8)
    return smoothed, np.sqrt(values[keep])[::-1], vectors[:, keep][:, ::-1]


def _height(kernel: Kernel, points: Array) -> float:
    return float(np.abs(evaluate(kernel, points, points)).mean())


def span(
    kernel: Kernel, spanning: Array, curves: Curves, typical: Array, *, truncated: bool = False
) -> Basis:
    """The basis of the representers of some L2-orthonormal curves."""
    smoothed, roots, vectors = kernel_root(kernel, spanning, curves)
    mix = (vectors / roots).T
    return Basis(kernel, curves.points, mix @ spanning, mix @ smoothed, typical, truncated)


def exact_basis(kernel: Kernel, curves: Curves, nobs: int, allowance: float, centre: bool) -> Basis:
    """The smallest basis that leaves at most `allowance` of the leading curves' kernel variance."""
    sample = curves.block(slice(HEAD_ROWS))
    typical = sample.mean(axis=0) * centre
    sample = sample - typical
    rounding = 4 * EPSILON * _height(kernel, curves.points) * np.mean(sample**2)
    size = SMALLEST_SIZE
    while True:
        complete = is_complete(size, curves, nobs)
        if complete or allowance > 0:
            basis = span(
                kernel, directions(size, curves, nobs), curves, typical, truncated=not complete
            )
            if complete or basis.leftover(sample).mean() <= max(allowance, rounding):
                return basis
        size += size // (2 if size & (size - 1) == 0 else 3)
