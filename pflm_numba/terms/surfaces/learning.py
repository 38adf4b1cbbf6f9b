"""Choosing a surface's tensor products: the fewest that meet the truncation allowance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...common.arrays import Array, blocks, check_allocation
from ..curve_basis import EPSILON, TOO_LARGE
from ..inputs import Inputs
from ..kernels import Kernel
from ..sketches import sketched_rows
from ..training import Budget, Candidates, TrainingRows
from .basis import SurfaceBasis
from .factors import Factors
from .kernels import sides
from .sample import FIRST_FACTORS, Sample

LEAST_PAIRS = 36  # so that the test of a null term has several shapes in each direction
# What n rows resolve of a surface grows about as their cube root. Kernels are first compared on six
# times so many products each, within these; and on up to the last if the fit needs them.
FIRST_PRODUCTS, MOST_PRODUCTS = (40, 100), 1000
# Each kernel uses its own best products, which resolve as much as this many times more common ones
# would.
THRIFT = 2.0
ROOM = 1.2  # a safety factor, since a fit on too few products understates its need
# The roughest kernel has this many times more, to find detail where nothing coarser shows.
SCOUTING = 4


def _needed(variances: Array, allowance: float) -> int:
    """How many leading variances to keep, so that the others sum to at most `allowance`."""
    return int(np.count_nonzero(variances[::-1].cumsum() > allowance))


def _in_order(worth: Array) -> Array:
    """Flat positions in (..., i, j) by decreasing worth, with (i, j) before any larger pair."""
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
    """Half of the allowance goes to the factors that are left out, and half to their products."""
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
    count = max(min(count, max(rough, budget.rough_from)), LEAST_PAIRS)
    basis = replace(basis, truncated=True)
    if min(count, variances.size) <= rows.nobs:
        return basis.having(pairs[:, :count])
    # The rows themselves span the fit with fewer features.
    check_allocation((rows.nobs, *basis.shape), f"The basis for {rows.name!r}", TOO_LARGE)
    everything = as_scores(rows.take(np.arange(rows.nobs))[0]).block(slice(None))
    return basis.spanning(everything.reshape(-1, down, across))


def surface_candidates(
    kernels: list[Kernel], sample: Sample, observations: float, least: int
) -> Candidates:
    """The coordinates are the products that are among the best for any of the kernels."""
    fewest = np.clip(6 * np.cbrt(observations), *FIRST_PRODUCTS)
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
        first[k][:, order // across][i] * second[k][:, order % across][j]
        for k, order in enumerate(best)
    ]
    coarse = size < MOST_PRODUCTS and size < np.prod(list(map(len, by_factor)))
    return Candidates(basis.having(pairs), roots, bool(coarse), capacity=int(THRIFT * size))


def _roots(factors: Factors, kernels: list[Kernel], count: int) -> Array:
    """Each kernel's triangular root on the leading factors, as (kernel, factor, factor)."""
    distinct = {id(kernel): kernel for kernel in kernels}
    known = {key: factors.root(kernel, count) for key, kernel in distinct.items()}
    return np.array([known[id(kernel)] for kernel in kernels])
