"""The basis of an exact fit: the fewest features whose truncation error is within an allowance.

The error is the mean prior variance of a row outside the span. The basis grows in blocks, as in the
adaptive randomised range finder of Halko, Martinsson and Tropp (2011). Random combinations of the
curves, called probes, estimate the error. The next block is either more cosines, which suit curves
with white noise, or more probes, which suit spectra with a few sharp bands.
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
TESTS = 24  # probes that only estimate the error, and never join the basis
MIXED = 8  # rows in each probe
# Probes are tried once each cosine lowers the log of the error by less than this.
HOPED_OF_PROBES = 0.1


class _Probes:
    """Random curves whose covariance is that of the term's inputs."""

    def __init__(self, rows: TrainingRows) -> None:
        self.inputs, self.rng, by = rows.inputs, np.random.default_rng(0), rows.inputs.by
        self.used = np.arange(len(self.inputs))
        if by is not None and by.any():
            # Rows where `by` is zero show nothing, and may be nearly all.
            self.used = np.flatnonzero(by)
        self.used_fraction = len(self.used) / len(self.inputs)
        spread = self.inputs.scaled(self.used[:: -(-len(self.used) // HEAD_ROWS)])
        self.typical = spread.mean(axis=0) * self.used_fraction * rows.intercept

    def draw(self, count: int) -> Array:
        distinct = self.rng.choice(self.used, min(count * MIXED, len(self.used)), replace=False)
        amounts = self.rng.standard_normal((count, 1, MIXED)) * math.sqrt(
            self.used_fraction / MIXED
        )
        curves = self.inputs.scaled(np.resize(distinct, count * MIXED)).reshape(count, MIXED, -1)
        return np.asarray((amounts @ curves)[:, 0] - amounts.sum(axis=2) * self.typical)


def exact_basis(kernel: Kernel, points: Array, rows: TrainingRows, budget: Budget) -> CurveBasis:
    """A small basis whose truncation error is within the budget."""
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
    weights, typical, cosine_count = trapezoid_weights(points), probes.typical, FIRST_BLOCK
    added = span(kernel, cosines(0, cosine_count, len(points)), points, typical)
    basis, tests = replace(added, truncated=True), probes.draw(TESTS)
    allowance = max(budget.allowance, 4 * EPSILON * height(kernel, points) * np.mean(tests**2))
    # The fall in the log error for each feature, when each kind of block was last used. With only
    # the leading rows in memory, probes would soon span those, and say nothing of the others.
    rates = {"cosines": math.inf, "probes": HOPED_OF_PROBES * (len(rows.inputs) == rows.nobs)}
    kind, last_error = "cosines", math.inf
    spare = np.square(tests @ added.weighted[:, LEAST_BLOCK:]).sum() / len(tests)
    while len(added):  # Every round adds features, up to the number of rows or points.
        tests = added.outside(tests)
        error = np.vdot(tests * weights, integrate(kernel, tests, points, weights)) / len(tests)
        if last_error == math.inf and error + spare <= allowance:
            values, generators = basis.values[:LEAST_BLOCK], basis.generators[:LEAST_BLOCK]
            # as for a curve with no effect
            return replace(basis, values=values, generators=generators)
        if error <= allowance:
            return basis
        rates[kind], last_error = max(math.log(last_error / error) / len(added), 1e-9), error
        kind = max(rates, key=rates.__getitem__)
        # The features still needed, were that rate to last.
        needed = math.log(error / allowance) / rates[kind]
        if error <= budget.rough and len(basis) >= budget.rough_from and needed > FIRST_BLOCK:
            return basis
        size = int(np.clip(needed, LEAST_BLOCK, max(FIRST_BLOCK, len(basis) // 3)))
        if len(basis) + size >= min(rows.nobs, len(points)) or cosine_count + size > len(points):
            break
        check_allocation(
            (len(basis) + size, len(points)), f"The basis for {rows.name!r}", TOO_LARGE
        )
        if kind == "cosines":
            block, cosine_count = (
                cosines(cosine_count, cosine_count + size, len(points)),
                cosine_count + size,
            )
        else:
            block = probes.draw(size)
        added = basis.beyond(block)
        basis = basis.joined(added)
    return None
