"""The basis of a slope: functions on a grid, which curves are integrated against.

The representer of a curve x is Kx, the integral of K(., t) x(t), and <Kx, Kz>_K = <x, Kz> in L2. By
the representer theorem (Kimeldorf and Wahba, 1971), the fitted slope lies in the span of the
training curves' representers. For any curves C, the pivoted Cholesky factorisation L L' = C W K W
C', with the trapezoid weights W, gives the K-orthonormal functions L^-1 C W K. The curves L^-1 C
are their generators.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ..common.arrays import Array, check_allocation
from ..common.fields import Count, Extra, Fields, Floats, Maybe, Saved
from ..compiled.threads import rows_per_small_product
from ..curves.trapezoid import trapezoid_weights
from ..engine.dense import orthonormal_columns
from .auto_kernels import cyclic_kernels, prices, slope_rivals
from .band_pass import BandPass
from .basis import Basis, Features, Profile, Rival
from .inputs import Inputs
from .kernels import (
    Cyclic,
    Kernel,
    Matern,
    check_positive_semidefinite,
    evaluate,
    integrate,
    is_built_in,
    on_grid,
)
from .saved_kernels import KERNEL, load_kernel, save_kernel, tabulated
from .training import TrainingRows

EPSILON = np.finfo(float).eps
# The least ratio of pivots within one block of a growing basis. Weaker directions are left to the
# next block, where they are clear of rounding.
BLOCK_RANGE = 1e-9
TOO_LARGE = "Raise mu or tol, or use a sketch."


@dataclass(frozen=True, eq=False)
class Integrals(Features):
    """A curve's trapezoidal integral against each of some functions."""

    linear = True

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

    def combined(self, coef: Array) -> Features:
        return Integrals(self.points, (coef @ self.values)[None])


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveBasis(Integrals, Basis):
    """K-orthonormal functions `values[k]`, each the representer of `generators[k]`."""

    saved: ClassVar[Fields] = {
        "points": Floats("point", finite=True),
        "values": Floats("feature", "point", finite=True),
        "generators": Floats("feature", "point"),
        "typical": Floats("point"),
        "kernel": KERNEL,
        "sketch_size": Maybe(Count(1)),
        "truncated": bool,
        "tailored": Count(0),
        "is_chosen": Extra(bool),
    }

    kernel: Kernel
    generators: Array
    typical: Array  # an approximate mean curve, or zero without an intercept
    sketch_size: int | None = None
    truncated: bool = False
    tailored: int = 0
    is_chosen: bool = False  # whether the kernel is the data's choice among the `auto_kernels`

    def outside(self, curves: Array) -> Array:
        """The curves' residuals, whose representers are K-orthogonal to the span."""
        scores = (curves * trapezoid_weights(self.points)) @ self.values.T
        return np.asarray(curves - scores @ self.generators)

    def beyond(self, curves: Array) -> "CurveBasis":
        """A basis for the part of some curves' representers that is outside the span."""
        # Reorthogonalise, to remove the rounding of the first projection.
        residuals = self.outside(self.outside(curves))
        return span(self.kernel, residuals, self.points, self.typical, BLOCK_RANGE)

    def joined(self, other: "CurveBasis") -> Self:
        """This basis followed by another, which must be K-orthogonal to it."""
        values = np.vstack([self.values, other.values])
        return replace(
            self, values=values, generators=np.vstack([self.generators, other.generators])
        )

    def leftover(self, curves: Array) -> Array:
        """For each curve, the squared K-norm of the part of its representer outside the span."""
        weights, residuals = trapezoid_weights(self.points), self.outside(curves)
        smoothed = integrate(self.kernel, residuals, self.points, weights)
        return np.asarray(np.maximum(np.vecdot(residuals * weights, smoothed), 0))

    def profile(self) -> Profile:
        return Profile(self.points, self.values, partial(evaluate, self.kernel))

    def unspanned_variance(self, inputs: Inputs) -> Array:
        variances = np.zeros(len(inputs))
        for part in inputs.blocks():
            variances[part] = self.leftover(inputs.scaled(part) - self.typical)
        return variances

    def unspanned_difference(self, inputs: Inputs, reference: Inputs) -> Array:
        return self.leftover(inputs.scaled(slice(None)) - reference.scaled(slice(None)))

    def tested_combinations(self, count: int) -> Array:
        """A band-pass kernel's norm would put the curves' main components last, so take L2's."""
        if not isinstance(self.kernel, BandPass):
            return super().tested_combinations(count)
        values, vectors = np.linalg.eigh(self.values[:count] @ self.weighted[:, :count])
        kept = values > count * EPSILON * values[-1]
        return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))

    def as_chosen(self) -> Self:
        return replace(self, is_chosen=True)

    def rivals(self) -> list[Rival]:
        if not self.is_chosen:
            return super().rivals()
        return [Rival(self, np.eye(len(self)), prices(self.kernel)), *self._other_rivals]

    @cached_property
    def _other_rivals(self) -> list[Rival]:
        """The other kernels' bases for the same generators, which nearly span every row.

        They are cached, so responses that share the basis share these too.
        """
        weights, chosen = trapezoid_weights(self.points), self.kernel
        curves = orthonormal_columns((self.generators * weights**0.5).T).T / weights**0.5

        def rival(kernel: Kernel) -> Rival:
            other = span(kernel, curves, self.points, self.typical)
            basis = replace(self, kernel=kernel, values=other.values, generators=other.generators)
            return Rival(basis, (self.generators * weights) @ other.values.T, prices(kernel))

        kernels = (
            cyclic_kernels(chosen.period) if isinstance(chosen, Cyclic) else self._rival_kernels()
        )
        return [rival(kernel) for kernel in kernels if kernel != chosen]

    def _rival_kernels(self) -> list[Kernel]:
        return [on_grid(kernel, self.points) for kernel in slope_rivals(on_grid(self.kernel, None))]

    @property
    def typical_features(self) -> Array:
        return np.asarray(self.typical @ self.weighted)

    def score(self, inputs: Inputs, residuals: Array) -> Array:
        return inputs.combine(residuals)

    def unspanned_score(self, score: Array) -> float:
        return float(self.leftover(score[None])[0])

    def extended(self, score: Array) -> Self:
        more = self.beyond(score[None])
        return replace(self.joined(more), tailored=self.tailored + len(more))

    def reduced_to(self, coefs: Array) -> Self:
        values, generators = coefs @ self.values, coefs @ self.generators
        return replace(self, values=values, generators=generators, tailored=0)

    def without_code(self) -> Self:
        return replace(self, kernel=tabulated(self.kernel, self.points))

    def save(self) -> Saved:
        return super().save() | {"kernel": save_kernel(self.kernel)}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        known = {"kernel": load_kernel(saved["kernel"]), "is_chosen": bool(saved.get("is_chosen"))}
        return super().load(saved | known)


def orthonormal(curves: Array, weights: Array) -> Array:
    """An L2-orthonormal basis of the curves' span, without null directions."""
    root = np.sqrt(weights)
    directions, sizes, _ = np.linalg.svd((curves * root).T, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-13 * sizes.max(initial=0)].T / root)


def height(kernel: Kernel, points: Array) -> float:
    """The mean of K(t, t), to which the kernel's rounding error is proportional."""
    if type(kernel) is Matern:
        return 1.0
    some = points[:: -(-len(points) // 16)]
    return float(np.abs(evaluate(kernel, some, some)).mean())


def is_complete(size: int, rows: TrainingRows) -> bool:
    """Whether `size` is so near the curves' greatest possible rank that all is worth using."""
    return 5 * size >= 4 * min(rows.nobs, rows.inputs.width)


def cosines(start: int, stop: int, count: int) -> Array:
    """Cosines in the ranks of `count` points, which stay independent on any uneven grid."""
    period = np.cos(np.arange(2 * count - 2) * (np.pi / (count - 1)))
    return np.asarray(period[np.outer(np.arange(start, stop), np.arange(count)) % len(period)])


def spans_rows(size: int, rows: TrainingRows) -> bool:
    """Whether `directions` are a basis of the training curves, or depend on the grid alone."""
    return is_complete(size, rows) and 5 * rows.nobs < 4 * rows.inputs.width


def directions(size: int, points: Array, rows: TrainingRows) -> Array:
    """About `size` L2-orthonormal curves, smoothest first, or enough to span every curve."""
    size = len(points) if is_complete(size, rows) else size
    shape = (rows.nobs if spans_rows(size, rows) else size, len(points))
    check_allocation(shape, f"The basis for {rows.name!r}", TOO_LARGE)
    if not spans_rows(size, rows):
        return grid_directions(size, points)
    return rows.once(_own_directions, points.tobytes())


def _own_directions(rows: TrainingRows, grid: bytes) -> Array:
    """An L2-orthonormal basis of the training curves."""
    # Differences from one curve keep the small variations of spectra above rounding.
    values, root = rows.inputs.scaled(slice(None)), trapezoid_weights(np.frombuffer(grid)) ** 0.5
    curves = np.vstack([values[1:] - values[0], values[:1]])
    return np.ascontiguousarray(orthonormal_columns((curves * root).T).T / root)


def grid_directions(size: int, points: Array) -> Array:
    """The first `size` cosines, orthonormalised in L2; or, if all are needed, unit masses."""
    root = trapezoid_weights(points) ** 0.5
    if size == len(points):
        return np.diag(1 / root)
    waves = cosines(0, size, len(points))
    scaled = waves * root
    return np.asarray(lapack.dtrtri(np.linalg.cholesky(scaled @ scaled.T), lower=True)[0] @ waves)


class _Factored(NamedTuple):
    """A pivoted Cholesky factor of the Gram matrix of some curves' representers."""

    smoothed: Array  # the representers
    order: Array  # of the curves; those after the factor's last column add too little
    factor: Array  # (curve in that order, feature)


def _factored(kernel: Kernel, curves: Array, points: Array, smallest: float) -> _Factored:
    """The factorisation stops at pivots below `smallest` times the first, or at rounding."""
    weights = trapezoid_weights(points)
    smoothed, weighted = integrate(kernel, curves, points, weights), curves * weights
    gram = weighted @ smoothed.T
    rounding = EPSILON * height(kernel, points) * np.vecdot(weighted, curves).max(initial=0) / 8
    floor = max(smallest * gram.diagonal().max(initial=0), rounding)
    if not is_built_in(kernel):
        check_positive_semidefinite(gram, 1e3 * floor)
    if not (gram.diagonal() > floor).any():
        return _Factored(smoothed, np.arange(len(curves)), np.zeros((len(curves), 0)))
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=floor, lower=True, overwrite_a=True)
    return _Factored(smoothed, pivots - 1, np.tril(factor[:, :rank]))


def kernel_root(kernel: Kernel, curves: Array, points: Array) -> Array:
    """R, as (curve, feature), such that R R' is the Gram matrix of the curves' representers."""
    _, order, factor = _factored(kernel, curves, points, EPSILON)
    return np.asarray(factor[np.argsort(order)])


def span(
    kernel: Kernel, curves: Array, points: Array, typical: Array, smallest: float = EPSILON
) -> CurveBasis:
    """The basis of the representers of some curves.

    It leaves out directions whose squared norm is below `smallest` times the largest.
    """
    smoothed, order, factor = _factored(kernel, curves, points, smallest)
    kept = order[: factor.shape[1]]
    whitener = lapack.dtrtri(factor[: len(kept)], lower=True)[0] if len(kept) else factor[:0]
    return CurveBasis(
        points,
        whitener @ smoothed[kept],
        kernel=kernel,
        generators=whitener @ curves[kept],
        typical=typical,
    )
