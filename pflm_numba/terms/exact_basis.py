"""The basis of an exact fit: as few features as leave out no more than an allowance.

It grows in blocks. Random mixtures of the curves, called probes, measure what it still leaves out.
The next block is either more cosines, which suit curves with even noise, or the probes themselves,
which suit spectra with a few sharp bands.
"""

import math
from dataclasses import replace

import numpy as np

from ..common.arrays import HEAD_ROWS, Array, check_allocation
from ..curves.trapezoid import trapezoid_weights
from .curve_basis import (
    EPSILON,
    TOO_LARGE,
    CurveBasis,
    cosines,
    directions,
    height,
    is_complete,
    span,
)
from .kernels import Kernel, integrate
from .training import Budget, TrainingRows

FIRST_BLOCK, LEAST_BLOCK = 32, 16
TESTS = 24  # probes that only measure
MIXED = 8  # rows in each probe
# Probes are tried once a cosine cuts what is left by less than this share.
HOPED_OF_PROBES = 0.1


class _Probes:
    """Random curves whose covariance is that of the term's inputs."""

    def __init__(self, rows: TrainingRows) -> None:
        self.inputs, self.rng, by = rows.inputs, np.random.default_rng(0), rows.inputs.by
        self.used = np.arange(len(self.inputs))
        if by is not None and by.any():
            # Rows where `by` is zero show nothing, and may be nearly all.
            self.used = np.flatnonzero(by)
        self.share = len(self.used) / len(self.inputs)
        spread = self.inputs.scaled(self.used[:: -(-len(self.used) // HEAD_ROWS)])
        self.typical = spread.mean(axis=0) * self.share * rows.intercept

    def draw(self, count: int) -> Array:
        distinct = self.rng.choice(self.used, min(count * MIXED, len(self.used)), replace=False)
        amounts = self.rng.standard_normal((count, 1, MIXED)) * math.sqrt(self.share / MIXED)
        curves = self.inputs.scaled(np.resize(distinct, count * MIXED)).reshape(count, MIXED, -1)
        return np.asarray((amounts @ curves)[:, 0] - amounts.sum(axis=2) * self.typical)


def exact_basis(kernel: Kernel, points: Array, rows: TrainingRows, budget: Budget) -> CurveBasis:
    """A small basis that leaves out no more of a curve's kernel variance than the budget allows."""
    # Cosines and probes need about half as many again as the best basis does.
    expected = max(FIRST_BLOCK, 3 * budget.least // 2)
    probes, complete = _Probes(rows), budget.allowance == 0 or is_complete(expected, rows)
    if not complete and (basis := _grown(kernel, points, rows, probes, budget)):
        return basis
    return span(kernel, directions(len(points), points, rows), points, probes.typical)


def _grown(
    kernel: Kernel, points: Array, rows: TrainingRows, probes: _Probes, budget: Budget
) -> CurveBasis | None:
    """A truncated basis, or None if it would have to span everything."""
    weights, typical, waves = trapezoid_weights(points), probes.typical, FIRST_BLOCK
    more = span(kernel, cosines(0, waves, len(points)), points, typical)
    basis, tests = replace(more, truncated=True), probes.draw(TESTS)
    allowance = max(budget.allowance, 4 * EPSILON * height(kernel, points) * np.mean(tests**2))
    # How fast each kind of block last cut what is left. With only some leading rows at hand,
    # probes would soon span those, and then say nothing of the rest.
    rates = {"cosines": math.inf, "probes": HOPED_OF_PROBES * (len(rows.inputs) == rows.nobs)}
    kind, before = "cosines", math.inf
    spare = np.square(tests @ more.weighted[:, LEAST_BLOCK:]).sum() / len(tests)
    while len(more):  # Every round adds features, up to the number of rows or points.
        tests = more.outside(tests)
        left = np.vdot(tests * weights, integrate(kernel, tests, points, weights)) / len(tests)
        if before == math.inf and left + spare <= allowance:
            values, generators = basis.values[:LEAST_BLOCK], basis.generators[:LEAST_BLOCK]
            return replace(basis, values=values, generators=generators)  # as for an idle curve
        if left <= allowance:
            return basis
        rates[kind], before = max(math.log(before / left) / len(more), 1e-9), left
        kind = max(rates, key=rates.__getitem__)
        # The features still needed, were that rate to last.
        needed = math.log(left / allowance) / rates[kind]
        if left <= budget.rough and len(basis) >= budget.rough_from and needed > FIRST_BLOCK:
            return basis
        size = int(np.clip(needed, LEAST_BLOCK, max(FIRST_BLOCK, len(basis) // 3)))
        if len(basis) + size >= min(rows.nobs, len(points)) or waves + size > len(points):
            break
        check_allocation(
            (len(basis) + size, len(points)), f"The basis for {rows.name!r}", TOO_LARGE
        )
        if kind == "cosines":
            block, waves = cosines(waves, waves + size, len(points)), waves + size
        else:
            block = probes.draw(size)
        more = basis.beyond(block)
        basis = basis.joined(more)
    return None
