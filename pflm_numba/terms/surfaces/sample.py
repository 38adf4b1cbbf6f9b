"""Estimating from a sample of the rows which factors, and products of them, vary most.

Each direction's factors are rotated to their principal components, as in the higher-order SVD (De
Lathauwer, De Moor and Vandewalle, 2000). What the sample misses shows in the final fit's duality
gap, and is added then.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...common.arrays import Array, as_dense, blocks
from ...compiled.threads import sum_threads
from ...curves.trapezoid import trapezoid_weights
from ...errors import InputError
from ..curve_basis import EPSILON
from ..training import TrainingRows, random_rows
from .axes import Axis
from .basis import SurfaceBasis
from .factors import Factors

SAMPLE = 256  # rows, which give a variance within a tenth
UNSEEN = 1e-7  # of a direction's variance: far above rounding, and far below a row
FIRST_FACTORS = 128  # of a longer axis. They are doubled until the later half holds too little.
PROBES = 6  # random signed sums that sketch one direction's factors, for the other's moments


@dataclass(frozen=True, eq=False)
class Sample:
    """Some training rows, and the lattice that all of them make."""

    values: Array
    weights: Array  # normalised, times the mean square of what the term is multiplied by
    about_mean: bool  # whether other terms fit what all rows have in common
    is_whole: bool
    blank: SurfaceBasis  # without features

    @classmethod
    def of(
        cls,
        rows: TrainingRows,
        kind: type[SurfaceBasis],
        axes: list[Axis],
        centred: bool,
        origin: Array | None,
    ) -> "Sample":
        first, second = (Factors.for_any_kernel(axis, FIRST_FACTORS) for axis in axes)
        empty = np.zeros((len(axes[0]), len(axes[1])))
        blank = kind(first, second, empty, empty, empty, empty, centred, origin=origin).having()
        sums = np.sum(rows.gather(partial(_lattice_sums, blank)), axis=0)
        typical, sizes = sums[1:].reshape(2, *empty.shape) / sums[0]
        inputs, weights = rows.take(random_rows(rows.nobs, SAMPLE, seed=0))
        values = inputs.block(slice(None))
        is_typical = np.allclose(as_dense(blank.masses(values[:1])), typical.ravel(), 0, 1e-12)
        if centred and is_typical and not np.ptp(values, axis=0).any():
            raise InputError(f"{rows.name} needs rows that differ, but all are alike. Remove it.")
        by = np.append(rows.inputs.multipliers, inputs.multipliers)
        scale = np.mean(by**2) or 1 / len(by)
        return cls(
            values=values,
            weights=scale * weights / weights.sum(),
            about_mean=centred or (rows.intercept and inputs.by is None),
            is_whole=rows.nobs <= SAMPLE,
            blank=replace(blank, typical=typical, seen=sizes > 0),
        )

    def total(self, function: Callable[[Array], Array], first: Array, second: Array) -> Array:
        """Sum a function over blocks of the rows' scores, scaled by the roots of the weights."""
        mean = first @ self.blank.typical @ second.T * self.about_mean

        def of_block(part: slice) -> Array:
            scores = self.blank.against(self.values[part], first, second)
            scores -= mean
            scores *= np.sqrt(self.weights[part, None, None])
            return function(scores)

        width = max(len(first) * len(second), self.values.shape[1])
        return sum_threads(of_block, blocks(len(self.values), 2 * width))

    def moments(self, factors: list[Factors], side: int) -> Array:
        """The second moments of one direction's scores, summed over the other direction."""
        direction, other = factors[side], factors[1 - side].weighted
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(other))
        probes = np.eye(PROBES)[:, np.arange(len(other)) % PROBES] * signs @ other

        def products(scores: Array) -> Array:
            by_factor = np.moveaxis(scores, 1 + side, -1).reshape(-1, len(direction))
            return np.asarray(by_factor.T @ by_factor)

        moments = self.total(
            products, *((probes, direction.weighted) if side else (direction.weighted, probes))
        )
        if direction.axis.weights is not None:
            return moments
        # One more row, spread over all the knots, stands for those that the sample lacks. If it
        # lacks none, a trace of that still orders the factors that no row sees.
        even = direction.values * trapezoid_weights(direction.axis.points) @ direction.values.T
        weight = UNSEEN if self.is_whole else 1 / SAMPLE
        return np.asarray(moments + weight * even * np.trace(moments) / (np.trace(even) or 1.0))

    def principal(
        self, factors: list[Factors], allowance: float
    ) -> tuple[SurfaceBasis, list[Array]]:
        """A basis with no features, on the factors' principal components; and their variances."""
        axes, variances = [each.axis for each in factors], []
        for side, axis in enumerate(axes):
            moments = self.moments(factors, side)
            while len(moments) < len(axis) and _later_half(moments) > allowance:
                factors[side] = Factors.of(axis, factors[side].kernel, 2 * len(moments))
                moments = self.moments(factors, side)
            # Factors beyond the kernel's rank must not be mixed with true ones.
            rank = np.count_nonzero(factors[side].values.any(axis=1))
            sizes, vectors = np.linalg.eigh(moments[:rank, :rank])
            rotation = np.eye(len(moments))
            rotation[:rank, :rank] = vectors.T[::-1]
            factors[side] = factors[side].turned(rotation)
            variances.append(sizes[::-1].clip(0))
        return replace(self.blank, first=factors[0], second=factors[1]).having(), variances

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.blank.first.axis, self.blank.second.axis

    @cached_property
    def reference(self) -> tuple[SurfaceBasis, list[Array]]:
        return self.principal([self.blank.first, self.blank.second], np.inf)

    def variances(self, basis: SurfaceBasis, shape: tuple[int, int]) -> Array:
        """The variances of the scores on the leading products, as (i, j)."""
        first, second = basis.first.weighted[: shape[0]], basis.second.weighted[: shape[1]]
        variances = self.total(
            lambda scores: np.einsum("kij,kij->ij", scores, scores), first, second
        )
        return np.where(
            variances > EPSILON**1.5 * variances.max(), variances, 0.0
        )  # Rounding has no order.


def _lattice_sums(blank: SurfaceBasis, values: Array, weights: Array) -> Array:
    masses = blank.masses(values)
    return np.concatenate([[weights.sum()], weights @ masses, weights @ abs(masses)])


def _later_half(moments: Array) -> float:
    """The variance of the later half of the factors, beyond rounding.

    All further factors together have a seventh of that, or less.
    """
    half = len(moments) // 2
    return float(np.trace(moments[half:, half:]) - EPSILON * np.trace(moments))
