"""Choosing a surface's features: as few products as leave out no more than an allowance.

Each direction's factors are turned to their principal components in a sample of the rows. A product
is then worth its variance in that sample. What the sample misses, the fit's certificate finds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...common.arrays import Array, blocks, check_allocation
from ...compiled.threads import sum_threads
from ...curves.trapezoid import trapezoid_weights
from ..curve_basis import EPSILON, TOO_LARGE
from ..exact_basis import ROUGH_FROM
from ..inputs import Inputs
from ..kernels import Kernel
from ..sketches import sketched_rows
from ..training import Budget, Candidates, TrainingRows, random_rows
from .axes import Axis
from .basis import SurfaceBasis
from .factors import Factors
from .kernels import sides

SAMPLE = 256  # rows, which give a variance within a tenth
UNSEEN = 1e-7  # of a direction's variance: far above rounding, and far below a row
FIRST_FACTORS = 128  # of a longer axis. They are doubled until the later half holds too little.
PROBES = 6  # sums of one direction's factors, through which the other direction is seen
LEAST_PAIRS = 36  # so that the test of an idle term still has several shapes in each direction
# What n rows resolve of a surface grows about as their cube root. Kernels are first compared on six
# times so many products each, within these; and on up to the last if the fit needs them.
FIRST_PRODUCTS, MOST_PRODUCTS = (40, 160), 1000
# Each kernel has its own best ones, so they hold as much as this many times more would for all.
THRIFT = 2.0
ROOM = 1.2  # to spare, since a fit on too few products understates its need
# The roughest kernel has this many times more, to find detail where nothing coarser shows.
SCOUTING = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """Some training rows, and the lattice that all of them make."""

    values: Array
    shares: Array  # of the weight, times the mean square of what the term is multiplied by
    about_mean: bool  # whether other terms fit what all rows have in common
    is_whole: bool
    blank: SurfaceBasis  # without features

    @classmethod
    def of(
        cls, rows: TrainingRows, kind: type[SurfaceBasis], axes: list[Axis], centred: bool
    ) -> "Sample":
        first, second = (Factors.for_any_kernel(axis, FIRST_FACTORS) for axis in axes)
        empty = np.zeros((len(axes[0]), len(axes[1])))
        blank = kind(first, second, empty, empty, empty, empty, centred).having()
        sums = np.sum(rows.gather(partial(_lattice_sums, blank)), axis=0)
        typical, sizes = sums[1:].reshape(2, *empty.shape) / sums[0]
        inputs, weights = rows.take(random_rows(rows.nobs, SAMPLE, seed=0))
        by = np.append(rows.inputs.multipliers, inputs.multipliers)
        scale = np.mean(by**2) or 1 / len(by)
        return cls(
            values=inputs.block(slice(None)),
            shares=scale * weights / weights.sum(),
            about_mean=centred or (rows.intercept and inputs.by is None),
            is_whole=rows.nobs <= SAMPLE,
            blank=replace(blank, typical=typical, seen=sizes > 0),
        )

    def total(self, function: Callable[[Array], Array], first: Array, second: Array) -> Array:
        """Of a function of blocks of the rows' scores, weighted so that squares add up to means."""
        mean = first @ self.blank.typical @ second.T * self.about_mean

        def of_block(part: slice) -> Array:
            scores = self.blank.against(self.values[part], first, second)
            scores -= mean
            scores *= np.sqrt(self.shares[part, None, None])
            return function(scores)

        width = max(len(first) * len(second), self.values.shape[1])
        return sum_threads(of_block, blocks(len(self.values), 2 * width))

    def moments(self, factors: list[Factors], side: int) -> Array:
        """Of one direction's scores, added up over the other's."""
        own, other = factors[side], factors[1 - side].weighted
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(other))
        probes = np.eye(PROBES)[:, np.arange(len(other)) % PROBES] * signs @ other

        def products(scores: Array) -> Array:
            by_factor = np.moveaxis(scores, 1 + side, -1).reshape(-1, len(own))
            return np.asarray(by_factor.T @ by_factor)

        moments = self.total(
            products, *((probes, own.weighted) if side else (own.weighted, probes))
        )
        if own.axis.weights is not None:
            return moments
        # One more row, spread over all the knots, stands for those that the sample lacks. If it
        # lacks none, a trace of that still orders the factors that no row sees.
        even = own.values * trapezoid_weights(own.axis.points) @ own.values.T
        share = UNSEEN if self.is_whole else 1 / SAMPLE
        return np.asarray(moments + share * even * np.trace(moments) / (np.trace(even) or 1.0))

    def principal(
        self, factors: list[Factors], allowance: float
    ) -> tuple[SurfaceBasis, list[Array]]:
        """The blank with the principal components of some factors, and their variances."""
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
        """(i, j), of the leading products."""
        first, second = basis.first.weighted[: shape[0]], basis.second.weighted[: shape[1]]
        found = self.total(lambda scores: np.einsum("kij,kij->ij", scores, scores), first, second)
        return np.where(found > EPSILON**1.5 * found.max(), found, 0.0)  # Rounding has no order.


def _lattice_sums(blank: SurfaceBasis, values: Array, weights: Array) -> Array:
    masses = blank.masses(values)
    return np.concatenate([[weights.sum()], weights @ masses, weights @ abs(masses)])


def _later_half(moments: Array) -> float:
    """Its variance beyond rounding. All that follows has a seventh of that, or less."""
    half = len(moments) // 2
    return float(np.trace(moments[half:, half:]) - EPSILON * np.trace(moments))


def _needed(variances: Array, allowance: float) -> int:
    """How many must be kept, in their order."""
    return int(np.count_nonzero(variances[::-1].cumsum() > allowance))


def _in_order(worth: Array) -> Array:
    """Flat positions in (..., i, j), best first. None follows one that is later both ways."""
    for side in (-2, -1):
        worth = np.flip(np.maximum.accumulate(np.flip(worth, side), side), side)
    return np.argsort(-worth.reshape(*worth.shape[:-2], -1), kind="stable")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scores(Inputs):
    """Rows as their scores on the leading products, which to a sketch are curves like any other."""

    basis: SurfaceBasis
    shape: tuple[int, int]

    @property
    def width(self) -> int:
        return self.shape[0] * self.shape[1]

    def block(self, part: slice | Array) -> Array:
        basis, rows, (down, across) = self.basis, np.arange(len(self))[part], self.shape
        scores = np.empty((len(rows), down, across))
        for some in blocks(len(rows), self.values.shape[1] * across):
            scores[some] = basis.scores(super().block(rows[some]), self.shape)
        scores -= basis.centred * basis.typical_scores[:down, :across]
        return scores.reshape(len(rows), -1)


def surface_basis(
    kernel: Kernel, sample: Sample, rows: TrainingRows, budget: Budget
) -> SurfaceBasis:
    # Half of the allowance goes to the factors that are left out, and half to their products.
    factors = list(map(partial(Factors.of, size=FIRST_FACTORS), sample.axes, sides(kernel)))
    basis, by_factor = sample.principal(factors, budget.allowance)
    allowance = max(budget.allowance, 4 * EPSILON * by_factor[0].sum())
    down, across = (
        max(_needed(each, allowance / 4), min(len(each), int(LEAST_PAIRS**0.5)))
        for each in by_factor
    )

    def as_scores(inputs: Inputs) -> _Scores:
        return _Scores(inputs.values, inputs.rows, inputs.by, basis=basis, shape=(down, across))

    if budget.sketch:
        sketched, _ = sketched_rows(as_scores(rows.inputs), rows, budget.sketch)
        _, sizes, directions = np.linalg.svd(sketched, full_matrices=False)
        spanned = directions[sizes > 1e-13 * sizes.max()].reshape(-1, down, across)
        return replace(basis.spanning(spanned), sketch_size=len(sketched))
    variances = sample.variances(basis, (down, across))
    pairs = np.array(divmod(_in_order(variances), across))
    count, rough = (_needed(variances[*pairs], each / 2) for each in (allowance, budget.rough))
    count = max(min(count, max(rough, ROUGH_FROM)), LEAST_PAIRS)
    basis = replace(basis, truncated=True)
    if min(count, variances.size) <= rows.nobs:
        return basis.having(pairs[:, :count])
    # The rows themselves span the fit with fewer features.
    check_allocation((rows.nobs, *basis.shape), f"The basis for {rows.name!r}", TOO_LARGE)
    everything = as_scores(rows.take(np.arange(rows.nobs))[0]).block(slice(None))
    return basis.spanning(everything.reshape(-1, down, across))


def surface_candidates(kernels: list[Kernel], sample: Sample, nobs: int, least: int) -> Candidates:
    """The coordinates are the products that are among the best for any of the kernels."""
    fewest = np.clip(6 * np.cbrt(nobs), *FIRST_PRODUCTS)
    size = int(np.clip(ROOM * least, fewest, MOST_PRODUCTS))
    basis, by_factor = sample.reference
    down, across = (min(max(_needed(each, 1e-15 * each[0]), 1), size) for each in by_factor)
    variances = sample.variances(basis, (down, across))
    first = _roots(basis.first, [sides(each)[0] for each in kernels], down)
    second = _roots(basis.second, [sides(each)[1] for each in kernels], across)
    # A triangular root's diagonal is what a factor adds to those before it.
    added = first.diagonal(0, 1, 2)[:, :, None] * second.diagonal(0, 1, 2)[:, None]
    orders = _in_order(variances * added**2)
    best = [*orders[:-1, :size], orders[-1, : max(size, int(SCOUTING * fewest))]]
    i, j = pairs = np.array(divmod(np.unique(np.concatenate(best)), across))
    roots = [
        first[k][:, own // across][i] * second[k][:, own % across][j] for k, own in enumerate(best)
    ]
    coarse = size < MOST_PRODUCTS and size < np.prod(list(map(len, by_factor)))
    return Candidates(basis.having(pairs), roots, bool(coarse), capacity=int(THRIFT * size))


def _roots(factors: Factors, kernels: list[Kernel], count: int) -> Array:
    """(kernel, factor, factor), for the leading ones. Many products share a direction's kernel."""
    distinct = {id(kernel): kernel for kernel in kernels}
    known = {key: factors.root(kernel, count) for key, kernel in distinct.items()}
    return np.array([known[id(kernel)] for kernel in kernels])
